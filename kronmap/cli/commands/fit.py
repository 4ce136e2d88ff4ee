"""`kronmap fit`."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import finish_fit, progress_bar
from kronmap.cli.reading import Reading, reads_trace
from kronmap.errors import KronmapError, TraceError


@reads_trace
def fit(
    reading: Reading,
    trace: Annotated[
        str | None,
        typer.Argument(help="A file, a folder of Parquet files, or - for standard input."),
    ] = None,
    example: Annotated[bool, typer.Option("--example", help="Run on a generated trace.")] = False,
    output: options.Output = None,
    report: options.Report = None,
    work: options.Work = None,
    gap: options.Gap = None,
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
    seed: options.Seed = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Fit a model to a trace, and say how well it matches."""
    if (trace is None) != example:
        raise TraceError("Give a trace to fit, or --example.")
    options.require_writable(output, report, source=trace)
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(_connect(scheduler))
        is_folder = trace is not None and Path(trace).is_dir()
        if is_folder and report is None and reading.suits_partitions():
            data = reading.partitions(trace, client)
        else:
            source = trace or km.example_trace().to_polars().drop("gap")
            data = reading.read(source, needed=options.named_columns(work, gap), for_fit=True)
        weights = options.work_weights(
            work or ("service" if example and not reading.columns else None),
            getattr(data, "names", ()),
        )
        if weights and report:  # A wrong name should not wait for the fit.
            km.workload_queue(data, work=weights, gap=gap, utilization=0)
        sizes: dict[str, Any] = {
            "regimes": regimes,
            "branches": branches,
            "order": order,
            "time_limit": time_limit,
        }
        progress = stack.enter_context(progress_bar())
        result = km.fit(
            data,
            kinds=reading.kinds(getattr(data, "names", None)),
            rng=seed,
            method=method,
            executor=client,
            progress=progress,
            **sizes,
        )
    rows = sum(data.rows) if isinstance(data, km.Partitions) else len(data)
    options.tell(f"Fitted {rows:,} rows.")
    try:
        finish_fit(result, output, as_json, strict, {"rows": rows, "notes": list(data.notes)})
    finally:
        if report is not None:
            km.write_report(result, data, report, work=weights, gap=gap)
            options.tell(f"Wrote {report}.")
    if example and weights and not as_json and output != "-":
        solved, replayed = (
            km.workload_queue(side, work=weights, utilization=0.8).wait.mean()
            for side in (result.model, data)
        )
        print(
            f"\nMean wait at utilization 0.8: {solved:.3g} s by the model, {replayed:.3g} s"
            " replaying the trace."
        )


def _connect(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address, timeout=10)
    except ImportError:
        raise KronmapError(
            "--scheduler needs Dask: install kronmap with the extra [dask]."
        ) from None
    except (OSError, ValueError) as error:
        raise KronmapError(f"The scheduler at {address} cannot be reached: {error}") from None
