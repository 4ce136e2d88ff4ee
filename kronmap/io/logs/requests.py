"""From the rows of a table to requests: one row each, with its times and their units."""

from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.cells.durations import SECOND
from kronmap.io.logs.choice import AUTO, Choice
from kronmap.io.logs.roles.asked import ResolvedChoice, find_columns, given_arrivals
from kronmap.io.logs.roles.units import TableUnits, find_units
from kronmap.io.logs.rows import ends
from kronmap.io.logs.rows.arrivals import Arrivals, arrange_rows, series_rows
from kronmap.io.logs.rows.cases import Cases, find_cases
from kronmap.io.logs.rows.merging import merged_table
from kronmap.io.logs.rows.selection import selected_rows
from kronmap.io.logs.table import Table
from kronmap.io.logs.times.instants import Times
from kronmap.io.logs.times.spans import Span, asked_span, follows, span_name, without_unset
from kronmap.io.logs.times.time_columns import given_times
from kronmap.io.logs.times.timing import Timing, find_timing, require_readable_times
from kronmap.traces.trace import GAP
from kronmap.traces.units import factor


@dataclass(frozen=True)
class Requests:
    """A table with a row for each request, and what its times say.

    Attributes:
        spans: The durations that may be made from two times, by their names.
        durations: The table's own columns of time that a request took.
        response: The time from a request's arrival to its end, if those hold it.
        cases: The rows that were merged, if any were.
    """

    typed: TypedTable
    timing: Timing
    spans: dict[str, Span]
    units: TableUnits
    durations: dict[str, pl.Series]
    response: ends.Response | None
    stamping: ends.Stamping
    cases: Cases | None

    def arrivals(self, own_gaps: Cells | None, choice: Choice) -> Arrivals:
        """Put the requests in the order of their arrivals."""
        stamps = self.timing.arrival
        is_whole = own_gaps is None and not choice.is_part and choice.window == (None, None)
        if stamps is None and self.timing.even and is_whole:
            return series_rows(self.typed, self.timing.even[0][0])
        if stamps is None:
            return arrange_rows(self.typed, None, own_gaps, None, choice)
        if self.stamping.are_ends and self.response is not None and own_gaps is None:
            times = ends.arrival_times(stamps, self.response, self.units)
            in_any_order = replace(choice, sort=None)
            return arrange_rows(self.typed, times, None, lambda: stamps.cells.data, in_any_order)
        end_times = None
        if self.timing.spans:
            end_times = self.timing.spans[0].end.cells.data.clone
        elif self.response is not None:
            end_times = partial(ends.shifted, stamps, self.response, self.units, 1)
        return arrange_rows(self.typed, stamps, own_gaps, end_times, choice)


def read_requests(table: Table, choice: Choice) -> Requests:
    """Select the rows, merge those of one case, and find their times."""
    typed = _typed(selected_rows(table, choice), choice)
    timing = _timing(typed, choice, given_arrivals(typed.table, choice))
    cases = find_cases(typed, timing, choice)
    if cases is not None and timing.arrival is not None:
        lengths = _lengths_in_ticks(
            typed, timing.arrival, find_units(typed, timing, {}, _own_units(typed, choice))
        )
        typed = _typed(merged_table(typed, timing, cases, choice, lengths), choice)
        timing = _timing_again(typed, choice, timing)
    log = _with_durations(typed, timing, cases, choice)
    if log.response is not None and typed.table.format.is_mixed and timing.arrival is not None:
        is_request = typed.table.frame[log.response.name].is_not_null()
        if not is_request.all():
            note = (
                f"{(~is_request).sum():,} row(s) of other kinds left out: they have no"
                f" {log.response.name!r}."
            )
            typed = _typed(typed.table.rows_where(is_request, note), choice)
            log = _with_durations(typed, _timing_again(typed, choice, timing), cases, choice)
    return log


def _typed(table: Table, choice: Choice) -> TypedTable:
    return TypedTable(table, choice.zone, has_unit=GAP in choice.units)


def _own_units(typed: TypedTable, choice: Choice) -> Choice:
    """Leave out the units of the durations that are not made yet."""
    own = {name: unit for name, unit in choice.units.items() if name in (*typed.names, GAP)}
    return replace(choice, units=own)


def _lengths_in_ticks(typed: TypedTable, arrival: Times, units: TableUnits) -> dict[str, float]:
    """Return how many ticks of the times' clock one tick of each column is."""
    per_unit = 1 if arrival.cells.kind == "number" else SECOND
    return {
        name: per_unit
        * factor(units.of(name) if typed[name].kind == "number" else "ns", units.of_time)
        for name in typed.names
    }


def _with_durations(
    typed: TypedTable, timing: Timing, cases: Cases | None, choice: Choice
) -> Requests:
    spans = _asked_spans(typed, choice, timing) or _found_spans(typed, timing)
    units = find_units(typed, timing, spans, choice)
    durations = ends.durations_in(
        typed, timing, units, ResolvedChoice.of(choice, typed.names, "").needed
    )
    response = ends.find_response(typed, durations, units)
    stamping = ends.find_stamping(typed, timing, response, units, choice)
    units = ends.with_shown_unit(units, response, stamping)
    return Requests(typed, timing, spans, units, durations, response, stamping, cases)


def _timing(typed: TypedTable, choice: Choice, given: list[str] | None) -> Timing:
    if choice.time is None:
        return Timing()
    table = typed.table
    convention = table.format
    free = ResolvedChoice.of(choice, typed.names, table.source).may_be_times(typed.names)
    free = [name for name in free if convention.unit(name) is None]
    if convention.time is not None and convention.data is not None:
        free = []  # The format has said it all.
    timing = find_timing(typed, free, given, choice.counts is not None)
    if given is None and GAP not in typed.names:
        require_readable_times(typed, free, timing)
    if timing.arrival is not None and given is not None and choice.time == AUTO:
        timing.arrival = replace(timing.arrival, reason=f"as in a log of {convention.name}")
    return timing


def _timing_again(typed: TypedTable, choice: Choice, before: Timing) -> Timing:
    """Find the times of a table whose rows have changed. The arrivals stay in their columns."""
    assert before.arrival is not None
    timing = _timing(typed, choice, list(before.arrival.columns))
    assert timing.arrival is not None
    timing.arrival = replace(timing.arrival, reason=before.arrival.reason)
    timing.is_given = before.is_given
    return timing


def _asked_spans(typed: TypedTable, choice: Choice, timing: Timing) -> dict[str, Span]:
    known = {times.name: times for times in (timing.arrival, *timing.others) if times is not None}

    def times_in(wanted: str) -> Times:
        columns = find_columns(typed.table, wanted)
        times = known.get(",".join(columns)) or given_times(typed, columns)
        if timing.arrival:
            return without_unset(times, timing.arrival)
        return times

    spans = {}
    for name, pair in choice.durations.items():
        if isinstance(pair, str) or len(pair) != 2:
            raise TraceError(
                f"The duration {name!r} needs a start and an end column, not {pair!r}."
            )
        if name in typed.names or name == GAP:
            raise TraceError(
                f"{typed.table.source} has a column {name!r} already. Choose another name."
            )
        span = asked_span(times_in(pair[0]), times_in(pair[1]), typed.table.source)
        if not follows(span):
            raise TraceError(
                f"{typed.table.source}: in the duration {name!r}, {span.formula} is mostly negative"
                " or missing. Give the start first, and then the end."
            )
        spans[name] = span
    return spans


def _found_spans(typed: TypedTable, timing: Timing) -> dict[str, Span]:
    is_alone = len(timing.spans) == 1
    return {span_name(span, is_alone, typed.names): span for span in timing.spans}
