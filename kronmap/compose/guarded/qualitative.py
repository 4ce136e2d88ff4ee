"""Whether a chance is 0, 1 or between. The graph of the moves decides that, with no rounding."""

import math

import numpy as np

from kronmap.compose.guarded.paths import Until, chances
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.small_chains import closed_classes
from kronmap.linalg.markov.swept.chain import SweptChain


def stand_in(may_hold: Array, may_fail: Array) -> Array:
    """Return numbers that compare with 0 and with 1 as the chances do."""
    return np.where(may_hold & may_fail, 0.5, 1.0 * may_hold)


def may_enter(chain: SweptChain, targets: Array) -> Array:
    """Return the mask of the states whose next move may go to a target."""
    hits = np.empty(chain.size)
    chain.step(1.0 * targets, hits, backward=True)
    return hits > 0


def _may_end_in(chain: SweptChain, values: Array, duration: float) -> Array:
    """In continuous time, any path of the graph can happen within any positive time."""
    reached = values > 0
    if duration == math.inf:
        return 1.0 * chain.ancestors(reached & chain.stopped, chain.stopped)
    if not chain.is_discrete:
        return 1.0 * (chain.ancestors(reached, chain.stopped) if duration else reached)
    # The masks come round again. That is found by the method of Brent (1980), and skipped.
    left, kept, since, wait = int(duration), reached, 0, 1
    while left:
        reached = may_enter(chain, reached)
        left -= 1
        since += 1
        if np.array_equal(reached, kept):
            left %= since
        if since == wait:
            kept, since, wait = reached, 0, 2 * wait
    return 1.0 * reached


def may_happen(chain: SweptChain, path: Until) -> Array:
    """Return the mask of the states from which a kind of path has a positive chance."""
    return chances(chain, path, _may_end_in) > 0


def may_last(chain: SweptChain, condition: Array) -> Array:
    """Return the mask of the states from which a condition has some share of the long run."""
    if chain.returns_to_first():
        return np.full(chain.size, condition.any())
    return chain.ancestors(condition & (closed_classes(chain.to_sparse()) >= 0), chain.nowhere())


def exists(chain: SweptChain, path: Until) -> Array:
    """Return the mask of the states with some path of a kind, even one whose chance is 0."""
    found = may_happen(chain, path)
    inside = path.before & ~path.targets & path.is_negated  # A path may stay there for ever.
    while not np.array_equal(inside, inside := inside & may_enter(chain, inside)):
        pass
    return np.asarray(found | inside)
