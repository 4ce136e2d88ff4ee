"""The type of each column: numbers, dates, times of day, durations or text."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import polars as pl

from kronmap.io.logs.cells import dates, durations, numbers
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.ticks import divided, written_ticks
from kronmap.io.logs.table import Table
from kronmap.linalg.arrays import Array

CellKind: TypeAlias = Literal["number", "date", "clock", "duration", "text"]
MISSING = ["", "na", "n/a", "nan", "nat", "null", "none", "nil", "-", "--", "?", "#n/a", "\\n"]
_NO_DATE = r"(?i)^(unknown|never|000[01]-|9999-)"  # What programs write for a date that is not set.
_CLOCK_RANGE = re.compile(
    r"(\d\d?:\d\d(?: ?[AaPp][Mm])?) ?(?:-|\u2013|to) ?\d\d?:\d\d(?: ?[AaPp][Mm])?"
)
_SAMPLE = 2000  # Cells from which the type of a column is guessed.
_GLIMPSE_RUNS = 64
_GLIMPSE_RUN_ROWS = 256
_EXCEL_ZERO = -25_568 * DAY  # Excel holds a duration as a date so long after 31 December 1899.
_LONGEST_EXCEL_DURATION = 59 * DAY  # From here on its calendar is a day off.
_NANOSECOND_DAYS = 106_000  # The days either side of 1970 that 64 bits of nanoseconds hold.


@dataclass(frozen=True, eq=False)
class Fault:
    """The cells of a column that could not be read.

    Attributes:
        rows: Their rows, or for a fault of the whole column one row that shows it.
        explain: Gives the cause for a row.
        options: Those that settle it, if the column can be read in two ways.
    """

    column: str
    rows: Array
    explain: Callable[[int], str]
    options: str = ""

    @classmethod
    def of(cls, column: str, error: numbers.TwoReadingsError) -> "Fault":
        """Return the fault of a column that can be read in two ways."""
        cause = str(error)
        return cls(column, np.array([error.row]), lambda _: cause, error.options)

    @property
    def row(self) -> int:
        """The first row."""
        return int(self.rows[0])

    @property
    def cause(self) -> str:
        """What is wrong in that row."""
        return self.explain(self.row)


@dataclass(frozen=True, eq=False)
class Cells:
    """One column, read.

    Attributes:
        data: Numbers, text, or nanoseconds. Missing and unreadable cells are null.
        digits: Numbers as plain text, where that may hold more digits than a double.
        doubt: Another reading that is possible, with the option that takes it.
        written: Whether the file holds the column as text.
        as_duration: The other meaning of cells such as 00:12:34.
        offsets: The nanoseconds by which each date's local time is ahead of UTC.
        is_utc: Whether dates are known to be in UTC. If not, they are some local time.
        zone: The name of their zone, if it is known.
    """

    name: str
    kind: CellKind
    data: pl.Series
    digits: pl.Series | None = None
    fault: Fault | None = None
    doubt: str | None = None
    written: bool = False
    as_duration: "Cells | None" = None
    offsets: pl.Series | int = 0
    is_utc: bool = False
    zone: str | None = None

    @classmethod
    def of_dates(cls, name: str, found: dates.Dates, kind: CellKind = "date") -> "Cells":
        """Return a column of dates, or of times of day."""
        return cls(
            name,
            kind,
            found.nanoseconds,
            doubt=found.doubt,
            offsets=found.offsets,
            is_utc=found.is_utc,
        )

    @property
    def local(self) -> pl.Series:
        """Dates as a wall clock shows them."""
        return self.data if isinstance(self.offsets, int) else self.data + self.offsets

    @property
    def numbers(self) -> pl.Series:
        """Numbers as they are, and durations in seconds."""
        cells = self.as_duration or self
        return divided(cells.data, SECOND) if cells.kind == "duration" else cells.data

    @property
    def filled(self) -> int:
        """The number of cells that have a value."""
        return len(self.data) - self.data.null_count()

    @cached_property
    def glimpse(self) -> Array:
        """The values of a short column, or of runs all over a long one."""
        return glimpse(self.data).drop_nulls().to_numpy()

    @cached_property
    def exact_glimpse(self) -> Array:
        """The same in another unit, if need be, in which no digit is lost. It shows the order."""
        exact = None
        if self.digits is not None:
            exact = written_ticks(glimpse(self.digits))
        if exact is None:
            return self.glimpse
        return exact[0].drop_nulls().to_numpy()


def glimpse(series: pl.Series) -> pl.Series:
    """Return enough rows to judge a column by. They are the same rows in every column."""
    stride = len(series) // _GLIMPSE_RUNS
    if stride < 4 * _GLIMPSE_RUN_ROWS:
        return series
    return pl.concat(series.slice(run * stride, _GLIMPSE_RUN_ROWS) for run in range(_GLIMPSE_RUNS))


class TypedTable:
    """A table whose columns are read when they are first asked for.

    Attributes:
        zone: That of local times, if the user has named it.
        has_unit: Whether the user has named the unit of the gaps, so that numbers stay numbers.
    """

    def __init__(self, table: Table, zone: str | None = None, has_unit: bool = False) -> None:
        self.table = table
        self.has_unit = has_unit
        self.zone = zone
        self.names = table.frame.columns
        self._cells: dict[str, Cells] = {}

    def __getitem__(self, name: str) -> Cells:
        if name not in self._cells:
            self._cells[name] = self._read(self.table.frame[name])
        return self._cells[name]

    def labels(self, name: str) -> Cells:
        """Read a column as a category: numbers as numbers, and all else as text."""
        cells = self[name]
        if cells.kind in ("number", "text") and cells.fault is None:
            return cells
        series = self.table.frame[name]
        if series.dtype.is_temporal():
            text = series.dt.to_string()
        else:
            text = series.cast(pl.String)
        return Cells(name, "text", _without_missing(text))

    @cached_property
    def _decimal(self) -> str | None:
        """One table has one decimal mark, so a 1,5 in any column settles it for all."""
        head = self.table.frame.head(_SAMPLE // 10).drop(self.table.plain, strict=False)
        texts = (series.drop_nulls() for series in head if series.dtype == pl.String)
        return self.table.spelling.decimal or numbers.shown_mark(itertools.chain(*texts))

    @cached_property
    def _orders(self) -> list[str]:
        texts = (series for series in self.table.frame if series.dtype == pl.String)
        return dates.possible_orders(texts, self.table.spelling)

    def _read(self, series: pl.Series) -> Cells:
        if series.dtype not in (pl.String, pl.Categorical, pl.Enum, pl.Boolean):
            return _typed(series)
        decimal = "." if series.name in self.table.plain else self._decimal
        text = series.cast(pl.String)
        try:
            cells = _plain(text, decimal)
            if cells is None or cells.fault:
                filled = _without_missing(text)
                cells = cells or _written(filled, decimal, self._orders)
                if cells.fault or cells.kind == "text":
                    cells = _mixed_stamps(filled, cells, self._orders)
        except numbers.TwoReadingsError as error:
            return Cells(series.name, "text", text, fault=Fault.of(series.name, error))
        return _excel_durations(replace(cells, written=True))


def _typed(series: pl.Series) -> Cells:
    name = series.name
    dtype = series.dtype
    if dtype == pl.Date or dtype == pl.Datetime:
        zone = getattr(dtype, "time_zone", None)
        cells = Cells(name, "date", _nanoseconds(series), offsets=_offsets(series), zone=zone)
        return _excel_durations(replace(cells, is_utc=zone is not None))
    if dtype == pl.Time:
        return _clock_or_duration(Cells(name, "duration", series.cast(pl.Int64), written=True))
    if dtype == pl.Duration:
        return Cells(name, "duration", series.dt.total_nanoseconds())
    if dtype.is_integer():
        whole = series.cast(pl.Int64, strict=False)
        fits = whole.null_count() == series.null_count()
        return Cells(name, "number", whole if fits else series.cast(pl.Float64))
    if dtype.is_decimal():
        digits = series.cast(pl.String)
        return Cells(name, "number", digits.cast(pl.Float64), digits)
    if dtype.is_float():
        values = series.cast(pl.Float64)
        return Cells(name, "number", values.fill_nan(None) if math.isnan(values.sum()) else values)
    nothing = pl.Series(name, dtype=pl.String).extend_constant(None, len(series))
    if series.null_count() == len(series):
        return Cells(name, "text", nothing)
    fault = Fault(name, np.zeros(1, int), lambda _: f"the column has the type {dtype}")
    return Cells(name, "text", nothing, fault=fault)


def _offsets(series: pl.Series) -> pl.Series | int:
    if getattr(series.dtype, "time_zone", None) in (None, "UTC"):
        return 0
    return (series.dt.base_utc_offset() + series.dt.dst_offset()).dt.total_nanoseconds()


def _nanoseconds(series: pl.Series) -> pl.Series:
    """Return dates in nanoseconds. One out of their range, as in the year 9999, is null."""
    if series.dtype == pl.Date:
        per_tick = DAY
    else:
        per_tick = {"ms": 10**6, "us": 10**3, "ns": 1}[series.dtype.time_unit]  # type: ignore[attr-defined]
    ticks = series.cast(pl.Int64)
    if per_tick == 1:
        return ticks
    return ticks.set(ticks.abs() > _NANOSECOND_DAYS * DAY // per_tick, None) * per_tick


def _excel_durations(cells: Cells) -> Cells:
    """Read Excel's times of day and durations, which come as dates in its first days."""
    if cells.kind != "date" or not len(cells.glimpse):
        return cells
    first = int(cells.glimpse.min())
    last = int(cells.glimpse.max())
    if not dates.has_time_of_day(cells.glimpse):  # A daily series may well start in 1900.
        return cells
    if not (_EXCEL_ZERO <= first < _EXCEL_ZERO + 10 * DAY and last < _EXCEL_ZERO + 1000 * DAY):
        return cells
    since_zero = cells.data - _EXCEL_ZERO
    since_zero += DAY * (since_zero > _LONGEST_EXCEL_DURATION + DAY).cast(pl.Int64)
    lengths = replace(cells, kind="duration", data=since_zero, written=True)
    if (since_zero < DAY).all():
        return _clock_or_duration(lengths)
    return lengths


def _clock_or_duration(lengths: Cells) -> Cells:
    return replace(lengths, kind="clock", as_duration=lengths)


def _plain(text: pl.Series, decimal: str | None) -> Cells | None:
    """Read a column that holds nothing but numbers as programs write them."""
    values = text.cast(pl.Float64, strict=False)
    if decimal == "," or not values.null_count() == text.null_count() < len(text):
        return None
    if decimal is None and numbers.may_be_grouped(text.drop_nulls().head(_SAMPLE).to_list()):
        raise numbers.doubtful_mark(text, ".")
    return _number_cells(text, values)


def _number_cells(digits: pl.Series, values: pl.Series) -> Cells:
    whole = digits.cast(pl.Int64, strict=False)
    if whole.null_count() == values.null_count():
        return Cells(digits.name, "number", whole)
    return Cells(digits.name, "number", values.fill_nan(None), digits)


def _without_missing(text: pl.Series) -> pl.Series:
    text = text.str.strip_chars()
    is_missing = text.str.contains(f"^(?i:{'|'.join(map(pl.escape_regex, MISSING))})$")
    return text.set(is_missing.fill_null(False), None) if is_missing.any() else text


def _sample(text: pl.Series) -> list[str]:
    filled = text.drop_nulls()
    return filled.gather_every(len(filled) // _SAMPLE + 1).to_list()


def _most(test: Callable[[str], object], sample: Sequence[str]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample)


def _written(text: pl.Series, decimal: str | None, orders: Collection[str]) -> Cells:
    """Read text as whatever most of its cells are."""
    name = text.name
    sample = _sample(text)
    set_dates = text.set(text.str.contains(_NO_DATE).fill_null(False), None)
    if _most(dates.DATE.fullmatch, _sample(set_dates)):
        cells = Cells.of_dates(name, dates.read_dates(set_dates, orders))
        return _with_fault(cells, set_dates, "a date")
    if _most(numbers.NUMBER.fullmatch, sample) and not _most(_is_address, sample):
        digits = numbers.plain_numbers(text, decimal)
        cells = _number_cells(digits, digits.cast(pl.Float64, strict=False))
        return _with_fault(cells, text, "a number")
    if _most(_CLOCK_RANGE.fullmatch, sample):
        starts = dates.read_clocks(text.str.extract(_CLOCK_RANGE.pattern))
        return _with_fault(Cells.of_dates(name, starts, "clock"), text, "a time of day")
    is_clock = _most(dates.CLOCK.fullmatch, sample)
    if not is_clock and not _most(durations.is_duration, sample):
        return Cells(name, "text", text)
    lengths = Cells(name, "duration", durations.read_durations(text), written=True)
    lengths = _with_fault(replace(lengths, doubt=_two_fields(text, sample)), text, "a duration")
    if is_clock:
        clocks = Cells.of_dates(name, dates.read_clocks(text), "clock")
        if clocks.filled >= lengths.filled:
            other = lengths if lengths.filled == clocks.filled else None
            return _with_fault(replace(clocks, as_duration=other), text, "a time of day")
    return lengths


def _mixed_stamps(text: pl.Series, cells: Cells, orders: Collection[str]) -> Cells:
    """Read a column in which a program has changed from numbers since 1970 to dates, or back."""
    unread = [] if cells.fault is None else _sample(text.gather(cells.fault.rows))
    sample = [*text.drop_nulls().gather_every(len(text) // 20 + 1), *unread]
    if not any(map(dates.EPOCH.fullmatch, sample)) or not any(map(dates.DATE.fullmatch, sample)):
        return cells
    return _written(dates.with_epochs_written_out(text), ".", orders)


def _two_fields(text: pl.Series, sample: Sequence[str]) -> str | None:
    if not all(re.fullmatch(r"\d+:\d\d", cell) for cell in sample):
        return None
    return (
        f"{sample[0]!r} was read as minutes and seconds; if it is hours and minutes,"
        f" --unit {text.name}=min corrects it"
    )


def _is_address(cell: str) -> bool:
    """Tell an IP address or a version from a number with thousands separators."""
    first, *groups = cell.partition(",")[0].split(".")
    are_bytes = len(groups) == 3 and max(first.zfill(3), *groups) <= "255"
    return are_bytes or (len(groups) > 1 and any(len(group) != 3 for group in groups))


def _with_fault(cells: Cells, text: pl.Series, what: str) -> Cells:
    failed = (cells.data.is_null() & text.is_not_null()).arg_true()
    if failed.is_empty():
        return cells

    def explain(row: int) -> str:
        return f"{text[row][:40]!r} is not {what}"

    return replace(cells, fault=Fault(cells.name, failed.to_numpy(), explain))
