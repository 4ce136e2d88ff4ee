"""From a trace to its clock, and to the trace in that clock's even time."""

from collections.abc import Collection, Mapping
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.traces.cycle.columns import capped_sums, profile, slot_sums
from kronmap.fitting.traces.cycle.holidays import find_holidays
from kronmap.fitting.traces.cycle.levels import (
    PARTS,
    DailyAmounts,
    DailyLevels,
    beside_arrivals,
    daily_levels,
)
from kronmap.fitting.traces.cycle.rates import Days, daily_rates, has_daily_cycle, weekly_rates
from kronmap.fitting.traces.data import Pieces
from kronmap.linalg.arrays import Array, frozen
from kronmap.models.mdmap.clock import Clock, changed_clock, even_rows, phases_of
from kronmap.traces.calendar import Calendar
from kronmap.traces.instants import DAY_SECONDS
from kronmap.traces.statistics.tally import SlotCounts, SlotGrid
from kronmap.traces.trace import GAP, Trace, calendar_of
from kronmap.traces.units import as_duration, unit_of

FLAT = object()  # As a cycle: days with levels, but all hours alike.
_SLOTS = 96  # Quarters of an hour.
FEWEST_DAYS = 2.9
FEWEST_DAYS_FOR_WEEK = 13.5
_FEWEST_DAILY = 10  # Arrivals.
_MOST_CYCLES = 20_000
_COVERED = 0.8  # A trace that was observed for less of its time, such as a window, has no cycle.
_CAPPED = 0.99  # Values beyond this quantile count as it, so that outliers make no profile.
_WEEK = 7
_FEWEST_LEVELS = 3  # The days of a trace whose levels are measured...
_MOST_LEVELS = 3700  # ...and the most: ten years.
_CALMER = 0.5  # The work is expected to drift less than the arrivals.


class FittedCycle(NamedTuple):
    """A clock, the arrivals that it was found from, and what its days show.

    Attributes:
        clock: It has the levels that vary.
        days: Those of `gap` and of each column that the clock may scale, whether they vary or not.
        seen: The share of each day's usual arrivals that lies within the trace.
        mean_gap: That of the long run.
        holidays: The numbers of the days that were all but empty.
    """

    clock: Clock
    tally: SlotCounts
    days: dict[str, DailyLevels]
    seen: Array
    mean_gap: float
    holidays: Array


def _period(cycle: Any, calendar: Calendar) -> float:
    """Return the day, or what stands for it, in the unit of the gaps."""
    if cycle in ("auto", "day", "week", FLAT):
        return DAY_SECONDS / calendar.unit
    try:
        return as_duration(cycle, unit_of(calendar.unit))
    except TraceError:
        raise TraceError(
            f"cycle must be 'auto', None, 'day', 'week' or a period, not {cycle!r}."
        ) from None


def _is_observed(days: Days, fewest: float, logs: int) -> bool:
    """Tell whether a trace covers so many days, with enough arrivals and no hole in a log."""
    observed = days.exposures.mean(axis=1).sum()
    is_dense = days.counts.sum() >= _FEWEST_DAILY * observed
    spanned = len(days.counts) if logs == 1 else days.exposures.any(axis=1).sum()
    return bool(is_dense and observed >= max(fewest, _COVERED * (spanned - 2 * logs)))


def _rates(every_day: Days, is_holiday: Array, cycle: Any, logs: int) -> Array | None:
    """Return the cycle of the ordinary days."""
    observed = every_day.exposures.mean(axis=1).sum()
    counts, exposures = (own * ~is_holiday[:, None] for own in every_day[:2])
    days = Days(counts, exposures, every_day.weekdays)
    if cycle != "auto":
        if cycle == FLAT:
            return np.ones(days.counts.shape[1])
        if observed < 0.99 * (_WEEK if cycle == "week" else 1):
            raise TraceError(f"The trace is shorter than one cycle of {cycle!r}.")
        return weekly_rates(days, True)[0] if cycle == "week" else daily_rates(days)
    if not _is_observed(every_day, FEWEST_DAYS, logs):
        return None
    has_days = days.counts.shape[1] > 1 and has_daily_cycle(days)
    if observed >= FEWEST_DAYS_FOR_WEEK:
        rates, weekdays_differ = weekly_rates(days, has_days)
        if weekdays_differ:
            return rates
    return daily_rates(days) if has_days else None


def find_cycle(
    pieces: Pieces, sample: Trace, cycle: Any, scalable: Collection[str], logs: int = 1
) -> FittedCycle | None:
    """Return the cycle that is asked for, or that shows. `sample` has the first and last rows.

    The rows are those of so many separate `logs`.
    """
    if cycle is None:
        return None
    if sample.times is None or (GAP not in sample.names and sample.interval is None):
        if cycle == "auto":
            return None
        raise TraceError("A cycle needs time stamps, and a column named 'gap'.")
    calendar = calendar_of(sample)
    day = _period(cycle, calendar)
    slots = (
        _SLOTS if sample.interval is None else int(np.clip(day / sample.interval + 0.01, 1, _SLOTS))
    )
    grid = SlotGrid.over(sample, calendar, day, slots)
    if cycle == "auto" and not FEWEST_DAYS <= grid.size / slots <= _MOST_CYCLES:
        return None
    if grid.size / slots > _MOST_CYCLES:
        raise TraceError(f"The trace holds more than {_MOST_CYCLES:,} cycles of {cycle!r}.")
    tally = reduce(SlotCounts.plus, pieces.map(partial(SlotCounts.of, grid)))
    days = Days.of(tally, slots)
    is_holiday = find_holidays(days) & (day * calendar.unit == DAY_SECONDS)
    rates = _rates(days, is_holiday, cycle, logs)
    may_drift = rates is None and _is_observed(days, FEWEST_DAYS_FOR_WEEK, logs)
    if may_drift:
        rates = np.ones(slots)
    if rates is None:
        return None
    offset = 0 if sample.utc_offsets is None else sample.utc_offsets[-1]
    period = day * (len(rates) // slots)
    clock = Clock(
        period,
        rates,
        origin=calendar.origin,
        unit=calendar.unit,
        utc_offset=offset,
        zone=sample.zone,
    )
    caps = {name: float(np.quantile(sample[name], _CAPPED)) for name in scalable}
    clock = _with_columns(clock, grid, slots, pieces, sample, caps)
    found = _with_levels(clock, tally, is_holiday, pieces, caps)
    return None if may_drift and not any(own.drifts for own in found.days.values()) else found


def _with_levels(
    clock: Clock, tally: SlotCounts, is_holiday: Array, pieces: Pieces, caps: Mapping[str, float]
) -> FittedCycle:
    """Measure each day beside what the cycle expects of it."""
    grid, count = tally.grid, len(is_holiday)
    first_day = grid.first * count // grid.size
    holidays = first_day + np.flatnonzero(is_holiday)
    if not _FEWEST_LEVELS <= count <= _MOST_LEVELS:
        return FittedCycle(clock, tally, {}, np.zeros(0), np.nan, holidays)
    slots = (grid.first + np.arange(grid.size)) % len(clock.rates)
    rates = clock.rates[slots].reshape(count, -1)
    passed = (np.cumsum(rates, axis=1) - rates / 2) / rates.sum(axis=1, keepdims=True)
    cells = (PARTS * (np.arange(count)[:, None] + passed.clip(max=0.999))).astype(np.int64).ravel()

    def by_part(amounts: Array) -> Array:
        return np.bincount(cells, amounts, count * PARTS).reshape(count, PARTS)

    def beside(amounts: Array, shape: Array, rows: Array | None) -> DailyAmounts:
        return DailyAmounts(by_part(amounts), by_part(shape) * amounts.sum() / shape.sum(), rows)

    even_time = tally.exposures * rates.ravel()
    series = {GAP: beside(tally.counts, even_time, None)}
    parts = pieces.map(partial(_grid_sums, grid, caps)) if caps else []
    for name in caps:
        amounts = np.sum([part[name] for part in parts], axis=0)
        shape = tally.counts * (clock.scales[name][slots] if name in clock.scales else 1)
        if amounts.any():
            series[name] = beside(amounts, shape, by_part(tally.counts))

    has_weekdays = clock.period * clock.unit == DAY_SECONDS and clock.origin != 0
    weekend = has_weekdays & ((first_day + np.arange(count)) % _WEEK >= _WEEK - 2)
    days = {
        name: daily_levels(own, first_day, ~is_holiday, weekend, 1 if name == GAP else _CALMER)
        for name, own in series.items()
    }
    days |= {
        name: beside_arrivals(days[name], days[GAP], ~is_holiday) for name in days.keys() - {GAP}
    }
    seen = by_part(even_time).sum(axis=1) / rates.sum(axis=1)
    mean_gap = grid.width * even_time.sum() / tally.counts.sum() / days[GAP].long_run
    levels = {name: own.level for name, own in days.items() if own.varies}
    return FittedCycle(changed_clock(clock, levels=levels), tally, days, seen, mean_gap, holidays)


def _grid_sums(grid: SlotGrid, caps: Mapping[str, float], trace: Trace) -> dict[str, Array]:
    return capped_sums(grid.places(trace), grid.size, caps, trace)


def _with_columns(
    clock: Clock, grid: SlotGrid, day: int, pieces: Pieces, sample: Trace, caps: Mapping[str, float]
) -> Clock:
    """Add the category that varies most, and then the scales that its classes leave unexplained."""
    if not caps and not sample.labels:
        return clock
    parts = pieces.map(partial(slot_sums, grid, len(clock.rates), caps))
    sums = {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
    profiles = {name: profile(sums[name], sums[""], day) for name in sorted(sums) if name}

    mixes = {}
    category = max(sorted(sample.labels), key=lambda name: profiles[name][1], default=None)
    if category is not None and profiles[category][1]:
        shares = profiles[category][0] + 1e-300
        mixes[category] = shares / shares.sum(axis=1, keepdims=True)
        codes = sample[category].astype(np.int64)
        rows = np.bincount(codes, minlength=shares.shape[1]) + 1e-300
        for name, cap in caps.items():
            by_class = np.bincount(codes, np.minimum(sample[name], cap), len(rows)) / rows
            profiles[name] = profile(
                sums[name],
                sums[category] @ by_class[:, None] / (rows @ by_class / len(codes) or 1),
                day,
            )

    scales = {}
    for name in caps:
        means, strength = profiles[name]
        if strength:
            scales[name] = means[:, 0] / np.mean(clock.rates * means[:, 0])
    return changed_clock(clock, scales=scales, mixes=mixes)


def in_even_time(clock: Clock, trace: Trace) -> Trace:
    """Take a clock without levels out of a trace, or of a part of one."""
    assert trace.times is not None
    phases = phases_of(clock, trace.times, trace.utc_offsets)
    values = even_rows(clock, trace.names, trace.values, phases)
    return Trace(
        frozen(values), trace.names, labels=trace.labels, signed=trace.signed, blanks=trace.blanks
    )
