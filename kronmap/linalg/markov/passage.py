"""The time that a chain spends in each state before it ends, and where it ends up.

With M = diag(moves 1 + exits) - moves, a chain that starts by the row v spends the mean times
v inv(M). If elimination is too costly, the chain is made to start afresh by v whenever it ends.
Those times are then its stationary vector over its rate of ending, so they are found as reliably
as any stationary vector, even where ending takes 1e30 times as long as a move.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, Matrix, is_sparse, row_sums
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.markov.chains import GTH_STATES, closed_classes, restricted
from kronmap.linalg.markov.elimination import BandOrdering, Elimination, moves_of
from kronmap.linalg.markov.large import solve_irreducible, solve_matrix
from kronmap.linalg.markov.solution import Solution, SolverInfo
from kronmap.linalg.operators.operator import Operator

_TOL = 1e-12
_MAXITER = 20_000
_QUICK_PRODUCTS = 1e9  # A tenth of a second...
_PRODUCTS_PER_MOVE = 10_000  # ...or as long as a few iterative solves take.
_SLOW_PRODUCTS = 2e10

_ABOVE_FLOOR = 1e14  # An iteration gives ten digits of a probability so far above its floor.


class Passage:
    """Solves with M = -A, for a chain that ends from every state."""

    def __init__(self, A: Matrix, exits: Array) -> None:
        self._A = A
        self._moves = moves_of(A)
        self._exits = exits
        self._band = BandOrdering.of(self._moves)
        self.is_direct = len(exits) <= GTH_STATES or not is_sparse(A)
        if not self.is_direct:
            self.is_direct = self._band.fits(_QUICK_PRODUCTS + _PRODUCTS_PER_MOVE * self._moves.nnz)

    @cached_property
    def _factors(self) -> Elimination | Inverse:
        if self.is_direct or self._band.fits(_SLOW_PRODUCTS):
            return Elimination(self._moves, self._exits, self._band)
        return Inverse(-self._A)  # It subtracts, but may fill in far less than a band.

    def right(self, b: Array) -> Array:
        """Return inv(M) @ b."""
        return self._factors.right(b)

    def left(self, v: Array) -> Array:
        """Return v @ inv(M)."""
        if self.is_direct or v.ndim > 1:
            return self._factors.left(v)
        return self._by_restarts(np.maximum(v, 0)) - self._by_restarts(np.maximum(-v, 0))

    def _by_restarts(self, v: Array) -> Array:
        if not v.any():
            return np.zeros(len(v))
        pace = float(np.median(row_sums(self._moves) + self._exits))  # Of leaving the extra state.
        restart = sp.csr_array(v[None] * (pace / v.sum()))
        ending = sp.csr_array(self._exits[:, None])
        moves = sp.block_array([[self._moves, ending], [restart, None]], format="csr")
        found = solve_matrix(moves, _TOL, _MAXITER)
        if not found.vector[-1] > _ABOVE_FLOOR * found.floor:
            found = solve_matrix(moves, _TOL, _MAXITER, found.vector, iterate=False)
        with np.errstate(over="ignore", divide="ignore"):
            return np.asarray(found.vector[:-1] * (v.sum() / (found.vector[-1] * pace)))


def limit_from(
    moves: Matrix, start: Array, tol: float, maxiter: int, guess: Array | None, *, iterate: bool
) -> Solution:
    """Return the long-run distribution from `start`, whatever the number of closed classes.

    Each class has its own stationary vector, weighted by the chance of ending up in it. `guess`
    and `iterate` are passed to `solve_irreducible`.
    """
    labels = closed_classes(moves)
    closed = labels >= 0
    shares = np.ones(1)
    error = 0.0
    if labels.max() > 0:
        entered = start[closed]
        if not closed.all():
            leaving = moves[~closed]
            passage = Passage(leaving[:, ~closed], row_sums(leaving[:, closed]))
            entered = entered + passage.left(start[~closed]) @ leaving[:, closed]
            error = 1e-13 if passage.is_direct else 100 * _TOL
        shares = np.bincount(labels[closed], entered) / entered.sum()

    x = np.where(closed, shares[labels], 0.0)
    worst = Solution(x, SolverInfo("absorbing", 0.0, 0))
    sizes = np.bincount(labels[closed])
    by_class = np.flatnonzero(closed)[np.argsort(labels[closed], kind="stable")]
    ends = np.cumsum(sizes)
    for label in np.flatnonzero(sizes > 1):
        states = by_class[ends[label] - sizes[label] : ends[label]]
        own_guess = None if guess is None else guess[states] + 1e-300
        found = solve_irreducible(
            restricted(moves, states), tol, maxiter, own_guess, iterate=iterate
        )
        x[states] *= found.vector
        worst = max(found, worst, key=lambda solution: solution.info.error)
    return Solution(x, replace(worst.info, error=worst.info.error + error), worst.floor)


def times_of(A: Matrix, exits: Array, markovian: bool) -> Passage | Inverse:
    """Return the solver for -A; one that never subtracts, if A is a subgenerator written out."""
    if markovian and not isinstance(A, Operator):
        return Passage(A, exits)
    return Inverse(-A)
