"""Dates and times of day, in nanoseconds since 1970, and in UTC where an offset is given."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import polars as pl

from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.numbers import TwoReadingsError
from kronmap.io.logs.table import Spelling
from kronmap.linalg.arrays import Array

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_DAY = (
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d{4}|\d\d)|\d{8}(?=[t _-]\d\d:?\d\d)"
    rf"|\d\d?[-/ .]+{_MONTH}[-/ .,]+\d{{2,4}}|{_MONTH}\.? \d\d?(st|nd|rd|th)?,? \d{{4}})"
)
_CTIME = r"([A-Z]{3}) +(\d\d?) (\d\d?:\d\d:\d\d\S*(?: [A-Z]{3,4})?) (\d{4})$"  # Mar 1 9:30:00 2024
_YEARLESS = (  # Mar  1 09:30:00, "April 1" and 1-Apr
    rf"(?:(?P<month>{_MONTH}) +(?P<day>\d\d?)|(?P<day_first>\d\d?)[- ](?P<month_last>{_MONTH}))"
    r"(?:,? (?P<clock>\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?))?$"
)
DATE = re.compile(
    rf"\[?([a-z]{{3,9}},? )?({_DAY}([-ta@ ,:_]+\d\d?:?\d\d.*)?|{_CTIME}|{_YEARLESS})", re.I
)
#: Seconds, milliseconds, microseconds or nanoseconds since 1970, for the years 2001 to 2033.
EPOCH = re.compile(r"1\d{9}(\d{3}){0,3}(\.\d+)?")
MONTHS = _MONTH[1 : _MONTH.index(")")].split("|")
CLOCK = re.compile(r"([01]?\d|2[0-3]):\d\d(:\d\d([.,]\d+)?(z|[-+]\d\d:\d\d)?)?( ?[ap]m)?", re.I)
_ZONE = (
    r"(:\d\d(?:[.,]\d+)?(?: ?[AP]M)?|T\d{6}) ?"
    r"(?:Z|(?:UTC|GMT)?([-+])(\d\d):?(\d\d)?(?: [A-Z]{3,4})?|(UTC|MES?Z|[A-Z]{2,3}T))$"
)
_SUMMER_TIME = r"DT$|^(BST|[CEW]EST|MESZ)$"
_ORNAMENTS = (
    (r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? ", ""),
    (r"(\d|Z) ?(\[[A-Z_]+(/[^\]]+)?|\([^)]*\))$", "${1}"),  # Java's zone, and JavaScript's.
    (r"^([A-Z]+ \d\d?)(?:ST|ND|RD|TH)", "${1}"),
    (r" (@|AT) ", " "),
)
_REWRITES = (
    (r"(:\d\d),(\d+)", "${1}.${2}"),
    (r"(\d\d:\d\d:\d\d):(\d\d\d)$", "${1}.${2}"),
    (r"^(\d{8})[-T _]", "${1} "),
    (r"^(\w+)[-/., ]+(\w+)[-/., ]+(\d+)(T|[ ,:_-]+|$)", "${1}-${2}-${3} "),
    (r"(\d)([AP]M)$", "${1} ${2}"),
)
_DAYS = ["%Y-%m-%d", "%Y%m%d", "%d-%b-%y", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y"]
_CLOCKS = [" %H:%M:%S%.f", " %H:%M", " ", " %I:%M:%S%.f %p", " %I:%M %p", " %H%M%S%.f"]
_NUMERIC_DAY = r"^(?:[A-Za-z]{3,9},? )?(\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d))"
DAY_OPTIONS = "--dayfirst or --monthfirst"
_ORDERS = {"day": "%d-%m-{year}", "month": "%m-%d-{year}", "year": "%y-%m-%d"}
_REWRITE_SAMPLE = 100_000


class Dates(NamedTuple):
    """A column of dates. Unreadable cells are null; `doubt` says if another reading is possible."""

    nanoseconds: pl.Series
    doubt: str | None = None
    offsets: pl.Series | int = 0  # Of the local time from UTC, in nanoseconds.
    is_utc: bool = False  # Whether the cells say how far they are from UTC.


def possible_orders(columns: Iterable[pl.Series], spelling: Spelling) -> list[str]:
    """Return what may come first in dates like 01/02/03: day, month or year.

    One file has one order, so a 13 in any of its columns settles it for all.
    """
    if spelling.yearfirst:
        return ["year"]
    if spelling.dayfirst is not None:
        return ["day" if spelling.dayfirst else "month"]
    orders = list(_ORDERS)
    for text in columns:
        if text.head(100).str.strip_chars().str.contains(rf"{_NUMERIC_DAY}([^.\d]|$)").any():
            fitting = _day_readings(_distinct_days(text.str.strip_chars()), _ORDERS)
            orders = [order for order in orders if order in fitting] or orders
    return orders


def read_clocks(text: pl.Series) -> Dates:
    """Return times of day as nanoseconds since midnight."""
    stamps, offsets, is_utc = _normalised("1970-01-01 " + text)
    return Dates(_parse(stamps, _DAYS[:1]) - offsets, None, offsets, is_utc)


def read_dates(text: pl.Series, orders: Collection[str]) -> Dates:
    """Read dates, with or without a time of day.

    Raises:
        TwoReadingsError: The order of day and month is unknown, and changes the gaps.
    """
    if text.drop_nulls().head(1).str.contains(f"(?i)^{_YEARLESS}").any():
        return _without_a_year(text)
    if in_utc := _plain_utc(text):
        return in_utc
    stamps, offsets, is_utc = _normalised(text)
    is_numeric = stamps.drop_nulls().head(100).str.contains(_NUMERIC_DAY)
    if 2 * is_numeric.sum() <= len(is_numeric):
        return Dates(_parse(stamps, _DAYS) - offsets, None, offsets, is_utc)
    days = _distinct_days(stamps)
    order, doubt = _chosen_order(text, _day_readings(days, orders))
    return Dates(_parse(stamps, [_day_format(order, days)]) - offsets, doubt, offsets, is_utc)


def _plain_utc(text: pl.Series) -> Dates | None:
    """Read the stamps that most programs write in one pass, if every cell is such a one."""
    if not text.head(100).str.ends_with("Z").all():
        return None
    form = "%Y-%m-%dT%H:%M:%S%.fZ"
    parsed = text.str.to_datetime(form, time_unit="ns", strict=False, cache=False).cast(pl.Int64)
    return Dates(parsed, is_utc=True) if parsed.null_count() == text.null_count() else None


def _without_a_year(text: pl.Series) -> Dates:
    fields = text.str.extract_groups(f"(?i)^{_YEARLESS}").struct.unnest()
    months = month_numbers(fields["month"].fill_null(fields["month_last"]))
    days = fields["day"].fill_null(fields["day_first"]).cast(pl.Int64)
    midnights = calendar_days(None, months, days)
    clocks = read_clocks(fields["clock"].fill_null("00:00")).nanoseconds
    return midnights._replace(nanoseconds=midnights.nanoseconds + clocks)


def month_numbers(months: pl.Series) -> pl.Series:
    """Return months as 1 to 12, whether they are written so or by their names."""
    if months.dtype != pl.String:
        return months.cast(pl.Int64, strict=False)
    numbers = {name: number for number, name in enumerate(MONTHS, 1)}
    short = months.str.head(3).str.to_lowercase()
    return short.replace_strict(numbers, default=None, return_dtype=pl.Int64)


def calendar_days(years: pl.Series | None, months: pl.Series, days: pl.Series) -> Dates:
    """Return the midnights of these days.

    Without years they are put in one that has a 29 February if they do, and may pass one New Year.
    """
    doubt = None
    if years is None:
        year = 1972 if ((months == 2) & (days == 29)).any() else 1971
        passes_new_year = (months == 12).any() and not months.is_in([6, 7]).any()
        years = year - ((months >= 8) & passes_new_year).cast(pl.Int64)
        doubt = f"the dates have no year. They were put around {year}, so the weekdays may be off"
    text = years.cast(pl.String) + "-" + months.cast(pl.String) + "-" + days.cast(pl.String)
    return Dates(
        text.str.to_datetime("%Y-%m-%d", time_unit="ns", strict=False).cast(pl.Int64), doubt
    )


def with_epochs_written_out(text: pl.Series) -> pl.Series:
    """Write the cells that count from 1970 as dates in UTC; their size shows the unit."""
    is_epoch = text.str.contains(f"^{EPOCH.pattern}$").fill_null(False)
    digits = text.set(~is_epoch, None).str.replace(".", "", literal=True)
    nanoseconds = digits.str.pad_end(19, "0").str.head(19).cast(pl.Int64)
    written = nanoseconds.cast(pl.Datetime("ns")).dt.to_string("%Y-%m-%dT%H:%M:%S%.9fZ")
    return written.zip_with(is_epoch, text)


def read_digit_dates(digits: pl.Series, spelling: Spelling) -> Dates | None:
    """Read numbers such as 240301, 20240301 and 20240301093000, if that is what they are."""
    width = len(digits.drop_nulls()[0].partition(".")[0])
    if width in (5, 6):
        dashed = digits.str.zfill(6).str.replace(r"^(\d\d)(\d\d)(\d\d)$", "${1}-${2}-${3}")
        days = _distinct_days(dashed)
        readings = _day_readings(days, possible_orders([], spelling))
        if "year" in readings and _span(readings["year"]) == min(map(_span, readings.values())):
            return read_dates(dashed, ["year"])  # As usual for digits alone.
        if readings:
            return read_dates(dashed, readings)
        return None
    if width not in (8, 12, 14, 17):
        return None
    padded = digits.str.replace(".", "", literal=True).str.pad_end(15, "0")
    pattern = r"^((?:19|20)\d{6})(\d{6})(\d+)$"
    stamps = padded.str.replace(pattern, "${1} ${2}.${3}")
    form = "%Y%m%d %H%M%S%.f"
    return Dates(stamps.str.to_datetime(form, time_unit="ns", strict=False).cast(pl.Int64))


def _distinct_days(text: pl.Series) -> pl.Series:
    return text.str.extract(_NUMERIC_DAY).drop_nulls().unique().str.replace_all("[/.]", "-")


def _day_format(order: str, days: pl.Series) -> str:
    has_century = days.str.contains(r"\d{4}$").any()
    return _ORDERS[order].format(year="%Y" if has_century else "%y")


def _day_readings(days: pl.Series, orders: Collection[str]) -> dict[str, pl.Series]:
    """Return the days, as numbers, under those orders that read the most of them."""
    readings = {
        order: days.str.to_date(_day_format(order, days), strict=False).cast(pl.Int64)
        for order in orders
    }
    fewest = min(reading.null_count() for reading in readings.values())
    return {order: found for order, found in readings.items() if found.null_count() == fewest}


def _span(days: pl.Series) -> int:
    numbers = days.drop_nulls().to_numpy()
    if len(numbers):
        return int(np.ptp(numbers))
    return 0


def _chosen_order(text: pl.Series, readings: dict[str, pl.Series]) -> tuple[str, str | None]:
    """Choose among readings that all give valid dates, and say what doubt is left."""
    row = text.is_not_null().arg_true()[0]
    others = {order: days for order, days in readings.items() if order != "year"}
    # The wrong end taken for the year spreads a month's days over decades.
    if "year" in readings and all(_span(readings["year"]) < _span(d) for d in others.values()):
        doubt = f"{text[row]!r} was read with the year first; {DAY_OPTIONS} overrules"
        return "year", doubt if others else None
    if len(others) == 2 and (others["day"] - others["month"]).drop_nulls().n_unique() > 1:
        doubt = f"in {text[row]!r}, the day may come first or the month"
        raise TwoReadingsError(row, doubt, DAY_OPTIONS)
    order, *rivals = readings
    if not rivals:
        return order, None
    options = " or ".join(f"--{rival}first" for rival in rivals)
    return order, f"{text[row]!r} was read with the {order} first; {options} overrules"


def _normalised(text: pl.Series) -> tuple[pl.Series, pl.Series | int, bool]:
    """Return stamps as day, a space and the time; their offsets; and whether those are from UTC."""
    stamps = text.str.to_uppercase().str.strip_chars("[]")
    for pattern, replacement in _ORNAMENTS:
        stamps = _rewritten(stamps, pattern, replacement)
    stamps = _rewritten(stamps, f"^{_CTIME}", "${1} ${2} ${4} ${3}")
    local = _rewritten(stamps, _ZONE, "${1}")
    offsets, is_utc = (0, False) if local is stamps else _offsets(stamps)
    for pattern, replacement in _REWRITES:
        local = _rewritten(local, pattern, replacement)
    return local, offsets, is_utc


def _rewritten(stamps: pl.Series, pattern: str, replacement: str) -> pl.Series:
    """Rewrite only if a sample needs it; over millions of rows each pass counts."""
    sample = stamps.gather_every(len(stamps) // _REWRITE_SAMPLE + 1)
    if sample.str.replace(pattern, replacement).equals(sample):
        return stamps
    return stamps.str.replace(pattern, replacement)


def _offsets(stamps: pl.Series) -> tuple[pl.Series, bool]:
    """Return the offsets from UTC. A zone's name only shows a change of summer time."""
    _, sign, hours, minutes, name = stamps.str.extract_groups(_ZONE).struct.unnest().get_columns()
    east = 60 * hours.cast(pl.Int64).fill_null(0) + minutes.cast(pl.Int64).fill_null(0)
    offsets = east * (1 - 2 * (sign == "-").fill_null(False).cast(pl.Int64))
    if name.drop_nulls().n_unique() > 1:
        offsets += 60 * name.str.contains(_SUMMER_TIME).fill_null(False).cast(pl.Int64)
    return offsets * (60 * SECOND), bool(name.drop_nulls().is_in(["UTC", "GMT"]).all())


def _parse(stamps: pl.Series, days: list[str]) -> pl.Series:
    """Try each format on the cells that are still unread."""
    parsed = pl.Series(stamps.name, dtype=pl.Int64).extend_constant(None, len(stamps))
    for form in (day + clock for day in days for clock in _CLOCKS):
        unread = stamps.filter(parsed.is_null()).drop_nulls()
        if unread.is_empty():
            break
        sample = unread.gather_every(len(unread) // 200 + 1)
        if sample.str.to_datetime(form, time_unit="ns", strict=False).is_not_null().any():
            found = stamps.str.to_datetime(form, time_unit="ns", strict=False).cast(pl.Int64)
            parsed = parsed.fill_null(found)
    return parsed


def has_time_of_day(nanoseconds: Array) -> bool:
    """Tell whether dates hold more than the day. Local midnights shift with summer time."""
    of_day = np.unique(nanoseconds % DAY)
    if not of_day.any():
        return False
    same_hour = len(of_day) <= 2 and not (of_day % (1800 * SECOND)).any()
    return not (same_hour and len(np.unique(nanoseconds)) > 2 * len(of_day))
