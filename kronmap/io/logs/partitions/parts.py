"""Reading one part of a partitioned trace with the columns that were chosen for all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.assembly import assemble, category_labels, complete_rows, sorted_column
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.conventions import Convention
from kronmap.io.logs.formats.frames import frame_table
from kronmap.io.logs.formats.parquet import collected, scanning
from kronmap.io.logs.roles.asked import find_column
from kronmap.io.logs.roles.decision import decide
from kronmap.io.logs.rows.selection import JOB_COLUMNS, selected_rows
from kronmap.io.logs.table import Table, unused_name
from kronmap.linalg.arrays import Array
from kronmap.traces.instants import Instant
from kronmap.traces.trace import GAP, Trace

_SKETCHED = 256  # Times from each end of a part, and as many from all over it.


class SpreadCasesError(TraceError):
    """A log's cases may lie in several parts, so it must be read whole."""


@dataclass(frozen=True)
class Part:
    """Files, or frames, that are read as one table."""

    name: str
    pieces: list[Any]

    def table(self, columns: Sequence[str] | None = None) -> Table:
        """Read the part; only these columns, if given."""
        frame = self._collected(pl.all() if columns is None else list(map(pl.col, columns)))
        return Table(frame, self.name, lambda row: f"{self.name}, row {row + 1}")

    def height(self) -> int:
        """Count the rows."""
        return int(self._collected(pl.len()).item())

    def _collected(self, selection: Any) -> pl.DataFrame:
        if not isinstance(self.pieces[0], Path):
            frames = [frame_table(piece).frame for piece in self.pieces]
            return pl.concat(frames, how="diagonal_relaxed").select(selection)
        try:
            with scanning(self.pieces) as scan:
                return collected(scan.select(selection))
        except (OSError, pl.exceptions.PolarsError) as error:
            reason = str(error).partition("\n")[0]
            raise TraceError(f"{self.name} cannot be read as Parquet: {reason}") from None


@dataclass(frozen=True)
class PartContents:
    """What one part holds.

    Attributes:
        times: A sketch of its times, in order, with all those near both ends.
        ranges: The least and the greatest value of each column of numbers that it can give.
        labels: Those of each category.
    """

    rows: int
    times: Array | None
    ranges: dict[str, tuple[Any, Any]]
    labels: dict[str, list[str]]
    notes: list[str]

    @property
    def last_time(self) -> "Instant | None":
        """The time of its last row, if it has times."""
        if self.times is None:
            return None
        return cast("Instant", self.times[-1])


@dataclass(frozen=True)
class PartReader:
    """The decision on the first part, as a choice that any part can follow.

    Attributes:
        data: The table's own columns that go into the trace.
        used: All the table's columns that are needed.
        convention: What the format says about them.
        per_second: The ticks in a second of the trace's times, if their unit is known.
    """

    choice: Choice
    data: list[str]
    used: list[str]
    convention: Convention
    units: dict[str, str]
    per_second: int | None
    keep_strays: bool
    notes: list[str]

    @classmethod
    def for_first(cls, part: Part, choice: Choice) -> "PartReader":
        """Decide what the columns of `part` mean."""
        table = part.table()
        decision = decide(table, replace(choice, is_part=True, keep_strays=True))
        assemble(decision)  # Raises if no trace can be made.
        cases = decision.cases
        if cases is not None and not cases.are_updates:
            raise SpreadCasesError(
                f"{part.name}: the rows with one {cases.key!r} are events of one request, which may"
                " lie in several parts. Read the folder whole, with km.read_trace."
            )
        times = decision.times if decision.arrivals.makes_gaps else None
        spans = {column.name: column.span for column in decision.columns if column.span}
        data = [column.source for column in decision.columns if column.span is None]
        all_times = [times] if times else []
        all_times += [own for span in spans.values() for own in (span.start, span.end)]
        used = [*data, *(name for own in all_times for name in own.columns)]
        used += [name for name in table.frame.columns if name.lower() in JOB_COLUMNS]
        used += [*decision.consulted, *table.format.where, *([cases.key] if cases else [])]
        used += [find_column(table, name) for name in choice.where]
        used = [name for name in dict.fromkeys(used) if name in table.frame.columns]
        own_units = {column.source: decision.units.get(column.name) for column in decision.columns}
        own_units[GAP] = decision.units.get(GAP)
        settled = Choice(
            columns=None if choice.columns is None else [c.source for c in decision.columns],
            time=times.columns if times else None,
            kinds={name: kind for name, kind in choice.kinds.items() if name in (*data, *spans)}
            | {column.source: "category" for column in decision.columns if column.is_category},
            durations={name: (span.start.option, span.end.option) for name, span in spans.items()},
            keep_strays=True,
            is_part=True,
            units={name: unit for name, unit in own_units.items() if unit is not None},
            stamps="end" if decision.are_ends else "start",
            resolution=decision.resolution,
            zone=choice.zone,
            case=cases.key if cases else None,
            where=choice.where,
        )
        per_second = times.per_second if times else None
        if times and times.cells.kind == "duration":
            per_second = 1
        return cls(
            settled,
            data,
            used,
            table.format,
            decision.units,
            per_second,
            choice.keep_strays,
            decision.notes,
        )

    @property
    def makes_gaps(self) -> bool:
        """Whether the gaps come from a column of times."""
        return self.choice.time is not None

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the trace's columns."""
        own = [*self.data, *self.choice.durations]
        if not self.makes_gaps:
            return tuple(own)
        return (GAP, *(unused_name(GAP, own) if name == GAP else name for name in own))

    def _table(self, part: Part) -> Table:
        offered = [*self.data, *self.choice.durations]
        return replace(part.table(self.used), convention=replace(self.convention, data=offered))

    def survey(self, part: Part) -> PartContents | None:
        """Read a part once, to see what it holds. Return None if it has no rows."""
        if not part.height():
            return None
        table = self._table(part)
        if selected_rows(table, self.choice).frame.is_empty():
            return None
        decision = decide(table, self.choice)
        if decision.errors:
            raise TraceError("\n".join(decision.errors))
        notes = list(decision.row_notes)
        columns, timeline = complete_rows(decision, notes)
        columns = [sorted_column(column, decision.arrivals.data_rows) for column in columns]
        if columns:
            rows = len(columns[0].values)
        else:
            rows = len(decision.arrivals.rows)
        if not rows:
            return None
        numbers = [column for column in columns if not column.is_category]
        categories = [column for column in columns if column.is_category]
        times = None if timeline is None else _sketch(timeline.times())
        ranges = {column.source: (column.values.min(), column.values.max()) for column in numbers}
        labels = {column.name: category_labels(column.values) for column in categories}
        return PartContents(rows, times, ranges, labels, notes)

    def trace(self, part: Part, previous: Any) -> Trace:
        """Return a part's rows. The `previous` part's last time gives the first of them a gap."""
        trace = assemble(decide(self._table(part), self.choice), previous)
        if self.makes_gaps and previous is None:
            return trace[1:]
        return trace


def _sketch(times: Array) -> Array:
    if len(times) <= 4 * _SKETCHED:
        return times
    inner = times[_SKETCHED : -_SKETCHED : len(times) // _SKETCHED]
    return np.concatenate([times[:_SKETCHED], inner, times[-_SKETCHED:]])
