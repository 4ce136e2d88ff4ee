"""Invariant subspaces, and with them the smallest form of a linear system.

A system is a row `start`, some matrices M_i and a column `closing`; it gives each word i, j, ...
the number start M_i M_j ... closing. Removing the directions that cannot be observed, and those
that cannot be reached, keeps every such number (Kalman, 1963; for RAPs, Buchholz and Telek, 2013).
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from kronmap.linalg.arrays import Array

RANK_TOLERANCE = 1e-9  # Of a matrix's norm: a new direction below this is rounding.
_PATIENCES = 0.05, 0.01, 0.2, 0.0  # Directions below these shares of the clearest are put off.
_FAINT = 1e-5


def invariant_span(starts: Array, matrices: Sequence[Array], tol: float = RANK_TOLERANCE) -> Array:
    """Return orthonormal columns that span `starts` and everything the matrices make of them.

    A faint direction may be rounding that has grown. Then other orders of the search are tried.
    """
    scaled = [M / size for M in matrices if (size := np.abs(M).sum(axis=1).max())]
    sizes = np.linalg.norm(starts, axis=0)
    spans = []
    for patience in _PATIENCES:
        basis, faintest = _span(starts[:, sizes > 0] / sizes[sizes > 0], scaled, tol, patience)
        spans.append(basis)
        if faintest > _FAINT:
            break
    return min(spans, key=np.size)


def _span(
    fresh: Array, matrices: Sequence[Array], tol: float, patience: float
) -> tuple[Array, float]:
    """Return a basis, and the size of the faintest direction that it has taken in.

    Scaling a faint one up scales its rounding too. So it is put off: most are found again, more
    clearly, by way of others.
    """
    basis = np.zeros((len(fresh), 0))
    put_off: list[Array] = []
    clearest = faintest = 1.0
    while basis.shape[1] < len(basis):
        is_stuck = not fresh.size
        if is_stuck:
            fresh, put_off = np.hstack([fresh, *put_off]), []
        for _ in range(2):
            fresh = fresh - basis @ (basis.T @ fresh)
        if is_stuck and (clearest := np.linalg.norm(fresh, axis=0).max(initial=0)) <= tol:
            break
        Q, R, _ = scipy.linalg.qr(fresh, mode="economic", pivoting=True)
        sizes = np.abs(np.diag(R))
        is_clear = sizes > max(patience * clearest, tol)
        faintest = sizes[is_clear].min(initial=faintest)
        put_off.append((Q * sizes)[:, ~is_clear & (sizes > tol)])
        new = Q[:, is_clear]
        new = np.linalg.qr(new - basis @ (basis.T @ new))[0]
        basis = np.hstack([basis, new])
        fresh = np.hstack([M @ new for M in matrices] or [new[:, :0]])
    return basis, faintest


def to_ones(closing: Array) -> tuple[Array, Array]:
    """Return a multiple B of a reflection with B 1 = `closing`, and its inverse."""
    sign = 1.0 if closing.sum() >= 0 else -1.0
    size = np.linalg.norm(closing)
    normal = sign * closing / size + 1 / np.sqrt(len(closing))
    mirror = np.eye(len(closing)) - 2 * np.outer(normal, normal) / (normal @ normal)
    scale = -sign * size / np.sqrt(len(closing))
    return mirror * scale, mirror / scale


def smallest_basis(
    start: Array, matrices: Sequence[Array], closing: Array, tol: float = RANK_TOLERANCE
) -> tuple[Array, Array]:
    """Return (V, W) with W V = I and W closing = 1, so that (start V, W M V, 1) is minimal.

    First goes what cannot be told apart through `closing`, then what `start` never reaches.
    """
    seen = invariant_span(closing[:, None], matrices, tol)
    reached = invariant_span(
        (start @ seen)[:, None], [(seen.T @ M @ seen).T for M in matrices], tol
    )
    basis = seen @ reached
    B, undo = to_ones(basis.T @ closing)
    return basis @ B, undo @ basis.T


def same_words(
    first: tuple[Array, Sequence[Array]], second: tuple[Array, Sequence[Array]], tol: float
) -> bool:
    """Tell whether start M_1 ... M_k 1 is the same in two systems, for every word of matrices."""
    both = [scipy.linalg.block_diag(*pair) for pair in zip(first[1], second[1], strict=True)]
    difference = np.append(first[0], -second[0])
    span = invariant_span(np.ones((len(difference), 1)), both, tol)
    return bool(np.linalg.norm(difference @ span) <= 10 * tol * np.linalg.norm(difference))
