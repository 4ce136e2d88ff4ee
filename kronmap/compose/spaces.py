"""The state spaces of a composition: the product of its components', or the reachable part.

A space numbers its states, and turns moves into matrices on them. Measures are written against
`StateSpace` alone. A Kronecker descriptor on the product space is due to Plateau (1985).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy.sparse as sp

from kronmap.compose.commands import tables_of_wiring
from kronmap.compose.guarded.states import find_states
from kronmap.compose.terms import Move, as_lazy
from kronmap.compose.wiring import Wiring
from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, Matrix, Sparse, row_sums
from kronmap.linalg.markov.chain import Chain, WrittenChain
from kronmap.linalg.markov.storages import OperatorChain
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.memory import count_text, require_dense, require_memory
from kronmap.linalg.operators.operator import Operator

_BYTES_PER_MOVE = 50


class StateSpace(ABC):
    """Some states of a composition.

    Attributes:
        size: The number of states.
    """

    size: int

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring
        self.sizes = wiring.sizes

    @property
    @abstractmethod
    def chain(self) -> Chain:
        """The chain on these states, perhaps in another order."""

    def in_order(self, x: Array) -> Array:
        """Return a vector over the states of `chain` in the order of this space."""
        return x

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

    def to_product(self, x: Array) -> Array:
        """Return a vector over these states as one over the whole product."""
        return self.marginal(range(len(self.sizes)), x)

    @abstractmethod
    def explain(self) -> str:
        """Say how the generator is held, and why."""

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

    @cached_property
    def chain(self) -> Chain:
        return _ProductChain(self)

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

    def explain(self) -> str:
        return (
            f"The generator stays in Kronecker factors, on all {count_text(self.size)} combinations"
            " of the components' states. So many of them are reachable that a list would take more"
            " memory."
        )


class _ProductChain(OperatorChain):
    """The chain on a product space, which is written out as the list of its reachable states."""

    def __init__(self, space: ProductSpace) -> None:
        super().__init__(space.generator)
        self._space = space

    def start(self) -> Array:
        return self._space.initial()

    def written(self) -> WrittenChain | None:
        listed = ListedSpace.within(self._space.wiring, self.size)
        if listed is None:
            return None
        places = np.empty(listed.size, np.int64)
        places[listed.order] = listed.states_of(range(len(listed.sizes)))
        return WrittenChain(listed.chain, places)


class ListedSpace(StateSpace):
    """The states that the start leads to, in the product's order, with a sparse generator.

    Nothing is reached by way of the states that are within all masks of `stops`.

    Raises:
        TooLargeError: There are more than `most` states, or than fit in memory.
    """

    def __init__(
        self, wiring: Wiring, most: float = math.inf, stops: Mapping[range, Array] | None = None
    ) -> None:
        super().__init__(wiring)
        tables = tables_of_wiring(wiring, stops or {})
        self._found = find_states(tables, most=most, in_blocks=not stops)
        initial = self._found.chain.initial.copy()
        chances = [leaf.initial[leaf.initial != 0] for leaf in wiring.leaves]
        initial[initial != 0] = reduce(np.kron, chances)
        self._chain = replace(self._found.chain, initial=initial)
        self.size = self.chain.size

    @cached_property
    def order(self) -> Array:
        """The number of each state in `chain`, which has them as they were found."""
        return np.lexsort(self._found.packed.T).astype(np.int32)

    @cached_property
    def _states(self) -> Array:
        return np.asarray(self._found.packed[self.order])

    @classmethod
    def within(cls, wiring: Wiring, most: int) -> Self | None:
        """List the reachable states, or return None if they are more than `most` or than fit."""
        try:
            return cls(wiring, most)
        except TooLargeError:
            return None

    @property
    def chain(self) -> SweptChain:
        return self._chain

    def in_order(self, x: Array) -> Array:
        return np.asarray(x[self.order])

    def _matrix(self, chosen: Array) -> Sparse:
        require_memory(_BYTES_PER_MOVE * self.chain.moves, "The matrix on the reachable states")
        matrix = self.chain.matrix(chosen)[self.order][:, self.order]
        matrix.sort_indices()
        return sp.csr_array(matrix)

    def fired(self, event: str | None) -> Sparse:
        """Return the rates of an event on these states; for None, those that nobody observes."""
        return self._matrix(np.array([name == event for name in self.wiring.names()], float))

    def moves(self) -> Sparse:
        """Return all rates between different states."""
        moves = self._matrix(np.ones(len(self.wiring.names())))
        return sp.csr_array(moves - sp.diags_array(moves.diagonal()))

    @cached_property
    def generator(self) -> Sparse:
        moves = self.moves()
        return sp.csr_array(moves - sp.diags_array(row_sums(moves)))

    def states_of(self, group: range) -> Array:
        """Return, for each state, the joint state of some neighbouring leaves."""
        size = math.prod(self.sizes[group.start : group.stop])
        require_dense([size], "The numbering of these states", 2**62)
        joint = self._found.variable(group.start, self._states)
        for k in group[1:]:
            joint = joint * self.sizes[k] + self._found.variable(k, self._states)
        return joint

    def initial(self) -> Array:
        return self.in_order(self.chain.start())

    def rate_of(self, moves: Sequence[Move], x: Array) -> float:
        total = 0.0
        for weight, matrices in moves:
            flows = x
            for k, M in matrices.items():
                flows = flows * row_sums(M)[self.states_of(range(k, k + 1))]
            total += weight * float(flows.sum())
        return total

    def marginal(self, group: range, x: Array) -> Array:
        size = math.prod(self.sizes[group.start : group.stop])
        require_memory(8 * size, "A vector over these states")
        return np.bincount(self.states_of(group), x, size)

    def from_product(self, values: Array) -> Array:
        return np.asarray(values[self.states_of(range(len(self.sizes)))])

    def explain(self) -> str:
        return self._found.explain()
