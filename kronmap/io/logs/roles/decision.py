"""From a table to the role of each column. Every format and every data frame comes through here.

The times are found first, as they say which rows are arrivals. Then each other column is judged
on those rows, and last the durations that end times give.
"""

from collections.abc import Sequence
from dataclasses import replace

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.choice import AUTO, Choice, name_list
from kronmap.io.logs.roles.data_columns import ColumnJudge
from kronmap.io.logs.roles.record import ColumnRole, Decision
from kronmap.io.logs.roles.requests import Requests, find_columns, given_arrivals
from kronmap.io.logs.roles.time_records import arrival_notes, time_records
from kronmap.io.logs.rows.arrivals import arrange_rows
from kronmap.io.logs.rows.selection import without_job_steps
from kronmap.io.logs.table import Table
from kronmap.io.logs.times.instants import Times
from kronmap.io.logs.times.spans import Span, asked_span, follows, span_name, without_unset
from kronmap.io.logs.times.time_columns import given_times
from kronmap.io.logs.times.timing import Timing, find_timing, require_readable_times
from kronmap.traces.trace import GAP


def decide(table: Table, choice: Choice) -> Decision:
    """Decide what each column means, and which rows count.

    Raises:
        TraceError: The arrival times cannot be read. Faults of other columns are in the result.
    """
    if table.frame.height == 0:
        raise TraceError(f"{table.source} has no rows of data, and so no column to use.")
    typed = TypedTable(without_job_steps(table))
    timing = _timing(typed, choice)
    spans = _asked_spans(typed, choice, timing) or _found_spans(typed, timing)
    requests = Requests.of(choice, [*typed.names, *spans], table.source)
    own_gaps = _own_gaps(typed, choice, requests)
    arrivals = arrange_rows(typed, timing.arrival, own_gaps, choice)
    decision = Decision(timing.arrival, arrivals, errors=requests.errors)
    decision.notes = [*arrival_notes(timing, arrivals.makes_gaps), *table.notes]
    decision.row_notes = [*typed.table.notes[len(table.notes) :], *arrivals.notes]

    judge = ColumnJudge(typed.table, choice, requests, decision, guesses=choice.time is not None)
    records = time_records(timing, spans, arrivals.makes_gaps)
    for name in _judging_order(typed, requests):
        record = records.get(name)
        is_wanted = requests.asks_for(name) or name in requests.needed
        if record is None or (is_wanted and not record.role.becomes):
            is_category = requests.kinds.get(name) == "category"
            judge.judge(typed.labels(name) if is_category else typed[name])
            continue
        decision.roles.append(record.role)
        if record.left_out_as and requests.listed is None:
            decision.notes.append(f"Column {name!r} left out: {record.left_out_as}.")
    _judge_spans(typed, spans, judge)
    _finish(decision, typed, choice, requests, timing)
    return decision


def _timing(typed: TypedTable, choice: Choice) -> Timing:
    if choice.time is None:
        return Timing()
    table = typed.table
    given = given_arrivals(table, choice)
    free = Requests.of(choice, typed.names, table.source).may_be_times(typed.names)
    timing = find_timing(
        typed, free if table.data is None else [], given, choice.counts is not None
    )
    if given is None and GAP not in typed.names:
        require_readable_times(typed, free, timing)
    if timing.arrival is not None and given is not None and choice.time == AUTO:
        timing.arrival = replace(timing.arrival, reason="by the file's format")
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
    for name, ends in choice.durations.items():
        if isinstance(ends, str) or len(ends) != 2:
            raise TraceError(
                f"The duration {name!r} needs a start and an end column, not {ends!r}."
            )
        if name in typed.names or name == GAP:
            raise TraceError(
                f"{typed.table.source} has a column {name!r} already. Choose another name."
            )
        span = asked_span(times_in(ends[0]), times_in(ends[1]), typed.table.source)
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


def _own_gaps(typed: TypedTable, choice: Choice, requests: Requests) -> Cells | None:
    """Return the file's column of gaps, unless the user has chosen times in its place."""
    is_used = GAP not in requests.excluded and GAP in (requests.listed or typed.names)
    if choice.time != AUTO or not is_used:
        return None
    cells = typed[GAP].as_duration or typed[GAP]
    if cells.kind in ("number", "duration"):
        return cells
    return None


def _judging_order(typed: TypedTable, requests: Requests) -> list[str]:
    """Return the order of the trace's columns. Durations written as text follow the numbers."""
    chosen: Sequence[str] | None = typed.table.data if requests.listed is None else requests.listed
    if chosen is not None:
        return [name for name in dict.fromkeys([*chosen, *typed.names]) if name in typed.names]
    return sorted(typed.names, key=lambda name: _is_written_duration(typed[name]))


def _is_written_duration(cells: Cells) -> bool:
    return cells.written and cells.kind in ("duration", "clock") and cells.name != GAP


def _judge_spans(typed: TypedTable, spans: dict[str, Span], judge: ColumnJudge) -> None:
    decision = judge.decision
    requests = judge.requests
    own = [column.source for column in decision.columns if not column.is_category]
    for name, span in spans.items():
        is_asked = name in judge.choice.durations
        is_wanted = is_asked or requests.asks_for(name) or name in requests.needed
        obstacle = None if is_wanted else _obstacle(typed, span, own)
        if obstacle is not None:
            reason = f"{span.formula} was not made: {obstacle}"
            decision.roles.append(ColumnRole(name, "duration", reason, span.option("NAME")))
            if requests.listed is None:
                decision.notes.append(f"The duration {reason}.")
            continue
        if is_asked:
            requests.needed.add(name)
        judge.judge(Cells(name, "number", span.lengths.alias(name), doubt=span.doubt), span)
        if decision.roles[-1].becomes:
            decision.notes.append(f"Column {name!r} made: {decision.roles[-1].reason}.")


def _obstacle(typed: TypedTable, span: Span, own: Sequence[str]) -> str | None:
    """Say why a duration that nobody asked for should not be made."""
    if span.doubt:
        return span.doubt
    for name in own:
        if name != GAP and span.stated_by(typed[name].as_duration or typed[name]):
            return f"{name!r} holds it already"
    return None


def _finish(
    decision: Decision, typed: TypedTable, choice: Choice, requests: Requests, timing: Timing
) -> None:
    """Put records and columns in their order, and add what only the whole shows."""
    places = {name: k for k, name in enumerate(typed.names)}
    decision.roles.sort(key=lambda role: places.get(role.name, len(places)))
    if requests.listed is not None:
        listed = {name: k for k, name in enumerate(requests.listed)}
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
    if arrival and starts and starts[0] is not arrival and not choice.durations:
        option = Span(arrival, starts[0]).option("wait")
        decision.notes.append(f"The wait before the start was not made; {option} makes it.")
