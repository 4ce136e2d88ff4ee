"""The rows of a chain in even time. A clock wraps this, and offers the same: see `clocked`."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Clock
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.base import Coupling, Statistics, bind
from kronmap.traces.trace import Trace
from kronmap.traces.units import Units

BLOCK_VALUES = 2**16  # Values drawn at once: their states stay in the cache.


class Evened(NamedTuple):
    """Some values as those of stationary rows, and the factors by which a clock stretches them."""

    rows: "Stationary"
    values: Array
    stretches: Array | float = 1.0

    def log_stretches(self) -> Array:
        """Return what each row's log-density loses by its stretches. A zero is no density."""
        return np.asarray(np.sum(np.log(self.stretches) * (self.values > self._shifts), axis=1))

    @property
    def _shifts(self) -> Array:
        return np.array([column.shift for column in self.rows.columns])

    def stretched(self, values: Array) -> Array:
        """Return other values of these rows as they would be under the clock."""
        return np.asarray((values - self._shifts) * self.stretches + self._shifts)


class Stationary:
    """Columns and their coupling, which know no time of day."""

    clock: Clock | None = None

    def __init__(self, columns: Sequence[Column], coupling: Coupling) -> None:
        self.columns = columns
        self.coupling = coupling
        self.chain = bind(coupling, columns)
        self._means: dict[int, float] = {}

    @property
    def statistics(self) -> Statistics:
        """The distributions of its rows."""
        return self.chain

    def even_mean(self, k: int) -> float:
        """Return the mean of a column in even time."""
        if k not in self._means:
            self._means[k] = float(self.columns[k].distribution(self.chain.joint([k])).mean())
        return self._means[k]

    def mean(self, k: int) -> float:
        """Return the mean of a column."""
        return self.even_mean(k)

    def stand_in(self, coarse: bool = False) -> "Stationary":
        """Return stationary rows with the same marginals; if `coarse`, in fewer phases."""
        return self

    def at(self, time: Any) -> "Stationary":
        """Return the stationary rows that hold at a time."""
        return self

    def clock_for(self, names: Sequence[str]) -> Clock | None:
        """Return the clock of some of the columns."""
        return None

    def with_own_unit(self, units: Units) -> Units:
        """Add the unit of the gaps, if it is known here."""
        return units

    def start_or_any(self, start: Any, rng: np.random.Generator) -> Any:
        """Return the time at which a trace starts; without one, a random one if that matters."""
        return start

    def phase_at(self, time: Any) -> float | None:
        """Return how far the cycle has got at a time, if there are both."""
        return None

    def on_days(self, rng: np.random.Generator, rows: float, start: Any) -> "Stationary":
        """Return the rows with the levels of their days drawn, for about so many from `start`."""
        return self

    def evened(self, values: Array, trace: Trace | None) -> Evened:
        """Take the cycle out of some rows. Their `trace` may have their times."""
        return Evened(self, values)

    def blocks(
        self, rng: np.random.Generator, first: int, phase: float | None, most: int = BLOCK_VALUES
    ) -> Iterator[Array]:
        """Yield blocks of consecutive rows without end; the first has at most `first` rows."""
        walk = self.chain.walker(rng)
        size = min(most, max(1024, BLOCK_VALUES // len(self.columns)))
        count = max(1, min(first, size))
        while True:
            block = np.empty((len(self.columns), count))
            for out, column, ports in zip(block, self.columns, walk(count), strict=True):
                out[:] = column.draw(*ports, rng)
            yield block.T
            count = size

    def rounded(self, blocks: Iterator[Array]) -> Iterator[Array]:
        """Round the columns of whole numbers."""
        whole = [k for k, column in enumerate(self.columns) if column.whole]
        is_shifted = np.array([self.columns[k].shift for k in whole], bool)
        for block in blocks:
            least = np.where(is_shifted, -np.inf, block[:, whole] > 0)
            block[:, whole] = np.maximum(np.rint(block[:, whole]), least)
            yield block
