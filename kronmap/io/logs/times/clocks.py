"""Times in several columns: a date beside a clock, or a year, a month, a day and so on."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from kronmap.io.logs.cells import dates, patterns
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.patterns import FEWEST_STEPS, FEWEST_TO_SEE_A_SHAPE
from kronmap.io.logs.cells.ticks import decimal_scale
from kronmap.io.logs.times.instants import Times
from kronmap.traces import names

_SERIAL_DAYS = 25_569, 50_000  # From 1 January 1970 to 2036.
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_SLOTS = {"interval", "period", "slot", "start", "time"}  # Such columns hold a report's clock.
_RECENT_SERIAL_DAYS = 36_526, 51_136  # From 2000 to 2039.
_LONGEST_SERIAL_LOG = 3650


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
    if has_days and _SLOTS.issuperset(names.words(name)) and _is_like_a_clock(cells):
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
    cells = replace(
        clock, kind="date", data=instants, fault=fault, doubt=day.cells.doubt, as_duration=None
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


def serial_dates(cells: Cells) -> Cells | None:
    """Read the numbers that a spreadsheet holds for dates with a time, such as 45365.375.

    Seconds since midnight can be as large, but they spread wider, and have fewer decimals.
    """
    if cells.kind != "number" or not cells.filled or not cells.data.dtype.is_float():
        return None
    values = cells.glimpse
    low, high = np.quantile(values, [0.01, 0.99], method="nearest")
    is_recent = _RECENT_SERIAL_DAYS[0] < low <= high < _RECENT_SERIAL_DAYS[1]
    if not is_recent or high - low > _LONGEST_SERIAL_LOG:
        return None
    is_named = names.hint(cells.name) == "time" or names.stage(cells.name) != "none"
    scale = decimal_scale(values) or np.inf
    is_surely_date = "date" in names.words(cells.name) or len(values) < FEWEST_TO_SEE_A_SHAPE
    if (
        not is_named
        or names.unit(cells.name)
        or scale == 1
        or (scale <= 1e3 and not is_surely_date)
    ):
        return None
    # They were rounded as days. Those that stand for whole seconds get these back.
    seconds = (cells.data - _SERIAL_DAYS[0]) * 86_400
    error = 86_400 / scale / 2 + 1e-5
    per_second = 1 if ((seconds - seconds.round()).abs() <= error).all() else 1000
    ticks = (seconds * per_second).round().cast(pl.Int64, strict=False)
    doubt = f"{values[0]} was read as a spreadsheet's date; --unit gap=s takes it as seconds"
    return Cells(cells.name, "date", ticks * (SECOND // per_second), fault=cells.fault, doubt=doubt)


def calendar_columns(free: Sequence[str]) -> list[str]:
    """Return the columns named month and day, with year, hour, minute and second if there are."""
    spelled = {name.casefold(): name for name in free}
    wanted = _CALENDAR if "year" in spelled else _CALENDAR[1:]
    parts = list(itertools.takewhile(spelled.__contains__, wanted))
    return [spelled[part] for part in parts] if "day" in parts else []


def calendar_times(typed: TypedTable, parts: Sequence[str]) -> Times | None:
    """Put together the year, the month, the day and any finer parts, if they make dates."""
    cells = {name.casefold(): typed[name] for name in parts}
    month = cells.pop("month")
    numbers = {part: own.data for part, own in cells.items() if own.kind == "number"}
    if month.kind not in ("number", "text") or (cells.keys() - numbers) & {"year", "day"}:
        return None
    years = numbers["year"].cast(pl.Int64, strict=False) if "year" in numbers else None
    if years is not None and not years.is_between(1700, 2200).all():
        return None
    days = numbers["day"].cast(pl.Int64, strict=False)
    instants, doubt, *_ = dates.calendar_days(years, dates.month_numbers(month.data), days)
    if instants.null_count() > 0.01 * len(instants):
        return None
    used = list(itertools.takewhile(lambda name: name.casefold() in (*numbers, "month"), parts))
    for name in used:
        if seconds := {"hour": 3600, "minute": 60, "second": 1}.get(name.casefold()):
            instants += (typed[name].data * (seconds * SECOND)).round().cast(pl.Int64, strict=False)
    joined_cells = Cells(used[-1], "date", instants, doubt=doubt)
    return Times(tuple(used), joined_cells, f"{', '.join(used)} make up dates")
