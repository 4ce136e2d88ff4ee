"""Making one row of each case.

It arrives with its first row, and ends with its last. Other cells come from the newest update, or
from the first event, that has them. Amounts that differ among events are added up.
"""

from collections.abc import Mapping
from dataclasses import replace

import polars as pl

from kronmap.io.logs.cells.columns import TypedTable
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.rows.cases import Cases, is_duration, share_that_agree, work_columns
from kronmap.io.logs.table import Table, unused_name
from kronmap.io.logs.times.instants import Times
from kronmap.io.logs.times.timing import Timing
from kronmap.traces import names
from kronmap.traces.notes import Loss

_ALIKE = 0.9  # If a column has one value in so many cases, its rows only repeat that.


class _CaseRows:
    """Chooses one row of each case. Cases keep the order of their first rows."""

    def __init__(self, cases: Cases, arrival: Times) -> None:
        self._frame = pl.DataFrame({"case": cases.numbers, "time": arrival.cells.data})
        self._frame = self._frame.with_row_index("row")

    def each(self, figure: pl.Expr, **columns: pl.Series) -> pl.Series:
        """Return a figure of each case's `row`, `time` and these columns."""
        frame = self._frame.with_columns(**columns)
        return frame.group_by("case", maintain_order=True).agg(figure.alias("figure"))["figure"]

    def extreme(self, times: pl.Series, *, latest: bool) -> pl.Series:
        """Return the row with the earliest or the latest of some times; null if it has none."""
        place = pl.col("at").arg_max() if latest else pl.col("at").arg_min()
        return self.each(pl.col("row").get(place), at=times)


def merged_table(
    typed: TypedTable, timing: Timing, cases: Cases, choice: Choice, lengths: Mapping[str, float]
) -> Table:
    """Return a table with a row for each case. `lengths` are the durations' units, in ticks."""
    table = typed.table
    arrival = timing.arrival
    assert arrival is not None
    rows = _CaseRows(cases, arrival)
    columns = {}
    for name in typed.names:
        if name not in timing.columns:
            columns[name] = _merged_column(typed, name, cases, rows, lengths.get(name, 1.0))
    for times in (*timing.others, *(own for own, _ in timing.even), arrival):
        is_early = times is arrival or names.stage(times.name) in ("arrival", "start")
        picked = rows.extreme(times.cells.data, latest=not is_early)
        columns |= {name: table.frame[name].gather(picked) for name in times.columns}
    frame = pl.DataFrame({name: columns[name] for name in typed.names})

    if not cases.are_updates and not work_columns(typed, timing, choice):
        for stage, picked in _later_events(arrival, cases, rows).items():
            frame = frame.with_columns(
                table.frame[name].gather(picked).alias(unused_name(f"{stage}_{name}", typed.names))
                for name in arrival.columns
            )
    firsts = rows.each(pl.col("row").first())
    what = "updates or repeats" if cases.are_updates else "events"
    note = (
        f"{table.frame.height:,} rows are {frame.height:,} requests: those with one {cases.key!r}"
        f" are {what} of one request. --case none keeps them apart."
    )
    merged = replace(
        table, frame=frame, place=lambda row: table.place(firsts[row]), notes=[*table.notes, note]
    )
    return merged if cases.stages is None else _with_beginnings(merged, cases.stages, rows)


def _merged_column(
    typed: TypedTable, name: str, cases: Cases, rows: _CaseRows, length: float
) -> pl.Series:
    cells = typed[name].as_duration or typed[name]
    is_timed = cells.kind != "text" and is_duration(typed, name)
    is_amount = cells.kind == "number" and names.hint(name) in ("amount", "none")
    is_summed = is_timed or (is_amount and not cases.are_updates and name != cases.key)
    if not is_summed or share_that_agree(cases.numbers, [cells.data]) >= _ALIKE:
        known = pl.col("row").filter("known")
        first = known.sort_by(pl.col("time").filter("known"), maintain_order=True).first()
        picked = rows.each(
            known.last() if cases.are_updates else first, known=cells.data.is_not_null()
        )
        return typed.table.frame[name].gather(picked)
    value = pl.col("value")
    total = _time_in_use(length) if is_timed and not names.is_wait(name) else value.sum()
    sums = rows.each(pl.when(value.count() > 0).then(total), value=cells.data.cast(pl.Float64))
    return sums.round().cast(pl.Int64).cast(pl.Duration("ns")) if cells.kind == "duration" else sums


def _time_in_use(length: float) -> pl.Expr:
    """Return for how long any step of a case runs: the sum of those in a row, the outer of nested.

    Each step starts at its `time`, and lasts for its `value` times `length`.
    """
    starts = ((pl.col("time") - pl.col("time").min()) / length).sort_by("time")
    ends = starts + pl.col("value").fill_null(0).sort_by("time")
    covered = pl.max_horizontal(starts, ends.cum_max().shift(1))
    return (ends - covered).clip(0).sum()


def _later_events(arrival: Times, cases: Cases, rows: _CaseRows) -> dict[str, pl.Series]:
    """Return the row at which each case's service starts, if events show that, and its end."""
    times = arrival.cells.data
    if cases.stages is None:  # A case of one event has not ended yet.
        is_alone = ~cases.numbers.is_duplicated()
        return {"end": rows.extreme(times.set(is_alone, None), latest=True)}
    stages = ["start", "end"] if {"arrival", "start"} <= set(cases.stages.unique()) else ["end"]
    return {
        stage: rows.extreme(times.set(cases.stages != stage, None), latest=stage == "end")
        for stage in stages
    }


def _with_beginnings(merged: Table, stages: pl.Series, rows: _CaseRows) -> Table:
    """Leave out the cases of which the log holds only the end."""
    has_begun = rows.each((pl.col("stage") != "end").any(), stage=stages)
    if has_begun.all():
        return merged
    note = (
        f"{(~has_begun).sum():,} request(s) left out, as the log holds only their end (first:"
        f" {merged.line((~has_begun).arg_true()[0])})."
    )
    return merged.rows_where(has_begun, Loss(note))
