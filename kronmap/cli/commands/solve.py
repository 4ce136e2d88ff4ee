"""`kronmap solve`."""

import math
from decimal import Decimal
from itertools import product
from typing import Annotated, Any

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.options import option
from kronmap.cli.output import print_json, progress_bar

_MOST_CASES = 10_000


def solve(
    model: Annotated[str, typer.Argument(help="A ctmc or a dtmc in the PRISM language.")],
    const: Annotated[
        list[str] | None,
        option("N=5,T=0:0.1:1", "The values of undefined constants, or ranges FIRST:STEP:LAST."),
    ] = None,
    texts: Annotated[
        list[str] | None, option("TEXT", "A property, such as 'S=? [ n=0 ]'.", "--property")
    ] = None,
    properties: Annotated[str | None, option("FILE", "A file of properties.")] = None,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Add the derivatives by the real constants.")
    ] = False,
    format: Annotated[
        str, option("array|tt", "tt solves the long run as a tensor train.")
    ] = "array",
    output: Annotated[
        str | None, option("FILE", "Write the table as CSV.", "--output", "-o")
    ] = None,
    plot: Annotated[str | None, option("FILE", "Plot the values over a range.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Say how the model is held.")] = False,
    limit: options.Limit = None,
    as_json: options.Json = False,
) -> None:
    """Count the reachable states of a PRISM model, and compute its properties."""
    from kronmap.io.prism.experiments import experiment, rows_of, write_table

    items = [item for text in const or () for item in text.split(",")]
    ranges = {
        name: _values(text) for name, text in options.pairs(items, "--const", "NAME=VALUE").items()
    }
    varied = [name for name, values in ranges.items() if len(values) > 1]
    if math.prod(map(len, ranges.values())) > _MOST_CASES:
        raise km.TooLargeError(f"These ranges have more than {_MOST_CASES:,} combinations.")
    if plot and not varied:
        raise km.InvalidModelError("--plot needs a range, such as --const N=2:2:20.")
    if sensitivity and format != "array":
        raise km.InvalidModelError("--sensitivity needs --format array.")
    settings = [dict(zip(ranges, own, strict=True)) for own in product(*ranges.values())]
    with progress_bar() as progress:
        asked = texts or (), properties, format, sensitivity
        cases = list(experiment(model, settings, *asked, options.limits(limit), progress))
    if explain:
        options.tell(cases[-1].explanation)
    rows = rows_of(cases, varied)
    if as_json:
        print_json({"cases": [own.to_dict() for own in cases]} if varied else cases[0].to_dict())
    elif varied:
        _print_table(rows)
    else:
        print(f"{rows[0]['states']:,} states" if "states" in rows[0] else "As a tensor train:")
        for name in (name for name in rows[0] if name != "states"):
            print(f"{name}: {_shown(rows[0][name])}")
    if output:
        write_table(output, rows)
    if plot:
        from kronmap.report.experiments import write_plot

        write_plot(plot, rows, varied, list(cases[0].answers.values))
    if refused := list(dict.fromkeys(why for own in cases for why in own.answers.refused)):
        raise km.InvalidModelError("\n".join(refused))


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    return f"{value:.8g}" if isinstance(value, float) else str(value).lower()


def _print_table(rows: list[dict[str, Any]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([_shown(row.get(name, "-")) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.rjust, line, widths)))


def _values(text: str) -> list[float]:
    """Read one value, FIRST:LAST, or FIRST:STEP:LAST."""
    parts = [_value(own) for own in text.split(":")]
    if len(parts) == 1:
        return parts
    first, *steps, last = (Decimal(repr(1 * own)) for own in parts)
    step = steps[0] if steps else Decimal(1)
    if len(steps) > 1 or not all(map(math.isfinite, parts)) or not (step > 0 and last >= first):
        raise km.InvalidModelError(f"--const takes a rising range FIRST:STEP:LAST, not {text!r}.")
    count = min(int((last - first) / step + Decimal("1e-9")), _MOST_CASES) + 1
    kind = int if all(isinstance(own, int) for own in parts) else float
    return [kind(first + k * step) for k in range(count)]


def _value(text: str) -> float:
    if text in ("true", "false"):
        return text == "true"
    above, slash, below = text.partition("/")
    number = options.number(above, "--const")
    if slash:
        divisor = options.number(below, "--const")
        return number / divisor if divisor else math.inf
    return int(number) if text.lstrip("-").isdigit() and abs(number) < 2**53 else number
