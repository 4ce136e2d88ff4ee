"""The states that the start leads to, as a list or in blocks of factors."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from kronmap.compose.guarded.states import find_states
from kronmap.compose.spaces.base import StateSpace
from kronmap.compose.spaces.commands import tables_of_wiring
from kronmap.compose.wiring import Wiring
from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, Sparse, outer_product, row_sums
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.memory import require_dense, require_memory

_BYTES_PER_MOVE = 50


class ListedSpace(StateSpace):
    """The reachable states. Its matrices have them in the product's order, which `order` gives.

    Nothing is reached by way of the states that are within all masks of `stops`.

    Raises:
        TooLargeError: There are more than `most` states, or than fit in memory.
    """

    def __init__(
        self, wiring: Wiring, most: float = math.inf, stops: Mapping[range, Array] | None = None
    ) -> None:
        super().__init__(wiring)
        self._search(wiring, most, stops or {}, urgent=0)

    def _search(
        self, wiring: Wiring, most: float, stops: Mapping[range, Array], urgent: int
    ) -> None:
        tables = tables_of_wiring(wiring, stops, urgent)
        self._found = find_states(tables, most=most, in_blocks=not (stops or urgent))
        initial = self._found.chain.initial.copy()
        initial[initial != 0] = outer_product(
            [own.initial[own.initial != 0] for own in wiring.leaves]
        )
        self._chain = replace(self._found.chain, initial=initial)
        self.shape = (self._chain.size,)

    @classmethod
    def within(cls, wiring: Wiring, most: int) -> Self | None:
        """Find the reachable states, or return None if they are more than `most` or than fit."""
        try:
            return cls(wiring, most)
        except TooLargeError:
            return None

    @property
    def chain(self) -> SweptChain:
        return self._chain

    def chain_at(self, factors: Array) -> SweptChain:
        return self._chain.scaled(factors)

    def with_rates(self, wiring: Wiring) -> Self:
        other = copy.copy(self)
        vars(other).pop("generator", None)
        other.wiring = wiring
        vars(other)["_chain"] = self.chain_at(wiring.weights() / self.wiring.weights())
        return other

    @property
    def _packed(self) -> Array:
        return self._found.packed

    @cached_property
    def order(self) -> Array:
        """The numbers of the states, sorted as in the product."""
        return np.lexsort(self._packed.T).astype(np.int32)

    def states_of(self, group: range) -> Array:
        require_dense([self.wiring.size_of(group)], "The numbering of these states", 2**62)
        joint = self._found.variable(group.start, self._packed)
        for k in group[1:]:
            joint = joint * self.wiring.sizes[k] + self._found.variable(k, self._packed)
        return joint

    def flows(self, p: Array, u: Array) -> Array:
        found = self._chain.flows(p, u)
        return np.pad(found, ((0, 0), (0, len(self.wiring.names()) - found.shape[1])))

    def _matrix(self, chosen: Array) -> Sparse:
        require_memory(_BYTES_PER_MOVE * self.chain.moves, "The matrix on the reachable states")
        matrix = self.chain.matrix(chosen)[self.order][:, self.order]
        matrix.sort_indices()
        return sp.csr_array(matrix)

    def fired(self, event: str | None) -> Sparse:
        """Return the rates of an event; for None, those that nobody observes."""
        return self._matrix(np.array([name == event for name in self.wiring.names()], float))

    def moves(self) -> Sparse:
        """Return all rates between different states."""
        moves = self._matrix(np.ones(len(self.wiring.names())))
        return sp.csr_array(moves - sp.diags_array(moves.diagonal()))

    @cached_property
    def generator(self) -> Sparse:
        """The generator, as a matrix."""
        moves = self.moves()
        return sp.csr_array(moves - sp.diags_array(row_sums(moves)))

    def initial(self) -> Array:
        """Return the distribution of the first state, in the order of the matrices."""
        return np.asarray(self.chain.start()[self.order])

    def explain(self) -> str:
        return self._found.explain()
