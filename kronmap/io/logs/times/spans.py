"""Durations that are made from two columns of times: end minus start."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.cells import patterns
from kronmap.io.logs.cells.columns import Cells, TypedTable, glimpse
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.ticks import decimal_scale, divided
from kronmap.io.logs.table import option, unused_name
from kronmap.io.logs.times.instants import Times
from kronmap.traces import names

_MOSTLY = 0.9
_YEARS = 10 * 365 * 86_400
_CLOCK_SKEW = 600 * SECOND  # An end so shortly before its start is a fault, and not the next day.


@dataclass(frozen=True)
class Span:
    """The time from one column to another."""

    start: Times
    end: Times

    @property
    def formula(self) -> str:
        """The difference, in words."""
        return f"{self.end.name!r} minus {self.start.name!r}"

    def option(self, name: str) -> str:
        """Return the option that makes this span."""
        return option("--between", f"{name}={self.start.name},{self.end.name}")

    @cached_property
    def lengths(self) -> pl.Series:
        """The difference in each row: in seconds for dates, and else in the columns' own unit."""
        return self._difference(lambda series: series)

    @cached_property
    def glimpse(self) -> pl.Series:
        """The lengths in enough rows to judge them by."""
        return self._difference(glimpse)

    @property
    def open_lengths(self) -> pl.Series | None:
        """For each row that has started and has no end, the time until the log's last stamp."""
        starts, ends = self.start.cells.data, self.end.cells.data
        if self._passes_midnight or not ends.count():
            return None
        last = max(starts.max(), ends.max())  # type: ignore[type-var]
        lengths = self._difference(lambda series: series.fill_null(last))
        return lengths.set(starts.is_null() | ends.is_not_null(), None)

    def _difference(self, rows_of: Callable[[pl.Series], pl.Series]) -> pl.Series:
        lengths = rows_of(self.end.cells.data) - rows_of(self.start.cells.data)
        if self._passes_midnight:
            lengths = (lengths + _CLOCK_SKEW) % DAY - _CLOCK_SKEW
            unset = [_is_unset_clock(rows_of(own.cells.local)) for own in (self.start, self.end)]
            lengths = lengths.set(unset[0] ^ unset[1], None)
        if self.start.per_second:
            lengths = _without_placeholders(lengths, self.start.per_second)
        if self.start.cells.kind != "number":
            return divided(lengths, SECOND)
        if lengths.dtype.is_integer():
            return lengths
        scale = decimal_scale(np.append(self.start.cells.glimpse, self.end.cells.glimpse))
        if scale is None:
            return lengths
        return _rounded(lengths, scale)

    @property
    def _passes_midnight(self) -> bool:
        """Whether the end has no date of its own, so that an earlier time means the next day."""
        if "clock" in (self.start.cells.kind, self.end.cells.kind):
            return True
        return len(self.end.columns) > 1 and self.end.columns[:-1] == self.start.columns[:-1]

    @property
    def doubt(self) -> str | None:
        """What may make the lengths wrong by days: dates whose order of day and month is open."""
        doubt = self.start.cells.doubt or self.end.cells.doubt
        is_on_order = doubt is not None and "first" in doubt
        if not is_on_order or self.start.cells.kind != "date" or self._passes_midnight:
            return None
        same_day = (self.start.cells.data // DAY == self.end.cells.data // DAY).all()
        if same_day:
            return None
        return doubt

    def stated_by(self, column: Cells) -> float | None:
        """Return the length of a column's unit in ours, if it holds these lengths already."""
        slack = max(self.start.tick, self.end.tick)
        stated = glimpse(column.numbers).cast(pl.Float64).to_numpy()
        measured = self.glimpse.cast(pl.Float64).to_numpy()
        if len(measured) < patterns.FEWEST_STEPS:
            slack = 0  # So few rows could agree by chance.
        return patterns.unit_ratio(measured, stated, slack)


def _is_unset_clock(times: pl.Series) -> pl.Series:
    """Mark 0:00:00, if it stands in more rows than chance would put at midnight."""
    is_midnight = (times % DAY == 0).fill_null(False)
    return is_midnight & (is_midnight.sum() > max(2, 0.05 * len(times)))


def _without_placeholders(lengths: pl.Series, per_second: int) -> pl.Series:
    """Blank the lengths of years among short ones: they come from dates that were never set."""
    is_huge = (lengths > _YEARS * per_second).fill_null(False)
    if not is_huge.any() or not 100 * lengths.median() < _YEARS * per_second:  # type: ignore[operator]
        return lengths
    return lengths.set(is_huge, None)


def _rounded(lengths: pl.Series, scale: float) -> pl.Series:
    """Remove the rounding of a difference of two large decimals, and nothing more."""
    rounded = divided((lengths * scale).round(), scale)
    return rounded.zip_with(((rounded - lengths).abs() < 0.25 / scale).fill_null(True), lengths)


def asked_span(start: Times, end: Times, source: str) -> Span:
    """Return the span that the user asked for."""
    if (start.cells.kind == "number") != (end.cells.kind == "number"):
        raise TraceError(
            f"{source}: of {start.name!r} and {end.name!r}, one holds numbers and the other dates,"
            " so they cannot be subtracted."
        )
    return Span(start, end)


def without_unset(times: Times, arrival: Times) -> Times:
    """Blank each start or end of 0, or in 1970, as it never happened."""
    data = times.cells.data
    if times.cells.kind == "clock" or not (data <= 0).any():
        return times
    is_unset = ((data <= 0) & (arrival.cells.data > 0)).fill_null(False)
    if is_unset.sum() in (0, times.cells.filled):
        return times
    return replace(times, cells=replace(times.cells, data=data.set(is_unset, None), digits=None))


def later_times(typed: TypedTable, arrival: Times, free: Sequence[str]) -> list[Times]:
    """Return the numbers named like a start or an end that lie after the arrivals, in any order."""
    found = []
    for name in free:
        cells = typed[name]
        if cells.kind == "number" and names.hint(name) == "time" and names.stage(name) != "none":
            times = Times((name,), cells, f"by its name, and it comes after {arrival.name!r}")
            times = without_unset(times, arrival)
            if arrival.cells.kind == "number" and follows(Span(arrival, times)):
                found.append(times)
    return found


def follows(span: Span) -> bool:
    """Tell whether the end is at or after the start in nearly all rows."""
    lengths = span.glimpse.drop_nulls()
    return len(lengths) > 0 and (lengths >= 0).sum() >= _MOSTLY * len(lengths)


def work_spans(arrival: Times, others: Sequence[Times]) -> list[Span]:
    """Pair each end with its start. Without a named end, the latest time is the end."""
    later = [times for times in others if may_follow(times, arrival)]
    ends = [times for times in later if names.stage(times.name) == "end"]
    ends = [times for times in ends if "response" not in names.words(times.name)] or ends
    if not ends and not arrival.guessed:
        unnamed = [t for t in later if names.stage(t.name) == "none" and _is_soon(Span(arrival, t))]
        ends = sorted(unnamed, key=lambda times: _usual(Span(arrival, times)))[-1:]
    starts = [times for times in later if names.stage(times.name) == "start"]
    spans = [Span(_own_start(end, arrival, starts), end) for end in ends]
    return [span for span in spans if follows(span)]


def may_follow(times: Times, arrival: Times) -> bool:
    """Tell whether the times are on the arrivals' clock, and as fine."""
    is_alike = times.per_second == arrival.per_second and (
        (times.cells.kind == "number") == (arrival.cells.kind == "number")
    )
    is_coarser = times.is_whole_days and not arrival.is_whole_days
    return is_alike and not is_coarser and not times.guessed


def _usual(span: Span) -> float:
    return float(np.median(span.glimpse.drop_nulls().to_numpy()))


def _is_soon(span: Span) -> bool:
    """Tell whether an unnamed time belongs to the same request, and is not just another clock."""
    if not follows(span) or _usual(span) == 0:
        return False
    per_unit = 1 if span.start.cells.kind == "number" else SECOND
    is_short_log = len(span.glimpse) < 4 * patterns.FEWEST_STEPS
    log_length = patterns.spread(span.start.cells.glimpse) / per_unit
    return (is_short_log and span.start.per_second is not None) or _usual(span) < log_length / 4


def _own_start(end: Times, arrival: Times, starts: Sequence[Times]) -> Times:
    """Return the start with the end's own subject, and else the last one before the end."""
    before = [times for times in starts if follows(Span(times, end))]
    namesakes = [t for t in (*before, arrival) if names.subject(t.name) == names.subject(end.name)]
    own = [times for times in namesakes if times is not arrival or names.subject(end.name)]
    return min(own or before or [arrival], key=lambda times: _usual(Span(times, end)))


def span_name(span: Span, is_alone: bool, taken: Collection[str]) -> str:
    """Name the only span "duration", and each of several after its end."""
    return unused_name("duration" if is_alone else f"{span.end.name}_duration", taken)
