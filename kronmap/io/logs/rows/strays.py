"""Stray times: a few rows dated far from all the others, by a clock that was not set."""

import math
from collections.abc import Callable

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
_FEWEST_FOR_A_LEAD_IN = 100
_TRIED_CUTS = 200
_LEAD_IN = 0.1  # Of the log's time. A shorter one hardly changes the mean gap.
_THIN = 10  # Times the rate of a lead-in, that the rest of the log has at least.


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


def carried_over(arrivals: Array, ends_of: Callable[[], Array | None], is_batch: bool) -> int:
    """Count the first rows that arrived before a log's window, and are in it as they still ran.

    They are a thin lead-in, where the rate changes most. They end in the window, though requests
    as long as the others would not. Without that sign, a scheduler's must fill half the log.
    The ends are in the unit of the ordered `arrivals`, and NaN where they are unknown.
    """
    count = len(arrivals)
    if count < _FEWEST_FOR_A_LEAD_IN or arrivals[-1] == arrivals[0]:
        return 0
    sizes = np.unique(np.geomspace(1, count // 4, _TRIED_CUTS).astype(np.int64))
    shares = (arrivals[sizes] - arrivals[0]) / (arrivals[-1] - arrivals[0])
    if not ((shares >= _LEAD_IN) & (shares > _THIN * sizes / count * (1 - shares))).any():
        return 0
    sizes = np.arange(1, count // 4)
    shares = ((arrivals[sizes] - arrivals[0]) / (arrivals[-1] - arrivals[0])).clip(1e-9, 1 - 1e-9)
    rates = sizes / shares, (count - sizes) / (1 - shares)
    best = int(np.argmax(sizes * np.log(rates[0]) + (count - sizes) * np.log(rates[1])))
    if shares[best] < _LEAD_IN or rates[1][best] < _THIN * rates[0][best]:
        return 0
    first = int(sizes[best])
    if is_batch and shares[best] > 0.5:
        return first
    ends = ends_of()
    if ends is None:
        return 0
    lengths = np.sort((ends - arrivals)[first:])
    lengths = lengths[np.isfinite(lengths)]
    needed = arrivals[first] - arrivals[:first]
    by_chance = 1 - np.searchsorted(lengths, needed).mean() / max(len(lengths), 1)
    still_ran = np.mean(~(ends[:first] < arrivals[first]))
    return first if still_ran >= 0.9 and by_chance < 0.3 and first >= _STRAYS_OF_A_SHORT_LOG else 0
