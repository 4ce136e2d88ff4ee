"""Stray times: a few rows dated far from all the others, by a clock that was not set."""

import math

import numpy as np

from kronmap.linalg.arrays import Array

_DAY = 86_400
_STRAY_SHARE = 0.01  # Of the rows, at each end.
_STRAYS_OF_A_SHORT_LOG = 5
# A pause of up to five days may be a long weekend, and beside a long log one of up to sixteen may
# be a holiday.
_WEEKEND = 5 * _DAY
_HOLIDAY = 16 * _DAY
_YEAR = 365 * _DAY
_WITHOUT_A_UNIT = 1000  # Times the length of the log.


def without_strays(ticks: Array, per_second: float | None) -> slice:
    """Return the rows that remain of ordered times. `per_second` is None if the unit is unknown."""
    count = len(ticks)
    few = max(math.ceil(_STRAY_SHARE * count), min(_STRAYS_OF_A_SHORT_LOG, count // 4))
    # A placeholder such as 1970-01-01 may stand in many rows.
    first = max(few, int(np.searchsorted(ticks, ticks[0], "right")))
    end = min(count - few, int(np.searchsorted(ticks, ticks[-1])))
    if end - first < 2 or max(first, count - end) > count / 2:
        return slice(0, count)
    core = ticks[first:end]
    length = float(core[-1]) - float(core[0])
    if per_second is None:
        if length and count >= 1 / _STRAY_SHARE:
            threshold = _WITHOUT_A_UNIT * length
        else:
            threshold = np.inf
    else:
        threshold = max(
            length / 4, np.clip(20 * length / per_second, _WEEKEND, _HOLIDAY) * per_second
        )
    before = np.diff(ticks[: first + 1].astype(float))
    after = np.diff(ticks[end - 1 :].astype(float))
    if max(before.max(), after.max()) <= threshold:
        return slice(0, count)
    # A sparse log has long pauses of its own.
    threshold = max(threshold, 10 * float(np.diff(core).max()))
    if per_second and max(first, count - end) > few:
        threshold = max(threshold, _YEAR * per_second)
    early = np.flatnonzero(before > threshold)
    late = np.flatnonzero(after > threshold)
    return slice(
        int(early[-1]) + 1 if len(early) else 0, end + int(late[0]) if len(late) else count
    )
