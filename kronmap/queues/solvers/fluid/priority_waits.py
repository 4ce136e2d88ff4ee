"""One server with priority classes, Markovian arrivals and phase-type service (Horvath, 2015).

A customer must wait for the work that it finds ahead, and for that of the higher classes which
arrive meanwhile. The work ahead is a fluid that rises through each arrival's service phases. Its
density at level x is `start exp(K x) Psi`, by the phase of the arrivals. Clearing the work x has
the transform exp(H(s) x), where H(s) comes from the fluid of the higher classes, with the time
discounted at rate s. The integral of their product is a Sylvester equation.

Without preemption, the job in service may be of a lower class. Such jobs start the fluid from zero,
at rates that are found from the lowest class upward.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.equations.doubling import solve_riccati
from kronmap.linalg.equations.sylvester import Schur, sylvester_solver
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.models.distributions.phase_type import ME
from kronmap.queues.solvers.fluid.returns import Returns, first_returns
from kronmap.queues.solvers.transforms import Transformed


class CustomerClass(NamedTuple):
    """The arrival matrix, the service, the rate and the rank of a class; rank 0 is the highest."""

    D: Array
    service: ME
    rate: float
    rank: int


class _Work:
    """The fluid that some classes feed; the others only move the phase of the arrivals.

    A rising phase is (class, phase of the arrivals, phase of the service).
    """

    def __init__(self, Q: Array, classes: Sequence[CustomerClass]) -> None:
        eye = np.eye(len(Q))
        self.classes = classes
        self.load = sum(own.rate * own.service.mean() for own in classes)
        self.rising = block_diag(
            np.zeros((0, 0)), *(np.kron(eye, dense(c.service.A)) for c in classes)
        )
        self.ending = np.vstack(
            [eye[:0], *(np.kron(eye, c.service.exit_rates[:, None]) for c in classes)]
        )
        self.entering = np.hstack([eye[:, :0], *(np.kron(c.D, c.service.alpha) for c in classes)])
        self.falling = Q - sum(own.D for own in classes)

    @cached_property
    def returns(self) -> Returns:
        T = np.block([[self.rising, self.ending], [self.entering, self.falling]])
        return first_returns(T, len(self.rising), self.load)

    @cached_property
    def idle(self) -> Array:
        """The chance that there is no such work, by the phase of the arrivals."""
        return (1 - self.load) * small_stationary(self.returns.H, "The chain of an idle server")

    @cached_property
    def forms(self) -> tuple[Schur, Schur]:
        """Those of K and of H."""
        return Schur.of(self.returns.K), Schur.of(self.returns.H)

    def clearing(self, s: complex, terms: int) -> tuple[list[Array], Schur]:
        """Return the power series of H about s, and the Schur form of its first term."""
        eye = np.eye(len(self.falling))
        if s:
            H = self.falling - s * eye
            if self.classes:
                scale = max(abs(s), math.sqrt(np.abs(H).max() * np.abs(self.rising).max()) / 2)
                H = H + self.entering @ solve_riccati(
                    -self.rising, -H, self.ending, self.entering, scale
                )
            return [H], Schur.of(H)
        solve = sylvester_solver(*self.forms)
        Psi = [self.returns.Psi]
        series = [self.returns.H]
        for j in range(1, terms):
            known = sum(Psi[a] @ self.entering @ Psi[j - a] for a in range(1, j))
            Psi.append(solve(Psi[j - 1] - known) if self.classes else Psi[0])
            series.append(self.entering @ Psi[j] - eye * (j == 1))
        return series, self.forms[1]


def _integrals(A: Schur, C: Array, H: Sequence[Array], first: Schur) -> list[Array]:
    """Return the power series of the integral of exp(A x) C exp(H x), given that of H."""
    solve = sylvester_solver(A, first)
    X = [solve(-C)]
    for j in range(1, len(H)):
        X.append(solve(-np.sum([X[a] @ H[j - a] for a in range(j)], axis=0)))
    return X


class _WorkAhead(NamedTuple):
    """The work that a customer of one rank finds ahead: `idle`, or `start exp(K x) Psi`."""

    idle: Array
    start: Array
    K: Schur
    Psi: Array


class PriorityQueue:
    """The times of each class, by its place in `classes`."""

    def __init__(self, Q: Array, classes: Sequence[CustomerClass], preemptive: bool) -> None:
        self._classes = classes
        self._preemptive = preemptive
        self._ranks = sorted({own.rank for own in classes})
        self._work = cache(lambda rank: _Work(Q, [own for own in classes if own.rank <= rank]))
        self._ahead = cache(self._find_ahead)
        self._starts = cache(self._find_starts)
        self._complex_K = cache(lambda rank: self._ahead(rank).K.as_complex())

    @property
    def error(self) -> float:
        """The relative error that rounding leaves in the means."""
        return 4 * sum(self._work(rank).returns.error for rank in self._ranks)

    def _find_ahead(self, rank: int) -> _WorkAhead:
        work = self._work(rank)
        Psi, K, H, _ = work.returns
        idle = work.idle if self._preemptive else self._work(self._ranks[-1]).idle
        lower = [
            k for k, own in enumerate(self._classes) if own.rank > rank and not self._preemptive
        ]
        if not lower:
            return _WorkAhead(idle, idle @ work.entering, work.forms[0], Psi)
        # The phases of a lower class's service are entered at level zero only.
        jobs = _Work(H, [self._classes[k]._replace(D=0 * H) for k in lower])
        below = sylvester_solver(Schur.of(jobs.rising), Schur.of(H))(-jobs.ending)
        first = [np.kron(self._starts(k), self._classes[k].service.alpha) for k in lower]
        whole = np.block(
            [[jobs.rising, below @ work.entering], [np.zeros((len(K), len(below))), K]]
        )
        start = np.concatenate([*first, idle @ work.entering])
        return _WorkAhead(idle, start, Schur.of(whole), np.vstack([below, Psi]))

    def _find_starts(self, k: int) -> Array:
        """Return the rate at which services of a class start, by the phase of the arrivals."""
        own = self._classes[k]
        cleared = self._cleared(k, *self._work(own.rank - 1).clearing(0, 1))[0]
        return np.asarray(cleared + self._ahead(own.rank).idle @ own.D)

    def _cleared(self, k: int, H: Sequence[Array], first: Schur) -> list[Array]:
        """Return the transform of a positive time until service starts, by the phase then."""
        own = self._classes[k]
        ahead = self._ahead(own.rank)
        K = self._complex_K(own.rank) if np.iscomplexobj(H[0]) else ahead.K
        return [ahead.start @ X for X in _integrals(K, ahead.Psi @ own.D, H, first)]

    def _interrupted(self, k: int, H: Sequence[Array], s: complex, whole: bool) -> list[Array]:
        """Return the transform of a service with its interruptions, or of those alone."""
        service = self._classes[k].service
        eye = np.eye(len(H[0]))
        if not whole:
            H = [H[0] + s * eye, *(term + eye * (j == 0) for j, term in enumerate(H[1:]))]
        ends = np.outer(service.exit_rates, np.ones(len(eye)))
        flipped = [term.T for term in H]
        series = _integrals(Schur.of(dense(service.A)), ends, flipped, Schur.of(flipped[0]))
        return [service.alpha @ X for X in series]

    def _undisturbed(self, k: int) -> Array:
        """Return the chance that no higher class arrives during a service, by the phase."""
        quiet = self._work(self._classes[k].rank - 1).falling
        return self._interrupted(k, [quiet], 0, True)[0]

    def _time(self, k: int, with_service: bool) -> Transformed:
        own = self._classes[k]
        at_once = self._ahead(own.rank).idle @ own.D
        at_zero = at_once.sum()
        if self._preemptive:
            at_zero = 0.0 if with_service else at_once @ self._undisturbed(k)

        def about(s: complex, terms: int) -> Array:
            H, first = self._work(own.rank - 1).clearing(s, terms)
            rows = self._cleared(k, H, first)
            if not self._preemptive:
                return np.array([row.sum() for row in rows])
            rows[0] = rows[0] + at_once
            columns = self._interrupted(k, H, s, with_service)
            series = [sum(rows[a] @ columns[j - a] for a in range(j + 1)) for j in range(terms)]
            return np.array([series[0] - at_zero, *series[1:]])

        def expand(points: Array, terms: int) -> Array:
            return np.array([about(s, terms) / own.rate for s in points.tolist()])

        return Transformed(expand, float(at_zero / own.rate))

    def wait(self, k: int) -> Transformed:
        """Return the sojourn less the service."""
        return self._time(k, False)

    def sojourn(self, k: int) -> Transformed:
        """Return the time from arrival to departure."""
        if self._preemptive:
            return self._time(k, True)
        return self.wait(k).plus(self._classes[k].service)
