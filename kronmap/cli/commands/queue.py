"""`kronmap queue`."""

import math
import re
from pathlib import Path
from typing import Annotated, Any

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import print_json
from kronmap.cli.reading import Reading, reads_trace
from kronmap.errors import InvalidModelError

_VARIED = {"servers": "servers", "speed": "times the speed", "arrival_scale": "times the traffic"}

_SPREAD = ("mean", "median", "p95", "p99")


@reads_trace
def queue(
    reading: Reading,
    source: Annotated[
        str,
        typer.Argument(metavar="MODEL_OR_TRACE", help="A model is solved; a trace is replayed."),
    ],
    work: options.Work = None,
    service: Annotated[
        str | None,
        typer.Option(
            metavar="SPEC",
            help=(
                "In place of --work: exponential:MEAN, constant:VALUE, erlang:K:MEAN or a model"
                " file."
            ),
        ),
    ] = None,
    gap: options.Gap = None,
    by: Annotated[
        str | None, typer.Option(metavar="COL", help="Show each value of this column apart.")
    ] = None,
    servers: Annotated[
        list[int] | None, typer.Option(metavar="C ...", help="Numbers of servers.")
    ] = None,
    utilization: Annotated[
        list[float] | None, typer.Option(metavar="U ...", help="Rescale the work to these loads.")
    ] = None,
    arrival_scale: Annotated[
        list[float] | None, typer.Option(metavar="F ...", help="Multiply the traffic by these.")
    ] = None,
    target: Annotated[
        str | None,
        typer.Option(
            metavar="p99=5", help="Find what meets this sojourn; wait:p99=5 for the wait."
        ),
    ] = None,
    vary: Annotated[
        str, typer.Option(help="With --target: servers, speed or arrival-scale.")
    ] = "servers",
    seed: options.SeedOption = 0,
    as_json: options.Json = False,
) -> None:
    """Predict waiting times, or find the servers, speed or traffic that meets a target."""
    from kronmap.io.models.files import model_or_source

    if (work is None) == (service is None):
        raise InvalidModelError("Give either --work COLUMN or --service DISTRIBUTION.")
    if target and utilization:
        raise InvalidModelError(
            "--utilization rescales the work, so it cannot go with --target. Use --arrival-scale."
        )
    found: object = source
    if not Path(source).is_dir():
        found = model_or_source(source, options.limits(reading.limit))
    data: km.MDMAP | km.Trace
    if isinstance(found, km.MDMAP):
        data = found
    else:
        data = reading.read(found, needed=options.named_columns(work, gap, by))
    case: dict[str, Any] = {
        "work": options.work_weights(work, data.names) or _service(service or ""),
        "gap": gap,
        "rng": seed,
    }
    if target is None:
        rows = km.sweep_queue(
            data,
            servers=servers or 1,
            arrival_scale=arrival_scale or 1.0,
            utilization=utilization or None,
            by=by,
            **case,
        )
    else:
        case |= {**_target(target), "vary": vary.replace("-", "_")}
        rows = [
            _sized(data, case, count, scale)
            for count in servers or [1]
            for scale in arrival_scale or [1.0]
        ]
    if as_json:
        print_json({"rows": rows})
        return
    if target:
        for row in rows:
            print(_sizing_text(row, target, bool(arrival_scale)))
        print()
    print("\n".join(_table(rows)))


def _sizing_text(row: dict[str, Any], target: str, scaled: bool) -> str:
    text = f"{row['value']:.4g} {_VARIED[row['vary']]} meet {target}"
    if scaled and row["vary"] != "arrival_scale":
        text += f" at {row['arrival_scale']:g} times the traffic"
    return f"{text}: it is then {row['achieved']:.4g}."


def _service(text: str) -> object:
    kind, *parts = text.split(":")
    if (kind, len(parts)) not in (("exponential", 1), ("constant", 1), ("erlang", 2)):
        if parts and len(kind) > 1:  # One letter before a colon is a drive.
            raise InvalidModelError(
                "--service takes exponential:MEAN, constant:VALUE, erlang:K:MEAN or a model file,"
                f" not {text!r}."
            )
        return options.load_model(text)
    *orders, mean = (options.number(part, "--service") for part in parts)
    if kind != "erlang":
        orders = [1 if kind == "exponential" else math.inf]
    return km.Branches([mean], orders).distribution([1.0])  # type: ignore[arg-type]


def _target(text: str) -> dict[str, Any]:
    match = re.fullmatch(
        r"(?:(wait|sojourn):)?(mean|median|p\d+(?:\.\d+)?)=(.+)", text.strip().lower()
    )
    if not match:
        raise InvalidModelError(
            f"--target takes the form p99=5, mean=2 or wait:p95=0.5, not {text!r}."
        )
    metric, statistic, value = match.groups()
    quantile = None
    if statistic == "median":
        quantile = 0.5
    elif statistic != "mean":
        quantile = float(statistic.removeprefix("p")) / 100
    target = options.number(value, "--target")
    return {"metric": metric or "sojourn", "quantile": quantile, "target": target}


def _sized(data: Any, case: dict[str, Any], servers: int, scale: float) -> dict[str, Any]:
    from kronmap.queues.sweeps import figures

    found = km.size_queue(data, servers=servers, arrival_scale=scale, **case)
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
        **figures(found.queue),
        "independent": None,
    }


def _table(rows: list[dict[str, Any]]) -> list[str]:
    from kronmap.models.description import aligned, number_text

    def times(figures: dict[str, Any]) -> list[str]:
        return [
            number_text(figures[metric][key]) for metric in ("wait", "sojourn") for key in _SPREAD
        ]

    lines = [
        ["", "", "", "", "wait", "", "", "", "sojourn", "", "", "", ""],
        ["", "servers", "traffic", "load", *_SPREAD, *_SPREAD, "error"],
    ]
    for row in rows:
        case = [str(row["servers"]), f"{row['arrival_scale']:.4g}", f"{row['utilization']:.3g}"]
        if not row["stable"]:
            lines.append(["unstable", *case, *["-"] * 9])
            continue
        error = f"{row['error']:.1%}" if row["error"] > 1e-3 else "<0.1%"
        lines.append([row["method"], *case, *times(row), error])
        for label, figures in [*row["classes"].items(), ("if independent", row["independent"])]:
            if figures:
                lines.append([f"  {label}", "", "", "", *times(figures), ""])
    return aligned(lines)
