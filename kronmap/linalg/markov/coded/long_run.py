"""Where a coded chain ends up: its long-run distribution, and its absorption.

Small chains go to the solvers that never subtract. Large ones are iterated, and go to those too if
the iteration cannot vouch for the figure that is asked for.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from kronmap.errors import ConvergenceError, TooLargeError, warn
from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.markov.coded.chain import CodedChain
from kronmap.linalg.markov.coded.iteration import NOTHING, drifted, iterate, swept
from kronmap.linalg.markov.large import most_moves
from kronmap.linalg.markov.passage import Passage, limit_from
from kronmap.linalg.markov.solution import ITERATION_FLOOR, Solution, SolverInfo

_SMALL = 30_000
_PRODUCTS_PER_MOVE = 500  # Elimination within a band that needs no more is quicker than iterating.
_TIGHTEST = 1e-14
_CHECK_TOL = 1e-5
_AGREED = 0.02  # Two solutions further apart than this have their mass in different wells.
_SAFETY = 10
_ERROR_OVER_TOL = 1e6  # What the stated error of a whole vector may be, beside its residual.
_DEEP_ROUNDS = 40
_DEEP_SWEEPS = 15
ACCURACY = 1e-7  # Relative, of a figure.


def _can_be_written(chain: CodedChain) -> bool:
    return chain.moves <= most_moves()


def _is_worth_iterating(chain: CodedChain) -> bool:
    if chain.size <= _SMALL:
        return False
    products = chain.size * chain.bandwidth**2
    return products > _PRODUCTS_PER_MOVE * chain.moves or not _can_be_written(chain)


class CodedLongRun:
    """The limit of the distribution from the start, solved as accurately as its figures need.

    `tol` is the residual of the first attempt.
    """

    def __init__(self, chain: CodedChain, tol: float = 1e-10) -> None:
        self._chain = chain
        self._pending: Array | None = None
        self._tol = tol
        self._sensitivity = 1.0  # The error of a solution, over its residual.
        self._best: Solution | None = None
        self._is_final = False

    def mean(self, values: Array) -> float:
        """Return the long-run mean of a value for each state."""
        largest = max(values.max(), -values.min())
        if not largest:
            return 0.0
        found = self.solution(lambda x: ACCURACY * abs(x @ values) / largest)
        return float(found.vector @ values)

    def solution(self, allowed: Callable[[Array], float]) -> Solution:
        """Return the distribution, with an error no larger than it has `allowed` for itself."""
        best = self._best or self._first()
        while not self._is_final and (error := best.info.error) > allowed(best.vector):
            if self._pending is not None and self._tol > _TIGHTEST:
                self._tol = max(self._tol * allowed(best.vector) / error / 4, _TIGHTEST)
                best = self._iterated(self._pending, self._tol)
            elif _can_be_written(self._chain):
                best = self._thorough(best.vector)
            else:
                warn(f"This figure may be off by {error:.0e} of its largest value in a state.")
                break
        self._best = best
        return best

    def _thorough(self, guess: Array | None = None) -> Solution:
        chain = self._chain
        if not _can_be_written(chain):
            raise TooLargeError(
                f"This chain of {chain.size:,} states has several parts that it hardly or never"
                " leaves. That needs a solver for which it is too large."
            )
        chain.progress(0.0, "solving without subtraction")
        self._is_final = True
        return limit_from(chain.to_sparse(), chain.start(), 1e-12, 20_000, guess, iterate=False)

    def _iterated(self, pending: Array, tol: float) -> Solution:
        residual, sweeps = iterate(self._chain, self._chain.nowhere(), pending, None, tol)
        times = self._times(pending.copy())
        error = _SAFETY * self._sensitivity * max(residual, 1e-16)
        info = SolverInfo("bicgstab, gauss-seidel", residual, sweeps, error=error)
        return Solution(times, info, error / ACCURACY)

    def _times(self, pending: Array) -> Array:
        """Do a sweep in place, and return the share of its time that is spent in each state."""
        times = np.empty(len(pending))
        swept(self._chain, self._chain.nowhere(), pending, times)
        times = np.maximum(times, 0, out=times)
        times /= times.sum()
        return times

    def whole(self) -> Solution:
        """Return the distribution, with its small probabilities relatively accurate too.

        A residual hardly feels those. Plain sweeps never subtract, so they settle them.
        """
        best = self.solution(lambda _: _ERROR_OVER_TOL * self._tol)
        if self._pending is None or self._is_final:
            return best
        pending = np.abs(self._pending)
        before = best.vector
        for _ in range(_DEEP_ROUNDS):
            for _ in range(_DEEP_SWEEPS):
                swept(self._chain, self._chain.nowhere(), pending)
            times = self._times(pending)
            is_moving = np.abs(times - before) > ACCURACY * times
            floor = float(np.maximum(times, before).max(where=is_moving, initial=ITERATION_FLOOR))
            if floor <= ITERATION_FLOOR:
                break
            before = times
        return Solution(times, best.info, floor)

    def _first(self) -> Solution:
        """Solve from the start, and roughly from all states at once. Both must agree."""
        chain = self._chain
        first = np.eye(1, chain.size, dtype=bool)[0]
        if not _is_worth_iterating(chain) or not chain.ancestors(first, chain.nowhere()).all():
            return self._thorough()
        everywhere = np.full(chain.size, 1 / chain.size)
        rough, checked, _ = self._iterated(drifted(chain, everywhere), _CHECK_TOL)
        del everywhere
        rough = rough.astype(np.float32)
        pending = chain.start()
        found = self._iterated(pending, self._tol)
        difference = float(np.abs(found.vector - rough).sum())
        if not (difference < _AGREED and checked.residual <= _CHECK_TOL):
            return self._thorough(found.vector)
        self._pending = pending
        self._sensitivity = max(1.0, difference / max(checked.residual, 1e-7))
        return found._replace(info=replace(found.info, error=found.info.error * self._sensitivity))


class Absorption:
    """A chain that runs from `start` until it is in a `stopped` state, as it is certain to be."""

    def __init__(self, chain: CodedChain, start: Array, stopped: Array) -> None:
        self._chain = chain
        self._start = start
        self._stopped = stopped

    def chance_of(self, targets: Array) -> float:
        """Return the chance of stopping in one of some states."""
        return self._figure(targets, in_time=False)

    def reward(self, rates: Array) -> float:
        """Return what is earned until then, at some rate in each state."""
        return self._figure(rates, in_time=True)

    @cached_property
    def _thorough(self) -> tuple[Array, Array]:
        """The time in each state, and the mass that stops in each."""
        going = ~self._stopped
        times = np.zeros(len(going))
        ended = self._start * self._stopped
        if self._start[going].any():
            leaving = self._chain.to_sparse()[going]
            passage = Passage(leaving[:, going], row_sums(leaving[:, ~going]))
            times[going] = passage.left(self._start[going])
            ended += times[going] @ leaving * self._stopped
        return times, ended

    def _figure(self, values: Array, in_time: bool) -> float:
        """The residual is mass that has not been followed, so it bounds the error of a chance."""
        chain = self._chain
        if _is_worth_iterating(chain):
            pending = self._start.copy()
            tol = ACCURACY / 100
            while True:
                residual, _ = iterate(chain, self._stopped, pending, self._start, tol)
                out = np.empty(chain.size)
                swept(
                    chain,
                    self._stopped,
                    pending.copy(),
                    *((out, NOTHING) if in_time else (NOTHING, out)),
                )
                figure = float(out @ values)
                scale = abs(figure)
                if in_time:
                    scale /= _SAFETY * float(np.abs(values).max() * out.sum()) or 1.0
                if residual <= ACCURACY * scale or not values.any():
                    return figure
                if residual > tol or tol <= _TIGHTEST:
                    break
                tol = max(ACCURACY * scale / 4, _TIGHTEST)
            if not _can_be_written(chain):
                raise ConvergenceError(
                    f"The iteration left {residual:.0e} of the mass, for a figure of {figure:.3g}."
                )
        return float(self._thorough[0 if in_time else 1] @ values)
