"""From moments to matrices in exact rational arithmetic, as Hankel matrices defeat doubles.

With M = inv(-D0) and P = M D1, the reduced moments are r_k = alpha M^k 1 = E[X^k] / k!, and the
reduced joint moments are alpha M^i P M^j 1.

The Lanczos process on their Hankel matrix gives a tridiagonal M with those moments (van de
Liefvoort, 1990; Gragg and Lindquist, 1983).
"""

import math
from fractions import Fraction

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array

_LOST = 1e-15  # A pivot this small, relative to its moment, is the rounding of the moments.


def exact(values: Array) -> Array:
    """Return an array of floats as fractions."""
    return np.vectorize(Fraction, otypes=[object])(values)  # type: ignore[no-any-return]


def factorials(count: int) -> Array:
    """Return 0!, 1!, ... as exact integers."""
    return np.array([math.factorial(k) for k in range(count)], object)


def hankel(sequence: Array, n: int, shift: int = 0) -> Array:
    """Return the matrix of `sequence[i + j + shift]`."""
    return np.asarray(sequence[np.add.outer(np.arange(n), np.arange(n)) + shift])


def lanczos_basis(reduced: Array) -> tuple[Array, Array]:
    """Return the monic polynomials that are orthogonal under the moments, and their squared norms.

    They stop where the moments are those of a smaller order.
    """
    n = len(reduced) // 2
    H = hankel(reduced, n)
    rows = list[Array]()
    norms = list[Fraction]()
    for k in range(n):
        row = exact(np.eye(n)[k])
        for earlier, norm in zip(rows, norms, strict=True):
            row = row - earlier * (earlier @ H[k] / norm)
        norm = row @ H[k]
        if abs(norm) <= _LOST * (abs(row) @ abs(H) @ abs(row)):
            break
        rows.append(row)
        norms.append(norm)
    return np.array(rows), np.array(norms)


def realise(reduced: Array, joint: Array | None = None) -> tuple[Array, Array]:
    """Return (M, P) with e_1 as both alpha and the closing vector; M is tridiagonal."""
    rows, norms = lanczos_basis(reduced)
    sizes = np.array([Fraction(math.sqrt(abs(norm))) for norm in norms])

    def balanced(matrix: Array) -> Array:
        return np.asarray(
            ((rows @ matrix @ rows.T) * (sizes / norms)[:, None] / sizes).astype(float)
        )

    M = balanced(hankel(reduced, rows.shape[1], 1))
    found = [np.linalg.matrix_power(M, k)[0, 0] for k in range(len(reduced))]
    if not np.allclose(found, reduced.astype(float), rtol=1e-7, atol=0):
        raise ConvergenceError(
            f"These moments fit no model of order {rows.shape[1]} in double precision."
        )
    return M, M if joint is None else balanced(joint)


def series(denominator: Array, count: int) -> Array:
    """Return the matrix from a numerator's coefficients to those of the ratio's series."""
    terms = [1 / denominator[0]]
    for k in range(1, count):
        terms.append(
            -sum(denominator[j] * terms[k - j] for j in range(1, min(k + 1, len(denominator))))
            * terms[0]
        )
    width = len(denominator) - 1
    return np.array(
        [[terms[i - j] if i >= j else 0 for j in range(width)] for i in range(count)], object
    )
