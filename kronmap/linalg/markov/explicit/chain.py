"""A chain that is stored by rows, and what its graph alone tells."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain, Costs, Iteration, WrittenChain
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.explicit.sweeps import GaussSeidel, StepProgress, SweptIteration
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.storages import MatrixChain
from kronmap.linalg.memory import count_text
from kronmap_kernels.states.sweeps import (
    SparseMoves,
    bandwidth,
    jump,
    mark_ancestors,
    weighted_rates,
)

_MOVES_AT_ONCE = 2**26


@dataclass(frozen=True)
class ExplicitChain(Chain):
    """The moves, among which may be loops, and the action of each code of a rate.

    States are numbered breadth first. `initial` has the chance of starting in each of the first
    few. The chain stays in a state that is `stopped`.
    """

    rows: SparseMoves
    actions: Array
    progress: StepProgress
    initial: Array
    stopped: Array
    most_jumps = 10**8

    def stopping(self, stopped: Array, start: Array | None = None) -> Self:
        """Return the chain that stays in the states of a mask, perhaps with another start."""
        return replace(self, stopped=stopped, initial=self.initial if start is None else start)

    @property
    def size(self) -> int:
        return len(self.stopped)

    @property
    def leaving(self) -> Array:
        return self.rows.leaving * ~self.stopped if self.stopped.any() else self.rows.leaving

    @property
    def generator(self) -> Sparse:
        moves = sp.diags_array(1.0 * ~self.stopped) @ self.to_sparse()
        return sp.csr_array(moves - sp.diags_array(self.leaving))

    @property
    def costs(self) -> Costs:
        elimination = self.size * self.bandwidth**2
        if self.size <= costs.EXACT_STATES:
            return Costs(elimination, iteration=math.inf)
        iteration = costs.GAUSS_SEIDEL_PER_MOVE * self.moves
        return Costs(elimination if self.moves <= costs.most_moves() else math.inf, iteration)

    @property
    def jump_cost(self) -> float:
        return costs.JUMP_PER_MOVE * self.moves

    @property
    def sweeps(self) -> GaussSeidel:
        """Its Gauss-Seidel sweeps."""
        return GaussSeidel(self.rows, self.stopped, self.progress)

    @property
    def moves(self) -> int:
        """The number of moves."""
        return len(self.rows.columns)

    @cached_property
    def bandwidth(self) -> int:
        """The largest distance between the numbers of a move's two states; at least 1."""
        return max(long_loop(self.moves, bandwidth, self.rows), 1)

    def start(self) -> Array:
        return np.pad(self.initial, (0, self.size - len(self.initial)))

    def iteration(self, settings: SolverSettings, guess: Array | None) -> Iteration | None:
        if not self.returns_to_first() or self.size == 1:
            return None
        return SweptIteration(self.sweeps, self.start(), self.bandwidth, settings.tol)

    def written(self) -> WrittenChain | None:
        if self.moves > costs.most_moves():
            return None
        self.progress(0.0, "solving without subtraction")
        return WrittenChain(MatrixChain(self.to_sparse(), self.start()))

    def mixture(self, start: Array, weights: Array, least: float) -> tuple[Array, float]:
        """Only the first states are visited for as long as the later ones are rare."""
        rate = float(self.leaving.max())
        vectors = np.zeros((3, self.size))
        vectors[0] = start
        reach = int(np.flatnonzero(start).max(initial=0)) + 1
        done = 0
        lost = 0.0
        while done < len(weights):
            steps = int(np.clip(_MOVES_AT_ONCE / (self.rows.starts[reach] + 1), 1, 64 + done))
            some = np.array(weights[done : done + steps])
            arguments = self.rows, self.stopped, vectors, rate, some, least, reach
            reach, dropped = long_loop(steps * self.moves, jump, *arguments)
            lost += dropped
            done += steps
            self.progress(min(done / len(weights), 1.0), "following the chain in time")
        return vectors[2].copy(), lost

    def returns_to_first(self) -> bool:
        """Tell whether every state leads to the first."""
        return bool(self.ancestors(np.eye(1, self.size, dtype=bool)[0], self.stopped).all())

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
