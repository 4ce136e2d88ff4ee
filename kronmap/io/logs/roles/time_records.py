"""Putting the roles of the time columns into words."""

from collections.abc import Mapping
from typing import NamedTuple

from kronmap.io.logs.roles.meaning import Role
from kronmap.io.logs.roles.record import ColumnRole
from kronmap.io.logs.table import option
from kronmap.io.logs.times.instants import Times
from kronmap.io.logs.times.spans import Span, follows, may_follow
from kronmap.io.logs.times.timing import Timing
from kronmap.traces import names
from kronmap.traces.trace import GAP
from kronmap.traces.units import unit_symbol

_STAGE_ROLES: dict[str, Role] = {"start": "start time", "end": "end time"}


class TimeRecord(NamedTuple):
    """A column's role, and the reason for a note if nothing is made of the column."""

    role: ColumnRole
    left_out_as: str | None


def time_records(
    timing: Timing, spans: Mapping[str, Span], makes_gaps: bool
) -> dict[str, TimeRecord]:
    """Return the record of each column that holds times. A later use replaces an earlier one."""
    records: dict[str, TimeRecord] = {}
    for times in timing.others:
        role = _STAGE_ROLES.get(names.stage(times.name), "other time")
        records |= _records(times, role, times.reason, _other_time(times, timing))
    for times, step in timing.even:
        reason = _even_reason(times, step, timing)
        records |= _records(times, "other time", reason, reason)
    for name, span in spans.items():
        records |= _records(span.start, "start time", f"the start of {name!r}")
        records |= _records(span.end, "end time", f"the end of {name!r}")
    arrival = timing.arrival
    if arrival is not None and makes_gaps:
        is_choice = timing.others and not timing.is_given
        reason = arrival.reason + (", and no other fitting time is earlier" if is_choice else "")
        records |= _records(arrival, "arrival time", reason, becomes=GAP)
    elif arrival is not None:
        reason = "the column 'gap' gives the gaps"
        records |= _records(arrival, "arrival time", reason, reason)
    return records


def _records(
    times: Times,
    role: Role,
    reason: str,
    left_out_as: str | None = None,
    becomes: str | None = None,
) -> dict[str, TimeRecord]:
    if becomes:
        overrule = "--time COL or --time none"
    else:
        overrule = option("--time", times.option)
    own = ColumnRole(times.name, role, reason, overrule, becomes)
    records = {times.name: TimeRecord(own, left_out_as)}
    for day in times.columns[:-1]:
        why = f"the dates of the times in {times.name!r}"
        part = ColumnRole(day, "part of a time", why, "--time DATE,CLOCK", becomes)
        records[day] = TimeRecord(part, None)
    return records


def _other_time(times: Times, timing: Timing) -> str:
    arrival = timing.arrival
    if arrival is None or not may_follow(times, arrival) or not follows(Span(arrival, times)):
        return "another time column"
    return f"a later time; {Span(arrival, times).option('NAME')} would make a duration of it"


def _even_reason(times: Times, step: float, timing: Timing) -> str:
    unit = "" if times.cells.kind == "number" else " s"
    reason = f"evenly spaced times, {step:g}{unit} apart"
    if timing.arrival is not None:
        return reason
    return (
        f"{reason}, so the rows are not arrivals. They are taken as a plain series; if a"
        " column counts the arrivals in each interval, name it with --counts"
    )


def arrival_notes(timing: Timing, unit: str | None, are_ends: bool) -> list[str]:
    """Say which times give the gaps, in which unit, and what is in doubt about them."""
    times = timing.arrival
    if times is None:
        return []
    if unit is None:
        named = "its own unit, which --unit gap=UNIT names"
    elif times.cells.kind == "number":
        named = f"{unit_symbol(unit)}, the unit of {times.name!r}"
    else:
        named = "seconds"
    notes = [
        f"Column {' with '.join(map(repr, times.columns))} taken as arrival times; 'gap' is the"
        f" time since the row before, in {named}."
    ]
    if times.guessed:
        notes.append(f"That is a guess: {times.reason}. --time none overrules it.")
    if names.stage(times.name) == "end" and not timing.is_given and not are_ends:
        notes.append("By their name these are ends, but no earlier time nor a duration was found.")
    if times.cells.doubt:
        notes.append(f"In column {times.columns[0]!r}, {times.cells.doubt}.")
    return notes
