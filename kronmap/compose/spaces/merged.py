"""Merging leaves that move together, so that a product of fewer leaves holds what is reachable.

Two leaves become one whose states are the pairs that they can reach, if the others never held
them back. The generator stays a sum of Kronecker products (Buchholz and Kemper, 2004).
"""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from kronmap.compose.component import Component
from kronmap.compose.dependence import products_of
from kronmap.compose.spaces.base import StateSpace
from kronmap.compose.spaces.product import ProductSpace
from kronmap.compose.terms import Move
from kronmap.compose.wiring import Wiring
from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.markov.small_chains import reachable
from kronmap.linalg.memory import count_text

_MOST_PAIRS = 2**18  # Of states, that are looked at for two leaves.
_WORTHWHILE = 0.9  # The largest share of those that may be reachable.


class Merger(NamedTuple):
    """The leaf `second` joins `first`, and keeps one state itself. `kept` numbers their pairs."""

    first: int
    second: int
    orders: tuple[int, int]
    kept: Array

    def applied(self, move: Move) -> Move:
        """Return a move on the merged leaves."""
        pair = self.first, self.second
        others = {k: M for k, M in move.matrices.items() if k not in pair}
        if len(others) == len(move.matrices):
            return move
        joint = _joint(move, pair, self.orders)[self.kept][:, self.kept]
        return Move(move.weight, others | {self.first: joint})


def _joint(move: Move, pair: Sequence[int], orders: Sequence[int]) -> Sparse:
    factors = [move.matrices.get(k, sp.eye_array(n)) for k, n in zip(pair, orders, strict=True)]
    first, second = map(sp.csr_array, factors)
    return sp.csr_array(sp.kron(first, second))


def _coupled_pairs(moves: Sequence[Move]) -> set[tuple[int, int]]:
    """Return the pairs of leaves that some move changes at once."""
    pairs: set[tuple[int, int]] = set()
    for move in moves:
        changing = [k for k, M in move.matrices.items() if M.sum() > M.diagonal().sum()]
        pairs.update(combinations(sorted(changing), 2))
    return pairs


def _mergers(leaves: Sequence[Component], moves: Sequence[Move]) -> Iterator[Merger]:
    """Yield the pairs of leaves that can reach few of their joint states."""
    for pair in sorted(_coupled_pairs(moves)):
        first, second = (leaves[k] for k in pair)
        orders = first.order, second.order
        own = [move for move in moves if not move.matrices.keys().isdisjoint(pair)]
        entries = (math.prod(_entries(move, k, leaves[k].order) for k in pair) for move in own)
        if math.prod(orders) > _MOST_PAIRS or sum(entries) > 64 * _MOST_PAIRS:
            continue
        graph = reduce(sp.csr_array.__add__, (_joint(move, pair, orders) for move in own))
        kept = reachable(graph, np.kron(first.initial, second.initial) != 0)
        if kept.mean() <= _WORTHWHILE:
            yield Merger(*pair, orders, np.flatnonzero(kept))


def ways_back(wiring: Wiring) -> list[Move]:
    """Return moves that take each pair of leaves back to its start, from what it cannot reach.

    They change nothing that the start leads to. But the other states could form closed classes, and
    a tensor train holds those too.
    """
    moves = wiring.all_moves()
    ways = []
    for first, second, orders, kept in _mergers(wiring.leaves, moves):
        is_lost = np.ones(orders)
        is_lost.flat[kept] = 0
        own = [move for move in moves if not move.matrices.keys().isdisjoint((first, second))]
        rate = min(move.highest_rate() for move in own)
        for masks in products_of(is_lost):
            starts = (wiring.leaves[k].initial for k in (first, second))
            resets = map(sp.csr_array, map(np.outer, masks, starts))
            ways.append(Move(rate, dict(zip((first, second), resets, strict=True))))
    return ways


def _entries(move: Move, k: int, order: int) -> int:
    return int((move.matrices[k] != 0).sum()) if k in move.matrices else order


class MergedSpace(ProductSpace):
    """The product of the leaves after all mergers that pay. It is asked about those before.

    Attributes:
        mergers: In the order in which they were made.
    """

    def __init__(self, wiring: Wiring) -> None:
        self.mergers: list[Merger] = []
        # For each given leaf, the merged one that holds it, and its state in each state of that.
        self._homes = [(k, np.arange(size)) for k, size in enumerate(wiring.sizes)]
        leaves = list(wiring.leaves)
        moves = wiring.all_moves()
        while merger := next(_mergers(leaves, moves), None):
            first, second, orders, kept = merger
            self.mergers.append(merger)
            moves = [merger.applied(move) for move in moves]
            initial = np.kron(leaves[first].initial, leaves[second].initial)[kept]
            leaves[first] = Component(initial, {})
            leaves[second] = Component([1], {})
            parts = dict(zip((first, second), np.divmod(kept, orders[1]), strict=True))
            for k, (home, states) in enumerate(self._homes):
                if home in parts:
                    self._homes[k] = first, states[parts[home]]
        super().__init__(wiring, Wiring(leaves, [], moves))

    def with_rates(self, wiring: Wiring) -> Self:
        other = copy.copy(self)
        for name in ("generator", "chain"):
            vars(other).pop(name, None)
        factors = wiring.weights() / self.wiring.weights()
        moves = [move.times(own) for move, own in zip(self.own.local, factors, strict=True)]
        other.wiring, other.own = wiring, Wiring(self.own.leaves, [], moves)
        return other

    def states_of(self, group: range) -> Array:
        joint = np.zeros([1] * len(self.shape), np.int64)
        for k in group:
            home, states = self._homes[k]
            shape = [-1 if axis == home else 1 for axis in range(len(self.shape))]
            joint = joint * self.wiring.sizes[k] + states.reshape(shape)
        return joint

    to_product = StateSpace.to_product
    from_product = StateSpace.from_product

    def explain(self) -> str:
        homes = [home for home, _ in self._homes]
        merged = [
            " and ".join(str(k) for k, home in enumerate(homes) if home == first)
            for first in sorted({home for home in homes if homes.count(home) > 1})
        ]
        return (
            f"The plain components {'; '.join(merged)} move together, so they are merged. That"
            f" leaves {count_text(self.size)} of {count_text(math.prod(self.wiring.sizes))}"
            " combinations, on which the generator stays in Kronecker factors."
        )
