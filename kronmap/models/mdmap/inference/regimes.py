"""The regimes behind some rows, by the forward and backward recursions. A blank cell is NaN."""

from typing import NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.choices import choices, draw
from kronmap.linalg.executors import long_loop
from kronmap.linalg.memory import require_memory
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.stationary import Evened, Stationary
from kronmap_kernels.filtering import RegimeRows, backward, draw_path, forward

_JUMP = 1e-200  # The chance of a move that the chain never makes. So a filter goes on after one.


class Filtered(NamedTuple):
    """Some rows, as a model sees them one after the other.

    Attributes:
        regimes: For each row, the chance of each regime, given the rows up to and including it.
        loglik: The log-likelihood of each row, given those before. A low one is a surprise.
    """

    regimes: Array
    loglik: Array


def regimes_of(rows: Stationary) -> Regimes:
    """Return the coupling of some rows as regimes."""
    if isinstance(rows.coupling, Regimes):
        return rows.coupling
    form = rows.chain.as_regimes()
    if form is None:
        raise InvalidModelError(
            "This needs a model with regimes, as km.fit gives by default. Here a row depends"
            " on the phases in which the columns have ended."
        )
    return Regimes(*form)


class Posterior:
    """Filters some rows. One that is impossible counts as blank for those after it."""

    def __init__(self, given: Evened) -> None:
        self._given = given
        self._coupling = regimes_of(given.rows)
        shares = self._coupling.shares()
        count = len(given.values)
        require_memory(32 * count * len(shares), f"The regimes of {count:,} rows")
        self._P = self._coupling.transitions + _JUMP * np.maximum(shares, 1e-50)
        self._emissions, logs = self._emitted()
        self.regimes = np.empty_like(self._emissions)
        rows = RegimeRows(self._emissions, self._P, self.regimes)
        long_loop(count * len(shares) ** 2, forward, rows, np.maximum(shares, _JUMP))
        expected = np.vstack([shares, self.regimes[:-1] @ self._coupling.transitions])
        with np.errstate(divide="ignore"):
            surprises = np.log(np.einsum("ts,ts->t", expected, self._emissions))
        self.loglik = surprises + logs - given.log_stretches()

    def _emitted(self) -> tuple[Array, Array]:
        """Return each row's density in each regime over its largest, and the logarithm of that."""
        rows, values, _ = self._given
        emissions, logs = np.ones((len(values), len(self._P))), np.zeros(len(values))
        for column, mix, x in zip(rows.columns, self._coupling.mixes, values.T, strict=True):
            is_known = ~np.isnan(x)
            if not is_known.any():
                continue
            densities, log_scale = column.state_densities(x[is_known])
            emissions[is_known] *= densities @ mix.T
            largest = emissions.max(axis=1)
            emissions[largest == 0] = 1
            emissions /= np.where(largest > 0, largest, 1)[:, None]
            with np.errstate(divide="ignore"):
                logs += np.log(largest)
            logs[is_known] += np.where(log_scale > -1e100, log_scale, -np.inf)
        return emissions, logs

    def expected(self) -> Array:
        """Return what a blank in each cell would be in the mean, or its likeliest class."""
        smoothed, (message, spare) = np.empty_like(self.regimes), np.ones((2, len(self._P)))
        arguments = self._P.T.copy(), self._emissions.copy(), self.regimes, message, smoothed, spare
        long_loop(smoothed.size * len(self._P), backward, *arguments)
        pairs = zip(self._given.rows.columns, self._coupling.mixes, strict=True)
        return np.column_stack([_typical(column, mix, smoothed) for column, mix in pairs])

    def drawn(self, rng: np.random.Generator) -> Array:
        """Draw the regimes given all rows, and new values for each."""
        path = np.empty(len(self.regimes), np.int64)
        draw_path(self.regimes, self._P.T.copy(), rng.random(len(path)), path)
        return Emitter(self._given.rows).rows_in(path, rng)


def _typical(column: Column, mix: Array, regimes: Array) -> Array:
    means = column.port_moments(1).sum(axis=1)
    if not column.labels:
        return np.asarray(regimes @ (mix @ means))
    by_class = mix @ np.eye(len(column.labels))[np.rint(means).astype(int)]
    return np.asarray((regimes @ by_class).argmax(axis=1), float)


class Emitter:
    """Moves many regimes on side by side, and draws their rows."""

    def __init__(self, rows: Stationary) -> None:
        coupling = regimes_of(rows)
        self._columns = rows.columns
        self._onward, *self._mixes = map(choices, (coupling.transitions, *coupling.mixes))

    def after(self, regimes: Array, rng: np.random.Generator) -> Array:
        """Draw the next regime of each."""
        return draw(self._onward, regimes, rng)

    def rows_in(self, regimes: Array, rng: np.random.Generator) -> Array:
        """Draw a row in each."""
        pairs = zip(self._columns, self._mixes, strict=True)
        return np.column_stack([own.draw(draw(mix, regimes, rng), None, rng) for own, mix in pairs])
