"""The distribution of a chain at given times.

Uniformization (Jensen, 1953) writes exp(Q t) as the sum over k of Poisson(k; q t) (I + Q / q)^k,
where q is the largest rate of leaving a state.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, pdtrc, xlogy

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, Matrix, dense, positive_number, real_array
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain
from kronmap.linalg.markov.exponential import Exponential
from kronmap.linalg.markov.storages import OperatorChain
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import as_operator

_LEAST = (1e-21, 1e-45, 1e-290)  # The probability that is followed, in ever finer attempts.
_ACCURACY = 1e-9  # Relative, of a figure.
_SPARE_JUMPS = 200  # That the finest attempt takes for even the shortest time.


class Transients(NamedTuple):
    """A row for each time, and a bound on the sum of the errors in any row."""

    vectors: Array
    error: float


def poisson_weights(mean: float, tol: float, most: int = Chain.most_jumps) -> tuple[int, Array]:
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


def _uniformized(
    chain: Chain, start: Array, time: float, least: float, summed: bool
) -> tuple[Array, float]:
    rate = float(chain.leaving.max())
    scale = time if summed else 1.0
    if not rate * time:
        return start * scale, 0.0
    first, chances = poisson_weights(rate * time, least, chain.most_jumps)
    weights = np.append(np.zeros(first), chances)
    if summed:
        weights = np.cumsum(weights[::-1])[-2::-1] / rate
    vector, dropped = chain.mixture(start, weights, least)
    return vector, (least + dropped) * scale


def at_times(
    chain: Chain, times: Array, least: float = _LEAST[0], *, summed: bool = False
) -> Transients:
    """Return the distribution at each time; if `summed`, the time in each state until then.

    In a large chain, probabilities below `least` may be left out.
    """
    start = cast(Array, chain.start())
    require_memory(8 * (len(times) + 4) * chain.size, "The transient vectors")
    jumps = chain.leaving.max() * times.max()
    if not summed and costs.is_worth_squaring(chain, jumps + _SPARE_JUMPS * len(times)):
        exponential = Exponential(dense(chain.generator).astype(float), np.zeros((chain.size, 0)))
        return Transients(exponential.vectors(start, times), 0.0)
    poisson_weights(jumps, 1.0, chain.most_jumps)  # Refuses a late time before the earlier ones.
    if chain.size <= costs.SQUARING_STATES:
        least = _LEAST[-1]
    vectors = np.empty((len(times), chain.size))
    error = 0.0
    now = 0.0
    for k in np.argsort(times):
        vectors[k], added = _uniformized(chain, start, times[k] - now, least, summed)
        error += added
        if not summed:
            start, now = vectors[k], times[k]
    return Transients(vectors, error)


def refined(attempt: Callable[[float], tuple[Array, Array | float]]) -> Array:
    """Ask for values and their error with ever less left out, until the values are accurate."""
    for least in _LEAST:
        values, error = attempt(least)
        if np.all(error <= _ACCURACY * np.abs(values)):
            break
    return values


def transient_figures(
    chain: Chain,
    times: Array,
    of: Callable[[Array], float],
    largest: float,
    *,
    summed: bool = False,
) -> Array:
    """Return a linear function of each row of `at_times`, whose weights are at most `largest`."""

    def attempt(least: float) -> tuple[Array, Array]:
        vectors, error = at_times(chain, times, least, summed=summed)
        values = np.array([of(x) for x in vectors])
        return values, error * largest * (times > 0)

    return refined(attempt)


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
    start = real_array(p0, "p0", 1)
    times = real_array(t, "t", 1)
    chain = OperatorChain(as_operator(Q, "Q"), start)
    if len(start) != chain.size or times.min() < 0:
        raise InvalidModelError(f"p0 must have length {chain.size}, and no time may be negative.")
    vectors = at_times(chain, times, positive_number(tol, "tol") / 2 / len(times)).vectors
    return vectors if np.ndim(t) else np.asarray(vectors[0])
