"""Riccati and Sylvester equations by doubling: each step squares the error.

A Cayley transform maps the stable eigenvalues into the unit disc. The matrices E and F then hold
their powers 1, 2, 4, ..., and X gathers the solution, until E and F have died out. The Riccati
solver is the structure-preserving doubling algorithm of Guo, Lin and Xu (2006), and the Sylvester
solver is Smith's method (1968).
"""

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array

_MOST_DOUBLINGS = 100  # Covers time scales 10^25 apart.
_NEGLIGIBLE = 1e-100  # Entries below this are dropped before they turn denormal, which is slow.


def solve_riccati(
    A: Array, B: Array, C: Array, D: Array, scale: float, tol: float = 1e-15
) -> Array:
    """Return the X with X D X - A X - X B + C = 0 for which B - D X has no eigenvalue left of 0.

    This is structured doubling after a Cayley transform about `scale`, a typical rate.
    """
    m, n = C.shape
    inner = np.linalg.inv(B + scale * np.eye(n))
    outer = 2 * scale * np.linalg.inv(A + scale * np.eye(m) - C @ inner @ D)
    X = outer @ C @ inner
    Y = inner @ D @ outer
    E = np.eye(n) - 2 * scale * inner - inner @ D @ X
    F = np.eye(m) - outer
    for _ in range(_MOST_DOUBLINGS):
        solved = np.linalg.solve(np.eye(n) - Y @ X, np.hstack([E, Y @ F]))
        top = E @ solved
        bottom = F @ X @ solved
        X = X + bottom[:, :n]
        Y = Y + top[:, n:]
        E, F = _balanced(top[:, :n], F @ F + bottom[:, n:])
        if np.abs(E).max() * np.abs(F).max() * n <= tol:
            return np.asarray(X)
    raise ConvergenceError(
        f"Doubling did not settle: its last step was {np.abs(bottom).max():.1e}."
    )


def solve_stable_sylvester(A: Array, B: Array, C: Array, scale: float, tol: float = 1e-15) -> Array:
    """Return the X with A X + X B + C = 0, for a stable B and an A that may also be singular."""
    E, F = (2 * scale * np.linalg.inv(scale * np.eye(len(M)) - M) for M in (A, B))
    X = E @ C @ F / (2 * scale)
    E = E - np.eye(len(E))
    F = F - np.eye(len(F))
    for _ in range(_MOST_DOUBLINGS):
        X = X + E @ X @ F
        E, F = _balanced(E @ E, F @ F)
        if np.abs(E).max() * np.abs(F).max() * len(E) <= tol:
            return np.asarray(X)
    raise ConvergenceError(
        "Doubling did not settle: a matrix of the Sylvester equation is not stable."
    )


def _balanced(E: Array, F: Array) -> tuple[Array, Array]:
    """Only the product of the two sizes matters, so neither is let run away."""
    a = np.abs(E).max()
    b = np.abs(F).max()
    if not a * b < 1e60:
        raise ConvergenceError("Doubling diverged: the equation has no stable solution.")
    factor = np.sqrt(b) / np.sqrt(a) if a * b > 0 else 0.0
    E = E * factor
    F = F / (factor or np.inf)
    E[np.abs(E) < _NEGLIGIBLE] = 0
    F[np.abs(F) < _NEGLIGIBLE] = 0
    return E, F
