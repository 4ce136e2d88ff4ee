"""The moves of a composition: each is a weight times one matrix for a few of the components."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.operators.operator import Operator, identity, kron


class Move(NamedTuple):
    """`matrices` maps the place of a component to its weights; the others stand still."""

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

    def rate_under(self, x: Array, sizes: Sequence[int]) -> float:
        """Return how often the move happens under the distribution `x`."""
        for k in reversed(range(len(sizes))):
            x = x.reshape(-1, sizes[k]) @ (
                row_sums(self.matrices[k]) if k in self.matrices else np.ones(sizes[k])
            )
        return self.weight * float(x[0])


def as_lazy(moves: Iterable[Move], sizes: Sequence[int]) -> Operator:
    """Return the sum of some moves as an operator."""
    terms = [
        move.weight * kron(*(move.matrices.get(k, identity(n)) for k, n in enumerate(sizes)))
        for move in moves
    ]
    return reduce(lambda a, b: a + b, terms) if terms else 0 * identity(math.prod(sizes))  # type: ignore[no-any-return]


def on_states(
    moves: Iterable[Move], sizes: Sequence[int], states: Array
) -> "sp.coo_array[Any, tuple[int, int]]":
    """Return the rows of the given states as a sparse matrix, with the columns of all states."""
    strides = [math.prod(sizes[k + 1 :]) for k in range(len(sizes))]
    parts = [(np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64))]
    for weight, matrices in moves:
        values = np.full(len(states), weight)
        rows = np.arange(len(states))
        columns = states
        for k, M in matrices.items():
            digits = columns // strides[k] % sizes[k]
            step = sp.csr_array(M)
            counts = np.diff(step.indptr)[digits]
            which = np.repeat(np.arange(len(digits)), counts)
            entries = np.arange(len(which)) + (step.indptr[digits + 1] - np.cumsum(counts))[which]
            values = values[which] * step.data[entries]
            rows = rows[which]
            columns = columns[which] + (step.indices[entries] - digits[which]) * strides[k]
        parts.append((values, rows, columns))
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.coo_array((values, (rows, columns)), shape=(len(states), math.prod(sizes)))


def reachable_states(
    moves: Sequence[Move], sizes: Sequence[int], start: Array, most: int
) -> Array | None:
    """List the states that can be reached, or return None if they are more than `most`."""
    known = fresh = np.unique(start)
    while len(fresh) and len(known) <= most:
        step = on_states(moves, sizes, fresh)
        fresh = np.setdiff1d(step.col[step.data != 0].astype(np.int64), known)
        known = np.union1d(known, fresh)
    if len(known) <= most:
        return known
    return None
