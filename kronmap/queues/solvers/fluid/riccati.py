"""The work in a single-server queue, as a fluid that falls through gaps and rises through work.

A customer passes three sets of nodes: the start of its gap, its arrival, and its departure. A
`Stage` leads from one set to the next, and a matrix P from departures to the next gaps. The level
at arrival is the wait, and that at departure the sojourn. No matrix needs to be Markovian.

T is the generator of the phases, the rising ones first. Psi gives the falling phase in which the
level first returns, and solves a Riccati equation. K = T_++ + Psi T_-+ is the matrix of the level's
density. Sources: Asmussen (1995) and Ramaswami (1999); for queues with dependent gaps and work,
Lambert, Van Houdt and Blondia (2006).
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.doubling import solve_riccati, solve_stable_sylvester
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.markov.small_chains import is_rates, off_diagonal, relaxation_time
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import matrix_tail

_NEWTON_STEPS = 30


class Stage(NamedTuple):
    """A time between two sets of nodes: density `enter exp(A x) leave`, mass `instant` at 0."""

    enter: Array
    A: Array
    leave: Array
    instant: Array

    def scaled(self, factor: float) -> "Stage":
        """Return the stage that takes `factor` times as long."""
        return Stage(self.enter, self.A / factor, self.leave / factor, self.instant)

    def then(self, other: "Stage") -> "Stage":
        """Return the sum of the two times."""
        below = np.zeros((len(other.A), len(self.A)))
        return Stage(
            np.hstack([self.enter, self.instant @ other.enter]),
            np.block([[self.A, self.leave @ other.enter], [below, other.A]]),
            np.vstack([self.leave @ other.instant, other.leave]),
            self.instant @ other.instant,
        )

    def moves(self) -> Array:
        """Return the probabilities of going from node to node."""
        return np.asarray(self.enter @ np.linalg.solve(-self.A, self.leave) + self.instant)

    def is_markovian(self) -> bool:
        """Tell whether the entries are the probabilities and the rates of a Markov chain."""
        if not is_rates(self.enter, off_diagonal(self.A), self.leave, self.instant):
            return False
        leaks = self.A.sum(axis=1) + self.leave.sum(axis=1)
        return bool((np.abs(leaks) <= 1e-9 * np.abs(np.diag(self.A))).all())


class Fluid:
    """The stationary fluid. P(wait > x) is `occupation exp(K x) arrivals 1`, and so on.

    Args:
        gap: The stage before an arrival.
        work: The stage after it.
        P: From departure nodes to the nodes that start a gap.
        flow: The stationary distribution of the arrival nodes.
        tol: Of the Riccati equation.
    """

    def __init__(self, gap: Stage, work: Stage, P: Array, flow: Array, tol: float = 1e-15) -> None:
        self.gap = gap
        self.work = work
        self.P = P
        self.flow = flow
        self._tol = tol
        n = len(work.A)
        #: The mean time that a customer spends in each phase of work.
        self.occupation = self._times(work, flow)
        # Customers with neither gap nor work take no time, and are summed out here.
        self._Q = np.linalg.solve(np.eye(len(P)) - P @ gap.instant @ work.instant, P)
        self._into = np.vstack([work.leave, gap.leave @ work.instant])
        self._out = np.hstack([gap.instant @ work.enter, gap.enter])
        T = self._into @ self._Q @ self._out
        T[:n, :n] += work.A
        T[n:, :n] += gap.leave @ work.enter
        T[n:, n:] += gap.A
        self._T = T
        self._returns = self._solve_returns()
        self.K = T[:n, :n] + self._returns @ T[n:, :n]
        residual = T[:n, n:] + self.K @ self._returns + self._returns @ T[n:, n:]
        scale = np.abs(T).max() * np.abs(self._returns).max()
        self.residual = float(np.abs(residual).max() / scale)
        if not self.residual < 1e-6:
            raise ConvergenceError(f"The Riccati equation has a residual of {self.residual:.1e}.")

    def _at_level(self, rates: Array) -> Array:
        """Add to the rates of the rising phases those of the falling ones that they return in."""
        return np.asarray(rates[: len(self.K)] + self._returns @ rates[len(self.K) :])

    @cached_property
    def _arrival_rates(self) -> Array:
        rates = self._into @ self._Q @ self.gap.instant
        rates[len(self.K) :] += self.gap.leave
        return np.asarray(rates)

    @cached_property
    def arrivals(self) -> Array:
        """The closing vector of the wait, for each arrival node."""
        return self._at_level(self._arrival_rates)

    @cached_property
    def departures(self) -> Array:
        """The closing vector of the sojourn, for each departure node."""
        closing = self.arrivals @ self.work.instant
        return np.asarray(closing + self.work.leave)

    def _times(self, stage: Stage, nodes: Array) -> Array:
        """Return the mean time in each phase of a stage, from this distribution of its nodes."""
        return np.linalg.solve(-stage.A.T, nodes @ stage.enter)

    def _solve_returns(self) -> Array:
        T = self._T
        n = len(self.work.A)
        rising, falling = (
            np.linalg.solve(-s.A, s.leave.sum(axis=1)) for s in (self.work, self.gap)
        )
        # The level returns for certain. Shifting that eigenvalue from 0 keeps heavy load exact.
        shift = self._scale * falling / (falling @ falling)
        B = np.outer(falling, shift) - T[n:, n:]
        C = np.outer(rising, shift) + T[:n, n:]
        return solve_riccati(-T[:n, :n], B, C, T[n:, :n], self._scale, self._tol)

    @cached_property
    def _scale(self) -> float:
        """The reciprocal of the mean work."""
        return 1 / float(
            self.occupation @ np.linalg.solve(-self.work.A, self.work.leave.sum(axis=1))
        )

    @cached_property
    def _idle(self) -> Array:
        """The generator of the falling phases, watched only while the level is zero."""
        n = len(self.K)
        return np.asarray(self._T[n:, n:] + self._T[n:, :n] @ self._returns)

    @cached_property
    def _beyond(self) -> Inverse:
        return Inverse(-self.K)

    @cached_property
    def error(self) -> float:
        """The relative error that rounding leaves in the mean wait.

        Rounding is a leak of eps times the fastest rate, which acts for as long as the level or
        the phase takes to forget. It also hides a chance of waiting that is smaller still.
        """
        level = np.abs(self._beyond.left(self.integral)).sum() / np.abs(self.integral).sum()
        longest = max(level, relaxation_time(self._idle))
        waiting = abs(float(self.occupation @ self.arrivals.sum(axis=1)))
        leak = max(self.residual, np.finfo(float).eps) * np.abs(self._T).max()
        return float(4 * leak * longest + 1e-15 / max(waiting, 1e-300))

    def time_at(self, closing: Array) -> Distribution:
        """Return the distribution of the level at the nodes that `closing` stands for."""
        return matrix_tail(self.occupation, self.K, closing)

    def wait_norm(self, k: int) -> float:
        """Return the k-th root of E[wait^k] / k!, which follows the tail that far out."""
        x = self.integral
        for _ in range(k - 1):
            x = self._beyond.left(x)
        return float(abs(x @ self.arrivals.sum(axis=1)) ** (1 / k))

    @cached_property
    def integral(self) -> Array:
        """The integral of `occupation exp(K x)` over the level."""
        return self._beyond.left(self.occupation)

    def mean_wait(self) -> float:
        """Return the mean wait."""
        return float(self.integral @ self.arrivals.sum(axis=1))

    def mean_gradient(self) -> Array:
        """Return the derivative of the mean wait by P, along changes that keep `flow`."""
        later = np.linalg.solve(-self.K, self.arrivals.sum(axis=1))
        return self._gradient(self.integral, np.outer(later, self.integral))

    def smooth_quantile(
        self, tail: float, x: float, order: int
    ) -> tuple[float, Callable[[], Array]]:
        """Return the mean Erlang time that the wait exceeds with chance `tail`, and its slope.

        Newton's method starts from `x`. For a high `order` this is the wait's quantile.
        The slope is computed only if it is called.
        """
        closing = self.arrivals.sum(axis=1)
        for _ in range(_NEWTON_STEPS if self.occupation @ closing > tail else 0):
            step = np.linalg.inv(np.eye(len(self.K)) - self.K * x / order)
            left = [self.occupation @ step]
            right = [step @ closing]
            for _ in range(order - 1):
                left.append(left[-1] @ step)
                right.append(step @ right[-1])
            reached = left[-1] @ closing
            slope = x * (left[-1] @ self.K @ right[0])
            if not reached > 0 > slope:
                break
            change = np.clip(np.log(tail / reached) * reached / slope, -0.9, 3)
            if abs(change) < 0.02:
                by_K = np.array(right[::-1]).T @ np.array(left) * x / order
                factor = x / -slope
                gradient = partial(self._gradient, factor * left[-1], factor * by_K)
                return float(x * (1 + change)), gradient
            x *= 1 + change
        return 0.0, partial(np.zeros_like, self.P)

    def _gradient(self, y: Array, M: Array) -> Array:
        """Carry y d(arrivals 1) + trace(M dK) back to P, by the adjoint of the Riccati equation."""
        n = len(self.K)
        Psi = self._returns
        source = np.outer(self._arrival_rates[n:].sum(axis=1), y) + self._T[n:, :n] @ M
        adjoint = solve_stable_sylvester(self._idle, self.K, source, self._scale, self._tol)
        out = (self._out[:, :n] @ Psi + self._out[:, n:]) @ adjoint + self._out[:, :n] @ M
        by_Q = (out + np.outer(self.gap.instant.sum(axis=1), y)) @ self._at_level(self._into)
        Z = self.gap.instant @ self.work.instant
        before = np.eye(len(self._Q)) + self._Q @ Z
        after = np.eye(len(Z)) + Z @ self._Q
        return np.asarray(after @ by_Q @ before).T
