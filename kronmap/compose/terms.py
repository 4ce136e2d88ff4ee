"""The moves of a composition: each is a weight times one matrix for a few of the components."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import scipy.sparse as sp

from kronmap.linalg.arrays import row_sums
from kronmap.linalg.operators.operator import Operator, identity, kron


class Move(NamedTuple):
    """One Kronecker term. `matrices` has the weights of each component that takes part."""

    weight: float
    matrices: dict[int, Any]

    def shifted(self, places: int) -> "Move":
        """Return the move for components that stand later in a longer list."""
        return Move(self.weight, {k + places: M for k, M in self.matrices.items()})

    def times(self, rate: float) -> "Move":
        """Return the move at this rate."""
        return Move(self.weight * rate, self.matrices)

    def staying(self) -> "Move":
        """Return minus the diagonal of its row sums, which stays in factors too."""
        return Move(
            -self.weight, {k: sp.diags_array(row_sums(M) * 1.0) for k, M in self.matrices.items()}
        )

    def changes_state(self) -> "Move | None":
        """Return the move without the loops that are easy to see; None if it is only loops.

        A loop changes nothing, and its rate would drown the others in a lazy diagonal.
        """
        loops = {k: sp.diags_array(M.diagonal()) for k, M in self.matrices.items()}
        changes = {k: M - loops[k] for k, M in self.matrices.items()}
        changing = [k for k, M in changes.items() if abs(M).sum()]
        if len(changing) == 1:
            return Move(self.weight, self.matrices | {changing[0]: changes[changing[0]]})
        return self if changing else None

    def loops(self) -> "Move | None":
        """Return its part that changes no state; None if there is none."""
        diagonals = {k: sp.diags_array(M.diagonal() * 1.0) for k, M in self.matrices.items()}
        return Move(self.weight, diagonals) if all(D.sum() for D in diagonals.values()) else None

    def highest_rate(self) -> float:
        """Return the largest rate that the move has in any state."""
        return self.weight * math.prod(
            float(row_sums(abs(M)).max()) for M in self.matrices.values()
        )


def as_lazy(moves: Iterable[Move], sizes: Sequence[int]) -> Operator:
    """Return the sum of some moves as an operator."""
    terms = [
        move.weight * kron(*(move.matrices.get(k, identity(n)) for k, n in enumerate(sizes)))
        for move in moves
    ]
    return reduce(lambda a, b: a + b, terms) if terms else 0 * identity(math.prod(sizes))  # type: ignore[no-any-return]
