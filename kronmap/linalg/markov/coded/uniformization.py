"""Transient vectors of a coded chain. States with hardly any mass are skipped, and it is counted.

States are numbered breadth first, so the mass stays in the first few wherever far ones are rare.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.coded.chain import CodedChain
from kronmap.linalg.markov.transient import poisson_weights
from kronmap_kernels.states.sweeps import jump

_LEAST = (1e-21, 1e-45, 1e-290)  # The mass that is followed, in ever finer attempts.
_ACCURACY = 1e-9
_MOST_STEPS = 10**8
_MOVES_AT_ONCE = 2**26


class Evolved(NamedTuple):
    """A vector, and a bound on the sum of its errors."""

    vector: Array
    error: float


def later(
    chain: CodedChain,
    start: Array,
    stopped: Array,
    time: float,
    least: float,
    *,
    summed: bool = False,
) -> Evolved:
    """Return the distribution after some time; if `summed`, the time in each state until then."""
    rate = float(chain.rows.leaving.max(where=~stopped, initial=0))
    if not rate * time:
        return Evolved(start * (time if summed else 1.0), 0.0)
    first, chances = poisson_weights(rate * time, least, _MOST_STEPS)
    weights = np.append(np.zeros(first), chances)
    if summed:
        weights = np.cumsum(weights[::-1])[-2::-1] / rate
    vectors = np.zeros((3, chain.size))
    vectors[0] = start
    reach = int(np.flatnonzero(start).max(initial=0)) + 1
    done = 0
    lost = least
    while done < len(weights):
        steps = int(np.clip(_MOVES_AT_ONCE / (chain.rows.starts[reach] + 1), 1, 64 + done))
        some = np.array(weights[done : done + steps])
        reach, dropped = long_loop(
            _MOVES_AT_ONCE, jump, chain.rows, stopped, vectors, rate, some, least, reach
        )
        lost += dropped
        done += steps
        chain.progress(min(done / len(weights), 1.0), "following the chain in time")
    return Evolved(vectors[2].copy(), lost * (time if summed else 1.0))


def refined(figure: Callable[[float], tuple[float, float]]) -> float:
    """Ask for a value and its error with ever less mass left out, until the value is accurate."""
    for least in _LEAST:
        value, error = figure(least)
        if error <= _ACCURACY * abs(value):
            break
    return value
