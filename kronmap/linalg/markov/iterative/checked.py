"""BiCGSTAB, with an answer only if it passes the test for metastable sets."""

from contextlib import suppress
from functools import partial

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array, outer_product
from kronmap.linalg.markov.chain import Iteration
from kronmap.linalg.markov.iterative.axes import rescale
from kronmap.linalg.markov.iterative.bicgstab import SINGLE_FROM
from kronmap.linalg.markov.iterative.krylov import Krylov
from kronmap.linalg.markov.iterative.preconditioner import jacobi_system, mean_field_system
from kronmap.linalg.markov.mean_field import MeanField
from kronmap.linalg.markov.solution import (
    ACCURACY,
    ITERATION_FLOOR,
    PassedTest,
    Solution,
    SolverInfo,
    SolverSettings,
)
from kronmap.linalg.operators.operator import Operator
from kronmap.linalg.trains.modes import Modes
from kronmap_kernels.threads import single_blas_thread

_SAFETY = 3
_WORTH_TRYING = 500  # Preconditioned products, after which another method is cheaper...
_PLAIN_PRODUCTS = 8  # ...each of which counts as so many without a preconditioner.
_ROUGH_TOL = 3e-10  # A large chain stops here, until a figure needs more...
_ROUGH_WEIGHTED = 1e-6  # ...and here with its rare states.
_ROUGH_ERROR = 1e-5
_ERROR_OVER_TOL = 1e5  # A larger error is as bad as a metastable set.
_AXES_FROM = 200_000  # A smaller chain is written out instead.
_AXIS_ROUNDS = 10
_AGREED = 1e-7  # Two starts must agree this well, in the norm of that test.


class CheckedIteration(Iteration):
    """BiCGSTAB on one generator, with the test for metastable sets.

    Args:
        rates: Each state's rate of leaving; infinite for a state that does not count.
        axes: Those of a composed chain, and its mean field.
        patient: Whether to use all products that the settings allow, as no other method is left.

    Attributes:
        residual: That of the best vector so far.
    """

    def __init__(
        self,
        Q: Operator,
        rates: Array,
        start: Array | None,
        settings: SolverSettings,
        axes: tuple[Modes, MeanField] | None,
        patient: bool = False,
    ) -> None:
        self._tol = settings.tol
        self._maxiter = maxiter = settings.maxiter
        self._patient = patient
        self._most = maxiter if patient else min(maxiter, _WORTH_TRYING * _PLAIN_PRODUCTS)
        self._modes = axes[0] if axes else None
        self._cold_start = (
            partial(outer_product, axes[1].vectors) if axes and start is not None else None
        )
        self.residual = np.inf
        if axes is None:
            self._method = "bicgstab"
            system = jacobi_system(Q, rates)
            self.vector = np.isfinite(rates) * 1.0 if start is None else start
        else:
            self._method = "bicgstab, mean-field preconditioner"
            system = mean_field_system(Q, rates, axes[1])
            self.vector = outer_product(axes[1].vectors) if start is None else start
            self._most = maxiter if patient else min(maxiter, _WORTH_TRYING)
        self._krylov = Krylov(Q, rates, system)
        self._is_rough = len(rates) >= SINGLE_FROM and self._tol < _ROUGH_TOL and not patient

    def solve(self) -> Solution | None:
        found = self._solve_plainly()
        if found is None and not self._patient and len(self.vector) > _AXES_FROM:
            return self._solve_along_axes()
        return found

    def tightened(self, factor: float) -> Solution | None:
        if not self._is_rough:
            return None
        self._is_rough = False
        return self._solve_plainly()

    def settled(self, found: Solution) -> Solution | None:
        return self.tightened(0.0) if self._is_rough else found

    def _solve_plainly(self) -> Solution | None:
        """Iterate, and make the test for metastable sets if it has not been made."""
        krylov = self._krylov
        tols = (_ROUGH_TOL, _ROUGH_WEIGHTED) if self._is_rough else (self._tol, self._tol)
        with single_blas_thread(), np.errstate(all="ignore"):
            self.vector, self.residual, met = krylov.solve(self.vector, *tols, self._most)
            products = krylov.products
            if self.residual > tols[0] and products >= self._maxiter:
                raise self.failure()
            if met and not (self.test and self.test.covers(self.vector)):
                sizes = self._modes.sizes if self._modes else ()
                most = max(products, self._most // 4)
                self.test = PassedTest(self.vector, krylov.amplification(self.vector, sizes, most))
        if not (met and self.test) or self.test.amplification == np.inf:
            self._is_rough = False
            self.test = None
            return None
        error = _SAFETY * self.test.amplification * max(float(krylov.imbalance), 1e-15)
        if self._modes is not None:
            error = max(error, _SAFETY * krylov.slow_error(self.vector))
        if error > (_ROUGH_ERROR if self._is_rough else max(ACCURACY, _ERROR_OVER_TOL * self._tol)):
            if self._cold_start is None:
                return self.tightened(0.0)
            # A residual hides a guess's slow modes.
            self.vector, self._cold_start = self._cold_start(), None
            return self._solve_plainly()
        info = SolverInfo(self._method, self.residual, products, error=error)
        return Solution(self.vector, info, error / ACCURACY if self._is_rough else ITERATION_FLOOR)

    def failure(self) -> ConvergenceError:
        """Return the error for a residual that is too large."""
        return ConvergenceError(
            f"The residual is {self.residual:.1e} after {self._krylov.products} products, not"
            f" {self._tol:.0e}. Raise maxiter or tol, or pass a better x0."
        )

    def _solve_along_axes(self) -> Solution | None:
        """Mend the metastable sets that single components show. Two starts must agree."""
        if self._modes is None or len(self._modes.sizes) < 2:
            return None
        with single_blas_thread(), np.errstate(all="ignore"), suppress(InvalidModelError):
            x = self._settled(self._modes, self.vector.copy())
            if x is None:
                return None
            self.vector = x
            other = self._settled(
                self._modes, x + self._krylov.disturbance(x, self._modes.sizes) / len(x) ** 0.5
            )
            if other is not None and _distance(x, other) < _AGREED:
                error = _SAFETY * float(np.abs(x - other).sum()) + 10 * self._tol
                method = f"{self._method}, aggregation"
                info = SolverInfo(method, self.residual, self._krylov.products, error=error)
                return Solution(x, info, ITERATION_FLOOR)
        return None

    def _settled(self, modes: Modes, x: Array) -> Array | None:
        for _ in range(_AXIS_ROUNDS):
            before = x / x.sum()
            rescale(modes, x)
            x, self.residual, _ = self._krylov.solve(x, self._tol, self._tol, self._most // 4)
            if self.residual <= self._tol and _distance(x, before) < _AGREED / 100:
                return x
        return None


def _distance(x: Array, y: Array) -> float:
    return float(np.linalg.norm((x - y) / np.sqrt(np.maximum(x, ITERATION_FLOOR))))
