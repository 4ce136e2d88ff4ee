"""Whether the stamps are so coarse that it matters where within its step an arrival lies."""

import numpy as np
import polars as pl

from kronmap.io.logs.cells.columns import glimpse
from kronmap.io.logs.cells.durations import SECOND
from kronmap.io.logs.requests import Requests
from kronmap.io.logs.rows.arrivals import Arrivals
from kronmap.linalg.arrays import Array
from kronmap.traces.trace import GAP
from kronmap.traces.units import factor

_MANY_TIES = 0.05  # So many rows that share a stamp with the row before change the usual quantiles.
_SOME_TIES = 0.001  # So many do too, if the work is not much longer than the step.
_SHORT_WORK = 10  # Steps.
# Ties among arrivals that lie further apart than so many steps are no rounding, but real batches.
_USUAL_GAP = 100


def coarse_step(log: Requests, arrivals: Arrivals) -> float:
    """Return the step of the stamps in the unit of the gaps, if it is coarse; and else 0."""
    stamps = log.timing.arrival
    if stamps is None or arrivals.timeline is None or len(arrivals.timeline) < 2:
        return 0.0
    per_unit = 1 if stamps.cells.kind == "number" else SECOND
    if arrivals.makes_gaps and log.stamping.are_ends:
        gaps = np.diff(np.sort(stamps.cells.glimpse)) / per_unit
    elif arrivals.makes_gaps:
        ticks = glimpse(pl.Series(arrivals.timeline.ticks)).to_numpy()
        gaps = np.diff(ticks) / arrivals.timeline.per_unit
    elif arrivals.gap_ratio is not None:
        gaps = glimpse(log.typed[GAP].numbers).drop_nulls().to_numpy() * arrivals.gap_ratio
    else:
        return 0.0
    if not _is_coarse(gaps, stamps.tick, _mean_work(log)):
        return 0.0
    return stamps.tick / (arrivals.gap_ratio or 1)


def _mean_work(log: Requests) -> float:
    """Return the mean of the longest duration in the unit of the times; infinity without one."""
    if log.response is not None:
        scale = factor(log.units.of(log.response.name), log.units.of_time)
        return scale * float(glimpse(log.response.values).mean() or np.inf)  # type: ignore[arg-type]
    means = [float(span.glimpse.mean() or 0) for span in log.spans.values()]  # type: ignore[arg-type]
    return max(means, default=np.inf)


def _is_coarse(gaps: Array, step: float, mean_work: float) -> bool:
    """Judge the `step` of a clock by some gaps between its stamps, and by the work."""
    positive = gaps[gaps > 0]
    if not len(positive) or not step:
        return False
    ties = 1 - len(positive) / len(gaps)
    is_dense = min(gaps.mean(), np.median(positive)) <= _USUAL_GAP * step
    is_short = mean_work < _SHORT_WORK * step
    return bool((ties >= _MANY_TIES and is_dense) or (ties >= _SOME_TIES and is_short))
