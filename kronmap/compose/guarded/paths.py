"""The chance of a kind of path, and rewards, from a chain's first state.

The meanings are those of continuous stochastic logic (Baier, Haverkort, Hermanns and Katoen, 2003).
Each is computed forward from the start, so no transpose is needed.
"""

import math

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.coded.chain import CodedChain
from kronmap.linalg.markov.coded.long_run import Absorption
from kronmap.linalg.markov.coded.uniformization import later, refined


def next_chance(chain: CodedChain, targets: Array, first: float, last: float) -> float:
    """Return the chance that the first move, which may be a loop, goes to a target in that time."""
    rows = chain.rows
    moves = slice(0, rows.starts[1])
    rates = rows.rates[rows.codes[moves]]
    total = float(rates.sum())
    # A state without a move has a loop of rate 1.
    share = float(rates @ targets[rows.columns[moves]] / total) if total else float(targets[0])
    total = total or 1.0
    return share * math.exp(-total * first) * -math.expm1(-total * (last - first))


def _over_interval(
    chain: CodedChain, before: Array, ends: Array, counted: Array, first: float, last: float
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

    def figure(least: float) -> tuple[float, float]:
        start, error = later(chain, chain.start(), ~before, first, least)
        if first:
            start = start * before
        if is_endless:
            return Absorption(chain, start, ends).chance_of(1.0 * (counted & ends)), error
        found = later(chain, start, ends, last - first, least)
        return float(found.vector @ counted), error + found.error

    return min(max(refined(figure), 0.0), 1.0)


def until_chance(
    chain: CodedChain, before: Array, targets: Array, first: float, last: float
) -> float:
    """Return the chance of being in a target within the interval, and in `before` till then."""
    return _over_interval(chain, before, targets | ~before, targets, first, last)


def always_chance(chain: CodedChain, inside: Array, first: float, last: float) -> float:
    """Return the chance of being inside throughout the interval."""
    return _over_interval(chain, ~chain.nowhere(), ~inside, inside, first, last)


def reward_in_time(chain: CodedChain, values: Array, time: float, *, summed: bool) -> float:
    """Return the mean reward at a time; if `summed`, what is earned at those rates until then."""
    largest = float(np.abs(values).max())

    def figure(least: float) -> tuple[float, float]:
        vector, error = later(chain, chain.start(), chain.nowhere(), time, least, summed=summed)
        return float(vector @ values), error * largest

    return refined(figure)


def reward_until(chain: CodedChain, rates: Array, targets: Array) -> float:
    """Return what is earned until a target is reached; infinity if that may never happen."""
    hopeless = ~chain.ancestors(targets, targets)
    doomed = chain.ancestors(hopeless, targets)
    if doomed[0]:
        return math.inf
    return Absorption(chain, chain.start(), targets | doomed).reward(rates)
