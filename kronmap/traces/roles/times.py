"""Finding the columns that hold instants: dates, epoch numbers, clocks, and dates beside clocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.traces.cells import dates
from kronmap.traces.cells.columns import Cells, Fault, TypedTable
from kronmap.traces.cells.durations import DAY, SECOND
from kronmap.traces.cells.numbers import TwoReadingsError
from kronmap.traces.cells.ticks import decimal_scale
from kronmap.traces.roles import names, patterns
from kronmap.traces.roles.patterns import FEWEST_STEPS

_FEWEST_TO_SEE_A_SHAPE = 30


@dataclass(frozen=True, eq=False)
class Times:
    """Instants in one column, or in a date column and a clock column.

    Attributes:
        cells: The instants, under the name of the last column.
        reason: Why these are taken for instants.
        guessed: Whether only their order or their spread suggests it.
    """

    columns: tuple[str, ...]
    cells: Cells
    reason: str
    guessed: bool = False

    @property
    def name(self) -> str:
        """The column that gives the time, or the time of day."""
        return self.columns[-1]

    @property
    def option(self) -> str:
        """These times as an option's value."""
        return ",".join(self.columns)

    @cached_property
    def epoch(self) -> dates.EpochUnit | None:
        """The unit, if these are numbers that count from 1970."""
        return dates.epoch_unit(self.cells.glimpse) if self.cells.kind == "number" else None

    @property
    def per_second(self) -> int | None:
        """The ticks of `cells` in a second, if the unit is known."""
        if self.cells.kind != "number":
            return SECOND
        return self.epoch.per_second if self.epoch else None

    @property
    def unit(self) -> str:
        """The unit of differences, in words."""
        if self.cells.kind != "number":
            return "seconds"
        return f"{self.epoch.name}, the unit of {self.name!r}" if self.epoch else "its own unit"

    @cached_property
    def tick(self) -> float:
        """The step of the clock, in the unit of differences."""
        values = self.cells.glimpse
        if self.cells.kind == "number":
            return 1 / (decimal_scale(values.astype(float)) or np.inf)
        steps = (DAY, 60 * SECOND, SECOND, 10**6, 10**3, 1)
        return next(step for step in steps if not (values % step).any()) / SECOND

    @cached_property
    def is_whole_days(self) -> bool:
        """Whether these are dates without a time of day."""
        return self.cells.kind == "date" and not dates.has_time_of_day(self.cells.glimpse)


def find_times(typed: TypedTable, free: Sequence[str]) -> list[Times]:
    """Return the instants among the columns `free`, in the order of the table."""
    found = {name: times for name in free if (times := _alone(typed, name))}
    days = [times for times in found.values() if times.is_whole_days]
    has_stamps = any(t.cells.kind == "date" and not t.is_whole_days for t in found.values())
    for name in free:
        clock = _clock(typed[name], has_stamps, bool(days))
        if clock is not None and days:
            found[name] = _joined(_own_day(days, name, typed.names), clock)
        elif clock is not None:
            found[name] = Times((name,), clock, "it holds times of day")
    joined = {times.columns[0] for times in found.values() if len(times.columns) == 2}
    return [found[name] for name in free if name in found and name not in joined]


def given_times(typed: TypedTable, columns: Sequence[str]) -> Times:
    """Read one column, or a date column and a clock column, that the user says are instants."""
    first = _dated(typed, columns[0], asked=True) or typed[columns[0]]
    table = typed.table
    for cells in (first, typed[columns[-1]]):
        if cells.kind == "text" and cells.fault:
            raise TraceError(fault_text(typed, cells))
        if cells.kind == "text":
            raise TraceError(f"{table.source}: column {cells.name!r} holds text, not times.")
    times = Times((columns[0],), first, "as asked")
    if len(columns) == 1:
        return times
    clock = typed[columns[1]]
    clock = _numeric_clock(clock) or clock
    if len(columns) > 2 or first.kind != "date" or clock.kind not in ("clock", "duration"):
        raise TraceError(
            f"{table.source}: --time takes one column, or a column of dates and then one of times"
            f" of day; {','.join(columns)} is neither."
        )
    return replace(_joined(times, clock), reason="as asked")


def fault_text(typed: TypedTable, cells: Cells, cure: str = "") -> str:
    """Give the place, the cause and the cure of a column's unreadable cells."""
    assert cells.fault is not None
    start = f"{typed.table.place(cells.fault.row)}, column {cells.name!r}: {cells.fault.cause}."
    return start if cells.fault.options else f"{start} {cure}".strip()


def _alone(typed: TypedTable, name: str) -> Times | None:
    cells = _dated(typed, name, asked=False) or typed[name]
    if not cells.filled:
        return None
    if cells.kind == "date":
        is_version = names.hint(name) in ("code", "identifier") and cells.doubt is not None
        return None if is_version else Times((name,), cells, "it holds dates")
    if cells.kind in ("number", "duration"):
        return _numeric_times(cells, is_first=name == typed.names[0])
    return None


def _dated(typed: TypedTable, name: str, asked: bool) -> Cells | None:
    """Read whole numbers such as 240301 or 20240301093000 as dates, if all of them are."""
    cells = typed[name]
    if cells.kind != "number" or not cells.filled or not np.isfinite(cells.glimpse).all():
        return None
    usual = float(np.median(cells.glimpse))
    says_date = not {"date", "day"}.isdisjoint(names.words(name))
    is_short = 1e4 < usual < 1e6
    if not (says_date if is_short else usual > 1.9e7):
        return None
    if not asked and names.hint(name) not in ("time", "calendar", "none"):
        return None
    if not _reads_as_dates(typed, _digits(cells, cells.data.drop_nulls().head(200))):
        return None
    try:
        found = dates.read_digit_dates(_digits(cells, None), typed.table.spelling)
    except TwoReadingsError as error:
        fault = Fault.of(error, len(cells.data))
        raise TraceError(fault_text(typed, replace(cells, fault=fault))) from None
    if found is None or len(found.nanoseconds.drop_nulls()) < 0.99 * cells.filled:
        return None
    return Cells(name, "date", found.nanoseconds, fault=cells.fault, doubt=found.doubt)


def _digits(cells: Cells, some: pl.Series | None) -> pl.Series:
    """Write the numbers out; or only `some` of them."""
    if some is None and cells.digits is not None:
        return cells.digits.str.replace(r"\.0$", "")
    numbers = cells.data if some is None else some
    return numbers.cast(pl.String).str.replace(r"\.0$", "")


def _reads_as_dates(typed: TypedTable, digits: pl.Series) -> bool:
    try:
        found = dates.read_digit_dates(digits, typed.table.spelling)
    except TwoReadingsError:
        return True
    return found is not None and found.nanoseconds.null_count() <= 0.01 * len(digits)


def _numeric_times(cells: Cells, is_first: bool) -> Times | None:
    """Judge numbers by their size, their name and their order."""
    name, values = cells.name, cells.glimpse
    hint = names.hint(name)
    is_other = hint in ("identifier", "code", "amount") or (hint == "position" and not is_first)
    if is_other or not np.isfinite(values).all():
        return None
    order = patterns.order_of(cells.exact_glimpse)
    epoch = dates.epoch_unit(values) if cells.kind == "number" else None
    is_named = hint == "time" or (hint == "none" and names.stage(name) != "none")
    if epoch and (is_named or (hint == "none" and order.along >= FEWEST_STEPS)):
        return Times((name,), cells, f"it counts {epoch.name} since 1970")
    if order.along == 0:
        return None
    if hint == "time":
        return _named_times(cells, order, is_first)
    if abs(patterns.constant_step(values) or 0) == 1 and len(values) > 3:
        return None  # A row counter.
    if order.against == 0:
        is_short = is_first and order.ups > 3 and len(values) <= FEWEST_STEPS and hint == "none"
        rises = is_short or (order.along >= FEWEST_STEPS and (order.ups > 0 or is_first))
    else:
        rises = order.along >= 20 * order.against and patterns.follows_rows(values)
    return Times((name,), cells, "it is in order", guessed=True) if rises else None


def _named_times(cells: Cells, order: patterns.Order, is_first: bool) -> Times | None:
    """Judge numbers with a name like "time", which a duration may have too."""
    name, values = cells.name, cells.glimpse
    if names.is_surely_time(name):
        return Times((name,), cells, "by its name")
    if order.against == 0:
        enough = order.along >= FEWEST_STEPS
        in_order = enough or (len(values) <= 2 * FEWEST_STEPS and (order.ups > 0 or is_first))
    else:
        one_slip = order.against == 1 and order.along >= 2 and names.is_only_time(name)
        in_stretches = order.mostly and order.along >= 4 * FEWEST_STEPS
        nearly = order.along >= 1.5 * order.against and patterns.follows_rows(values)
        in_order = one_slip or in_stretches or nearly
    if in_order:
        return Times((name,), cells, "by its name and its order")
    varied = len(np.unique(values)) >= _FEWEST_TO_SEE_A_SHAPE
    if varied and names.is_only_time(name) and patterns.is_spread_evenly(values):
        return Times((name,), cells, "by its name and its even spread", guessed=True)
    return None


def _clock(cells: Cells, has_stamps: bool, has_days: bool) -> Cells | None:
    """Return the cells if they are times of day; 00:12:34 may also be a duration."""
    name = cells.name
    if not cells.filled or cells.kind not in ("number", "clock"):
        return None
    if cells.kind == "number":
        is_named = names.is_only_time(name) or names.words(name) in (("hhmmss",), ("hms",))
        enough = has_days and is_named and len(np.unique(cells.glimpse)) >= _FEWEST_TO_SEE_A_SHAPE
        clock = _numeric_clock(cells) if enough and not has_stamps else None
        return clock if clock and _is_like_a_clock(clock) else None
    if cells.as_duration is None:
        return cells
    if names.hint(name) in ("duration", "amount"):
        return None
    if names.stage(name) != "none" or (names.is_only_time(name) and not has_stamps):
        return cells
    return cells if _is_like_a_clock(cells) else None


def _is_like_a_clock(cells: Cells) -> bool:
    values = cells.glimpse
    order = patterns.order_of(values)
    is_late = np.median(values) > DAY / 4  # Few requests take six hours.
    return bool(is_late or (order.mostly and order.along >= FEWEST_STEPS))


def _numeric_clock(cells: Cells) -> Cells | None:
    """Read numbers as hhmmss or hhmm if all of them are, and else as seconds since midnight."""
    if cells.kind != "number" or not cells.data.is_between(0, 240_000).all():
        return None
    high, middle, low = cells.data // 10_000, cells.data // 100 % 100, cells.data % 100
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


def _own_day(days: Sequence[Times], clock: str, all_names: Sequence[str]) -> Times:
    """Return the date column that belongs to a clock: by its name, and else the nearest before."""

    def distance(day: Times) -> tuple[bool, bool, bool, int]:
        is_namesake = (names.stage(day.name), names.subject(day.name)) == (
            names.stage(clock),
            names.subject(clock),
        )
        ahead = all_names.index(clock) - all_names.index(day.name)
        return not is_namesake, not names.is_only_time(day.name), ahead < 0, abs(ahead)

    return min(days, key=distance)


def _joined(day: Times, clock: Cells) -> Times:
    instants = day.cells.data + clock.data
    if not day.is_whole_days:
        instants -= day.cells.data % DAY
    fault = day.cells.fault or clock.fault
    cells = Cells(clock.name, "date", instants, fault=fault, doubt=day.cells.doubt)
    return Times((day.name, clock.name), cells, f"the times of day of the dates in {day.name!r}")
