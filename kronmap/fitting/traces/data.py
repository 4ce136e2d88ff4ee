"""A trace as the fit needs it, whether it is in one memory or in partitions."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.evidence import Evidence, gather_evidence, memory_scales, stretches
from kronmap.fitting.traces.em.expectation import (
    Anchors,
    Counts,
    LocalRows,
    Messages,
    Parameters,
    Passed,
    Rows,
    gathered,
)
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.starts import Profile
from kronmap.fitting.traces.tilting.wait_targets import TAIL, UTILIZATIONS, Replayed, replayed_waits
from kronmap.linalg.arrays import Array
from kronmap.models.description import QUANTILES
from kronmap.traces.partitions.partitions import Partitions
from kronmap.traces.statistics import estimators
from kronmap.traces.statistics.replay import replay
from kronmap.traces.trace import Trace

FEWEST_ROWS = 30
SAMPLE_ROWS = 40_000  # Starts are compared on this many rows.
_LISTED_VALUES = (
    2048  # A column of a long trace with more values is known by its sample and its ends.
)
_ENDS = 32
_SKETCH = (np.arange(2000) + 0.5) / 2000


class Data(Protocol):
    """What the search asks of a trace."""

    sample: Trace
    profile: Profile
    evidence: Evidence

    def histogram(self, k: int) -> tuple[Array, Array]:
        """Return a column's distinct values and their counts."""

    def rows(self, shapes: Sequence[ColumnShape]) -> Rows:
        """Return the rows, ready for EM."""

    def waits(self, gap: int, works: Sequence[int | None]) -> Replayed:
        """Return the replayed waits."""


def _require_rows(count: int) -> None:
    if count < FEWEST_ROWS:
        raise TraceError(f"Too few rows: a fit needs {FEWEST_ROWS}, but the trace has {count}.")


def _outline(values: Array, counts: Array) -> tuple[Array, Array]:
    """Keep a short histogram whole; of a long one, its ends and enough to show its length."""
    kept = np.arange(len(values))
    kept = (
        kept
        if len(kept) <= _LISTED_VALUES + 1
        else np.append(kept[: _LISTED_VALUES + 1 - _ENDS], kept[-_ENDS:])
    )
    return values[kept], counts[kept]


def _histogram(
    outlines: Sequence[tuple[Array, Array]], sample: Array, rows: int
) -> tuple[Array, Array]:
    values, places = np.unique(np.concatenate([v for v, _ in outlines]), return_inverse=True)
    if len(values) <= _LISTED_VALUES:
        return values, np.bincount(places, np.concatenate([c for _, c in outlines]))
    values, places = np.unique(
        np.concatenate([sample, values[:1], values[-_ENDS:]]), return_inverse=True
    )
    return values, np.bincount(
        places,
        np.append(
            np.full(len(sample), rows / len(sample)), np.full(1 + _ENDS, float(rows > len(sample)))
        ),
    )


def _block_rows(rows: int) -> int:
    """Return the rows in a block of the profile, which is about as long as the sample."""
    return -(-rows // len(stretches(rows, SAMPLE_ROWS)))


def _block_sums(values: Array, first: int, step: int) -> Array:
    """Sum rows, of which the first has the number `first`, by the block that each is in."""
    starts = np.maximum(np.arange(-(first % step), len(values), step), 0)
    return np.add.reduceat(values, starts)


def _profile(parts: Sequence[Array], firsts: Sequence[int], rows: int) -> Profile:
    step = _block_rows(rows)
    sizes = np.diff(np.arange(0, rows, step), append=rows)
    sums = np.zeros((len(sizes), parts[0].shape[1]))
    for part, first in zip(parts, firsts, strict=True):
        sums[first // step :][: len(part)] += part
    return Profile(sums / sizes[:, None], step, stretches(rows, SAMPLE_ROWS) // step)


class LocalData:
    """A trace in this process."""

    def __init__(self, trace: Trace) -> None:
        _require_rows(len(trace))
        self._values, self.sample = trace.values, trace[stretches(len(trace), SAMPLE_ROWS)]
        self.evidence, rows = gather_evidence(trace), len(trace)
        self.profile = _profile([_block_sums(trace.values, 0, _block_rows(rows))], [0], rows)

    def histogram(self, k: int) -> tuple[Array, Array]:
        outline = _outline(*np.unique(self._values[:, k], return_counts=True))
        return _histogram([outline], self.sample.values[:, k], len(self._values))

    def rows(self, shapes: Sequence[ColumnShape]) -> Rows:
        return LocalRows(self._values, shapes)

    def waits(self, gap: int, works: Sequence[int | None]) -> Replayed:
        return replayed_waits(self._values, gap, works)


class _Summary(NamedTuple):
    sample: Trace
    mean: Array
    outlines: list[tuple[Array, Array]]
    sketch: Array
    sums: Array


def _summarise(step: int, trace: Trace, chosen: Array, first: int) -> _Summary:
    outlines = [_outline(*np.unique(x, return_counts=True)) for x in trace.values.T]
    return _Summary(
        trace[chosen],
        trace.mean(),
        outlines,
        np.quantile(trace.values, _SKETCH, axis=0, method="inverted_cdf"),
        _block_sums(trace.values, first, step),
    )


def _products(mean: Array, scales: Sequence[int], trace: Trace) -> Array:
    z = trace.values - mean
    return np.array(
        [
            z.T @ z,
            *(
                len(z) * estimators.discounted_correlation(z, 1 - 1 / scale)
                for scale in (1, *scales)
            ),
        ]
    )


def _merged_quantiles(sketches: Array, rows: Sequence[int], levels: Sequence[float]) -> Array:
    """Return levels x series, from each part's quantiles as parts x points x series."""
    weights = np.repeat(np.array(rows, float), sketches.shape[1])
    return np.quantile(
        sketches.reshape(len(weights), -1), levels, axis=0, weights=weights, method="inverted_cdf"
    )


def _replay_part(
    mean: Array, gap: int, works: Sequence[int | None], trace: Trace, left: Array, seed: int
) -> Array:
    """Return, for each case, the work left, the net input, the mean wait and a sketch."""
    gaps, out = trace.values[:, gap] / mean[gap], list[Array]()
    for k in works:
        work = (
            np.random.default_rng(seed).exponential(size=len(gaps))
            if k is None
            else trace.values[:, k] / mean[k]
        )
        for utilization in UTILIZATIONS:
            waits = replay(np.append(0, gaps / utilization), np.append(left[len(out)], work))[1:]
            ends = waits[-1] + work[-1], work.sum() - gaps.sum() / utilization, waits.mean()
            out.append(np.append(ends, np.quantile(waits[:: len(waits) // 2**15 + 1], _SKETCH)))
    return np.array(out)


def _expect_part(
    shapes: Sequence[ColumnShape],
    model: Parameters,
    trace: Trace,
    messages: Messages | None,
    anchors: Anchors | None,
) -> Passed:
    return LocalRows(trace.values, shapes).passed(model, messages, anchors)


class PartitionedData:
    """A trace in partitions: each pass maps over them, and sums what they return."""

    def __init__(self, parts: Partitions) -> None:
        self._parts, self.count = parts, sum(parts.rows)
        _require_rows(self.count)
        chosen, starts = stretches(self.count, SAMPLE_ROWS), np.cumsum([0, *parts.rows])
        own = [chosen[(a <= chosen) & (chosen < b)] - a for a, b in itertools.pairwise(starts)]
        firsts, summarise = starts[:-1].tolist(), partial(_summarise, _block_rows(self.count))
        self._summaries: list[_Summary] = parts.map(summarise, own, firsts)
        self.profile = _profile([s.sums for s in self._summaries], firsts, self.count)
        samples, scales = [s.sample for s in self._summaries], memory_scales(self.count)
        times: Any = (
            None if samples[0].times is None else np.concatenate([s.times for s in samples])
        )
        self.sample = Trace(
            np.vstack([s.values for s in samples]),
            samples[0].names,
            times=times,
            labels=samples[0].labels,
        )
        mean = np.average([s.mean for s in self._summaries], axis=0, weights=parts.rows)
        products = np.sum(parts.map(partial(_products, mean, scales)), axis=0) / (self.count - 1)
        std = np.sqrt(np.diag(products[0]))
        R0, R1, *memory = products / np.outer(*[np.where(std > 0, std, np.inf)] * 2)
        quantiles = _merged_quantiles(
            np.array([s.sketch for s in self._summaries]), parts.rows, list(QUANTILES.values())
        )
        values = {
            "mean": mean,
            "std": std,
            **dict(zip(QUANTILES, quantiles, strict=True)),
            "R0": R0,
            "R1": R1,
        }
        rough = gather_evidence(self.sample, memory=False)
        errors = {
            name: error * np.sqrt(len(self.sample) / self.count)
            for name, error in rough.errors.items()
        }
        self.evidence = replace(
            rough,
            rows=self.count,
            values=values,
            errors=errors,
            memory=dict(zip(scales, memory, strict=True)),
        )

    def histogram(self, k: int) -> tuple[Array, Array]:
        return _histogram(
            [s.outlines[k] for s in self._summaries], self.sample.values[:, k], self.count
        )

    def rows(self, shapes: Sequence[ColumnShape]) -> Rows:
        return _PartitionedRows(self._parts, shapes)

    def waits(self, gap: int, works: Sequence[int | None]) -> Replayed:
        """Replay twice: the first pass, from empty, shows what work each part hands to the next."""
        job, seeds = (
            partial(_replay_part, self.evidence.values["mean"], gap, works),
            range(len(self._parts.rows)),
        )
        left = [np.zeros(len(works) * len(UTILIZATIONS))]
        for found in self._parts.map(job, left * len(seeds), seeds)[:-1]:
            left.append(np.maximum(found[:, 0], left[-1] + found[:, 1]))
        found = np.array(self._parts.map(job, left, seeds))
        means = np.average(found[:, :, 2], axis=0, weights=self._parts.rows)
        return Replayed(
            gap,
            works,
            means,
            0 * means,
            _merged_quantiles(found[:, :, 3:].mT, self._parts.rows, [1 - TAIL])[0],
        )


class _PartitionedRows:
    def __init__(self, parts: Partitions, shapes: Sequence[ColumnShape]) -> None:
        self._parts, self._shapes, self.count = parts, shapes, sum(parts.rows)

    def expect(
        self, model: Parameters, messages: Messages | None, anchors: Anchors | None
    ) -> tuple[Counts, Messages]:
        edges = np.cumsum([LocalRows.segment_count(rows) for rows in self._parts.rows])[:-1]
        own = (
            [None] * len(self._parts.rows)
            if messages is None
            else [
                Messages(*pair)
                for pair in zip(*(np.split(m, edges) for m in messages), strict=True)
            ]
        )
        bounds = itertools.pairwise(itertools.accumulate(self._parts.rows, initial=0))
        known = [anchors and anchors.part(*pair) for pair in bounds]
        return gathered(self._parts.map(partial(_expect_part, self._shapes, model), own, known))
