"""Where the rows of a trace lie in the day and in the week, in the file's own local time."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.traces.instants import DAY_SECONDS, FIRST_MONDAY, WEEK_SECONDS, as_dates, epoch_unit
from kronmap.traces.units import factor, seconds_in

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_HOUR = 3600


class Calendar(NamedTuple):
    """How a trace's times turn into local time, in the unit of its gaps.

    Attributes:
        unit: The seconds in that unit. An unknown one is taken as a second.
        origin: A Monday's midnight; or 0 for numbers that are no dates.
    """

    unit: float
    origin: float

    @classmethod
    def of(cls, times: Array, unit: str | None) -> "Calendar":
        """Recognise dates, and numbers that count from 1970. `unit` is that of the gaps."""
        some = times[:: len(times) // 100 + 1]
        if as_dates(some, unit) is None:
            return cls(seconds_in(unit), 0.0)
        if times.dtype.kind != "M" and (epoch := epoch_unit(some)):
            unit = epoch.name
        return cls(seconds_in(unit), FIRST_MONDAY * factor("s", unit))

    def local(self, times: Array, utc_offsets: Array | None) -> Array:
        """Return the time since `origin` on the wall clock."""
        if times.dtype.kind == "M":
            times = times.astype("datetime64[ns]").view(np.int64) / 1e9 / self.unit
        if utc_offsets is not None:
            times = times + utc_offsets / self.unit
        return np.asarray(times - float(self.origin))


def _hours(hours: Any) -> tuple[float, float]:
    pair = hours.split("-") if isinstance(hours, str) else hours
    try:
        first, last = map(_hour, pair)
    except (TypeError, ValueError):
        first = last = -1.0
    if not (0 <= first < 24 and 0 <= last <= 24 and first != last):
        raise TraceError(f"The hours must be two different ones from 0 to 24, not {hours!r}.")
    return first, last


def _hour(value: Any) -> float:
    hour, _, minutes = str(value).partition(":")
    return float(hour) + float(minutes or 0) / 60


def _day(name: Any) -> int:
    if isinstance(name, int | np.integer) and 0 <= name < 7:
        return int(name)
    text = str(name).strip().lower()
    for number, day in enumerate(DAYS):
        if len(text) > 1 and day.startswith(text):
            return number
    raise TraceError(f"{name!r} is no day. Write mon to sun, or 0 to 6 from Monday.")


def _days(days: str | int | Sequence[Any]) -> set[int]:
    items = days.split(",") if isinstance(days, str) else np.ravel(np.array(days, object))
    chosen: set[int] = set()
    for item in items:
        ends = re.split("-", item, maxsplit=1) if isinstance(item, str) else [item]
        first = _day(ends[0])
        chosen.update((first + k) % 7 for k in range((_day(ends[-1]) - first) % 7 + 1))
    return chosen


def time_inside(seconds: Array, hours: Any, days: Any) -> tuple[Array, Array]:
    """Say which local times lie in a weekly window, and how much of the window came before each.

    Hours that pass midnight belong to the day on which they start.
    """
    first, last = (0, 24) if hours is None else _hours(hours)
    length = (last - first if last > first else last - first + 24) * _HOUR
    is_chosen = np.isin(np.arange(7), list(range(7) if days is None else _days(days)))
    weeks, rest = np.divmod(seconds - first * _HOUR, WEEK_SECONDS)
    day, within = np.divmod(rest, DAY_SECONDS)
    day = np.minimum(day, 6).astype(np.int64)
    earlier = (weeks - weeks.min()) * is_chosen.sum() + (np.cumsum(is_chosen) - is_chosen)[day]
    passed = earlier * length + is_chosen[day] * np.minimum(within, length)
    return is_chosen[day] & (within < length), passed
