"""Stationary rows under a clock. All that a cycle changes about a model is here."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.clock import (
    Clock,
    TimeChange,
    changed_clock,
    even_rows,
    phase_at,
    phases_of,
    timed_rows,
    unit_told,
)
from kronmap.models.mdmap.columns import Branches, Column, Subgenerator, renamed
from kronmap.models.mdmap.couplings.base import StateChain
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.stationary import BLOCK_VALUES, Stationary
from kronmap.models.mdmap.whole_cycles import WholeCycles
from kronmap.traces.trace import GAP, Trace
from kronmap.traces.units import Units, checked_unit, unit_of


class Clocked(Stationary):
    """Wraps the rows that run in the even time of a clock."""

    clock: Clock

    def __init__(self, even: Stationary, clock: Clock) -> None:
        _require_fitting(clock, even.chain)
        self._even = even
        self.clock = clock
        self.columns, self.coupling, self.chain = even.columns, even.coupling, even.chain
        self._names = [column.name for column in even.columns]
        self._gap = self._names.index(GAP)

    @cached_property
    def statistics(self) -> WholeCycles:
        return WholeCycles(self.chain, self.clock)

    def even_mean(self, k: int) -> float:
        return self._even.even_mean(k)

    def stand_in(self, coarse: bool = False) -> Stationary:
        cycles = self.statistics.coarse if coarse else self.statistics
        return Stationary(cycles.columns, cycles.stand_in)

    def at(self, time: Any) -> Stationary:
        clock = self.clock
        slot = int(TimeChange(clock).slots(np.array(phase_at(clock, time))))
        mixed = self._even
        for name, shares in clock.mixes.items():
            mixed = Stationary(self.columns, _with_classes(self.chain, name, shares[slot]))
        factors = {name: own[slot] for name, own in clock.scales.items()}
        factors[GAP] = self.even_mean(self._gap) / mixed.even_mean(self._gap) / clock.rates[slot]
        columns = [scaled_column(column, factors.get(column.name, 1)) for column in self.columns]
        return Stationary(columns, mixed.coupling)

    def clock_for(self, names: Sequence[str]) -> Clock:
        scales = {name: own for name, own in self.clock.scales.items() if name in names}
        mixes = {name: own for name, own in self.clock.mixes.items() if name in names}
        return changed_clock(self.clock, scales=scales, mixes=mixes)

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

    def loglik(self, values: Array, trace: Trace | None) -> float:
        clock = self.clock
        if trace is None or trace.times is None or clock.mixes:
            return self.stand_in().loglik(values, None)
        phases = phases_of(clock, trace.times, trace.utc_offsets)
        slots = TimeChange(clock).slots(phases)
        stretched = np.log(clock.rates)[slots] @ (values[:, self._gap] > 0)
        for name, factors in clock.scales.items():
            stretched -= np.log(factors)[slots] @ (values[:, self._names.index(name)] > 0)
        even = even_rows(clock, self._names, values, phases)
        return self._even.loglik(even, None) + float(stretched)

    def blocks(
        self, rng: np.random.Generator, first: int, start: Any, most: int = BLOCK_VALUES
    ) -> Iterator[Array]:
        """Yield rows in real time. Without a `start`, they begin at a random arrival."""
        if self.clock.mixes:  # A row that changes its class needs others to choose from.
            first = BLOCK_VALUES
        phase = None if start is None else phase_at(self.clock, start)
        return self._timed(self._even.blocks(rng, first, None, most), phase, rng)

    def _timed(
        self, blocks: Iterator[Array], phase: float | None, rng: np.random.Generator
    ) -> Iterator[Array]:
        clock = self.clock
        if phase is None:
            even = rng.random() * clock.period
        else:
            even = float(TimeChange(clock).even(np.array(phase)))
        for block in blocks:
            yield timed_rows(clock, self._names, block, even, rng).values
            even = (even + block[:, self._gap].sum()) % clock.period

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


def scaled_column(column: Column, factor: float) -> Column:
    """Return the column with its values multiplied. They are then no longer whole."""
    if factor == 1:
        return column
    if isinstance(column, Branches):
        resolution = column.resolution and column.resolution * factor
        scaled: Column = Branches(column.means * factor, column.orders, resolution=resolution)
    else:
        scaled = Subgenerator(cast(Subgenerator, column).A / factor)
    return renamed(scaled, column.name)


def _with_classes(chain: StateChain, name: str, wanted: Array) -> Regimes:
    """Reweigh the regimes, so that a category has these shares and each class keeps its rows."""
    regimes = chain.as_regimes()
    assert regimes is not None
    P, mixes = regimes
    k = [column.name for column in chain.columns].index(name)
    codes = cast(Branches, chain.columns[k]).means.astype(np.int64)
    ratios = wanted[codes] / np.maximum(np.bincount(codes, chain.joint([k]))[codes], 1e-300)
    weighed = mixes[k] * ratios + 1e-300
    before = Regimes(P, mixes).shares()
    shares = before * weighed.sum(axis=1) + 1e-12
    shares /= shares.sum()
    flows = Joint(before[:, None] * P + 1e-9 * np.outer(shares, shares), shares, shares)
    mixes[k] = weighed / weighed.sum(axis=1, keepdims=True)
    return Regimes(flows.conditional(), mixes)
