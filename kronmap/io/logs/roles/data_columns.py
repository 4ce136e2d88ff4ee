"""The roles of the columns that hold no instants, and which of them go into the trace."""

import math
from dataclasses import dataclass, replace

import polars as pl

from kronmap.io.logs.cells.columns import Cells
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.roles.asked import ResolvedChoice
from kronmap.io.logs.roles.meaning import MOST_LABELS, Meaning, guessed_meaning, plain_meaning
from kronmap.io.logs.roles.outcomes import Outcomes
from kronmap.io.logs.roles.record import ColumnRole, Decision, KeptColumn
from kronmap.io.logs.roles.units import TableUnits
from kronmap.io.logs.roles.usability import (
    EMPTY,
    Flaw,
    checked,
    constant_flaw,
    filled,
    is_flawless,
    may_fill,
)
from kronmap.io.logs.rows.blocks import taken
from kronmap.io.logs.table import Table, option, unused_name
from kronmap.io.logs.times.spans import Span
from kronmap.traces.notes import Loss
from kronmap.traces.trace import GAP, is_signed
from kronmap.traces.units import unit_word


def _stand_ins(before: pl.Series, after: pl.Series) -> pl.Series | None:
    """Return the mask of the blanks that have been given stand-ins."""
    return before.is_null() if before.null_count() > after.null_count() else None


@dataclass
class ColumnJudge:
    """Adds each column's record, notes and errors to a decision.

    Attributes:
        guesses: Whether names and order count. If not, every column of numbers is an amount.
    """

    choice: Choice
    asked: ResolvedChoice
    decision: Decision
    units: TableUnits
    outcomes: Outcomes
    guesses: bool

    @property
    def table(self) -> Table:
        """The table of the requests."""
        return self.decision.table

    def judge(self, cells: Cells, span: Span | None = None) -> None:
        """Take a column, or leave it out. A `span` is the one that the cells were made from."""
        name = cells.name
        if self.asked.kinds.get(name) == "category":
            self._category(cells)
            return
        cells = cells.as_duration or cells
        meaning = self._meaning(cells, span)
        is_number = meaning.role in ("amount", "duration", "gap")
        if name in self.asked.excluded:
            self._pass_over(name, meaning, "left out by --exclude", "no --exclude")
        elif not self._is_offered(name):
            self._pass_over(
                name, meaning, "not among the columns in use", option("--columns", f"{name},...")
            )
        elif is_number or (cells.fault and cells.kind != "number") or meaning.role == "unusable":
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
        return self.asked.asks_for(name) or name in self.asked.needed

    def _is_offered(self, name: str) -> bool:
        if self.asked.listed is not None:
            return name in self.asked.listed or name in self.choice.durations
        data = self.table.format.data
        return data is None or name in data or self._is_wanted(name)

    def _is_gap(self, name: str) -> bool:
        return name == GAP and not self.decision.arrivals.makes_gaps

    def _meaning(self, cells: Cells, span: Span | None) -> Meaning:
        name = cells.name
        unit = self.units.columns.get(name)
        if span is not None:
            return Meaning(
                "duration", span.formula + (f", in {unit_word(unit.name)}" if unit else "")
            )
        if self._is_gap(name) and cells.kind in ("number", "duration"):
            return Meaning("gap", "by its name")
        if self._is_wanted(name) or name in (self.table.format.data or ()) or not self.guesses:
            meaning = plain_meaning(cells)
        else:
            meaning = guessed_meaning(cells, isinstance(self.decision.arrivals.rows, range))
        if unit is not None and meaning.role in ("amount", "duration"):
            return Meaning("duration", f"in {unit}")
        if meaning.role == "duration":
            return Meaning(
                "duration", f"{meaning.reason}; {option('--unit', f'{name}=UNIT')} names its unit"
            )
        return meaning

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

    def _leave_out(self, name: str, meaning: Meaning, overrule: str, is_loss: bool = False) -> None:
        self.decision.roles.append(ColumnRole(name, *meaning, overrule))
        if overrule and overrule not in meaning.reason:
            cure = f"; {overrule} would take it"
        else:
            cure = ""
        note = f"Column {name!r} left out: {meaning.reason}{cure}."
        self.decision.notes.append(Loss(note) if is_loss else note)

    def _number(self, cells: Cells, meaning: Meaning, span: Span | None) -> None:
        name = cells.name
        rows = self.decision.arrivals.data_rows
        gave_up = running = None
        data = cells.numbers.alias(name)
        is_work = meaning.role in ("duration", "gap") or self._is_wanted(name)
        if data.dtype.is_numeric() and (meaning.role == "duration" or name in self.asked.needed):
            data, gave_up = self.outcomes.applied(data, span)
        if data.dtype.is_numeric() and meaning.role == "duration" and not self.choice.is_part:
            data, running = self.outcomes.so_far(data, span)
        if span is not None:  # An end before its start is a duration that is not known.
            data = data.set((data < 0).fill_null(False), None)
        unsorted = not isinstance(rows, range) and not cells.fault and is_flawless(data, rows)
        values, bad_cell, is_usable = data, None, True
        if not unsorted:
            values = taken(data, rows)
            signed = self._is_signed(values, meaning)
            values, bad_cell, is_usable = checked(cells, values, rows, is_work, signed)
        with_blanks = values
        flaw = self._constant(values) if is_usable else bad_cell
        if flaw is None and values.null_count() and name != self.choice.counts:
            unserved = 0 if gave_up is None else int(taken(gave_up, rows).sum())
            values, flaw = self._without_blanks(values, is_work, bad_cell, unserved)
        if flaw is not None:
            self._refuse(name, flaw)
            return
        if cells.doubt and self.units.of(name) in (None, "s"):
            self.decision.notes.append(f"In column {name!r}, {cells.doubt}.")
        blanks = _stand_ins(with_blanks, values)
        if blanks is not None and gave_up is not None:  # Theirs is like the work of those served.
            blanks &= ~taken(gave_up, rows)
        censored = None if running is None else self._noted_as_running(name, taken(running, rows))
        self._take(KeptColumn(name, name, values, False, span, unsorted, blanks, censored), meaning)

    def _noted_as_running(self, name: str, running: pl.Series) -> pl.Series:
        self.decision.row_notes.append(
            f"{running.sum():,} request(s) were still running when the log ended. Their {name!r} is"
            " the time so far, which a fit takes as a lower bound."
        )
        return running

    def _is_signed(self, values: pl.Series, meaning: Meaning) -> bool:
        """Tell whether a column's negative values are real. Those of any kind of work are not."""
        choice = self.choice
        if values.name in choice.signed:
            return True
        is_amount = meaning.role == "amount" and values.name not in self.asked.needed
        if not is_amount or choice.is_part or choice.counts or not values.dtype.is_numeric():
            return False
        has_gaps = self.decision.arrivals.makes_gaps or GAP in self.table.frame.columns
        negatives = values.filter((values < 0) & (values > -math.inf)).to_numpy()
        return is_signed(negatives, len(values), has_gaps)

    def _constant(self, values: pl.Series) -> Flaw | None:
        name = values.name
        choice = self.choice
        if choice.is_part or self._is_gap(name) or self.asked.kinds.get(name) == "discrete":
            return None
        if name in self.asked.needed:
            return None
        if not choice.for_fit and (self._is_wanted(name) or not self.guesses):
            return None
        return constant_flaw(values)

    def _without_blanks(
        self, values: pl.Series, is_work: bool, bad_cell: Flaw | None = None, unserved: int = 0
    ) -> tuple[pl.Series, Flaw | None]:
        """Fill the blanks, of which `unserved` requests have some; or give the column up.

        If a column that is wanted is mostly blank, its blanks are rows of another kind, and stay.
        """
        name = values.name
        arrivals = self.decision.arrivals
        blanks = values.null_count() - unserved
        is_series = not arrivals.makes_gaps and GAP not in self.table.frame.columns
        is_kept = is_work or is_series or self.choice.counts is not None
        counted = f"a value in {blanks:,} of {len(arrivals.rows):,} rows"
        if not may_fill(blanks, len(values), is_kept):
            if self._is_wanted(name) or self._is_gap(name):
                return values, None
            return values, Flaw(
                f"it lacks {counted}", overrule=option("--kind", f"{name}=continuous")
            )
        notes = []
        if unserved:
            notes.append(
                f"{unserved:,} request(s) gave up, by {self.outcomes.columns[0]!r}. They count as"
                f" demand, and their unknown {name!r} was filled from that of those served."
            )
        if blanks:
            first = f"first: {self.table.line(arrivals.data_rows[values.is_null().arg_true()[0]])}"
            if bad_cell is not None and bad_cell.row is not None:
                first = f"{self.table.line(bad_cell.row)}: {bad_cell.cause}"
            notes.append(
                f"Column {name!r} lacks {counted} ({first}). These were filled from its other"
                " values for a replay; a fit sums them out."
            )
        self.decision.row_notes += map(Loss, notes)
        were_served = unserved and (values > 0).any()
        return filled(values, values.filter(values > 0) if were_served else values), None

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
            self._leave_out(name, Meaning("unusable", reason), flaw.overrule, flaw.is_loss)
            return
        self.decision.roles.append(ColumnRole(name, "unusable", reason, flaw.overrule))

    def _category(self, cells: Cells) -> None:
        name = cells.name
        meaning = Meaning("category", "as asked")
        if not self._is_offered(name) or name in self.asked.excluded:
            self._pass_over(
                name, meaning, "not among the columns in use", option("--columns", f"{name},...")
            )
            return
        values = taken(cells.data, self.decision.arrivals.data_rows)
        count = values.drop_nulls().n_unique()
        if count > MOST_LABELS:
            cause = f"it has {count:,} different values, but a category may have {MOST_LABELS}"
            self._refuse(name, Flaw(cause, cure="Merge the rare ones"))
            return
        with_blanks = values
        if 0 < values.null_count() < len(values):
            values, _ = self._without_blanks(values.alias(name), True)
        blanks = _stand_ins(with_blanks, values)
        self._take(KeptColumn(name, name, values, is_category=True, blanks=blanks), meaning)

    def _take(self, column: KeptColumn, meaning: Meaning) -> None:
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
        unit = None if column.is_category else self.units.of(name)
        if unit is not None:
            self.decision.units[column.name] = unit
        self.decision.roles.append(ColumnRole(name, *meaning, overrule, column.name, unit))
