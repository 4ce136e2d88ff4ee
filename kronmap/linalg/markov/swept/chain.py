"""What a list of moves and blocks of factors have in common: actions, a graph, and sweeps."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.chain import Chain, Iteration, StepProgress, WrittenChain
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.iterative.bicgstab import System
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.storages import MatrixChain
from kronmap.linalg.markov.swept.sweeps import Sweeps, SweptIteration

_LEAST_SWEEPS = 1000


@dataclass(frozen=True, kw_only=True)
class SweptChain(Chain, Sweeps):
    """A chain on its reachable states, which are numbered roughly as they come after the start.

    Attributes:
        initial: The chance of starting in each of the first few states.
        stopped: The mask of the states in which the chain stays.
    """

    report: StepProgress
    initial: Array
    stopped: Array
    is_discrete: bool = False
    solve_products = 50

    def stopping(self, stopped: Array, start: Array | None = None) -> Self:
        """Return the chain that stays in the states of a mask, perhaps with another start."""
        return replace(self, stopped=stopped, initial=self.initial if start is None else start)

    @property
    @abstractmethod
    def unstopped_leaving(self) -> Array:
        """The rate at which each state is left, unless it is stopped."""

    @property
    @abstractmethod
    def moves(self) -> int:
        """The number of moves."""

    @property
    @abstractmethod
    def action_count(self) -> int:
        """The actions are numbered up to here."""

    @abstractmethod
    def matrix(self, weights: Array) -> Sparse:
        """Return the sum of the moves, loops among them, with a weight for each action."""

    @abstractmethod
    def rate_of(self, chosen: Array) -> Array:
        """Return the rate at which the actions in a mask fire in each state."""

    @abstractmethod
    def step(self, x: Array, out: Array, backward: bool = False) -> None:
        """Multiply by the moves and loops. A state that is stopped or has none has a loop of 1."""

    @abstractmethod
    def scaled(self, factors: Array) -> Self:
        """Return the chain with each action's rates multiplied by a factor."""

    @abstractmethod
    def less(self, other: Self, factor: float) -> Self | None:
        """Return a multiple of the difference of two chains' rates; None if their moves differ."""

    @abstractmethod
    def flows(self, p: Array, u: Array) -> Array:
        """Sum rate * p_i * (u_j - u_i) over each action's moves; in a second row, its size."""

    @abstractmethod
    def ancestors(self, targets: Array, stopped: Array) -> Array:
        """Return the mask of the states that lead to a target, without passing a stopped one."""

    @abstractmethod
    def substitute_backward(self, b: Array, out: Array, shift: float) -> None:
        """Solve (shift I - Q) out = b, as if the chain had only its moves to later states.

        The result is 0 in the stopped states.
        """

    @abstractmethod
    def explain(self, combinations: int) -> str:
        """Say how the generator is held, for a model whose parts have so many joint states."""

    @property
    def size(self) -> int:
        return len(self.stopped)

    @cached_property
    def leaving(self) -> Array:
        rates = self.unstopped_leaving
        return rates * ~self.stopped if self.stopped.any() else rates

    @property
    def generator(self) -> Sparse:
        return sp.csr_array(self.to_sparse() - sp.diags_array(self.leaving))

    @property
    def most_sweeps(self) -> float:
        return _LEAST_SWEEPS + self.costs.elimination / self.product_cost

    def progress(self, share: float, doing: str) -> None:
        self.report(share, doing)

    def start(self) -> Array:
        start = np.zeros(self.size)  # Unlike padding, this writes no page of zeros.
        start[: len(self.initial)] = self.initial
        return start

    def passed_through(self) -> Array | None:
        """Return each state's time, or a stopped one's chance, if no state can come twice."""
        return None

    def iteration(self, settings: SolverSettings, guess: Array | None) -> Iteration | None:
        if self.size == 1 or not self.returns_to_first():
            return None
        pending = self.start() if guess is None else self.pending_under(guess)
        return SweptIteration(self, pending, settings.tol)

    def pending_under(self, x: Array) -> Array:
        """Return what a sweep would start with, if its times were a guessed stationary vector."""
        pending = self.returned(x)
        return np.asarray(pending / pending.sum()) if pending.any() else self.start()

    def system(self, shift: float, backward: bool) -> System:
        if not backward:  # A sweep is the product and the preconditioner in one.
            return System(partial(self.change, shift=shift), finish=partial(self._times, shift))
        staying = np.flatnonzero(self.stopped) if shift else np.zeros(0, int)
        z = np.empty(self.size)

        def product(x: Array, out: Array) -> None:
            self.product(x, out, backward)
            if shift:
                out -= shift * x

        def precondition(b: Array) -> Array:
            self.substitute_backward(b, z, shift)
            z[staying] = b[staying] / (shift or 1.0)
            return z

        return System(product, precondition)

    def _times(self, shift: float, pending: Array) -> Array:
        times, ended = np.empty((2, self.size))
        self.sweep(pending.copy(), times, ended, shift)
        return np.asarray(times + ended / shift if shift else times)

    def written(self) -> WrittenChain | None:
        if self.moves > costs.most_moves():
            return None
        self.report(0.0, "solving without subtraction")
        return WrittenChain(MatrixChain(self.to_sparse(), self.start()))

    def returns_to_first(self) -> bool:
        """Tell whether every state leads to the first."""
        return bool(self.ancestors(np.eye(1, self.size, dtype=bool)[0], self.stopped).all())

    def nowhere(self) -> Array:
        """Return the mask of no state."""
        return np.zeros(self.size, bool)

    def to_sparse(self) -> Sparse:
        """Return the moves between different states."""
        moves = self.matrix(np.ones(self.action_count))
        if self.stopped.any():
            moves.data *= np.repeat(~self.stopped, np.diff(moves.indptr))
        return sp.csr_array(moves_of(moves))
