"""How the size of a column, and the mix of a category, follow a cycle.

The cycles are dealt into two halves. A profile is kept as far as the halves agree on it.
"""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.tally import SlotGrid
from kronmap.traces.trace import Trace

_WIDTH = 1 / 64  # Of the smoothing, in days.
_AGREED = 0.6  # The least correlation between the halves.
_NOTABLE = 0.03  # The least deviation of a profile, relative to the overall mean or to all classes.
_PRIOR = 5.0  # Rows of the overall mean that each slot borrows.


def capped_sums(
    cells: Array, count: int, caps: Mapping[str, float], trace: Trace
) -> dict[str, Array]:
    """Return the sum of each capped column in each cell. The key "" has the arrivals."""
    arrivals = np.ones(len(trace)) if trace.interval is None else trace.values[:, 0]
    amounts = {name: arrivals * np.minimum(trace[name], cap) for name, cap in caps.items()}
    return {
        name: np.bincount(cells, own, count) for name, own in ({"": arrivals} | amounts).items()
    }


def slot_sums(
    grid: SlotGrid, slots: int, caps: Mapping[str, float], trace: Trace
) -> dict[str, Array]:
    """Return halves x slots x values: each capped column's sums, and each category's counts.

    The key "" has the number of rows.
    """
    cells = (grid.first + grid.places(trace)) % (2 * slots)
    sums = capped_sums(cells, 2 * slots, caps, trace)
    for name, labels in trace.labels.items():
        pairs = cells * len(labels) + trace[name].astype(np.int64)
        sums[name] = np.bincount(pairs, minlength=2 * slots * len(labels))
    return {name: own.reshape(2, slots, -1) * 1.0 for name, own in sums.items()}


def _deviations(sums: Array, rows: Array, day: int) -> Array:
    """Return the smoothed means less the overall one. The slots are the second last axis."""
    excess = sums - rows * sums.sum(axis=-2, keepdims=True) / (
        rows.sum(axis=-2, keepdims=True) + 1e-300
    )
    smooth = [
        gaussian_filter1d(x, max(_WIDTH * day, 0.1), axis=-2, mode="wrap") for x in (excess, rows)
    ]
    return np.asarray(smooth[0] / (smooth[1] + _PRIOR / (1 + _WIDTH * day)))


def _agreed(sums: Array, rows: Array, day: int) -> tuple[Array, float]:
    """Return the shrunk deviations, and the variance that both halves share."""
    first, second = _deviations(sums, rows, day)
    weights = rows.sum(axis=0) / rows.sum()
    shared = float((weights * first * second).sum())
    agreement = shared / (
        np.sqrt((weights * first**2).sum() * (weights * second**2).sum()) + 1e-300
    )
    if agreement < _AGREED:
        return np.zeros(first.shape), 0.0
    both = _deviations(sums.sum(axis=0), rows.sum(axis=0), day)
    return both * 2 * agreement / (1 + agreement), shared


def profile(sums: Array, rows: Array, day: int) -> tuple[Array, float]:
    """Return the means as slots x values, and how strongly they vary; 0 if that is not notable.

    `day` is the slots of a day. A week has one profile for all days, unless its own shows more.
    """
    overall = sums.sum(axis=(0, 1)) / rows.sum()
    deviations, shared = _agreed(sums, rows, day)
    if len(deviations) > day:
        by_day = [x.reshape(-1, day, x.shape[2]) for x in (sums, rows)]
        halves = [np.stack([x[::2].sum(axis=0), x[1::2].sum(axis=0)]) for x in by_day]
        daily, daily_shared = _agreed(halves[0], halves[1], day)
        if 1.5 * daily_shared > shared:
            deviations = np.tile(daily, (len(deviations) // day, 1))
            shared = daily_shared
    strength = np.sqrt(shared) / (overall.sum() + 1e-300)
    return np.maximum(overall + deviations, 0.01 * overall), float(strength * (strength > _NOTABLE))
