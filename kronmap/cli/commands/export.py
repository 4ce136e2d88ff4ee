"""`kronmap export`."""

from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options


def export(
    model: options.ModelFile,
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Ends in .mat, .R, .prism, .tra, .drn, .mtx or .json.",
        ),
    ],
    column: Annotated[
        str | None,
        typer.Option(metavar="COL", help="The column of an MDMAP; by default the first."),
    ] = None,
    limit: options.Limit = None,
) -> None:
    """Write a model for another tool, or turn another tool's into a model file."""
    options.require_writable(output, source=model)
    loaded = options.load_model(model, limit)
    if output.lower().endswith((".json", ".json.gz")):
        km.save(loaded, output)
    else:
        km.export(loaded, output, column=column or 0)
    options.tell(f"Wrote {output}.")
