"""From a trace to its clock, and to the trace in that clock's even time."""

from collections.abc import Collection
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.traces.cycle.columns import profile, slot_sums
from kronmap.fitting.traces.cycle.rates import Days, daily_rates, has_daily_cycle, weekly_rates
from kronmap.fitting.traces.data import Pieces
from kronmap.linalg.arrays import Array, frozen
from kronmap.models.mdmap.clock import Clock, changed_clock, even_rows, phases_of
from kronmap.traces.calendar import Calendar
from kronmap.traces.instants import DAY_SECONDS
from kronmap.traces.statistics.tally import SlotCounts, SlotGrid
from kronmap.traces.trace import GAP, Trace, calendar_of
from kronmap.traces.units import as_duration, unit_of

_SLOTS = 96  # Quarters of an hour.
_FEWEST_DAYS = 2.9
_FEWEST_DAYS_FOR_WEEK = 13.5
_FEWEST_DAILY = 10  # Arrivals.
_MOST_CYCLES = 20_000
_COVERED = 0.8  # A trace that was observed for less of its time, such as a window, has no cycle.
_CAPPED = 0.99  # Values beyond this quantile count as it, so that outliers make no profile.
_WEEK = 7


class FittedCycle(NamedTuple):
    """A clock, and the arrivals that it was found from."""

    clock: Clock
    tally: SlotCounts


def _period(cycle: Any, calendar: Calendar) -> float:
    """Return the day, or what stands for it, in the unit of the gaps."""
    if cycle in ("auto", "day", "week"):
        return DAY_SECONDS / calendar.unit
    try:
        return as_duration(cycle, unit_of(calendar.unit))
    except TraceError:
        raise TraceError(
            f"cycle must be 'auto', None, 'day', 'week' or a period, not {cycle!r}."
        ) from None


def _rates(days: Days, cycle: Any) -> Array | None:
    observed = days.exposures.mean(axis=1).sum()
    if cycle != "auto":
        if observed < 0.99 * (_WEEK if cycle == "week" else 1):
            raise TraceError(f"The trace is shorter than one cycle of {cycle!r}.")
        return weekly_rates(days, True)[0] if cycle == "week" else daily_rates(days)
    is_dense = days.counts.sum() >= _FEWEST_DAILY * observed
    if observed < max(_FEWEST_DAYS, _COVERED * (len(days.counts) - 2)) or not is_dense:
        return None
    has_days = days.counts.shape[1] > 1 and has_daily_cycle(days)
    if observed >= _FEWEST_DAYS_FOR_WEEK:
        rates, weekdays_differ = weekly_rates(days, has_days)
        if weekdays_differ:
            return rates
    return daily_rates(days) if has_days else None


def find_cycle(
    pieces: Pieces, sample: Trace, cycle: Any, scalable: Collection[str]
) -> FittedCycle | None:
    """Return the cycle that is asked for, or that shows. `sample` has the first and last rows."""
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
    if cycle == "auto" and not _FEWEST_DAYS <= grid.size / slots <= _MOST_CYCLES:
        return None
    if grid.size / slots > _MOST_CYCLES:
        raise TraceError(f"The trace holds more than {_MOST_CYCLES:,} cycles of {cycle!r}.")
    tally = reduce(SlotCounts.plus, pieces.map(partial(SlotCounts.of, grid)))
    rates = _rates(Days.of(tally, slots), cycle)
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
    if sample.interval is None:
        clock = _with_columns(clock, grid, slots, pieces, sample, scalable)
    return FittedCycle(clock, tally)


def _with_columns(
    clock: Clock, grid: SlotGrid, day: int, pieces: Pieces, sample: Trace, scalable: Collection[str]
) -> Clock:
    """Add the category that varies most, and then the scales that its classes leave unexplained."""
    caps = {name: float(np.quantile(sample[name], _CAPPED)) for name in scalable}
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
    """Take a clock out of a trace, or of a part of one."""
    assert trace.times is not None
    phases = phases_of(clock, trace.times, trace.utc_offsets)
    values = even_rows(clock, trace.names, trace.values, phases)
    return Trace(frozen(values), trace.names, labels=trace.labels)
