"""What is decided about a table: a record for each column, and the rows and values to take."""

from dataclasses import dataclass, field, replace

import polars as pl

from kronmap.io.logs.roles.meaning import Role
from kronmap.io.logs.rows.arrivals import Arrivals
from kronmap.io.logs.rows.cases import Cases
from kronmap.io.logs.table import Table
from kronmap.io.logs.times.instants import Times
from kronmap.io.logs.times.spans import Span
from kronmap.linalg.arrays import Array


@dataclass(frozen=True)
class ColumnRole:
    """What one column means.

    Attributes:
        reason: Why, in words.
        overrule: The option that changes this choice.
        becomes: Its name in the trace, or None if it is left out.
        unit: Its unit of time, if it is used and that is known.
    """

    name: str
    role: Role
    reason: str
    overrule: str
    becomes: str | None = None
    unit: str | None = None


@dataclass(frozen=True)
class KeptColumn:
    """A column that goes into the trace.

    Attributes:
        source: Its name in the table.
        values: Those of the trace's rows. A row with a null is left out.
        unsorted: Whether `values` is still the table's whole column, with no null. Such columns
            are put in order together, which is quicker than one by one.
        span: Its start and end, if it is made from two times.
        blanks: The mask of the values that only stand in.
        censored: That of those which are lower bounds.
    """

    name: str
    source: str
    values: pl.Series
    is_category: bool = False
    span: Span | None = None
    unsorted: bool = False
    blanks: pl.Series | None = None
    censored: pl.Series | None = None

    def where(self, kept: Array) -> "KeptColumn":
        """Return the column with the rows of a mask."""
        series = {name: getattr(self, name) for name in ("values", "blanks", "censored")}
        return replace(
            self, **{k: own.filter(kept) for k, own in series.items() if own is not None}
        )


@dataclass
class Decision:
    """The meaning of a table.

    Attributes:
        table: With a row for each request.
        times: Those of the arrivals.
        units: Those of the trace's columns, where they are known.
        resolution: The step of coarse stamps, in the unit of the gaps; 0 for fine ones.
        zone: That of the local time, if it is known.
        cases: The rows that were merged into one request, if any were.
        are_ends: Whether the stamps were moved back from the requests' ends.
        consulted: Further columns that the decision rests on.
        notes: On the columns. They hold for every part of a partitioned trace.
        row_notes: On the rows that were moved, filled or left out.
        errors: With any of these, no trace can be made.
    """

    table: Table
    times: Times | None
    arrivals: Arrivals
    units: dict[str, str] = field(default_factory=dict)
    resolution: float = 0.0
    zone: str | None = None
    cases: Cases | None = None
    are_ends: bool = False
    consulted: list[str] = field(default_factory=list)
    roles: list[ColumnRole] = field(default_factory=list)
    columns: list[KeptColumn] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    row_notes: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
