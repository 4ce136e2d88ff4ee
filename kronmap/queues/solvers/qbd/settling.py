"""The loop that grows the bases of a projection, until its answer has settled."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from kronmap.linalg.arrays import Array

Small = TypeVar("Small")
TURNS_COMPARED = 3
_TURN_WEIGHTS = np.array([0.3, 1, 1])  # Of the changes since three turns ago, two turns, and one.


class Settled(NamedTuple, Generic[Small]):
    """The last small problem, the one before it, and the estimated relative error."""

    last: Small
    coarser: Small | None
    error: float


class Projection(ABC, Generic[Small]):
    """A large problem on a few vectors."""

    @abstractmethod
    def solved(self) -> Small:
        """Solve the small problem on the vectors so far."""

    @abstractmethod
    def figures(self, small: Small) -> Array:
        """Return the positive figures that must settle."""

    @abstractmethod
    def unseen_error(self, small: Small) -> float:
        """Return the error that the change of those does not show."""

    @abstractmethod
    def grow(self, small: Small, turn: int) -> bool:
        """Add vectors where the residual is, and tell whether another turn is of use."""

    def is_whole(self) -> bool:
        """Tell whether the vectors span everything, so that the small problem is the large one."""
        return False

    def settle(self, tol: float) -> Settled[Small]:
        """Solve and grow in turns."""
        figures = []
        coarser = None
        while True:
            small = self.solved()
            if self.is_whole():
                return Settled(small, None, 0.0)
            figures.append(self.figures(small))
            error = _recent_change(figures) + self.unseen_error(small)
            if error <= tol or not self.grow(small, len(figures) - 1):
                return Settled(small, coarser, error)
            coarser = small


def _recent_change(figures: Sequence[Array]) -> float:
    """Estimate the relative error of the last figures, from those of the turns before."""
    if len(figures) <= TURNS_COMPARED or figures[-1].min() <= 0:
        return np.inf
    changes = np.abs(np.array(figures[-1 - TURNS_COMPARED : -1]) / figures[-1] - 1)
    return float((changes.max(axis=1) * _TURN_WEIGHTS).max()) + 1e-13
