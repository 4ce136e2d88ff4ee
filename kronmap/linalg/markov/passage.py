"""The time that a chain spends in each state before it ends, and where it ends up.

With M = diag(moves 1 + exits) - moves, a chain that starts by the row v spends the mean times
v inv(M).
"""

from functools import cached_property

import numpy as np

from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.elimination import BandOrdering, Elimination, moves_of
from kronmap.linalg.markov.long_run import is_passage_direct, times_by_restarts
from kronmap.linalg.operators.operator import Operator


class Passage:
    """Solves with M = -A, for a chain that ends from every state."""

    def __init__(self, A: Matrix, exits: Array) -> None:
        self._A = A
        self._moves = moves_of(A)
        self._exits = exits
        self._band = BandOrdering.of(self._moves)
        self.is_direct = is_passage_direct(self._moves, self._band)

    @cached_property
    def _factors(self) -> Elimination | Inverse:
        if self.is_direct or self._band.fits(costs.SLOW):
            return Elimination(self._moves, self._exits, self._band)
        return Inverse(-self._A)  # It subtracts, but may fill in far less than a band.

    def right(self, b: Array) -> Array:
        """Return inv(M) @ b."""
        return self._factors.right(b)

    def left(self, v: Array) -> Array:
        """Return v @ inv(M)."""
        if self.is_direct or v.ndim > 1:
            return self._factors.left(v)
        positive = times_by_restarts(self._moves, self._exits, np.maximum(v, 0))
        return positive - times_by_restarts(self._moves, self._exits, np.maximum(-v, 0))


def times_of(A: Matrix, exits: Array, markovian: bool) -> Passage | Inverse:
    """Return the solver for -A; one that never subtracts, if A is a subgenerator written out."""
    if markovian and not isinstance(A, Operator):
        return Passage(A, exits)
    return Inverse(-A)
