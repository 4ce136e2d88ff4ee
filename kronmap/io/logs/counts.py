"""Reading rows as intervals of equal length, each with its arrivals and their mean work."""

from dataclasses import replace

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import TypedTable
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.roles.asked import find_column
from kronmap.io.logs.roles.record import Decision
from kronmap.io.logs.rows.blocks import row_numbers
from kronmap.io.logs.rows.cases import is_duration
from kronmap.io.logs.table import Table
from kronmap.linalg.arrays import Array
from kronmap.traces import names
from kronmap.traces.trace import GAP, Trace, trace_with
from kronmap.traces.units import unit_symbol

_JITTER = 0.25  # Of an interval, by which a stamp may be off its place...
_ON_GRID = 0.9  # ...and the share of the stamps that must be as near.
_FEWEST_RISES = 6
_RESETS = 0.2  # For each rise. Counts that fall more often are no running total.


def for_counts(table: Table, choice: Choice) -> tuple[Table, Choice]:
    """Ask for the counts, and offer only the durations beside them."""
    assert choice.counts is not None
    counts = find_column(table, choice.counts)
    typed = TypedTable(table)
    durations = [name for name in typed.names if is_duration(typed, name) or name in choice.units]
    convention = replace(table.format, data=[counts, *durations])
    columns = choice.columns and [counts, *choice.columns]
    kinds = {counts: "discrete"}  # They may well be constant.
    settled = replace(choice, counts=counts, columns=columns, kinds=kinds, is_part=True)
    return replace(table, convention=convention), settled


def as_counts(rows: Trace, decision: Decision) -> Trace:
    """Take rows with times as intervals. Rows of one interval are added up, and means weighed."""
    source = decision.table.source
    if rows.times is None or rows.names[0] != GAP:
        raise TraceError(f"{source}: counts need the time of each interval. Name it with --time.")
    interval = _interval(rows[GAP], source)
    places = np.cumsum(np.rint(rows[GAP] / interval)).astype(np.int64)
    name = rows.names[1]
    unit = rows.units.get(GAP)
    length = f"{interval:g} {unit_symbol(unit)}" if unit else f"{interval:g}"
    notes = [note for note in rows.notes if "taken as arrival times" not in note]
    notes.append(f"Each row is an interval of {length}, and {name!r} counts its arrivals.")

    counts = rows[name]
    increases = _increases(counts, places, _series(decision))
    if increases is not None:
        counts = increases
        notes.append(f"Column {name!r} is a running total, so its differences are the counts.")
    is_known = ~np.isin(places, places[np.isnan(counts)])
    if not is_known.any():
        raise TraceError(f"{source}: no interval has all its counts in {name!r}.")
    rows, counts, places = rows[is_known], counts[is_known], places[is_known]

    firsts = np.flatnonzero(np.diff(places, prepend=-1))
    weights = counts + 1e-9  # An empty interval keeps the plain mean.
    means = np.add.reduceat(rows.values[:, 2:] * weights[:, None], firsts)
    means /= np.add.reduceat(weights, firsts)[:, None]
    totals = np.add.reduceat(counts, firsts)
    if len(totals) == len(rows):
        means = rows.values[:, 2:]
    return trace_with(
        rows[firsts],
        values=np.column_stack([totals, means]),
        names=rows.names[1:],
        notes=[*notes, *_count_notes(totals, places)],
        interval=interval,
        blanks={},
        censored={},
    )


def _interval(gaps: Array, source: str) -> float:
    steps = gaps[gaps > 0]
    if not len(steps):
        raise TraceError(f"{source}: counts need at least two intervals.")
    interval = float(np.median(steps[steps < 1.5 * np.quantile(steps, 0.3)]))
    lengths = gaps / interval
    if np.mean(np.abs(lengths - np.rint(lengths)) < _JITTER) < _ON_GRID:
        raise TraceError(
            f"{source}: the times are not evenly spaced, so the rows are no intervals."
        )
    return interval


def _count_notes(totals: Array, places: Array) -> list[str]:
    notes = []
    if missing := int(np.ptp(places)) + 1 - len(totals):
        notes.append(f"Missing intervals ({missing:,}) count as unknown, not as empty.")
    if (fractions := totals[totals % 1 != 0]).size:
        notes.append(
            f"The count {fractions[0]:g} is no whole number. If it is a rate, multiply it by the "
            "interval. If its mark stands for thousands, name the decimal mark with --decimal."
        )
    if len(totals) < len(places):
        notes.append(
            f"Rows that share an interval ({len(places) - len(totals):,}) were added to it."
        )
    return notes


def _series(decision: Decision) -> Array:
    """Number the trace's rows by their labels, such as the host, as each has its own total."""
    counts = decision.columns[0].values
    rows = row_numbers(decision.arrivals.data_rows)
    if counts.null_count():
        rows = rows[counts.is_not_null().to_numpy()]
    labels = [
        role.name
        for role in decision.roles
        if role.role in ("category", "identifier") and names.hint(role.name) != "calendar"
        if decision.table.frame[role.name].n_unique() <= len(rows) / 2
    ]
    if not labels:
        return np.zeros(len(rows), np.int64)
    return decision.table.frame.select(pl.struct(labels).hash()).to_series().to_numpy()[rows]


def _increases(totals: Array, places: Array, series: Array) -> Array | None:
    """Return what each total gains in the interval that starts with it; None if it is no total.

    A total only rises, or falls to a small part when it is reset. What it gains over a missing
    sample, or after its last one, is NaN; or 0 if other series go on without it.
    """
    order = np.lexsort((places, series))
    before, after = totals[order][:-1], totals[order][1:]
    goes_on = series[order][:-1] == series[order][1:]
    rises = np.count_nonzero(goes_on & (after > before))
    is_reset = goes_on & (after < before)
    if rises < _FEWEST_RISES or is_reset.sum() > _RESETS * rises:
        return None
    if (after[is_reset] > before[is_reset] / 2).any():
        return None
    gains = np.where(is_reset, after, after - before)
    gains = np.where(np.diff(places[order]) == 1, gains, np.nan)
    increases = np.empty(len(totals))
    increases[order] = np.append(np.where(goes_on, gains, 0.0), 0.0)
    increases[places == places.max()] = np.nan
    return increases
