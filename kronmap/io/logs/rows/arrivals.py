"""Which rows are arrivals, and in what order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.cells import patterns
from kronmap.io.logs.cells.columns import Cells, TypedTable
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.rows.blocks import RowChoice, taken
from kronmap.io.logs.rows.strays import carried_over, without_strays
from kronmap.io.logs.rows.timeline import Timeline, in_time_order, over_midnights
from kronmap.io.logs.times.instants import Times, fault_text
from kronmap.io.logs.times.zones import summer_time_note
from kronmap.linalg.arrays import Array
from kronmap.traces.instants import NO_TIMES, rows_between
from kronmap.traces.notes import Loss

_UNREADABLE_SHARE = 0.01  # More unreadable times than this show a wrong guess, not a damaged line.
_ROWS_FOR_A_FOOTER = 10  # From here on, one more is taken for a row of totals or the like.
_COMPARED_ROWS = 2**14
_NAMED_STRAYS = 5


@dataclass
class Arrivals:
    """The rows of the trace.

    Attributes:
        rows: Their numbers in the table, in order.
        timeline: The same rows with their times, if they have any.
        makes_gaps: Whether the gaps come from those times.
        starters: 1 if the first row only starts the gaps, and is no row of the trace; else 0.
        gap_ratio: The length of the unit of the file's own gaps, in that of the times.
    """

    rows: RowChoice
    timeline: Timeline | None = None
    makes_gaps: bool = False
    starters: int = 0
    notes: list[str] = field(default_factory=list)
    gap_ratio: float | None = None

    @property
    def data_rows(self) -> RowChoice:
        """The rows whose values the trace holds."""
        return self.rows[self.starters :]


def arrange_rows(
    typed: TypedTable,
    times: Times | None,
    own_gaps: Cells | None,
    ends: Callable[[], pl.Series] | None,
    choice: Choice,
) -> Arrivals:
    """Order the rows by their times.

    `own_gaps` is the file's column of gaps, if it has one, and `ends` gives the requests' ends.
    """
    arrivals = Arrivals(range(typed.table.frame.height))
    if times is not None:
        beside = None
        if own_gaps is not None:
            beside = _beside_gaps(typed, times, own_gaps)
        arrivals = beside or _by_times(typed, times, ends, choice)
    if own_gaps is not None and not arrivals.makes_gaps and len(arrivals.rows) > 1:
        arrivals.starters = int(own_gaps.data[int(arrivals.rows[0])] is None)
    if choice.window == (None, None):
        return arrivals
    if arrivals.timeline is None:
        raise TraceError(NO_TIMES)
    counted = arrivals.timeline[arrivals.starters :]
    offsets = counted.local_offsets(choice.zone)
    inside = rows_between(counted.times(), offsets, *choice.window)
    timeline = arrivals.timeline[inside.start : inside.stop + arrivals.starters]
    return replace(arrivals, rows=timeline.rows, timeline=timeline)


def series_rows(typed: TypedTable, dates: Times) -> Arrivals:
    """Take a plain series from its earliest row on, without a row of units or of totals."""
    stamps = dates.cells.data
    dated = stamps.is_not_null().arg_true()
    rows, notes = range(dated[0], dated[-1] + 1), list[str]()
    if len(rows) < len(stamps):
        first = typed.table.line(0 if rows.start else rows.stop)
        note = f"{len(stamps) - len(rows):,} row(s) at the ends left out, as they have no time"
        notes.append(Loss(f"{note} in {dates.name!r} (first: {first})."))
    if stamps.drop_nulls().is_sorted(descending=True):
        rows = rows[::-1]
        notes.append(f"Rows reversed, as {dates.name!r} runs backwards.")
    return Arrivals(rows, notes=notes)


def _beside_gaps(typed: TypedTable, times: Times, gaps: Cells) -> Arrivals | None:
    """Keep the file's own gaps, unless real time stamps contradict them."""
    notes: list[str] = []
    timeline = in_time_order(Timeline.of(times.cells), typed.table, True, notes)
    ratio = _gap_ratio(timeline[:_COMPARED_ROWS], gaps, times.tick)
    if ratio is None and not times.guessed:
        return None
    height = typed.table.frame.height
    if len(timeline) < height or (notes and ratio is None):
        return Arrivals(range(height), gap_ratio=ratio)
    return Arrivals(timeline.rows, timeline, notes=notes, gap_ratio=ratio)


def _gap_ratio(timeline: Timeline, gaps: Cells, tick: float) -> float | None:
    """Return the factor from the file's gaps to the differences of its times, if they agree."""
    measured = np.diff(timeline.ticks) / timeline.per_unit
    stated = taken(gaps.numbers, timeline.rows).cast(float).to_numpy()
    since_the_last = stated[1:]
    until_the_next = stated[:-1]
    ratios = (patterns.unit_ratio(measured, own, tick) for own in (since_the_last, until_the_next))
    return next(filter(None, ratios), None)


def _by_times(
    typed: TypedTable, times: Times, ends: Callable[[], pl.Series] | None, choice: Choice
) -> Arrivals:
    table = typed.table
    cells = times.cells
    notes: list[str] = []
    tolerated = round(_UNREADABLE_SHARE * len(cells.data)) + (len(cells.data) >= _ROWS_FOR_A_FOOTER)
    if cells.fault and len(cells.fault.rows) > tolerated:
        raise TraceError(fault_text(typed, cells, "Correct it, or name other times with --time."))
    timeline = Timeline.of(cells)
    if len(timeline) < len(cells.data):
        first = cells.data.is_null().arg_true()[0]
        note = (
            f"{len(cells.data) - len(timeline):,} of {len(cells.data):,} rows left out, as they"
            f" have no time in {times.name!r} (first: {table.line(first)})."
        )
        notes.append(Loss(note))
    if cells.kind == "clock" and len(timeline):
        timeline = over_midnights(timeline, notes)
    timeline = in_time_order(timeline, table, choice.sort, notes)
    if not choice.keep_strays and len(timeline):
        timeline = _cut_strays(typed, times, timeline, notes)
        timeline = _cut_lead_in(typed, timeline, ends, notes)
    if _ends_take_most_time(timeline) and not choice.keep_strays:
        notes.append(
            "The first and last 1 % of the rows take up most of the log's time, which lengthens"
            " the mean gap. --from and --until cut them off."
        )
    is_local = cells.kind == "date" and not cells.is_utc and not times.is_whole_days
    if is_local and len(timeline) and (summer_time := summer_time_note(timeline.ticks)):
        notes.append(summer_time)
    return Arrivals(
        timeline.rows, timeline, makes_gaps=True, starters=int(not choice.is_part), notes=notes
    )


def _kept_by_date(times: Times, timeline: Timeline) -> slice:
    """Return the part of an ordered timeline that is left without its strays."""
    per_second = times.per_second
    if per_second and times.cells.kind == "number":
        per_second *= int(timeline.per_unit)
    return without_strays(timeline.ticks, per_second)


def _cut_strays(typed: TypedTable, times: Times, timeline: Timeline, notes: list[str]) -> Timeline:
    kept = _kept_by_date(times, timeline)
    strays = [*range(kept.start), *range(kept.stop, len(timeline))]
    if strays:
        named = [
            f"{typed.table.line(timeline.rows[k])} ({timeline.text(k)})"
            for k in strays[:_NAMED_STRAYS]
        ]
        notes.append(stray_note(len(strays), named))
    return timeline[kept]


def _cut_lead_in(
    typed: TypedTable, timeline: Timeline, ends: Callable[[], pl.Series] | None, notes: list[str]
) -> Timeline:
    def end_ticks() -> Array | None:
        if ends is None or timeline.cells.digits is not None:
            return None
        return taken(ends(), timeline.rows).cast(pl.Float64).to_numpy()

    count = carried_over(timeline.ticks, end_ticks, typed.table.format.is_batch)
    if count:
        note = (
            f"{count:,} row(s) left out that arrived before {timeline.text(count)}. The log starts"
            " then, and holds only those of the earlier requests that were still under way."
            " --keep-strays keeps them."
        )
        notes.append(Loss(note))
    return timeline[count:]


def stray_note(count: int, named: Sequence[str]) -> str:
    """Tell of the rows that were left out for their dates."""
    listing = ", ".join(named[:_NAMED_STRAYS]) + (", ..." if count > _NAMED_STRAYS else "")
    return Loss(
        f"{count:,} stray row(s) left out, dated far from all the others: {listing}."
        " --keep-strays keeps them."
    )


def _ends_take_most_time(timeline: Timeline) -> bool:
    edge = len(timeline) // 100
    if not edge:
        return False
    first, early, late, last = timeline.ticks[[0, edge, -1 - edge, -1]].astype(float)
    return bool(last - first > 2 * (late - early))
