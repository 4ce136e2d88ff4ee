"""Arrivals, counted by the slot of the day in which they come."""

from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.traces.calendar import Calendar
from kronmap.traces.trace import GAP, Trace


class SlotGrid(NamedTuple):
    """Slots of equal `width`, numbered from the calendar's origin, in which a trace has some."""

    calendar: Calendar
    width: float
    first: int
    size: int

    @classmethod
    def over(cls, trace: Trace, calendar: Calendar, period: float, slots: int) -> "SlotGrid":
        """Return the whole periods that hold a trace's times."""
        assert trace.times is not None
        local = calendar.local(trace.times, trace.utc_offsets)
        first = int(local.min() // period)
        last = int((local.max() + (trace.interval or 0.0) / 2) // period)
        return cls(calendar, period / slots, first * slots, (last + 1 - first) * slots)

    def places(self, trace: Trace) -> Array:
        """Return the slot of each row, from the grid's first."""
        assert trace.times is not None
        local = self.calendar.local(trace.times, trace.utc_offsets) + (trace.interval or 0.0) / 2
        return ((local / self.width).astype(np.int64) - (local < 0) - self.first).clip(
            0, self.size - 1
        )


class SlotCounts(NamedTuple):
    """The arrivals in each slot of a grid, and the share of each slot that was observed."""

    grid: SlotGrid
    counts: Array
    exposures: Array

    @classmethod
    def of(cls, grid: SlotGrid, trace: Trace) -> "SlotCounts":
        """Count a trace, or a part of one. What lies between its gaps was not observed."""
        places = grid.places(trace)
        if trace.interval is not None:
            counts = np.bincount(places, trace.values[:, 0], grid.size)
            intervals = np.bincount(places, minlength=grid.size)
            return cls(grid, counts, intervals * trace.interval / grid.width)
        assert trace.times is not None
        ends = grid.calendar.local(trace.times, trace.utc_offsets) / grid.width - grid.first
        starts = ends - trace[GAP] / grid.width
        return cls(
            grid,
            np.bincount(places, minlength=grid.size) * 1.0,
            (_before(ends, grid.size) - _before(starts, grid.size)).clip(0),
        )

    def plus(self, other: "SlotCounts") -> "SlotCounts":
        """Return the tally of both."""
        return SlotCounts(self.grid, self.counts + other.counts, self.exposures + other.exposures)

    def folded(self, slots: int) -> tuple[Array, Array]:
        """Return the counts and the exposures by the slot of a cycle of so many."""
        places = (self.grid.first + np.arange(self.grid.size)) % slots
        return np.bincount(places, self.counts, slots), np.bincount(places, self.exposures, slots)


def _before(times: Array, slots: int) -> Array:
    """Return how much of each slot lies before a time, summed over the times."""
    whole, rest = np.divmod(times.clip(0, slots), 1)
    places = whole.astype(np.int64)
    later = len(times) - np.cumsum(np.bincount(places, minlength=slots + 1))
    return np.asarray((later + np.bincount(places, rest, slots + 1))[:slots])
