"""A daily or weekly profile, which changes the time in which a stationary model runs.

With the relative rate r(t), *even time* is its integral: it runs fast in busy hours. A gap of the
stationary model is a stretch of even time. The other columns are then scaled by the hour in which
their row arrives, and some rows change their class. Each day may have a level too: see `day_paths`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Numbers, frozen, numbers, positive_number, real_array
from kronmap.linalg.choices import choices, draw
from kronmap.models.checks import require_non_negative, stochastic
from kronmap.models.mdmap.levels import Level, dated_levels
from kronmap.traces.calendar import Calendar
from kronmap.traces.instants import (
    DAY_SECONDS,
    FIRST_MONDAY,
    WEEK_SECONDS,
    as_dates,
    as_instant,
    is_local,
    own_offset,
)
from kronmap.traces.statistics.tally import SlotCounts, SlotGrid
from kronmap.traces.trace import GAP, Trace
from kronmap.traces.units import unit_of
from kronmap.traces.zones import checked_zone, offsets_in

_LEAST_RATE = 1e-9  # Stands for no arrivals, so that even time always moves on.


class Bands(NamedTuple):
    """The band of each slot of a clock, and of each regime of its model, numbered from 0."""

    slots: Array
    regimes: Array

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of bands."""
        return int(self.regimes.max()) + 1


def _checked_bands(bands: Sequence[ArrayLike], slots: int) -> Bands:
    numbers = [real_array(own, "bands", 1) for own in bands]
    used = np.unique(numbers[-1]) if len(numbers) == 2 else np.array([-1])
    is_numbered = (used == np.arange(len(used))).all() and np.isin(numbers[0], used).all()
    if not is_numbered or len(numbers[0]) != slots:
        raise InvalidModelError(
            f"bands must be two lists: the band of each of the {slots} slots, and that of each"
            " regime. They are numbered from 0, and each needs a regime."
        )
    return Bands(*(frozen(own.astype(np.int64)) for own in numbers))


class Clock:
    """A cycle of equal *slots*, each with its own rate of arrivals.

    Args:
        period: The length of the cycle, in the unit of the gaps.
        rates: The rate in each slot. They are scaled to a mean of 1. For dates, the first slot
            starts on a Monday at midnight, local time.
        scales: For some continuous columns, the factor on their values in each slot.
        mixes: For at most one category, the share of each class in each slot, as slots x classes.
        bands: For regimes that keep to their hours, two lists: the band of each slot, and that of
            each regime. A slot has only the regimes of its band.
        levels: A `Level` for `gap`, which multiplies the rate of each day; and for columns.
        origin: For times that are numbers, one at which the first slot starts.
        unit: The seconds in the unit of the gaps.
        utc_offset: The seconds by which local time is ahead of UTC.
        zone: That of the local time, such as `"Europe/Paris"`. It gives the offset of each date.

    Raises:
        InvalidModelError: A rate is negative, or a profile has another number of slots.

    Examples:
        >>> clock = km.Clock(86400, [1, 3])  # Afternoons are three times as busy as mornings.
        >>> clock.rate("2024-05-06T15:00")
        1.5
    """

    def __init__(
        self,
        period: float,
        rates: ArrayLike,
        *,
        scales: Mapping[str, ArrayLike] | None = None,
        mixes: Mapping[str, ArrayLike] | None = None,
        bands: Sequence[ArrayLike] | None = None,
        levels: Mapping[str, Level] | None = None,
        origin: float = 0.0,
        unit: float = 1.0,
        utc_offset: float = 0.0,
        zone: str | None = None,
    ) -> None:
        self.period = positive_number(period, "period")
        self.unit = positive_number(unit, "unit")
        self.origin, self.utc_offset = real_array([origin, utc_offset], "origin", 1).tolist()
        self.zone = None if zone is None else checked_zone(zone, InvalidModelError)
        given = real_array(rates, "rates", 1)
        require_non_negative(given, "rates")
        if not given.any():
            raise InvalidModelError("A clock needs a positive rate.")
        if abs(given.mean() - 1) > 1e-14 or given.min() < _LEAST_RATE / 2:
            given = np.maximum(given / given.mean(), _LEAST_RATE)
            given /= given.mean()
        self.rates = frozen(given)

        self._scales = {k: frozen(real_array(v, "scales", 1)) for k, v in (scales or {}).items()}
        self._mixes = {
            name: frozen(stochastic(real_array(shares, "mixes", 2), "mixes"))
            for name, shares in (mixes or {}).items()
        }
        for name, profile in (*self._scales.items(), *self._mixes.items()):
            if len(profile) != len(given):
                raise InvalidModelError(f"The profile of {name!r} must have {len(given)} slots.")
        if len(self._mixes) > 1 or any(own.min() <= 0 for own in self._scales.values()):
            raise InvalidModelError("A clock takes positive scales, and at most one category.")

        self.bands = None if bands is None else _checked_bands(bands, len(given))
        if self.bands is not None and self._mixes:
            raise InvalidModelError("A clock takes either mixes or bands.")
        self._levels = dict(levels or {})
        if not all(isinstance(level, Level) for level in self._levels.values()):
            raise InvalidModelError("levels must map names of columns to km.Level.")
        for name in sorted(self._levels.keys() - {GAP, *self._scales}):
            self._scales[name] = frozen(np.ones(len(given)))

    @property
    def levels(self) -> Mapping[str, Level]:
        """How the arrivals, and some columns, differ from day to day."""
        return MappingProxyType(self._levels)

    @property
    def scales(self) -> Mapping[str, Array]:
        """The factor on each scaled column, in each slot."""
        return MappingProxyType(self._scales)

    @property
    def mixes(self) -> Mapping[str, Array]:
        """The shares of a category's classes, in each slot."""
        return MappingProxyType(self._mixes)

    def __repr__(self) -> str:
        seconds = round(self.period * self.unit)
        name = {DAY_SECONDS: "Daily", WEEK_SECONDS: "Weekly"}.get(seconds)
        name = f"{name} clock" if name else f"Clock of period {self.period:g}"
        days = ""
        if GAP in self._levels:
            days = f"; its level {repr(self._levels[GAP])[1:-1].removeprefix('Level that ')}"
        if not np.ptp(self.rates) and not days and self._scales:
            return f"<{name}: it scales {', '.join(self._scales)}>"
        return f"<{name}: the peak has {self.rates.max():.3g} times the mean rate{days}>"

    def rate(self, time: Any) -> Numbers:
        """Return the rate at one time or several, relative to the mean rate of the long run.

        It includes the level that is expected of that day.
        A date without an offset is local time, but a `datetime64` is UTC, as a trace's times are.
        """
        times = list(time) if np.ndim(time) else [time]
        slots = TimeChange(self).slots(np.array([phase_at(self, one) for one in times]))
        levels = [levels_at(self, one).get(GAP, 1.0) for one in times]
        return numbers(self.rates[slots] * levels, np.shape(time))


def days_in_cycle(clock: Clock) -> int:
    """Return the levels in one cycle: its days, if it has whole ones, and else 1."""
    days = round(clock.period * clock.unit / DAY_SECONDS)
    is_whole = days and abs(clock.period * clock.unit / DAY_SECONDS - days) < 1e-9
    return days if is_whole and len(clock.rates) % days == 0 else 1


def levels_at(clock: Clock, time: Any) -> dict[str, float]:
    """Return the levels that are expected of the day of a time."""
    day = np.array([int(elapsed_at(clock, time) * days_in_cycle(clock) // clock.period)])
    return {name: float(dated_levels(own, day)[0]) for name, own in clock.levels.items()}


def offset_at(clock: Clock | None, time: Any) -> float:
    """Return the seconds by which local time is ahead of a time, as `as_instant` gives it."""
    if clock is None:
        return own_offset(time) if time is not None and _is_date(time) else 0.0
    date = as_dates(np.array([as_instant(time)]), unit_of(clock.unit))
    if date is None or (_is_date(time) and is_local(time)):
        return 0.0
    return float(offsets_in(clock.zone, date)[0]) if clock.zone else clock.utc_offset


def _is_date(time: Any) -> bool:
    return isinstance(as_instant(time), np.datetime64)


def elapsed_at(clock: Clock, time: Any) -> float:
    """Return the local time since the clock's first cycle began."""
    times = np.array([as_instant(time)])
    return float(elapsed_of(clock, times, np.array([offset_at(clock, time)]))[0])


def phase_at(clock: Clock, time: Any) -> float:
    """Return how far a cycle has got at this time."""
    return elapsed_at(clock, time) % clock.period


def unit_told(clock: Clock) -> str | None:
    """Return the unit of the gaps, if the clock was given one, or its cycle is of whole days."""
    has_days = round(clock.period * clock.unit) % DAY_SECONDS == 0 and clock.period >= 1
    return unit_of(clock.unit) if has_days or clock.unit != 1 else None


def tally_under(clock: Clock, trace: Trace) -> SlotCounts:
    """Count a trace's arrivals in a clock's slots."""
    assert trace.times is not None
    return SlotCounts.of(
        SlotGrid.over(trace, _calendar(clock, trace.times), clock.period, len(clock.rates)), trace
    )


def _calendar(clock: Clock, times: Array) -> Calendar:
    origin = FIRST_MONDAY / clock.unit if times.dtype.kind == "M" else clock.origin
    return Calendar(clock.unit, origin)


def elapsed_of(clock: Clock, times: Array, utc_offsets: Array | None) -> Array:
    """Return the local time since the clock's first cycle began, at each of a trace's times."""
    return _calendar(clock, times).local(times, utc_offsets)


def phases_of(clock: Clock, times: Array, utc_offsets: Array | None) -> Array:
    """Return how far a cycle has got at each of a trace's times."""
    return elapsed_of(clock, times, utc_offsets) % clock.period


def changed_clock(clock: Clock, **changes: Any) -> Clock:
    """Return a clock with some arguments replaced."""
    profiles = "rates", "scales", "mixes", "bands", "levels"
    names = "period", *profiles, "origin", "unit", "utc_offset", "zone"
    return Clock(**({name: getattr(clock, name) for name in names} | changes))


@dataclass(frozen=True)
class TimeChange:
    """The map between a clock's real time and its even time. Both start with the first slot."""

    clock: Clock

    @cached_property
    def width(self) -> float:
        """The length of a slot."""
        return self.clock.period / len(self.clock.rates)

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        real = self.width * np.arange(len(self.clock.rates) + 1)
        return real, self.width * np.append(0, np.cumsum(self.clock.rates))

    @cached_property
    def usual_mixes(self) -> dict[str, Array]:
        """The shares of a category's classes among all rows."""
        clock = self.clock
        return {name: clock.rates @ own / len(own) for name, own in clock.mixes.items()}

    def slots(self, real: Array) -> Array:
        """Return the slot of each time."""
        return (real // self.width).astype(np.int64) % len(self.clock.rates)

    def _mapped(self, times: Array, edges: Array, others: Array) -> Array:
        cycles = np.floor(times / self.clock.period) * self.clock.period
        return np.asarray(cycles + np.interp(times - cycles, edges, others))

    def even(self, real: Array) -> Array:
        """Return the even times of real ones."""
        return self._mapped(real, *self._edges)

    def real(self, even: Array) -> Array:
        """Return the real times of even ones."""
        return self._mapped(even, *self._edges[::-1])

    def even_gaps(self, ends: Array, gaps: Array) -> Array:
        """Return the even length of gaps that end at these real times."""
        starts = ends - gaps
        # Within one slot, a product keeps the digits that a difference of times would lose.
        is_short = starts // self.width == ends // self.width
        within = gaps * self.clock.rates[self.slots(ends)]
        return np.where(is_short, within, self.even(ends) - self.even(starts))

    def real_gaps(self, start: float, gaps: Array) -> tuple[Array, Array]:
        """Return the real length of even gaps in a row from an even `start`, and their slots."""
        times = self.real(start + np.append(0, np.cumsum(gaps)))
        places = (times / self.width).astype(np.int64)
        slots = places[1:] % len(self.clock.rates)
        is_short = places[1:] == places[:-1]
        return np.where(is_short, gaps / self.clock.rates[slots], np.diff(times)), slots


def reclassed(
    codes: Array, slots: Array, have: Array, want: Array, rng: np.random.Generator
) -> Array:
    """Return for each row one whose class it takes, so that the slots' shares become `want`.

    `have` and `want` are slots x classes, or one row for all slots. As few rows change as can;
    each takes a row at random.
    """
    have, want = np.broadcast_arrays(have, want)
    if len(have) > len(slots):  # Of a long path of days, only a few slots are in use.
        used, slots = np.unique(slots, return_inverse=True)
        have, want = have[used], want[used]
    kept = np.minimum(have, want)
    moves = rng.random(len(codes)) * have[slots, codes] > kept[slots, codes]
    counts = np.bincount(codes, minlength=want.shape[1])
    new = draw(choices((want - kept + 1e-300) * (counts > 0)), slots[moves], rng)
    places = np.cumsum(counts)[new] - 1 - (rng.random(len(new)) * counts[new]).astype(np.int64)
    sources = np.arange(len(codes))
    sources[moves] = np.argsort(codes, kind="stable")[places]
    return sources


class TimedRows(NamedTuple):
    """Rows under a clock, the slot of each, and the row that it took its other columns from."""

    values: Array
    slots: Array
    sources: Array | slice


def timed_rows(
    timing: TimeChange, names: Sequence[str], values: Array, start: float, rng: np.random.Generator
) -> TimedRows:
    """Put rows of the stationary model under the clock, from the even time `start`."""
    gap = names.index(GAP)
    clock = timing.clock
    gaps, slots = timing.real_gaps(start, values[:, gap])
    sources: Array | slice = slice(None)
    for name, shares in clock.mixes.items():
        codes = values[:, names.index(name)].astype(np.int64)
        sources = reclassed(codes, slots, timing.usual_mixes[name], shares, rng)
    timed = values[sources].copy(order="K")
    timed[:, gap] = gaps
    for name, factors in clock.scales.items():
        timed[:, names.index(name)] *= factors[slots]
    return TimedRows(timed, slots, sources)


def even_rows(clock: Clock, names: Sequence[str], values: Array, phases: Array) -> Array:
    """Undo `timed_rows` for rows that arrive at these real phases."""
    timing = TimeChange(clock)
    slots = timing.slots(phases)
    even = np.array(values)
    for name, factors in clock.scales.items():
        even[:, names.index(name)] /= factors[slots]
    for name, shares in clock.mixes.items():
        codes = values[:, names.index(name)].astype(np.int64)
        even = even[
            reclassed(codes, slots, shares, timing.usual_mixes[name], np.random.default_rng(0))
        ]
    gap = names.index(GAP)
    even[:, gap] = np.maximum(timing.even_gaps(phases, values[:, gap]), 0)
    return even
