"""From what a user gives to the rows that are fitted: joined, shifted, and in a fixed order."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.traces.data import LocalData, TraceData
from kronmap.fitting.traces.partitioned_data import MappedParts, PartitionedData
from kronmap.linalg.arrays import Array
from kronmap.traces.blanks import trace_of_array
from kronmap.traces.frames import has_named_columns
from kronmap.traces.joining import are_several, joined
from kronmap.traces.partitioned import Partitioned
from kronmap.traces.resolution import dithered
from kronmap.traces.trace import Trace, column_index, default_names, picked, trace_with

_ANSWERS = dict.fromkeys(["1", "true", "yes", "y"], 1) | dict.fromkeys(["0", "false", "no", "n"], 0)


class Source(NamedTuple):
    """Rows, those at which separate logs start, and what has been taken off each signed column."""

    rows: Trace | Partitioned
    joins: Sequence[int]
    shifts: Mapping[str, float]

    def measured(self, order: list[int]) -> TraceData:
        """Measure the rows, with exact times and with their columns in this order."""
        if isinstance(self.rows, Trace):
            return LocalData(_prepared(order, self.rows), self.joins)
        return PartitionedData(MappedParts(self.rows, partial(_prepared, order)))


def _prepared(order: list[int], trace: Trace) -> Trace:
    exact = dithered(trace).trace
    return exact if order == sorted(order) else picked(exact, [trace.names[k] for k in order])


def fixed_order(source: Trace | Partitioned, gap: int | None) -> list[int]:
    """Put the gap first, and the rest by name; or, if they have none, by their first values."""
    keys: Sequence[Any] = source.names
    if isinstance(source, Trace) and list(keys) == default_names(len(keys)):
        keys = source.values[:1000].sum(axis=0).tolist()
    return sorted(range(len(keys)), key=lambda k: (k != gap, keys[k]))


def _as_trace(rows: Any) -> Trace:
    if isinstance(rows, Trace):
        return rows
    return Trace(rows) if has_named_columns(rows) else trace_of_array(rows)


def _flagged(trace: Trace, flag: str) -> Array:
    """Return the rows in which a column says yes. A blank says no."""
    found = trace[flag]
    if flag in trace.labels:
        answers = [_ANSWERS.get(label.lower(), np.nan) for label in trace.labels[flag]]
        found = np.array(answers)[found.astype(np.int64)]
    if not np.isin(found, (0, 1)).all():
        raise TraceError(
            f"Column {flag!r} flags censored rows, so it must say yes or no, or 1 or 0."
        )
    return np.asarray((found == 1) & ~np.asarray(trace.blanks.get(flag, False)))


def _with_censored(trace: Trace, censored: Mapping[Any, Any]) -> Trace:
    """Mark the lower bounds, and drop the columns that flag them."""
    masks, flags = {}, set()
    for key, marks in censored.items():
        if isinstance(marks, str | int):
            flag = trace.names[column_index(trace.names, marks, TraceError)]
            flags.add(flag)
            masks[key] = _flagged(trace, flag)
        else:
            masks[key] = marks
    marked = trace_with(trace, censored=trace.censored | masks)
    return picked(marked, [name for name in trace.names if name not in flags])


def _shift(column: Array) -> float:
    """Return a round number one range below the least value, so that both tails have room."""
    width = float(np.ptp(column)) or abs(float(column[0])) or 1.0
    step = 10 ** np.floor(np.log10(width))
    step = max(step, 1) if (column == np.rint(column)).all() else step
    return float(min(np.floor((column.min() - width) / step), -1) * step)


def source_of(data: Any, censored: Mapping[Any, Any] | None) -> Source:
    """Take the `data` and the `censored` of `fit`."""
    if censored is not None and not isinstance(censored, Mapping):
        raise TraceError("censored must map each column to the column that flags its lower bounds.")
    if isinstance(data, Partitioned):
        if censored:
            raise TraceError("Censored columns need the whole trace in memory. Use km.read_trace.")
        return Source(data, (), {})
    logs = [_as_trace(own) for own in (data if are_several(data) else [data])]
    logs = [_with_censored(own, censored) if censored else own for own in logs]
    trace, joins = (logs[0], np.zeros(0, int)) if len(logs) == 1 else joined(logs)
    shifts = {name: _shift(trace[name]) for name in trace.signed if len(trace)}
    if shifts:
        trace = trace_with(trace, values=trace.values - [shifts.get(n, 0) for n in trace.names])
    return Source(trace, joins.tolist(), shifts)
