"""`kronmap queue`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import print_json
from kronmap.cli.reading import Reading, reads_trace
from kronmap.errors import InvalidModelError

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
    seed: options.Seed = 0,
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
    data = (
        source if Path(source).is_dir() else model_or_source(source, options.limits(reading.limit))
    )
    if not isinstance(data, km.MDMAP):
        data = reading.read(data, needed=options.named_columns(work, gap, by))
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
    for row in rows if target else ():
        what = {
            "servers": "servers",
            "speed": "times the speed",
            "arrival_scale": "times the traffic",
        }[row["vary"]]
        traffic = f" at {row['arrival_scale']:g} times the traffic" * (
            row["vary"] != "arrival_scale" and bool(arrival_scale)
        )
        print(
            f"{row['value']:.4g} {what} meet {target}{traffic}: it is then {row['achieved']:.4g}."
        )
    print(*[""] * bool(target), *_table(rows), sep="\n")


def _service(text: str) -> Any:
    kind, *numbers = text.split(":")
    if (kind, len(numbers)) not in (("exponential", 1), ("constant", 1), ("erlang", 2)):
        if numbers and len(kind) > 1:
            raise InvalidModelError(
                "--service takes exponential:MEAN, constant:VALUE, erlang:K:MEAN or a model file,"
                f" not {text!r}."
            )
        return options.load_model(text)
    *order, mean = (options.number(part, "--service") for part in numbers)
    return km.Branches(
        [mean], order or [1 if kind == "exponential" else float("inf")]
    ).distribution([1.0])  # type: ignore[arg-type]


def _target(text: str) -> dict[str, Any]:
    match = re.fullmatch(
        r"(?:(wait|sojourn):)?(mean|median|p\d+(?:\.\d+)?)=(.+)", text.strip().lower()
    )
    if not match:
        raise InvalidModelError(
            f"--target takes the form p99=5, mean=2 or wait:p95=0.5, not {text!r}."
        )
    quantile = (
        None if match[2] == "mean" else 0.5 if match[2] == "median" else float(match[2][1:]) / 100
    )
    return {
        "metric": match[1] or "sojourn",
        "quantile": quantile,
        "target": options.number(match[3], "--target"),
    }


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
        lines.append(
            [
                row["method"],
                *case,
                *times(row),
                f"{row['error']:.1%}" if row["error"] > 1e-3 else "<0.1%",
            ]
        )
        others = {f"  {label}": figures for label, figures in row["classes"].items()} | {
            "  if independent": row["independent"]
        }
        lines += [
            [label, "", "", "", *times(figures), ""] for label, figures in others.items() if figures
        ]
    return aligned(lines)
