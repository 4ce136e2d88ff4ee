"""A chain as the list of its moves, in six bytes each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Costs
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.markov.swept.sweeps import NOTHING
from kronmap.linalg.memory import count_text
from kronmap_kernels.states import sweeps as kernels

_MANY_LAYERS = 8
_CARRYING_SWEEPS = 12
_NEGLIGIBLE = 1e-4  # Of one state's share at the start.
_DRAINING_SWEEPS = 40


@dataclass(frozen=True, kw_only=True)
class ListedChain(SweptChain):
    """The moves, among which may be loops, and the action of each code of a rate.

    States are numbered breadth first.
    """

    rows: kernels.SparseMoves
    actions: Array

    @classmethod
    def of(cls, matrices: Sequence[Sparse], initial: Array) -> Self:
        """Return the chain with one matrix for each action."""
        size = len(initial)
        side_by_side = sp.csr_array(sp.hstack(matrices))
        actions, columns = np.divmod(side_by_side.indices, size)
        starts, codes = (
            side_by_side.indptr.astype(np.int64),
            np.arange(len(columns), dtype=np.uint32),
        )
        rows = kernels.SparseMoves(
            starts, columns.astype(np.int32), codes, side_by_side.data, np.empty(size)
        )
        kernels.sum_leaving(rows)
        stopped = np.zeros(size, bool)
        return cls(
            rows=rows, actions=actions, report=lambda *_: None, initial=initial, stopped=stopped
        )

    @property
    def unstopped_leaving(self) -> Array:
        return self.rows.leaving

    @property
    def moves(self) -> int:
        return len(self.rows.columns)

    @property
    def action_count(self) -> int:
        return int(self.actions.max(initial=0)) + 1

    @property
    def costs(self) -> Costs:
        elimination = self.size * self.bandwidth**2
        if self.size <= costs.EXACT_STATES:
            return Costs(elimination, iteration=math.inf)
        iteration = costs.GAUSS_SEIDEL_PER_MOVE * self.moves
        return Costs(elimination if self.moves <= costs.most_moves() else math.inf, iteration)

    @property
    def product_cost(self) -> float:
        return costs.PER_CALL + costs.PRODUCT_PER_MOVE * self.moves

    @cached_property
    def bandwidth(self) -> int:
        """The largest distance between the numbers of a move's two states; at least 1."""
        return max(long_loop(self.moves, kernels.bandwidth, self.rows), 1)

    @cached_property
    def _reaches(self) -> Array:
        reaches = np.empty(self.size, np.int32)
        kernels.reaches(self.rows, self.stopped, reaches)
        return reaches

    def reach(self, count: int) -> int:
        return int(self._reaches[count - 1])

    def product(self, x: Array, out: Array, backward: bool = False) -> None:
        kernel = kernels.backward_product if backward else kernels.product
        kernel(self.rows, self.stopped, x, out)

    def step(self, x: Array, out: Array, backward: bool = False) -> None:
        kernels.step(self.rows, self.stopped, backward, x, out)

    def _with_rates(self, rates: Array, codes: Array, actions: Array) -> Self:
        rows = self.rows._replace(rates=rates, codes=codes, leaving=np.empty(self.size))
        kernels.sum_leaving(rows)
        return replace(self, rows=rows, actions=actions)

    def scaled(self, factors: Array) -> Self:
        rates = self.rows.rates * factors[self.actions]
        return self._with_rates(rates, self.rows.codes, self.actions)

    def less(self, other: Self, factor: float) -> Self | None:
        own, others = self.rows, other.rows
        if not np.array_equal(own.columns, others.columns):
            return None
        if np.array_equal(own.codes, others.codes):
            return self._with_rates((own.rates - others.rates) * factor, own.codes, self.actions)
        rates = (own.rates[own.codes] - others.rates[others.codes]) * factor
        return self._with_rates(
            rates, np.arange(self.moves, dtype=np.uint32), self.actions[own.codes]
        )

    def flows(self, p: Array, u: Array) -> Array:
        by_code = np.zeros((2, len(self.rows.rates)))
        long_loop(self.moves, kernels.flows, self.rows, p, u, by_code)
        return np.array([np.bincount(self.actions, own, self.action_count) for own in by_code])

    def sweep(
        self, pending: Array, times: Array = NOTHING, ended: Array = NOTHING, shift: float = 0.0
    ) -> None:
        long_loop(self.moves, kernels.sweep, self.rows, self.stopped, shift, pending, times, ended)

    def change(self, pending: Array, out: Array, shift: float = 0.0) -> None:
        long_loop(self.moves, kernels.sweep_change, self.rows, self.stopped, shift, pending, out)

    def passed_through(self) -> Array | None:
        mass, waits = self.start(), np.zeros(self.size, np.int32)
        left = long_loop(self.moves, kernels.pass_through, self.rows, self.stopped, mass, waits)
        return None if left else mass

    def returned(self, times: Array) -> Array:
        pending = np.zeros(self.size)
        kernels.returned(self.rows, times, pending)
        return pending

    def substitute_backward(self, b: Array, out: Array, shift: float) -> None:
        kernels.substitute_backward(self.rows, self.stopped, shift, b, out)

    def from_everywhere(self) -> Array:
        """In a chain of many layers, the even distribution first drifts through them."""
        x = np.full(self.size, 1 / self.size)
        if self.size > _MANY_LAYERS * self.bandwidth:
            for _ in range(_CARRYING_SWEEPS):
                self.sweep(x)
            limits = self.bandwidth, _NEGLIGIBLE / self.size, _DRAINING_SWEEPS
            long_loop(self.moves, kernels.drain, self.rows, x, *limits)
        return x

    def matrix(self, weights: Array) -> Sparse:
        rows = self.rows
        rates = (rows.rates * weights[self.actions])[rows.codes]
        starts = rows.starts.astype(sp.get_index_dtype(maxval=self.moves))
        matrix = sp.csr_array((rates, rows.columns.copy(), starts), shape=(self.size, self.size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def rate_of(self, chosen: Array) -> Array:
        out = np.empty(self.size)
        weights = self.rows.rates * chosen[self.actions]
        long_loop(self.moves, kernels.weighted_rates, self.rows, weights, out)
        return out

    def ancestors(self, targets: Array, stopped: Array) -> Array:
        marked = targets.copy()
        backward = False
        width = int(np.clip(self.bandwidth, 64, 2**14))
        arguments = self.rows, stopped, marked
        while long_loop(self.size, kernels.mark_ancestors, *arguments, backward, width):
            backward = not backward
        return marked

    def explain(self, combinations: int) -> str:
        size = sum(array.nbytes for array in self.rows) / 2**20
        return (
            f"{self.size:,} of {count_text(combinations)} combinations are reachable, and they are"
            f" listed. Their {self.moves:,} moves are a sparse matrix of {size:,.1f} MiB, with a"
            f" code for each of {len(self.rows.rates):,} rates."
        )
