"""Direct solves with a Markov chain, in which every entry keeps its relative accuracy.

This is GTH elimination (Grassmann, Taksar and Heyman, 1985). It takes the *moves* between different
states, and each state's rate of leaving the chain, its *exit*. The diagonal is their sum, so a rare
exit is never lost beside a fast move, and nothing is subtracted.

States are put in reverse Cuthill-McKee order, which keeps the matrix in a band. They go in panels,
whose effect on the rest is one matrix product. Each row is scaled to sum to 1.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.blas import dtrsm
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import logsumexp

from kronmap.linalg.arrays import Array, Matrix, is_sparse, row_sums
from kronmap.linalg.memory import DENSE_ENTRIES, allowed_bytes, require_memory
from kronmap_kernels.elimination import eliminate_panel, unfold, unfold_logs

_PANEL = 64
_SORTED_FROM = 200  # A smaller matrix is taken as it is.
_NO_UNDERFLOW = 1e-145  # The product of two entries above this is a normal number.
_LOG_DROPPED = -690.0  # What an underflow may have taken from a flow, relative to the largest.
_LOG_NEGLIGIBLE = -600.0


def moves_of(chain: Matrix) -> Matrix:
    """Return a copy of a matrix without its diagonal: an array, or a CSR array if it is sparse."""
    if not is_sparse(chain):
        moves = np.array(chain, float, order="C")
        np.fill_diagonal(moves, 0)
        return np.maximum(moves, 0, out=moves)
    entries = sp.csr_array(chain, dtype=float, copy=True)
    entries.sum_duplicates()
    rows = np.repeat(
        np.arange(entries.shape[0], dtype=entries.indices.dtype), np.diff(entries.indptr)
    )
    entries.data[(entries.indices == rows) | (entries.data < 0)] = 0
    entries.eliminate_zeros()
    return entries


class BandOrdering(NamedTuple):
    """An order of the states in which state k is linked to none below `lows[k]`."""

    order: Array
    lows: Array

    @classmethod
    def of(cls, moves: Matrix) -> "BandOrdering":
        """Find a narrow band."""
        n = moves.shape[0]
        if n < _SORTED_FROM or (not is_sparse(moves) and np.count_nonzero(moves) > n * n / 8):
            return cls(np.arange(n), np.zeros(n, np.int64))
        linked = sp.csr_array(moves != 0)
        linked = sp.csr_array(linked + linked.T + sp.eye_array(n, dtype=bool))
        order = reverse_cuthill_mckee(linked, symmetric_mode=True)
        places = np.argsort(order)
        lows = np.minimum.reduceat(places[linked.indices], linked.indptr[:-1])[order]
        return cls(order, np.minimum.accumulate(lows[::-1])[::-1].copy())

    @property
    def width(self) -> int:
        """The entries that are stored for each state."""
        n = len(self.lows)
        return min(n, 2 * int((np.arange(n) - self.lows).max() + _PANEL))

    @property
    def products(self) -> float:
        """The number of multiplications that elimination takes."""
        return float(((np.arange(len(self.lows)) - self.lows) ** 2.0).sum())

    def fits(self, products: float) -> bool:
        """Tell whether elimination takes at most so many multiplications, and fits in memory."""
        entries = len(self.lows) * self.width
        return self.products <= products and entries <= min(DENSE_ENTRIES, allowed_bytes() // 32)


class _Panel(NamedTuple):
    """Some states that go together, and the earlier states that they are linked to."""

    own: slice
    earlier: slice


class Elimination:
    """The factors of M = diag(moves 1 + exits) - moves. `moves` has an empty diagonal."""

    def __init__(self, moves: Matrix, exits: Array, band: BandOrdering | None = None) -> None:
        n = len(exits)
        self._band = band or BandOrdering.of(moves)
        self._width = self._band.width
        order = self._band.order
        totals = row_sums(moves) + exits
        self._totals = np.where(totals > 0, totals, 1.0)[order]
        require_memory(8 * n * (self._width + 1), "Eliminating these states")
        self._data = np.zeros(n * (self._width + 1))
        self._fill(moves)

        left = exits[order] / self._totals
        self._pivots = np.empty(n)
        self._panels = []
        for end in range(n, 0, -_PANEL):
            first = max(end - _PANEL, 0)
            low = int(self._band.lows[first])
            eliminate_panel(self._data, self._width, low, first, end, left, self._pivots)
            self._panels.append(_Panel(slice(first, end), slice(low, first)))
            if low < first:
                own, earlier = self._panels[-1]
                A = self._matrix
                A[earlier, earlier] += A[earlier, own] @ A[own, earlier]

    @property
    def _matrix(self) -> Array:
        """The band as a square matrix. Only the entries within the band are its own."""
        n = len(self._totals)
        return as_strided(self._data, (n, n), (8 * self._width, 8))

    def _fill(self, moves: Matrix) -> None:
        n = len(self._totals)
        if (
            not is_sparse(moves)
            and not self._band.lows.any()
            and (np.diff(self._band.order) > 0).all()
        ):
            self._data[: n * n] = (moves / self._totals[:, None]).ravel()
            return
        entries = sp.coo_array(moves)
        places = np.argsort(self._band.order)
        rows = places[entries.row]
        self._data[rows * self._width + places[entries.col]] = entries.data / self._totals[rows]

    @cached_property
    def _triangles(self) -> list[Array]:
        """Each panel's own block of both factors. The lower one's diagonal of ones is left out."""
        A = self._matrix
        blocks = [np.asfortranarray(-A[own, own]) for own, _ in self._panels]
        for block, (own, _) in zip(blocks, self._panels, strict=True):
            np.fill_diagonal(block, self._pivots[own])
        return blocks

    def _substitute(self, y: Array, A: Array, transposed: bool) -> Array:
        """Solve with both triangular factors, in place, for the columns of `y`."""
        steps = list(zip(self._panels, self._triangles, strict=True))
        flip = int(transposed)
        with np.errstate(over="ignore", invalid="ignore"):
            for (own, earlier), block in steps:
                y[own] = dtrsm(1.0, block, y[own], lower=flip, trans_a=flip, diag=flip)
                y[earlier] += A[earlier, own] @ y[own]
            for (own, earlier), block in reversed(steps):
                known = y[own] + A[own, earlier] @ y[earlier]
                y[own] = dtrsm(1.0, block, known, lower=1 - flip, trans_a=flip, diag=1 - flip)
        return y

    def right(self, b: Array) -> Array:
        """Return inv(M) @ b."""
        order = self._band.order
        columns = b.reshape(len(order), -1)[order] / self._totals[:, None]
        out = np.empty(columns.shape)
        out[order] = self._substitute(columns, self._matrix, transposed=False)
        return out.reshape(b.shape)

    def left(self, x: Array) -> Array:
        """Return x @ inv(M)."""
        order = self._band.order
        columns = x.T.reshape(len(order), -1)[order].astype(float, copy=False)
        out = np.empty(columns.shape)
        out[order] = (
            self._substitute(columns, self._matrix.T, transposed=True) / self._totals[:, None]
        )
        return out.T.reshape(x.shape)

    def stationary(self) -> Array | None:
        """Return the stationary vector of an irreducible chain without exits.

        The result is None if it depends on moves that were too rare for floating-point numbers.
        """
        factors = (self._data, self._width, self._band.lows, self._pivots)
        visits = np.empty(len(self._totals))
        least = unfold(*factors, visits)
        if (
            least > _NO_UNDERFLOW
            and _NO_UNDERFLOW < visits.min() <= visits.max() < 1 / _NO_UNDERFLOW
        ):
            times = visits * (self._totals.min() / self._totals)
            return self._in_given_order(times / times.sum())

        unfold_logs(*factors, -np.inf, visits)
        logs = self._log_shares(visits)
        if least <= _NO_UNDERFLOW:
            # Put back as much as any underflow can have taken, and see whether that matters.
            unfold_logs(*factors, visits.max() + _LOG_DROPPED, visits)
            raised = self._log_shares(visits)
            matters = np.maximum(logs, raised) > _LOG_NEGLIGIBLE
            escapes = self._pivots[1:].min(initial=1) > np.exp(_LOG_NEGLIGIBLE)
            if not (escapes and np.abs(logs[matters] - raised[matters]).max() < 1e-12):
                return None
        return self._in_given_order(np.exp(logs))

    def _log_shares(self, log_visits: Array) -> Array:
        logs = log_visits - np.log(self._totals)
        return np.asarray(logs - logsumexp(logs))

    def _in_given_order(self, x: Array) -> Array:
        out = np.empty(len(x))
        out[self._band.order] = x
        return out
