"""`kronmap backtest`."""

from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import print_json, progress_bar
from kronmap.cli.queueing import TARGET_HELP, Queueing, takes_queue
from kronmap.cli.reading import Reading, reads_trace
from kronmap.errors import TraceError


@reads_trace
@takes_queue
def backtest(
    reading: Reading,
    queueing: Queueing,
    trace: Annotated[str, typer.Argument(help="A file, or - for standard input.")],
    target: Annotated[str | None, options.option("wait:p95=20s", TARGET_HELP)] = None,
    horizon: options.Horizon = None,
    confidence: options.Confidence = "90%",
    cycle: options.CycleOption = "auto",
    split: Annotated[float, typer.Option(help="Without a target: the share that is fitted.")] = 0.5,
    seed: options.SeedOption = None,
    as_json: options.Json = False,
) -> None:
    """Test plans for a target on a log's own past; without a target, a model on nine questions."""
    work, gap = queueing.work, queueing.gap
    if target is not None:
        data = queueing.read_log(reading, trace)
        question = queueing.arguments(data) | queueing.goal(target, data.names)
    elif queueing == Queueing(work=work, gap=gap):
        data = reading.read(trace, needed=options.named_columns(work, gap), for_fit=True)
        question = {"work": options.work_weights(work, data.names), "gap": gap, "split": split}
    else:
        raise TraceError("The nine questions have their own queues. Give --target, to ask yours.")
    with progress_bar() as progress:
        result = km.backtest(
            data,
            **question,
            horizon=horizon,
            confidence=confidence,
            cycle=options.cycle_of(cycle),
            kinds=reading.kinds(data.names),
            rng=seed,
            progress=progress,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
