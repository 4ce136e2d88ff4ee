"""Finding the rows that together are one request: a *case*.

They are *updates* if they all repeat the request's arrival, and *events* if each has its own time.
Rows that each bring their own work are requests of their own, and so are a user's visits.
"""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import TypedTable, glimpse
from kronmap.io.logs.choice import AUTO, Choice
from kronmap.io.logs.roles.asked import ResolvedChoice, find_column
from kronmap.io.logs.times.instants import Times
from kronmap.io.logs.times.timing import Timing
from kronmap.traces import names

_NEARLY_ALL = 0.9
_MOST = 0.6  # Cases at both ends of a short log lack an event.
_EVENT_WORDS = {"activity", "event", "action", "state", "status", "step", "stage", "transition"}
_MOST_KINDS_OF_EVENTS = 8  # With more, the first and the last event count, whatever their names.


class Cases(NamedTuple):
    """The case of each row.

    Attributes:
        key: The column that names it.
        numbers: One number for each case.
        are_updates: Whether the rows of a case share their arrival.
        stages: Which moment each event is, where its name shows that.
    """

    key: str
    numbers: pl.Series
    are_updates: bool
    stages: pl.Series | None = None


def find_cases(typed: TypedTable, timing: Timing, choice: Choice) -> Cases | None:
    """Return the cases that the user or the format names, or that the rows show."""
    table = typed.table
    given = table.format.case if choice.case == AUTO else choice.case
    arrival = timing.arrival
    if given is not None and arrival is None:
        raise TraceError(f"{table.source}: cases need the time of each row. Name it with --time.")
    if choice.case is None or choice.counts is not None or arrival is None:
        return None
    if given is not None:
        return _cases_by(typed, find_column(table, given), arrival)

    work = work_columns(typed, timing, choice)
    ranks = {"ticket": 0, "request": 1, "other": 2, "actor": 3}
    keys = {name: own for name in typed.names if (own := names.identity(name))}
    for key in sorted(keys, key=lambda name: ranks[keys[name]]):
        if key not in arrival.columns and (found := _shown_by(typed, key, arrival, work)):
            return found
    return None


def work_columns(typed: TypedTable, timing: Timing, choice: Choice) -> dict[str, pl.Series]:
    """Return the columns that say how much work a row is: its durations, and its ends."""
    ends = {t.name: t.cells.data for t in timing.others if names.stage(t.name) == "end"}
    needed = ResolvedChoice.of(choice, typed.names, typed.table.source).needed - set(choice.kinds)
    durations = [
        name
        for name in typed.names
        if name in needed or is_duration(typed, name)
        if name not in timing.columns and typed[name].kind != "text"
    ]
    return ends | {name: typed[name].data for name in durations}


def is_duration(typed: TypedTable, name: str) -> bool:
    """Tell by the format, the name or the type whether a column of numbers holds durations."""
    is_named = typed.table.format.unit(name) or names.unit(name) or names.hint(name) == "duration"
    return bool(is_named) or (typed[name].as_duration or typed[name]).kind == "duration"


def _numbered(*columns: pl.Series) -> pl.Series:
    """Number the rows by the first that is equal in all columns. One with a blank stands alone."""
    frame = pl.DataFrame({str(k): column for k, column in enumerate(columns)}).with_row_index()
    first = pl.col("index").first().over(frame.columns[1:])
    return frame.select(pl.when(pl.col("0").is_null()).then("index").otherwise(first)).to_series()


def share_that_agree(numbers: pl.Series, columns: Sequence[pl.Series]) -> float:
    """Return the share of the cases of several rows in which no column has two values."""
    frame = pl.DataFrame({"case": numbers} | {str(k): own for k, own in enumerate(columns)})
    agree = [pl.col(name).drop_nulls().n_unique() <= 1 for name in frame.columns[1:]]
    cases = frame.group_by("case").agg(rows=pl.len(), agree=pl.all_horizontal(True, *agree))
    shares = cases.filter(pl.col("rows") > 1)["agree"]
    return float(shares.mean()) if len(shares) else 1.0  # type: ignore[arg-type]


def _cases_by(typed: TypedTable, key: str, arrival: Times) -> Cases:
    numbers = _numbered(typed.labels(key).data)
    if share_that_agree(numbers, [arrival.cells.data]) >= _NEARLY_ALL:
        return Cases(key, numbers, are_updates=True)
    return Cases(key, numbers, False, _stages(typed, numbers))


def _shown_by(
    typed: TypedTable, key: str, arrival: Times, work: dict[str, pl.Series]
) -> Cases | None:
    """Return the cases that a column names, if it names any."""
    kind = names.identity(key)
    has_events = bool(_event_columns(typed))
    if kind == "actor" and not has_events:
        return None
    values = typed.labels(key).data
    some = _numbered(glimpse(values))
    if not has_events and share_that_agree(some, [glimpse(arrival.cells.data)]) < _NEARLY_ALL:
        return None
    if values.drop_nulls().n_unique() == values.count():
        return None

    numbers = _numbered(values)
    if kind != "actor" and share_that_agree(numbers, [arrival.cells.data]) >= _NEARLY_ALL:
        numbers = _numbered(values, arrival.cells.data)
        has_one_work = share_that_agree(numbers, list(work.values())) >= _NEARLY_ALL
        is_one = kind == "ticket" or (has_one_work and (kind == "request" or bool(work)))
        return Cases(key, numbers, are_updates=True) if is_one else None
    if not has_events:
        return None

    is_request = kind in ("ticket", "request")
    if not is_request:
        numbers = _visits(typed, numbers, arrival)
    stages = _stages(typed, numbers)
    is_shown = stages is not None or (is_request and _are_steps(typed, numbers))
    if is_shown and share_that_agree(numbers, list(work.values())) >= _NEARLY_ALL:
        return Cases(key, numbers, False, stages)
    return None


def _event_columns(typed: TypedTable) -> list[str]:
    """Return the columns of text that may say what has happened in a row."""
    texts = [series for series in typed.table.frame if not series.dtype.is_numeric()]
    named = [own.name for own in texts if not _EVENT_WORDS.isdisjoint(names.words(own.name))]
    staged = [own.name for own in texts if _stage_by_event(own) is not None]
    return [name for name in dict.fromkeys([*staged, *named]) if typed[name].kind == "text"]


def _stage_by_event(series: pl.Series) -> dict[str, str] | None:
    """Return the stage of each value of a column, if some are beginnings and some ends."""
    if series.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return None
    if series.head(256).n_unique() > _MOST_KINDS_OF_EVENTS:
        return None
    events = glimpse(series).drop_nulls().unique().cast(pl.String).head(256)
    stages: dict[str, str] = {event: names.event_stage(event) for event in events}
    has_both = "end" in stages.values() and not {"arrival", "start"}.isdisjoint(stages.values())
    return stages if has_both and len(stages) <= _MOST_KINDS_OF_EVENTS else None


def _row_stages(typed: TypedTable) -> pl.Series | None:
    for series in typed.table.frame:
        if stages := _stage_by_event(series):
            return series.cast(pl.String).replace_strict(stages, default="none")
    return None


def _stages(typed: TypedTable, numbers: pl.Series) -> pl.Series | None:
    """Return the stage of each row, if most cases begin once and end once."""
    stages = _row_stages(typed)
    if stages is None:
        return None
    counts = {name: (pl.col("stage") == name).sum() for name in ("arrival", "start", "end")}
    cases = pl.DataFrame({"case": numbers, "stage": stages}).group_by("case").agg(**counts)
    is_whole = (pl.max_horizontal("arrival", "start") == 1) & (pl.col("end") == 1)
    return stages if cases.select(is_whole.mean()).item() >= _MOST else None


def _visits(typed: TypedTable, numbers: pl.Series, arrival: Times) -> pl.Series:
    """Split the rows of someone who comes back: a new case begins after each end."""
    stages = _row_stages(typed)
    if stages is None:
        return numbers
    frame = pl.DataFrame({"who": numbers, "time": arrival.cells.data, "ends": stages == "end"})
    earlier_ends = (pl.col("ends").cum_sum() - pl.col("ends")).over("who", order_by="time")
    return _numbered(numbers, frame.select(earlier_ends).to_series())


def _are_steps(typed: TypedTable, numbers: pl.Series) -> bool:
    """Tell whether most rows are in cases of several, whose rows tell of different events."""
    if numbers.is_duplicated().mean() < _MOST:  # type: ignore[operator]
        return False
    shares = (share_that_agree(numbers, [typed[name].data]) for name in _event_columns(typed))
    return min(shares) < 1 - _MOST
