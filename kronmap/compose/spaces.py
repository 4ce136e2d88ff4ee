"""The state spaces of a composition: the product of its components', or the reachable part.

A space numbers its states, and turns moves into matrices on them. Measures are written against
`StateSpace` alone. A Kronecker descriptor on the product space is due to Plateau (1985).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy.sparse as sp

from kronmap.compose.listing import NO_STOPS, matrix_on, move_matrices, reachable_states, table_of
from kronmap.compose.terms import Move, as_lazy
from kronmap.compose.wiring import Wiring
from kronmap.linalg.arrays import Array, Matrix, Sparse, row_sums
from kronmap.linalg.markov.large import most_moves
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator
from kronmap_kernels.listing import Stops


class StateSpace(ABC):
    """Some states of a composition, in the order of the product space.

    Attributes:
        size: The number of states.
    """

    size: int

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.sizes = wiring.sizes

    @property
    @abstractmethod
    def generator(self) -> Matrix:
        """The generator on these states."""

    @abstractmethod
    def initial(self) -> Array:
        """Return the distribution of the first state."""

    @abstractmethod
    def rate_of(self, moves: Sequence[Move], x: Array) -> float:
        """Return how often some moves happen under the distribution `x`."""

    @abstractmethod
    def marginal(self, group: range, x: Array) -> Array:
        """Return the distribution of the joint state of some neighbouring leaves under `x`."""

    @abstractmethod
    def to_product(self, x: Array) -> Array:
        """Return a vector over these states as one over the whole product."""

    @abstractmethod
    def from_product(self, values: Array) -> Array:
        """Return the entries for these states of a vector over the whole product."""


class ProductSpace(StateSpace):
    """Every combination of the components' states. The generator stays in factors."""

    def __init__(self, wiring: Wiring) -> None:
        super().__init__(wiring)
        self.size = math.prod(self.sizes)

    @cached_property
    def generator(self) -> Operator:
        moves = list(filter(None, map(Move.changes_state, self.wiring.all_moves())))
        return as_lazy([*moves, *(move.staying() for move in moves)], self.sizes)

    def require_vector(self) -> None:
        """Refuse a space that is too large for one vector."""
        require_memory(8 * self.size, "A vector over these states (format='tt' needs none)")

    def initial(self) -> Array:
        self.require_vector()
        return reduce(np.kron, (leaf.initial for leaf in self.wiring.leaves))

    def rate_of(self, moves: Sequence[Move], x: Array) -> float:
        return sum(move.rate_under(x, self.sizes) for move in moves)

    def marginal(self, group: range, x: Array) -> Array:
        before = math.prod(self.sizes[: group.start])
        size = math.prod(self.sizes[group.start : group.stop])
        return np.asarray(x.reshape(before, size, -1).sum(axis=(0, 2)))

    def to_product(self, x: Array) -> Array:
        return x

    def from_product(self, values: Array) -> Array:
        return values


class ListedSpace(StateSpace):
    """The states that the start leads to, in a list. The generator is a sparse matrix.

    Attributes:
        numbers: The number of each state in the product space, rising.
    """

    def __init__(self, wiring: Wiring, numbers: Array) -> None:
        super().__init__(wiring)
        self.numbers = numbers
        self.size = len(numbers)

    @classmethod
    def within(cls, wiring: Wiring, most: int, stops: Stops = NO_STOPS) -> Self | None:
        """List the reachable states, or return None if they are more than `most` or than fit.

        Nothing is reached by way of the states `stops`.
        """
        supports = [np.flatnonzero(leaf.initial) for leaf in wiring.leaves]
        if math.prod(map(len, supports)) > most or math.prod(wiring.sizes) >= 2**62:
            return None
        starts = np.zeros(1, np.int64)
        for size, support in zip(wiring.sizes, supports, strict=True):
            starts = np.add.outer(starts * size, support).ravel()
        moves = wiring.all_moves()
        fitting = int(most_moves() / (1 + sum(move.mean_targets() for move in moves)))
        matrices = move_matrices(moves, wiring.sizes)
        numbers = reachable_states(matrices, starts, min(most, fitting), stops)
        return None if numbers is None else cls(wiring, numbers)

    @cached_property
    def _slots(self) -> Array:
        return table_of(self.numbers, self.size)

    def matrix(self, moves: Sequence[Move]) -> Sparse:
        """Return the sum of some moves, on these states."""
        return matrix_on(move_matrices(moves, self.sizes), self.numbers, self._slots)

    @cached_property
    def generator(self) -> Sparse:
        moves = self.matrix(self.wiring.all_moves())
        moves = moves - sp.diags_array(moves.diagonal())
        return sp.csr_array(moves - sp.diags_array(row_sums(moves)))

    def states_of(self, group: range) -> Array:
        """Return, for each state, the joint state of some neighbouring leaves."""
        stride = math.prod(self.sizes[group.stop :])
        size = math.prod(self.sizes[group.start : group.stop])
        return np.asarray(self.numbers // stride % size)

    def initial(self) -> Array:
        probabilities = np.ones(self.size)
        for k, leaf in enumerate(self.wiring.leaves):
            probabilities *= leaf.initial[self.states_of(range(k, k + 1))]
        return probabilities

    def rate_of(self, moves: Sequence[Move], x: Array) -> float:
        return float(x @ row_sums(self.matrix(moves)))

    def marginal(self, group: range, x: Array) -> Array:
        size = math.prod(self.sizes[group.start : group.stop])
        return np.bincount(self.states_of(group), x, size)

    def to_product(self, x: Array) -> Array:
        ProductSpace(self.wiring).require_vector()
        full = np.zeros(math.prod(self.sizes))
        full[self.numbers] = x
        return full

    def from_product(self, values: Array) -> Array:
        return np.asarray(values[self.numbers])
