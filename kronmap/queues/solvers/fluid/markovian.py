"""The fluid of Markovian stages, solved without subtraction, and the choice between both forms.

The rates may then lie many decades apart, and a wait of any size is relatively accurate. The only
difference that is taken is the mean gap less the mean work.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.doubling import solve_markov_riccati
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.markov.small_chains import (
    is_rates,
    null_vector,
    small_stationary,
    spans_decades,
)
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import reversed_tail
from kronmap.queues.solvers.fluid.riccati import Fluid, Stage

_SMALL = 48  # Up to so many phases, this form takes milliseconds.
_GOOD_ENOUGH = 1e-9


class MarkovFluid(Fluid):
    """A `Fluid` in which no rate and no probability is negative."""

    def _times(self, stage: Stage, nodes: Array) -> Array:
        return Elimination(moves_of(stage.A), stage.leave.sum(axis=1)).left(nodes @ stage.enter)

    def _solve_returns(self) -> Array:
        return solve_markov_riccati(self._T, len(self.work.A))

    @cached_property
    def _idle_time(self) -> float:
        """The mean time without work, for each customer."""
        departing = self.occupation @ self.work.leave + self.flow @ self.work.instant
        return float(self._times(self.gap, departing @ self.P).sum() - self.occupation.sum())

    @cached_property
    def _fresh(self) -> Array:
        """The vector `occupation` (-K): how often a busy period starts in each rising phase."""
        idle = self._idle_time * small_stationary(self._idle, "The chain of an idle server")
        return np.asarray(idle @ self._T[len(self.K) :, : len(self.K)])

    def time_at(self, closing: Array) -> Distribution:
        return reversed_tail(self.occupation, self.K, closing, self._fresh)

    @cached_property
    def _reversed(self) -> Elimination:
        weights = np.where(self.occupation > 0, self.occupation, 1.0)
        moves = moves_of(self.K.T * self.occupation / weights[:, None])
        return Elimination(moves, np.where(self.occupation > 0, self._fresh / weights, 1.0))

    @cached_property
    def integral(self) -> Array:
        return np.asarray(self.occupation * self._reversed.right(np.ones(len(self.K))))

    def wait_norm(self, k: int) -> float:
        times = np.ones(len(self.K))
        for _ in range(k):
            times = self._reversed.right(times)
        return float((self.occupation * times @ self.arrivals.sum(axis=1)) ** (1 / k))

    @cached_property
    def error(self) -> float:
        load_over_slack = self.occupation.sum() / self._idle_time
        return float(np.finfo(float).eps * (100 + len(self._T)) * (1 + load_over_slack))


def solve_fluid(
    gap: Stage, work: Stage, P: Array, flow: Array, allowed: float = _GOOD_ENOUGH
) -> Fluid:
    """Solve in the quick form, if that is the only one or its error is `allowed`."""
    if not (is_rates(P, flow) and gap.is_markovian() and work.is_markovian()):
        return Fluid(gap, work, P, flow)
    has_rare_moves = spans_decades(gap.A, gap.leave, work.A, work.leave) or spans_decades(
        P, gap.enter, work.enter
    )
    if len(gap.A) + len(work.A) > _SMALL or not has_rare_moves:
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            quick = Fluid(gap, work, P, flow)
            if quick.error < allowed:
                return quick
    return MarkovFluid(gap, work, P, flow)


def node_shares(stage: Stage) -> Array:
    """Return the stationary distribution of the nodes of a stage that leads from them to them."""
    if not stage.is_markovian():
        return null_vector(stage.moves() - np.eye(len(stage.enter)))
    exits = Elimination(moves_of(stage.A), stage.leave.sum(axis=1)).right(stage.leave)
    return small_stationary(stage.enter @ exits + stage.instant, "The chain of phases")
