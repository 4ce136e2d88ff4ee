"""Small matrix-exponential stand-ins for long Erlang distributions and for constants."""

import math
from functools import cache

import numpy as np

from kronmap.linalg.arrays import Array, frozen
from kronmap.linalg.equations.subspaces import to_ones


def stand_in_order(order: float, most: int) -> int:
    """Return the size of the stand-in. About 2.5 sqrt(n) polynomials resolve n phases."""
    return int(order if order <= most else min(most, 2.5 * math.sqrt(order) + 6))


@cache
def erlang_block(order: float, size: int) -> tuple[Array, Array]:
    """Return (alpha, A) of order `size` for the Erlang distribution of mean 1; inf is a constant.

    The phases are projected on the first discrete Chebyshev polynomials, which become Legendre's
    for a constant. Like the Erlang's, every phase of the result is occupied equally long.
    """
    if size == order:
        return frozen(np.eye(1, size)[0]), frozen(order * (np.eye(size, k=1) - np.eye(size)))
    step = 1 / order
    k = np.arange(1, size)
    steps = np.sqrt(k**2 * (1 - (k * step) ** 2) / (4 * (4 * k**2 - 1)))
    times = np.diag(steps, 1) + np.diag(steps, -1)  # Multiplies by x - 1/2.
    points = np.array([step - 1, 1 - step, 1 + step]) / 2  # First, last, and one past the last.
    values = np.zeros((size + 1, 3))
    slopes = np.zeros((size + 1, size))
    values[0] = 1
    for j in range(size - 1):  # Row -1 stays zero.
        values[j + 1] = (points * values[j] - steps[j - 1] * values[j - 1]) / steps[j]
        slopes[j + 1] = times @ slopes[j] + step * slopes[j] - steps[j - 1] * slopes[j - 1]
        slopes[j + 1, j] += 1
        slopes[j + 1] /= steps[j]
    first, last, past = values[:size].T
    B, undo = to_ones(np.eye(1, size)[0])
    return frozen(first @ B), frozen(undo @ (slopes[:size].T - np.outer(last, past)) @ B)
