"""`kronmap bench`."""

import re
from typing import Annotated

import typer

from kronmap.cli import options
from kronmap.cli.output import print_json
from kronmap.errors import InvalidModelError

_SHAPES = ("2^20", "4^10", "8^7", "32^4", "4^5", "sum:4^10", "sum:10^6", "tandem:10^6")
_TITLES = {
    "threads": "threads",
    "kronmap": "kronmap (s)",
    "numpy": "NumPy (s)",
    "ratio": "times faster",
    "gflops": "GFLOP/s",
    "copies": "copies",
    "of_roofline": "of roofline",
}


def bench(
    shapes: Annotated[
        list[str] | None,
        typer.Argument(help="Orders of the factors: 4^10, 2x3x5^4, sum:4^10 or tandem:10^6."),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Time the Kronecker kernel on this machine, beside tuned NumPy (SciPy for a tandem line).

    The roofline is the longer of one copy of the vector, and of the flops at the rate of a GEMM.
    """
    from kronmap.linalg.benchmark import make_case, measured
    from kronmap.models.description import aligned

    rows = []
    for shape in shapes or _SHAPES:
        kind, orders = shape.split(":", 1) if shape.startswith(("sum:", "tandem:")) else ("", shape)
        rows.append({"shape": shape, **measured(make_case(kind or "product", _orders(orders)))})
    if as_json:
        print_json({"rows": rows})
        return
    lines = [[str(row["shape"]), *(f"{row[key]:.3g}" for key in _TITLES)] for row in rows]
    print(*aligned([["shape", *_TITLES.values()], *lines]), sep="\n")


def _orders(shape: str) -> list[int]:
    parts = [re.fullmatch(r"([1-9]\d*)(?:\^([1-9]\d?))?", part) for part in re.split("[x,]", shape)]
    if not all(parts):
        raise InvalidModelError(f"A shape looks like 4^10 or 2x3x5^4, not {shape!r}.")
    return [int(part[1]) for part in parts if part for _ in range(int(part[2] or 1))]
