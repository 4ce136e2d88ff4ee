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


def by_squaring(
    P: Array, start: Array, counts: Array, summed: bool, backward: bool = False
) -> Array:
    """Return a vector after each number of steps, or its sum before, from the powers P^(2^j)."""
    is_stochastic = P.min() >= 0
    vectors = np.tile(start, (len(counts), 1))
    sums = np.zeros_like(vectors)
    total = np.eye(len(P)) if summed else P
    while True:
        counts, is_odd = np.floor(counts / 2), counts % 2 == 1
        if summed:
            sums[is_odd] += vectors[is_odd] @ (total.T if backward else total)
            total = total + P @ total
        vectors[is_odd] = vectors[is_odd] @ (P.T if backward else P)
        if not counts.any():
            return sums if summed else vectors
        P = P @ P
        P[np.abs(P) < 1e-300] = 0  # Denormal numbers are slow.
        P /= P.sum(axis=1, keepdims=True) if is_stochastic else 1


def stepped(direction: Direction, start: Array, question: Question) -> Curve:
    """Return the figures after each number of steps, or their sum over the steps before."""
    chain = direction.chain
    last = int(question.times.max())
    if costs.is_worth_squaring(chain, last):
        P = np.empty((len(start), len(start)))
        for row, unit in zip(P, np.eye(len(P)), strict=True):
            chain.step(unit, row)
        vectors = by_squaring(P, start, question.times, question.summed, direction.backward)
        values = np.array([question.of(x) for x in vectors], float)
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
