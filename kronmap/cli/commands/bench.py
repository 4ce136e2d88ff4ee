"""`kronmap bench`."""

import re
from typing import Annotated

import typer

from kronmap.cli import options
from kronmap.cli.output import print_json
from kronmap.errors import InvalidModelError


def bench(
    shapes: Annotated[
        list[str] | None, typer.Argument(help="Orders of the factors, such as 4^10 or 2x3x5^4.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Time the Kronecker kernel on this machine, beside tuned NumPy."""
    from kronmap.linalg.benchmark import compare_with_numpy
    from kronmap.models.description import aligned

    rows = [
        {"shape": shape, **compare_with_numpy(_orders(shape))}
        for shape in shapes or ("2^20", "4^10", "8^7", "32^4", "4^5")
    ]
    if as_json:
        print_json({"rows": rows})
        return
    lines = [
        [
            str(row["shape"]),
            *(f"{row[key]:.3g}" for key in ("threads", "kronmap", "numpy", "ratio", "gflops")),
        ]
        for row in rows
    ]
    print(
        *aligned(
            [["shape", "threads", "kronmap (s)", "NumPy (s)", "times faster", "GFLOP/s"], *lines]
        ),
        sep="\n",
    )


def _orders(shape: str) -> list[int]:
    parts = [re.fullmatch(r"([1-9]\d*)(?:\^([1-9]\d?))?", part) for part in re.split("[x,]", shape)]
    if not all(parts):
        raise InvalidModelError(f"A shape looks like 4^10 or 2x3x5^4, not {shape!r}.")
    return [int(part[1]) for part in parts if part for _ in range(int(part[2] or 1))]
