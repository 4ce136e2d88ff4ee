"""Kronecker products and sums, plus a multiple of I, in the Schur bases of their factors.

With A_k = U_k T_k U_k^H, the product or the sum of the triangular T_k is triangular too (Martin and
Van Loan, 2007). Its diagonal holds all products, or all sums, of the factors' eigenvalues. For
Hermitian factors the T_k are diagonal, and a solve is one division.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.sylvester import Schur
from kronmap.linalg.factors import Factor, Term, identity_factor, matrix_factor, rows
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.algebra import LARGEST_BLOCK, sum_blocks
from kronmap_kernels.sparse import solve_triangular_product, solve_triangular_sum

#: Makes an operator from terms.
Build = Callable[[Sequence[Term]], Any]
SINGULAR = "The operator is singular to working precision with this shift."
_ROUNDING = 8 * np.finfo(float).eps


def in_double(matrix: Array) -> Array:
    """Return an array in double precision."""
    return matrix.astype(np.result_type(matrix, float), copy=False)


class _FactorSpectrum(NamedTuple):
    """A factor's eigenvalues, its basis, and its triangle unless that is diagonal."""

    values: Array
    basis: Factor
    triangle: Array | None = None

    @classmethod
    def of(cls, factor: Factor) -> "_FactorSpectrum":
        if factor.is_diagonal:
            return cls(in_double(factor.diagonal()), identity_factor(factor.shape[0]))
        matrix = in_double(factor.to_dense())
        if factor.is_hermitian:
            values, vectors = np.linalg.eigh(matrix)
            return cls(values, matrix_factor(vectors))
        form = Schur.of(matrix)
        if np.tril(form.triangle, -1).any():
            form = form.as_complex()
        return cls(np.diag(form.triangle), matrix_factor(form.basis), form.triangle)

    @property
    def is_exact(self) -> bool:
        """Whether the basis only permutes. Other eigenvalues carry the rounding of the largest."""
        basis = self.basis
        return basis.kind == "identity" or bool(np.isin(np.abs(basis.to_dense()), (0, 1)).all())


def is_decomposable(factor: Factor) -> bool:
    """Tell whether a factor is square, and small or diagonal."""
    return factor.is_diagonal or factor.shape[0] == factor.shape[1] <= LARGEST_BLOCK


@dataclass
class Spectrum:
    """`offset` I plus `scale` times the Kronecker product, or else the sum, of some factors.

    In a sum, an axis that is left alone has an identity for its factor.
    """

    offset: complex
    scale: complex
    factors: Sequence[Factor]
    is_product: bool
    build: Build

    @classmethod
    def of(cls, terms: Sequence[Term], build: Build) -> "Spectrum | None":
        """Recognise either form."""
        plain = [all(factor.kind == "identity" for factor in term.factors) for term in terms]
        active = [term for term, is_plain in zip(terms, plain, strict=True) if not is_plain]
        offset = sum(term.scale for term, is_plain in zip(terms, plain, strict=True) if is_plain)
        if len(active) == 1 and all(map(is_decomposable, active[0].factors)):
            return cls(offset, *active[0], True, build)
        split = sum_blocks(terms)
        if split is None:
            return None
        blocks = [identity_factor(n) if isinstance(n, int) else _active(n) for n in split[1]]
        return cls(split[0], 1, blocks, False, build)

    @property
    def is_hermitian(self) -> bool:
        """Whether every part is."""
        are_real = not np.imag([self.offset, self.scale]).any()
        return are_real and all(factor.is_hermitian for factor in self.factors)

    @cached_property
    def _forms(self) -> list[_FactorSpectrum]:
        known: dict[Factor, _FactorSpectrum] = {
            factor: _FactorSpectrum.of(factor) for factor in set(self.factors)
        }
        forms = [known[factor] for factor in self.factors]
        for k, factor in enumerate(self.factors):
            if factor.kind == "identity" and not self.is_product:
                forms[k] = forms[k]._replace(values=0 * forms[k].values)
        return forms

    @cached_property
    def basis(self) -> Any:
        """The product of the factors' bases, as an operator."""
        return self.build([Term(1, tuple(form.basis for form in self._forms))])

    def eigenvalues(self, shift: complex = 0.0) -> Array:
        """Return all eigenvalues plus `shift`, in the order of the basis."""
        require_memory(32 * rows(self.factors), "The list of eigenvalues")
        first, *others = (form.values for form in self._forms)
        shift += self.offset
        if not self.is_product:
            return np.ravel(reduce(np.add.outer, others, first + shift))
        first = first * self.scale
        found = reduce(np.multiply.outer, others, first.astype(np.result_type(first, shift)))
        found += shift
        return np.ravel(found)

    def rounding(self, shift: complex) -> float:
        """Return the size below which an eigenvalue cannot be told from 0."""
        pick = np.min if all(form.is_exact for form in self._forms) else np.max
        sizes = [float(pick(np.abs(form.values))) for form in self._forms]
        size = abs(self.scale) * math.prod(sizes) if self.is_product else sum(sizes)
        return float(_ROUNDING * (abs(shift + self.offset) + size))

    def solve(self, b: Array, shift: complex) -> Array:
        """Solve the shifted system, in double precision."""
        values = self.eigenvalues(shift)
        if not np.abs(values).min() > self.rounding(shift):
            raise InvalidModelError(SINGULAR)
        y = self.basis.H @ b.astype(np.result_type(b, values), copy=False)
        if all(form.triangle is None for form in self._forms):
            y /= values if b.ndim == 1 else values[:, None]
        else:
            y = self._triangular(y, shift + self.offset)
        return np.asarray(self.basis @ y)

    def _triangular(self, y: Array, shift: complex) -> Array:
        """Solve with the triangles, in a loop over the axes that the operator leaves alone."""
        active = [k for k, factor in enumerate(self.factors) if factor.kind != "identity"]
        forms = [self._forms[k] for k in active]
        orders = np.array([len(form.values) for form in forms])
        require_memory(32 * int(orders @ orders), "The Schur forms")
        triangles = [np.diag(f.values) if f.triangle is None else f.triangle for f in forms]
        triangles[0] = self.scale * triangles[0]
        packed = np.concatenate([T.ravel() for T in triangles]).astype(y.dtype)
        shape = [factor.shape[0] for factor in self.factors] + [y.size // len(y)]
        axes = [k for k in range(len(shape)) if k not in active] + active
        fibres = np.array(y.reshape(shape).transpose(axes), order="C")
        solve = solve_triangular_product if self.is_product else solve_triangular_sum
        for fibre in fibres.reshape(-1, math.prod(orders)):
            solve(packed, orders, y.dtype.type(shift), fibre)
        return fibres.transpose(np.argsort(axes)).reshape(y.shape)


def _active(block: Array) -> Factor:
    """Return a block as a factor that is not taken for an idle axis, even if it equals I."""
    return Factor("dense", block.shape, block, block.dtype)
