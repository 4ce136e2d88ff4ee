"""A chain in discrete time, after given numbers of steps. Nothing is subtracted."""

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.transient.question import Curve, Question

_FIRST_LOOK = 1024  # Steps, after which the vector is compared with the long run now and then.
_WORTH_LOOKING = 8  # Times the steps so far must be left for that.
_SETTLED = 1e-9


def _squared(direction: Direction, start: Array, question: Question) -> Array:
    """Return the vectors from the powers P^(2^j), and their sums from the sums of those."""
    size = len(start)
    P = np.empty((size, size))
    for row, unit in zip(P, np.eye(size), strict=True):
        direction.chain.step(unit, row)
    is_stochastic = P.min() >= 0
    left = [int(count) for count in question.times]
    vectors = np.tile(start, (len(left), 1))
    sums = np.zeros_like(vectors)
    total = np.eye(size)
    while any(left):
        is_odd = np.array([count % 2 == 1 for count in left])
        sums[is_odd] += vectors[is_odd] @ (total.T if direction.backward else total)
        vectors[is_odd] = vectors[is_odd] @ (P.T if direction.backward else P)
        left = [count // 2 for count in left]
        total = total + P @ total if question.summed else total
        P = P @ P
        P[np.abs(P) < 1e-300] = 0  # Denormal numbers are slow.
        P /= P.sum(axis=1, keepdims=True) if is_stochastic else 1
    return sums if question.summed else vectors


def stepped(direction: Direction, start: Array, question: Question) -> Curve:
    """Return the figures after each number of steps, or their sum over the steps before."""
    chain = direction.chain
    last = int(question.times.max())
    if costs.is_worth_squaring(chain, last):
        values = np.array([question.of(x) for x in _squared(direction, start, question)], float)
        return Curve(values, np.zeros(values.shape))

    x, following = np.array(start), np.empty(len(start))
    figure = np.asarray(question.of(x), float)
    values = np.zeros((len(question.times), *figure.shape))
    total = np.zeros(len(x))
    limit = None
    done, look = 0, _FIRST_LOOK
    is_settled = False
    for place in np.argsort(question.times):
        wanted = int(question.times[place])
        while done < wanted and not is_settled:
            if question.summed:
                total += x
            chain.step(x, following, direction.backward)
            x, following = following, x
            done += 1
            if done == look:
                look *= 2
                chain.progress(done / last, "following the chain step by step")
                is_settled = np.array_equal(x, following)
                if not (is_settled or direction.backward) and last > _WORTH_LOOKING * done:
                    limit = LongRun(chain).solution().vector if limit is None else limit
                    is_settled = _is_near(x, limit * start.sum(), question)
                    x = limit * start.sum() if is_settled else x
                if not is_settled:
                    _require_reachable(done * chain.product_cost, last * chain.product_cost, done)
        values[place] = question.of(total + (wanted - done) * x if question.summed else x)
    return Curve(values, _SETTLED * is_settled * np.abs(values))


def _is_near(x: Array, limit: Array, question: Question) -> bool:
    figures = np.asarray(question.of(limit))
    are_near = np.abs(question.of(x) - figures) <= _SETTLED * np.abs(figures) + 1e-30
    return bool(np.abs(x - limit).sum() <= _SETTLED and are_near.all())


def _require_reachable(spent: float, needed: float, done: int) -> None:
    if spent > costs.BEARABLE and needed > costs.HOPELESS:
        raise TooLargeError(
            f"After {done:,} steps the chain has not settled, and the rest would take too long. Ask"
            " for fewer steps, or for the long run."
        )
