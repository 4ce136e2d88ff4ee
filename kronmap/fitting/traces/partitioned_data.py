"""A trace in partitions, as the fit needs it: each pass maps over them, and merges the results."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from kronmap.fitting.evidence import Evidence, gather_evidence, memory_scales, stretches
from kronmap.fitting.traces.data import (
    SAMPLE_ROWS,
    block_rows,
    block_sums,
    merged_histogram,
    merged_profile,
    outline,
    require_rows,
)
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
from kronmap.fitting.traces.em.first_branches import ColumnShape, Histogram
from kronmap.fitting.traces.em.starts import Profile
from kronmap.fitting.traces.replayed import TAIL, UTILIZATIONS, Replayed, ReplayedWait, thinned
from kronmap.linalg.arrays import Array
from kronmap.models.description import QUANTILES
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.partitions.partitions import Partitions
from kronmap.traces.statistics import estimators
from kronmap.traces.statistics.replay import replay
from kronmap.traces.trace import Trace

_SKETCH = (np.arange(2000) + 0.5) / 2000  # The levels of the quantiles that describe a part.


class _PartSummary(NamedTuple):
    sample: Trace
    mean: Array
    outlines: list[Histogram]
    sketch: Array
    block_sums: Array


class _PartReplay(NamedTuple):
    """One part's replay at one load.

    Attributes:
        left: The work that is left after its last arrival.
        net_input: Its work less its time.
    """

    left: float
    net_input: float
    mean_wait: float
    sketch: Array


def _summarise(step: int, trace: Trace, chosen: Array, first: int) -> _PartSummary:
    outlines = [outline(column) for column in trace.values.T]
    sketch = np.quantile(trace.values, _SKETCH, axis=0, method="inverted_cdf")
    sums = block_sums(trace.values, first, step)
    return _PartSummary(trace[chosen], trace.mean(), outlines, sketch, sums)


def _products(mean: Array, scales: Sequence[int], trace: Trace) -> dict[int, Array]:
    """Return the sums of centred products: within rows at 0, and at each scale of memory."""
    z = trace.values - mean
    products = {0: z.T @ z}
    for scale in scales:
        products[scale] = len(z) * estimators.discounted_correlation(z, 1 - 1 / scale)
    return products


def _merged_quantiles(sketches: Array, rows: Sequence[int], levels: Sequence[float]) -> Array:
    """Return the quantiles of all rows, from each part's sketch. Further axes are kept."""
    weights = np.repeat(np.array(rows, float), len(_SKETCH))
    points = np.concatenate(sketches)
    return np.quantile(points, levels, axis=0, weights=weights, method="inverted_cdf")


def _replay_part(
    mean: Array, gap: int, works: Sequence[int | None], trace: Trace, waiting: Array, seed: int
) -> list[_PartReplay]:
    """Replay each work at each utilization, starting with the work that is `waiting` in each."""
    gaps = trace.values[:, gap] / mean[gap]
    replays: list[_PartReplay] = []
    for k in works:
        if k is None:
            work = np.random.default_rng(seed).exponential(size=len(gaps))
        else:
            work = trace.values[:, k] / mean[k]
        for utilization in UTILIZATIONS:
            # What is waiting arrives as one more customer, before the first.
            all_work = np.append(waiting[len(replays)], work)
            waits = replay(np.append(0, gaps / utilization), all_work)[1:]
            net_input = work.sum() - gaps.sum() / utilization
            sketch = np.quantile(thinned(waits), _SKETCH)
            replays.append(_PartReplay(waits[-1] + work[-1], net_input, waits.mean(), sketch))
    return replays


def _expect_part(
    shapes: Sequence[ColumnShape],
    model: Parameters,
    trace: Trace,
    messages: Messages | None,
    anchors: Anchors | None,
) -> Passed:
    return LocalRows(trace.values, shapes).passed(model, messages, anchors)


def _joined(samples: Sequence[Trace]) -> Trace:
    first = samples[0]
    times = None
    if first.times is not None:
        times = np.concatenate([cast(Array, sample.times) for sample in samples])
    values = np.vstack([sample.values for sample in samples])
    return Trace(values, first.names, times=times, labels=first.labels)


class PartitionedData:
    """A trace in partitions."""

    def __init__(self, parts: Partitions) -> None:
        self._parts = parts
        self.count = sum(parts.rows)
        require_rows(self.count)
        chosen = stretches(self.count, SAMPLE_ROWS)
        edges = list(itertools.accumulate(parts.rows, initial=0))
        own = [chosen[(a <= chosen) & (chosen < b)] - a for a, b in itertools.pairwise(edges)]
        self._firsts = edges[:-1]
        summarise = partial(_summarise, block_rows(self.count))
        self._summaries: list[_PartSummary] = parts.map(summarise, own, self._firsts)
        self.sample = _joined([summary.sample for summary in self._summaries])
        self.evidence = self._gather_evidence()

    def _gather_evidence(self) -> Evidence:
        """Measure all rows. Only the sampling errors and the cautions come from the sample."""
        rows = self._parts.rows
        scales = memory_scales(self.count)
        mean = np.average([summary.mean for summary in self._summaries], axis=0, weights=rows)
        products = self._parts.map(partial(_products, mean, [1, *scales]))

        def covariance(scale: int) -> Array:
            return np.asarray(sum(part[scale] for part in products) / (self.count - 1))

        std = np.sqrt(np.diag(covariance(0)))
        unit = np.where(std > 0, std, np.inf)
        units = np.outer(unit, unit)
        sketches = np.array([summary.sketch for summary in self._summaries])
        quantiles = _merged_quantiles(sketches, rows, list(QUANTILES.values()))
        values = {"mean": mean, "std": std}
        values |= dict(zip(QUANTILES, quantiles, strict=True))
        values |= {"R0": covariance(0) / units, "R1": covariance(1) / units}
        memory = {scale: covariance(scale) / units for scale in scales}

        rough = gather_evidence(self.sample, memory=False)
        shrink = np.sqrt(len(self.sample) / self.count)
        errors = {name: error * shrink for name, error in rough.errors.items()}
        return replace(rough, rows=self.count, values=values, errors=errors, memory=memory)

    @cached_property
    def profile(self) -> Profile:
        sums = [summary.block_sums for summary in self._summaries]
        return merged_profile(sums, self._firsts, self.count)

    def histogram(self, k: int) -> Histogram:
        outlines = [summary.outlines[k] for summary in self._summaries]
        return merged_histogram(outlines, self.sample.values[:, k], self.count)

    def rows(self, shapes: Sequence[ColumnShape]) -> Rows:
        return _PartitionedRows(self._parts, shapes)

    def waits(self, gap: int, works: Sequence[int | None]) -> Replayed:
        """Replay twice: the first pass, from empty, shows what work each part hands to the next."""
        rows = self._parts.rows
        cases = list(itertools.product(works, UTILIZATIONS))
        job = partial(_replay_part, self.evidence.values["mean"], gap, works)
        seeds = range(len(rows))
        waiting = [np.zeros(len(cases))]
        for from_empty in self._parts.map(job, waiting * len(rows), seeds)[:-1]:
            left = np.array([case.left for case in from_empty])
            net_input = np.array([case.net_input for case in from_empty])
            waiting.append(np.maximum(left, waiting[-1] + net_input))

        by_case = zip(*self._parts.map(job, waiting, seeds), strict=True)
        waits = []
        for (work, utilization), parts in zip(cases, by_case, strict=True):
            mean = np.average([part.mean_wait for part in parts], weights=rows)
            sketches = np.array([part.sketch for part in parts])
            (quantile,) = _merged_quantiles(sketches, rows, [1 - TAIL])
            waits.append(ReplayedWait(work, utilization, float(mean), 0.0, float(quantile)))
        return Replayed(gap, works, waits)

    def loglik(self, model: MDMAP) -> float:
        return float(sum(self._parts.map(model.loglik))) / self.count


class _PartitionedRows:
    def __init__(self, parts: Partitions, shapes: Sequence[ColumnShape]) -> None:
        self._parts = parts
        self._shapes = shapes
        self.count = sum(parts.rows)

    def _split(self, messages: Messages | None) -> Sequence[Messages | None]:
        if messages is None:
            return [None] * len(self._parts.rows)
        edges = np.cumsum([LocalRows.segment_count(rows) for rows in self._parts.rows])[:-1]
        return list(
            map(Messages, np.split(messages.before, edges), np.split(messages.after, edges))
        )

    def expect(
        self, model: Parameters, messages: Messages | None, anchors: Anchors | None
    ) -> tuple[Counts, Messages]:
        bounds = itertools.pairwise(itertools.accumulate(self._parts.rows, initial=0))
        known = [anchors and anchors.part(first, end) for first, end in bounds]
        job = partial(_expect_part, self._shapes, model)
        return gathered(self._parts.map(job, self._split(messages), known))
