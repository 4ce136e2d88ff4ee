"""The customers that are drawn from models, over whole cycles.

More arrivals leave a day as long as it was: a clock is stretched by the factor that the simulator
then takes out of the gaps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Clock, changed_clock, phase_at
from kronmap.models.mdmap.couplings.regimes import RegimeGrid, Regimes
from kronmap.models.mdmap.day_paths import (
    UNDATED_DAYS,
    day_length,
    fair_path,
    undated_path,
    whole_cycles,
)
from kronmap.models.mdmap.model import MDMAP, along, without_bands
from kronmap.models.mdmap.tenants import longest_clock, shared_blocks
from kronmap.queues.rules import Rules
from kronmap.queues.sources.columns import Roles, Rows, labels_of, models_of
from kronmap.queues.sources.condensing import (
    CycleLayout,
    Maker,
    Traffic,
    condensed_run,
    lay_out,
    whole_cycle,
)
from kronmap.queues.sources.customers import (
    BATCHES,
    CHECKED_STATES,
    MEMORY,
    MOST_CUSTOMERS,
    PIECE,
    Customers,
    Run,
    Setting,
    retried_rows,
    rows_to_mix,
    warm_up,
)
from kronmap.queues.sources.tiling import FEWEST_ROWS, Tiling
from kronmap.traces.trace import GAP
from kronmap.traces.units import seconds_in

_LONGEST_STRETCH = 2**21  # Rows. A longer one is cut to these or to a cycle, which widens a range.
_ALWAYS_WHOLE = 2**17  # A cycle of no more rows is too quick to be worth condensing.
_CONDENSED = 0.5  # Of the customers of a run: so many bundles take about as long.
_DRAWN_FOR_EACH = 5  # Rows that are drawn for a condensed customer, if that gives more cycles.
_FEWEST_DAYS = 10  # Of a run whose days have levels.
_LONGEST_LEAD = 3  # Times a stretch.
_MOST_STRIDES = 336  # Of a stretch, which is one of many: the half hours of a week.
_PROBED = 2**13
_QUIET_SHARE = 0.005  # Of the customers: the quietest slots', which may be too few to bundle.


class Draw(NamedTuple):
    """The length, the seed and the start of a simulation.

    Attributes:
        customers: Their number.
        start: The time at which they start; by default a random one.
        phase: In its place, the time since the clock's origin. Such a stretch has a warm-up.
        is_stretch: Whether they stand for a trace: all count, and they cover what time they do.
        fewest_cycles: An error needs two.
    """

    customers: int
    seed: int
    start: Any = None
    phase: float | None = None
    is_stretch: bool = False
    fewest_cycles: int = 2


class Extent(NamedTuple):
    """The length of a run. Runs of one draw with equal extents have the same customers."""

    arrival_scale: float
    period: float
    counted: int
    skipped: int
    batches: int = BATCHES
    layout: CycleLayout | None = None
    after: int = 0  # Arrivals that do not count, among which the last that do try again.


def needed_parts(roles: Roles) -> list[MDMAP]:
    """Return each model with only the columns that a queue and its clock need."""
    names = [roles.rows.names[k] for k in roles.used]
    parts = []
    for model in models_of(roles.rows):
        timed = [] if model.clock is None else [GAP, *model.clock.mixes]
        parts.append(model.project([n for n in dict.fromkeys(names + timed) if n in model.names]))
    return parts


def regime_chains(rows: Rows) -> list[Array]:
    """Return the chain of the regimes, for each model of these rows that has a small one."""
    couplings = [model.coupling for model in models_of(rows)]
    slow = [
        own.levels if isinstance(own, RegimeGrid) else own.transitions
        for own in couplings
        if isinstance(own, Regimes)
    ]
    return [P for P in slow if len(P) <= CHECKED_STATES]


def _stretched(model: MDMAP, factor: float) -> MDMAP:
    if model.clock is None or factor == 1:
        return model
    clock = changed_clock(model.clock, period=model.clock.period * factor, origin=0.0)
    return MDMAP(model.columns, model.coupling, clock=clock)


def whole_batches(cycles: float, fewest: int = 2) -> tuple[int, int]:
    """Return about so many cycles, and a number of batches that each hold whole ones."""
    batches = max((n for n in range(1, BATCHES + 1) if BATCHES % n == 0 and n <= cycles), default=1)
    batches = max(batches, fewest)
    return batches * max(round(cycles / batches), 1), batches


@dataclass(frozen=True)
class CustomerSampler:
    """Draws from the `needed_parts` of some roles. `mean_gap` is that of all copies together."""

    roles: Roles
    rules: Rules
    parts: Sequence[MDMAP]
    mean_gap: float

    @cached_property
    def _clock(self) -> Clock:
        return longest_clock(self.parts) or Clock(1, [1], unit=seconds_in(self.roles.unit))

    @cached_property
    def probe(self) -> Customers:
        """A few customers, which show the shape of the work."""
        return next(self._pieces(self.parts, np.random.default_rng(0), 0.0, _PROBED))

    @cached_property
    def _memory(self) -> float:
        """The time after which the servers have forgotten their start, before scaling."""
        work = np.asarray(self.probe.work)
        return float(MEMORY * (work @ work) / 2 / (work.sum() or 1.0))

    def extent(self, draw: Draw, setting: Setting) -> Extent:
        """Decide how many rows to draw. After the warm-up, they fill whole cycles."""
        has_clock = longest_clock(self.parts) is not None
        period = max(setting.cycle / self._clock.unit, self._clock.period * has_clock)
        scale = setting.arrival_scale if period else 1.0
        in_cycle = period * scale / self.mean_gap
        fewest = self._fewest_cycles(draw, period)
        # Speeds within a factor of two share their customers, so that a search sees the same ones.
        load_scale = 2.0 ** round(np.log2(setting.arrival_scale * setting.work_scale or 1.0))
        if draw.is_stretch:
            rows = max(1, round(min(draw.customers * scale, max(_LONGEST_STRETCH, in_cycle))))
            memory = min(self._memory * load_scale / self.mean_gap, _LONGEST_LEAD * rows)
            whole = Extent(scale, period, rows, 0 if draw.phase is None else round(memory))
            budget = _LONGEST_STRETCH // 4 if rows > _LONGEST_STRETCH else np.inf
        else:
            cycles, batches = whole_batches(draw.customers / (in_cycle or 1), fewest)
            rows = round(cycles * in_cycle) or draw.customers
            memory = max(self._memory * load_scale / self.mean_gap, in_cycle)
            pauses = setting.pauses * 2.0 ** round(np.log2(setting.arrival_scale))
            after = retried_rows(rows, pauses / self.mean_gap)
            whole = Extent(
                scale,
                period,
                rows,
                warm_up(rows, max(memory, after), setting),
                batches,
                None,
                after,
            )
            is_busy = in_cycle > max(draw.customers / 2, _ALWAYS_WHOLE)
            budget = _CONDENSED * draw.customers if is_busy else np.inf
        if whole.counted > MOST_CUSTOMERS:
            raise TooLargeError(
                f"A cycle has {in_cycle:.3g} arrivals, but a simulation at most"
                f" {MOST_CUSTOMERS:,}. Take the model of the peak, with model.at(time)."
            )
        if budget == np.inf or not setting.may_condense:
            return whole
        traffic = self._traffic(period * scale, setting, load_scale)
        if draw.is_stretch:  # Its windows then sample the slots; the backlog still has them all.
            traffic = traffic._replace(slots=min(traffic.slots, _MOST_STRIDES))
        drawn = min(in_cycle, self._tile_rows) if self._is_tiled else in_cycle
        cycles = 1 if draw.is_stretch else max(int(_DRAWN_FOR_EACH * budget / drawn), 1)
        while True:
            cycles, batches = whole_batches(cycles, fewest)
            layout = lay_out(traffic, budget / cycles)
            if cycles * layout.customers <= 1.2 * budget or cycles <= fewest:
                break
            cycles //= 2
        if not layout.can_be_held(cycles):
            return whole
        return whole._replace(counted=cycles, batches=batches, layout=layout)

    def _fewest_cycles(self, draw: Draw, period: float) -> int:
        """Return the cycles that a run needs. With levels, they must hold enough days."""
        if draw.is_stretch:
            return 1
        days = [day_length(p.clock) for p in self.parts if p.clock is not None and p.clock.levels]
        needed = _FEWEST_DAYS * max(days) / period if days else 0
        return next(
            n for n in (1, 2, 5, _FEWEST_DAYS) if n >= max(needed - 0.01, draw.fewest_cycles)
        )

    def _on_days(self, draw: Draw, extent: Extent, rng: np.random.Generator) -> list[MDMAP]:
        """Return the parts for a run. The days of a long run are a fair sample of all days."""
        length = extent.counted * self.mean_gap / extent.arrival_scale
        if extent.layout is not None:
            length = extent.counted * extent.period
        parts = []
        for part in self.parts:
            clock = part.clock
            if clock is not None and clock.levels:
                days = whole_cycles(clock, min(round(length / day_length(clock)), UNDATED_DAYS))
                path = (undated_path if draw.is_stretch else fair_path)(clock, days, rng)
                part = along(part, path)
            parts.append(_stretched(part, extent.arrival_scale))
        return parts

    def _traffic(self, period: float, setting: Setting, load_scale: float) -> Traffic:
        """Describe a cycle of this length, in the time before scaling."""
        clocks = [part.clock for part in self.parts if part.clock is not None]
        widths = [clock.period / len(clock.rates) for clock in clocks]
        widths += [setting.every / self._clock.unit] if setting.every else []
        rates = np.sort(self._clock.rates)
        quiet = rates[np.searchsorted(np.cumsum(rates), _QUIET_SHARE * rates.sum())]
        are_apart = self.rules.priority is not None or (self._is_tiled and bool(self._clock.mixes))
        return Traffic(
            self.probe,
            self.rules,
            len(self.roles.labels) if are_apart else 1,
            period,
            slots=max(1, round(period / setting.arrival_scale / min(widths))),
            mean_gap=self.mean_gap,
            quiet_rate=quiet * load_scale / self.mean_gap,
            memory=self._memory * load_scale,
        )

    @cached_property
    def _is_tiled(self) -> bool:
        return self._scales(without_bands(self.parts[0]).clock or self._clock) is not None

    def _scales(self, clock: Clock) -> dict[str, Array] | None:
        """Return a clock's factors on the customers' fields; None if tiles cannot follow it."""
        roles = self.roles
        names = roles.rows.names
        is_by_class = all(names.index(name) == roles.by for name in clock.mixes)
        if len(self.parts) > 1 or names[roles.gap] != GAP or not is_by_class:
            return None
        ones = np.ones(len(clock.rates))
        scales = {}
        roles_of_fields = {"work": roles.weights, "parts": roles.plus, "patience": roles.deadline}
        for field, columns in roles_of_fields.items():
            factors = np.array([clock.scales.get(names[k], ones) for k in columns] or [ones])
            differ_by_day = len(columns) > 1 and any(names[k] in clock.levels for k in columns)
            if (factors != factors[0]).any() or differ_by_day or roles.gap in columns:
                return None
            if columns:
                scales[field] = factors[0]
        return None if roles.needs is not None and names[roles.needs] in clock.scales else scales

    @cached_property
    def _tile_rows(self) -> float:
        """So many sample the model well, and outlast the work."""
        mixing = rows_to_mix(regime_chains(self.roles.rows)) * self.rules.copies
        return max(FEWEST_ROWS, 10 * mixing, self._memory / self.mean_gap)

    def _maker(self, parts: Sequence[MDMAP], extent: Extent) -> Maker:
        """Return what makes the cycles: from tiles, if those are far shorter."""
        whole = partial(whole_cycle, partial(self._pieces, parts))
        in_cycle = extent.period * extent.arrival_scale / self.mean_gap
        clock = without_bands(parts[0]).clock or self._clock
        scales = self._scales(clock) if self._is_tiled else None
        if scales is None or in_cycle < 2 * self._tile_rows:
            return whole
        roles = self.roles
        steady = MDMAP(parts[0].columns, parts[0].coupling)
        means = {k: steady.marginal(roles.rows.names[k]).mean() for k in roles.weights}
        mean_work = sum(weight * means[k] for k, weight in roles.weights.items())
        return Tiling(
            partial(self._pieces, [steady]),
            steady.marginal(GAP).mean() / self.rules.copies,
            float(mean_work if roles.service is None else roles.service.mean()) or 1.0,
            self._tile_rows,
            clock,
            scales,
            next(iter(clock.mixes.values()), None),
            whole,
        ).cycle

    def run(self, draw: Draw, extent: Extent) -> Run:
        """Draw the customers."""
        clock = self._clock
        rng = np.random.default_rng(draw.seed)
        start = rng.random() * extent.period
        if draw.start is not None and extent.period:
            start = phase_at(changed_clock(clock, period=extent.period), draw.start)
        if draw.phase is not None and extent.period:
            start = draw.phase % extent.period
        parts = self._on_days(draw, extent, rng)
        if extent.layout is not None:
            return condensed_run(
                self._maker(parts, extent),
                extent.layout,
                rng.spawn(extent.counted),
                start / extent.period,
                is_cyclic=not draw.is_stretch,
            )._replace(second=1 / clock.unit, batches=extent.batches)

        def pieces() -> Iterator[Customers]:
            total = extent.skipped + extent.counted + extent.after
            endless = self._pieces(parts, rng, start * extent.arrival_scale, total)
            done = 0
            while done < total:
                piece = next(endless).rows(slice(total - done))
                numbers = np.arange(done, done + len(piece.gaps)) - extent.skipped
                counted = (numbers >= 0) & (numbers < extent.counted)
                yield piece._replace(counted=counted, phase=None if done else start * clock.unit)
                done += len(counted)

        return Run(pieces(), extent.counted, 1 / clock.unit, extent.batches)

    def _pieces(
        self,
        parts: Sequence[MDMAP],
        rng: np.random.Generator,
        phase: float = 0.0,
        rows: int = PIECE,
    ) -> Iterator[Customers]:
        """Yield customers of some models without end, from a `phase` of their cycle."""
        roles = self.roles
        own, *others = rng.spawn(3)
        blocks = shared_blocks(
            parts,
            [roles.rows.names[k] for k in roles.used],
            labels_of(roles.rows),
            own,
            phase,
            copies=self.rules.copies,
            rows=rows,
        )
        for values in blocks:
            yield roles.customers(values, np.ones(len(values), bool), others)
