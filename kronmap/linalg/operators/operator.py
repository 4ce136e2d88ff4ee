"""Lazy operators: sums of Kronecker products, and products of those.

The Kronecker product A x B is the block matrix whose block (i, j) is A[i, j] B. The Kronecker sum
is A x I + I x B: the generator of two independent chains. A vector is multiplied by one factor
after the other, so neither is ever formed (Davio, 1981; Fernandes, Plateau and Stewart, 1998).
"""

import math
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import (
    Array,
    Matrix,
    Sparse,
    dense,
    is_sparse,
    positive_number,
    whole_number,
)
from kronmap.linalg.factors import Factor, Term, identity_factor, matrix_factor, operator_factor
from kronmap.linalg.memory import DENSE_ENTRIES, count_text, require_dense, require_memory
from kronmap.linalg.operators import algebra, decompositions
from kronmap.linalg.operators.chunked import DaskArray, chunked_product
from kronmap.linalg.operators.decompositions import Eigh, Slogdet
from kronmap.linalg.operators.exponentials import exponential_term
from kronmap.linalg.operators.other_arrays import ForeignProducts, is_foreign
from kronmap.linalg.operators.solvers import Solver, require_finite
from kronmap.linalg.planning.plan import ProductPlan, make_plan
from kronmap.linalg.running.program import ProductProgram

_MOST_PROGRAMS = 32  # Plans kept by one operator: one for each type and shape of batch.
_MOST_TERMS = 64  # A product of sums is multiplied out up to here, and stays nested beyond.
_FLOAT32 = np.dtype(np.float32)
_FLOAT64 = np.dtype(float)
_COMPLEX = np.dtype(complex)


#: What multiplying gives: an operator for an operator or a number, and else the array's own kind.
Product: TypeAlias = Any


class Operator(LinearOperator):
    """A matrix held as a sum of Kronecker products, and a SciPy `LinearOperator`.

    Build one with `kron`, `kronsum`, `identity` or `diag`, and combine them with `+`, `-`,
    `*` by a number and `@`. `x @ A` and `A @ x` take a vector or a 2-D batch.

    Examples:
        >>> A = km.kron([[1, 2], [3, 4]], km.identity(2)) - 2 * km.identity(4)
        >>> np.ones(4) @ A
        array([2., 2., 4., 4.])
    """

    __array_ufunc__ = None  # Makes `array @ operator` come here.

    def __init__(self, terms: Iterable[Term], parts: tuple[Factor, ...] | None = None) -> None:
        self._terms = tuple(terms)
        self._parts = parts
        kinds = {factor.dtype for term in self._terms for factor in term.factors}
        self._given = np.result_type(*kinds)
        if any(isinstance(term.scale, complex) for term in self._terms):
            self._given = np.result_type(self._given, 1j)
        super().__init__(_working_type(self._given), self._terms[0].shape)  # type: ignore[call-arg]
        self._programs: dict[tuple[np.dtype[Any], int, int], ProductProgram] = {}
        self._quick: tuple[Any, ...] = (None,) * 4

    def __reduce__(self) -> tuple[Any, ...]:
        return Operator, (self._terms, self._parts)  # Programs hold addresses of this process.

    def __repr__(self) -> str:
        shape = " x ".join(map(count_text, self.shape))
        longest = max(len(term.factors) for term in self._terms)
        return (
            f"<Operator {shape}, {self.dtype}: {len(self._terms)} term(s) of {longest} factor(s)>"
        )

    @property
    def factors(self) -> tuple[Any, ...]:
        """The factors given to `kron` or `kronsum`; for any other sum, its terms as operators."""
        if self._parts is not None:
            return tuple(map(_shown, self._parts))
        if len(self._terms) > 1:
            return tuple(Operator([term]) for term in self._terms)
        scale, (first, *others) = self._terms[0]
        return (_shown(first) if scale == 1 else scale * _shown(first), *map(_shown, others))

    @property
    def nbytes(self) -> int:
        """The memory that the factors take."""
        return sum(factor.nbytes for factor in {f for t in self._terms for f in t.factors})

    @cached_property
    def T(self) -> "Operator":  # type: ignore[override]
        """The transpose."""
        return self._flipped(conjugate=False)

    @cached_property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        if self.dtype.kind == "c":
            return self._flipped(conjugate=True)
        return self.T

    def vecmat(self, x: ArrayLike, *, out: Array | None = None) -> Array:
        """Return `x @ A`. With `out`, a contiguous `x` of the result's type allocates nothing."""
        return self._multiply(x, out, batch_first=True)  # type: ignore[no-any-return]

    def matvec(self, x: ArrayLike, *, out: Array | None = None) -> Array:  # type: ignore[override]
        """Return `A @ x` for a vector. As in SciPy, an array of more axes is a stack of vectors.

        With `out`, a contiguous `x` of the result's type allocates nothing.
        """
        shape = np.shape(x)
        if len(shape) < 2 or shape[-1] != self.shape[1]:  # SciPy takes a column for a vector too.
            return self.matmat(x, out=out)
        if len(shape) == 2:
            return self.T.vecmat(x, out=out)
        return self.T.vecmat(np.reshape(x, (-1, shape[-1]))).reshape(*shape[:-1], self.shape[0])

    def matmat(self, X: ArrayLike, *, out: Array | None = None) -> Array:  # type: ignore[override]
        """Return `A @ X` for a matrix, or for a stack of them. `out` is as in `matvec`."""
        if np.ndim(X) <= 2:
            return Operator._multiply(self.T, X, out, batch_first=False)  # type: ignore[no-any-return]
        rows_first = np.moveaxis(np.asarray(X), -2, 0)
        product = self.matmat(rows_first.reshape(len(rows_first), -1))
        return np.moveaxis(product.reshape(self.shape[0], *rows_first.shape[1:]), 0, -2)

    def solve(self, b: ArrayLike, *, shift: complex = 0.0, tol: float | None = None) -> Array:
        """Return x with (A + shift I) x = b, for a vector or the columns of a matrix.

        Kronecker products and sums are solved through their factors, whose decompositions are kept
        for later calls. Other operators go to LU if they are small, and are else iterated to a
        relative residual of `tol`, by default 1e-12. A given `tol` holds for every method. All
        work in double precision; the result has the type of `A @ b`.

        Raises:
            InvalidModelError: The system is singular.
            ConvergenceError: The residual did not reach `tol`.
        """
        self._require_square("solve")
        b = np.asarray(b)
        _check_operand(b, self.shape[0], batch_first=False)
        x = self._solver.solve(b, shift, None if tol is None else positive_number(tol, "tol"))
        return x.astype(self._type_with(b.dtype, shift), copy=False)

    def inv(self) -> "Operator":
        """Return the inverse: a product for a Kronecker product, and else one that solves."""
        self._require_square("inv")
        return self._like(self._solver.inverse_term())

    def trace(self) -> Any:
        """Return the sum of the diagonal, which is not formed."""
        return self.dtype.type(decompositions.trace(self._terms))

    def slogdet(self, *, shift: complex = 0.0) -> Slogdet:
        """Return the sign and the logarithm of the size of det(A + shift I), as NumPy does."""
        self._require_square("slogdet")
        sign, size = decompositions.slogdet(self, self._terms, self._solver.spectrum, shift)
        dtype = self._type_with(shift)
        sign = sign if dtype.kind == "c" else np.sign(np.real(sign))
        return Slogdet(dtype.type(sign), np.finfo(dtype).dtype.type(size))

    def eigh(self) -> Eigh:
        """Return the eigenvalues and the eigenvectors of a symmetric or Hermitian operator.

        The eigenvectors are the columns of a Kronecker product. To keep them one, the eigenvalues
        stand in their order, and are not sorted.
        """
        self._require_square("eigh")
        spectrum = decompositions.hermitian_spectrum(self, self._solver.spectrum)
        values = spectrum.eigenvalues().real.astype(np.finfo(self.dtype).dtype, copy=False)
        return Eigh(values, self._like(terms_of(spectrum.basis)[0]))

    def cholesky(self) -> "Operator":
        """Return the lower triangular L with L @ L.H = A, a Kronecker product if A is one."""
        self._require_square("cholesky")
        require_finite(self._terms)
        return self._like(decompositions.cholesky(self, self._terms))

    def expm(self, t: float = 1.0) -> "Operator":
        """Return exp(t A): a Kronecker product for a Kronecker sum, and else its action."""
        self._require_square("expm")
        return self._like(exponential_term(self, self._terms, t), t)

    def diagonal(self) -> Array:
        """Return the main diagonal."""
        require_memory(2 * min(self.shape) * self.dtype.itemsize, "The diagonal")
        total = np.zeros(min(self.shape), self.dtype)
        for term in self._terms:
            total += algebra.term_diagonal(term)
        return total

    def to_dense(self, *, max_entries: int = DENSE_ENTRIES) -> Array:
        """Form the matrix, or raise `TooLargeError` past `max_entries` entries."""
        require_dense(self.shape, "The dense form of this operator", max_entries)
        total = np.zeros(self.shape, self.dtype)
        for scale, factors in self._terms:
            total += scale * reduce(np.kron, (f.to_dense().astype(self.dtype) for f in factors))
        return total

    def to_sparse(self, *, max_entries: int = DENSE_ENTRIES) -> Sparse:
        """Form a CSR array, or raise `TooLargeError` past `max_entries` non-zeros."""
        require_dense([max(self.shape)], "A row or column of this operator", 2**63 - 1)
        count = max(algebra.nonzeros(self._terms), self.shape[0])
        require_dense([count], "The sparse form of this operator", max_entries)
        matrices = (term.to_sparse() for term in self._terms)
        total = reduce(lambda a, b: a + b, matrices)
        return sp.csr_array(total.astype(self.dtype, copy=False))

    def explain(self) -> ProductPlan:
        """Return the plan of `x @ A`, which prints passes, tiles, flops, bytes and workspace."""
        require_dense([max(self.shape)], "A vector for this operator", 2**63 - 1)
        return make_plan(self._terms, self.dtype)

    def __rmatmul__(self, x: Any) -> Product:
        # A small product takes under a microsecond, so its repeated call skips all planning.
        dtype, shape, length, run = self._quick
        if type(x) is np.ndarray and x.dtype is dtype and (x.shape, x.strides) == shape:
            y = np.empty(length, dtype)
            run(x, y)
            return y
        if not isinstance(x, np.ndarray) and isinstance(x, DaskArray):
            return chunked_product(x, self._terms, Operator)
        if _is_lazy(x):
            return as_operator(x) @ self
        return self.vecmat(x)

    def __matmul__(self, x: Any) -> Product:
        if not _is_lazy(x):
            if np.ndim(x) == 1:
                return self.T.__rmatmul__(x)
            return self.matmat(x)
        other = as_operator(x)
        if self.shape[1] != other.shape[0]:
            raise InvalidModelError(f"Cannot multiply shapes {self.shape} and {other.shape}.")
        terms = algebra.product(self._terms, terms_of(other), _MOST_TERMS)
        return Operator(terms or [Term(1, (operator_factor(algebra.NestedProduct(self, other)),))])

    def __add__(self, x: Any) -> "Operator":  # type: ignore[override]
        if np.isscalar(x) and x == 0:  # The start of the built-in `sum`.
            return self
        other = as_operator(x, "What is added to an operator")
        if self.shape != other.shape:
            raise InvalidModelError(f"Cannot add shapes {self.shape} and {other.shape}.")
        return Operator(self._terms + other._terms)

    __radd__ = __add__

    def __neg__(self) -> "Operator":  # type: ignore[override]
        return self * -1  # type: ignore[no-any-return]

    def __sub__(self, x: Any) -> "Operator":  # type: ignore[override]
        return self + -as_operator(x, "What is subtracted from an operator")

    def __rsub__(self, x: Any) -> "Operator":
        return -self + x  # type: ignore[no-any-return]

    def __mul__(self, x: Any) -> Product:
        if _is_lazy(x) or np.ndim(x) > 0:  # As for any LinearOperator, this multiplies.
            return self @ x
        scale = complex(x) if np.iscomplexobj(x) else float(x)
        return Operator(Term(scale * term.scale, term.factors) for term in self._terms)

    def __rmul__(self, x: Any) -> Product:
        if _is_lazy(x) or np.ndim(x) > 0:
            return self.__rmatmul__(x)
        return self * x

    def __truediv__(self, x: Any) -> Product:
        return self * (1 / x)

    def _matmat(self, X: Array) -> Array:
        return self.matmat(X)

    def _matvec(self, x: Array) -> Array:
        return self.matvec(x)

    def _rmatmat(self, X: Array) -> Array:
        return Operator._matmat(self.H, X)

    def _rmatvec(self, x: Array) -> Array:
        return Operator._matvec(self.H, x)

    def _transpose(self) -> "Operator":
        return self.T

    def _adjoint(self) -> "Operator":
        return self.H

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self, self._terms, Operator)

    @cached_property
    def _foreign(self) -> ForeignProducts:
        return ForeignProducts(self._terms, self._given)

    def _type_with(self, *others: Any) -> np.dtype[Any]:
        """Return the type of a result. A number only says whether that is complex."""
        kinds = [own for own in others if isinstance(own, np.dtype)]
        dtype = _working_type(np.result_type(self._given, *kinds))
        if any(np.iscomplexobj(own) for own in others if not isinstance(own, np.dtype)):
            return np.result_type(dtype, 1j)
        return dtype

    def _like(self, term: Term, number: complex = 0.0) -> "Operator":
        """Return a term as an operator of this one's type."""
        dtype = self._type_with(number)
        return Operator([Term(term.scale, tuple(own.astype(dtype) for own in term.factors))])

    def _require_square(self, what: str) -> None:
        if self.shape[0] != self.shape[1]:
            raise InvalidModelError(f"{what} needs a square operator, not shape {self.shape}.")

    def _flipped(self, conjugate: bool) -> "Operator":
        shared = {f for term in self._terms for f in term.factors} | set(self._parts or ())
        flipped = {factor: factor.transposed(conjugate) for factor in shared}
        terms = (
            Term(scale.conjugate() if conjugate else scale, tuple(flipped[f] for f in factors))
            for scale, factors in self._terms
        )
        return Operator(terms, self._parts and tuple(flipped[f] for f in self._parts))

    def _multiply(self, x: Any, out: Any, batch_first: bool) -> Product:
        """Multiply by the rows of `x`, or by its columns if not `batch_first`."""
        if is_foreign(x):
            _check_shape(tuple(x.shape), self.shape[0], batch_first)
            if out is None:
                return self._foreign(x, batch_first)
            out[...] = self._foreign(x, batch_first)
            return out
        x = np.asarray(x)
        _check_operand(x, self.shape[0], batch_first)
        dtype = _working_type(np.result_type(x.dtype, self._given))
        count = x.size // self.shape[0]
        n = self.shape[1]
        shape: tuple[int, ...] = (n,)
        if x.ndim == 2:
            shape = (count, n) if batch_first else (n, count)
        if out is not None:
            _check_out(out, shape, dtype)
        if count == 0:
            if out is None:
                return np.empty(shape, dtype)
            return out
        key = (dtype, count, 1) if batch_first else (dtype, 1, count)
        program = self._programs.get(key) or self._prepare(*key)
        flat = np.require(x, dtype, ["C", "A"]).reshape(-1)
        if out is None:
            return program(flat).reshape(shape)
        if not (out.flags.c_contiguous and out.flags.aligned) or np.may_share_memory(out, flat):
            out[...] = program(flat).reshape(shape)
        else:
            program(flat, np.asarray(out).reshape(-1))
        return out

    def _prepare(self, dtype: np.dtype[Any], lead: int, trail: int) -> ProductProgram:
        require_memory(lead * trail * sum(self.shape) * dtype.itemsize, "This product")
        program = ProductProgram(make_plan(self._terms, dtype, lead, trail))
        if len(self._programs) >= _MOST_PROGRAMS:
            self._programs = {}
        self._programs[dtype, lead, trail] = program
        if program.small and lead == trail == 1:
            self._quick = dtype, (self.shape[:1], (dtype.itemsize,)), self.shape[1], program.small
        return program


def _working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind == "c":
        if dtype.itemsize == 8:
            return np.dtype(np.complex64)
        return _COMPLEX
    if dtype.kind == "f" and dtype.itemsize <= 4:
        return _FLOAT32
    return _FLOAT64


def _check_operand(x: Array, length: int, batch_first: bool) -> None:
    if x.dtype.kind not in "biufc":
        raise InvalidModelError(f"Expected a vector or a 2-D batch of numbers, not type {x.dtype}.")
    _check_shape(x.shape, length, batch_first)


def _check_shape(shape: tuple[int, ...], length: int, batch_first: bool) -> None:
    if len(shape) not in (1, 2):
        raise InvalidModelError(f"Expected a vector or a 2-D batch of numbers, not shape {shape}.")
    if shape[-1 if batch_first else 0] != length:
        axis = "last" if batch_first else "first"
        raise InvalidModelError(
            f"Shape {shape} does not match the operator: its {axis} axis must have length "
            f"{count_text(length)}."
        )


def _check_out(out: Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    fits = isinstance(out, np.ndarray) and out.shape == shape and out.dtype == dtype
    if not (fits and out.flags.writeable):
        raise InvalidModelError(f"out must be a writeable {dtype} array of shape {shape}.")


def _is_lazy(x: Any) -> bool:
    return isinstance(x, LinearOperator) or is_sparse(x)


def _shown(factor: Factor) -> Matrix:
    """Return a factor as users get it: an array where that is small, and never our own."""
    if factor.kind == "operator":
        return factor.data
    if math.prod(factor.shape) <= 2**16 or factor.kind == "dense":
        return factor.to_dense().copy()
    if factor.kind == "identity":
        return Operator([Term(1, (factor,))])
    return factor.data.copy()


def _factor(matrix: Matrix, name: str) -> Factor:
    lazy = isinstance(matrix, LinearOperator)
    if lazy:
        return operator_factor(matrix)
    return matrix_factor(matrix, name)


def _expand(factor: Factor) -> tuple[Term, ...]:
    ours = factor.kind == "operator" and isinstance(factor.data, Operator)
    if ours:
        return terms_of(factor.data)
    return (Term(1, (factor,)),)


def terms_of(A: Operator) -> tuple[Term, ...]:
    """Return the terms of an operator, for the methods that use its structure."""
    return A._terms  # noqa: SLF001


def as_operator(matrix: Matrix, name: str = "A matrix") -> Operator:
    """Return a dense or sparse matrix, or any `LinearOperator`, as an `Operator`."""
    if isinstance(matrix, Operator):
        return matrix
    return Operator(_expand(_factor(matrix, name)))


def _parts(factors: tuple[Matrix, ...], caller: str) -> tuple[Factor, ...]:
    if not factors:
        raise InvalidModelError(f"{caller} needs at least one factor.")
    return tuple(_factor(f, f"Factor {k} of {caller}") for k, f in enumerate(factors))


def kron(*factors: Matrix) -> Operator:
    """Return the lazy Kronecker product; the first factor is the slowest, as in `numpy.kron`.

    Factors are dense, sparse or operators, and may be rectangular. Matrices are copied.

    Args:
        *factors: The matrices, from the slowest index to the fastest.

    Returns:
        The operator.

    Raises:
        InvalidModelError: A factor is not a matrix of numbers.

    Examples:
        >>> km.kron([[1, 2]], [[1, 10]]).to_dense()
        array([[ 1., 10.,  2., 20.]])
    """
    parts = _parts(factors, "kron")
    terms = [Term(1, ())]
    for part in parts:
        inner = _expand(part)
        if len(terms) > 1 and len(terms) * len(inner) > max(_MOST_TERMS, len(terms)):
            inner = (Term(1, (part,)),)
        terms = [Term(a.scale * b.scale, a.factors + b.factors) for a in terms for b in inner]
    return Operator(terms, parts)


def kronsum(*factors: Matrix) -> Operator:
    """Return the lazy Kronecker sum A x I + I x B + ... of square factors.

    The first factor is the slowest. `scipy.sparse.kronsum` has the opposite order.

    Args:
        *factors: The matrices, from the slowest index to the fastest.

    Returns:
        The operator.

    Raises:
        InvalidModelError: A factor is not a square matrix of numbers.

    Examples:
        >>> km.kronsum(np.diag([10, 20]), np.diag([1, 2])).diagonal()
        array([11., 12., 21., 22.])
    """
    parts = _parts(factors, "kronsum")
    for k, part in enumerate(parts):
        if part.shape[0] != part.shape[1]:
            raise InvalidModelError(f"Factor {k} of kronsum has shape {part.shape}, not square.")
    eyes = [identity_factor(part.shape[0]) for part in parts]
    terms = (
        Term(term.scale, (*eyes[:k], *term.factors, *eyes[k + 1 :]))
        for k, part in enumerate(parts)
        for term in _expand(part)
    )
    return Operator(terms, parts)


def identity(n: int) -> Operator:
    """Return the identity of order `n`, which costs nothing as a factor.

    Args:
        n: The order.

    Returns:
        The operator.

    Raises:
        InvalidModelError: `n` is not a whole number of at least 1.

    Examples:
        >>> km.kron(km.identity(10**6), [[1, 2], [3, 4]]).nbytes
        32
    """
    return Operator([Term(1, (identity_factor(whole_number(n, "The order", 1)),))])


def diag(v: ArrayLike) -> Operator:
    """Return the diagonal operator with the vector `v` on its diagonal.

    Args:
        v: The diagonal.

    Returns:
        The operator.

    Raises:
        InvalidModelError: `v` is not a vector of numbers.

    Examples:
        >>> km.diag([1, 2]) @ np.array([3, 4])
        array([3., 8.])
    """
    values = dense(v)
    if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "biufc":
        raise InvalidModelError(
            f"diag needs a non-empty vector of numbers, not shape {values.shape}."
        )
    return as_operator(sp.diags_array(values, dtype=_working_type(values.dtype)))
