"""`kronmap sample`."""

import secrets
from typing import Annotated, Any, Protocol, cast, runtime_checkable

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.options import option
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


def _of_users(
    model: Any, copies: float, n: int, duration: Any, start: Any, seed: int
) -> "km.Trace":
    """Draw from a model or from tenants, with so many times the users."""
    from kronmap.models.mdmap.tenants import Tenants, generated
    from kronmap.queues.rules import Rules
    from kronmap.traces.trace import picked

    if Rules(copies=copies).copies == 1:
        return cast("km.Trace", model.generate(n, duration=duration, start=start, rng=seed))
    tenants = model if isinstance(model, Tenants) else Tenants([model])
    return picked(generated(tenants, n, duration, start, seed, copies), model.names)


def _within_range(trace: "km.Trace", model: Any) -> "km.Trace":
    """Cut each column off at the least and the largest value that any of its logs has had."""
    import numpy as np

    from kronmap.traces.trace import trace_with

    known = [getattr(own, "ranges", {}) for own in getattr(model, "models", [model])]
    if not all(known) and len(trace.names) - len(trace.labels) > 1:
        raise InvalidModelError("This model does not know its log's ranges. Fit the log again.")
    values = np.array(trace.values)
    for column, name in zip(values.T, trace.names, strict=True):
        if all(name in own for own in known):
            ends = np.array([own[name] for own in known])
            column.clip(ends.min(), ends.max(), out=column)
    return trace_with(trace, values=values)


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
        str,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .csv, .tsv, .jsonl, .parquet or .swf file."
        ),
    ] = "-",
    copies: Annotated[float, option("N", "So many times the users.")] = 1,
    within_range: Annotated[
        bool, typer.Option("--within-range", help="Cut values off at the ends of the log's.")
    ] = False,
    tool: Annotated[
        str | None, option("h2load|mooncake", "Write timed requests for a benchmark.", "--format")
    ] = None,
    endpoint: Annotated[str | None, option("COL", "For h2load: the category of the paths.")] = None,
    prompt: Annotated[str | None, option("COL", "For mooncake: the tokens that are read.")] = None,
    generated: Annotated[str | None, option("COL", "For mooncake: those that are made.")] = None,
    seed: options.SeedOption = None,
    limit: options.Limit = None,
) -> None:
    """Draw synthetic rows from a model."""
    from kronmap.io.load_files import write_mooncake, write_timing_script
    from kronmap.models.mdmap.tenants import Tenants

    if tool not in (None, "h2load", "mooncake"):
        raise InvalidModelError(f"--format takes h2load or mooncake, not {tool!r}.")
    if (rows is None) == (duration is None):
        raise InvalidModelError("Give either -n ROWS or --duration D.")
    options.require_writable(output, source=model)
    loaded = options.load_model(model, limit)
    drawn = secrets.randbelow(2**32) if seed is None else seed
    count = cast(int, rows)  # 1e6 is a float; the models check that it is whole.
    if isinstance(loaded, km.MDMAP | Tenants):
        trace = _of_users(loaded, copies, count, duration, start, drawn)
    elif isinstance(loaded, _Univariate) and (duration, start, copies) == (None, None, 1):
        trace = _as_trace(loaded.sample(count, rng=drawn))
    else:
        raise InvalidModelError(
            f"{model} holds a {type(loaded).__name__}. Only an MDMAP takes --duration, --start"
            " and --copies, and a composition has no rows."
        )
    if within_range:
        trace = _within_range(trace, loaded)
    if seed is None:
        options.tell(f"Seed {drawn}; --seed {drawn} repeats this sample.")
    if start is None:
        trace = km.Trace(
            trace.values, trace.names, labels=trace.labels, units=trace.units, signed=trace.signed
        )
    if tool == "h2load":
        write_timing_script(trace, output, endpoint)
    elif tool == "mooncake":
        write_mooncake(trace, output, prompt, generated)
    else:
        km.write_trace(trace, output)
