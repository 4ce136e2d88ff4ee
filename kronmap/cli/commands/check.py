"""`kronmap check`."""

from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.output import print_json
from kronmap.cli.reading import Reading, reads_trace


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
    options.require_writable(report, source=trace)
    loaded = options.load_mdmap(model, reading.limit)
    categories = [column.name for column in loaded.columns if column.labels]
    data = reading.read(trace, needed=loaded.names, categories=categories)
    comparison = km.compare(loaded, data, work=options.work_weights(work, loaded.names), gap=gap)
    if as_json:
        print_json(
            {"rows": len(data), "targets_met": not comparison.misses, **comparison.to_dict()}
        )
    else:
        print(comparison)
    if report is not None:
        km.write_report(
            loaded, data, report, work=options.work_weights(work, loaded.names), gap=gap
        )
        options.tell(f"Wrote {report}.")
    if strict and comparison.misses:
        raise typer.Exit(1)
