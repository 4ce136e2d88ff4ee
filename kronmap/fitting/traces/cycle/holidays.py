"""Days that are all but empty, though their weekday is usually busy: holidays and outages."""

import numpy as np

from kronmap.fitting.traces.cycle.rates import Days
from kronmap.linalg.arrays import Array

_EMPTY = 0.3  # Of what the nearest days of that weekday have.
_USUALLY_BUSY = 0.4  # Of the days around, which a closed weekend does not reach.
_FEWEST = 15  # Arrivals of a usual day. With fewer, an empty one may be chance.
_UNUSUAL = 3.0  # Robust deviations of the logarithm, between a day and those of its weekday.
_WEEKS_AROUND = 3
_WHOLE = 0.9  # The observed share of a day that others are set beside...
_MOSTLY = 0.4  # ...and of one that can be judged.


def find_holidays(days: Days) -> Array:
    """Return a mask of the days that must not shape the ordinary ones."""
    counts = days.counts.sum(axis=1)
    observed = days.exposures.mean(axis=1)
    whole = np.flatnonzero(observed > _WHOLE * observed.max())
    usual, around = np.zeros((2, len(counts)))
    for day in np.flatnonzero(observed > _MOSTLY * observed.max()):
        near = whole[(np.abs(whole - day) <= 7 * _WEEKS_AROUND) & (whole != day)]
        in_its_hours = days.counts[near] @ days.exposures[day].clip(max=1)
        alike = in_its_hours[(near - day) % 7 == 0]
        if len(alike):
            usual[day], around[day] = np.median(alike), np.median(in_its_hours)
    is_busy = (usual >= _FEWEST) & (usual >= _USUALLY_BUSY * around)
    if not is_busy.any():
        return is_busy
    shortfalls = np.log((usual + 0.5) / (counts + 0.5))
    spread = np.median(np.abs(shortfalls[is_busy])) / 0.6745
    is_empty = (counts < _EMPTY * np.minimum(usual, around)) & (shortfalls > _UNUSUAL * spread)
    return np.asarray(is_busy & is_empty)
