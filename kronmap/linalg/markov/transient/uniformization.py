"""Uniformization (Jensen, 1953), which never subtracts, so that rare states keep their digits.

With q the largest rate of leaving a state, and P = I + Q / q, exp(Q t) is the sum over k of
Poisson(k; q t) P^k.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import gammaln, pdtrc, xlogy

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.transient.arnoldi import Expansion
from kronmap_kernels.krylov import jump


def poisson_span(mean: float, tol: float) -> range:
    """Return the counts that hold all but `tol` of a Poisson law."""
    spread = np.sqrt(2 * mean * np.log(2 / tol))  # Chernoff's bound on the left tail.
    last = int(mean + spread) + 1
    while pdtrc(last, mean) > tol / 2:
        last += 1 + last // 100
    return range(max(0, int(mean - spread)), last + 1)


def poisson_chances(counts: Array, mean: Array | float) -> Array:
    """Return the probabilities of a Poisson law."""
    return np.asarray(np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))


def trimmed(x: Array, least: float) -> tuple[Array, float]:
    """Return a vector without the last entries that hold less than `least`, and what they held."""
    if abs(x[-1]) >= least:
        return x, 0.0
    tails = np.cumsum(np.abs(x[:0:-1]))
    count = int(np.searchsorted(tails, least))
    return x[: len(x) - count], float(tails[count - 1]) if count else 0.0


def powers(
    direction: Direction, x: Array, rate: float, count: int, room: Array, least: float
) -> Iterator[tuple[Array, Array, float]]:
    """Yield the first `count` of x, x P, x P^2, ..., as many at a time as `room` has rows.

    With each block come its exponents, and the probability below `least` that has been dropped.
    """
    for first in range(0, count, len(room) - 1):
        x, dropped = trimmed(x, least) if direction.is_windowed else (x, 0.0)
        length = len(x)
        room[0, :length] = x
        steps = min(len(room) - 1, count - first)
        for k in range(steps):
            reach = direction.reach(length)
            direction.product(room[k, :length], room[k + 1, :reach])
            room[: k + 1, length:reach] = 0
            length = reach
            jump(room[k, :length], 1 / rate, room[k + 1, :length])
        yield room[:steps, :length], np.arange(first, first + steps), dropped
        x = room[steps, :length]


def _at(counts: Array, rate: float, times: Array) -> Array:
    return poisson_chances(counts, rate * times[:, None])


def _until(counts: Array, rate: float, times: Array) -> Array:
    return np.asarray(pdtrc(counts, rate * times[:, None]) / rate)


def mixture(block: Array, counts: Array, rate: float) -> Expansion:
    """Return what some powers add to the vector."""
    return Expansion(block, partial(_at, counts, rate), partial(_until, counts, rate))
