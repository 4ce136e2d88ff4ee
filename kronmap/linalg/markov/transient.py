"""Transient vectors of a chain that is only known through its products with vectors.

Uniformization (Jensen, 1953) writes exp(Q t) as the sum over k of Poisson(k; q t) (I + Q / q)^k,
where q is the largest rate of leaving a state.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, pdtrc, xlogy

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, Matrix, positive_number, real_array
from kronmap.linalg.markov.exponential import Exponential
from kronmap.linalg.markov.generators import leaving_rates
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator, as_operator

SQUARING_STATES = 1000  # Up to here, repeated squaring is quick however stiff the chain is.
MOST_JUMPS = 10**6  # Of uniformization, each one product with a vector.


def poisson_weights(mean: float, tol: float, most: int = MOST_JUMPS) -> tuple[int, Array]:
    """Return the first count and the probabilities that hold all but `tol` of a Poisson law."""
    if mean > most:
        raise TooLargeError(
            f"This time needs {mean:.3g} steps of uniformization; the limit is {most:,}. "
            "Ask for an earlier time, or for the stationary vector."
        )
    spread = np.sqrt(2 * mean * np.log(2 / tol))  # Chernoff's bound on the left tail.
    first = max(0, int(mean - spread))
    last = int(mean + spread) + 1
    while pdtrc(last, mean) > tol / 2:
        last += 1 + last // 100
    counts = np.arange(first, last + 1)
    weights = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
    return first, weights / weights.sum()


def jumps(Q: Operator, rate: float, start: Array) -> Iterator[Array]:
    """Yield `start` after 0, 1, 2, ... steps of I + Q / rate, in one reused vector."""
    x = np.array(start, float)
    change = np.empty(len(start))
    while True:
        yield x
        Q.vecmat(x, out=change)
        change /= rate
        x += change


def transient(Q: Matrix, p0: ArrayLike, t: ArrayLike, *, tol: float = 1e-12) -> Array:
    """Return `p0 @ expm(Q t)` for one time, or one row for each of several times.

    Small chains use repeated squaring. Large ones use uniformization, whose error in the
    1-norm is at most `tol` for a Markov chain.

    Args:
        Q: A generator: an operator, or a dense or sparse matrix.
        p0: The distribution at time 0.
        t: One time, or several.
        tol: The error that uniformization may make.

    Returns:
        The distribution at each time.

    Raises:
        InvalidModelError: `Q` is no generator, or a time is negative.
        TooLargeError: The time needs more than a million steps.

    Examples:
        >>> km.transient([[-1, 1], [3, -3]], [1, 0], 0.5)
        array([0.783834, 0.216166])
    """
    operator = as_operator(Q, "Q")
    start = real_array(p0, "p0", 1)
    times = real_array(t, "t", 1)
    rate = leaving_rates(operator).max() or 1.0
    if len(start) != operator.shape[0] or times.min() < 0:
        raise InvalidModelError(
            f"p0 must have length {operator.shape[0]}, and no time may be negative."
        )
    require_memory(8 * (len(times) + 3) * len(start), "The transient vectors")
    if len(start) <= SQUARING_STATES:
        no_exits = np.zeros((len(start), 0))
        out = Exponential(operator.to_dense().astype(float), no_exits).vectors(start, times)
    else:
        windows = [poisson_weights(rate * time, positive_number(tol, "tol") / 2) for time in times]
        out = np.zeros((len(times), len(start)))
        end = max(first + len(weights) for first, weights in windows)
        for count, x in zip(range(end), jumps(operator, rate, start), strict=False):
            for row, (first, weights) in zip(out, windows, strict=True):
                if 0 <= count - first < len(weights):
                    row += weights[count - first] * x
    if np.ndim(t):
        return out
    return np.asarray(out[0])
