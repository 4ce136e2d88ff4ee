"""BiCGSTAB (van der Vorst, 1992), for x A + b = 0 with A known through its products."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap_kernels.krylov import dot, least_length, move, turn


def bicgstab_steps(
    product: Callable[[Array, Array], object],
    x: Array,
    r: Array,
    shadow: Array,
    weights: Array | None = None,
    precondition: Callable[[Array], Array] = lambda y: y,
) -> Iterator[tuple[float, float]]:
    """Improve x and its residual r = x A + b in place, until the method breaks down.

    Args:
        product: Writes z A into its second argument.
        x: The guess.
        r: Its residual.
        shadow: Any vector that is not orthogonal to r.
        weights: Of the entries of r, in the norm that is minimised.
        precondition: Applies an approximate inverse of -A.

    Yields:
        After each product, the 1-norm of r and the root of its weighted mean square.
    """
    direction = r.copy()
    v = np.empty(len(x))
    t = np.empty(len(x))
    along = np.float64(dot(shadow, r))
    while True:
        z = precondition(direction)
        product(z, v)
        length = -along / dot(shadow, v)
        if not np.isfinite(length):
            return
        total, squares = move(x, r, z, v, length, weights)
        yield total, math.sqrt(squares / len(x))

        z = precondition(r)
        product(z, t)
        polish = least_length(r, t, weights)
        if not np.isfinite(polish):
            return
        total, squares = move(x, r, z, t, polish, weights)
        yield total, math.sqrt(squares / len(x))

        before = along
        along = np.float64(dot(shadow, r))
        turn(direction, r, v, along / before * length / polish, polish)
