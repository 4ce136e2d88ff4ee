"""A Markov chain, however it is stored. Each measure is written once against this interface."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.markov.solution import Solution, SolverSettings


class Costs(NamedTuple):
    """What the methods take on one chain, counted in the multiplications of an elimination."""

    elimination: float
    iteration: float


class Iteration(ABC):
    """The search for one stationary vector, with the sweep or preconditioner of its storage.

    Attributes:
        vector: The best vector so far.
    """

    vector: Array

    @abstractmethod
    def solve(self) -> Solution | None:
        """Return the solution, or None if it did not converge or may have a metastable set."""

    def tightened(self, factor: float) -> Solution | None:
        """Return a solution whose floor is lower by this factor; None if there is none."""
        return None

    def settled(self, found: Solution) -> Solution | None:
        """Return the last solution, with all small probabilities that it can make accurate."""
        return found


class Chain(ABC):
    """A chain in continuous time.

    Attributes:
        most_jumps: The steps of uniformization that it may be asked for.
    """

    most_jumps = 10**6

    @property
    @abstractmethod
    def generator(self) -> Matrix:
        """The generator Q, for `x @ Q` and `Q @ x`."""

    @property
    @abstractmethod
    def leaving(self) -> Array:
        """The rate at which each state is left."""

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.leaving)

    @property
    @abstractmethod
    def costs(self) -> Costs:
        """What its stationary vector takes."""

    @property
    @abstractmethod
    def jump_cost(self) -> float:
        """What a step of uniformization takes, in the same unit."""

    @abstractmethod
    def start(self) -> Array | None:
        """Return the distribution at time 0. A chain without one must have one closed class."""

    @abstractmethod
    def iteration(self, settings: SolverSettings, guess: Array | None) -> Iteration | None:
        """Set up its iteration; None if it has states that rule that out."""

    @abstractmethod
    def written(self) -> "WrittenChain | None":
        """Return it in the next more explicit storage; None if that does not fit in memory."""

    def unwritten_solution(self, settings: SolverSettings) -> Solution:
        """Return its long-run distribution as well as can be, when no other method is left."""
        raise TooLargeError(
            f"This chain of {self.size:,} states has several parts that it hardly or never"
            " leaves. That needs a solver for which it is too large."
        )

    @abstractmethod
    def mixture(self, start: Array, weights: Array, least: float) -> tuple[Array, float]:
        """Return the sum of `weights[k] * start @ P**k`, and the probability that was dropped.

        P is I + Q / q, with q the largest rate of leaving. Less than `least` may be dropped.
        """


class WrittenChain(NamedTuple):
    """A chain, and the place of each of its states in the one from which it was written."""

    chain: Chain
    places: Array | slice = slice(None)
