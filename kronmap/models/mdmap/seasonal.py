"""A plain series under a clock, whose period counts rows. Each slot scales the columns.

Rows that come without their numbers are placed in the cycle by their values.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import softmax

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Clock, TimeChange, changed_clock
from kronmap.models.mdmap.columns import Branches, Column, renamed, with_branches
from kronmap.models.mdmap.couplings.base import Statistics
from kronmap.models.mdmap.couplings.regime_form import RegimeForm
from kronmap.models.mdmap.couplings.regimes import regimes_from
from kronmap.models.mdmap.stationary import BLOCK_VALUES, Evened, Stationary
from kronmap.models.mdmap.whole_cycles import slot_groups
from kronmap.traces.statistics.estimators import standardised
from kronmap.traces.streams import RowStream
from kronmap.traces.trace import Trace

_SCALE_LEVELS = 16
_PHASES_OF_SLOT = 8  # At which the overlap of two columns' levels is counted.
_PLACING_ROWS = 4096
_MEASURED_ROWS = 20_000
_RIDGE = 0.05


def first_row(trace: Trace | None) -> int | None:
    """Return the number of a trace's first row, if its times are such numbers."""
    if (
        trace is None
        or trace.times is None
        or trace.times.dtype.kind not in "iuf"
        or not len(trace)
    ):
        return None
    return int(trace.times[0]) if (np.diff(trace.times) == 1).all() else None


def _row_number(time: Any) -> int:
    try:
        return int(time if isinstance(time, str) else float(time))
    except (TypeError, ValueError, OverflowError):
        raise InvalidModelError(
            f"This clock counts rows, so give a row's number, not {time!r}."
        ) from None


def stretches_from(clock: Clock, names: Sequence[str], first: float, rows: int) -> Array:
    """Return the scale of each column in so many rows, from the one with this number on."""
    slots = TimeChange(clock).slots(first - clock.origin + np.arange(rows) + 0.5)
    return np.column_stack([clock.scales.get(name, clock.rates)[slots] for name in names])


def _scaled(column: Column, factors: Array) -> Column:
    """Return a column that has its branches once for each factor."""
    if len(factors) == 1 and factors[0] == 1:
        return column
    own = cast(Branches, column)
    means, orders = np.outer(factors, own.means).ravel(), np.tile(own.orders, len(factors))
    return renamed(with_branches(own, means, orders), column.name)


class _OverSeasons(Statistics):
    """Statistics over whole cycles. A state is a level of the column's scale, with a branch."""

    def __init__(self, even: Stationary, form: RegimeForm, clock: Clock) -> None:
        self._even, self._form, self._clock = even, form, clock
        scales = [clock.scales.get(column.name, clock.rates) for column in even.columns]
        self._levels, self.shares = zip(
            *(slot_groups(own, clock.rates, _SCALE_LEVELS if np.ptp(own) else 1) for own in scales),
            strict=True,
        )
        self.columns = [
            _scaled(column, np.bincount(levels, own) / np.bincount(levels))
            for column, levels, own in zip(even.columns, self._levels, scales, strict=True)
        ]
        self._shares = regimes_from(form).shares()
        self._latest: tuple[tuple[int, int], Array] | None = None

    def _pairs(self, k: int, l: int, lag: int) -> Array:
        """Return the joint distribution of column k's state, and of column l's `lag` rows later."""
        count = len(self._clock.rates)
        phases = (np.arange(count * _PHASES_OF_SLOT) + 0.5) / _PHASES_OF_SLOT
        later = (phases + lag * count / self._clock.period).astype(np.int64) % count
        overlap = np.zeros((len(self.shares[k]), len(self.shares[l])))
        np.add.at(overlap, (self._levels[k][phases.astype(np.int64)], self._levels[l][later]), 1)
        latest = self._latest
        if latest is None or latest[0] != (k, lag):
            latest = (k, lag), self._form.after(self._form.mixes[k].T * self._shares, lag)
            self._latest = latest
        return np.kron(overlap / len(phases), latest[1] @ self._form.mixes[l])

    def joint(self, ks: Sequence[int]) -> Array:
        if len(ks) == 1:
            return np.kron(self.shares[ks[0]], self._even.chain.joint(ks))
        first, second = ks
        return self._pairs(first, second, 0)

    def lagged(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        return np.asarray((left.sum(axis=2) @ self._pairs(k, l, lag) * right).sum(axis=1))


class Seasonal(Stationary):
    """Wraps stationary rows without gaps."""

    clock: Clock

    def __init__(self, even: Stationary, clock: Clock) -> None:
        form = even.chain.as_regimes()
        scalable = {
            c.name for c in even.columns if isinstance(c, Branches) and c.kind == "continuous"
        }
        is_plain = not (np.ptp(clock.rates) or clock.mixes or clock.bands or clock.levels)
        if form is None or not is_plain or not clock.scales.keys() <= scalable:
            raise InvalidModelError(
                "This clock needs a column named 'gap'. Without one it counts rows, and may only"
                " scale the continuous branches of a model with regimes."
            )
        super().__init__(even.columns, even.coupling)
        self.even, self._form, self.clock = even, form, clock
        self._names = [column.name for column in even.columns]
        self._shifts = np.array([column.shift for column in even.columns])

    @cached_property
    def statistics(self) -> _OverSeasons:
        return _OverSeasons(self.even, self._form, self.clock)

    def mean(self, k: int) -> float:
        scale = self.clock.scales.get(self._names[k], self.clock.rates).mean()
        return float((self.even_mean(k) - self._shifts[k]) * scale + self._shifts[k])

    def stand_in(self, coarse: bool = False) -> Stationary:
        mixes = list(map(np.kron, self.statistics.shares, self._form.mixes))
        return Stationary(self.statistics.columns, regimes_from(self._form._replace(mixes=mixes)))

    def at(self, time: Any) -> Stationary:
        (factors,) = stretches_from(self.clock, self._names, self.phase_at(time) or 0, 1)
        return Stationary(list(map(_scaled, self.columns, factors[:, None])), self.coupling)

    def clock_for(self, names: Sequence[str]) -> Clock:
        scales = {name: own for name, own in self.clock.scales.items() if name in names}
        return changed_clock(self.clock, scales=scales)

    def start_or_any(self, start: Any, rng: np.random.Generator) -> Any:
        return int(rng.random() * self.clock.period) if start is None else _row_number(start)

    def phase_at(self, time: Any) -> float | None:
        return None if time is None else _row_number(time)

    def scaled(self, values: Array, first: float) -> Array:
        """Put rows of the stationary model under the clock, from the row with this number on."""
        stretches = stretches_from(self.clock, self._names, first, values.shape[-2])
        return np.asarray((values - self._shifts) * stretches + self._shifts)

    def placings(self, values: Array, trace: Trace | None) -> tuple[Array, Array]:
        """Return the numbers that the first of some rows may have, and the chance of each.

        The chances come from a normal density of the last rows, tempered for their memory.
        """
        if (first := first_row(trace)) is not None:
            return np.array([first]), np.ones(1)
        skipped = max(len(values) - _PLACING_ROWS, 0)
        amounts = values[skipped:] - self._shifts
        is_known = ~np.isnan(amounts)
        means, precision, worth = self._moments
        slots = len(self.clock.rates)
        firsts = np.arange(slots) * self.clock.period / slots
        scores = []
        for first in firsts:
            stretches = stretches_from(self.clock, self._names, first + skipped, len(amounts))
            errors = np.where(is_known, amounts / stretches - means, 0)
            squares = np.sum(errors @ precision * errors)
            scores.append(-squares / 2 - np.sum(np.log(stretches) * is_known))
        return firsts, softmax(worth * np.array(scores))

    @cached_property
    def _moments(self) -> tuple[Array, Array, float]:
        """The even rows' means above their shifts, their precision, and the worth of one row."""
        drawn = self.even.blocks(np.random.default_rng(0), BLOCK_VALUES, None)
        rows = RowStream(drawn).take(_MEASURED_ROWS)
        z = np.nan_to_num(standardised(rows))
        memory = float(np.clip(np.mean(z[1:] * z[:-1]), 0, 0.99))
        precision = np.linalg.pinv(np.atleast_2d(z.T @ z / len(z)) + _RIDGE * np.eye(z.shape[1]))
        deviations = np.where(rows.std(axis=0) > 0, rows.std(axis=0), 1)
        means = rows.mean(axis=0) - self._shifts
        return means, precision / np.outer(deviations, deviations), (1 - memory) / (1 + memory)

    def from_row(self, values: Array, first: float) -> Evened:
        """Take the cycle out of rows whose first has this number."""
        stretches = stretches_from(self.clock, self._names, first, len(values))
        return Evened(self.even, (values - self._shifts) / stretches + self._shifts, stretches)

    def evened(self, values: Array, trace: Trace | None) -> Evened:
        firsts, chances = self.placings(values, trace)
        return self.from_row(values, firsts[chances.argmax()])

    def blocks(
        self, rng: np.random.Generator, first: int, phase: float | None, most: int = BLOCK_VALUES
    ) -> Iterator[Array]:
        row = self.start_or_any(phase, rng)
        for block in self.even.blocks(rng, first, None, most):
            yield self.scaled(block, row)
            row += len(block)
