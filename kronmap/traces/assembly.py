"""Making a trace from a table, as the roles of its columns say."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array, frozen
from kronmap.linalg.memory import require_memory
from kronmap.traces.blocks import map_blocks
from kronmap.traces.roles.choice import Choice
from kronmap.traces.roles.decision import decide
from kronmap.traces.roles.record import Decision, Taken
from kronmap.traces.table import Table
from kronmap.traces.timeline import Timeline
from kronmap.traces.trace import GAP, Trace


def table_to_trace(table: Table, choice: Choice) -> Trace:
    """Decide what the columns mean, and make the trace."""
    return assemble(table, decide(table, choice))


def assemble(table: Table, decision: Decision, previous: Any = None) -> Trace:
    """Make the trace that was decided on. A part's first gap starts at the `previous` time.

    Raises:
        TraceError: With one line for each column that was asked for and cannot be used.
    """
    if decision.errors:
        raise TraceError("\n".join(decision.errors))
    notes = [*decision.notes, *decision.row_notes]
    makes_gaps, starters = decision.arrivals.makes_gaps, decision.arrivals.starters
    if not decision.columns and not makes_gaps:
        raise TraceError("\n".join([f"{table.source} has no column of numbers to use.", *notes]))
    columns, timeline = complete_rows(table, decision, notes)
    count = len(timeline) - starters if timeline is not None else len(columns[0].values)
    if count < 1:
        raise TraceError("\n".join([f"{table.source} has too few complete rows.", *notes]))

    labels = {
        column.name: category_labels(column.values) for column in columns if column.is_category
    }
    series = [_codes(c.values) if c.is_category else c.values for c in columns]
    values = _stacked(series, count, timeline if makes_gaps else None)
    if timeline is not None and makes_gaps and not starters:
        values[0, 0] = timeline.first_gap(previous)
    names = [GAP] * makes_gaps + [column.name for column in columns]
    trace = Trace(frozen(values), names, labels=labels, notes=notes)
    if timeline is not None:  # Nobody else holds the times, so they need no copy.
        trace.times = frozen(timeline.times()[starters:])
    return trace


def complete_rows(
    table: Table, decision: Decision, notes: list[str]
) -> tuple[list[Taken], Timeline | None]:
    """Leave out the rows that lack a value. Gaps then run between the rows that remain."""
    columns, arrivals = decision.columns, decision.arrivals
    lacking = [column for column in columns if column.values.null_count()]
    if not lacking:
        return columns, arrivals.timeline
    present = np.logical_and.reduce([column.values.is_not_null().to_numpy() for column in lacking])
    first = table.line(arrivals.data_rows[int(present.argmin())])
    notes.append(
        f"{np.count_nonzero(~present):,} of {len(arrivals.rows):,} rows left out for a missing"
        f" value in {', '.join(column.name for column in lacking)} (first: {first})."
    )
    columns = [replace(column, values=column.values.filter(present)) for column in columns]
    if arrivals.timeline is None:
        return columns, None
    return columns, arrivals.timeline[np.append(np.ones(arrivals.starters, bool), present)]


def _unescaped(values: pl.Series) -> pl.Series:
    """Undo the apostrophe that keeps a label from being a formula."""
    return values.str.replace(r"^'([-=+@])", "$1") if values.dtype == pl.String else values


def category_labels(values: pl.Series) -> list[str]:
    """Return the labels of a category, in the order of their codes."""
    distinct = _unescaped(values).unique().sort()
    return [label if isinstance(label, str) else f"{label:.15g}" for label in distinct]


def _codes(values: pl.Series) -> pl.Series:
    values = _unescaped(values)
    return values.unique().sort().search_sorted(values)


def _stacked(series: list[pl.Series], count: int, timeline: Timeline | None) -> Array:
    """Write the columns side by side, after the gaps of `timeline`."""
    first = int(timeline is not None)
    require_memory(8 * count * (first + len(series)), "This trace")
    values = np.empty((count, first + len(series)))
    if timeline is not None:
        timeline.write_gaps(values[count - len(timeline) + 1 :, 0])

    def write(block: slice) -> None:
        for k, column in enumerate(series, first):
            values[block, k] = column[block].to_numpy()

    map_blocks(write, count)
    return values
