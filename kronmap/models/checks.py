"""Checks of the matrices that users type. Every tolerance is relative to a row's own scale."""

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, formed, is_sparse, real_array, square_array
from kronmap.linalg.markov.small_chains import reachable

ROUNDING = 1e-9  # Passes sums of rounded doubles, and stops numbers typed to a few digits.
_CANCELLED = 8 * np.finfo(float).eps  # An exit rate this small is the rounding of a zero sum.
DENSE_ORDER = 1000  # A sparse matrix up to this order is made dense.


def stored(matrix: Matrix, name: str, *, square: bool = False) -> Matrix:
    """Copy a matrix as floats: a CSR array if it is large and sparse, and else an array."""
    matrix = formed(matrix)
    if not (is_sparse(matrix) and max(matrix.shape) > DENSE_ORDER):
        if square:
            return square_array(matrix, name)
        return real_array(matrix, name, 2)
    if square and matrix.shape[0] != matrix.shape[1]:
        raise InvalidModelError(f"{name} must be square, but has shape {matrix.shape}.")
    if matrix.dtype.kind == "c" or not np.isfinite(sp.coo_array(matrix).data).all():
        raise InvalidModelError(f"{name} must hold finite real numbers.")
    copy = sp.csr_array(matrix, dtype=float, copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    return copy


def require_non_negative(matrix: Matrix, name: str, *, diagonal: bool = True) -> None:
    """Refuse a negative entry; with `diagonal=False`, only off the diagonal."""
    places = np.column_stack((matrix < 0).nonzero())
    if not diagonal:
        places = places[places[:, 0] != places[:, 1]]
    if len(places):
        value = matrix[tuple(places[0])]
        raise InvalidModelError(
            f"{name}{places[0].tolist()} is {value:.6g}, but must not be negative."
        )


def stochastic(matrix: Matrix, name: str, rows: Array | None = None) -> Matrix:
    """Check that each row is a distribution, and remove its rounding. `rows` numbers them."""
    numbers = np.arange(matrix.shape[0]) if rows is None else rows
    negative = np.column_stack((matrix < 0).nonzero())
    if len(negative):
        i, j = negative[0]
        raise InvalidModelError(
            f"Row {numbers[i]} of {name} has a negative entry, {matrix[i, j]:.6g}."
        )
    sums = np.asarray(matrix.sum(axis=1))
    bad = np.flatnonzero(np.abs(sums - 1) > ROUNDING)
    if len(bad):
        raise InvalidModelError(
            f"Row {numbers[bad[0]]} of {name} sums to {sums[bad[0]]:.10g}, not 1."
        )
    sums[np.abs(sums - 1) < 1e-14] = 1  # Leaves checked rows alone, so that files round-trip.
    return sp.diags_array(1 / sums) @ matrix


def distribution(values: Matrix, name: str) -> Array:
    """Copy and check a probability vector."""
    vector = real_array(values, name, 1)
    require_non_negative(vector, name)
    if abs(vector.sum() - 1) > ROUNDING:
        raise InvalidModelError(f"The sum of {name} is {vector.sum():.10g}, not 1.")
    return np.asarray(stochastic(vector[None], name)[0])


def checked_exit_rates(A: Matrix, name: str) -> Array:
    """Check that `A` is a subgenerator from whose every state the chain ends; return -A 1."""
    require_non_negative(A, name, diagonal=False)
    scale = np.abs(A.diagonal())
    rates = -np.asarray(A.sum(axis=1))
    bad = np.flatnonzero(rates < -ROUNDING * scale)
    if len(bad):
        raise InvalidModelError(
            f"Row {bad[0]} of {name} sums to {-rates[bad[0]]:.6g}; "
            "the rows of a subgenerator sum to zero or less."
        )
    rates[rates <= _CANCELLED * scale] = 0
    require_ending(A, rates, name)
    return rates


def require_ending(A: Matrix, rates: Array, name: str) -> None:
    """Refuse a state from which no state with a positive exit rate is reached."""
    ending = rates > 0 if (rates > 0).all() else reachable(A.T, rates > 0)
    if not ending.all():
        raise InvalidModelError(f"From state {ending.argmin()} of {name}, the chain never ends.")


def require_stable(A: Array, name: str) -> None:
    """Refuse a matrix whose exponential does not die out."""
    slowest = np.linalg.eigvals(A).real.max()
    if not slowest < 0:
        raise InvalidModelError(
            f"{name} has an eigenvalue with real part {slowest:.6g}; all must be negative."
        )


def similarity(B: Matrix, order: int) -> tuple[Array, Array]:
    """Check a change of basis that keeps the vector of ones, and return it with its inverse."""
    matrix = square_array(B, "B")
    if (
        len(matrix) != order
        or (abs(matrix.sum(axis=1) - 1) > ROUNDING * abs(matrix).sum(axis=1)).any()
    ):
        raise InvalidModelError(f"B must have order {order}, and each row must sum to 1.")
    if np.linalg.cond(matrix) > 1e12:
        raise InvalidModelError("B is singular to working precision.")
    return matrix, np.linalg.inv(matrix)
