"""Ways to give each block of a profile a slow *level*. The regimes then follow those levels.

A *period* is a stretch of the trace; in the model, the periods follow each other in a ring. A level
of *backlog* lets the model bring a pause when much work waits, as the trace did. A level of *load*
is a class of the moving average.
"""

import heapq
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from kronmap.fitting.traces.slow.profile import Profile
from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.envelope import DRAINS
from kronmap.traces.statistics.replay import replay

_BUSIEST = 4.0  # A higher load counts as this one, in the choice of a cut.
_POINTS = 8192  # At which a period can be cut.
_DRAIN = 1.35  # Of the bucket whose backlog is followed.
_WINDOW = 32  # Rows of the moving average.
_LOAD_QUANTILES = (0.6, 0.9, 0.98)


class LevelCounts(NamedTuple):
    """The number of levels of each kind. A slow level is one of their combinations."""

    periods: int = 1
    backlogs: int = 1
    loads: int = 1

    def smaller(self) -> "LevelCounts":
        """Return the layout with fewer periods, or else with fewer backlogs."""
        if self.periods > 1:
            return self._replace(periods=self.periods * 4 // 5)
        return self._replace(backlogs=self.backlogs * 4 // 5 or 1)


def layouts(levels: int) -> list[LevelCounts]:
    """Return the ways to spend so many slow levels."""
    loads = len(_LOAD_QUANTILES) + 1
    found = [
        LevelCounts(periods=levels),
        LevelCounts(periods=levels // 3, backlogs=4),
        LevelCounts(periods=levels // 3, loads=loads),
        LevelCounts(backlogs=levels // 3, loads=loads),
    ]
    return [layout for layout in dict.fromkeys(found) if min(layout) > 0 and max(layout) > 1]


def _cut(sums: Array, rows: int) -> tuple[float, int]:
    """Return how much one level misses in a period of `sums` (time, work), and where to cut it.

    That is how far the backlog strays from a straight line; and in a busy period, the backlog
    that a stay of random length adds.
    """
    time, work = sums[-1] - sums[0]
    load = work / (time + 1e-9)
    stray = sums - np.linspace(sums[0], sums[-1], len(sums))
    missed = np.abs(stray[:, 1] - stray[:, 0] * np.clip(load, 1, _BUSIEST)) * np.sqrt(min(load, 1))
    share = np.linspace(0, 1, len(sums))
    net = abs(work - DRAINS[0] * time) * (1 if load > DRAINS[0] else min(load, 1) / 2)
    missed += np.minimum(share, 1 - share) * (net / 2 + rows / 20)
    place = 1 + int(missed[1:-1].argmax())
    return float(missed[place]), place


def _periods(profile: Profile, count: int) -> Array:
    step = len(profile.gaps) // _POINTS + 1
    sums = np.column_stack([np.append(0, np.cumsum(x))[::step] for x in profile[:2]])
    waiting: list[tuple[float, int, int, int]] = []

    def offer(first: int, last: int) -> None:
        if last - first > 1:
            missed, place = _cut(sums[first : last + 1], (last - first) * step)
            heapq.heappush(waiting, (-missed, first, first + place, last))

    offer(0, len(sums) - 1)
    cuts: list[int] = []
    while waiting and len(cuts) < count - 1:
        _, first, cut, last = heapq.heappop(waiting)
        cuts.append(cut * step)
        offer(first, cut)
        offer(cut, last)
    return np.searchsorted(np.sort(cuts), np.arange(len(profile.gaps)), side="right")


def _backlogs(profile: Profile, count: int) -> Array:
    gaps = profile.gaps * _DRAIN
    around_the_end = replay(gaps, profile.work)[-1]
    backlog = replay(gaps, profile.work, first=around_the_end)
    if count == 1 or not backlog.any():
        return np.zeros(len(gaps), np.int64)
    shares = 1 - np.linspace(1, 0, count)[:-1] ** 1.5  # Closer together toward the top.
    return np.searchsorted(np.quantile(backlog[backlog > 0], shares), backlog)


def _loads(profile: Profile) -> Array:
    def smooth(x: Array) -> Array:
        return uniform_filter1d(uniform_filter1d(x, _WINDOW, mode="wrap"), _WINDOW, mode="wrap")

    load = smooth(profile.work) / (smooth(profile.gaps).clip(0) + 1e-6)
    return np.asarray(np.searchsorted(np.quantile(load, _LOAD_QUANTILES), load))


class SlowLevels:
    """The levels of a `profile`. Layouts share each kind of level, so it is worked out once."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self._periods = cache(partial(_periods, profile))
        self._backlogs = cache(partial(_backlogs, profile))
        self._loads = _loads(profile)

    def of(self, layout: LevelCounts) -> Array:
        """Return the level of each block, numbered from 0."""
        levels = self._periods(layout.periods) * layout.backlogs + self._backlogs(layout.backlogs)
        if layout.loads > 1:
            levels = levels * layout.loads + self._loads
        is_used = np.bincount(levels) > 0
        return np.asarray(np.cumsum(is_used)[levels] - 1)
