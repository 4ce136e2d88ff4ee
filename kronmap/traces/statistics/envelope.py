"""The *envelope* of a load: how much can come in a burst, at every scale of time.

Times are in mean gaps, and work in mean works. There are two kinds of figure.

- *Windows.* The work that follows an arrival within a span, beyond the span's fair share: its mean
  and its 99th percentile. And that percentile of the number of arrivals.
- *Buckets.* The work that is left in a bucket which drains at a fixed rate (Cruz, 1991): its mean
  and its 99th percentile. That is the largest excess over all spans that end at an arrival.

Each figure is the logarithm of the amount plus a floor, below which it matters to no queue.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.replay import replay

DRAINS = (1.2, 1.5, 2.25, 4.0, 11.0)  # Times the mean load.
TAIL = 0.01
BUCKET_FLOOR = 0.25
LONGEST = 2**17  # Rows up to which windows are measured, and samples are as long as the trace.
_SHORTEST_SPAN = 4
_SPANS_IN_TRACE = 8
_WINDOW_FLOOR = 0.1  # Of the fair share, beside one mean work.
_STARTS = 2048  # Arrivals from which windows are measured...
_LEVELS = 8192  # ...and those at which buckets are read.
_BLOCKS = 20
_RESAMPLES = 24


class Load(NamedTuple):
    """The column of the gaps, and the weights of the columns in each kind of work.

    Attributes:
        works: Kinds x columns. A row of zeros stands for the arrivals themselves.
        names: What each kind is called.
        needs: For a kind that is work times what a job holds: that column, and the mean of the
            product in units of the two means.
    """

    gap: int
    works: Array
    names: Sequence[str]
    needs: Mapping[int, tuple[int, float]] = {}

    def series(self, values: Array, means: Array) -> tuple[Array, list[Array]]:
        """Return the gaps and each work of some rows, in units of the columns' `means`."""
        works = [
            values @ (own / (own @ means)) if own @ means else np.ones(len(values))
            for own in self.works
        ]
        for kind, (column, mean) in self.needs.items():
            works[kind] = works[kind] * values[:, column] / (means[column] * mean)
        return values[:, self.gap] / means[self.gap], works


class Envelope(NamedTuple):
    """The figures of each kind of work, or their errors.

    Attributes:
        buckets: Kinds x drains x (mean, tail).
        windows: Kinds x spans x (mean work, tail of the work, tail of the count).
    """

    buckets: Array
    windows: Array


def spans_of(rows: int) -> Array:
    """Return the spans that a trace of this length shows."""
    longest = rows / _SPANS_IN_TRACE if rows <= 1.25 * LONGEST else 0
    spans = _SHORTEST_SPAN * 2.0 ** np.arange(20)
    return np.asarray(spans[spans <= longest])


def window_amounts(envelope: Envelope, spans: Array) -> Array:
    """Return the work or the arrivals in each window, but at least its fair share."""
    return np.asarray(np.exp(envelope.windows) - 1 + (1 - _WINDOW_FLOOR) * spans[:, None])


def _tail(values: Array) -> Array:
    place = int((1 - TAIL) * (values.shape[-1] - 1))
    return np.partition(values, place)[..., place]


def _in(blocks: Array | None, values: Array) -> Array:
    if blocks is None:
        return values
    parts = np.array_split(values, _BLOCKS, axis=-1)
    return np.concatenate([parts[block] for block in blocks], axis=-1)


class _EnvelopeSamples:
    """The values that the figures sum up, at evenly spaced arrivals."""

    def __init__(self, gaps: Array, works: Sequence[Array]) -> None:
        n = len(gaps)
        starts = np.arange(0, n, n // _STARTS + 1)

        self._spans = spans_of(n)[:, None]
        step = n // _LEVELS + 1
        self._left = np.array([[replay(gaps * d, work)[::step] for d in DRAINS] for work in works])

        # A window that passes the end goes on at the start.
        times = np.cumsum(gaps)
        laps, rest = np.divmod(times[starts] + self._spans, times[-1] or 1.0)
        last = np.searchsorted(times, rest, side="right")
        self._arrivals = laps * n + last - starts - 1
        totals = [np.append(0, np.cumsum(work)) for work in works]
        self._work = np.array([laps * own[-1] + own[last] - own[starts + 1] for own in totals])

    def envelope(self, blocks: Array | None = None) -> Envelope:
        """Sum up all values, or those in some blocks of the trace."""
        left, work, arrivals = (_in(blocks, x) for x in (self._left, self._work, self._arrivals))
        buckets = np.stack([left.mean(axis=-1), _tail(left)], axis=-1)
        counts = np.broadcast_to(_tail(arrivals), work.shape[:-1])
        amounts = np.stack([work.mean(axis=-1), _tail(work), counts], axis=-1)
        windows = np.maximum(amounts - self._spans, 0) + _WINDOW_FLOOR * self._spans + 1
        return Envelope(np.log(buckets + BUCKET_FLOOR), np.log(windows))


def envelope_of(gaps: Array, works: Sequence[Array]) -> Envelope:
    """Measure consecutive rows."""
    return _EnvelopeSamples(gaps, works).envelope()


def envelope_errors(gaps: Array, works: Sequence[Array]) -> Envelope:
    """Return the block-bootstrap standard error of each figure."""
    observed = _EnvelopeSamples(gaps, works)
    draws = np.random.default_rng(0).integers(_BLOCKS, size=(_RESAMPLES, _BLOCKS))
    found = [observed.envelope(blocks) for blocks in draws]
    return Envelope(*(np.std(kind, axis=0) for kind in zip(*found, strict=True)))


def typical(envelopes: Sequence[Envelope]) -> Envelope:
    """Return the mean of the middle half, which is steadier than the median."""
    cut = len(envelopes) // 4
    kinds = (np.sort(kind, axis=0) for kind in zip(*envelopes, strict=True))
    return Envelope(*(kind[cut : len(kind) - cut].mean(axis=0) for kind in kinds))
