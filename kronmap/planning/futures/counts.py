"""Counts for each interval, as arrivals that can be replayed.

Given their number, Poisson arrivals lie anywhere in their interval. Each takes an exponential time
with the interval's mean. Where they are too many to list, a clock has the counts as its rates.
"""

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Clock
from kronmap.models.mdmap.columns import Branches
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.counts import interval_numbers
from kronmap.traces.instants import DAY_SECONDS, WEEK_SECONDS
from kronmap.traces.trace import GAP, Trace
from kronmap.traces.units import seconds_in

_AROUND = (1, -1, 2, -2, 3, -3, 4, -4)  # The cycles from which a missing interval is taken.


def completed(counts: Trace) -> Array:
    """Return a row for every interval. A missing one is that of the nearest week, or day.

    One that is always missing, such as a closed hour, is empty.
    """
    assert counts.interval is not None
    numbers = interval_numbers(counts)
    known = np.full(numbers[-1] + 1, -1)
    known[numbers] = np.arange(len(counts))
    seconds = counts.interval * seconds_in(counts.units.get(GAP))
    cycle = WEEK_SECONDS if len(known) * seconds > 1.9 * WEEK_SECONDS else DAY_SECONDS
    step = max(1, round(cycle / seconds)) if len(known) * seconds > 1.9 * cycle else 1
    rows = known.copy()
    for cycles in _AROUND:
        places = np.flatnonzero(rows < 0)
        others = places + cycles * step
        is_inside = (others >= 0) & (others < len(known))
        rows[places[is_inside]] = known[others[is_inside]]
    values = counts.values[rows]
    values[rows < 0, 0] = 0
    return np.asarray(values)


def listed(intervals: Array, start: float, length: float) -> tuple[Array, Array]:
    """Return the times of the arrivals in consecutive intervals, and their other columns."""
    rng = np.random.default_rng(0)
    arrived = np.rint(np.cumsum(intervals[:, 0])).astype(np.int64)
    own = np.repeat(np.arange(len(intervals)), np.diff(arrived, prepend=0))
    times = start + length * np.sort(own + rng.random(len(own)))
    return times, intervals[own, 1:] * rng.standard_exponential((len(own), 1))


def as_model(intervals: Array, first: int, counts: Trace) -> MDMAP:
    """Return Poisson arrivals whose cycle is these intervals. `first` numbers the first of them."""
    assert counts.interval is not None
    arrivals, *means = np.roll(intervals, first % len(intervals), axis=0).T
    overall = [arrivals @ own / arrivals.sum() for own in means]
    names = counts.names[1:]
    scales = {
        name: (own / mean).clip(1e-9) for name, own, mean in zip(names, means, overall, strict=True)
    }
    unit = seconds_in(counts.units.get(GAP))
    clock = Clock(counts.interval * len(intervals), arrivals, scales=scales, unit=unit)
    columns = [Branches([mean], [1]) for mean in (counts.interval / arrivals.mean(), *overall)]
    units = {name: own for name, own in counts.units.items() if name != counts.names[0]}
    return MDMAP(columns, np.ones((1, 1)), names=[GAP, *names], clock=clock, units=units)
