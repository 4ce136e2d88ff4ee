"""Solving linear systems with an operator, by whatever structure it has.

A product A x B has the inverse inv(A) x inv(B). Shifted products and sums go to `spectra`. Anything
else goes to LU if it is small, and else to an iteration.
"""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg, gmres

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import Factor, Term, matrix_factor, operator_factor
from kronmap.linalg.operators.spectra import SINGULAR, Build, Spectrum, in_double, is_decomposable

DIRECT_ORDER = 2048  # Up to here, LU of the formed matrix takes a fraction of a second.
TOLERANCE = 1e-12  # Relative residual that an iteration must reach by default.
_MOST_PRODUCTS = 5000
_RESTART = 50
_WELL_CONDITIONED = 1e4
_REFINEMENTS = 3


def single_product(terms: Sequence[Term]) -> Term | None:
    """Return the only term, if each of its factors can be decomposed."""
    if len(terms) == 1 and all(map(is_decomposable, terms[0].factors)):
        return terms[0]
    return None


def require_finite(terms: Sequence[Term]) -> None:
    """Refuse an operator with a NaN or an infinity."""
    for scale, factors in terms:
        parts = [scale, *(f.data for f in factors if f.kind == "dense")]
        parts += [f.data.data for f in factors if f.kind == "sparse"]
        if not all(np.isfinite(part).all() for part in parts):
            raise InvalidModelError("The operator holds a NaN or an infinity.")


class Solver:
    """The solves with one operator, which keep what they have decomposed."""

    def __init__(self, A: Any, terms: Sequence[Term], build: Build) -> None:
        require_finite(terms)
        self._A = A
        self._terms = terms
        self._build = build
        self._product = single_product(terms)
        self.spectrum = Spectrum.of(terms, build)

    @cached_property
    def _inverse_term(self) -> Term:
        assert self._product is not None
        scale, factors = self._product
        if scale == 0:
            raise InvalidModelError("The operator is singular: it is scaled by 0.")
        return Term(1 / scale, tuple(_inverse(factor, k) for k, factor in enumerate(factors)))

    @cached_property
    def _inverse(self) -> Any:
        return self._build([self._inverse_term])

    @cached_property
    def _is_ill_conditioned(self) -> bool:
        """A product with a factor's inverse has a backward error of its condition times 1e-16."""
        pairs = zip(self._terms[0].factors, self._inverse_term.factors, strict=True)
        conditions = (
            np.linalg.norm(factor.to_dense(), 1) * np.linalg.norm(inverse.to_dense(), 1)
            for factor, inverse in pairs
            if not factor.is_diagonal
        )
        return bool(sum(conditions) > _WELL_CONDITIONED)

    def inverse_term(self) -> Term:
        """Return the inverse: a product for a product, and else what solves when it is applied."""
        A = self._A
        if self._product is not None:
            return self._inverse_term
        if A.shape[0] <= DIRECT_ORDER:
            return Term(1, (matrix_factor(self.solve(np.eye(A.shape[0]), 0.0, None)),))
        if self.spectrum is not None:
            self.solve(np.ones(A.shape[0]), 0.0, None)  # Refuses a singular one now.
        return Term(1, (operator_factor(Inverted(A)),))

    def solve(self, b: Array, shift: complex, tol: float | None) -> Array:
        """Solve in double precision. A direct method is refined and checked only for a `tol`."""
        if not (np.isfinite(shift) and np.isfinite(b).all()):
            raise InvalidModelError("The right side or the shift holds a NaN or an infinity.")
        b = in_double(b)
        _require_square_factors(self._terms, shift)
        if self.spectrum is None and self._A.shape[0] > DIRECT_ORDER:
            return self._iterated(b, shift, tol or TOLERANCE)
        x = self._direct(b, shift)
        for turn in range(_REFINEMENTS + 1 if tol else 0):
            residual = b - self._A @ x - shift * x
            size = np.max(np.linalg.norm(residual, axis=0) / (np.linalg.norm(b, axis=0) + 1e-300))
            if size <= tol:
                break
            if turn == _REFINEMENTS:
                raise ConvergenceError(
                    f"The relative residual stays at {size:.1e}, not {tol:.0e}: the system is too"
                    " ill-conditioned for that in double precision."
                )
            x = x + self._direct(residual, shift)
        return x

    def _direct(self, b: Array, shift: complex) -> Array:
        A = self._A
        if self._product is not None and shift == 0:
            x = self._inverse @ b
            if self._is_ill_conditioned:  # One refinement makes it as stable as LU.
                x += self._inverse @ (b - A @ x)
            return np.asarray(x)
        if self.spectrum is None:
            return _solve_dense(A.to_dense() + shift * np.eye(A.shape[0]), b, SINGULAR)
        x = self.spectrum.solve(b, shift)
        is_real = A.dtype.kind != "c" and not (np.iscomplexobj(b) or np.iscomplexobj(shift))
        return np.ascontiguousarray(x.real if is_real else x)

    def _iterated(self, b: Array, shift: complex, tol: float) -> Array:
        """Try conjugate gradients on a Hermitian operator, and else GMRES."""
        if b.ndim == 2:
            return np.column_stack([self._iterated(column, shift, tol) for column in b.T])
        A = self._A
        b = b.astype(np.result_type(A.dtype, b, shift))
        diagonal = A.diagonal() + shift
        if not diagonal.all():
            diagonal = np.ones(len(b))

        def operator(function: Any) -> LinearOperator:
            return LinearOperator(A.shape, lambda x: function(x.ravel()), dtype=b.dtype)

        system = operator(lambda x: A @ x + shift * x)
        x = np.zeros_like(b)
        if is_hermitian(self._terms) and np.isreal(shift) and (diagonal.real > 0).all():
            helper = operator(lambda y: y / diagonal)
            with np.errstate(all="ignore"):
                x = np.nan_to_num(cg(system, b, rtol=tol / 2, maxiter=_MOST_PRODUCTS, M=helper)[0])
        scaled = operator(lambda y: system @ (y / diagonal))
        rounds = _MOST_PRODUCTS // _RESTART
        y, _ = gmres(scaled, b, x * diagonal, rtol=0.9 * tol, restart=_RESTART, maxiter=rounds)
        residual = np.linalg.norm(scaled @ y - b)
        if not residual <= tol * np.linalg.norm(b):
            raise ConvergenceError(
                f"This operator is no Kronecker product or sum, so it was iterated. That stopped at"
                f" a relative residual of {residual / np.linalg.norm(b):.1e}, not {tol:.0e}: it is"
                " ill-conditioned or singular with this shift. A larger tol may do."
            )
        return np.asarray(y / diagonal)


def is_hermitian(terms: Sequence[Term]) -> bool:
    """Tell whether every factor is Hermitian, and every scale real."""
    return all(np.isreal(scale) and all(f.is_hermitian for f in own) for scale, own in terms)


def _require_square_factors(terms: Sequence[Term], shift: complex) -> None:
    for k, factor in enumerate(terms[0].factors if len(terms) == 1 and shift == 0 else ()):
        if factor.shape[0] != factor.shape[1]:
            raise InvalidModelError(f"The operator is singular: factor {k} is not square.")


class Inverted(LinearOperator):
    """The inverse of an operator, which solves when it is applied."""

    def __init__(self, A: Any) -> None:
        self._A = A
        super().__init__(A.dtype, A.shape)  # type: ignore[call-arg]

    def _matmat(self, X: Array) -> Array:
        return np.asarray(self._A.solve(X))

    def _transpose(self) -> "Inverted":
        return Inverted(self._A.T)

    def _adjoint(self) -> "Inverted":
        return Inverted(self._A.H)


def _inverse(factor: Factor, k: int) -> Factor:
    if factor.kind == "identity":
        return factor
    singular = f"The operator is singular to working precision, as its factor {k} is."
    if not factor.is_diagonal:
        return matrix_factor(_solve_dense(factor.to_dense(), np.eye(factor.shape[0]), singular))
    if not factor.diagonal().all():
        raise InvalidModelError(singular)
    return matrix_factor(sp.diags_array(1 / in_double(factor.diagonal())))


def _solve_dense(matrix: Array, b: Array, singular: str) -> Array:
    matrix = in_double(matrix)
    rows = np.abs(matrix).max(axis=1)  # Rows on very different scales are not singular.
    if not rows.all():
        raise InvalidModelError(singular)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
        try:
            return np.asarray(scipy.linalg.solve(matrix / rows[:, None], (b.T / rows).T))
        except (scipy.linalg.LinAlgError, scipy.linalg.LinAlgWarning):
            raise InvalidModelError(singular) from None
