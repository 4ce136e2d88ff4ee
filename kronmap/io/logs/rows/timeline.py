"""The rows of a table in the order of their arrivals, and the gaps between them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import Cells
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.cells.patterns import order_of
from kronmap.io.logs.cells.ticks import exact_steps, written_ticks
from kronmap.io.logs.rows.blocks import (
    RowChoice,
    as_array,
    gathered,
    map_blocks,
    row_numbers,
    taken,
)
from kronmap.io.logs.rows.sorting import sort_times
from kronmap.io.logs.table import Table
from kronmap.linalg.arrays import Array
from kronmap.traces.instants import as_dates
from kronmap.traces.zones import offsets_in

_NEWEST_FIRST = 9  # Falls for each rise, from which a file is taken to be written backwards.


@dataclass(frozen=True)
class Timeline:
    """Rows with their times.

    Attributes:
        rows: The rows' numbers in the table.
        ticks: Their times, as whole ticks or as doubles.
        per_unit: The ticks in one unit of the gaps.
        cells: The column that the times came from.
    """

    rows: RowChoice
    ticks: Array
    per_unit: float
    cells: Cells

    @classmethod
    def of(cls, cells: Cells) -> "Timeline":
        """Take the rows that have a time, in the order of the table."""
        data = cells.data
        per_unit = 1.0 if cells.kind == "number" else float(SECOND)
        if cells.digits is not None and (exact := written_ticks(cells.digits)):
            data, per_unit = exact
        if data.null_count():
            rows = data.is_not_null().arg_true().to_numpy().astype(np.int64)
            return cls(rows, as_array(data.drop_nulls()), per_unit, cells)
        return cls(range(len(data)), as_array(data), per_unit, cells)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: slice | Array) -> "Timeline":
        if isinstance(key, slice):
            rows = self.rows[key]
        else:
            rows = row_numbers(self.rows)[key]
        return replace(self, rows=rows, ticks=self.ticks[key])

    def times(self) -> Array:
        """Return the times as a trace holds them: dates, seconds, or the file's own numbers."""
        if self.cells.kind in ("date", "clock"):
            return self.ticks.view("datetime64[ns]")
        if self.cells.kind == "duration":
            return self.ticks / self.per_unit
        if self.per_unit == 1:
            return self.ticks
        return as_array(taken(self.cells.data, self.rows))

    def local_offsets(self, zone: str | None) -> Array | None:
        """Return the seconds by which each row's local time is ahead of UTC, if any is.

        Dates are in their `zone` already. Numbers that count from 1970 get its offsets here.
        """
        if zone is not None and not self.cells.is_utc and self.cells.kind != "date":
            dates = as_dates(self.times()) if self.cells.kind == "number" else None
            if dates is None:
                raise TraceError(f"--zone needs dates, and column {self.cells.name!r} holds none.")
            return offsets_in(zone, dates)
        offsets = self.cells.offsets
        if isinstance(offsets, int) or not offsets.abs().max():
            return None
        return (as_array(taken(offsets, self.rows).fill_null(0)) // SECOND).astype(np.int32)

    def gaps(self, rows: slice, previous: Any = None) -> Array:
        """Return the time from the row before to each of `rows`.

        Before the first row lies the time `previous`, in the form that `times` gives.
        """
        if rows.start > 0:
            return exact_steps(self.ticks[rows.start - 1 : rows.stop]) / self.per_unit
        first = self[:1].times()
        pair = np.append(first if previous is None else previous, first)
        if pair.dtype.kind == "M":
            opening = np.diff(pair).astype(np.int64) / SECOND
        else:
            opening = exact_steps(pair)
        return np.append(opening, self.gaps(slice(1, rows.stop)))

    def text(self, position: int) -> str:
        """Write out one row's time."""
        time: Any = self[position : position + 1].times()[0]
        return str(time.astype("datetime64[s]") if time.dtype.kind == "M" else time)


def over_midnights(timeline: Timeline, notes: list[str]) -> Timeline:
    """Give times of day without a date their days: a fall of over twelve hours is a midnight."""
    steps = np.diff(timeline.ticks)
    days = np.append(0, np.cumsum((steps < -DAY // 2) * 1 - (steps > DAY // 2)))
    unwrapped = timeline.ticks + DAY * days
    order = order_of(unwrapped)
    name = timeline.cells.name
    cure = "If that is wrong, give the column of dates with --time DATE,CLOCK."
    if order_of(timeline.ticks).against == 0 and len(steps) > 1:
        return timeline
    if days.any() and order.along >= _NEWEST_FIRST * order.against:
        notes.append(f"Column {name!r} has no date; it passes {np.ptp(days)} midnight(s). {cure}")
        return replace(timeline, ticks=unwrapped - DAY * days.min())
    if order.against:
        notes.append(f"Column {name!r} has no date, so all rows are taken as one day's. {cure}")
    return timeline


def in_time_order(
    timeline: Timeline, table: Table, sort: bool | None, notes: list[str]
) -> Timeline:
    """Reverse a log that starts with its newest row, and sort or refuse any other disorder."""
    order = order_of(timeline.ticks)
    if order.downs == 0:
        return timeline
    if order.ups == 0 or (sort is not False and order.downs >= _NEWEST_FIRST * order.ups):
        timeline = timeline[::-1]
        if len(timeline) > 2:
            notes.append("The newest row came first, so the rows were reversed.")
        else:
            notes.append("Rows sorted by time: 2 of 2 moved.")
        if order.ups == 0:
            return timeline
    if sort is False:
        raise _disorder(timeline, table)
    ticks, positions = sort_times(timeline.ticks)
    moved = map_blocks(
        lambda block: np.count_nonzero(positions[block] != np.arange(block.start, block.stop)),
        len(positions),
    )
    notes.append(
        f"Rows sorted by time: {sum(moved):,} of {len(positions):,} moved, as {order.against:,}"
        " stood out of order with the row before."
    )
    is_whole_table = isinstance(timeline.rows, range) and timeline.rows == range(len(timeline))
    if is_whole_table:
        rows = positions
    else:
        rows = gathered(row_numbers(timeline.rows), positions)
    return replace(timeline, rows=rows, ticks=ticks)


def _disorder(timeline: Timeline, table: Table) -> TraceError:
    steps = np.diff(timeline.ticks)
    first = int(np.argmax(steps < 0))
    unit = "" if timeline.cells.kind == "number" else " s"
    return TraceError(
        f"{table.place(int(timeline.rows[first + 1]))}: time goes backwards by"
        f" {-steps[first] / timeline.per_unit:.6g}{unit} in column {timeline.cells.name!r}. Use"
        " --sort if the log is out of order, or --time none if these are no times."
    )
