"""A Markov chain, however it is stored. Each measure is written once against this interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.markov.iterative.bicgstab import System
from kronmap.linalg.markov.solution import PassedTest, Solution, SolverSettings

#: Called with the share of a step that is done, and with what is being done.
StepProgress: TypeAlias = Callable[[float, str], object]


class Costs(NamedTuple):
    """What the methods take on one chain, counted in the multiplications of an elimination."""

    elimination: float
    iteration: float


class Iteration(ABC):
    """The search for one stationary vector, with the sweep or preconditioner of its storage.

    Attributes:
        vector: The best vector so far.
        test: The test for metastable sets. One that is set beforehand is not made again, if it
            covers the solution.
    """

    vector: Array
    test: PassedTest | None = None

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
    """A chain. One in discrete time, with the matrix P, has the generator P - I.

    Attributes:
        solve_products: About how many products' time an iteration on its `system` takes.
    """

    is_discrete: bool = False
    solve_products = 120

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
    def product_cost(self) -> float:
        """What a product takes, in the same unit."""

    def progress(self, share: float, doing: str) -> None:
        """Tell the user how far a long step is."""
        return

    @abstractmethod
    def product(self, x: Array, out: Array, backward: bool = False) -> None:
        """Set `out` to x Q, or backward to Q x. Forward, the vectors may end early; see `reach`."""

    def step(self, x: Array, out: Array, backward: bool = False) -> None:
        """Set `out` to x P, or backward to P x."""
        self.product(x, out, backward)
        out += x

    def reach(self, count: int) -> int:
        """Return how many of the first states a product needs, for a vector on `count` of them."""
        return self.size

    @abstractmethod
    def system(self, shift: float, backward: bool) -> System:
        """Return Q - shift I, with the sweep or preconditioner of its storage."""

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


class Direction(NamedTuple):
    """A chain that moves distributions forward, or the values of its states backward."""

    chain: Chain
    backward: bool = False

    def product(self, x: Array, out: Array) -> None:
        """Multiply by the generator."""
        self.chain.product(x, out, self.backward)

    def reach(self, count: int) -> int:
        """Return the length of the product with a vector of this length."""
        return self.chain.size if self.backward else self.chain.reach(count)

    @property
    def is_windowed(self) -> bool:
        """Whether a vector may end where only zeros would follow."""
        return self.reach(1) < self.chain.size

    def norm(self, x: Array) -> float:
        """Return the norm that no move of the chain can raise."""
        return float(np.linalg.norm(x, np.inf if self.backward else 1))


class WrittenChain(NamedTuple):
    """A chain, and the place of each of its states in the one from which it was written."""

    chain: Chain
    places: Array | slice = slice(None)
