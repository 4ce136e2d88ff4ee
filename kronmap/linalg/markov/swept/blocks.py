"""A chain in blocks of Kronecker factors (Buchholz, 1999).

The model is cut into a left and a right half. Left states that can meet the same right states form
a *class*, so the reachable states are a union of products. Between two classes, each action is a
sum of Kronecker products A x B, whose factors have about the root of the chain's size.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Costs
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.markov.swept.sweeps import NOTHING
from kronmap.linalg.memory import count_text
from kronmap_kernels.states import blocks as kernels
from kronmap_kernels.threads import invite, thread_count

_THREADED_STATES = 2**17
_ROUNDING = 1e-14
_NO_INDICES = np.zeros(0, np.int64)


class Entries(NamedTuple):
    """A sparse factor."""

    origins: Array
    targets: Array
    rates: Array

    def where(self, mask: Array) -> "Entries":
        """Return some of the entries."""
        return Entries(*(own[mask] for own in self))

    def flipped(self, is_flipped: bool) -> "Entries":
        """Return the transpose, if that is asked for."""
        return Entries(self.targets, self.origins, self.rates) if is_flipped else self


NO_ENTRIES = Entries(_NO_INDICES, _NO_INDICES, np.zeros(0))


def joined(parts: Sequence[Entries]) -> Entries:
    """Return the sum of some factors."""
    return Entries(*map(np.concatenate, zip(NO_ENTRIES, *parts, strict=True)))


def product_flows(left: Entries, right: Entries, p: Array, u: Array) -> tuple[float, float]:
    """Return `SweptChain.flows` for one product. The left factor's states are places in p and u."""
    places = (own.astype(np.uint64) for own in (*left[:2], *right[:2]))
    return kernels.flows(*places, left.rates.astype(float), right.rates.astype(float), p, u)  # type: ignore[call-arg]


class Block(NamedTuple):
    """One Kronecker product of an action, from one class to one class.

    Attributes:
        left: Between left states; None if those of the class stay as they are.
        right: Between places in the rows of the two classes; None if those stay as they are.
    """

    action: int
    kind: int
    left: Entries | None
    right: Entries | None

    def times(self, factor: float) -> "Block":
        """Return a multiple of it."""
        if self.left is not None:
            return self._replace(left=self.left._replace(rates=self.left.rates * factor))
        assert self.right is not None
        return self._replace(right=self.right._replace(rates=self.right.rates * factor))


class _LinkTable:
    """Collects the links of a chain, with its moves or its order of states turned round."""

    def __init__(self, classes: Array, transposed: bool, descending: bool) -> None:
        self._classes = classes
        self._transposed = transposed
        self._descending = descending
        self._matrices: list[Entries] = []
        self._links: list[tuple[Entries, int]] = []

    def _is_early(self, entries: Entries) -> Array:
        origins, targets, _ = entries
        return np.asarray(origins > targets if self._descending else origins < targets)

    def _stored(self, matrix: Entries) -> int:
        order = np.argsort(-matrix.origins if self._descending else matrix.origins, kind="stable")
        self._matrices.append(matrix.where(order))
        return len(self._matrices) - 1

    def add(self, left: Entries, right: Entries | None) -> None:
        """Add a product, without its loops."""
        left = left.flipped(self._transposed)
        stays = left.origins == left.targets
        if right is None:
            self._links.append((left.where(~stays), kernels.IDENTITY))
            return
        right = right.flipped(self._transposed)
        changing = right.where(right.origins != right.targets)
        for links, matrix in (left.where(~stays), right), (left.where(stays), changing):
            if len(links.rates) and len(matrix.rates):
                self._links.append((links, self._stored(matrix)))

    def add_within(self, kind: int, moves: Entries) -> int:
        """Add the moves inside the rows of a class. Returns the matrix of the early ones."""
        rows = np.flatnonzero(self._classes == kind)
        is_early = self._is_early(moves.flipped(self._transposed))
        self.add(Entries(rows, rows, np.ones(len(rows))), moves.where(~is_early))
        return self._stored(moves.where(is_early).flipped(self._transposed))

    def finished(self, offsets: Array, within: Array) -> kernels.Links:
        """Return the table for the kernels."""
        links = joined([own for own, _ in self._links])
        numbers = np.repeat(
            [number for _, number in self._links], [len(own.rates) for own, _ in self._links]
        ).astype(np.int64)
        halves = 2 * links.targets + ~self._is_early(links)
        order = np.lexsort((numbers, halves))
        starts = np.searchsorted(halves[order], np.arange(2 * len(self._classes) + 1))
        sources = links.origins[order].astype(np.int64)
        levels = np.empty(len(self._classes), np.int64)
        kernels.number_levels(starts, sources, self._descending, levels)
        entries = joined(self._matrices)
        return kernels.Links(
            offsets,
            starts,
            sources,
            links.rates[order],
            numbers[order],
            within[self._classes],
            spans=np.cumsum([0, *(len(own.rates) for own in self._matrices)]),
            origins=entries.origins.astype(np.uint32),
            targets=entries.targets.astype(np.uint32),
            rates=entries.rates,
            order=np.argsort(levels, kind="stable"),
            levels=np.cumsum([0, *np.bincount(levels)]),
        )


@dataclass(frozen=True)
class Factors:
    """The blocks of a generator.

    Attributes:
        classes: That of each left state.
        lengths: The right states of each class.
    """

    classes: Array
    lengths: Array
    blocks: Sequence[Block]
    _tables: dict[tuple[Any, ...], kernels.Links] = field(default_factory=dict)

    @cached_property
    def offsets(self) -> Array:
        """Where each left state's row begins, and where the last ends."""
        return np.append(0, np.cumsum(self.lengths[self.classes]))

    def left_of(self, block: Block) -> Entries:
        """Return a block's left factor, written out."""
        if block.left is not None:
            return block.left
        rows = np.flatnonzero(self.classes == block.kind)
        return Entries(rows, rows, np.ones(len(rows)))

    def right_of(self, block: Block) -> Entries:
        """Return a block's right factor, written out."""
        places = np.arange(self.lengths[block.kind])
        return block.right or Entries(places, places, np.ones(len(places)))

    @cached_property
    def moves(self) -> int:
        """The entries that the products would have if they were formed."""
        return sum(
            len(self.left_of(own).rates) * len(self.right_of(own).rates) for own in self.blocks
        )

    @property
    def entries(self) -> int:
        """The entries that the factors have."""
        return sum(len(own.rates) for block in self.blocks for own in block[2:] if own)

    def rates(self, weights: Array, loops: bool) -> Array:
        """Return the sum of each state's moves, with a weight for each action."""
        out = np.zeros(self.offsets[-1])
        for block in (own for own in self.blocks if weights[own.action]):
            left, right = self.left_of(block), self.right_of(block)
            stays = (left.origins == left.targets) & (not loops)
            changing = right.where(right.origins != right.targets)
            for links, matrix in (left.where(~stays), right), (left.where(stays), changing):
                rows, places = np.unique(links.origins, return_inverse=True)
                totals = np.bincount(places, links.rates, len(rows)) * weights[block.action]
                sums = np.bincount(matrix.origins, matrix.rates, self.lengths[block.kind])
                kernels.add_outer(self.offsets, rows, totals.astype(float), sums.astype(float), out)
        return out

    @cached_property
    def leaving(self) -> Array:
        """The rate at which each state is left."""
        return self.rates(np.ones(max(own.action for own in self.blocks) + 1), loops=False)

    def matrix(self, weights: Array) -> Sparse:
        """Form the products, with a weight for each action."""
        parts = []
        for block in (own for own in self.blocks if weights[own.action]):
            left, right = self.left_of(block), self.right_of(block)
            origins = np.add.outer(self.offsets[left.origins], right.origins).ravel()
            targets = np.add.outer(self.offsets[left.targets], right.targets).ravel()
            rates = np.outer(weights[block.action] * left.rates, right.rates).ravel()
            parts.append(Entries(origins, targets, rates))
        origins, targets, rates = joined(parts)
        return sp.csr_array((rates, (origins, targets)), shape=(self.offsets[-1],) * 2)

    def links(self, transposed: bool, descending: bool, dtype: np.dtype[Any]) -> kernels.Links:
        """Return the table for the kernels."""
        key = transposed, descending, dtype
        if key not in self._tables and dtype != np.float64:
            table = self.links(transposed, descending, np.dtype(float))
            narrow = {"weights": table.weights.astype(dtype), "rates": table.rates.astype(dtype)}
            self._tables[key] = table._replace(**narrow)
        if key not in self._tables:
            links = _LinkTable(self.classes, transposed, descending)
            local: list[list[Entries]] = [[] for _ in self.lengths]
            for block in self.blocks:
                if block.left is not None:
                    links.add(block.left, block.right)
                elif block.right is not None:
                    local[block.kind].append(block.right)
            within = [links.add_within(kind, joined(own)) for kind, own in enumerate(local)]
            self._tables[key] = links.finished(self.offsets, np.array(within))
        return self._tables[key]


@dataclass(frozen=True, kw_only=True)
class BlockChain(SweptChain):
    """A chain whose moves are never listed."""

    factors: Factors
    _spare: dict[np.dtype[Any], Array] = field(default_factory=dict)

    @property
    def unstopped_leaving(self) -> Array:
        return self.factors.leaving

    @property
    def moves(self) -> int:
        return self.factors.moves

    @property
    def action_count(self) -> int:
        return max((own.action for own in self.factors.blocks), default=0) + 1

    @property
    def costs(self) -> Costs:
        return Costs(elimination=math.inf, iteration=0)

    @property
    def product_cost(self) -> float:
        work = min(self.moves, self.factors.entries * int(self.factors.lengths.max()))
        return costs.PER_CALL + costs.PRODUCT_PER_MOVE / 2 * work

    def run_task(
        self,
        task: int,
        vectors: tuple[Array, Array, Array],
        turned: tuple[bool, bool] = (False, False),
        shift: float = 0.0,
    ) -> None:
        """Call `over_rows` on all threads. `turned` says: transposed, and from the last state."""
        given, x, out = (own if len(own) else own.astype(vectors[1].dtype) for own in vectors)
        links = self.factors.links(*turned, x.dtype)
        counters = np.zeros(2 * len(links.levels), np.int64)
        rest = shift, given, x, out, counters, int(self.factors.lengths.max())

        def work() -> None:
            kernels.over_rows(links, task, self.factors.leaving, self.stopped, *rest)

        if self.size >= _THREADED_STATES:
            invite(work, thread_count() - 1)
        long_loop(self.size // 64, work)

    def product(self, x: Array, out: Array, backward: bool = False) -> None:
        has_stops = self.leaving is not self.factors.leaving
        moving = x * ~self.stopped if has_stops and not backward else x
        self.run_task(kernels.PRODUCT, (self.leaving, moving, out), (backward, backward))
        if has_stops and backward:
            out *= ~self.stopped

    @cached_property
    def _minus_staying(self) -> Array:
        totals = self.rate_of(np.ones(self.action_count, bool))
        loops = totals - self.factors.leaving
        loops[loops < _ROUNDING * totals] = 0
        return -np.where(self.stopped | (totals == 0), 1.0, loops)

    def step(self, x: Array, out: Array, backward: bool = False) -> None:
        moving = x if backward else x * ~self.stopped
        self.run_task(kernels.PRODUCT, (self._minus_staying, moving, out), (backward, backward))
        np.copyto(out, x if backward else out + x, where=self.stopped)

    def _with_blocks(self, blocks: list[Block]) -> Self:
        return replace(self, factors=Factors(self.factors.classes, self.factors.lengths, blocks))

    def scaled(self, factors: Array) -> Self:
        return self._with_blocks([own.times(factors[own.action]) for own in self.factors.blocks])

    def less(self, other: Self, factor: float) -> Self | None:
        """A x B - C x D is (A - C) x B + C x (B - D), in which equal rates cancel exactly."""
        if not isinstance(other, BlockChain) or len(other.factors.blocks) != len(
            self.factors.blocks
        ):
            return None
        blocks = []
        for own, theirs in zip(self.factors.blocks, other.factors.blocks, strict=True):
            for base, side in (own, "left"), (theirs, "right"):
                a, b = getattr(own, side), getattr(theirs, side)
                if a and not (b and np.array_equal(a.targets, b.targets)):
                    return None
                if a and (a.rates != b.rates).any():
                    change = a._replace(rates=(a.rates - b.rates) * factor)
                    blocks.append(base._replace(**{side: change}))
        return self._with_blocks(blocks)

    def flows(self, p: Array, u: Array) -> Array:
        out = np.zeros((2, self.action_count))
        offsets = self.factors.offsets
        for block in self.factors.blocks:
            origins, targets, rates = self.factors.left_of(block)
            left = Entries(offsets[origins], offsets[targets], rates)
            out[:, block.action] += product_flows(left, self.factors.right_of(block), p, u)
        return out

    def _times_for(self, pending: Array) -> Array:
        if pending.dtype not in self._spare:
            self._spare.clear()
            self._spare[pending.dtype] = np.empty_like(pending)
        return self._spare[pending.dtype]

    def sweep(
        self, pending: Array, times: Array = NOTHING, ended: Array = NOTHING, shift: float = 0.0
    ) -> None:
        times = times if len(times) else self._times_for(pending)
        self.run_task(kernels.SUBSTITUTE, (pending, times, ended), shift=shift)
        self.run_task(kernels.RETURN, (NOTHING, times, pending))

    def change(self, pending: Array, out: Array, shift: float = 0.0) -> None:
        times = self._times_for(pending)
        self.run_task(kernels.SUBSTITUTE, (pending, times, NOTHING), shift=shift)
        self.run_task(kernels.RETURN, (pending, times, out))

    def returned(self, times: Array) -> Array:
        pending = np.empty(self.size)
        self.run_task(kernels.RETURN, (NOTHING, np.array(times), pending))
        return pending

    def substitute_backward(self, b: Array, out: Array, shift: float) -> None:
        self.run_task(kernels.SUBSTITUTE, (b, out, NOTHING), (True, True), shift)

    def matrix(self, weights: Array) -> Sparse:
        return self.factors.matrix(weights)

    def rate_of(self, chosen: Array) -> Array:
        return self.factors.rates(1.0 * chosen, loops=True)

    def ancestors(self, targets: Array, stopped: Array) -> Array:
        """Sweep to and fro, with the chances of reaching what is marked, until none is new."""
        marked = targets.copy()
        passing = self.stopping(stopped | (self.factors.leaving == 0))
        inflow, chances = np.empty((2, self.size))
        descending = False
        count = -1
        while count < (count := int(np.count_nonzero(marked))) < self.size:
            np.copyto(chances, marked)
            self.run_task(kernels.PRODUCT, (chances, chances, inflow), (True, descending))
            marked |= (inflow > 0) & ~stopped
            np.multiply(marked, self.factors.leaving, out=inflow)
            passing.run_task(kernels.SUBSTITUTE, (inflow, chances, NOTHING), (True, descending))
            marked |= chances > 0
            descending = not descending
        return marked

    def explain(self, combinations: int) -> str:
        factors = self.factors
        return (
            f"{self.size:,} of {count_text(combinations)} combinations are reachable, in"
            f" {len(factors.lengths):,} blocks of products. The generator stays in Kronecker"
            f" factors, whose {factors.entries:,} entries stand for {self.moves:,} moves."
        )
