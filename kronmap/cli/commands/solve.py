"""`kronmap solve`."""

import math
from typing import Annotated

import typer

import kronmap as km
from kronmap.cli import options
from kronmap.cli.options import option
from kronmap.cli.output import print_json, progress_bar


def solve(
    model: Annotated[str, typer.Argument(help="A CTMC in the PRISM language.")],
    const: Annotated[
        list[str] | None, option("N=5,T=0.1", "The values of undefined constants.")
    ] = None,
    texts: Annotated[
        list[str] | None, option("TEXT", "A property, such as 'S=? [ n=0 ]'.", "--property")
    ] = None,
    properties: Annotated[str | None, option("FILE", "A file of properties.")] = None,
    explain: Annotated[bool, typer.Option("--explain", help="Say how the model is held.")] = False,
    limit: options.Limit = None,
    as_json: options.Json = False,
) -> None:
    """Count the reachable states of a PRISM model, and compute its properties."""
    from kronmap.io.prism.model import answer_all

    items = [item for text in const or () for item in text.split(",")]
    given = options.pairs(items, "--const", "NAME=VALUE")
    constants = {name: _value(text) for name, text in given.items()}
    with progress_bar() as progress:
        chain = km.read_prism(model, constants, limits=options.limits(limit), progress=progress)
        results, refused = answer_all(chain, texts or (), properties, "array", False)
        states = chain.order
    if explain:
        options.tell(chain.explain())
    if as_json:
        print_json({"states": states, "results": results, "refused": refused})
    else:
        print(f"{states:,} states")
        for name, value in results.items():
            print(f"{name}: {str(value).lower() if isinstance(value, bool) else f'{value:.8g}'}")
    if refused:
        raise km.InvalidModelError("\n".join(refused))


def _value(text: str) -> float:
    if text in ("true", "false"):
        return text == "true"
    above, slash, below = text.partition("/")
    number = options.number(above, "--const")
    if slash:
        divisor = options.number(below, "--const")
        return number / divisor if divisor else math.inf
    return int(number) if text.lstrip("-").isdigit() and abs(number) < 2**53 else number
