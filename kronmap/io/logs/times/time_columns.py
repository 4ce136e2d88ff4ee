"""Finding the columns that hold instants, or reading those that the user names."""

import math
from collections.abc import Sequence
from dataclasses import replace

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.times.clocks import (
    calendar_columns,
    calendar_times,
    joined,
    numeric_clock,
    own_day,
    serial_dates,
    serial_days,
    times_of_day,
)
from kronmap.io.logs.times.instants import Times, fault_text
from kronmap.io.logs.times.numeric_times import digit_dates, numeric_times
from kronmap.io.logs.times.zones import in_zone
from kronmap.traces import names
from kronmap.traces.zones import UTC


def find_times(typed: TypedTable, free: Sequence[str]) -> list[Times]:
    """Return the instants among the columns `free`, in the order of the table."""
    found = {name: times for name in free if (times := _alone(typed, name))}
    parts = calendar_columns(free)
    has_dates = any(times.cells.kind == "date" or times.epoch for times in found.values())
    is_wanted = parts and (parts[0].casefold() == "year" or not has_dates)
    if is_wanted and (calendar := calendar_times(typed, parts)):
        found[calendar.name] = calendar
    days = [times for times in found.values() if times.is_whole_days]
    if not days and any(typed[name].kind == "clock" for name in free):
        days = [times for name in free if (times := serial_days(typed[name]))]
    has_stamps = any(t.cells.kind == "date" and not t.is_whole_days for t in found.values())
    for name in free:
        clock = times_of_day(typed[name], has_stamps, bool(days))
        if clock is not None and days:
            found[name] = joined(own_day(days, name, typed.names), clock)
        elif clock is not None:
            found[name] = Times((name,), clock, "it holds times of day")
    only_parts = {name for times in found.values() for name in times.columns[:-1]}
    return [_zoned(typed, found[n]) for n in free if n in found and n not in only_parts]


def given_times(typed: TypedTable, columns: Sequence[str]) -> Times:
    """Read instants from one column, a date and a clock, or a year, a month, a day and so on."""
    for cells in (typed[name] for name in columns):
        if cells.kind == "text" and cells.fault:
            raise TraceError(fault_text(typed, cells))
        if cells.kind == "text" and cells.name not in calendar_columns(columns):
            raise TraceError(
                f"{typed.table.source}: column {cells.name!r} holds text, not times. Write them as"
                " numbers, or like 2024-05-01 09:30:00."
            )
    times = _put_together(typed, columns)
    if times is None:
        raise TraceError(
            f"{typed.table.source}: --time takes one column, or a column of dates and then one of"
            f" times of day; {','.join(columns)} is neither."
        )
    return replace(_zoned(typed, times), reason="as asked")


def _zoned(typed: TypedTable, times: Times) -> Times:
    """Put dates in the zone that the format gives them, and then in the user's."""
    cells = times.cells
    if typed.table.format.zone == UTC and cells.kind == "date":
        cells = replace(cells, is_utc=True)
    return replace(times, cells=in_zone(cells, typed.zone) if typed.zone else cells)


def _instants(typed: TypedTable, name: str, asked: bool) -> Cells:
    """Return a column; as dates, if its numbers stand for such."""
    serial = None if typed.has_unit else serial_dates(typed[name])
    return serial or digit_dates(typed, name, asked) or _finite(typed[name])


def _put_together(typed: TypedTable, columns: Sequence[str]) -> Times | None:
    last = typed[columns[-1]]
    if len(columns) == 1:
        return Times((last.name,), _instants(typed, last.name, asked=True), "")
    if list(columns) == calendar_columns(columns):
        calendar = calendar_times(typed, columns)
        if calendar is None or calendar.columns == tuple(columns):
            return calendar
    day = serial_days(typed[columns[0]]) or _put_together(typed, columns[:-1])
    clock = numeric_clock(last) or last
    if day is None or day.cells.kind != "date" or clock.kind not in ("clock", "duration"):
        return None
    return joined(day, clock)


def _alone(typed: TypedTable, name: str) -> Times | None:
    cells = _instants(typed, name, asked=False)
    if not cells.filled:
        return None
    if cells.kind == "date":
        is_version = names.hint(name) in ("code", "identifier") and cells.doubt is not None
        if is_version:
            return None
        return Times((name,), cells, "it holds dates")
    if cells.kind in ("number", "duration"):
        return numeric_times(cells, is_first=name == typed.names[0])
    return None


def _finite(cells: Cells) -> Cells:
    """Blank the infinite times."""
    if not cells.data.dtype.is_float() or math.isfinite(cells.data.sum()):
        return cells
    is_infinite = cells.data.is_infinite().fill_null(False)
    return replace(cells, data=cells.data.set(is_infinite, None), digits=None)
