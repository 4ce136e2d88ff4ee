"""What every state space of a composition offers. Measures are written against this alone."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

import numpy as np

from kronmap.compose.terms import Move
from kronmap.compose.wiring import Wiring
from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.markov.chain import Chain
from kronmap.linalg.memory import require_memory


class StateSpace(ABC):
    """Some states of a composition, in the order of their `chain`.

    Attributes:
        wiring: The model.
        shape: That of a vector over the states, as an array.
    """

    shape: tuple[int, ...]

    def __init__(self, wiring: Wiring) -> None:
        self.wiring = wiring

    @property
    def size(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @property
    @abstractmethod
    def chain(self) -> Chain:
        """The chain on these states."""

    @abstractmethod
    def chain_at(self, factors: Array) -> Chain:
        """Return the chain with a factor, perhaps 0, on the rate of each of the wiring's moves."""

    @abstractmethod
    def with_rates(self, wiring: Wiring) -> Self:
        """Return the same states, for a wiring that differs only in its rates."""

    @abstractmethod
    def states_of(self, group: range) -> Array:
        """Return the joint state of some neighbouring leaves. It broadcasts to `shape`."""

    @abstractmethod
    def flows(self, p: Array, u: Array) -> Array:
        """Sum rate * p_i * (u_j - u_i) over each move; in a second row, its size."""

    @abstractmethod
    def explain(self) -> str:
        """Say how the generator is held, and why."""

    def flat(self, values: Array | float) -> Array:
        """Return values that broadcast to `shape` as one vector."""
        return np.ravel(np.broadcast_to(values, self.shape))

    def rates_of(self, moves: Sequence[Move]) -> Array:
        """Return how often some moves happen in each state."""
        total: Array | float = 0.0
        for weight, matrices in moves:
            rates = (row_sums(M)[self.states_of(range(k, k + 1))] for k, M in matrices.items())
            total = total + math.prod(rates, start=np.float64(weight))
        return self.flat(total)

    def throughputs(self, event: str) -> dict[str | None, Array]:
        """Return how often an event happens in each state, by the event whose rate that follows."""
        return {event: self.rates_of(self.wiring.moves(event))}

    def marginal(self, group: range, x: Array) -> Array:
        """Return the distribution of the joint state of some neighbouring leaves under `x`."""
        size = self.wiring.size_of(group)
        require_memory(8 * size, "A vector over these states")
        states = self.states_of(group)
        others = tuple(axis for axis, length in enumerate(states.shape) if length == 1)
        return np.bincount(states.ravel(), x.reshape(self.shape).sum(others).ravel(), size)

    def to_product(self, x: Array) -> Array:
        """Return a vector over these states as one over the whole product."""
        return self.marginal(range(len(self.wiring.leaves)), x)

    def from_product(self, values: Array) -> Array:
        """Return the entries for these states of a vector over the whole product."""
        return self.flat(values[self.states_of(range(len(self.wiring.leaves)))])
