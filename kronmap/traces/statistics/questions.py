"""Questions that a capacity planner puts to a stretch of arrivals. No fit aims at them.

Gaps and work are in units of some trace's means. Each answer has a floor added, so that two
negligible answers have a ratio near 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.replay import replay
from kronmap_kernels.queues.recursion import count_lost

_MEAN_FLOOR = 0.05  # Of a wait, in mean works...
_TAIL_FLOOR = 0.5
_LOSS_FLOOR = 0.005
_BLOCKS = 20


class Questions(NamedTuple):
    """Waits and a loss at some (servers, utilization), and counts in some spans of mean gaps."""

    pools: Sequence[tuple[int, float]] = ((4, 0.6), (16, 0.7), (64, 0.8))
    lossy: tuple[int, float] = (16, 0.6)
    spans: Sequence[int] = (30, 300)

    def names(self) -> list[str]:
        """Return the name of each question."""
        waits = [
            f"{what} wait, {c} servers at {u}" for c, u in self.pools for what in ("mean", "p99")
        ]
        loss = "loss, {} servers at {}".format(*self.lossy)
        return [*waits, loss, *(f"p99 count in {span} mean gaps" for span in self.spans)]

    def answers(self, gaps: Array, work: Array) -> Array:
        """Return the answers, with their floors."""
        found = []
        for servers, utilization in self.pools:
            waits = replay(gaps / (servers * utilization), work, servers)
            found += [waits.mean() + _MEAN_FLOOR, np.quantile(waits, 0.99) + _TAIL_FLOOR]
        servers, utilization = self.lossy
        lost = count_lost(gaps / (servers * utilization), np.array(work), np.zeros(servers))
        found.append(lost / len(gaps) + _LOSS_FLOOR)
        times = np.cumsum(gaps)
        for span in self.spans:
            counts = np.bincount((times / span).astype(np.int64))
            found.append(max(np.quantile(counts[:-1] if len(counts) > 1 else counts, 0.99), 1))
        return np.array(found)


def typical_factor(ratios: Array) -> float:
    """Return the geometric mean of how many times too high, or too low, some answers are."""
    return float(np.exp(np.abs(np.log(ratios)).mean()))


def block_bootstrap(values: Array, rows: int, rng: np.random.Generator) -> Array:
    """Join random blocks, each a twentieth of the rows, until there are `rows` (Kunsch, 1989)."""
    length = max(1, len(values) // _BLOCKS)
    starts = rng.integers(len(values), size=rows // length + 1)
    return np.asarray(values[np.ravel(starts[:, None] + np.arange(length))[:rows] % len(values)])
