"""The chance of a kind of path, and rewards, from a chain's first state.

The meanings are those of continuous stochastic logic (Baier, Haverkort, Hermanns and Katoen, 2003).
Each is computed forward from the start, so no transpose is needed. `method` is that of
`km.stationary`, for paths without an end in time.
"""

import math

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.explicit.absorption import until_absorbed
from kronmap.linalg.markov.explicit.chain import ExplicitChain
from kronmap.linalg.markov.transient import at_times, refined


def next_chance(chain: ExplicitChain, targets: Array, first: float, last: float) -> float:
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
    chain: ExplicitChain,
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

    def attempt(least: float) -> tuple[Array, float]:
        (start,), error = at_times(chain.stopping(~before), np.array([first]), least)
        onward = chain.stopping(ends, start * before if first else start)
        if is_endless:
            chance = until_absorbed(onward, 1.0 * (counted & ends), method, in_time=False)
            return np.array([chance]), error
        found = at_times(onward, np.array([last - first]), least)
        return found.vectors @ counted, error + found.error

    return float(refined(attempt).clip(0, 1)[0])


def until_chance(
    chain: ExplicitChain,
    before: Array,
    targets: Array,
    first: float,
    last: float,
    method: str | None,
) -> float:
    """Return the chance of being in a target within the interval, and in `before` till then."""
    return _over_interval(chain, before, targets | ~before, targets, first, last, method)


def always_chance(
    chain: ExplicitChain, inside: Array, first: float, last: float, method: str | None
) -> float:
    """Return the chance of being inside throughout the interval."""
    return _over_interval(chain, ~chain.nowhere(), ~inside, inside, first, last, method)


def reward_until(chain: ExplicitChain, rates: Array, targets: Array, method: str | None) -> float:
    """Return what is earned until a target is reached; infinity if that may never happen."""
    hopeless = ~chain.ancestors(targets, targets)
    doomed = chain.ancestors(hopeless, targets)
    if doomed[0]:
        return math.inf
    return until_absorbed(chain.stopping(targets | doomed), rates, method, in_time=True)
