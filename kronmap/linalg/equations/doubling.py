"""Riccati and Sylvester equations by doubling: each step squares the error.

A Cayley transform maps the stable eigenvalues into the unit disc. The matrices E and F then hold
their powers 1, 2, 4, ..., and X gathers the solution, until E and F have died out. The Riccati
solver is the structure-preserving doubling algorithm of Guo, Lin and Xu (2006), and the Sylvester
solver is Smith's method (1968).
"""

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import interruptibly
from kronmap.linalg.markov.elimination import Elimination, moves_of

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
        E, F, X, Y = interruptibly(max(m, n), _doubled, E, F, X, Y)
        if np.abs(E).max() * np.abs(F).max() * n <= tol:
            return np.asarray(X)
    raise ConvergenceError(f"Doubling did not settle in {_MOST_DOUBLINGS} steps.")


def _doubled(E: Array, F: Array, X: Array, Y: Array) -> tuple[Array, Array, Array, Array]:
    n = len(E)
    solved = np.linalg.solve(np.eye(n) - Y @ X, np.hstack([E, Y @ F]))
    top = E @ solved
    bottom = F @ X @ solved
    return *_balanced(top[:, :n], F @ F + bottom[:, n:]), X + bottom[:, :n], Y + top[:, n:]


def solve_markov_riccati(T: Array, rising: int) -> Array:
    """Return the phase in which a fluid with the generator T first falls back to its level.

    The `rising` phases come first, and the fluid drifts down. This doubling never subtracts
    (Nguyen and Poloni, 2015): [[E, X], [Y, F]] stays stochastic, and gives the exits of each solve.
    """
    moves = moves_of(T)
    rates = moves.sum(axis=1)
    scale = 2 * rates.max()
    P = Elimination(moves, np.full(len(T), scale)).right(moves + np.diag(scale - rates))
    for _ in range(3 * _MOST_DOUBLINGS):
        P /= P.sum(axis=1, keepdims=True)
        P[P < 1e-300] = 0
        (E, X), (Y, F) = (np.hsplit(half, [rising]) for half in np.vsplit(P, [rising]))
        if E.sum(axis=1).max() < 1e-40:
            return np.asarray(X)
        P = np.vstack(
            [
                interruptibly(len(T), _joined, E, X, Y, F),
                np.roll(interruptibly(len(T), _joined, F, Y, X, E), rising, axis=1),
            ]
        )
    raise ConvergenceError("Doubling did not settle: the fluid hardly drifts down.")


def _joined(E: Array, X: Array, Y: Array, F: Array) -> Array:
    """Return the next [E, X]: the fluid crosses two strips of levels in turn."""
    back_and_forth = Elimination(moves_of(X @ Y), E.sum(axis=1) + X @ F.sum(axis=1))
    crossed = E @ back_and_forth.right(np.hstack([E, X @ F]))
    crossed[:, len(E) :] += X
    return np.asarray(crossed)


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
    """Rescale two matrices to the same size, which keeps their product."""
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
