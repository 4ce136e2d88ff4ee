"""A chain that is stored by rows, and what its graph alone tells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.memory import count_text
from kronmap_kernels.states.sweeps import SparseMoves, bandwidth, mark_ancestors, weighted_rates

#: Called with the share of a step that is done, and with what is being done.
StepProgress: TypeAlias = Callable[[float, str], object]


@dataclass(frozen=True)
class CodedChain:
    """The moves, among which may be loops, and the action of each code.

    `initial` has the chance of starting in each of the first few states.
    """

    rows: SparseMoves
    actions: Array
    progress: StepProgress
    initial: Array

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.rows.leaving)

    @property
    def moves(self) -> int:
        """The number of moves."""
        return len(self.rows.columns)

    @cached_property
    def bandwidth(self) -> int:
        """The largest distance between the numbers of a move's two states; at least 1."""
        return max(long_loop(self.moves, bandwidth, self.rows), 1)

    def start(self) -> Array:
        """Return the distribution at time 0."""
        return np.pad(self.initial, (0, self.size - len(self.initial)))

    def nowhere(self) -> Array:
        """Return the mask of no state."""
        return np.zeros(self.size, bool)

    def matrix(self, weights: Array) -> Sparse:
        """Return the sum of the moves, with a weight for each action."""
        rows = self.rows
        rates = (rows.rates * weights[self.actions])[rows.codes]
        starts = rows.starts.astype(sp.get_index_dtype(maxval=self.moves))
        matrix = sp.csr_array((rates, rows.columns.copy(), starts), shape=(self.size, self.size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def to_sparse(self) -> Sparse:
        """Return the moves between different states."""
        return sp.csr_array(moves_of(self.matrix(np.ones(self.actions.max(initial=0) + 1))))

    def rate_of(self, chosen: Array) -> Array:
        """Return the rate at which the actions in a mask fire in each state."""
        out = np.empty(self.size)
        weights = self.rows.rates * chosen[self.actions]
        long_loop(self.moves, weighted_rates, self.rows, weights, out)
        return out

    def ancestors(self, targets: Array, stopped: Array) -> Array:
        """Return the mask of the states that lead to a target, without passing a stopped one."""
        marked = targets.copy()
        backward = False
        width = int(np.clip(self.bandwidth, 64, 2**14))
        while long_loop(self.size, mark_ancestors, self.rows, stopped, marked, backward, width):
            backward = not backward
        return marked

    def explain(self, combinations: int) -> str:
        """Say how the generator is held, for a model whose parts have so many joint states."""
        size = sum(array.nbytes for array in self.rows) / 2**20
        return (
            f"{self.size:,} of {count_text(combinations)} combinations are reachable, so they are"
            f" listed. Their {self.moves:,} moves are a sparse matrix of {size:,.1f} MiB, with a"
            f" code for each of {len(self.rows.rates):,} rates."
        )
