"""The chance of a kind of path, and rewards, from a chain's first state.

The meanings are those of continuous stochastic logic (Baier, Haverkort, Hermanns and Katoen, 2003).
Each is computed forward from the start, so no transpose is needed. `method` is that of
`km.stationary`, for paths without an end in time.
"""

import math

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.swept.absorption import until_absorbed
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.markov.transient.solver import (
    Attempt,
    Curve,
    Question,
    follow,
    refined,
    transient_figures,
)


def next_chance(chain: SweptChain, targets: Array, first: float, last: float) -> float:
    """Return the chance that the first move, which may be a loop, goes to a target in that time."""
    moves = chain.matrix(np.ones(chain.action_count))[[0]]
    rates = moves.data
    total = float(rates.sum())
    # A state without a move has a loop of rate 1.
    share = float(rates @ targets[moves.indices] / total) if total else float(targets[0])
    total = total or 1.0
    return share * math.exp(-total * first) * -math.expm1(-total * (last - first))


def _over_interval(
    chain: SweptChain,
    before: Array,
    ends: Array,
    counted: Array,
    first: float,
    last: float,
    method: str | None,
) -> float:
    """Return the chance of staying in `before` until `first`, and being `counted` at `last`.

    From `first` on, the chain stops in `ends`.
    """
    is_endless = last == math.inf
    if is_endless:  # It also stops where it can no longer come to an end, or to one that counts.
        are_ends_counted = not (counted & ~ends).any()
        hopeful = chain.ancestors(counted if are_ends_counted else ends, ends)
        ends = ends | ~hopeful
    if not first and not chain.ancestors(counted, ends)[0]:
        return 0.0

    if first == last:
        question = Question(np.array([first]), (1.0 * (counted & (before | (not first)))).dot)
        return float(transient_figures(chain.stopping(~before), question).clip(0, 1)[0])

    def attempt(settings: Attempt) -> Curve:
        start, error = chain.start(), 0.0
        if first:
            staying = Direction(chain.stopping(~before))
            (start,), errors = follow(staying, start, Question(np.array([first])), settings)
            start, error = np.maximum(start, 0) * before, errors.max()
        onward = chain.stopping(ends, start)
        if is_endless:
            chance = until_absorbed(onward, 1.0 * (counted & ends), method, in_time=False)
            return Curve(np.array([chance]), np.array([error]))
        question = Question(np.array([last - first]), (1.0 * counted).dot)
        values, errors = follow(Direction(onward), start, question, settings)
        return Curve(values, errors + error)

    return float(refined(attempt).clip(0, 1)[0])


def until_chance(
    chain: SweptChain,
    before: Array,
    targets: Array,
    first: float,
    last: float,
    method: str | None,
) -> float:
    """Return the chance of being in a target within the interval, and in `before` till then."""
    return _over_interval(chain, before, targets | ~before, targets, first, last, method)


def always_chance(
    chain: SweptChain, inside: Array, first: float, last: float, method: str | None
) -> float:
    """Return the chance of being inside throughout the interval."""
    return _over_interval(chain, ~chain.nowhere(), ~inside, inside, first, last, method)


def reward_until(chain: SweptChain, rates: Array, targets: Array, method: str | None) -> float:
    """Return what is earned until a target is reached; infinity if that may never happen."""
    hopeless = ~chain.ancestors(targets, targets)
    doomed = chain.ancestors(hopeless, targets)
    if doomed[0]:
        return math.inf
    return until_absorbed(chain.stopping(targets | doomed), rates, method, in_time=True)
