"""Turning what users pass into checked arrays of our own."""

import operator
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from kronmap.errors import InvalidModelError
from kronmap.linalg.memory import require_dense

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # An array-like, a SciPy sparse matrix or an operator.
Sparse: TypeAlias = "scipy.sparse.csr_array[Any, tuple[int, int]]"
Numbers: TypeAlias = Array | np.float64  # One number for one argument, an array for several.
Seed: TypeAlias = int | np.random.Generator | None


@runtime_checkable
class HasDenseForm(Protocol):
    """An operator or a tensor train, which can be written out."""

    def to_dense(self) -> Array:
        """Form the array."""


@runtime_checkable
class HasSparseForm(Protocol):
    """An operator or a coupling, which can be written out as a sparse matrix."""

    def to_sparse(self) -> Sparse:
        """Form the matrix."""


def formed(matrix: Matrix) -> Matrix:
    """Return an operator as a sparse matrix, and any other matrix as it is."""
    if isinstance(matrix, HasSparseForm):
        return matrix.to_sparse()
    return matrix


def row_sums(matrix: Matrix) -> Array:
    """Return the row sums of a dense or sparse matrix."""
    return np.asarray(matrix.sum(axis=1))


def numbers(values: ArrayLike, shape: tuple[int, ...]) -> Numbers:
    """Give results the shape of their arguments; for a single argument, that is one number."""
    return np.reshape(values, shape)[()]


def frozen(array: Array) -> Array:
    """Make `array` read-only, and return it."""
    array.flags.writeable = False
    return array


def is_sparse(matrix: Matrix) -> bool:
    """Tell whether this is a SciPy sparse matrix or array."""
    return bool(scipy.sparse.issparse(matrix))


def dense(matrix: Matrix) -> Array:
    """Return an array, a sparse matrix or an operator as an array, if it is small enough."""
    if is_sparse(matrix):
        require_dense(matrix.shape, "This matrix")
        return np.asarray(matrix.toarray())
    if isinstance(matrix, HasDenseForm):
        return np.asarray(matrix.to_dense())
    return np.asarray(matrix)


def real_array(values: Matrix, name: str, ndim: int, *, infinite: bool = False) -> Array:
    """Copy `values` into a non-empty float array with `ndim` axes, or say what is wrong.

    A vector may come as one row or one column, as it does from MATLAB.
    """
    if np.ma.is_masked(values):
        raise InvalidModelError(f"{name} has masked entries. Fill them, or leave them out.")
    try:
        given = dense(values)
        if given.dtype.kind in "cSU":
            raise TypeError
        array = np.array(given, dtype=float, ndmin=ndim, order="C")
    except (TypeError, ValueError):
        raise InvalidModelError(f"{name} must be a regular array of real numbers.") from None
    if ndim == 1 and array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim != ndim or array.size == 0:
        kind = {1: "vector", 2: "matrix"}.get(ndim, f"array with {ndim} axes")
        raise InvalidModelError(f"{name} must be a non-empty {kind}, but has shape {array.shape}.")
    bad = np.isnan(array) if infinite else ~np.isfinite(array)
    if bad.any():
        place = np.argwhere(bad)[0]
        raise InvalidModelError(f"{name}{place.tolist()} is {array[tuple(place)]}, not a number.")
    return array


def square_array(values: Matrix, name: str) -> Array:
    """Copy `values` into a square float matrix, or say what is wrong."""
    array = real_array(values, name, 2)
    if array.shape[0] != array.shape[1]:
        raise InvalidModelError(f"{name} must be square, but has shape {array.shape}.")
    return array


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """Return `value` as an integer of at least `least`; 1e6 counts as one."""
    try:
        whole = isinstance(value, float) and value.is_integer()
        number = int(value) if whole else operator.index(value)
    except TypeError:
        number = least - 1
    if number < least:
        raise InvalidModelError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    return number


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = 0.0
    if not 0 < number < np.inf:
        raise InvalidModelError(f"{name} must be a positive number, not {value!r}.")
    return number


def outer_product(vectors: Sequence[Array]) -> Array:
    """Return the Kronecker product of vectors. Its halves come first, so that loops are long."""
    if len(vectors) == 1:
        return np.array(vectors[0])
    half = len(vectors) // 2
    return np.outer(outer_product(vectors[:half]), outer_product(vectors[half:])).ravel()
