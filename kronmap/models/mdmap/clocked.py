"""Stationary rows under a clock. All that a cycle changes about a model is here."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.models.mdmap.bands import BandedRows
from kronmap.models.mdmap.clock import (
    Clock,
    TimeChange,
    changed_clock,
    elapsed_at,
    even_rows,
    levels_at,
    phase_at,
    phases_of,
    timed_rows,
    unit_told,
)
from kronmap.models.mdmap.columns import (
    Branches,
    Column,
    Subgenerator,
    renamed,
    require_unshifted,
    with_branches,
)
from kronmap.models.mdmap.couplings.base import StateChain
from kronmap.models.mdmap.couplings.regime_form import RegimeForm
from kronmap.models.mdmap.couplings.regimes import Regimes, regimes_from
from kronmap.models.mdmap.day_paths import (
    UNDATED_DAYS,
    DayPath,
    dated_path,
    day_length,
    fair_path,
    span_of,
    undated_path,
    whole_cycles,
)
from kronmap.models.mdmap.stationary import BLOCK_VALUES, Evened, Stationary
from kronmap.models.mdmap.whole_cycles import WholeCycles, slot_weights
from kronmap.traces.trace import GAP, Trace
from kronmap.traces.units import Units, checked_unit, unit_of

_FAIR_DAYS = 91  # That stand for the long run in statistics. An odd number of weeks.
_LEAST_BLOCK = 256
_SPARE_DAYS = 14  # Of a path, beyond twice those that its rows are expected to fill.


class Clocked(Stationary):
    """Wraps the rows that run in the even time of a clock."""

    clock: Clock

    def __init__(self, even: Stationary, clock: Clock) -> None:
        _require_fitting(clock, even.chain)
        self._even = even
        self.clock = clock
        self._timing = TimeChange(clock)
        self.columns, self.coupling, self.chain = even.columns, even.coupling, even.chain
        self._names = [column.name for column in even.columns]
        self._gap = self._names.index(GAP)
        self._banded = None if clock.bands is None else BandedRows(self.chain, clock)

    @cached_property
    def _long_run(self) -> Clock:
        """A clock without levels that stands for the long run."""
        clock = self.clock
        if not clock.levels:
            return clock
        return fair_path(clock, whole_cycles(clock, _FAIR_DAYS), np.random.default_rng(0)).clock

    @cached_property
    def statistics(self) -> WholeCycles:
        return WholeCycles(self.chain, self._long_run)

    def along(self, path: DayPath) -> "Clocked":
        """Return the rows of a path of days."""
        if path.rate == 1:
            return Clocked(self._even, path.clock)
        columns = list(self.columns)
        columns[self._gap] = scaled_column(columns[self._gap], 1 / path.rate, keeps_ticks=True)
        return Clocked(Stationary(columns, self.coupling), path.clock)

    def on_days(self, rng: np.random.Generator, rows: float, start: Any) -> "Clocked":
        clock = self.clock
        if not clock.levels:
            return self
        days = 2 * rows * self.even_mean(self._gap) / day_length(clock) + _SPARE_DAYS
        if start is None:
            return self.along(
                undated_path(clock, whole_cycles(clock, min(days, UNDATED_DAYS)), rng)
            )
        first = int(elapsed_at(clock, start) // day_length(clock))
        lasts = [(own.first_day + len(own.days), len(own.days)) for own in clock.levels.values()]
        known = max(np.clip(last - first, 0, count) for last, count in lasts)
        edges = np.array([first, first + whole_cycles(clock, days + known)]) * day_length(clock)
        return self.along(dated_path(clock, tuple(edges), rng))

    def over(self, trace: Trace, rng: np.random.Generator | None) -> "Clocked":
        """Return the rows of the days of a trace. Without `rng`, unknown levels are expected."""
        if not self.clock.levels or trace.times is None or not len(trace):
            return self
        return self.along(dated_path(self.clock, span_of(self.clock, trace), rng))

    def even_mean(self, k: int) -> float:
        return self._even.even_mean(k)

    def mean(self, k: int) -> float:
        scales = self._long_run.scales.get(self._names[k])
        if k == self._gap or (scales is None and self._banded is None):
            return self.even_mean(k)
        means = slot_weights(self.chain, self._long_run, k) @ cast(Branches, self.columns[k]).means
        return float(means.sum() + self.columns[k].shift if scales is None else means @ scales)

    def without_bands(self) -> Clock:
        """Return the clock with its bands' means as scales, for rows that ignore the bands."""
        clock = self.clock
        if self._banded is None:
            return clock
        scales = dict(clock.scales)
        for k, column in enumerate(self.columns):
            is_scalable = k != self._gap and column.kind == "continuous" and not column.shift
            if is_scalable and self.even_mean(k):
                means = slot_weights(self.chain, clock, k) @ cast(Branches, column).means
                shares = clock.rates / len(clock.rates)
                factors = (means / shares / self.even_mean(k)).clip(1e-9)
                scales[column.name] = factors * scales.get(column.name, 1)
        return changed_clock(clock, scales=scales, bands=None)

    def stand_in(self, coarse: bool = False) -> Stationary:
        cycles = self.statistics.coarse if coarse else self.statistics
        return Stationary(cycles.columns, cycles.stand_in)

    def at(self, time: Any) -> Stationary:
        slot = int(self._timing.slots(np.array(phase_at(self.clock, time))))
        return self.in_slot(slot, levels_at(self.clock, time))

    def in_slot(self, slot: int, levels: Mapping[str, float]) -> Stationary:
        """Return the stationary rows of a slot, on a day with these levels."""
        clock = self.clock
        mixed = self._even
        if self._banded is not None and clock.bands is not None:
            band = self._banded.chains[clock.bands.slots[slot]]
            mixed = Stationary(self.columns, band.project(range(len(self.columns))))
        for name, shares in clock.mixes.items():
            mixed = Stationary(self.columns, _with_classes(self.chain, name, shares[slot]))
        factors = {name: own[slot] for name, own in clock.scales.items()}
        factors[GAP] = self.even_mean(self._gap) / mixed.even_mean(self._gap) / clock.rates[slot]
        for name, level in levels.items():
            factors[name] *= 1 / level if name == GAP else level
        columns = [scaled_column(column, factors.get(column.name, 1)) for column in self.columns]
        return Stationary(columns, mixed.coupling)

    def clock_for(self, names: Sequence[str]) -> Clock:
        scales = {name: own for name, own in self.clock.scales.items() if name in names}
        mixes = {name: own for name, own in self.clock.mixes.items() if name in names}
        levels = {name: own for name, own in self.clock.levels.items() if name in names}
        return changed_clock(self.clock, scales=scales, mixes=mixes, levels=levels)

    def with_own_unit(self, units: Units) -> Units:
        if not isinstance(units, Mapping):
            return units
        if GAP not in units:
            told = unit_told(self.clock)
            return {GAP: told, **units} if told else units
        if unit_of(self.clock.unit) != checked_unit(units[GAP], InvalidModelError):
            raise InvalidModelError(
                f"The gaps are in {units[GAP]}, but the clock's unit is {self.clock.unit:g} s. Give"
                " the clock the same, with unit=."
            )
        return units

    def start_or_any(self, start: Any, rng: np.random.Generator) -> Any:
        return int(self.clock.origin + rng.random() * self.clock.period) if start is None else start

    def phase_at(self, time: Any) -> float | None:
        return None if time is None else phase_at(self.clock, time)

    def evened(self, values: Array, trace: Trace | None) -> Evened:
        clock = self.clock
        if trace is None or trace.times is None or clock.mixes:
            return Evened(self.stand_in(), values)
        if (dated := self.over(trace, None)) is not self:
            return dated.evened(values, trace)
        phases = phases_of(clock, trace.times, trace.utc_offsets)
        slots = self._timing.slots(phases)
        stretches = np.ones(values.shape)
        for name, factors in {**clock.scales, GAP: 1 / clock.rates}.items():
            stretches[:, self._names.index(name)] = factors[slots]
        even = even_rows(clock, self._names, np.nan_to_num(values), phases)
        return Evened(self._even, np.where(np.isnan(values), np.nan, even), stretches)

    def blocks(
        self, rng: np.random.Generator, first: int, phase: float | None, most: int = BLOCK_VALUES
    ) -> Iterator[Array]:
        """Yield rows in real time. Without a `phase`, they begin at a random arrival."""
        if self.clock.mixes:  # A row that changes its class needs others to choose from.
            first = BLOCK_VALUES
        clock = self.clock
        if phase is None:
            even = rng.random() * clock.period
        else:
            even = float(self._timing.even(np.array(phase % clock.period)))
        if self._banded is None:
            return self._timed(self._even.blocks(rng, first, None, most), even, rng)
        size = max(min(first, most, BLOCK_VALUES // len(self.columns)), _LEAST_BLOCK)
        blocks = (rows[: len(self.columns)].T for rows in self._banded.blocks(even, size, rng))
        return self._timed(blocks, even, rng)

    def _timed(
        self, blocks: Iterator[Array], even: float, rng: np.random.Generator
    ) -> Iterator[Array]:
        for block in blocks:
            yield timed_rows(self._timing, self._names, block, even, rng).values
            even = (even + block[:, self._gap].sum()) % self.clock.period

    def rounded(self, blocks: Iterator[Array]) -> Iterator[Array]:
        """Round the whole columns; the times in place of the gaps, which keeps the rate."""
        return self._even.rounded(self._ticked(blocks) if self.columns[self._gap].whole else blocks)

    def _ticked(self, blocks: Iterator[Array]) -> Iterator[Array]:
        left = 0.0
        for block in blocks:
            ticks, rests = np.divmod(left + np.cumsum(block[:, self._gap]), 1)
            block[:, self._gap] = np.diff(ticks, prepend=0)
            left = rests[-1]
            yield block


def _require_fitting(clock: object, chain: StateChain) -> None:
    """Refuse a clock that does not suit a model's columns."""
    columns = {column.name: column for column in chain.columns}
    if not isinstance(clock, Clock) or GAP not in columns:
        raise InvalidModelError("clock must be a km.Clock, and needs a column named 'gap'.")
    others = {name: column for name, column in columns.items() if name != GAP}
    if not all(isinstance(column, Branches) for column in others.values()):
        raise InvalidModelError("Under a clock, every column but the gap must be km.Branches.")
    require_unshifted([columns[name] for name in (GAP, *clock.scales) if name in columns])
    for name in clock.scales:
        if name not in others or others[name].kind != "continuous":
            raise InvalidModelError(f"The clock scales {name!r}, which is no continuous column.")
    for name, shares in clock.mixes.items():
        labels = others[name].labels if name in others else None
        if not labels or len(labels) != shares.shape[1] or chain.as_regimes() is None:
            raise InvalidModelError(
                f"The clock mixes {name!r}, which must be a category of {shares.shape[1]} classes"
                " in a model with regimes."
            )


def scaled_column(column: Column, factor: float, *, keeps_ticks: bool = False) -> Column:
    """Return the column with its values multiplied. Its ticks are too, unless it keeps them."""
    if factor == 1:
        return column
    scaled: Column
    if isinstance(column, Branches) and keeps_ticks:
        scaled = with_branches(column, column.means * factor, column.orders)
    elif isinstance(column, Branches):
        resolution = column.resolution and column.resolution * factor
        scaled = Branches(column.means * factor, column.orders, resolution=resolution)
    else:
        scaled = Subgenerator(cast(Subgenerator, column).A / factor)
    return renamed(scaled, column.name)


def _with_classes(chain: StateChain, name: str, wanted: Array) -> Regimes:
    """Reweigh the regimes, so that a category has these shares and each class keeps its rows."""
    regimes = chain.as_regimes()
    assert regimes is not None
    k = [column.name for column in chain.columns].index(name)
    if np.ptp(regimes.mixes[k].reshape(len(regimes.P), len(regimes.points), -1), axis=1).any():
        regimes = regimes.flat()  # The points too tell the class.
    P, mixes, points = regimes
    codes = cast(Branches, chain.columns[k]).means.astype(np.int64)
    ratios = wanted[codes] / np.maximum(np.bincount(codes, chain.joint([k]))[codes], 1e-300)
    weighed = mixes[k] * ratios + 1e-300
    before = small_stationary(P, "The regime chain")
    shares = before * weighed[:: len(points)].sum(axis=1) + 1e-12
    shares /= shares.sum()
    flows = Joint(before[:, None] * P + 1e-9 * np.outer(shares, shares), shares, shares)
    mixes[k] = weighed / weighed.sum(axis=1, keepdims=True)
    return regimes_from(RegimeForm(flows.conditional(), mixes, points))
