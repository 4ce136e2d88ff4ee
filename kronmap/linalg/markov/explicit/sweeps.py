"""Solving x = sweep(x) + b, by BiCGSTAB on Gauss-Seidel sweeps.

x is the probability that is pending in each state when a sweep begins. A sweep moves it forward
through the states, so only the moves to earlier states are left for the iteration.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.chain import Iteration
from kronmap.linalg.markov.iterative.bicgstab import bicgstab_steps
from kronmap.linalg.markov.solution import ITERATION_FLOOR, Solution, SolverInfo
from kronmap.linalg.memory import require_memory
from kronmap_kernels.states.sweeps import SparseMoves, drain, sweep, sweep_change

#: Called with the share of a step that is done, and with what is being done.
StepProgress: TypeAlias = Callable[[float, str], object]

NOTHING = np.zeros(0)
ACCURACY = 1e-7  # Relative, of a figure.
TIGHTEST = 1e-14
SAFETY = 10
_PATIENCE = 120  # Products without a lower residual, after which a run is given up.
_BLOWN_UP = 1e5
_FIRST_SWEEPS = 4
_MOST_SWEEPS = 2**14  # In a row, where BiCGSTAB fails.
_MOST_RUNS = 24
_MANY_LAYERS = 8
_NEGLIGIBLE = 1e-4  # Of one state's share at the start.
_DRAINING_SWEEPS = 40
_CHECK_TOL = 1e-5
_AGREED = 0.02  # Two solutions further apart than this lie in different metastable sets.
_ERROR_OVER_TOL = 1e6  # What the stated error of a whole vector may be, beside its residual.
_DEEP_ROUNDS = 40
_DEEP_SWEEPS = 15


@dataclass(frozen=True)
class GaussSeidel:
    """The sweeps of a chain. Probability that comes to a `stopped` state leaves."""

    rows: SparseMoves
    stopped: Array
    progress: StepProgress

    def sweep(self, x: Array, times: Array = NOTHING, ended: Array = NOTHING) -> None:
        """Do one sweep in place. `times` and `ended` receive each state's stay and outflow."""
        long_loop(len(self.rows.columns), sweep, self.rows, self.stopped, x, times, ended)

    def _change(self, x: Array, out: Array) -> None:
        long_loop(len(self.rows.columns), sweep_change, self.rows, self.stopped, x, out)

    def solve(self, x: Array, b: Array | None, tol: float) -> tuple[float, int]:
        """Improve `x` in place; None stands for a `b` of zeros.

        Returns the 1-norm of the residual, and the number of sweeps.
        """
        require_memory(64 * len(x) + 6 * len(self.rows.columns), f"Solving these {len(x):,} states")
        r = np.empty(len(x))

        def residual(of: Array) -> float:
            self._change(of, r)
            if b is not None:
                np.add(r, b, out=r)
            return float(np.linalg.norm(r, 1))

        sweeps = _FIRST_SWEEPS
        norm = math.inf
        done = 0
        for run in range(_MOST_RUNS):
            for _ in range(sweeps):  # They follow a drift, which BiCGSTAB does badly.
                self.sweep(x)
                if b is not None:
                    x += b
            done += sweeps
            norm = residual(x)
            if norm <= tol:
                break
            trial = x.copy()
            done += self._run(trial, r, norm, tol, run)
            reached = residual(trial)
            sweeps = 0 if reached < norm / 2 else min(max(4 * sweeps, 64), _MOST_SWEEPS)
            if reached < norm:
                x[:] = trial
                norm = reached
            del trial
            is_rounding = norm < 1e-15 * np.linalg.norm(x, 1)
            if norm <= tol or is_rounding:
                break
        return norm, done

    def _run(self, x: Array, r: Array, best: float, tol: float, seed: int) -> int:
        """Do steps of BiCGSTAB while they help, and return how many products they took."""
        shadow = np.random.default_rng(seed).integers(-127, 128, len(x), np.int8)
        stalled = products = 0
        with np.errstate(all="ignore"):
            for norm, _ in bicgstab_steps(self._change, x, r, shadow):
                products += 1
                stalled = 0 if norm < best else stalled + 1
                if not tol / 2 < norm < _BLOWN_UP * best or stalled >= _PATIENCE:
                    break
                best = min(best, norm)
                self.progress(min(max(math.log(best) / math.log(tol), 0.0), 1.0), "iterating")
        return products


class SweptIteration(Iteration):
    """Solves an irreducible chain from its start, and roughly from all states. Both must agree.

    Args:
        bandwidth: The largest distance between the numbers of a move's two states.
        tol: The residual of the first attempt.
    """

    def __init__(self, sweeps: GaussSeidel, start: Array, bandwidth: int, tol: float) -> None:
        self._sweeps = sweeps
        self._pending = start
        self._bandwidth = bandwidth
        self._tol = tol
        self._largest_error = _ERROR_OVER_TOL * tol
        self._sensitivity = 1.0  # The error of a solution, over its residual.

    def solve(self) -> Solution | None:
        rough, checked, _ = self._iterated(self._from_everywhere(), _CHECK_TOL)
        rough = rough.astype(np.float32)
        found = self._iterated(self._pending, self._tol)
        self.vector = found.vector
        difference = float(np.abs(found.vector - rough).sum())
        if not (difference < _AGREED and checked.residual <= _CHECK_TOL):
            return None
        self._sensitivity = max(1.0, difference / max(checked.residual, 1e-7))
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

    def _from_everywhere(self) -> Array:
        """Return the even distribution; in a chain of many layers, after it has drifted through."""
        size = len(self._pending)
        x = np.full(size, 1 / size)
        if size > _MANY_LAYERS * self._bandwidth:
            for _ in range(3 * _FIRST_SWEEPS):  # These carry it forward.
                self._sweeps.sweep(x)
            rows = self._sweeps.rows
            least = _NEGLIGIBLE / size
            long_loop(len(rows.columns), drain, rows, x, self._bandwidth, least, _DRAINING_SWEEPS)
        return x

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
