"""A trace that is too long for one memory, as those who compute on it see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any


class Partitioned(ABC):
    """A trace in parts, which are read afresh for each pass.

    Attributes:
        names: Those of its columns.
        rows: The number of rows in each part.
        units: As in a `Trace`.
        resolution: The same.
        notes: What was guessed or left out.
    """

    names: tuple[str, ...]
    rows: list[int]
    units: dict[str, str]
    resolution: float
    notes: tuple[str, ...]

    @abstractmethod
    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        """Return `function(trace, *its arguments)` for each part."""
