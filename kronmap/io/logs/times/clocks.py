"""Times in several columns: a date beside a clock, or a year, a month, a day and so on."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from kronmap.io.logs.cells import patterns
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.patterns import FEWEST_STEPS, FEWEST_TO_SEE_A_SHAPE
from kronmap.io.logs.times.instants import Times
from kronmap.traces import names

_SERIAL_DAYS = 25_569, 50_000  # From 1 January 1970 to 2036.
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


def times_of_day(cells: Cells, has_stamps: bool, has_days: bool) -> Cells | None:
    """Return the cells if they are times of day; 00:12:34 may also be a duration."""
    name = cells.name
    if not cells.filled or cells.kind not in ("number", "clock"):
        return None
    if cells.kind == "number":
        is_named = names.is_only_time(name) or names.words(name) in (("hhmmss",), ("hms",))
        enough = has_days and is_named and len(np.unique(cells.glimpse)) >= FEWEST_TO_SEE_A_SHAPE
        clock = None
        if enough and not has_stamps:
            clock = numeric_clock(cells)
        if clock and _is_like_a_clock(clock):
            return clock
        return None
    if cells.as_duration is None:
        return cells
    if names.hint(name) in ("duration", "amount"):
        return None
    if names.stage(name) != "none" or (names.is_only_time(name) and not has_stamps):
        return cells
    if _is_like_a_clock(cells):
        return cells
    return None


def _is_like_a_clock(cells: Cells) -> bool:
    values = cells.glimpse
    order = patterns.order_of(values)
    is_late = np.median(values) > DAY / 4  # Few requests take six hours.
    return bool(is_late or (order.mostly and order.along >= FEWEST_STEPS))


def numeric_clock(cells: Cells) -> Cells | None:
    """Read numbers as hhmmss or hhmm if all of them are, and else as seconds since midnight."""
    if cells.kind != "number" or not cells.data.is_between(0, 240_000).all():
        return None
    high = cells.data // 10_000
    middle = cells.data // 100 % 100
    low = cells.data % 100
    is_sexagesimal = (middle < 60).all() and (low < 60).all()
    if is_sexagesimal and (cells.data <= 2400).all():
        seconds = 3600 * middle + 60 * low
    elif is_sexagesimal:
        seconds = 3600 * high + 60 * middle + low
    elif (cells.data <= 86_400).all() and (cells.data > 2400).any():
        seconds = cells.data
    else:
        return None
    return replace(cells, kind="clock", data=(seconds * SECOND).round().cast(pl.Int64), digits=None)


def own_day(days: Sequence[Times], clock: str, all_names: Sequence[str]) -> Times:
    """Return the date column that belongs to a clock: by its name, and else the nearest before."""

    def distance(day: Times) -> tuple[bool, bool, bool, int]:
        is_namesake = (names.stage(day.name), names.subject(day.name)) == (
            names.stage(clock),
            names.subject(clock),
        )
        ahead = all_names.index(clock) - all_names.index(day.name)
        return not is_namesake, not names.is_only_time(day.name), ahead < 0, abs(ahead)

    return min(days, key=distance)


def joined(day: Times, clock: Cells) -> Times:
    """Add times of day to their dates."""
    instants = day.cells.data + clock.data
    if not day.is_whole_days:
        instants -= day.cells.data % DAY
    fault = day.cells.fault or clock.fault
    cells = Cells(
        clock.name, "date", instants, fault=fault, doubt=day.cells.doubt, offsets=clock.offsets
    )
    return Times(
        (*day.columns, clock.name), cells, f"the times of day of the dates in {day.name!r}"
    )


def serial_days(cells: Cells) -> Times | None:
    """Read a date column that a spreadsheet has left as its count of days."""
    if cells.kind != "number" or not cells.filled or "date" not in names.words(cells.name):
        return None
    if not (cells.data.is_between(*_SERIAL_DAYS) & (cells.data % 1 == 0)).all():
        return None
    instants = (cells.data.cast(pl.Int64) - _SERIAL_DAYS[0]) * DAY
    return Times((cells.name,), replace(cells, kind="date", data=instants, digits=None), "")


def calendar_columns(free: Sequence[str]) -> list[str]:
    """Return the columns named year, month and day, and hour, minute and second if there are."""
    spelled = {name.casefold(): name for name in free}
    parts = [spelled[part] for part in itertools.takewhile(spelled.__contains__, _CALENDAR)]
    if len(parts) >= 3:
        return parts
    return []


def calendar_times(typed: TypedTable, parts: Sequence[str]) -> Times | None:
    """Put together the year, the month, the day and any finer parts, if they make dates."""
    if any(typed[name].kind != "number" for name in parts):
        return None
    year, month, day = (typed[name].data.cast(pl.Int64, strict=False) for name in parts[:3])
    text = year.cast(pl.String) + "-" + month.cast(pl.String) + "-" + day.cast(pl.String)
    instants = text.str.to_datetime("%Y-%m-%d", time_unit="ns", strict=False).cast(pl.Int64)
    if not year.is_between(1700, 2200).all() or instants.null_count() > 0.01 * len(instants):
        return None
    for name, seconds in zip(parts[3:], (3600, 60, 1), strict=False):
        instants += (typed[name].data * (seconds * SECOND)).round().cast(pl.Int64, strict=False)
    cells = Cells(parts[-1], "date", instants)
    return Times(tuple(parts), cells, f"{', '.join(parts)} make up dates")
