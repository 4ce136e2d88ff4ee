"""Solving x = sweep(x) + b, by BiCGSTAB on Gauss-Seidel sweeps.

x is the probability that is pending in each state when a sweep begins. A sweep moves it forward
through the states, so only the moves to earlier states are left for the iteration.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import islice

import numpy as np
from scipy.linalg.blas import dasum

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import Iteration
from kronmap.linalg.markov.iterative.bicgstab import SINGLE_FROM, System, corrections
from kronmap.linalg.markov.solution import (
    ACCURACY,
    ITERATION_FLOOR,
    PassedTest,
    Solution,
    SolverInfo,
)
from kronmap.linalg.memory import require_memory

NOTHING = np.zeros(0)
TIGHTEST = 1e-14
SAFETY = 10
_BYTES_PER_STATE = 56
_PATIENCE = 120  # Products without a lower residual, after which a run is given up.
_BLOWN_UP = 1e5
_FIRST_SWEEPS = 4
_MOST_SWEEPS = 2**14  # In a row, where BiCGSTAB fails.
_MOST_RUNS = 24
_CHECK_TOL = 1e-5
_AGREED = 0.02  # Two solutions further apart than this lie in different metastable sets.
_ERROR_OVER_TOL = 1e6  # What the stated error of a whole vector may be, beside its residual.
_DEEP_ROUNDS = 40
_DEEP_SWEEPS = 15


class Sweeps(ABC):
    """The sweeps of a chain. Probability that comes to a stopped state leaves.

    With a `shift`, probability also leaves every other state at that rate.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of states."""

    @abstractmethod
    def progress(self, share: float, doing: str) -> None:
        """Tell the user how far a long step is."""

    @abstractmethod
    def sweep(
        self, pending: Array, times: Array = NOTHING, ended: Array = NOTHING, shift: float = 0.0
    ) -> None:
        """Do one sweep in place. `times` and `ended` receive each state's stay and outflow."""

    @abstractmethod
    def change(self, pending: Array, out: Array, shift: float = 0.0) -> None:
        """Set `out` to what a sweep would add, in single or double precision."""

    @abstractmethod
    def returned(self, times: Array) -> Array:
        """Return what is pending after a sweep with these times."""

    @property
    @abstractmethod
    def most_sweeps(self) -> float:
        """The sweeps after which elimination would have been quicker."""

    def from_everywhere(self) -> Array:
        """Return a start that favours no state."""
        return np.full(self.size, 1 / self.size)

    def solve(self, x: Array, b: Array | None, tol: float) -> tuple[float, int]:
        """Improve `x` in place; None stands for a `b` of zeros.

        Returns the 1-norm of the residual, and the number of sweeps.
        """
        require_memory(_BYTES_PER_STATE * len(x), f"Solving these {len(x):,} states")
        dtype = np.dtype(np.float32 if len(x) >= SINGLE_FROM else float)

        def residual(of: Array) -> tuple[float, list[Array]]:
            """The vector is in a list, from which its last user takes it to free its memory."""
            r = np.empty(len(x))
            self.change(of, r)
            if b is not None:
                r += b
            return float(dasum(r)), [r]

        sweeps = _FIRST_SWEEPS
        norm = math.inf
        done = 0
        for run in range(_MOST_RUNS):
            for _ in range(sweeps):  # They follow a drift, which BiCGSTAB does badly.
                self.sweep(x)
                if b is not None:
                    x += b
            if sweeps:
                norm, r = residual(x)
            done += sweeps
            if norm <= tol or norm < 1e-15 * dasum(x):
                break
            trial, products = self._run(System(self.change, dtype=dtype), x, r, norm, tol, run)
            done += products
            reached, r = residual(trial)
            sweeps = 0 if reached < norm / 2 else min(max(4 * sweeps, 64), _MOST_SWEEPS)
            dtype = dtype if reached < max(norm / 100, tol) else np.dtype(float)
            if reached < norm:
                x[:] = trial
                norm = reached
            del trial
            if norm <= tol or done > self.most_sweeps:
                break
        return norm, done

    def _run(
        self, system: System, x: Array, r: list[Array], best: float, tol: float, seed: int
    ) -> tuple[Array, int]:
        """Do steps of BiCGSTAB while they help. Returns the new vector, and their products."""
        enough = max(tol / 2, system.gain * best)
        stalled = products = 0
        steps = corrections(system, r.pop(), seed=seed)
        with np.errstate(all="ignore"):
            step = next(steps)
            for step in islice(steps, _MOST_SWEEPS):
                products += 1
                stalled = 0 if step.total < best else stalled + 1
                if not enough < step.total < _BLOWN_UP * best or stalled >= _PATIENCE:
                    break
                best = min(best, step.total)
                self.progress(min(max(math.log(best) / math.log(tol), 0.0), 1.0), "iterating")
            del steps
            return step.added_to(x), products


class SweptIteration(Iteration):
    """Solves an irreducible chain from its start, and roughly from all states. Both must agree.

    Args:
        tol: The residual of the first attempt.
    """

    def __init__(self, sweeps: Sweeps, pending: Array, tol: float) -> None:
        self._sweeps = sweeps
        self._pending = pending
        self._tol = tol
        self._largest_error = _ERROR_OVER_TOL * tol
        self._sensitivity = 1.0  # The error of a solution, over its residual.

    def solve(self) -> Solution | None:
        self._sensitivity = self.test.amplification if self.test else 1.0
        found = self._iterated(self._pending, self._tol) if self.test else None
        if found and self.test and self.test.covers(found.vector):
            self.vector = found.vector
            return found
        self.test, self._sensitivity = None, 1.0
        rough, checked, _ = self._iterated(self._sweeps.from_everywhere(), _CHECK_TOL)
        rough = rough.astype(np.float32)
        found = self._iterated(self._pending, self._tol)
        self.vector = found.vector
        difference = float(dasum(found.vector - rough))
        if not (difference < _AGREED and checked.residual <= _CHECK_TOL):
            return None
        self._sensitivity = max(1.0, difference / max(checked.residual, 1e-7))
        self.test = PassedTest(found.vector, self._sensitivity)
        error = found.info.error * self._sensitivity
        return Solution(found.vector, replace(found.info, error=error), error / ACCURACY)

    def tightened(self, factor: float) -> Solution | None:
        if self._tol <= TIGHTEST:
            return None
        self._tol = max(self._tol * factor / 4, TIGHTEST)
        return self._iterated(self._pending, self._tol)

    def settled(self, found: Solution) -> Solution | None:
        """Settle the small probabilities, which a residual hardly shows, by plain sweeps."""
        if found.info.error > self._largest_error:
            return None
        pending = np.abs(self._pending)
        before = found.vector
        for _ in range(_DEEP_ROUNDS):
            for _ in range(_DEEP_SWEEPS):
                self._sweeps.sweep(pending)
            times = self._times(pending)
            is_moving = np.abs(times - before) > ACCURACY * times
            floor = float(np.maximum(times, before).max(where=is_moving, initial=ITERATION_FLOOR))
            if floor <= ITERATION_FLOOR:
                break
            before = times
        return Solution(times, found.info, floor)

    def _iterated(self, pending: Array, tol: float) -> Solution:
        residual, sweeps = self._sweeps.solve(pending, None, tol)
        times = self._times(pending.copy())
        error = SAFETY * self._sensitivity * max(residual, 1e-16)
        info = SolverInfo("bicgstab, gauss-seidel", residual, sweeps, error=error)
        return Solution(times, info, error / ACCURACY)

    def _times(self, pending: Array) -> Array:
        """Do a sweep in place, and return the share of its time that is spent in each state."""
        times = np.empty(len(pending))
        self._sweeps.sweep(pending, times)
        times = np.maximum(times, 0, out=times)
        times /= times.sum()
        return times
