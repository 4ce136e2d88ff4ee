"""The chance of a kind of path, and rewards along it: from the start, or from every state.

The meanings are those of PCTL (Hansson and Jonsson, 1994) and of continuous stochastic logic
(Baier, Haverkort, Hermanns and Katoen, 2003). A path is a few *stages*, in each of which the chain
runs for some time while some states stop it. A distribution goes forward through them, and the
values of the states go backward.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov import sensitivity
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.small_chains import closed_classes
from kronmap.linalg.markov.swept.absorption import until_absorbed
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.markov.transient.question import RELATIVE, Attempt, Curve, Question
from kronmap.linalg.markov.transient.solver import follow, refined, transient_figures
from kronmap.linalg.markov.values import earned_until_stopped, value_when_stopped


class Stage(NamedTuple):
    """The chain runs so long, but stays in `stopped`. A path that then is in `lost` has failed."""

    stopped: Array
    duration: float
    lost: Array


class Until(NamedTuple):
    """A path comes to a target between two times, and is in `before` until then; or it does not."""

    before: Array
    targets: Array
    first: float = 0.0
    last: float = math.inf
    is_negated: bool = False

    def negated(self) -> "Until":
        """Return the opposite kind of path."""
        return self._replace(is_negated=not self.is_negated)

    @property
    def counted(self) -> Array:
        """The mask of the states in which the last stage must end."""
        return np.asarray(self.targets ^ self.is_negated)

    def stages(self, chain: SweptChain) -> list[Stage]:
        """Return the stages. One without an end is sure to stop."""
        nowhere = chain.nowhere()
        ends = self.targets | ~self.before
        if self.last == math.inf:
            ends |= ~chain.ancestors(self.targets, ends)
        final = Stage(ends, self.last - self.first, nowhere)
        if not self.first:
            return [final]
        if not chain.is_discrete:
            return [Stage(~self.before, self.first, ~self.before), final]
        # The state that a step comes to need not be in `before`.
        return [
            Stage(~self.before, self.first - 1, ~self.before),
            Stage(nowhere, 1, nowhere),
            final,
        ]


#: Takes a chain, the values of its states at the end of a time, and that time.
Backward = Callable[[SweptChain, Array, float], Array]


def worth_before(chain: SweptChain, values: Array, duration: float) -> Array:
    """Return the mean of some values after a time, from each state."""
    if duration < math.inf:
        question = Question(np.array([duration]), largest=float(np.abs(values).max()))
        return np.asarray(follow(Direction(chain, True), values, question, RELATIVE).values[0])
    # The graph alone tells where the chance is 0 or 1.
    never = ~chain.ancestors(chain.stopped & (values > 0), chain.stopped)
    always = ~chain.ancestors(never, chain.stopped)
    return value_when_stopped(chain.stopping(never | always), 1.0 * always).clip(0, 1)


def chances(chain: SweptChain, path: Until, backward: Backward = worth_before) -> Array:
    """Return the chance of a kind of path from each state."""
    values = 1.0 * path.counted
    for stopped, duration, lost in reversed(path.stages(chain)):
        values = backward(
            chain.stopping(stopped), np.where(lost, path.is_negated, values), duration
        )
    return values


def chance(chain: SweptChain, path: Until, method: str | None) -> float:
    """Return the chance of a kind of path from the start. `method` is that of `km.stationary`."""
    *earlier, final = path.stages(chain)
    if not earlier and not chain.ancestors(path.counted, final.stopped)[chain.start() > 0].any():
        return 0.0
    counted = 1.0 * path.counted
    if earlier and not final.duration:  # The last stage only looks.
        *earlier, final = earlier
        counted = np.where(final.lost, path.is_negated, counted)

    def attempt(settings: Attempt) -> Curve:
        start, decided, error = chain.start(), 0.0, 0.0
        for stopped, duration, lost in earlier:
            direction = Direction(chain.stopping(stopped))
            (start,), errors = follow(direction, start, Question(np.array([duration])), settings)
            decided += path.is_negated * float(start @ lost)
            start, error = np.maximum(start, 0) * ~lost, error + errors.max()
        onward = chain.stopping(final.stopped, start)
        if final.duration == math.inf:
            found = until_absorbed(onward, counted * final.stopped, method, in_time=False)
            return Curve(np.array([decided + found]), np.array([error]))
        question = Question(np.array([final.duration]), counted.dot)
        values, errors = follow(Direction(onward), start, question, settings)
        return Curve(decided + values, errors + error)

    return float(refined(attempt).clip(0, 1)[0])


def chance_slopes(chain: SweptChain, path: Until, flows: sensitivity.Flows) -> sensitivity.Slopes:
    """Differentiate `chance`."""
    stages = path.stages(chain)
    starts = [chain.start()]
    for stopped, duration, lost in stages[:-1]:
        direction, question = Direction(chain.stopping(stopped)), Question(np.array([duration]))
        starts.append(follow(direction, starts[-1], question, RELATIVE).values[0] * ~lost)
    values = 1.0 * path.counted
    total = sensitivity.Slopes(*(0 * flows(starts[0], values)))
    for (stopped, duration, lost), start in zip(stages[::-1], starts[::-1], strict=True):
        own, after = chain.stopping(stopped), np.where(lost, path.is_negated, values)
        values = worth_before(own, after, duration)
        if duration == math.inf:
            total = total.plus(sensitivity.until_stopped(own, start, values, None, flows))
        elif duration:
            question = Question(np.array([duration]), after.dot)
            total = total.plus(sensitivity.in_time(own, start, question, after, flows))
    return total


def next_chances(chain: SweptChain, targets: Array, first: float, last: float) -> Array:
    """Return the chance that the first move, which may be a loop, goes to a target in that time."""
    hits = np.empty(chain.size)
    chain.step(1.0 * targets, hits, backward=True)
    if chain.is_discrete:
        return hits
    totals = chain.rate_of(np.ones(chain.action_count, bool))
    totals[totals == 0] = 1.0  # A state without a move has a loop of rate 1.
    return np.asarray(hits / totals * np.exp(-totals * first) * -np.expm1(-totals * (last - first)))


class Earning(NamedTuple):
    """A chain that is sure to stop, and the states from which it would earn for ever instead."""

    chain: SweptChain
    is_endless: Array

    @classmethod
    def until(cls, chain: SweptChain, targets: Array) -> "Earning":
        """Earn until a target is reached; without end if that may never happen."""
        doomed = chain.ancestors(~chain.ancestors(targets, targets), targets)
        return cls(chain.stopping(targets | doomed), doomed)

    @classmethod
    def in_all(cls, chain: SweptChain, rates: Array) -> "Earning":
        """Earn for ever, which comes to an end unless some closed class pays."""
        is_closed = closed_classes(chain.to_sparse()) >= 0
        is_endless = chain.ancestors(is_closed & (rates != 0), chain.nowhere())
        return cls(chain.stopping(is_closed | is_endless), is_endless)

    def from_start(self, rates: Array, method: str | None) -> float:
        """Return the reward from the start."""
        if self.is_endless[self.chain.start() > 0].any():
            return math.inf
        return until_absorbed(self.chain, rates, method, in_time=True)

    def from_each(self, rates: Array) -> Array:
        """Return the reward from each state."""
        return np.where(self.is_endless, math.inf, earned_until_stopped(self.chain, rates))


def timed_question(rates: Array, time: float, summed: bool) -> Question:
    """Return the question for a reward at a time, or until then."""
    return Question(np.array([time]), rates.dot, float(np.abs(rates).max()), summed)


def timed_reward(chain: SweptChain, rates: Array, time: float, summed: bool) -> float:
    """Return a reward at a time, or until then, from the start."""
    return float(transient_figures(chain, timed_question(rates, time, summed))[0])


def timed_rewards(chain: SweptChain, rates: Array, time: float, summed: bool) -> Array:
    """Return the same from each state."""
    question = Question(np.array([time]), summed=summed)
    return np.asarray(follow(Direction(chain, True), rates, question, RELATIVE).values[0])
