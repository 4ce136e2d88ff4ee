"""The regimes behind some rows, by the forward and backward recursions. A blank cell is NaN."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.base import bind
from kronmap.models.mdmap.couplings.regimes import FilteredRows, RegimeChain, regimes_from
from kronmap.models.mdmap.stationary import Evened, Stationary
from kronmap_kernels.grids import draw_path, smooth_rows

_KEPT_CHANCES = 2**23  # Of the filter, for the way back. The others are worked out again.


class Filtered(NamedTuple):
    """Some rows, as a model sees them one after the other.

    Attributes:
        regimes: For each row, the chance of each regime, given the rows up to and including it.
        loglik: The log-likelihood of each row, given those before. A low one is a surprise.
    """

    regimes: Array
    loglik: Array


def regime_chain(rows: Stationary) -> RegimeChain:
    """Return the chain of some rows as one of regimes."""
    if isinstance(rows.chain, RegimeChain):
        return rows.chain
    form = rows.chain.as_regimes()
    if form is None:
        raise InvalidModelError(
            "This needs a model with regimes, as km.fit gives by default. Here a row depends"
            " on the phases in which the columns have ended."
        )
    return cast(RegimeChain, bind(regimes_from(form), rows.columns))


class Posterior:
    """What some rows tell of their regimes. One that is impossible counts as blank for the rest."""

    def __init__(self, given: Evened, is_censored: Array | None = None) -> None:
        self._given = given
        self._is_censored = is_censored
        self._chain = regime_chain(given.rows)
        self._form = self._chain.as_regimes()

    def _forwards(self) -> Iterator[FilteredRows]:
        return self._chain.filtered(self._given.values, self._is_censored)

    def _backwards(self) -> Iterator[tuple[slice, Array]]:
        """Yield the filtered rows from the last to the first, in little memory."""
        parts: list[tuple[slice, Array, Array | None]] = []
        for places, regimes, _, belief in self._forwards():
            is_kept = places.start * len(belief) < _KEPT_CHANCES
            parts.append((places, belief, regimes if is_kept else None))
        for places, belief, kept in reversed(parts):
            bounds = None if self._is_censored is None else self._is_censored[places]
            again = self._chain.filtered(self._given.values[places], bounds, belief)
            yield places, next(again).regimes if kept is None else kept

    def loglik(self, regimes: Array | None = None) -> Array:
        """Return each row's log-likelihood, given those before; and fill `regimes`, if given."""
        parts = self._chain.filtered(self._given.values, self._is_censored, out=regimes)
        even = np.concatenate([part.loglik for part in parts])
        return np.asarray(even - self._given.log_stretches())

    def filtered(self) -> Filtered:
        """Return that with the chances of the regimes."""
        shape = len(self._given.values), len(self._form.mixes[0])
        require_memory(8 * shape[0] * shape[1], f"The regimes of {shape[0]:,} rows")
        regimes = np.empty(shape)
        return Filtered(regimes, self.loglik(regimes))

    def latest(self) -> Array:
        """Return the chances of the last row's regime."""
        (last,) = deque(self._forwards(), maxlen=1)
        return np.asarray(last.regimes[-1])

    def expected(self) -> Array:
        """Return what a blank in each cell would be in the mean, or its likeliest class."""
        grid = self._form.grid()
        tables = list(map(_outcomes, self._given.rows.columns, self._form.mixes))
        ends = np.cumsum([table.shape[1] for table in tables])
        stacked = np.hstack(tables)
        means = np.empty((len(self._given.values), ends[-1]))
        following = np.zeros(len(stacked))
        for places, regimes in self._backwards():
            smooth_rows(grid, following, regimes)
            following = regimes[0]
            means[places] = regimes @ stacked
        by_column = zip(self._given.rows.columns, np.split(means, ends[:-1], axis=1), strict=True)
        return np.column_stack([own.argmax(1) if c.labels else own[:, 0] for c, own in by_column])

    def path(self, rng: np.random.Generator) -> Array:
        """Draw the regimes, given all rows."""
        grid = self._form.grid()
        path = np.empty(len(self._given.values), np.int64)
        following = -1
        for places, regimes in self._backwards():
            draw_path(grid, following, regimes, rng.random(len(regimes)), path[places])
            following = int(path[places.start])
        return path

    def drawn(self, rng: np.random.Generator) -> Array:
        """Draw the regimes given all rows, and new values for each."""
        return rows_in(self._chain, self.path(rng), rng)


def _outcomes(column: Column, mix: Array) -> Array:
    """Return a column's mean in each regime; for a category, the chance of each class."""
    means = column.port_moments(1).sum(axis=1)
    if not column.labels:
        return np.asarray(mix @ means[:, None])
    return np.asarray(mix @ np.eye(len(column.labels))[np.rint(means).astype(int)])


def rows_in(chain: RegimeChain, regimes: Array, rng: np.random.Generator) -> Array:
    """Draw a row in each of some regimes."""
    pairs = zip(chain.columns, chain.states_in(regimes, rng), strict=True)
    return np.column_stack([column.draw(states, None, rng) for column, states in pairs])
