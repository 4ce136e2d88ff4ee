"""A log along its own time: which stretch of it needs what, and what it was at an earlier time.

Times are local ones, in the unit of the gaps, from the origin of the log's calendar.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array, frozen
from kronmap.planning.futures.counts import as_model, completed, listed
from kronmap.planning.search import Search
from kronmap.queues.sources.columns import signed_of
from kronmap.traces.calendar import Calendar
from kronmap.traces.instants import DAY_SECONDS, FIRST_MONDAY, WEEK_SECONDS
from kronmap.traces.resolution import dithered
from kronmap.traces.trace import GAP, Trace, Window, as_window, calendar_of, cut
from kronmap.traces.units import seconds_in

MOST_LISTED = 2**21  # Arrivals of a stretch that is written down. More are left to a model.
_WHOLE = 0.05  # Gaps whose sum differs by more from the span of the stamps leave out some hours.
_TWO_WEEKS = 13.5 / 7  # A log of 14 days lacks some hours at its ends.
_LONG_WORK = 0.999  # The quantile of the work that a stretch must start early for...
_EARLY = 3  # ...by so many times its length.


def usual_horizon(span: float, week: float) -> float:
    """Return a week; or the length of the log, if that is under two."""
    return week if span >= _TWO_WEEKS * week else span


@dataclass(frozen=True)
class History:
    """A log of single arrivals, and the question that is put to it."""

    trace: Trace
    question: Search

    @cached_property
    def _gap(self) -> str:
        workload = self.question.workload
        return workload.rows.names[workload.roles.gap]

    @cached_property
    def calendar(self) -> Calendar | None:
        """That of the stamps, if they cover the log's time without holes."""
        trace = self.trace
        if trace.times is None or self._gap != GAP:
            return None
        calendar = calendar_of(trace)
        span = np.ptp(calendar.local(trace.times[[0, -1]], None))
        return calendar if abs(span - trace[GAP][1:].sum()) <= _WHOLE * span else None

    @property
    def has_dates(self) -> bool:
        """Whether the times are dates."""
        return self.calendar is not None and self.calendar.origin != 0

    @property
    def day(self) -> float:
        """The length of a day. It is infinite if neither stamps nor a unit tell it."""
        if self.calendar is not None:
            return DAY_SECONDS / self.calendar.unit
        unit = self.trace.units.get(self._gap)
        return DAY_SECONDS / seconds_in(unit) if unit else math.inf

    def _times_of(self, trace: Trace) -> Array:
        if self.calendar is None or trace.times is None:
            return np.cumsum(trace[self._gap])
        return np.maximum.accumulate(self.calendar.local(trace.times, trace.utc_offsets))

    @cached_property
    def times(self) -> Array:
        """That of each row."""
        return self._times_of(self.trace)

    @property
    def start(self) -> float:
        """The time at which the log begins."""
        return float(self.times[0]) if self.calendar else 0.0

    @property
    def end(self) -> float:
        """The time at which it ends."""
        return float(self.times[-1] + self.trace.resolution)

    @property
    def span(self) -> float:
        """Its length."""
        return self.end - self.start

    @property
    def week(self) -> float:
        """The length of a week. Of a window that recurs, only its own hours count."""
        week = self.day * WEEK_SECONDS / DAY_SECONDS
        trace = self.trace
        if self.calendar is not None or trace.times is None or week == math.inf:
            return week
        stamped = np.ptp(calendar_of(trace).local(trace.times[[0, -1]], None))
        return week * min(self.span / (stamped or self.span), 1.0)

    def _work(self, column: Callable[[str], Array]) -> Array | float:
        """Return that of each row, given the values of a column."""
        workload = self.question.workload
        roles, names = workload.roles, workload.rows.names
        if roles.service is not None:
            return workload.mean_work
        return sum((weight * column(names[k]) for k, weight in roles.weights.items()), 0.0)

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        """Some times, and the arrivals and the work that have come before each."""
        roles = self.question.workload.roles
        held = 1 if roles.needs is None else self.trace[roles.rows.names[roles.needs]].clip(1)
        if roles.amounts is not None and roles.amounts.tokens is None:
            held = roles.amounts.of(dict(enumerate(self.trace.values.T))).max(axis=1)
        ones = np.ones(len(self.trace))
        return self.times, np.cumsum(
            [ones, ones * held * self._work(self.trace.__getitem__)], axis=1
        )

    def amounts(self, firsts: Any, lasts: Any) -> tuple[Array, Array]:
        """Return the arrivals between some times and others, and the server time of their work."""
        times, totals = self._totals
        before = np.searchsorted(times, [firsts, lasts])
        arrivals, work = np.diff(totals[:, before - 1] * (before > 0), axis=1)[:, 0]
        return arrivals, work

    def count(self, first: float, last: float) -> float:
        """Return the arrivals between two times."""
        return float(self.amounts(first, last)[0])

    def _rows(self, first: float, last: float) -> slice:
        """Return those between two times. The log's own ends take in all that lies beyond."""
        low, high = np.searchsorted(self.times, [first, last]).tolist()
        return slice(0 if first <= self.start else low, None if last >= self.end else high)

    def before(self, time: float) -> "History":
        """Return the log as it was at a time."""
        return replace(self, trace=cut(self.trace, self._rows(self.start, time)))

    def replay(self, first: float, last: float) -> Search | None:
        """Put the question to the log between two times, after its past. None if nobody came."""
        rows = cut(self.trace, self._rows(first, last))
        return self.question.on(rows) if rows[self._gap].any() else None

    @cached_property
    def lead(self) -> float:
        """The time before a stretch from which work may still be under way in it."""
        work = self._work(self.trace.__getitem__)
        longest = -np.log1p(-_LONG_WORK) * self.question.workload.mean_work
        return (
            _EARLY * max(float(np.quantile(work, _LONG_WORK)), longest) / self.question.given.speed
        )

    def arrivals(self, first: float) -> tuple[Array, Array]:
        """Return the exact times from one on, and the rows there in the question's columns."""
        exact = dithered(self.trace).trace
        times = self._times_of(exact)
        low = np.searchsorted(times, first)
        return times[low:], exact.values[low:]

    def stretch(self, times: Array, values: Array, first: float) -> Trace:
        """Return rows at these times as a trace in which those from `first` on count."""
        rows = self.question.workload.rows
        values[:, rows.names.index(self._gap)] = np.diff(times, prepend=min(times[0], first))
        whole = Trace(
            frozen(values),
            rows.names,
            times=self.stamps(times),
            labels=rows.labels if isinstance(rows, Trace) else None,
            units=rows.units,
            signed=signed_of(rows),
        )
        counted = np.arange(np.searchsorted(times, first), len(times))
        return as_window(whole[counted[0] :], Window(whole, counted, frozenset()))

    def stamps(self, times: Array) -> Array | None:
        """Return times as local dates, or as the log's numbers; None if it has no calendar."""
        if self.calendar is None or not self.has_dates:
            return self.calendar and times
        nanoseconds = 1e9 * (times * self.calendar.unit + FIRST_MONDAY)
        return np.asarray(nanoseconds.astype(np.int64).view("datetime64[ns]"))

    def name(self, time: float) -> str:
        """Write a time as a local date, if it is one."""
        stamps = self.stamps(np.array([time]))
        if stamps is None or not self.has_dates:
            return f"{time:.10g}"
        step = "m" if self.span >= self.day else "s"
        return str((stamps[0] + np.timedelta64(500, "ms")).astype(f"M8[{step}]")).replace("T", " ")


class CountHistory(History):
    """A log of counts. Its question is one on the model of those counts."""

    @cached_property
    def calendar(self) -> Calendar | None:
        return None if self.trace.times is None else calendar_of(self.trace)

    @property
    def interval(self) -> float:
        """The length of each."""
        assert self.trace.interval is not None
        return self.trace.interval

    @cached_property
    def times(self) -> Array:
        if self.calendar is None:
            return self.interval * np.arange(len(self.trace))
        return self._times_of(self.trace)

    @cached_property
    def _intervals(self) -> Array:
        return completed(self.trace)

    @property
    def end(self) -> float:
        return self.start + self.interval * len(self._intervals)

    def _number(self, time: float) -> int:
        return min(max(round((time - self.start) / self.interval), 0), len(self._intervals))

    @cached_property
    def _totals(self) -> tuple[Array, Array]:
        counts = self._intervals[:, 0]
        work = self._work(lambda name: self._intervals[:, self.trace.names.index(name)])
        middles = self.start + self.interval * (np.arange(len(counts)) + 0.5)
        return middles, np.cumsum([counts, counts * work], axis=1)

    def replay(self, first: float, last: float) -> Search | None:
        count = self.count(first, last)
        if count < 2:
            return None
        if count <= MOST_LISTED:
            early = min(self.lead + self.day, last - first)
            return self.question.on(self.stretch(*self._listed(first - early, last), first))
        return self.rated(self._intervals[self._number(first) : self._number(last)], first)

    def at(self, times: Array) -> Array:
        """Return the intervals that hold these times."""
        numbers = ((times - self.start) / self.interval).astype(np.int64)
        return self._intervals.take(numbers, axis=0, mode="clip")

    def rated(self, intervals: Array, start: float) -> Search | None:
        """Put the question to Poisson arrivals with the counts of intervals from a time on."""
        count = float(intervals[:, 0].sum())
        if not count:
            return None
        number = round(start / self.interval)
        model = as_model(intervals, number, self.trace)
        return self.question.over(model, count, start=number * self.interval)

    def _listed(self, first: float, last: float) -> tuple[Array, Array]:
        low, high = self._number(first), self._number(last)
        start = self.start + low * self.interval
        times, works = listed(self._intervals[low:high], start, self.interval)
        return times, np.column_stack([times, works])

    def arrivals(self, first: float) -> tuple[Array, Array]:
        return self._listed(first, self.end)
