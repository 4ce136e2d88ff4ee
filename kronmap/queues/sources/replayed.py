"""The customers of a trace. A window is replayed within its whole trace, so it inherits a backlog.

A copy of a trace is the same trace, shifted round in time. It is shifted by whole weeks or days if
the trace is that long, so that its peaks fall on those of the original.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from kronmap.errors import warn
from kronmap.linalg.arrays import Array
from kronmap.queues.sources.columns import Roles
from kronmap.queues.sources.customers import PIECE, Customers, Run
from kronmap.traces.instants import DAY_SECONDS, WEEK_SECONDS
from kronmap.traces.resolution import dithered
from kronmap.traces.trace import Trace, calendar_of, window_of
from kronmap.traces.units import seconds_in

_SPREAD = 1800  # Seconds over which copies with the same whole shift are spread.
_NEARLY = 0.02  # A trace that is so much short of a whole day or week still counts as one.


class Replayed(NamedTuple):
    """The trace that is served, and which of its rows count."""

    trace: Trace
    counted: Array


def what_to_replay(trace: Trace, columns: set[str]) -> Replayed:
    """Return the trace around a window, if it has the columns as the window has them."""
    window = window_of(trace)
    if window is not None and not window.assigned & columns:
        counted = np.zeros(len(window.whole), bool)
        counted[window.rows] = True
        exact = dithered(window.whole)
        return Replayed(exact.trace, counted[exact.rows])
    if window is not None:
        warn(
            f"Column {min(window.assigned & columns)!r} was assigned after the window was cut, so"
            " the replay starts empty. Assign it first, to inherit the backlog before the window."
        )
    return Replayed(dithered(trace).trace, np.ones(len(trace), bool))


class _Copy(NamedTuple):
    """The rows at `times`, repeated with this `period` and moved earlier by `shift`."""

    times: Array
    period: float
    shift: float
    share: float

    def between(self, start: float, end: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the rows that come after `start` and up to `end`, and their times."""
        turns, rests = np.divmod(np.array([start, end]) + self.shift, self.period)
        first, last = turns * len(self.times) + np.searchsorted(self.times, rests, side="right")
        numbers = np.arange(int(first), int(last))
        turn, rows = np.divmod(numbers[rng.random(len(numbers)) < self.share], len(self.times))
        return rows, self.times[rows] + turn * self.period - self.shift


def _further_copies(times: Array, copies: float, second: float | None) -> list[_Copy]:
    span = float(times[-1])
    count = int(np.ceil(copies))
    shares = np.minimum(copies - np.arange(count), 1)
    period = span
    shifts = np.arange(count) * span / count
    if second is not None and span >= (1 - _NEARLY) * DAY_SECONDS * second:
        has_weeks = span >= (2 - _NEARLY) * WEEK_SECONDS * second
        step = (WEEK_SECONDS if has_weeks else DAY_SECONDS) * second
        cycles = int(span / step + _NEARLY)
        period = cycles * step
        rounds, turns = np.divmod(np.arange(count), cycles)
        shifts = turns * step + rounds * _SPREAD * second / max(rounds.max(), 1)
    within = times[: max(1, np.searchsorted(times, period))]
    return [_Copy(within, period, *pair) for pair in zip(shifts[1:], shares[1:], strict=True)]


def replayed_run(roles: Roles, replayed: Replayed, copies: float, seed: int) -> Run:
    """Cut a trace into pieces, each of which knows its time of day."""
    trace, counted = replayed
    columns = [trace.names.index(roles.rows.names[k]) for k in roles.used]
    gaps = trace.values[:, columns[0]]
    calendar = None if trace.times is None else calendar_of(trace)
    second = 1 / (seconds_in(roles.unit) if calendar is None else calendar.unit)
    edges = {*range(0, len(trace), max(1, int(PIECE / np.ceil(copies)))), len(trace)}
    if trace.utc_offsets is not None:
        edges |= set((np.flatnonzero(np.diff(trace.utc_offsets)) + 1).tolist())

    def phase(row: int) -> float | None:
        if calendar is None or trace.times is None:
            return None
        offsets = None if trace.utc_offsets is None else trace.utc_offsets[[row]]
        return float(calendar.local(trace.times[[row]], offsets)[0] - gaps[row]) / second

    def pieces() -> Iterator[Customers]:
        own, *rngs = np.random.default_rng(seed).spawn(3)
        times = np.append(0, np.cumsum(gaps)) if copies != 1 else gaps[:0]
        others = _further_copies(times[1:], copies, calendar and second) if copies > 1 else []
        for first, end in pairwise(sorted(edges)):
            values = trace.values[first:end, columns]
            counts = counted[first:end]
            if copies != 1:
                rows, instants = _with_copies(times, first, end, min(copies, 1), others, own)
                values = trace.values[rows[:, None], columns]
                values[:, 0] = np.diff(instants, prepend=times[first])
                counts = counted[(np.searchsorted(times, instants) - 1).clip(first, end - 1)]
            yield roles.customers(values, counts, rngs)._replace(phase=phase(first))

    return Run(pieces(), max(1, round(np.count_nonzero(counted) * copies)), second)


def _with_copies(
    times: Array, first: int, end: int, share: float, others: list[_Copy], rng: np.random.Generator
) -> tuple[Array, Array]:
    """Merge a `share` of some rows with the copies' rows of the same time. The last row stays."""
    own = np.arange(first, end)
    own = own[(rng.random(len(own)) < share) | (own == end - 1)]
    found = [(own, times[own + 1])]
    found += [copy.between(times[first], times[end], rng) for copy in others]
    rows, instants = map(np.concatenate, zip(*found, strict=True))
    instants = instants.clip(times[first], times[end])
    order = np.argsort(instants, kind="stable")
    return rows[order], instants[order]
