"""A trace in partitions, as the fit needs it: each pass maps over them, and merges the results."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmap.fitting.evidence import Evidence, gather_evidence, memory_scales
from kronmap.fitting.traces.data import (
    Pieces,
    corrected,
    merged_histogram,
    outline,
    require_rows,
    sampled_rows,
)
from kronmap.fitting.traces.em.expectation import (
    Counts,
    EMRows,
    LocalRows,
    Messages,
    Parameters,
    SegmentPass,
    gathered,
)
from kronmap.fitting.traces.em.first_branches import ColumnShape, Histogram
from kronmap.linalg.arrays import Array
from kronmap.models.description import QUANTILES
from kronmap.traces.blanks import known_values
from kronmap.traces.joining import end_to_end
from kronmap.traces.statistics import estimators
from kronmap.traces.trace import Trace

_SKETCH = (np.arange(2000) + 0.5) / 2000  # The levels of the quantiles that describe a part.


class _PartSummary(NamedTuple):
    sample: Trace
    mean: Array
    outlines: list[Histogram]
    sketch: Array


def _summarise(trace: Trace, chosen: Array) -> _PartSummary:
    outlines = [outline(column) for column in trace.values.T]
    sketch = np.quantile(trace.values, _SKETCH, axis=0, method="inverted_cdf")
    return _PartSummary(trace[chosen], trace.mean(), outlines, sketch)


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


def _expect_part(
    shapes: Sequence[ColumnShape], model: Parameters, trace: Trace, messages: Messages | None
) -> SegmentPass:
    return LocalRows(known_values(trace), shapes).passed(model, messages)


def _after(
    change: Callable[[Trace], Trace], function: Callable[..., Any], trace: Trace, *arguments: Any
) -> object:
    return function(change(trace), *arguments)


class MappedParts(NamedTuple):
    """Parts, each of which passes through a function when it is read."""

    parts: Pieces
    change: Callable[[Trace], Trace]

    @property
    def rows(self) -> Sequence[int]:
        return self.parts.rows

    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        return self.parts.map(partial(_after, self.change, function), *arguments)


class PartitionedData:
    """A trace in partitions."""

    def __init__(self, parts: Pieces) -> None:
        self.pieces = parts
        self.corrections: Mapping[str, Array] = {}
        self.count = sum(parts.rows)
        require_rows(self.count)
        chosen = sampled_rows(self.count)
        edges = list(itertools.accumulate(parts.rows, initial=0))
        own = [chosen[(a <= chosen) & (chosen < b)] - a for a, b in itertools.pairwise(edges)]
        self._summaries: list[_PartSummary] = parts.map(_summarise, own)
        self.sample = end_to_end([summary.sample for summary in self._summaries])
        self.evidence = self._gather_evidence()

    def _gather_evidence(self) -> Evidence:
        """Measure all rows. Only the sampling errors and the cautions come from the sample."""
        rows = self.pieces.rows
        scales = memory_scales(self.count)
        mean = np.average([summary.mean for summary in self._summaries], axis=0, weights=rows)
        products = self.pieces.map(partial(_products, mean, [1, *scales]))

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

    def histogram(self, k: int) -> Histogram:
        outlines = [summary.outlines[k] for summary in self._summaries]
        return merged_histogram(outlines, self.sample.values[:, k], self.count)

    def rows(self, shapes: Sequence[ColumnShape], *, once: bool = False) -> EMRows:
        return _PartitionedRows(self.pieces, shapes)

    def changed(self, change: Callable[[Trace], Trace]) -> "PartitionedData":
        return corrected(PartitionedData(MappedParts(self.pieces, change)), self.corrections)


class _PartitionedRows:
    def __init__(self, parts: Pieces, shapes: Sequence[ColumnShape]) -> None:
        self.pieces = parts
        self._shapes = shapes
        self.count = sum(parts.rows)

    def _split(self, messages: Messages | None) -> Sequence[Messages | None]:
        if messages is None:
            return [None] * len(self.pieces.rows)
        edges = np.cumsum([LocalRows.segment_count(rows) for rows in self.pieces.rows])[:-1]
        return list(
            map(Messages, np.split(messages.before, edges), np.split(messages.after, edges))
        )

    def expect(self, model: Parameters, messages: Messages | None) -> tuple[Counts, Messages]:
        job = partial(_expect_part, self._shapes, model)
        return gathered(self.pieces.map(job, self._split(messages)), model)
