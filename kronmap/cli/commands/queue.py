"""`kronmap queue`."""

import textwrap
import warnings
from typing import Annotated, Any

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.options import option
from kronmap.cli.output import print_json
from kronmap.cli.queueing import TARGET_HELP, Queueing, takes_queue
from kronmap.cli.reading import Reading, reads_trace
from kronmap.errors import InvalidModelError

_VARIED = {"servers": "servers", "speed": "times the speed", "arrival_scale": "times the traffic"}

_SPREAD = ("mean", "median", "p95", "p99")


@reads_trace
@takes_queue
def queue(
    reading: Reading,
    queueing: Queueing,
    source: Annotated[
        str,
        typer.Argument(metavar="MODEL_OR_TRACE", help="A model is solved; a trace is replayed."),
    ],
    servers: Annotated[list[int] | None, option("C ...", "Numbers of servers.")] = None,
    schedule: Annotated[
        str | None, option("C,C,...", "The servers of each period, from (Monday's) midnight.")
    ] = None,
    every: options.Every = "1h",
    utilization: Annotated[
        list[float] | None, option("U ...", "Rescale the work to these loads.")
    ] = None,
    arrival_scale: Annotated[
        list[float] | None, option("F ...", "Multiply the traffic by these.")
    ] = None,
    target: Annotated[str | None, option("p99=5", f"Find what meets this. {TARGET_HELP}")] = None,
    vary: Annotated[
        str, typer.Option(help="With --target: servers, speed or arrival-scale.")
    ] = "servers",
    trace: Annotated[
        str | None, option("LOG", "With --target: replay this beside the model.")
    ] = None,
    seed: options.SeedOption = 0,
    as_json: options.Json = False,
) -> None:
    """Predict waiting times, or find the servers, speed or traffic that meets a target."""
    for clashes, reason in (
        (target and utilization, "--utilization rescales the work, so it cannot go with --target."),
        (schedule and servers, "Give either --servers or --schedule."),
        (
            not target and (queueing.plus or queueing.only or trace),
            "--plus, --only and --trace need a --target.",
        ),
    ):
        if clashes:
            raise InvalidModelError(reason)
    data = queueing.read(reading, source)
    case: dict[str, Any] = queueing.arguments(data) | {"rng": seed}
    is_rescaled = bool(utilization) or (bool(target) and vary != "servers")
    assumed = None if is_rescaled else _assumed_unit(data, case, min(arrival_scale or [1.0]))
    pools: list[Any] = servers or [1]
    if schedule:
        levels = [options.number(text, "--schedule") for text in schedule.split(",")]
        pools = [km.Schedule(levels, every)]
    if target is None:
        scales = arrival_scale or 1.0
        rows = km.sweep_queue(
            data, servers=pools, arrival_scale=scales, utilization=utilization or None, **case
        )
    else:
        case |= queueing.goal(target, data.names) | {"vary": vary.replace("-", "_")}
        case["trace"] = trace and queueing.read_log(reading, trace)
        cases = [(pool, scale) for pool in pools for scale in arrival_scale or [1.0]]
        rows = [_sized(data, case, pool, scale) for pool, scale in cases]
    if as_json:
        print_json({"preface": [assumed] if assumed else [], "rows": rows})
        return
    if assumed:
        print(*textwrap.wrap(assumed, 100, break_on_hyphens=False), "", sep="\n")
    if target:
        for row in rows:
            print("\n".join(_sizing_text(row, target, bool(arrival_scale))))
        print()
    print("\n".join([*_table(rows), *(line for row in rows for line in _further_figures(row))]))


def _further_figures(row: dict[str, Any]) -> list[str]:
    """Say what only some pools have: attempts, tokens and resources."""
    from kronmap.models.description import number_text

    said = (
        [f"{row['attempts']:.4g} attempts for each customer"] if (row["attempts"] or 1) > 1 else []
    )
    for key in ("first_token", "token_gap"):
        if row[key]:
            spread = ", ".join(f"{name} {number_text(row[key][name])}" for name in _SPREAD)
            said.append(f"{key.replace('_', ' ')}: {spread}")
    for name, use in (row["resources"] or {}).items():
        binds = "; it binds" if name == row["binding"] else ""
        said.append(f"{name}: {use['used']:.1%} used, {use['stranded']:.1%} stranded{binds}")
    pool = "the schedule" if isinstance(row["servers"], list) else f"{row['servers']} server(s)"
    return [
        "",
        f"With {pool} at a load of {row['utilization']:.3g}:",
        *(f"  {line}" for line in said),
    ] * bool(said)


def _assumed_unit(data: Any, case: dict[str, Any], scale: float) -> str | None:
    """Say what is assumed about the work's unit. A model without any unit has its own."""
    from kronmap.queues.rules import Rules
    from kronmap.queues.sources.assumed_units import assumed_unit, require_likely_load
    from kronmap.queues.sources.workload import make_workload

    if not (isinstance(data, km.Trace) or data.units) or case["batching"]:
        return None
    with warnings.catch_warnings(action="ignore"):  # The answer gives them.
        rules = Rules(needs=case["needs"], resources=case["resources"])
        workload = make_workload(data, case["work"], case["gap"], rules=rules)
    speed = case["speed"]
    require_likely_load(workload, scale / (max(speed) if isinstance(speed, list) else speed or 1))
    return assumed_unit(workload)


def _sizing_text(row: dict[str, Any], target: str, scaled: bool) -> list[str]:
    unit = _VARIED[row["vary"]]
    text = f"{row['value']:.4g} {unit} meet {target}"
    if scaled and row["vary"] != "arrival_scale":
        text += f" at {row['arrival_scale']:g} times the traffic"
    low, high = row["range"]
    lines = [
        f"{text}: it is then {row['achieved']:.4g}.",
        f"  Nine of ten stretches of {row['stretch']:,} rows would give {low:.4g} to {high:.4g}.",
    ]
    if row["method"] == "simulated":
        lines.append(f"  The simulation's own error is ±{row['value_error']:.2g}.")
    if row["replayed"] is not None:
        lines.append(f"  The trace itself gives {row['replayed']:.4g}.")
    for label, value in row["value_by_class"].items():
        found = "cannot meet it" if value is None else f"meets it with {value:.4g} {unit}"
        lines.append(f"  Class {label!r} {found}.")
    return lines


def _sized(data: Any, case: dict[str, Any], servers: Any, scale: float) -> dict[str, Any]:
    from kronmap.planning.sweeps import figures

    def value_for(label: str) -> float | None:
        own: dict[str, Any] = case | {"only": label, "trace": None}
        try:
            return km.size_queue(data, servers=servers, arrival_scale=scale, **own).value
        except InvalidModelError as reason:
            options.tell(f"Class {label!r}: {reason}")
            return None

    found = km.size_queue(data, servers=servers, arrival_scale=scale, **case)
    has_classes = case["by"] is not None or case["priority"] is not None
    labels = found.queue.wait_by_class if has_classes else ()
    row = {
        "servers": found.servers,
        "arrival_scale": scale,
        "utilization": found.queue.utilization,
        "stable": True,
    }
    return row | {
        found.vary: found.value,
        "vary": found.vary,
        "value": found.value,
        "achieved": found.achieved,
        "range": found.range,
        "stretch": found.stretch,
        "value_error": found.error,
        "replayed": found.replayed,
        "value_by_class": {label: value_for(label) for label in labels},
        **figures(found.queue),
        "independent": None,
    }


def _table(rows: list[dict[str, Any]]) -> list[str]:
    from kronmap.models.description import aligned, number_text

    shares = [key for key in ("loss", "abandoned") if any(row[key] for row in rows)]

    def cells(figures: dict[str, Any]) -> list[str]:
        times = [figures[metric][key] for metric in ("wait", "sojourn") for key in _SPREAD]
        return [*map(number_text, times), *(f"{100 * figures[key]:.3g}%" for key in shares)]

    lines = [
        ["", "", "", "", "wait", "", "", "", "sojourn", "", "", "", *[""] * len(shares), ""],
        ["", "servers", "traffic", "load", *_SPREAD, *_SPREAD, *shares, "error"],
    ]
    for row in rows:
        servers = row["servers"]
        if isinstance(servers, list):
            servers = f"{min(servers)}-{max(servers)}"
        case = [str(servers), f"{row['arrival_scale']:.4g}", f"{row['utilization']:.3g}"]
        if not row["stable"]:
            lines.append(["unstable", *case, *["-"] * (9 + len(shares))])
            continue
        error = f"{row['error']:.1%}" if row["error"] > 1e-3 else "<0.1%"
        lines.append([row["method"], *case, *cells(row), error])
        for label, figures in [*row["classes"].items(), ("if independent", row["independent"])]:
            if figures:
                lines.append([f"  {label}", "", "", "", *cells(figures), ""])
    return aligned(lines)
