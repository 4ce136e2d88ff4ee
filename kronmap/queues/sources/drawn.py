"""The customers that are drawn from models, over whole cycles.

More arrivals leave a day as long as it was: a clock is stretched by the factor that the simulator
then takes out of the gaps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.models.mdmap.clock import Clock, changed_clock, phase_at
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.mdmap.tenants import longest_clock, shared_blocks
from kronmap.queues.rules import Rules
from kronmap.queues.sources.columns import Roles, labels_of, models_of
from kronmap.queues.sources.condensing import Layout, Traffic, condensed_run, lay_out
from kronmap.queues.sources.customers import (
    BATCHES,
    MEMORY,
    MOST_CUSTOMERS,
    PIECE,
    Customers,
    Run,
    Setting,
    warm_up,
)
from kronmap.traces.trace import GAP
from kronmap.traces.units import seconds_in

_LONGEST_STRETCH = (
    2**21
)  # Rows. A longer stretch is cut to these or to a cycle, which widens a range.
_ALWAYS_WHOLE = 2**17  # A cycle of no more rows is too quick to be worth condensing.
_DRAWN_FOR_EACH = 10  # Rows that are drawn for a condensed customer, if that gives more cycles.
_PROBED = 2**13
_QUIET_SHARE = (
    0.005  # Of the customers: those of the quietest slots, which may be too few to bundle.
)


class Draw(NamedTuple):
    """What to draw.

    Attributes:
        customers: Their number.
        start: The time at which they start; by default a random one.
        is_stretch: Whether they stand for a trace: all count, and they cover what time they do.
        fewest_cycles: An error needs two.
    """

    customers: int
    seed: int
    start: Any = None
    is_stretch: bool = False
    fewest_cycles: int = 2


class Extent(NamedTuple):
    """The length of a run. Runs of one draw with equal extents have the same customers."""

    arrival_scale: float
    period: float
    counted: int
    skipped: int
    batches: int = BATCHES
    layout: Layout | None = None


def needed_parts(roles: Roles) -> list[MDMAP]:
    """Return each model with only the columns that a queue and its clock need."""
    names = [roles.rows.names[k] for k in roles.used]
    parts = []
    for model in models_of(roles.rows):
        timed = [] if model.clock is None else [GAP, *model.clock.mixes]
        parts.append(model.project([n for n in dict.fromkeys(names + timed) if n in model.names]))
    return parts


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
class Drawn:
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
        return next(self._pieces(np.random.default_rng(0), 1.0, 0.0, _PROBED))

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
        # Speeds within a factor of two share their customers, so that a search sees the same ones.
        load_scale = 2.0 ** round(np.log2(setting.arrival_scale * setting.work_scale or 1.0))
        if draw.is_stretch:
            rows = max(1, round(min(draw.customers * scale, max(_LONGEST_STRETCH, in_cycle))))
            whole = Extent(scale, period, rows, 0)
            budget = _LONGEST_STRETCH // 2 if rows > _LONGEST_STRETCH else np.inf
        else:
            cycles, batches = whole_batches(draw.customers / (in_cycle or 1), draw.fewest_cycles)
            rows = round(cycles * in_cycle) or draw.customers
            memory = max(self._memory * load_scale / self.mean_gap, in_cycle)
            whole = Extent(scale, period, rows, warm_up(rows, memory), batches)
            is_busy = in_cycle > max(draw.customers / 2, _ALWAYS_WHOLE)
            budget = draw.customers if is_busy else np.inf
        if whole.counted > MOST_CUSTOMERS:
            raise TooLargeError(
                f"A cycle has {in_cycle:.3g} arrivals, but a simulation at most"
                f" {MOST_CUSTOMERS:,}. Take the model of the peak, with model.at(time)."
            )
        if budget == np.inf or not setting.may_condense:
            return whole
        traffic = self._traffic(period * scale, setting, load_scale)
        cycles = 1 if draw.is_stretch else max(int(_DRAWN_FOR_EACH * budget / in_cycle), 1)
        while True:
            cycles, batches = whole_batches(cycles, 1 if draw.is_stretch else draw.fewest_cycles)
            layout = lay_out(traffic, budget / cycles)
            if cycles * layout.customers <= 1.2 * budget or cycles <= draw.fewest_cycles:
                break
            cycles //= 2
        if not layout.can_be_held(cycles):
            return whole
        return whole._replace(counted=cycles, batches=batches, layout=layout)

    def _traffic(self, period: float, setting: Setting, load_scale: float) -> Traffic:
        """Describe a cycle of this length, in the time before scaling."""
        clocks = [part.clock for part in self.parts if part.clock is not None]
        widths = [clock.period / len(clock.rates) for clock in clocks]
        widths += [setting.every / self._clock.unit] if setting.every else []
        rates = np.sort(self._clock.rates)
        quiet = rates[np.searchsorted(np.cumsum(rates), _QUIET_SHARE * rates.sum())]
        return Traffic(
            self.probe,
            self.rules,
            period,
            slots=max(1, round(period / setting.arrival_scale / min(widths))),
            mean_gap=self.mean_gap,
            quiet_rate=quiet * load_scale / self.mean_gap,
            memory=self._memory * load_scale,
        )

    def run(self, draw: Draw, extent: Extent) -> Run:
        """Draw the customers."""
        clock = self._clock
        rng = np.random.default_rng(draw.seed)
        start = rng.random() * extent.period
        if draw.start is not None and extent.period:
            start = phase_at(changed_clock(clock, period=extent.period), draw.start)
        if extent.layout is not None:
            return condensed_run(
                lambda own, phase: self._pieces(own, extent.arrival_scale, phase, PIECE),
                extent.layout,
                rng.spawn(extent.counted),
                start / extent.period,
                is_cyclic=not draw.is_stretch,
            )._replace(second=1 / clock.unit, batches=extent.batches)

        def pieces() -> Iterator[Customers]:
            total = extent.counted + extent.skipped
            endless = self._pieces(rng, extent.arrival_scale, start * extent.arrival_scale, total)
            done = 0
            while done < total:
                piece = next(endless).rows(slice(total - done))
                counted = np.arange(done, done + len(piece.gaps)) >= extent.skipped
                yield piece._replace(counted=counted, phase=None if done else start * clock.unit)
                done += len(counted)

        return Run(pieces(), extent.counted, 1 / clock.unit, extent.batches)

    def _pieces(
        self, rng: np.random.Generator, arrival_scale: float, phase: float, rows: int
    ) -> Iterator[Customers]:
        """Yield customers without end, from a `phase` of the stretched cycle."""
        roles = self.roles
        own, *others = rng.spawn(3)
        blocks = shared_blocks(
            [_stretched(part, arrival_scale) for part in self.parts],
            [roles.rows.names[k] for k in roles.used],
            labels_of(roles.rows),
            own,
            phase,
            copies=self.rules.copies,
            rows=rows,
        )
        for values in blocks:
            yield roles.customers(values, np.ones(len(values), bool), others)
