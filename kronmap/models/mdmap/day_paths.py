"""A clock whose days have been given their levels. That is a plain clock with a longer period.

So drawing, statistics and simulation know only cycles, and this module alone knows levels.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Clock, changed_clock, days_in_cycle, elapsed_of
from kronmap.models.mdmap.levels import dated_levels, stratified_levels, undated_levels
from kronmap.traces.trace import GAP, Trace

MOST_DAYS = 7 * 1024  # Of a path, which then repeats: twenty years...
UNDATED_DAYS = 7 * 104  # ...or two, in the long run.


class DayPath(NamedTuple):
    """A clock without levels, and the factor on the mean rate of arrivals that goes with it."""

    clock: Clock
    rate: float


def day_length(clock: Clock) -> float:
    """Return the time for which a level holds."""
    return clock.period / days_in_cycle(clock)


def _in_day(clock: Clock) -> int:
    return len(clock.rates) // days_in_cycle(clock)


def whole_cycles(clock: Clock, days: float) -> int:
    """Round a number of days up to whole cycles, within the longest path."""
    return days_in_cycle(clock) * math.ceil(min(max(days, 1), MOST_DAYS) / days_in_cycle(clock))


def _unrolled(clock: Clock, slots: Array, factors: Mapping[str, Array]) -> DayPath:
    """Return the clock of consecutive slots, which then repeat. Their days have these factors."""
    days = slots // _in_day(clock) - slots[0] // _in_day(clock)
    order = np.roll(np.arange(len(slots)), slots[0] % len(slots))
    days, slots = days[order], slots[order] % len(clock.rates)

    def levelled(name: str, profile: Array) -> Array:
        return np.asarray(profile[slots] * (factors[name][days] if name in factors else 1.0))

    rates = levelled(GAP, clock.rates)
    longer = changed_clock(
        clock,
        period=clock.period / len(clock.rates) * len(slots),
        rates=rates,
        scales={name: levelled(name, own) for name, own in clock.scales.items()},
        mixes={name: shares[slots] for name, shares in clock.mixes.items()},
        bands=clock.bands and (clock.bands.slots[slots], clock.bands.regimes),
        levels={},
    )
    return DayPath(longer, float(rates.mean()))


def undated_path(clock: Clock, count: int, rng: np.random.Generator) -> DayPath:
    """Draw so many days of the long run."""
    factors = {name: undated_levels(own, count, rng) for name, own in clock.levels.items()}
    return _unrolled(clock, np.arange(count * _in_day(clock)), factors)


def fair_path(clock: Clock, count: int, rng: np.random.Generator) -> DayPath:
    """Return whole cycles that stand for the long run, and have exactly its means."""
    factors = {name: stratified_levels(own, count, rng) for name, own in clock.levels.items()}
    longer = _unrolled(clock, np.arange(count * _in_day(clock)), factors).clock
    scales = {
        name: own * np.mean(clock.rates * clock.scales[name]) / np.mean(longer.rates * own)
        for name, own in longer.scales.items()
    }
    return DayPath(changed_clock(longer, scales=scales), 1.0)


def dated_path(
    clock: Clock,
    span: tuple[float, float],
    rng: np.random.Generator | None = None,
    surprises: Mapping[str, float] | None = None,
) -> DayPath:
    """Return the time between two, which count from the clock's origin. See `dated_levels`."""
    first, last = (round(time * len(clock.rates) / clock.period) for time in span)
    slots = first + np.arange(np.clip(last - first, 1, MOST_DAYS * _in_day(clock)))
    days = np.arange(slots[0] // _in_day(clock), slots[-1] // _in_day(clock) + 1)
    factors = {
        name: dated_levels(own, days, rng, (surprises or {}).get(name, 0.0))
        for name, own in clock.levels.items()
    }
    return _unrolled(clock, slots, factors)


def span_of(clock: Clock, trace: Trace) -> tuple[float, float]:
    """Return the slots' edges between which a trace lies, from the clock's origin."""
    assert trace.times is not None
    width = clock.period / len(clock.rates)
    middles = elapsed_of(clock, trace.times, trace.utc_offsets) + (trace.interval or 0.0) / 2
    return float(middles.min() // width * width), float((middles.max() // width + 1) * width)
