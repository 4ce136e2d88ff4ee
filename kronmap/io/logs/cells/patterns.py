"""Patterns in a column's values that show its meaning: order, even spacing, agreement."""

from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.traces.units import NANOSECONDS, factor

FEWEST_STEPS = 8  # A random column rises this often in a row once in 360,000 traces.
FEWEST_TO_SEE_A_SHAPE = 30
_MOSTLY = 0.9
# Random arrivals on a coarse clock never have this share of equal steps and of equal batches.
_EVEN_SHARE = 0.75
_JITTER = 0.02  # A monitor that polls each minute may be a second late.
_MONTH_JITTER = 0.11
_FEWEST_EVEN_STEPS = 6
_UNIT_RATIOS = np.unique([factor(a, b) for a in NANOSECONDS for b in NANOSECONDS])
_HTTP_STATUSES = {101, 200, 201, 202, 204, 206, *range(301, 309), *range(400, 432), 499}
_HTTP_STATUSES |= set(range(500, 505))


class Order(NamedTuple):
    """How often a column rises and falls from one row to the next."""

    ups: int
    downs: int

    @property
    def along(self) -> int:
        """The steps in the main direction."""
        return max(self.ups, self.downs)

    @property
    def against(self) -> int:
        """The steps in the other direction."""
        return min(self.ups, self.downs)

    @property
    def mostly(self) -> bool:
        """Whether the column is far more ordered than chance makes one."""
        return self.along >= 3 * self.against


def order_of(values: Array) -> Order:
    """Count the steps up and down."""
    ups = np.count_nonzero(values[1:] > values[:-1])
    return Order(int(ups), int(np.count_nonzero(values[1:] < values[:-1])))


def follows_rows(values: Array) -> bool:
    """Tell whether values follow the row number, as times do with a few rows out of place."""
    thinned = values[:: len(values) // 4096 + 1]
    ranks = np.argsort(np.argsort(thinned, kind="stable"))
    return bool(abs(np.corrcoef(ranks, np.arange(len(ranks)))[0, 1]) > _MOSTLY)


def spread(values: Array) -> float:
    """Return the range of the values, without the few at either end."""
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    return float(high) - float(low)


def is_spread_evenly(values: Array) -> bool:
    """Tell whether values fill their range as instants do; durations crowd at its low end."""
    least, low, middle, high, most = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    centred = abs(middle - (least + most) / 2) < 0.2 * (most - least)
    return bool(centred and high - low > 0.38 * (most - least))


def constant_step(values: Array) -> float | None:
    """Return the step from row to row, if it is always the same and not zero."""
    steps = np.diff(values).astype(float)
    if len(steps) and steps[0] and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return float(steps[0])
    return None


def even_step(values: Array, month: float = np.inf) -> float | None:
    """Return the step of rows that were taken at regular times, or None for arrivals.

    Some times may be missing, and each may have the same number of rows. `month` is the length
    of 28 days, from which steps vary with the calendar.
    """
    if len(values) > 2 and (step := constant_step(values)):
        return abs(step)
    steps = np.abs(np.diff(values).astype(float))
    changes = np.flatnonzero(steps)
    if len(changes) < _FEWEST_EVEN_STEPS:
        return None
    usual = float(np.quantile(steps[changes], 0.5, method="lower"))
    tolerance = usual * (_MONTH_JITTER if usual >= month else _JITTER)
    is_usual = np.abs(steps[changes] - usual) <= tolerance
    batches = np.diff(changes)
    same_batch = np.mean(batches == np.median(batches))
    regular = min(is_usual.mean(), same_batch) >= _EVEN_SHARE
    if regular and is_usual.sum() >= _FEWEST_EVEN_STEPS:
        return usual
    return None


def resolution(values: Array) -> float:
    """Return the smallest difference between two values."""
    steps = np.diff(np.unique(values))
    if len(steps):
        return float(steps.min())
    return 0.0


def unit_ratio(measured: Array, stated: Array, slack: float) -> float | None:
    """Return f if `measured` is f times `stated` for a usual ratio of units, and else None.

    `slack` is the resolution of the clock that `measured` was taken from. NaNs are passed over.
    """
    both = np.isfinite(measured) & np.isfinite(stated)
    measured = measured[both]
    stated = stated[both]
    if not stated.any():
        return None
    rounding = min(resolution(stated), 1.0)
    # A few wrong rows can spoil the ratio of the sums, and a coarse clock that of the medians.
    rough = [measured.sum() / stated.sum(), np.median(measured) / (np.median(stated) or np.inf)]
    nearest = [np.abs(np.log(_UNIT_RATIOS / own)).argmin() for own in rough if own > 0]
    for ratio in _UNIT_RATIOS[list(dict.fromkeys(nearest))].tolist():
        scaled = ratio * stated
        allowed = max(slack, min(ratio * rounding, measured.std()))
        close = np.abs(measured - scaled) <= 1.001 * allowed + 0.01 * scaled
        totals = measured[close].sum(), scaled[close].sum()
        if close.mean() >= _MOSTLY and abs(totals[0] - totals[1]) <= 0.1 * totals[0] + slack:
            return float(ratio)
    return None


def are_http_statuses(values: Array) -> bool:
    """Tell whether these are the status codes of a web server, and not just round numbers."""
    distinct = set(np.unique(values).tolist())
    return 200 in distinct and distinct <= _HTTP_STATUSES and not distinct <= {200, 400, 500}


def are_serial_numbers(values: Array) -> bool:
    """Tell whether whole numbers are all different and leave no hole, or are far too large."""
    if len(values) < FEWEST_TO_SEE_A_SHAPE or len(np.unique(values)) < len(values):
        return False
    return bool(
        float(values.max()) - float(values.min()) < len(values) or np.median(values) > 2**62 / 1e3
    )


def are_block_addresses(values: Array) -> bool:
    """Tell whether whole numbers are many different multiples of a sector, and most are huge."""
    is_varied = len(np.unique(values)) >= max(FEWEST_TO_SEE_A_SHAPE, len(values) / 20)
    return bool(is_varied and np.median(values) > 2**30 and not (values % 512).any())
