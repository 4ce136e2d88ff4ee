"""Reading a column of text as the numbers or the dates that people wrote in it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array

MISSING = ["", "na", "n/a", "nan", "null", "none", "nil", "-", "--", "?", "#n/a", "\\n"]
BLOCK_ROWS = 2**15
Kept = range | Array  # The rows of a table that are used, in their order.
_SAMPLE = 2000  # Cells from which the spelling of a column is guessed.
_SPACES = "[ '\u2019\u00a0\u202f\u2009_]"
_DAY = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|\d\d?[-/ .]+[a-z]{3,9}[-/"
    r" .,]+\d{2,4}|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{8}(?=t))"
)
DATE = re.compile(
    rf"([a-z]{{3,9}},? )?{_DAY}([t ,:_]+\d\d?:?\d\d.*)?|\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?",
    re.I,
)
NUMBER = re.compile(
    rf"[-+\u2212]?(\d|[.,]\d)([\d.,]|{_SPACES}(?=\d{{3}}))*(e[-+]?\d+)?|[-+]?inf(inity)?", re.I
)
_DAYS = ["%Y-%m-%d", "%Y%m%d", "%d-%b-%y", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y"]
_CLOCKS = [" %H:%M:%S%.f", " %H:%M", "", " %I:%M:%S%.f %p", " %I:%M %p", " %H%M%S%.f"]


@dataclass(frozen=True)
class Spelling:
    """What settles a cell that could be read in two ways."""

    decimal: str | None = None
    dayfirst: bool | None = None


@dataclass
class Cells:
    """One column, read. Missing cells are null."""

    name: str
    kind: Literal["number", "date", "text"]
    data: pl.Series
    text: pl.Series | None = None  # The numbers as plain text, which may hold more digits.
    error: str | None = None  # Why it cannot be used as numbers; raised only if it is wanted.


def read_cells(series: pl.Series, spelling: Spelling, place: Callable[[int], str]) -> Cells:
    """Read a column of any type. `place` names a row in a message."""
    name, dtype = series.name, series.dtype
    if dtype == pl.Date or dtype == pl.Datetime:
        try:
            exact = (
                series.cast(pl.Datetime("ns"))
                if dtype == pl.Date
                else series.dt.cast_time_unit("ns")
            )
        except pl.exceptions.PolarsError:
            return Cells(name, "text", series.cast(pl.String))
        return Cells(name, "date", exact.cast(pl.Int64))
    if dtype == pl.Duration:
        return Cells(name, "number", series.dt.total_nanoseconds() / 1e9)
    if dtype.is_integer():
        return Cells(name, "number", series)
    if dtype.is_float():
        return Cells(name, "number", series.cast(pl.Float64).fill_nan(None))
    if dtype.is_nested() or dtype in (pl.Object, pl.Binary):
        return Cells(name, "text", pl.Series(name, [None] * len(series), pl.String))
    text = series.cast(pl.String)
    numbers = text.cast(pl.Float64, strict=False)
    if numbers.null_count() == text.null_count() < len(text) and spelling.decimal != ",":
        if spelling.decimal is None and may_be_grouped(text.drop_nulls().head(_SAMPLE).to_list()):
            row = text.str.contains(".", literal=True).arg_true()[0]
            return Cells(name, "text", text, error=_doubt("point", text, row, place))
        return Cells(name, "number", numbers.fill_nan(None), text)
    text = text.str.strip_chars()
    text = text.set(text.str.to_lowercase().is_in(MISSING).fill_null(False), None)
    filled = text.drop_nulls()
    sample = filled.gather_every(len(filled) // _SAMPLE + 1).to_list()
    try:
        if 2 * sum(bool(DATE.fullmatch(cell)) for cell in sample) > len(sample):
            return Cells(name, "date", _dates(text, sample, spelling, place))
        if 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in sample) > len(sample):
            plain = _plain_numbers(text, spelling, place)
            numbers = plain.cast(pl.Float64, strict=False)
            _require_all(numbers, text, "a number", place)
            return Cells(name, "number", numbers, plain)
    except TraceError as error:
        return Cells(name, "text", text, error=str(error))
    return Cells(name, "text", text)


def may_be_grouped(cells: Sequence[str]) -> bool:
    """Tell whether cells such as 3.180 stand beside short whole numbers, as thousands would."""
    dotted = [cell for cell in cells if "." in cell]
    pattern = re.compile(r"\d{1,3}|[1-9]\d{0,2}\.\d{3}")
    return 2 < len(dotted) < len(cells) and all(map(pattern.fullmatch, cells))


def _doubt(mark: str, text: pl.Series, row: int, place: Callable[[int], str]) -> str:
    return (
        f"{place(row)}: the {mark} in {text[row]!r}, column {text.name!r}, may mark decimals or "
        "thousands. Say which with --decimal ',' or --decimal '.'."
    )


def _require_all(
    parsed: pl.Series, text: pl.Series, what: str, place: Callable[[int], str]
) -> None:
    failed = (parsed.is_null() & text.is_not_null()).arg_true()
    if len(failed):
        raise TraceError(
            f"{place(failed[0])}: {text[failed[0]][:40]!r} in column {text.name!r} is not {what}. "
            "Correct it, or leave the column out with --columns."
        )


def _plain_numbers(text: pl.Series, spelling: Spelling, place: Callable[[int], str]) -> pl.Series:
    """Remove thousands separators, and make the decimal mark a point."""
    plain = text.str.replace_all(rf"(\d){_SPACES}(\d\d\d)", "${1}${2}").str.replace("\u2212", "-")
    plain = plain.str.replace_all(rf"(\d){_SPACES}(\d\d\d)", "${1}${2}")
    readings = {}
    for mark, group in ((".", ","), (",", ".")):
        grouped = rf"[1-9]\d{{0,2}}(\{group}\d{{2,3}})*\{group}\d{{3}}"
        pattern = rf"^[-+]?({grouped}|\d*)(\{mark}\d*)?([eE][-+]?\d+)?$"
        readings[mark] = plain.str.contains(pattern.replace(r"\,", ",")).fill_null(True)
    mark = spelling.decimal or max(readings, key=lambda m: readings[m].sum())
    doubtful = plain.str.contains(",", literal=True).arg_true()
    if not spelling.decimal and len(doubtful) and all(fits.all() for fits in readings.values()):
        # Whole numbers below 1000 beside "4,808" show that the comma marks thousands.
        short = plain.str.contains(r"^\d{1,3}$").sum()
        if short < 0.02 * len(plain):
            raise TraceError(_doubt("comma", text, doubtful[0], place))
    converted = plain.str.replace_all("." if mark == "," else ",", "", literal=True).str.replace(
        ",", "."
    )
    return converted.zip_with(readings[mark], text + "?" if mark == "," else text)


def _dates(
    text: pl.Series, sample: list[str], spelling: Spelling, place: Callable[[int], str]
) -> pl.Series:
    """Return nanoseconds since 1970, in UTC where a zone is given."""
    stamps, offsets = _split_zone(text.str.to_uppercase())
    if all(re.match(r"\d\d?:", cell) for cell in sample[:20]):
        stamps = "1970-01-01 " + stamps
    for pattern, replacement in (
        (r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? ", ""),
        (r"(:\d\d),(\d+)", "${1}.${2}"),
        (r"^(\w+)[-/., ]+(\w+)[-/., ]+(\d+)", "${1}-${2}-${3}"),
        (r"^(\w+-\w+-\d+|\d{8})[T ,:_]+", "${1} "),
        (r"(\d)([AP]M)$", "${1} ${2}"),
    ):
        if _differs(stamps, pattern, replacement):
            stamps = stamps.str.replace(pattern, replacement)
    first = stamps.drop_nulls()[0]
    if not re.match(r"\d\d?-\d\d?-", first):
        parsed = _parse(stamps, _DAYS)
    else:
        year = "%Y" if re.match(r"\d+-\d+-\d{4}", first) else "%y"
        readings = {
            True: _parse(stamps, [f"%d-%m-{year}"]),
            False: _parse(stamps, [f"%m-%d-{year}"]),
        }
        dayfirst = spelling.dayfirst
        if dayfirst is None:
            dayfirst = readings[True].null_count() <= readings[False].null_count()
            tied = readings[True].null_count() == readings[False].null_count()
            # Within a single day the order does not change any gap.
            if tied and (readings[True] - readings[False]).drop_nulls().n_unique() > 1:
                row = text.is_not_null().arg_true()[0]
                raise TraceError(
                    f"{place(row)}: in {text[row]!r}, column {text.name!r}, the day may come first"
                    " or the month. Say which with --dayfirst or --monthfirst."
                )
        parsed = readings[dayfirst]
    _require_all(parsed, text, "a date", place)
    return parsed if offsets is None else parsed - offsets


def _differs(stamps: pl.Series, pattern: str, replacement: str) -> bool:
    """Tell from a sample whether a rewrite is needed; over millions of rows each one counts."""
    sample = stamps.gather_every(len(stamps) // (50 * _SAMPLE) + 1)
    return not sample.str.replace(pattern, replacement).equals(sample)


def _split_zone(stamps: pl.Series) -> tuple[pl.Series, pl.Series | None]:
    pattern = (
        r"(:\d\d(?:[.,]\d+)?(?: ?[AP]M)?|T\d{6}) ?(?:Z|UTC|GMT|(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?)$"
    )
    if not _differs(stamps, pattern, "${1}"):
        return stamps, None
    zone = stamps.str.extract_groups(pattern).struct.unnest()
    hours, minutes = (zone[:, i].cast(pl.Int64).fill_null(0) for i in (2, 3))
    sign = 1 - 2 * (zone[:, 1] == "-").fill_null(False).cast(pl.Int64)
    return stamps.str.replace(pattern, "${1}"), sign * (60 * hours + minutes) * 60_000_000_000


def _parse(stamps: pl.Series, days: list[str]) -> pl.Series:
    """Try each format on the cells that are still unread."""
    parsed = pl.Series(stamps.name, dtype=pl.Int64).extend_constant(None, len(stamps))
    for form in (day + clock for day in days for clock in _CLOCKS):
        unread = stamps.filter(parsed.is_null()).drop_nulls()
        if unread.is_empty():
            break
        if unread.head(20).str.to_datetime(form, time_unit="ns", strict=False).null_count() < len(
            unread.head(20)
        ):
            found = stamps.str.to_datetime(form, time_unit="ns", strict=False).cast(pl.Int64)
            parsed = parsed.fill_null(found)
    return parsed


def taken(series: pl.Series, keep: Kept) -> pl.Series:
    """Return some rows; consecutive ones are not copied."""
    if isinstance(keep, range) and keep.step == 1:
        return series.slice(keep.start, len(keep))
    return series.gather(row_numbers(keep))


def row_numbers(keep: Kept) -> Array:
    """Write out the rows that are kept."""
    return np.arange(keep.start, keep.stop, keep.step) if isinstance(keep, range) else keep


def _whole_ticks(data: pl.Series, scale: float) -> Array | None:
    """Return `data` times `scale` if that is whole. Blocks keep the work in the cache."""
    ticks = np.empty(len(data), np.int64)
    for first in range(0, len(data), BLOCK_ROWS):
        values = data.slice(first, BLOCK_ROWS).to_numpy()
        ticks[first : first + BLOCK_ROWS] = whole = np.rint(values * scale)
        if not np.array_equal(whole / scale, values):
            return None
    return ticks


def exact_ticks(cells: Cells, keep: Kept) -> tuple[Array, float]:
    """Return a time column as whole ticks, and the ticks in one unit, so that gaps are exact."""
    data = taken(cells.data, keep)
    if cells.kind == "date" or data.dtype.is_integer():
        return data.cast(pl.Int64).to_numpy(writable=True), 1e9 if cells.kind == "date" else 1.0
    largest = np.abs(np.array([data.min(), data.max()], float)).max()
    for scale in (10.0**digits for digits in range(16)):
        if largest * scale < 2**50 and (ticks := _whole_ticks(data, scale)) is not None:
            return ticks, scale
    values = data.to_numpy(writable=True)
    if cells.text is not None:  # More digits than a double holds: subtract before converting.
        parts = taken(cells.text, keep).str.extract_groups(r"^\+?(\d+)\.?(\d*)$").struct.unnest()
        whole = parts[:, 0].cast(pl.Int64, strict=False)
        digits = min(int(parts[:, 1].str.len_bytes().max() or 0), 18)  # type: ignore[arg-type]
        if not whole.null_count() and (np.ptp(values) + 2) * 10.0**digits < 2**62:
            fraction = ("0" + parts[:, 1].str.pad_end(digits, "0").str.head(digits)).cast(pl.Int64)
            origin = whole.min() if digits else 0
            return ((whole - origin) * 10**digits + fraction).to_numpy(), 10.0**digits
    return values, 1.0
