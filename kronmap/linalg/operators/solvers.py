"""Solving linear systems with an operator, by whatever structure it has.

A product A x B has the inverse inv(A) x inv(B). A shifted Kronecker sum becomes triangular in the
Schur bases of its blocks (Martin and Van Loan, 2007). Anything else goes to LU or to GMRES.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, gmres

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.factors import Factor, Term, identity_factor, matrix_factor
from kronmap.linalg.markov.exponential import Exponential
from kronmap.linalg.operators.algebra import LARGEST_BLOCK, sum_blocks
from kronmap_kernels.sparse import solve_triangular_sum

DIRECT_ORDER = 2048  # Up to here, LU of the formed matrix takes a fraction of a second.
TOLERANCE = 1e-12  # Relative residual that GMRES must reach.
_STEPS_OF_PADE = 100  # Up to so many jumps, SciPy's exponential loses under two digits.
_SINGULAR = "The operator is singular to working precision with this shift."

ShiftedSolve = Callable[[Array, complex], Array]
Build = Callable[[Sequence[Term]], Any]


def make_solver(A: Any, terms: Sequence[Term], build: Build) -> ShiftedSolve:
    """Return `solve(b, shift)` for the operator `A`; `build` makes an operator from terms."""
    factors = terms[0].factors
    split = sum_blocks(terms)
    shifted: ShiftedSolve = partial(_general, A)
    if split:
        shifted = _SchurSolver(*split, build)
    small = (f.kind == "identity" or f.shape[0] == f.shape[1] <= LARGEST_BLOCK for f in factors)
    if len(terms) > 1 or not all(small):
        return shifted
    inverse: list[Any] = []

    def solve(b: Array, shift: complex) -> Array:
        if shift != 0:
            return shifted(b, shift)
        if terms[0].scale == 0:
            raise InvalidModelError(_SINGULAR)
        if not inverse:
            inverse.append(build([Term(1 / terms[0].scale, tuple(map(_inverse, factors)))]))
        x = inverse[0] @ b
        return np.asarray(x + inverse[0] @ (b - A @ x))  # One refinement makes it as stable as LU.

    return solve


def _inverse(factor: Factor) -> Factor:
    if factor.kind == "identity":
        return factor
    return matrix_factor(_solve_dense(factor.to_dense(), np.eye(factor.shape[0])))


def _solve_dense(matrix: Array, b: Array) -> Array:
    rows = np.abs(matrix).max(axis=1)  # Rows on very different scales are not singular.
    if not rows.all():
        raise InvalidModelError(_SINGULAR)
    scaled = matrix / rows[:, None].astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("error", scipy.linalg.LinAlgWarning)
        try:
            return np.asarray(scipy.linalg.solve(scaled, (b.T / rows).T))
        except (scipy.linalg.LinAlgError, scipy.linalg.LinAlgWarning):
            raise InvalidModelError(_SINGULAR) from None


class _SchurSolver:
    """Solve a shifted Kronecker sum: with A_k = U_k T_k U_k^H, the sum of the T_k is triangular."""

    def __init__(self, offset: complex, blocks: list[Array | int], build: Build) -> None:
        self._offset = offset
        self._blocks = blocks
        self._build = build

    @cached_property
    def _forms(self) -> tuple[Any, list[Array], bool]:
        """The product U of the bases, the triangles, and whether U only permutes."""
        bases = []
        triangles = []
        for block in self._blocks:
            if isinstance(block, int):
                bases.append(identity_factor(block))
                continue
            T, U = scipy.linalg.schur(block)
            if np.tril(T, -1).any():
                T, U = scipy.linalg.rsf2csf(T, U)  # type: ignore[assignment]
            bases.append(matrix_factor(U))
            triangles.append(T)
        turning = [basis.to_dense() for basis in bases if basis.kind != "identity"]
        permutes = all(np.isin(np.abs(basis), (0, 1)).all() for basis in turning)
        return self._build([Term(1, tuple(bases))]), triangles or [np.zeros((1, 1))], permutes

    def __call__(self, b: Array, shift: complex) -> Array:
        U, triangles, exact = self._forms
        shift += self._offset
        dtype = np.result_type(b, shift, float, *triangles)
        packed = np.concatenate([T.ravel() for T in triangles]).astype(dtype)
        orders = np.array([len(T) for T in triangles])
        # Axes that the sum leaves alone, the batch among them, go first and are looped over.
        shape = [n if isinstance(n, int) else len(n) for n in self._blocks] + [b.size // len(b)]
        active = [k for k, block in enumerate(self._blocks) if not isinstance(block, int)]
        axes = [k for k in range(len(shape)) if k not in active] + active
        y = np.array((U.H @ b.astype(dtype, copy=False)).reshape(shape).transpose(axes), order="C")
        diagonals = [np.abs(np.diag(T)) for T in triangles]
        # The eigenvalues of a triangular block are exact; those of others carry its rounding.
        scale = abs(shift) + sum(d.min() if exact else d.max() for d in diagonals)
        for fibre in y.reshape(-1, math.prod(orders)):
            pivot = solve_triangular_sum(packed, orders, dtype.type(shift), fibre)
            if pivot <= 8 * np.finfo(float).eps * scale:
                raise InvalidModelError(_SINGULAR)
        x = U @ y.transpose(np.argsort(axes)).reshape(b.shape)
        real = not any(map(np.iscomplexobj, (b, shift, *self._blocks)))
        return np.ascontiguousarray(x.real if real else x)


def _general(A: Any, b: Array, shift: complex) -> Array:
    n = A.shape[0]
    if n <= DIRECT_ORDER:
        return _solve_dense(A.to_dense() + shift * np.eye(n), b)
    if b.ndim == 2:
        return np.column_stack([_general(A, column, shift) for column in b.T])
    dtype = np.result_type(A.dtype, b, shift, float)
    diagonal = A.diagonal() + shift
    if not diagonal.all():
        diagonal = np.ones(n)

    def apply(y: Array) -> Array:
        x = y.ravel() / diagonal
        return np.asarray(A @ x + shift * x)

    system = LinearOperator((n, n), matvec=apply, dtype=dtype)
    y, _ = gmres(system, b.astype(dtype), rtol=TOLERANCE / 2, restart=50, maxiter=100)
    residual = np.linalg.norm(apply(y) - b)
    if not residual <= TOLERANCE * np.linalg.norm(b):
        raise ConvergenceError(
            f"GMRES stopped at a relative residual of {residual / np.linalg.norm(b):.1e}, "
            f"not {TOLERANCE:.0e}. The operator may be singular with this shift."
        )
    return np.asarray(y / diagonal)


def exponential_terms(terms: Sequence[Term], t: float) -> list[Term]:
    """Return exp(t A) for a Kronecker sum A, by exp(A (+) B) = exp(A) x exp(B)."""
    split = sum_blocks(terms)
    if split is None:
        raise InvalidModelError(
            "expm needs a Kronecker sum of small blocks. For other generators, use km.transient."
        )
    offset, blocks = split
    factors = []
    for block in blocks:
        if isinstance(block, int):
            factors.append(identity_factor(block))
        else:  # The offset joins a block, as exp(t offset) alone may overflow.
            factors.append(matrix_factor(_exponential(block + offset * np.eye(len(block)), t)))
            offset = 0.0
    return [Term(np.exp(t * offset).item(), tuple(factors))]


def _exponential(A: Array, t: float) -> Array:
    """Return exp(t A). For a generator, or part of one, no digit is lost however large t is."""
    is_rates = A.dtype.kind == "f" and np.isreal(t) and 0 <= t < np.inf
    if is_rates and (A - np.diag(np.diag(A)) >= 0).all() and t * np.abs(A).max() > _STEPS_OF_PADE:
        exits = -A.sum(axis=1)
        rounding = 4 * len(A) * np.finfo(float).eps * np.abs(np.diag(A))
        if (exits >= -rounding).all():
            ends = np.eye(len(A) + 1, len(A))
            exponential = Exponential(A, np.where(exits > rounding, exits, 0)[:, None])
            return np.asarray(exponential(ends.T, np.array([t]), ends)[0])
    return np.asarray(scipy.linalg.expm(t * A))
