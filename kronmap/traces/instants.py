"""Instants, as users write them and as logs count them."""

import datetime
import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array

Instant: TypeAlias = "int | float | np.number[Any] | np.datetime64"

NO_TIMES = "This trace has no time column, so rows cannot be chosen by time."

DAY_SECONDS = 86_400

WEEK_SECONDS = 7 * DAY_SECONDS

FIRST_MONDAY = 4 * DAY_SECONDS  # Seconds from 1970 to a Monday's midnight.

_EPOCH_SECONDS = 7.9e8, 2.2e9  # From 1995 to 2039.
_EPOCH_UNITS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LONGEST_EPOCH_LOG = 3.2e8  # Ten years. Sizes and identifiers of that magnitude spread wider.


class EpochUnit(NamedTuple):
    """The unit of numbers that count from 1970."""

    name: str
    per_second: int


def epoch_unit(values: Array) -> EpochUnit | None:
    """Return the unit in which most of these numbers are recent dates, if there is one."""
    values = values[values > 0]  # 0 stands for a time that is not set.
    if not len(values):
        return None
    low, high = np.quantile(values, [0.2, 0.9], method="nearest").astype(float)
    for name, per_second in _EPOCH_UNITS.items():
        recent = _EPOCH_SECONDS[0] < low / per_second and high / per_second < _EPOCH_SECONDS[1]
        if recent and (high - low) / per_second < _LONGEST_EPOCH_LOG:
            return EpochUnit(name, per_second)
    return None


def as_dates(times: Array, unit: str | None = None) -> Array | None:
    """Return times as dates, if they are dates or count from 1970; in `unit`, if that is known."""
    if times.dtype.kind == "M":
        return times
    epoch = epoch_unit(times[:: len(times) // 100 + 1])
    if epoch is None or unit not in (None, epoch.name):
        return None
    whole, fraction = np.divmod(times, 1)
    tick = 10**9 // epoch.per_second
    nanoseconds = whole.astype(np.int64) * tick + np.rint(fraction * tick).astype(np.int64)
    return np.asarray(nanoseconds.view("datetime64[ns]"))


def _rows_before(times: Array, utc_offsets: Array | None, time: Any) -> int:
    """Count the ordered times before one. A date without an offset is local time."""
    is_date = isinstance(as_instant(time), np.datetime64)
    dates = as_dates(times) if is_date else None
    if dates is None:
        return int(np.searchsorted(times, as_instant(time, times.dtype.kind == "M")))
    if utc_offsets is not None and is_local(time):
        dates = np.maximum.accumulate(dates + utc_offsets.astype("timedelta64[s]"))
    return int(np.searchsorted(dates, as_instant(time)))


def rows_between(times: Array, utc_offsets: Array | None, start: Any, end: Any) -> slice:
    """Return the ordered times from `start` up to but not including `end`; either may be None."""
    first = 0 if start is None else _rows_before(times, utc_offsets, start)
    last = len(times) if end is None else _rows_before(times, utc_offsets, end)
    if first >= last:
        if len(times):
            span = f"runs from {times[0]} to {times[-1]}"
        else:
            span = "is empty"
        raise TraceError(f"No row lies in that time: the trace {span}.")
    return slice(first, last)


def as_instant(value: Any, date: bool | None = None) -> Instant:
    """Return a number, or a `datetime64` in UTC. `date` says which of the two it must be."""
    instant = _instant(value)
    if instant is None or date not in (None, isinstance(instant, np.datetime64)):
        wanted = {None: "a number or a date", True: "a date", False: "a number"}[date]
        example = "" if date is False else ", such as 2024-05-01T09:30"
        raise TraceError(f"The time {value!r} is not {wanted}{example}.")
    return instant


def _instant(value: Any) -> "Instant | None":
    if isinstance(value, str):
        for parse in (int, float, _naive_date, datetime.datetime.fromisoformat):
            try:
                return _instant(parse(value.strip()))
            except ValueError:
                continue
        return None
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date | np.datetime64):
        exact: np.datetime64 = np.datetime64(value).astype("datetime64[ns]")
        overflowed = exact.astype("datetime64[D]") != np.datetime64(value).astype("datetime64[D]")
        if overflowed:
            return None
        return exact
    if isinstance(value, int | float | np.number) and np.isfinite(float(value)):
        return value
    return None


def _naive_date(text: str) -> np.datetime64:
    """Parse with NumPy, which keeps nanoseconds but knows no time zones."""
    if not re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?", text):
        raise ValueError(text)
    return np.datetime64(text)


def is_local(value: Any) -> bool:
    """Tell whether a date is written without an offset, so that it reads like a wall clock."""
    if isinstance(value, str):
        return not re.search(r"\d:\d.*(Z|[-+]\d\d(:?\d\d)?)$", value.strip())
    return isinstance(value, datetime.date) and getattr(value, "tzinfo", None) is None


def own_offset(value: Any) -> float:
    """Return the seconds by which a date is ahead of UTC, if it is written with an offset."""
    if isinstance(value, str) and not is_local(value):
        value = datetime.datetime.fromisoformat(value.strip())
    offset = value.utcoffset() if isinstance(value, datetime.datetime) else None
    return offset.total_seconds() if offset else 0.0
