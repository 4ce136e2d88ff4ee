"""`kronmap check`."""

from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import print_json
from kronmap.cli.reading import Reading, reads_trace

_SHOWN = 5


@reads_trace
def check(
    reading: Reading,
    model: options.ModelFile,
    trace: Annotated[str, typer.Argument(help="A trace with the model's columns.")],
    report: options.Report = None,
    work: options.Work = None,
    gap: options.Gap = None,
    strict: options.Strict = False,
    as_json: options.Json = False,
) -> None:
    """Compare a model with a new trace."""
    from kronmap.fitting.surprises import unlike_stretches

    options.require_writable(report, source=trace)
    loaded = options.load_mdmap(model, reading.limit)
    categories = [column.name for column in loaded.columns if column.labels]
    data = reading.read(trace, needed=loaded.names, categories=categories, signed=[*loaded.shifts])
    comparison = km.compare(loaded, data, work=options.work_weights(work, loaded.names), gap=gap)
    stretches = [] if data.interval else unlike_stretches(loaded, data)
    if as_json:
        found = {"rows": len(data), "targets_met": not comparison.misses}
        print_json(found | comparison.to_dict() | {"unlike": [own._asdict() for own in stretches]})
    else:
        print(comparison)
        for first, end, shortfall in sorted(stretches, key=lambda own: -own.shortfall)[:_SHOWN]:
            when = "" if data.times is None else f", from {str(data.times[first])[:19]},"
            print(
                f"Rows {first + 1:,} to {end:,}{when} are unlike the model: the log-likelihood of"
                f" each is {shortfall:.2g} below the usual."
            )
    if report is not None:
        km.write_report(
            loaded, data, report, work=options.work_weights(work, loaded.names), gap=gap
        )
        options.tell(f"Wrote {report}.")
    if strict and comparison.misses:
        raise typer.Exit(1)
