"""`kronmap backtest`."""

from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import print_json, progress_bar
from kronmap.cli.reading import Reading, reads_trace


@reads_trace
def backtest(
    reading: Reading,
    trace: Annotated[str, typer.Argument(help="A file, or - for standard input.")],
    work: options.Work = None,
    gap: options.Gap = None,
    cycle: options.CycleOption = "auto",
    split: Annotated[float, typer.Option(help="The share of the rows that is fitted.")] = 0.5,
    seed: options.SeedOption = None,
    as_json: options.Json = False,
) -> None:
    """Fit the earlier part of a trace, and judge the model on the later part."""
    data = reading.read(trace, needed=options.named_columns(work, gap), for_fit=True)
    with progress_bar() as progress:
        result = km.backtest(
            data,
            work=options.work_weights(work, data.names),
            gap=gap,
            split=split,
            cycle=options.cycle_of(cycle),
            kinds=reading.kinds(data.names),
            rng=seed,
            progress=progress,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
