"""The load of a whole trace: as the means of blocks of rows, and as its envelope."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from kronmap.fitting.traces.data import TraceData, sampled_rows
from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.envelope import (
    BUCKET_FLOOR,
    DRAINS,
    TAIL,
    Envelope,
    Load,
    envelope_errors,
    envelope_of,
)
from kronmap.traces.statistics.replay import replay
from kronmap.traces.trace import Trace

_SKETCH = 8192  # Values from each part, for a percentile.


class Profile(NamedTuple):
    """The mean gap and work in each block of `step` rows, and the block of each sampled row.

    Several kinds of work count alike. A trace that is sampled whole has blocks of one row.
    """

    gaps: Array
    work: Array
    step: int
    sampled: Array


def _block_sums(step: int, trace: Trace, first: int) -> Array:
    starts = np.maximum(np.arange(-(first % step), len(trace), step), 0)
    return np.add.reduceat(trace.values, starts)


def profile_of(data: TraceData, load: Load) -> Profile:
    """Sum up the trace in about as many blocks as the sample has rows."""
    rows = data.evidence.rows
    step = -(-rows // len(data.sample))
    means = data.sample.values
    if step > 1:
        firsts = list(itertools.accumulate(data.pieces.rows, initial=0))[:-1]
        sizes = np.diff(np.arange(0, rows, step), append=rows)
        means = np.zeros((len(sizes), means.shape[1]))
        for sums, first in zip(
            data.pieces.map(partial(_block_sums, step), firsts), firsts, strict=True
        ):
            means[first // step : first // step + len(sums)] += sums
        means /= sizes[:, None]
    gaps, works = load.series(means, data.evidence.values["mean"])
    return Profile(gaps, np.mean(works, axis=0), step, sampled_rows(rows) // step)


class _BucketLevels(NamedTuple):
    """One part's buckets, as kinds x drains: what is left, what came net, and the levels."""

    left: Array
    net: Array
    levels: Array


def _drain(load: Load, means: Array, trace: Trace, held: Array) -> _BucketLevels:
    gaps, works = load.series(trace.values, means)
    left = np.empty(held.shape)
    levels = np.empty((*held.shape, min(len(gaps), _SKETCH)))
    chosen = np.linspace(0, len(gaps) - 1, levels.shape[2]).astype(np.int64)
    for j, d in np.ndindex(held.shape):
        waits = replay(gaps * DRAINS[d], works[j], first=float(held[j, d]))
        left[j, d] = waits[-1] + works[j][-1]
        levels[j, d] = waits[chosen]
    net = np.subtract.outer([work.sum() for work in works], gaps.sum() * np.array(DRAINS))
    return _BucketLevels(left, net, levels)


def _long_buckets(data: TraceData, load: Load) -> Array:
    """Drain twice: the first pass, from empty, shows what each part hands to the next."""
    rows = data.pieces.rows
    job = partial(_drain, load, data.evidence.values["mean"])
    held = [np.zeros((len(load.works), len(DRAINS)))]
    parts = data.pieces.map(job, held * len(rows))
    if len(rows) > 1:
        for from_empty in parts[:-1]:
            held.append(np.maximum(from_empty.left, held[-1] + from_empty.net))
        parts = data.pieces.map(job, held)
    levels = np.concatenate([part.levels for part in parts], axis=2)
    sizes = [part.levels.shape[2] for part in parts]
    weights = np.repeat(np.divide(rows, sizes), sizes)
    tails = np.quantile(levels, 1 - TAIL, axis=2, weights=weights, method="inverted_cdf")
    means = levels @ weights / weights.sum()
    return np.asarray(np.log(np.stack([means, tails], axis=2) + BUCKET_FLOOR))


def measured_envelope(data: TraceData, load: Load) -> tuple[Envelope, Envelope]:
    """Return the envelope and its errors. A long trace has its buckets only."""
    series = load.series(data.sample.values, data.evidence.values["mean"])
    errors = envelope_errors(*series)
    if len(data.sample) == data.evidence.rows:
        return envelope_of(*series), errors
    none = errors.windows[:, :0]
    return Envelope(_long_buckets(data, load), none), errors._replace(windows=none)
