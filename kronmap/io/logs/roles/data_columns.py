"""The roles of the columns that hold no instants, and which of them go into the trace."""

from dataclasses import dataclass, replace

import polars as pl

from kronmap.io.logs.cells.columns import Cells
from kronmap.io.logs.cells.durations import SECOND
from kronmap.io.logs.cells.ticks import divided
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.roles.meaning import MOST_LABELS, Meaning, guessed_meaning, plain_meaning
from kronmap.io.logs.roles.record import ColumnRole, Decision, Taken
from kronmap.io.logs.roles.requests import Requests
from kronmap.io.logs.roles.usability import (
    EMPTY,
    Flaw,
    constant_flaw,
    filled,
    is_flawless,
    may_fill,
    value_flaw,
)
from kronmap.io.logs.rows.blocks import taken
from kronmap.io.logs.table import Table, option, unused_name
from kronmap.io.logs.times.spans import Span
from kronmap.traces.trace import GAP

_UNKNOWN = -1  # What logs write for a duration that was not measured.


@dataclass
class ColumnJudge:
    """Adds each column's record, notes and errors to a decision.

    Attributes:
        guesses: Whether names and order count. If not, every column of numbers is an amount.
    """

    table: Table
    choice: Choice
    requests: Requests
    decision: Decision
    guesses: bool

    def judge(self, cells: Cells, span: Span | None = None) -> None:
        """Take a column, or leave it out. A `span` is the one that the cells were made from."""
        name = cells.name
        if self.requests.kinds.get(name) == "category":
            self._category(cells)
            return
        cells = cells.as_duration or cells
        meaning = self._meaning(cells, span)
        is_number = meaning.role in ("amount", "duration", "gap")
        if name in self.requests.excluded:
            self._pass_over(name, meaning, "left out by --exclude", "no --exclude")
        elif not self._is_offered(name):
            self._pass_over(
                name, meaning, "not among the columns in use", option("--columns", f"{name},...")
            )
        elif is_number or cells.fault or meaning.role == "unusable":
            self._number(cells, meaning, span)
        elif self._is_wanted(name):
            cure = option("--kind", f"{name}=category")
            self.decision.errors.append(
                f"{self.table.source}: column {name!r} does not hold numbers. To fit it as a"
                f" category, add {cure}."
            )
            self.decision.roles.append(ColumnRole(name, *meaning, cure))
        else:
            self._leave_out(name, meaning, self._option_to_take(cells, meaning))

    def _is_wanted(self, name: str) -> bool:
        return self.requests.asks_for(name) or name in self.requests.needed

    def _is_offered(self, name: str) -> bool:
        if self.requests.listed is not None:
            return name in self.requests.listed or name in self.choice.durations
        return self.table.data is None or name in self.table.data or self._is_wanted(name)

    def _is_gap(self, name: str) -> bool:
        return name == GAP and not self.decision.arrivals.makes_gaps

    def _meaning(self, cells: Cells, span: Span | None) -> Meaning:
        if span is not None:
            return Meaning("duration", f"{span.formula}, in {span.start.unit}")
        if self._is_gap(cells.name) and cells.kind in ("number", "duration"):
            return Meaning("gap", "by its name")
        if self._is_wanted(cells.name) or cells.name in (self.table.data or ()) or not self.guesses:
            return plain_meaning(cells)
        return guessed_meaning(cells, isinstance(self.decision.arrivals.rows, range))

    def _option_to_take(self, cells: Cells, meaning: Meaning) -> str:
        if meaning.role == "other time":
            return option("--time", cells.name)
        if meaning.role == "category":
            return option("--kind", f"{cells.name}=category")
        if cells.kind == "number":
            return option("--kind", f"{cells.name}=continuous")
        return ""

    def _pass_over(self, name: str, meaning: Meaning, why: str, overrule: str) -> None:
        reason = f"{meaning.reason}; {why}"
        self.decision.roles.append(ColumnRole(name, meaning.role, reason, overrule))

    def _leave_out(self, name: str, meaning: Meaning, overrule: str) -> None:
        self.decision.roles.append(ColumnRole(name, *meaning, overrule))
        if overrule and overrule not in meaning.reason:
            cure = f"; {overrule} would take it"
        else:
            cure = ""
        self.decision.notes.append(f"Column {name!r} left out: {meaning.reason}{cure}.")

    def _number(self, cells: Cells, meaning: Meaning, span: Span | None) -> None:
        name = cells.name
        rows = self.decision.arrivals.data_rows
        unsorted = not isinstance(rows, range) and is_flawless(cells, rows)
        values = (cells.data if unsorted else taken(cells.data, rows)).alias(name)
        if cells.kind == "duration":
            values = divided(values, SECOND)
        is_insisted = self.requests.asks_for(name) or self._is_gap(name)
        flaw = None if unsorted else value_flaw(cells, values, rows)
        if flaw and (span is not None or (meaning.role == "duration" and not is_insisted)):
            values = _without_unknown(values, is_span=span is not None)
            flaw = value_flaw(cells, values, rows)
        flaw = flaw or self._constant(values)
        if flaw is None and values.null_count() and not is_insisted:
            values, flaw = self._without_blanks(values, meaning)
        if flaw is not None:
            self._refuse(name, flaw)
            return
        if cells.doubt:
            self.decision.notes.append(f"In column {name!r}, {cells.doubt}.")
        self._take(Taken(name, name, values, span=span, unsorted=unsorted), meaning)

    def _constant(self, values: pl.Series) -> Flaw | None:
        name = values.name
        choice = self.choice
        if choice.is_part or self._is_gap(name) or self.requests.kinds.get(name) == "discrete":
            return None
        if not choice.for_fit and (self._is_wanted(name) or not self.guesses):
            return None
        return constant_flaw(values)

    def _without_blanks(self, values: pl.Series, meaning: Meaning) -> tuple[pl.Series, Flaw | None]:
        """Fill a few blanks, or give the column up. Blanks that are left cost their rows."""
        name = values.name
        blanks = values.null_count()
        are_arrivals = self.decision.arrivals.makes_gaps or GAP in self.table.frame.columns
        if not are_arrivals and 2 * blanks <= len(values):
            return values, None
        insist = option("--kind", f"{name}=continuous")
        counted = f"a value in {blanks:,} of {len(self.decision.arrivals.rows):,} rows"
        if may_fill(values, meaning.role == "duration"):
            row = self.decision.arrivals.data_rows[values.is_null().arg_true()[0]]
            self.decision.row_notes.append(
                f"Column {name!r} lacks {counted} (first: {self.table.line(row)}). These were"
                f" filled from its other values; {insist} leaves the rows out."
            )
            return filled(values), None
        if name in self.requests.needed:
            return values, None
        cause = f"it lacks {counted}, which would be lost"
        return values, Flaw(cause, overrule=insist)

    def _refuse(self, name: str, flaw: Flaw) -> None:
        """Leave a column out: with an error if it was asked for, and else with a note."""
        if flaw.row is None:
            reason = flaw.cause
        else:
            reason = f"{self.table.line(flaw.row)}: {flaw.cause}"
        is_spare_separator = flaw is EMPTY and name.removeprefix("c").isdigit()
        if self._is_wanted(name) or self._is_gap(name):
            if flaw.row is None:
                place = self.table.source
            else:
                place = self.table.place(flaw.row)
            cure = f" {flaw.cure}." if flaw.cure else ""
            self.decision.errors.append(f"{place}, column {name!r}: {flaw.cause}.{cure}")
        elif not is_spare_separator:
            self._leave_out(name, Meaning("unusable", reason), flaw.overrule)
            return
        self.decision.roles.append(ColumnRole(name, "unusable", reason, flaw.overrule))

    def _category(self, cells: Cells) -> None:
        name = cells.name
        meaning = Meaning("category", "as asked")
        if not self._is_offered(name) or name in self.requests.excluded:
            self._pass_over(
                name, meaning, "not among the columns in use", option("--columns", f"{name},...")
            )
            return
        values = taken(cells.data, self.decision.arrivals.data_rows)
        count = values.drop_nulls().n_unique()
        if count > MOST_LABELS:
            cause = f"it has {count:,} different values, but a category may have {MOST_LABELS}"
            self._refuse(name, Flaw(cause, cure="Merge the rare ones"))
        else:
            self._take(Taken(name, name, values, is_category=True), meaning)

    def _take(self, column: Taken, meaning: Meaning) -> None:
        name = column.name
        overrule = option("--exclude", name)
        if name == GAP and not self._is_gap(name):
            column = replace(column, name=unused_name(GAP, self.table.frame.columns))
            overrule = "--time none"
            self.decision.notes.append(
                f"The file's own column 'gap' is not the time between its rows, and was renamed"
                f" {column.name!r}. --time none takes it as the gaps."
            )
        self.decision.columns.append(column)
        self.decision.roles.append(ColumnRole(name, *meaning, overrule, column.name))


def _without_unknown(values: pl.Series, is_span: bool) -> pl.Series:
    """An end before its start, or a duration of -1, is a duration that is not known."""
    least = values.min()
    if least is None or least >= 0 or not (is_span or least == _UNKNOWN):  # type: ignore[operator]
        return values
    is_unknown = values < 0 if is_span else values == _UNKNOWN
    return values.set(is_unknown.fill_null(False), None)
