"""Every combination of the components' states, with the generator in factors (Plateau, 1985)."""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Self

import numpy as np
import scipy.sparse as sp

from kronmap.compose.spaces.base import StateSpace
from kronmap.compose.spaces.listed import ListedSpace
from kronmap.compose.terms import Move, as_lazy
from kronmap.compose.wiring import Wiring
from kronmap.linalg.arrays import Array, outer_product
from kronmap.linalg.markov.chain import Chain, WrittenChain
from kronmap.linalg.markov.generators import require_solver_memory
from kronmap.linalg.markov.storages import OperatorChain
from kronmap.linalg.markov.swept.blocks import Entries, product_flows
from kronmap.linalg.memory import count_text, require_memory
from kronmap.linalg.operators.operator import Operator


def generator_of(moves: Sequence[Move], sizes: Sequence[int]) -> Operator:
    """Return the generator of some moves. Its diagonal too is held in factors."""
    changing = list(filter(None, (move.changes_state() for move in moves if move.weight)))
    return as_lazy([*changing, *(move.staying() for move in changing)], sizes)


class ProductSpace(StateSpace):
    """The product of some leaves.

    Attributes:
        own: The wiring on those leaves.
    """

    def __init__(self, wiring: Wiring, own: Wiring | None = None) -> None:
        super().__init__(wiring)
        self.own = own or wiring
        self.shape = tuple(self.own.sizes)

    @cached_property
    def generator(self) -> Operator:
        """The generator, as an operator."""
        return generator_of(self.own.all_moves(), self.shape)

    @cached_property
    def chain(self) -> Chain:
        return _ProductChain(self, np.ones(len(self.own.all_moves())))

    def chain_at(self, factors: Array) -> Chain:
        return _ProductChain(self, factors)

    def with_rates(self, wiring: Wiring) -> Self:
        return type(self)(wiring)

    def require_vector(self) -> None:
        """Refuse a space that is too large for one vector."""
        require_memory(8 * self.size, "A vector over these states (format='tt' needs none)")

    def initial(self) -> Array:
        """Return the distribution of the first state."""
        self.require_vector()
        return outer_product([leaf.initial for leaf in self.own.leaves])

    def states_of(self, group: range) -> Array:
        shape = [n if k in group else 1 for k, n in enumerate(self.shape)]
        return np.arange(math.prod(shape)).reshape(shape)

    def to_product(self, x: Array) -> Array:
        return x

    def from_product(self, values: Array) -> Array:
        return values

    @cached_property
    def _halves(self) -> list[tuple[Entries, Entries]]:
        """Each move as the product of two factors, of about the root of the size."""
        cut = int(np.searchsorted(np.cumsum(np.log(self.shape)), math.log(self.size) / 2))

        def formed(move: Move, axes: range, stride: int) -> Entries:
            factors = (move.matrices.get(k, sp.eye_array(self.shape[k])) for k in axes)
            M = reduce(
                lambda a, b: sp.kron(a, sp.coo_array(b), "coo"), factors, sp.coo_array([[1.0]])
            )
            return Entries(stride * M.row.astype(np.int64), stride * M.col.astype(np.int64), M.data)

        left, right = range(cut), range(cut, len(self.shape))
        stride = math.prod(self.shape[cut:])
        return [(formed(own, left, stride), formed(own, right, 1)) for own in self.own.all_moves()]

    def flows(self, p: Array, u: Array) -> Array:
        weights = [move.weight for move in self.own.all_moves()]
        found = [product_flows(left, right, p, u) for left, right in self._halves]
        return np.asarray(np.reshape(found, (-1, 2)).T * weights)

    def explain(self) -> str:
        return (
            f"The generator stays in Kronecker factors, on all {count_text(self.size)} combinations"
            " of the components' states. So many of them are reachable that a list would take more"
            " memory."
        )


class _ProductChain(OperatorChain):
    """The chain on a product space, which is written out on its reachable states."""

    def __init__(self, space: ProductSpace, factors: Array) -> None:
        require_solver_memory(space.size)
        moves = [move.times(own) for move, own in zip(space.own.all_moves(), factors, strict=True)]
        changing = list(filter(None, map(Move.changes_state, moves)))
        plain = ProductSpace(space.own)
        loops = [move.loops() for move in changing]
        leaving = plain.rates_of([*changing, *(own.times(-1) for own in loops if own)])
        super().__init__(generator_of(moves, space.shape), leaving=np.maximum(leaving, 0))
        self._space = space
        self._factors = factors

    def start(self) -> Array:
        return self._space.initial()

    def written(self) -> WrittenChain | None:
        listed = ListedSpace.within(self._space.own, self.size)
        if listed is None:
            return None
        places = listed.states_of(range(len(self._space.shape)))
        is_plain = (self._factors == 1).all()
        return WrittenChain(listed.chain if is_plain else listed.chain_at(self._factors), places)
