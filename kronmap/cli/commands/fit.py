"""`kronmap fit`."""

from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Annotated, cast

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import finish_fit, progress_bar
from kronmap.cli.reading import Reading, reads_trace
from kronmap.errors import KronmapError, TraceError


@reads_trace
def fit(
    reading: Reading,
    traces: Annotated[
        list[str] | None,
        typer.Argument(
            help="A file, a folder of Parquet files, or - for standard input. Several files are"
            " separate logs of one source."
        ),
    ] = None,
    example: Annotated[bool, typer.Option("--example", help="Run on a generated trace.")] = False,
    output: options.Output = None,
    report: options.Report = None,
    work: options.Work = None,
    needs: Annotated[
        str | None, options.option("COL,...", "What a job holds, such as cores and memory.")
    ] = None,
    censored: Annotated[
        list[str] | None,
        options.option("COL=FLAG", "Where FLAG is true, COL is only a lower bound."),
    ] = None,
    gap: options.Gap = None,
    cycle: options.CycleOption = "auto",
    method: Annotated[
        str,
        typer.Option(help="em; or joint, two-step, als, tt or regimes, which fit R0 and R1 only."),
    ] = "em",
    regimes: Annotated[int | None, typer.Option(help="The most regimes.")] = None,
    branches: Annotated[
        int | None, typer.Option(help="The most Erlang branches of a column.")
    ] = None,
    order: Annotated[int | None, typer.Option(help="The most phases of the gaps' MAP.")] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Wrap up after this long.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    seed: options.SeedOption = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a trace, and say how well it matches."""
    if (not traces) != example:
        raise TraceError("Give a trace to fit, or --example.")
    paths: list[str | None] = [*traces] if traces else [None]
    for path in paths:
        options.require_writable(output, report, source=path)
    if not all("=" in pair for pair in censored or ()):
        raise TraceError("Write --censored as COL=FLAG.")
    flags = dict(pair.split("=", 1) for pair in censored or ())
    held = [name.strip() for name in needs.split(",")] if needs else []
    with ExitStack() as stack:
        client = None
        if scheduler is not None:
            client = stack.enter_context(_connect(scheduler))
        needed = options.named_columns(work, gap, *held, *flags)
        in_parts = report is None and len(paths) == 1 and not flags
        logs = [_read(reading, path, in_parts, needed, [*flags.values()], client) for path in paths]
        data = logs[0]
        names = data.names if isinstance(data, km.Trace) else None
        if example and not reading.columns:
            work = work or "service"
        weights = options.work_weights(work, names or ())
        result = km.fit(
            logs if len(logs) > 1 else data,
            kinds=reading.kinds(names),
            rng=seed,
            method=method,
            regimes=regimes,
            branches=branches,
            order=order,
            time_limit=time_limit,
            executor=client,
            progress=stack.enter_context(progress_bar()),
            work=weights,
            needs=held or None,
            gap=gap,
            cycle=options.cycle_of(cycle),
            censored=flags or None,
        )
    if len(logs) > 1:
        from kronmap.traces.joining import joined

        data = joined(cast(list[km.Trace], logs)).trace
    if isinstance(data, km.Partitions):
        rows = sum(data.rows)
    else:
        rows = len(data)
    options.tell(f"Fitted {rows:,} rows.")
    try:
        finish_fit(
            result, output, as_json, strict, {"rows": rows, "notes": list(map(str, data.notes))}
        )
    finally:
        if report is not None:
            km.write_report(result, data, report, work=weights, gap=gap)
            options.tell(f"Wrote {report}.")
    if example and weights and not as_json and output != "-":
        _print_waits(result.model, data, weights)


def _read(
    reading: Reading,
    path: str | None,
    in_parts: bool,
    needed: list[str],
    flags: list[str],
    client: object,
) -> "km.Trace | km.Partitions":
    """Read a file, or without one the example. A folder stays `in_parts` if the options allow."""
    if path is None:
        rows = km.example_trace().to_polars().drop("gap")
        reading.unit = ["service=s", *(reading.unit or ())]
        return reading.read(rows, needed=needed, for_fit=True)
    if in_parts and Path(path).is_dir() and reading.suits_partitions():
        from kronmap.io.logs.partitions.parts import SpreadCasesError

        with suppress(SpreadCasesError):
            return reading.partitions(path, client)
    return reading.read(path, needed=needed, categories=flags, for_fit=True)


def _print_waits(model: "km.MDMAP", trace: object, weights: dict[str, float | None]) -> None:
    solved = km.workload_queue(model, work=weights, utilization=0.8).wait.mean()
    replayed = km.workload_queue(trace, work=weights, utilization=0.8).wait.mean()
    print(
        f"\nMean wait at utilization 0.8: {solved:.3g} s by the model, {replayed:.3g} s"
        " replaying the trace."
    )


def _connect(address: str) -> AbstractContextManager[object]:
    try:
        from distributed import Client

        return cast(AbstractContextManager[object], Client(address, timeout=10))
    except ImportError:
        raise KronmapError(
            "--scheduler needs Dask: install kronmap with the extra [dask]."
        ) from None
    except (OSError, ValueError) as error:
        raise KronmapError(f"The scheduler at {address} cannot be reached: {error}") from None
