"""`kronmap sample`."""

import secrets
from typing import Annotated, Any, Protocol, cast, runtime_checkable

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.errors import InvalidModelError


@runtime_checkable
class _Univariate(Protocol):
    """A distribution or an arrival process."""

    def sample(self, n: int, *, rng: int) -> object:
        """Draw gaps; a marked or a batch process draws gaps and marks."""


def _as_trace(drawn: Any) -> "km.Trace":
    if isinstance(drawn, tuple):
        gaps, marks = drawn
        return km.Trace(gaps, ["gap"]).assign(mark=marks)
    return km.Trace(drawn, ["gap"])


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
    seed: options.SeedOption = None,
    limit: options.Limit = None,
) -> None:
    """Draw synthetic rows from a model."""
    from kronmap.models.mdmap.tenants import Tenants

    if (rows is None) == (duration is None):
        raise InvalidModelError("Give either -n ROWS or --duration D.")
    options.require_writable(output, source=model)
    loaded = options.load_model(model, limit)
    drawn = secrets.randbelow(2**32) if seed is None else seed
    count = cast(int, rows)  # 1e6 is a float; the models check that it is whole.
    if isinstance(loaded, km.MDMAP | Tenants):
        trace = loaded.generate(count, duration=duration, start=start, rng=drawn)
    elif isinstance(loaded, _Univariate) and duration is None and start is None:
        trace = _as_trace(loaded.sample(count, rng=drawn))
    else:
        raise InvalidModelError(
            f"{model} holds a {type(loaded).__name__}. Only an MDMAP takes --duration and --start,"
            " and a composition has no rows."
        )
    if seed is None:
        options.tell(f"Seed {drawn}; --seed {drawn} repeats this sample.")
    if start is None:
        trace = km.Trace(trace.values, trace.names, labels=trace.labels, units=trace.units)
    km.write_trace(trace, output)
