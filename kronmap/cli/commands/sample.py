"""`kronmap sample`."""

import secrets
from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.errors import InvalidModelError


def sample(
    model: options.ModelFile,
    rows: Annotated[
        float | None, typer.Option("-n", "--rows", metavar="N", help="The number of rows.")
    ] = None,
    duration: Annotated[
        str | None,
        typer.Option(metavar="D", help="The time to fill: a number, or 90s, 15m, 2h, 7d."),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="T", help="Add time stamps from this number or date.")
    ] = None,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="A .csv, .tsv or .swf file.")
    ] = "-",
    seed: options.Seed = None,
    limit: options.Limit = None,
) -> None:
    """Draw synthetic rows from a model."""
    if (rows is None) == (duration is None):
        raise InvalidModelError("Give either -n ROWS or --duration D.")
    options.require_writable(output, source=model)
    loaded, drawn = (
        options.load_model(model, limit),
        (secrets.randbelow(2**32) if seed is None else seed),
    )
    if isinstance(loaded, km.MDMAP):
        trace = loaded.generate(rows, duration=duration, start=start, rng=drawn)  # type: ignore[arg-type]
    elif hasattr(loaded, "sample") and duration is None and start is None:
        values = loaded.sample(rows, rng=drawn)
        trace = (
            km.Trace(values[0], ["gap"]).assign(mark=values[1])
            if isinstance(values, tuple)
            else km.Trace(values, ["gap"])
        )
    else:
        raise InvalidModelError(
            f"{model} holds a {type(loaded).__name__}. Only an MDMAP takes --duration and --start,"
            " and a composition has no rows."
        )
    if seed is None:
        options.tell(f"Seed {drawn}; --seed {drawn} repeats this sample.")
    km.write_trace(
        trace if start is not None else km.Trace(trace.values, trace.names, labels=trace.labels),
        output,
    )
