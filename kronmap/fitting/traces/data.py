"""A trace as the fit needs it. `LocalData` is one in memory; `partitioned_data` has the other."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.evidence import Evidence, gather_evidence, stretches
from kronmap.fitting.traces.em.expectation import LocalRows, Rows
from kronmap.fitting.traces.em.first_branches import ColumnShape, Histogram
from kronmap.fitting.traces.em.starts import Profile
from kronmap.fitting.traces.replayed import Replayed, replayed_waits
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.trace import Trace

FEWEST_ROWS = 30
SAMPLE_ROWS = 40_000  # Starts are compared on this many rows.
_LISTED_VALUES = 2048  # A column with more values is known by its sample and its ends.
_ENDS = 32


class Data(Protocol):
    """What a fit asks of a trace.

    Attributes:
        sample: The rows on which starts are compared: all, or stretches of a long trace.
        evidence: The statistics of all rows.
    """

    sample: Trace
    evidence: Evidence

    @property
    def profile(self) -> Profile:
        """The means of blocks of rows, which show the slow changes of load."""

    def histogram(self, k: int) -> Histogram:
        """Return a column's distinct values and their counts."""

    def rows(self, shapes: Sequence[ColumnShape]) -> Rows:
        """Return the rows, ready for EM."""

    def waits(self, gap: int, works: Sequence[int | None]) -> Replayed:
        """Return the replayed waits."""

    def loglik(self, model: MDMAP) -> float:
        """Return the mean log-likelihood of a row."""


def require_rows(count: int) -> None:
    """Refuse a trace that is too short to fit."""
    if count < FEWEST_ROWS:
        raise TraceError(f"Too few rows: a fit needs {FEWEST_ROWS}, but the trace has {count}.")


def outline(column: Array) -> Histogram:
    """Return a short histogram whole; of a long one, its ends and enough to show its length."""
    values, counts = np.unique(column, return_counts=True)
    kept = np.arange(len(values))
    if len(kept) > _LISTED_VALUES + 1:
        kept = np.append(kept[: _LISTED_VALUES + 1 - _ENDS], kept[-_ENDS:])
    return Histogram(values[kept], counts[kept])


def merged_histogram(outlines: Sequence[Histogram], sample: Array, rows: int) -> Histogram:
    """Return the histogram of a column of `rows` rows, from its parts' outlines and its sample."""
    listed = np.concatenate([part.values for part in outlines])
    values, places = np.unique(listed, return_inverse=True)
    if len(values) <= _LISTED_VALUES:
        counts = np.concatenate([part.counts for part in outlines])
        return Histogram(values, np.bincount(places, counts))

    ends = np.append(values[0], values[-_ENDS:])
    values, places = np.unique(np.append(sample, ends), return_inverse=True)
    sample_counts = np.full(len(sample), rows / len(sample))
    end_counts = np.full(len(ends), float(rows > len(sample)))  # A whole sample has them already.
    return Histogram(values, np.bincount(places, np.append(sample_counts, end_counts)))


def block_rows(rows: int) -> int:
    """Return the rows in a block of the profile, which is about as long as the sample."""
    return -(-rows // len(stretches(rows, SAMPLE_ROWS)))


def block_sums(values: Array, first: int, step: int) -> Array:
    """Sum rows, of which the first has the number `first`, by the block that each is in."""
    starts = np.maximum(np.arange(-(first % step), len(values), step), 0)
    return np.add.reduceat(values, starts)


def merged_profile(parts: Sequence[Array], firsts: Sequence[int], rows: int) -> Profile:
    """Return the profile of `rows` rows, from the `block_sums` of parts that start at `firsts`."""
    step = block_rows(rows)
    sizes = np.diff(np.arange(0, rows, step), append=rows)
    sums = np.zeros((len(sizes), parts[0].shape[1]))
    for part, first in zip(parts, firsts, strict=True):
        block = first // step
        sums[block : block + len(part)] += part
    return Profile(sums / sizes[:, None], step, stretches(rows, SAMPLE_ROWS) // step)


class LocalData:
    """A trace in this process."""

    def __init__(self, trace: Trace) -> None:
        require_rows(len(trace))
        self._values = trace.values
        self.sample = trace[stretches(len(trace), SAMPLE_ROWS)]
        self.evidence = gather_evidence(trace)

    @cached_property
    def profile(self) -> Profile:
        rows = len(self._values)
        return merged_profile([block_sums(self._values, 0, block_rows(rows))], [0], rows)

    def histogram(self, k: int) -> Histogram:
        outlines = [outline(self._values[:, k])]
        return merged_histogram(outlines, self.sample.values[:, k], len(self._values))

    def rows(self, shapes: Sequence[ColumnShape]) -> Rows:
        return LocalRows(self._values, shapes)

    def waits(self, gap: int, works: Sequence[int | None]) -> Replayed:
        return replayed_waits(self._values, gap, works)

    def loglik(self, model: MDMAP) -> float:
        return model.loglik(self._values) / len(self._values)
