"""Whether a chance is 0, 1 or between. The graph of the moves decides that, with no rounding."""

import math
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.small_chains import closed_classes
from kronmap.linalg.markov.swept.chain import SweptChain


class Possibility(NamedTuple):
    """Whether something holds with a positive chance, and whether it fails with one."""

    holds: bool
    fails: bool

    @property
    def stand_in(self) -> float:
        """A number that compares with 0 and with 1 as the chance does."""
        return 0.5 if self.holds and self.fails else float(self.holds)


def in_long_run(chain: SweptChain, condition: Array) -> Possibility:
    """Judge the share of the time in some states: only the recurrent states have any."""
    if not chain.returns_to_first():
        condition = condition[closed_classes(chain.to_sparse()) >= 0]
    return Possibility(bool(condition.any()), not condition.all())


def on_next(chain: SweptChain, targets: Array, first: float, last: float) -> Possibility:
    """Judge `paths.next_chance`."""
    following = chain.matrix(np.ones(chain.action_count))[[0]].indices
    hits = targets[following] if len(following) else targets[:1]
    is_timed = first > 0 or last < math.inf
    return Possibility(bool(hits.any()) and last > first, is_timed or not hits.all())


def on_until(
    chain: SweptChain, before: Array, targets: Array, first: float, last: float
) -> Possibility:
    """Judge `paths.until_chance`. Any path of the graph can happen within any positive time."""
    ends = targets | ~before
    may_hold = targets if last == first else chain.ancestors(targets, ends)
    may_fail = chain.ancestors(~may_hold, ends) if last == math.inf else ~targets
    if first:
        may_hold = chain.ancestors(may_hold & before, ~before)
        may_fail = chain.ancestors(may_fail | ~before, ~before)
    return Possibility(bool(may_hold[0]), bool(may_fail[0]))


def on_always(chain: SweptChain, inside: Array, first: float, last: float) -> Possibility:
    """Judge `paths.always_chance`, as the opposite of leaving."""
    leaves = on_until(chain, ~chain.nowhere(), ~inside, first, last)
    return Possibility(leaves.fails, leaves.holds)
