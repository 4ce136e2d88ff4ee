"""The factors of a Kronecker product, and sums of such products as plain data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, HasSparseForm, Matrix, Sparse, dense, frozen, is_sparse

# A stored zero costs half of what an index and its load cost, so sparse pays below this share.
SPARSE_SHARE = 0.35
# Up to this order a dense factor is bound by its loads and stores, whatever its zeros.
ALWAYS_DENSE = 5


@runtime_checkable
class _HasDiagonal(Protocol):
    def diagonal(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class Factor:
    """One matrix of a product, in the form that is cheapest to apply."""

    kind: Literal["identity", "dense", "sparse", "operator"]
    shape: tuple[int, int]
    data: Any = None  # An array, a CSC array or a `LinearOperator`.
    dtype: np.dtype[Any] = np.dtype(bool)  # noqa: RUF009  The type that changes no other.

    @cached_property
    def nonzeros(self) -> int:
        """The entries that are not zero; all of them, for an operator."""
        if self.kind == "dense":
            return int(np.count_nonzero(self.data))
        if self.kind == "sparse":
            return int(self.data.nnz)
        if self.kind == "identity":
            return self.shape[0]
        return math.prod(self.shape)

    @cached_property
    def is_diagonal(self) -> bool:
        """Whether it is square, and known to have nothing off its diagonal."""
        if self.kind == "operator" or self.shape[0] != self.shape[1]:
            return False
        return self.kind == "identity" or self.nonzeros == np.count_nonzero(self.diagonal())

    @cached_property
    def is_hermitian(self) -> bool:
        """Whether it is known to equal its conjugate transpose, but for rounding."""
        if self.kind == "identity":
            return True
        if self.kind == "operator" or self.shape[0] != self.shape[1]:
            return False
        exact = np.result_type(self.dtype, np.float32) if self.dtype.kind in "fc" else float
        matrix = self.data.astype(exact)
        excess = abs(matrix - matrix.T.conj()) - 16 * np.finfo(exact).eps * abs(matrix)
        return bool(excess.max() <= np.finfo(exact).eps * abs(matrix).max())

    @property
    def multiplications(self) -> int:
        """The multiplications that one fibre takes."""
        if self.kind == "identity":
            return 0
        if self.kind == "dense":
            return math.prod(self.shape)
        return self.nonzeros

    @property
    def nbytes(self) -> int:
        """The memory that the entries and their indices take."""
        if self.kind == "sparse":
            return int(self.data.data.nbytes + self.data.indices.nbytes + self.data.indptr.nbytes)
        return int(getattr(self.data, "nbytes", 0))

    def transposed(self, conjugate: bool = False) -> "Factor":
        """Return the transpose, or the conjugate transpose."""
        if self.kind == "identity":
            return self
        if self.kind == "operator":
            return operator_factor(self.data.H if conjugate else self.data.T)
        return matrix_factor(self.data.T.conj() if conjugate else self.data.T)

    def astype(self, dtype: np.dtype[Any]) -> "Factor":
        """Return the factor in another type; an operator stays as it is."""
        if self.kind == "operator":
            return self
        data = None if self.kind == "identity" else self.data.astype(dtype, copy=False)
        return Factor(self.kind, self.shape, data, dtype)

    def scaled(self, scale: complex) -> "Factor":
        """Return `scale` times a dense or sparse factor."""
        data = self.data * scale
        return Factor(self.kind, self.shape, data, data.dtype)

    def to_sparse(self) -> Sparse:
        """Return the factor as a CSR array."""
        if self.kind == "identity":
            return sp.eye_array(self.shape[0], format="csr")
        if self.kind != "operator":
            return sp.csr_array(self.data)
        if isinstance(self.data, HasSparseForm):
            return self.data.to_sparse()
        return sp.csr_array(self.data @ dense(sp.eye_array(self.shape[1])))

    def to_dense(self) -> Array:
        """Return the factor as an array."""
        return dense(self.data if self.kind == "dense" else self.to_sparse())

    def diagonal(self) -> Array:
        """Return the diagonal."""
        if self.kind == "identity":
            return np.ones(self.shape[0], np.float32)
        if self.kind == "operator" and not isinstance(self.data, _HasDiagonal):
            return np.asarray(self.to_sparse().diagonal())
        return np.asarray(self.data.diagonal())


class Term(NamedTuple):
    """A scalar times a Kronecker product."""

    scale: complex
    factors: tuple[Factor, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the product."""
        return rows(self.factors), math.prod(f.shape[1] for f in self.factors)

    def to_sparse(self) -> Sparse:
        """Form the product as a CSR array."""
        matrices = [sp.coo_array(factor.to_sparse()) for factor in self.factors]
        return self.scale * sp.csr_array(reduce(lambda a, b: sp.kron(a, b, format="coo"), matrices))


def rows(factors: Iterable[Factor]) -> int:
    """Return the number of rows of a Kronecker product, exactly."""
    return math.prod(factor.shape[0] for factor in factors)


def identity_factor(order: int) -> Factor:
    """Return the identity, which stores nothing."""
    return Factor("identity", (order, order))


def operator_factor(operator: Any) -> Factor:
    """Wrap a `LinearOperator` that cannot be taken apart."""
    m, n = operator.shape
    return Factor("operator", (int(m), int(n)), operator, np.dtype(operator.dtype))


def _native(matrix: Matrix) -> Array:
    """Copy a matrix in this machine's byte order, and in at least single precision."""
    array = np.array(matrix)
    if array.dtype.kind == "f" and array.itemsize == 2:
        return array.astype(np.float32)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def matrix_factor(matrix: Matrix, name: str = "A factor") -> Factor:
    """Copy a dense or sparse matrix, and choose its form by its zeros."""
    try:
        given: Any = sp.csc_array(matrix, copy=True) if is_sparse(matrix) else _native(matrix)
    except ValueError:
        raise InvalidModelError(f"{name} must be a matrix with rows of equal length.") from None
    if given.ndim != 2 or 0 in given.shape or given.dtype.kind not in "biufc":
        raise InvalidModelError(
            f"{name} must be a non-empty 2-D matrix of numbers, "
            f"but has shape {given.shape} and type {given.dtype}."
        )
    m, n = map(int, given.shape)
    if is_sparse(given):
        given.sum_duplicates()
        given.eliminate_zeros()
    count = given.nnz if is_sparse(given) else np.count_nonzero(given)
    if m == n == count and (given.diagonal() == 1).all():
        return Factor("identity", (n, n), None, given.dtype)
    if count <= SPARSE_SHARE * m * n and max(m, n) > ALWAYS_DENSE:
        if is_sparse(given):
            stored = given
        else:
            stored = given.astype(np.result_type(given, np.float32))
        return Factor("sparse", (m, n), sp.csc_array(stored), given.dtype)
    return Factor("dense", (m, n), frozen(np.ascontiguousarray(dense(given))), given.dtype)
