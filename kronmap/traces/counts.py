"""Traces whose rows are intervals of equal length, each with its number of arrivals."""

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.traces.trace import Trace, calendar_of


def interval_numbers(counts: Trace) -> Array:
    """Return the number of each row's interval, from 0. Missing intervals are skipped."""
    if counts.times is None or counts.interval is None:
        return np.arange(len(counts))
    steps = np.diff(calendar_of(counts).local(counts.times, None)) / counts.interval
    return np.append(0, np.cumsum(np.maximum(np.rint(steps), 1))).astype(np.int64)
