"""A trace as the fit needs it. `LocalData` is one in memory; `partitioned_data` has the other."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.evidence import Evidence, gather_evidence, stretches
from kronmap.fitting.traces.em.expectation import EMRows, LocalRows
from kronmap.fitting.traces.em.first_branches import ColumnShape, Histogram
from kronmap.linalg.arrays import Array
from kronmap.traces.blanks import known_values
from kronmap.traces.statistics.envelope import LONGEST
from kronmap.traces.trace import Trace, trace_with

FEWEST_ROWS = 30
SAMPLE_ROWS = LONGEST  # Regimes are counted on this many rows...

_STRETCH = 256  # ...which a longer trace gives in stretches of this length.

_LISTED_VALUES = 2048  # A column with more values is known by its sample and its ends.
_ENDS = 32


class Pieces(Protocol):
    """A trace in one part or in many, and the number of `rows` in each."""

    @property
    def rows(self) -> Sequence[int]: ...

    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        """Return `function(trace, *its arguments)` for each part."""


class SinglePart(NamedTuple):
    """A trace as its only part."""

    trace: Trace

    @property
    def rows(self) -> list[int]:
        return [len(self.trace)]

    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        return [function(self.trace, *(own[0] for own in arguments))]


class TraceData(Protocol):
    """What a fit asks of a trace.

    Attributes:
        pieces: All rows.
        sample: All rows too, or stretches of a long trace.
        evidence: The statistics of all rows.
        corrections: What has been added to some statistics.
    """

    pieces: Pieces
    sample: Trace
    evidence: Evidence
    corrections: Mapping[str, Array]

    def histogram(self, k: int) -> Histogram:
        """Return a column's distinct values and their counts."""

    def rows(self, shapes: Sequence[ColumnShape], *, once: bool = False) -> EMRows:
        """Return the rows, ready for EM. If it passes over them only `once`, nothing is kept."""

    def changed(self, change: Callable[[Trace], Trace]) -> "TraceData":
        """Return the data with a function applied to each part."""


Data = TypeVar("Data", bound=TraceData)


def corrected(data: Data, corrections: Mapping[str, Array]) -> Data:
    """Return the data with something added to some statistics, also after any change."""
    twin = copy.copy(data)
    twin.evidence, twin.corrections = data.evidence.plus(corrections), corrections
    return twin


def sampled_rows(rows: int) -> Array:
    """Return the numbers of the rows in the sample."""
    return stretches(rows, SAMPLE_ROWS, _STRETCH)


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


class LocalData:
    """A trace in this process. It may hold separate logs, which start at the rows in `joins`."""

    def __init__(self, trace: Trace, joins: Sequence[int] = ()) -> None:
        require_rows(len(trace))
        self._trace = trace
        self.corrections: Mapping[str, Array] = {}
        self._joins = joins
        self.pieces: Pieces = SinglePart(trace)
        chosen = sampled_rows(len(trace))
        self.sample = trace if len(chosen) == len(trace) else trace[chosen]
        drawn = trace_with(trace, blanks={}) if trace.blanks else trace  # Such cells count too.
        self.evidence = gather_evidence(drawn, joins=joins)

    def histogram(self, k: int) -> Histogram:
        outlines = [outline(self._trace.values[:, k])]
        return merged_histogram(outlines, self.sample.values[:, k], len(self._trace))

    def rows(self, shapes: Sequence[ColumnShape], *, once: bool = False) -> EMRows:
        return LocalRows(known_values(self._trace), shapes, once=once)

    def changed(self, change: Callable[[Trace], Trace]) -> "LocalData":
        return corrected(LocalData(change(self._trace), self._joins), self.corrections)
