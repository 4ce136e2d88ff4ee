"""The waits of one server that is fed with the trace itself, at several loads.

All times are in units of the mean work.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.replay import relative_error, replay

UTILIZATIONS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
TAIL = 0.05  # The share of waits above the quantile that is kept.
_DRAWN_WORK = 2**23


class ReplayedWait(NamedTuple):
    """The waits at one load.

    Attributes:
        work: The column that is served; None stands for exponential work.
        utilization: The load.
        mean: The mean wait.
        error: Its relative standard error.
        quantile: The wait that the share `TAIL` exceeds.
    """

    work: int | None
    utilization: float
    mean: float
    error: float
    quantile: float


class Replayed(NamedTuple):
    """The waits for each of `works` at each utilization, with arrivals from the column `gap`."""

    gap: int
    works: Sequence[int | None]
    waits: list[ReplayedWait]


def thinned(waits: Array) -> Array:
    """Return enough of the waits, evenly spaced, to show their quantiles."""
    return waits[:: len(waits) // 2**15 + 1]


def replayed_waits(
    values: Array, gap: int, works: Sequence[int | None], most: int = 16
) -> Replayed:
    """Replay rows. Exponential work is drawn up to `most` times, as one draw can be 30 % off."""
    gaps = values[:, gap] / values[:, gap].mean()
    rng = np.random.default_rng(0)
    found = []
    for k in works:
        if k is None:
            draws = rng.exponential(size=(min(most, _DRAWN_WORK // len(gaps) + 1), len(gaps)))
        else:
            draws = values[None, :, k]
        draws = draws / draws.mean(axis=1, keepdims=True)
        for utilization in UTILIZATIONS:
            waits = np.concatenate([replay(gaps / utilization, work) for work in draws])
            quantile = np.quantile(thinned(waits), 1 - TAIL)
            found.append(
                ReplayedWait(k, utilization, waits.mean(), relative_error(waits), quantile)
            )
    return Replayed(gap, works, found)
