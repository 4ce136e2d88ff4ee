"""From a table to the role of each column. Every format and every data frame comes through here.

The rows and their times come first, as they say what the requests are and when each arrived. Then
each other column is judged on those rows, and last the durations that end times give.
"""

from collections.abc import Sequence

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.choice import AUTO, Choice, name_list
from kronmap.io.logs.requests import Requests, read_requests
from kronmap.io.logs.roles.asked import ResolvedChoice
from kronmap.io.logs.roles.caveats import find_caveats
from kronmap.io.logs.roles.data_columns import ColumnJudge
from kronmap.io.logs.roles.outcomes import find_outcomes, patience_shown
from kronmap.io.logs.roles.record import ColumnRole, Decision
from kronmap.io.logs.roles.time_records import arrival_notes, time_records
from kronmap.io.logs.rows.arrivals import Arrivals
from kronmap.io.logs.rows.coarseness import coarse_step
from kronmap.io.logs.rows.ends import ends_note
from kronmap.io.logs.table import Table
from kronmap.io.logs.times.spans import Span
from kronmap.io.logs.times.timing import Timing
from kronmap.traces import names
from kronmap.traces.resolution import resolution_note
from kronmap.traces.trace import GAP, checked_resolution
from kronmap.traces.units import seconds_in, unit_of
from kronmap.traces.zones import UTC


def decide(table: Table, choice: Choice) -> Decision:
    """Decide what each column means, and which rows count.

    Raises:
        TraceError: The arrival times cannot be read. Faults of other columns are in the result.
    """
    if table.frame.height == 0:
        raise TraceError(f"{table.source} has no rows of data, and so no column to use.")
    log = read_requests(table, choice)
    typed, timing, spans = log.typed, log.timing, log.spans
    asked = ResolvedChoice.of(choice, [*typed.names, *spans], table.source)
    arrivals = log.arrivals(_own_gaps(typed, choice, asked), choice)
    decision = Decision(typed.table, timing.arrival, arrivals, errors=asked.errors)
    decision.cases = log.cases
    decision.are_ends = log.stamping.are_ends and arrivals.makes_gaps
    gap_unit = _gap_unit(log, arrivals)
    if gap_unit is not None and (arrivals.makes_gaps or GAP in typed.names):
        decision.units[GAP] = gap_unit
    decision.notes = [*_time_notes(log, decision), *table.notes]
    decision.row_notes = [*typed.table.notes[len(table.notes) :], *arrivals.notes]

    outcomes = find_outcomes(typed, log.durations)
    decision.consulted = [*outcomes.columns, *log.durations]
    judge = ColumnJudge(choice, asked, decision, log.units, outcomes, choice.time is not None)
    _judge_columns(typed, timing, spans, judge)
    _judge_spans(typed, spans, judge)
    _finish(decision, typed, choice, asked, timing)
    _judge_stamps(log, decision, choice)
    for column in decision.columns:
        waits = column.span.lengths if column.span else log.durations.get(column.source)
        if waits is not None and names.is_wait(column.name) and names.is_elapsed(column.name):
            unit = decision.units.get(column.name)
            decision.row_notes += patience_shown(
                outcomes, waits.alias(column.name), arrivals.rows, unit
            )
    decision.notes[:0] = find_caveats(log, decision.arrivals, decision.columns)
    return decision


def _gap_unit(log: Requests, arrivals: Arrivals) -> str | None:
    """Return the unit of the times; or, beside a file's own gaps, the one in which they agree."""
    if arrivals.makes_gaps:
        return log.units.of_time
    if GAP in log.units.columns or arrivals.gap_ratio is None or log.units.time is None:
        return log.units.of(GAP)
    return unit_of(arrivals.gap_ratio * seconds_in(log.units.of_time))


def _time_notes(log: Requests, decision: Decision) -> list[str]:
    if not decision.arrivals.makes_gaps or decision.times is None:
        return []
    notes = arrival_notes(log.timing, log.units.of_time, decision.are_ends)
    if decision.are_ends and log.response is not None:
        notes.append(ends_note(decision.times, log.response, log.stamping))
    return notes


def _judge_stamps(log: Requests, decision: Decision, choice: Choice) -> None:
    """Set the zone and the resolution."""
    times = decision.times
    if choice.zone is not None and decision.arrivals.timeline is None:
        raise TraceError(f"{decision.table.source}: --zone needs dates. Name them with --time.")
    if times is not None and decision.arrivals.timeline is not None:
        has_offsets = not isinstance(times.cells.offsets, int) and times.cells.offsets.abs().max()
        is_in_utc = times.cells.is_utc and not has_offsets
        decision.zone = choice.zone or times.cells.zone or (UTC if is_in_utc else None)
    unit = decision.units.get(GAP)
    if choice.resolution is not None:
        decision.resolution = checked_resolution(choice.resolution, unit, TraceError)
    elif choice.counts is None:
        decision.resolution = coarse_step(log, decision.arrivals)
    if decision.resolution and choice.counts is None:
        decision.notes.append(resolution_note(decision.resolution, unit))


def _judge_columns(
    typed: TypedTable, timing: Timing, spans: dict[str, Span], judge: ColumnJudge
) -> None:
    decision = judge.decision
    asked = judge.asked
    records = time_records(timing, spans, decision.arrivals.makes_gaps)
    for name in _judging_order(typed, asked):
        record = records.get(name)
        is_wanted = asked.asks_for(name) or name in asked.needed
        if record is None or (is_wanted and not record.role.becomes):
            is_category = asked.kinds.get(name) == "category"
            judge.judge(typed.labels(name) if is_category else typed[name])
            continue
        decision.roles.append(record.role)
        if record.left_out_as and asked.listed is None:
            decision.notes.append(f"Column {name!r} left out: {record.left_out_as}.")


def _own_gaps(typed: TypedTable, choice: Choice, asked: ResolvedChoice) -> Cells | None:
    """Return the file's column of gaps, unless the user has chosen times in its place."""
    is_used = GAP not in asked.excluded and GAP in (asked.listed or typed.names)
    if choice.time != AUTO or not is_used:
        return None
    cells = typed[GAP].as_duration or typed[GAP]
    if cells.kind in ("number", "duration"):
        return cells
    return None


def _judging_order(typed: TypedTable, asked: ResolvedChoice) -> list[str]:
    """Return the order of the trace's columns. Durations written as text follow the numbers."""
    chosen: Sequence[str] | None = typed.table.format.data if asked.listed is None else asked.listed
    if chosen is not None:
        return [name for name in dict.fromkeys([*chosen, *typed.names]) if name in typed.names]
    return sorted(typed.names, key=lambda name: _is_written_duration(typed[name]))


def _is_written_duration(cells: Cells) -> bool:
    return cells.written and cells.kind in ("duration", "clock") and cells.name != GAP


def _judge_spans(typed: TypedTable, spans: dict[str, Span], judge: ColumnJudge) -> None:
    decision = judge.decision
    asked = judge.asked
    own = [column.source for column in decision.columns if not column.is_category]
    for name, span in spans.items():
        is_asked = name in judge.choice.durations
        is_wanted = is_asked or asked.asks_for(name) or name in asked.needed
        obstacle = None if is_wanted else _obstacle(typed, span, own)
        if obstacle is not None:
            reason = f"{span.formula} was not made: {obstacle}"
            decision.roles.append(ColumnRole(name, "duration", reason, span.option("NAME")))
            if asked.listed is None:
                decision.notes.append(f"The duration {reason}.")
            continue
        if is_asked:
            asked.needed.add(name)
        judge.judge(Cells(name, "number", span.lengths.alias(name), doubt=span.doubt), span)
        if decision.roles[-1].becomes:
            decision.notes.append(f"Column {name!r} made: {decision.roles[-1].reason}.")


def _obstacle(typed: TypedTable, span: Span, own: Sequence[str]) -> str | None:
    """Say why a duration that nobody asked for should not be made."""
    if span.doubt:
        return span.doubt
    for name in own:
        if name != GAP and name in typed.names and span.stated_by(typed[name]):
            return f"{name!r} holds it already"
    return None


def _finish(
    decision: Decision, typed: TypedTable, choice: Choice, asked: ResolvedChoice, timing: Timing
) -> None:
    """Put records and columns in their order, and add what only the whole shows."""
    places = {name: k for k, name in enumerate(typed.names)}
    decision.roles.sort(key=lambda role: places.get(role.name, len(places)))
    if asked.listed is not None:
        listed = {name: k for k, name in enumerate(asked.listed)}
        decision.columns.sort(key=lambda column: listed.get(column.source, len(listed)))
    has_gaps = decision.arrivals.makes_gaps or GAP in typed.names
    if not has_gaps and GAP in name_list(choice.columns or ()):
        decision.errors.append(
            f"{typed.table.source}: there is no column 'gap', and no arrival times to make it from."
            " Name them with --time."
        )
    if not has_gaps and not timing.even and choice.time is not None and len(typed.names) > 1:
        decision.notes.append(
            "No column was taken as arrival times, so the rows are used as they stand. If one holds"
            " them, name it with --time."
        )
    arrival = timing.arrival
    starts = [column.span.start for column in decision.columns if column.span is not None]
    if arrival and starts and starts[0].columns != arrival.columns and not choice.durations:
        option = Span(arrival, starts[0]).option("wait")
        decision.notes.append(f"The wait before the start was not made; {option} makes it.")
