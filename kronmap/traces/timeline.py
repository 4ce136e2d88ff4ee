"""The rows of a table in the order of their arrivals, and the gaps between them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.traces.blocks import Rows, as_array, gathered, map_blocks, row_numbers, taken
from kronmap.traces.cells.columns import Cells
from kronmap.traces.cells.durations import DAY, SECOND
from kronmap.traces.cells.ticks import decimal_scale, written_ticks
from kronmap.traces.roles.patterns import order_of
from kronmap.traces.table import Table

_NEWEST_FIRST = 9  # Falls for each rise, from which a file is taken to be written backwards.
_SCALE_ROWS = 4096


@dataclass(frozen=True)
class Timeline:
    """Rows with their times.

    Attributes:
        rows: The rows' numbers in the table.
        ticks: Their times, as whole ticks or as doubles.
        per_unit: The ticks in one unit of the gaps.
        cells: The column that the times came from.
    """

    rows: Rows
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
        rows = self.rows[key] if isinstance(key, slice) else row_numbers(self.rows)[key]
        return replace(self, rows=rows, ticks=self.ticks[key])

    def times(self) -> Array:
        """Return the times as a trace holds them: dates, seconds, or the file's own numbers."""
        if self.cells.kind in ("date", "clock"):
            return self.ticks.view("datetime64[ns]")
        if self.cells.kind == "duration":
            return self.ticks / self.per_unit
        return self.ticks if self.per_unit == 1 else as_array(taken(self.cells.data, self.rows))

    def write_gaps(self, out: Array) -> None:
        """Write the time from each row to the next. Decimals are subtracted as whole ticks."""
        ticks = self.ticks

        def subtract(block: slice) -> None:
            np.divide(np.diff(ticks[block.start : block.stop + 1]), self.per_unit, out=out[block])

        def subtract_scaled(scale: float, block: slice) -> bool:
            values = ticks[block.start : block.stop + 1]
            whole = np.rint(values * scale)
            np.divide(np.diff(whole), scale, out=out[block])
            return np.array_equal(whole / scale, values)

        if ticks.dtype.kind == "f":
            for sample in (np.append(ticks[:_SCALE_ROWS], ticks[-1]), ticks):
                scale = decimal_scale(sample)
                if scale is None:
                    break
                if all(map_blocks(partial(subtract_scaled, scale), len(out))):
                    return
        map_blocks(subtract, len(out))

    def first_gap(self, previous: Any) -> float:
        """Return the time from `previous`, which is as `times` gives it, to the first row."""
        first = self[:1].times()
        if previous is None:
            return 0.0
        if first.dtype.kind == "M":
            return float((first[0] - previous).astype(np.int64) / SECOND)
        pair = np.array([previous, first[0]])
        scale = decimal_scale(pair) if pair.dtype.kind == "f" else None
        return float(
            np.diff(pair)[0] if scale is None else np.diff(np.rint(pair * scale))[0] / scale
        )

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
    positions, ticks = _stable_order(timeline.ticks)
    moved = map_blocks(
        lambda block: np.count_nonzero(positions[block] != np.arange(block.start, block.stop)),
        len(positions),
    )
    notes.append(
        f"Rows sorted by time: {sum(moved):,} of {len(positions):,} moved, as {order.against:,}"
        " stood out of order with the row before."
    )
    is_whole_table = isinstance(timeline.rows, range) and timeline.rows == range(len(timeline))
    rows = positions if is_whole_table else gathered(row_numbers(timeline.rows), positions)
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


def _stable_order(ticks: Array) -> tuple[Array, Array]:
    """Return the positions that sort the ticks, with ties in their old order, and the result.

    NumPy sorts plain integers many times as fast as it finds a stable order. So each position is
    packed below its time, rounded to the bits that are left; a second sort orders what the
    rounding merged.
    """
    position_bits = len(ticks).bit_length()
    least = float(ticks.min())
    scale = 2.0 ** (62 - position_bits) / max(float(ticks.max()) - least, 1e-290)
    keys = np.empty(len(ticks), np.int64)

    def pack(block: slice) -> None:
        rounded = ((ticks[block] - least) * scale).astype(np.int64)
        keys[block] = (rounded << position_bits) | np.arange(block.start, block.stop)

    map_blocks(pack, len(ticks))
    keys.sort()
    positions = np.bitwise_and(keys, 2**position_bits - 1, out=keys)
    ordered = gathered(ticks, positions)
    if (ordered[1:] < ordered[:-1]).any():
        nearly = np.argsort(ordered, kind="stable")
        return gathered(positions, nearly), gathered(ordered, nearly)
    return positions, ordered
