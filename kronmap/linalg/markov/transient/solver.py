"""Figures of a chain at given times, and their integrals.

A figure that is too small for the error of a run is found again, with every state on its own scale.
A small chain is squared instead.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError, warn
from kronmap.linalg.arrays import Array, Matrix, dense, positive_number, real_array
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain, Direction
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.resolvent import Resolvent
from kronmap.linalg.markov.solution import ACCURACY, DOUBTFUL
from kronmap.linalg.markov.storages import chain_of
from kronmap.linalg.markov.transient.exponential import Exponential
from kronmap.linalg.markov.transient.question import FINE, RELATIVE, Attempt, Curve, Question
from kronmap.linalg.markov.transient.run import Run
from kronmap.linalg.markov.transient.steps import stepped
from kronmap.linalg.operators.operator import as_operator

_SPARE_JUMPS = 200  # That the finest attempt takes for even the shortest time.
_SMALLEST_FINE = 1e-7  # A smaller figure is beyond any step that subtracts.
_SETTLING_JUMPS = 1e7  # Well beyond these, rounding spoils the solves of a projection.
_ATTEMPTS = (
    FINE._replace(follows_figure=True),
    FINE,
    RELATIVE._replace(follows_figure=True),
    RELATIVE,
)


def _settled(
    direction: Direction, start: Array, question: Question, attempt: Attempt
) -> Curve | None:
    """Answer very late times by the long run, if the chain has come to that. It never leaves it."""
    chain = direction.chain
    horizon = _SETTLING_JUMPS / (float(chain.leaving.max()) or math.inf)
    is_late = question.times > horizon
    if direction.backward or not 0 < 10 * horizon < question.times.max() or start.min() < 0:
        return None
    if Resolvent.is_quick(chain):  # Elimination loses nothing at any time.
        return None
    (x,), _ = Run(direction, start, Question(np.array([horizon])), attempt).finish()
    limit, info, _ = LongRun(chain).solution()
    limit = limit * start.sum()
    distance = direction.norm(x - limit) + info.error
    if not distance <= ACCURACY:
        return None
    earlier = replace(question, times=np.minimum(question.times, horizon))
    values, errors = Run(direction, start, earlier, attempt).finish()
    figures = np.asarray(question.of(limit))
    error = (
        np.abs(question.of(x) - figures) + distance * (not attempt.is_relative) * question.largest
    )
    spans = question.times[is_late] - horizon if question.summed else np.ones(is_late.sum())
    values[is_late] = values[is_late] * question.summed + np.multiply.outer(spans, figures)
    errors[is_late] += np.multiply.outer(spans, error)
    return Curve(values, errors)


def follow(
    direction: Direction, start: Array, question: Question, attempt: Attempt = FINE
) -> Curve:
    """Return the figures of `start` exp(Q t), or backward those of exp(Q t) `start`."""
    chain, times = direction.chain, question.times
    if chain.is_discrete:
        return stepped(direction, start, question)
    jumps = chain.leaving.max() * times.max() + _SPARE_JUMPS * len(times)
    if question.summed or not costs.is_worth_squaring(chain, jumps):
        with costs.threads_for(chain):
            settled = _settled(direction, start, question, attempt)
            return settled or Run(direction, start, question, attempt).finish()
    exponential = Exponential(dense(chain.generator).astype(float), np.zeros((chain.size, 0)))
    if direction.backward:
        vectors = exponential(np.eye(chain.size), times, start[:, None])[:, :, 0]
    else:
        vectors = exponential.vectors(start, times)
    values = np.array([question.of(x) for x in vectors], float)
    return Curve(values, np.zeros(values.shape))


def refined(attempt: Callable[[Attempt], Curve], floor: float = 0.0) -> Array:
    """Make ever finer attempts, until each value above `floor` is relatively accurate."""
    smallest = 1.0
    for settings in _ATTEMPTS:
        if settings is FINE and smallest < _SMALLEST_FINE:
            continue
        values, errors = attempt(settings)
        sizes = np.maximum(np.abs(values), max(floor, 1e-270))
        smallest = float(sizes.min())
        worst = float(np.max(errors / sizes))
        if worst <= ACCURACY:
            break
    if not worst <= DOUBTFUL:
        warn(f"This transient figure may be off by a share of {min(worst, 1):.0e}.")
    return values


def transient_figures(chain: Chain, question: Question, floor: float = 0.0) -> Array:
    """Return figures of the chain from its start. Those above `floor` are relatively accurate."""
    start = cast(Array, chain.start())
    return refined(lambda attempt: follow(Direction(chain), start, question, attempt), floor)


def transient(
    Q: Matrix, p0: ArrayLike, t: ArrayLike, *, tol: float = 1e-12, discrete: bool = False
) -> Array:
    """Return `p0 @ expm(Q t)` for one time, or one row for each of several times.

    All times come from one run, whose cost stops growing once the chain has settled.

    Args:
        Q: A generator: an operator, or a dense or sparse matrix.
        p0: The distribution at time 0.
        t: One time, or several.
        tol: The error to aim for, in the 1-norm. One above it and 1e-6 gives a warning.
        discrete: `Q` is a stochastic matrix, and `t` counts its steps.

    Returns:
        The distribution at each time.

    Raises:
        InvalidModelError: `Q` is no generator, or a time is negative.
        TooLargeError: The chain does not settle, and the time is too late to be reached.

    Examples:
        >>> km.transient([[-1, 1], [3, -3]], [1, 0], 0.5)
        array([0.783834, 0.216166])
    """
    start = real_array(p0, "p0", 1)
    times = real_array(t, "t", 1)
    tol = positive_number(tol, "tol")
    chain = chain_of(as_operator(Q, "Q"), start, discrete)
    if len(start) != chain.size or times.min() < 0:
        raise InvalidModelError(f"p0 must have length {chain.size}, and no time may be negative.")
    if discrete and (times % 1).any():
        raise InvalidModelError("In discrete time, t must be whole numbers of steps.")
    attempt = Attempt(max(tol / 100, 1e-16))
    vectors, errors = follow(Direction(chain), start, Question(times), attempt)
    if not errors.max() <= max(tol, DOUBTFUL):
        warn(f"The probabilities may be off by {errors.max():.0e} in all.")
    if start.min() >= 0:
        vectors[(vectors < 0) & (vectors >= -errors)] = 0
    return vectors if np.ndim(t) else np.asarray(vectors[0])
