"""Sylvester equations with one pair of matrices and many right sides.

With A and B in Schur form, A X + X B = C is triangular (Bartels and Stewart, 1972). It is solved by
recursive halving (Jonsson and Kagstrom, 2002).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import dtrsyl, ztrsyl

from kronmap.linalg.arrays import Array

_BLOCK = 48  # LAPACK's solver works entry by entry; above this, halving lets GEMM do the work.


class Schur(NamedTuple):
    """A Schur form, real for a real matrix: that is `basis @ triangle @ basis.conj().T`."""

    triangle: Array
    basis: Array

    @classmethod
    def of(cls, A: Array) -> "Schur":
        """Decompose a matrix."""
        return cls(*scipy.linalg.schur(A, check_finite=False))

    def as_complex(self) -> "Schur":
        """Return the form without blocks on its diagonal."""
        if np.iscomplexobj(self.triangle):
            return self
        return Schur(*scipy.linalg.rsf2csf(*self, check_finite=False))

    @property
    def T(self) -> "Schur":
        """The form of the transpose: listing the basis backwards keeps it upper triangular."""
        return Schur(self.triangle.T[::-1, ::-1].copy(), self.basis[:, ::-1].conj().copy())


def sylvester_solver(A: Schur, B: Schur) -> Callable[[Array], Array]:
    """Return the function that takes C to the X with A X + X B = C."""
    if np.iscomplexobj(A.triangle) or np.iscomplexobj(B.triangle):
        A = A.as_complex()
        B = B.as_complex()
    S, U = A
    T, V = B

    def solve(C: Array) -> Array:
        X = U.conj().T @ C @ V
        _triangular(S, T, X)
        return np.asarray(U @ X @ V.conj().T)

    return solve


def _triangular(S: Array, T: Array, X: Array) -> None:
    """Solve in place for quasi-triangular S and T, never cutting through a 2 x 2 block."""
    m, n = X.shape
    if max(m, n) <= _BLOCK:
        solution, scale, _ = (ztrsyl if np.iscomplexobj(X) else dtrsyl)(S, T, X)
        X[...] = solution / scale
    elif m >= n:
        h = m // 2 + (S[m // 2, m // 2 - 1] != 0)
        _triangular(S[h:, h:], T, X[h:])
        X[:h] -= S[:h, h:] @ X[h:]
        _triangular(S[:h, :h], T, X[:h])
    else:
        h = n // 2 + (T[n // 2, n // 2 - 1] != 0)
        _triangular(S, T[:h, :h], X[:, :h])
        X[:, h:] -= X[:, :h] @ T[:h, h:]
        _triangular(S, T[h:, h:], X[:, h:])
