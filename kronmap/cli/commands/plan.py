"""`kronmap plan`."""

import warnings
from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.options import option
from kronmap.cli.output import print_json, progress_bar
from kronmap.cli.queueing import TARGET_HELP, Queueing, takes_queue
from kronmap.cli.reading import Reading, reads_trace
from kronmap.errors import TraceError

_EXAMPLE_ROWS = 30_000
_EXAMPLE_DAYS = 10


@reads_trace
@takes_queue
def plan(
    reading: Reading,
    queueing: Queueing,
    trace: Annotated[
        str | None, typer.Argument(help="A log, - for standard input, or a model.")
    ] = None,
    example: Annotated[bool, typer.Option("--example", help="Run on a generated log.")] = False,
    target: Annotated[str | None, option("wait:p95=20s", TARGET_HELP)] = None,
    horizon: options.Horizon = None,
    confidence: options.Confidence = "90%",
    spare: Annotated[int, option("N", "Further servers, which may fail.")] = 0,
    shrinkage: Annotated[str, option("25%", "The share of its time that a server is away.")] = "0",
    min_servers: Annotated[int, option("N", "The fewest to buy, in every period too.")] = 0,
    price: Annotated[float | None, option("X", "The cost of one server for an hour.")] = None,
    arrival_scale: Annotated[float, option("F", "Multiply the traffic by this.")] = 1,
    customers: Annotated[int, option("N", "Those of all futures together.")] = 1_000_000,
    every: options.Every = "1h",
    cycle: options.CycleOption = "auto",
    report: options.Report = None,
    schedule: Annotated[str | None, option("FILE", "Write the schedule here, as CSV.")] = None,
    output: options.Output = None,
    seed: options.SeedOption = None,
    as_json: options.Json = False,
) -> None:
    """From a log to a capacity plan: the servers to buy for the time ahead."""
    from kronmap.report.capacity.page import write_plan
    from kronmap.report.capacity.words import summary

    if (trace is None) != example:
        raise TraceError("Give a log to plan for, or --example.")
    if example:
        target = target or "wait:p95=20s"
        reading.unit = ["service=s", *(reading.unit or ())]
        if not (queueing.work or queueing.service or queueing.batching):
            queueing.work = "service"
    if target is None:
        raise TraceError("Say what to plan for, such as --target wait:p95=20s.")
    if "-" in (output, schedule):
        raise TraceError("The plan goes to standard output, so -o and --schedule need a file.")
    options.require_writable(output, report, schedule, source=trace)
    if trace is None:
        example_log = km.example_trace(_EXAMPLE_ROWS, days=_EXAMPLE_DAYS).to_polars().drop("gap")
        data = queueing.read_log(reading, example_log)
    else:
        data = queueing.read(reading, trace)
    question = queueing.arguments(data) | queueing.goal(target, data.names)
    # The plan's own text gives its warnings.
    with progress_bar() as progress, warnings.catch_warnings(action="ignore"):
        made = km.plan(
            data,
            **question,
            horizon=horizon,
            confidence=confidence,
            spare=spare,
            shrinkage=shrinkage,
            min_servers=min_servers,
            price=price,
            arrival_scale=arrival_scale,
            customers=customers,
            every=every,
            cycle=options.cycle_of(cycle),
            kinds=reading.kinds(data.names),
            rng=seed,
            progress=progress,
        )
    if as_json:
        print_json(made.to_dict())
    else:
        print(summary(made))
    if output is not None:
        km.save(made.fit or data, output)
        options.tell(f"Wrote {output}.")
    if report is not None:
        write_plan(made, report)
        options.tell(f"Wrote {report}.")
    if schedule is not None:
        made.write_schedule(schedule)
        options.tell(f"Wrote {schedule}.")
