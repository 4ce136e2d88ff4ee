"""Making a trace from a table, as the roles of its columns say."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.counts import as_counts, for_counts
from kronmap.io.logs.formats.text_logs import PATTERN_HINT
from kronmap.io.logs.roles.decision import decide
from kronmap.io.logs.roles.record import Decision, KeptColumn
from kronmap.io.logs.rows.blocks import RowChoice, map_blocks, taken
from kronmap.io.logs.rows.timeline import Timeline
from kronmap.io.logs.table import Table
from kronmap.linalg.arrays import Array, frozen
from kronmap.linalg.memory import require_memory
from kronmap.traces.instants import as_dates
from kronmap.traces.notes import Loss
from kronmap.traces.trace import GAP, Trace


def decide_all(table: Table, choice: Choice) -> Decision:
    """Decide on a table of requests, or of counts."""
    if choice.counts is None:
        return decide(table, choice)
    return decide(*for_counts(table, choice))


def table_to_trace(table: Table, choice: Choice) -> Trace:
    """Decide what the columns mean, and make the trace."""
    return finished_trace(decide_all(table, choice), choice)


def finished_trace(decision: Decision, choice: Choice) -> Trace:
    """Make the trace of a whole table: of its requests, or of its intervals."""
    trace = assemble(decision)
    return trace if choice.counts is None else as_counts(trace, decision)


def assemble(decision: Decision, previous: Any = None) -> Trace:
    """Make the trace that was decided on. A part's first gap starts at the `previous` time.

    Raises:
        TraceError: With one line for each column that was asked for and cannot be used.
    """
    if decision.errors:
        raise TraceError("\n".join(decision.errors))
    table = decision.table
    notes = [*decision.notes, *decision.row_notes]
    makes_gaps = decision.arrivals.makes_gaps
    starters = decision.arrivals.starters
    if not decision.columns and not makes_gaps:
        raise TraceError(
            "\n".join([f"{table.source} has no column of numbers to use. {PATTERN_HINT}", *notes])
        )
    columns, timeline = complete_rows(decision, notes)
    if timeline is not None:
        count = len(timeline) - starters
    else:
        count = len(columns[0].values)
    if count < 1:
        raise TraceError("\n".join([f"{table.source} has too few complete rows.", *notes]))

    labels = {
        column.name: category_labels(column.values) for column in columns if column.is_category
    }
    require_memory(16 * count * (makes_gaps + len(columns)), "This trace")
    values = np.empty((count, makes_gaps + len(columns)))
    write_columns = _column_writer(columns, decision.arrivals.data_rows, values[:, makes_gaps:])

    def write(block: slice) -> None:
        if timeline is not None and makes_gaps:
            rows = slice(block.start + starters, block.stop + starters)
            values[block, 0] = timeline.gaps(rows, previous)
        write_columns(block)

    map_blocks(write, count)
    names = [GAP] * makes_gaps + [column.name for column in columns]
    # The values are checked already, and nobody else holds them or the times: no pass, no copy.
    units = {name: unit for name, unit in decision.units.items() if name in names}
    trace = Trace(values[:0], names, labels=labels, notes=notes, units=units)
    trace.values = frozen(values)
    numbers = [column for column in columns if not column.is_category and not column.unsorted]
    trace.signed = tuple(own.name for own in numbers if (own.values < 0).any())
    trace.blanks = {c.name: frozen(c.blanks.to_numpy()) for c in columns if c.blanks is not None}
    trace.censored = {c.name: c.censored.to_numpy() for c in columns if c.censored is not None}
    trace.resolution = decision.resolution if GAP in names else 0.0
    if timeline is not None:
        trace.times = frozen(_times(timeline, decision)[starters:])
        trace.utc_offsets = timeline[starters:].local_offsets(decision.zone)
        trace.zone = decision.zone
    return trace


def _times(timeline: Timeline, decision: Decision) -> Array:
    """Return the arrival times. Those that are numbers are put in the unit of the gaps."""
    times = timeline.times()
    ratio = decision.arrivals.gap_ratio
    if ratio in (None, 1) or times.dtype.kind == "M":
        return times
    dates = as_dates(times)
    return times / ratio if dates is None else dates


def complete_rows(decision: Decision, notes: list[str]) -> tuple[list[KeptColumn], Timeline | None]:
    """Leave out the rows that lack a value. Gaps then run between the rows that remain."""
    columns = decision.columns
    arrivals = decision.arrivals
    lacking = [column for column in columns if column.values.null_count()]
    if not lacking:
        return columns, arrivals.timeline
    present = np.logical_and.reduce([column.values.is_not_null().to_numpy() for column in lacking])
    first = decision.table.line(arrivals.data_rows[int(present.argmin())])
    note = (
        f"{np.count_nonzero(~present):,} of {len(arrivals.rows):,} rows left out for a missing"
        f" value in {', '.join(column.name for column in lacking)} (first: {first})."
    )
    notes.append(Loss(note))
    columns = [sorted_column(column, arrivals.data_rows) for column in columns]
    columns = [column.where(present) for column in columns]
    if arrivals.timeline is None:
        return columns, None
    return columns, arrivals.timeline[np.append(np.ones(arrivals.starters, bool), present)]


def _unescaped(values: pl.Series) -> pl.Series:
    """Undo the apostrophe that keeps a label from being a formula."""
    if values.dtype == pl.String:
        return values.str.replace(r"^'([-=+@])", "$1")
    return values


def category_labels(values: pl.Series) -> list[str]:
    """Return the labels of a category, in the order of their codes."""
    distinct = _unescaped(values).unique().sort()
    return [label if isinstance(label, str) else f"{label:.15g}" for label in distinct]


def _codes(values: pl.Series) -> pl.Series:
    values = _unescaped(values)
    return values.unique().sort().search_sorted(values)


def sorted_column(column: KeptColumn, rows: RowChoice) -> KeptColumn:
    """Return the column with the values of `rows`."""
    if not column.unsorted:
        return column
    return replace(column, values=taken(column.values, rows), unsorted=False)


def _column_writer(
    columns: list[KeptColumn], rows: RowChoice, out: Array
) -> Callable[[slice], None]:
    """Return a function that writes a block of rows. Unsorted columns are fetched together."""
    ready = {
        k: _codes(column.values) if column.is_category else column.values
        for k, column in enumerate(columns)
        if not column.unsorted
    }
    unsorted = {k: column.values for k, column in enumerate(columns) if column.unsorted}
    side_by_side = np.empty((max(map(len, unsorted.values()), default=0), len(unsorted)))

    def stack(block: slice) -> None:
        for j, series in enumerate(unsorted.values()):
            side_by_side[block, j] = series[block].to_numpy()

    def write(block: slice) -> None:
        for k, series in ready.items():
            out[block, k] = series[block].to_numpy()
        if unsorted:
            fetched = side_by_side.take(rows[block], axis=0, mode="clip")
            for j, k in enumerate(unsorted):
                out[block, k] = fetched[:, j]

    map_blocks(stack, len(side_by_side))
    return write
