"""From a table of any origin to a trace: the time column, the data columns, the missing rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array, frozen
from kronmap.traces.cells import (
    BLOCK_ROWS,
    Cells,
    Kept,
    Spelling,
    exact_ticks,
    read_cells,
    row_numbers,
    taken,
)
from kronmap.traces.roles import named_like_time, role
from kronmap.traces.trace import GAP, Trace, column_index

MOST_LABELS = 256  # Of a category; a column with more is an identifier.
_WHY = {
    "counter": "a row counter",
    "even": "evenly spaced times",
    "identifier": "an identifier",
    "rising": "it is in order, like a time",
    "time": "another time column",
}


@dataclass
class Table:
    """A table as a reader found it."""

    frame: pl.DataFrame
    source: str
    place: Callable[[int], str]  # Names a row in a message.
    spelling: Spelling = field(default_factory=Spelling)
    notes: list[str] = field(default_factory=list)
    columns: Sequence[str] | None = None  # Where the format itself says what is data and time.
    time: str | None = None


def frame_table(frame: Any) -> Table:
    """Wrap a pandas or Polars frame. A pandas index of dates counts as a column."""
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, pl.DataFrame):
        if frame.index.dtype.kind == "M":
            frame = frame.reset_index(names=frame.index.name or "timestamp")
        names = [name if isinstance(name, str) else "" for name in frame.columns]
        series = [_from_pandas(frame.iloc[:, k]) for k in range(len(names))]
        frame = pl.DataFrame(dict(zip(unique_names(names), series, strict=True)))
    return Table(frame, "The frame", lambda row: f"Row {row} of the frame")


def _from_pandas(column: Any) -> pl.Series:
    """Convert without PyArrow, which pandas users need not have."""
    if column.dtype.kind == "M" and column.dt.tz is not None:
        column = column.dt.tz_convert(None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbMm":
        values = column.to_numpy()
        return pl.Series(
            values.astype(f"{values.dtype.kind}8[ns]") if values.dtype.kind in "Mm" else values
        )
    cells = zip(column.astype(object), column.isna(), strict=True)
    return pl.Series([None if missing else str(cell) for cell, missing in cells], dtype=pl.String)


def unique_names(names: Sequence[str]) -> list[str]:
    """Name the nameless columns by their place, and number repeated names."""
    result: dict[str, None] = {}
    for k, given in enumerate(names):
        name = base = given.strip() or f"c{k + 1}"
        count = 1
        while name in result:
            count += 1
            name = f"{base}_{count}"
        result[name] = None
    return list(result)


def table_to_trace(
    table: Table,
    columns: Sequence[str] | None = None,
    time: str | None = "auto",
    kinds: Mapping[str, str] | None = None,
    sort: bool = False,
) -> Trace:
    """Choose the columns, turn the time column into gaps, and record what was left out."""
    if table.frame.height == 0:
        raise TraceError(f"{table.source} has no rows of data.")
    chooser = _Chooser(table, kinds or {})
    columns = (
        table.columns if columns is None else [columns] if isinstance(columns, str) else columns
    )
    listed = (
        None
        if columns is None
        else [chooser.find(n) for n in columns if n != GAP or n in chooser.names]
    )
    clock = chooser.clock(table.time or "auto" if time == "auto" else time)
    if clock is None and columns is not None and GAP in columns:
        chooser.find(GAP)
    chosen = chooser.data(listed, clock, guess=time is not None)

    stamps = None
    if clock and time == "auto" and GAP in [cells.name for cells in chosen]:
        stamps, clock = clock, None  # Gaps given beside times are kept as they are.
        table.notes.append(f"Column {stamps.name!r} left out: the column 'gap' gives the gaps.")
    table.columns, table.time = [cells.name for cells in chosen], clock.name if clock else None
    used = [*chosen, clock] if clock else chosen
    if not used:
        raise TraceError(
            f"{table.source} has no column of numbers. {' '.join(table.notes)}".strip()
        )
    keep: Kept = range(table.frame.height)
    if any(cells.data.null_count() for cells in used):
        present = np.logical_and.reduce([cells.data.is_not_null().to_numpy() for cells in used])
        keep = np.flatnonzero(present)
        lacking = ", ".join(cells.name for cells in used if cells.data.null_count())
        where = table.place(int(present.argmin())).removeprefix(f"{table.source}, ")
        table.notes.append(
            f"{len(present) - len(keep):,} of {len(present):,} rows left out for a missing value "
            f"in {lacking} (first: {where})."
        )
    if len(keep) < (2 if clock else 1):
        raise TraceError(
            " ".join([f"{table.source} has too few complete rows: {len(keep)}.", *table.notes])
        )

    values, labels, times = dict[str, pl.Series](), {}, None
    if clock:
        keep, values[GAP], times = _gaps(table, clock, keep, sort)
    elif stamps and not stamps.data.null_count() and stamps.data.is_sorted():
        times = taken(stamps.data, keep).to_numpy(writable=True)
        times = times.astype("datetime64[ns]") if stamps.kind == "date" else times
    for cells in chosen:
        name = cells.name if cells.name not in values else f"{cells.name}_2"
        if cells.name in chooser.categories:
            values[name], labels[name] = _codes(table, cells, keep)
        else:
            values[name] = _numbers(table, cells, keep)
    rows = np.empty((len(keep), len(values)))
    for first in range(0, len(keep), BLOCK_ROWS):  # Each block stays in the cache until it is full.
        for column, series in zip(rows[first : first + BLOCK_ROWS].T, values.values(), strict=True):
            column[:] = series.slice(first, BLOCK_ROWS).to_numpy()
    trace = Trace(frozen(rows), list(values), labels=labels, notes=table.notes)
    trace.times = None if times is None else frozen(times)  # Nobody else holds them, so no copy.
    return trace


class _Chooser:
    """Reads columns as they are asked for, and decides what each one is."""

    def __init__(self, table: Table, kinds: Mapping[str, str]) -> None:
        self.table, self.names = table, table.frame.columns
        self._cells: dict[str, Cells] = {}
        self._roles: dict[str, str] = {}
        self.named = {self.find(name) for name in kinds if name != GAP}
        self.categories = {self.find(name) for name, kind in kinds.items() if kind == "category"}

    def find(self, name: str) -> str:
        try:
            return self.names[column_index(self.names, name, TraceError)]
        except TraceError as error:
            raise TraceError(f"{self.table.source}: {error}") from None

    def cells(self, name: str) -> Cells:
        if name not in self._cells:
            self._cells[name] = read_cells(
                self.table.frame[name], self.table.spelling, self.table.place
            )
        return self._cells[name]

    def role(self, name: str) -> str:
        if name not in self._roles:
            cells = self.cells(name)
            self._roles[name] = (
                "text" if cells.kind == "text" else role(cells, name == self.names[0])
            )
        return self._roles[name]

    def clock(self, time: str | None) -> Cells | None:
        if time is None:
            return None
        if time != "auto":
            cells = self.cells(self.find(time))
            if cells.kind == "text":
                raise TraceError(
                    cells.error or f"{self.table.source}: column {time!r} holds text, not times."
                )
            return cells
        free = [name for name in self.names if name not in self.named]
        candidates = [self.cells(name) for name in free if self.role(name) == "time"]
        for cells in (self.cells(name) for name in free):
            broken = cells.error and (named_like_time(cells) or cells.name == self.names[0])
            if broken and not candidates:
                raise TraceError(cells.error)
        return min(
            candidates, key=lambda c: (c.kind != "date", not named_like_time(c)), default=None
        )

    def data(self, listed: list[str] | None, clock: Cells | None, guess: bool) -> list[Cells]:
        chosen = []
        for name in dict.fromkeys(self.names if listed is None else listed):
            cells, wanted = self.cells(name), listed is not None or name in self.named
            if cells is clock:
                continue
            if name in self.categories:
                text = (
                    self.table.frame[name].cast(pl.String).str.strip_chars()
                    if cells.kind != "text"
                    else cells.data
                )
                chosen.append(cells if cells.kind == "number" else Cells(name, "text", text))
            elif cells.error:
                raise TraceError(cells.error)
            elif wanted and cells.kind != "number":
                raise TraceError(
                    f"{self.table.source}: column {name!r} does not hold numbers. "
                    f"To fit it as a category, add --kind {name}=category."
                )
            elif wanted or (cells.kind == "number" and (not guess or self.role(name) == "data")):
                chosen.append(cells)
            elif cells.data.null_count() < len(cells.data):
                why = _WHY.get(self.role(name), f"text; --kind {name}=category would fit it")
                self.table.notes.append(f"Column {name!r} left out: {why}.")
            elif not name.removeprefix("c").isdigit():
                self.table.notes.append(f"Column {name!r} left out: it has no values.")
        return chosen


def _gaps(table: Table, clock: Cells, keep: Kept, sort: bool) -> tuple[Kept, pl.Series, Array]:
    """Return the rows that have a gap, in order of time, with their gaps and their times."""
    if clock.kind == "number":
        _numbers(table, clock, keep, signed=True)
    ticks, per_unit = exact_ticks(clock, keep)
    steps = np.diff(ticks)
    unit = " s" if clock.kind == "date" else ""
    table.notes.insert(
        0,
        f"Column {clock.name!r} taken as arrival times; 'gap' is the time since the row"
        f" before{unit and ', in seconds'}.",
    )
    if steps.min() < 0 and (steps < 0).sum() > (steps > 0).sum() and (sort or steps.max() <= 0):
        keep, ticks, steps = keep[::-1], ticks[::-1], -steps[::-1].copy()
        table.notes.append("The newest row came first, so the rows were reversed.")
    if steps.min() < 0:
        if not sort:
            i = int(np.argmax(steps < 0))
            raise TraceError(
                f"{table.place(int(keep[i + 1]))}: time goes backwards by"
                f" {-steps[i] / per_unit:.6g}{unit} in column {clock.name!r}. Use --sort if the log"
                " is out of order, or --time none if these are no times."
            )
        table.notes.append(
            f"Rows sorted by time; {(steps < 0).sum():,} came earlier than the row before."
        )
        order = np.argsort(ticks, kind="stable")
        keep, ticks = row_numbers(keep)[order], ticks[order]
        steps = np.diff(ticks)
    if clock.kind == "date":
        times = ticks.view("datetime64[ns]")
    else:
        times = ticks if per_unit == 1 else taken(clock.data, keep).to_numpy(writable=True)
    gaps = steps.view(float)  # Fresh memory would cost more than the division.
    for first in range(0, len(steps), BLOCK_ROWS):
        gaps[first : first + BLOCK_ROWS] = steps[first : first + BLOCK_ROWS] / per_unit
    return keep[1:], pl.Series(gaps), times[1:]


def _numbers(table: Table, cells: Cells, keep: Kept, signed: bool = False) -> pl.Series:
    data = taken(cells.data, keep)
    least = -np.finfo(float).max if signed else 0.0
    if not (data.min() >= least and data.max() < np.inf):  # type: ignore[operator]
        values = data.cast(pl.Float64).to_numpy()
        i = int(np.argmin((values >= least) & (values < np.inf)))
        raise TraceError(
            f"{table.place(int(keep[i]))}: {values[i]:g} in column {cells.name!r} is"
            f" {'negative' if values[i] < 0 else 'infinite'}. Correct it, or leave the column out"
            " with --columns."
        )
    return data if data.dtype in (pl.Int64, pl.Float64) else data.cast(pl.Float64)


def _codes(table: Table, cells: Cells, keep: Kept) -> tuple[pl.Series, list[str]]:
    data = taken(cells.data, keep)
    if data.dtype == pl.String:  # Undo the apostrophe that keeps a label from being a formula.
        data = data.str.replace(r"^'([-=+@])", "$1")
    distinct = data.unique().sort()
    if len(distinct) > MOST_LABELS:
        raise TraceError(
            f"{table.source}: column {cells.name!r} has {len(distinct):,} different values, "
            f"but a category may have {MOST_LABELS}. Merge the rare ones."
        )
    labels = [label if isinstance(label, str) else f"{label:.15g}" for label in distinct]
    return distinct.search_sorted(data), labels
