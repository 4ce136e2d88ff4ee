"""Requests that were never served, or not yet in full.

One that gave up had work, which is unknown. One that was cancelled before it started, or that hung
up before it joined the queue, had none. One that is still running has at least its time so far.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from kronmap.io.logs.cells.columns import TypedTable, glimpse
from kronmap.io.logs.rows.blocks import RowChoice, taken
from kronmap.io.logs.times.spans import Span
from kronmap.traces import names
from kronmap.traces.notes import Patience
from kronmap.traces.units import unit_symbol

_GAVE_UP = (
    r"(?i)^\s*(h[au]ng([-_ ]?up)?|(caller[-_ ]?)?abandon\w*([-_ ].*)?|aband?|reneged?|gave[-_ ]up"
    r"|balk(ed)?|missed|unanswered|no[-_ ]?answer|not[-_ ]answered|lwbs|left[-_ ]without.*)\s*$"
)
_CANCELLED = r"(?i)^\s*(cancel|revoked|withdrawn)"
_RUNNING = r"(?i)^\s*(running|in[-_ ]progress)\s*$"
_LONGEST_OPEN = 2  # Times the longest that has ended.
_RECENT = 0.8  # The share of the rows without an end that must be within that.
_LATE = 0.75  # The share of all rows that must have started before the middle one of them.
_YES = r"(?i)^\s*(y|yes|t|true|1(\.0)?)\s*$"
_NO = r"(?i)^\s*(n|no|f|false|0(\.0)?)\s*$"
_FLAGS = {"abandoned": _YES, "abandon": _YES, "reneged": _YES, "answered": _NO, "served": _NO}
_FLAG_WORDS = {"is", "was", "call", "flag", "y", "n"}
_MOST_OUTCOMES = 50
_FEWEST_GIVING_UP = 5


class Outcomes(NamedTuple):
    """Which rows of the table gave up, and which had no work. `columns` are those that tell."""

    gave_up: pl.Series | None
    without_work: pl.Series | None
    columns: list[str]
    is_batch: bool
    running: pl.Series | None

    def so_far(self, values: pl.Series, span: Span | None) -> tuple[pl.Series, pl.Series | None]:
        """Return a duration with the time so far of what is still running, and those rows.

        A column may say which they are. Else they are those without an end, if these are recent.
        """
        is_done = self.running is None and (span is None or not values.null_count())
        if is_done or names.is_wait(values.name):
            return values, None
        running = self.running
        if span is not None and (until_end := span.open_lengths) is not None:
            is_open = values.is_null() & until_end.is_not_null()
            if running is None and _are_recent(span, is_open, until_end, values):
                running = is_open
            if running is not None:
                values = until_end.alias(values.name).zip_with(running & is_open, values)
        if running is not None:
            running &= (values >= 0).fill_null(False)
        return values, running if running is not None and running.any() else None

    def applied(self, values: pl.Series, span: Span | None) -> tuple[pl.Series, pl.Series | None]:
        """Return a duration with 0 where there was no work, and null where it is unknown.

        With it come the rows whose work is unknown because they gave up.
        """
        if names.is_wait(values.name):
            return values, None
        is_blank = values.is_null() if span is None else span.start.cells.data.is_null()
        is_empty = values.is_null() | (values <= 0).fill_null(True)
        gave_up = self.gave_up
        if gave_up is not None and not (_mostly(is_empty, gave_up) > _mostly(is_empty, ~gave_up)):
            gave_up = None  # This is another duration, which they have too.
        none = self.without_work
        if self.is_batch and span is not None:  # It has ended, and never started.
            ended = span.end.cells.data.is_not_null()
            none = ended if none is None else none | ended
        if none is not None:
            values = values.set(none & (is_blank if gave_up is None else is_empty), 0)
        if gave_up is None:
            return values, None
        return values.set(gave_up & is_empty, None), gave_up & is_empty


def _are_recent(span: Span, is_open: pl.Series, until_end: pl.Series, lengths: pl.Series) -> bool:
    """Tell whether the rows without an end started late, and not longer ago than others lasted."""
    if not (until_end.filter(is_open) > 0).any():
        return False
    starts = span.start.cells.data
    is_late = np.median(starts.rank().filter(is_open).to_numpy()) > _LATE * starts.count()
    longest = _LONGEST_OPEN * lengths.fill_null(0).to_numpy().max()
    return bool(is_late and np.mean(until_end.filter(is_open).to_numpy() <= longest) >= _RECENT)


def _mostly(marks: pl.Series, rows: pl.Series) -> bool:
    return 2 * marks.filter(rows).sum() > rows.sum()


def find_outcomes(typed: TypedTable, durations: Mapping[str, pl.Series]) -> Outcomes:
    """Look for a column that says what became of each request."""
    gave_up = _marked(typed, _GAVE_UP, _FLAGS)
    cancelled = _marked(typed, _CANCELLED, {})
    columns = [marks.name for marks in (gave_up, cancelled) if marks is not None]
    wait = next((name for name in durations if names.is_wait(name)), None)
    if gave_up is not None and wait is not None:
        has_waited = (durations[wait] > 0).fill_null(False)
        if _mostly(has_waited, gave_up):
            never_queued = gave_up & (durations[wait] == 0).fill_null(False)
            gave_up &= ~never_queued
            cancelled = never_queued if cancelled is None else cancelled | never_queued
            columns.append(wait)
    return Outcomes(
        gave_up, cancelled, columns, typed.table.format.is_batch, _marked(typed, _RUNNING, {})
    )


def _marked(typed: TypedTable, outcome: str, flags: Mapping[str, str]) -> pl.Series | None:
    """Mark the rows that have an outcome: in words, or by a flag that is named after it."""
    for series in typed.table.frame:
        flag = flags.get(" ".join(w for w in names.words(series.name) if w not in _FLAG_WORDS))
        is_text = series.dtype in (pl.String, pl.Categorical, pl.Enum)
        if flag is None and not (is_text and series.head(256).n_unique() <= _MOST_OUTCOMES):
            continue
        if glimpse(series).unique().cast(pl.String).str.contains(flag or outcome).any():
            return series.cast(pl.String).str.contains(flag or outcome).fill_null(False)
    return None


def patience_shown(
    outcomes: Outcomes, waits: pl.Series, rows: RowChoice, unit: str | None
) -> list[Patience]:
    """Estimate an exponential patience, for which the waits of those served are censored."""
    if outcomes.gave_up is None:
        return []
    waited = taken(waits, rows).cast(pl.Float64).fill_nan(None).clip(0)
    gave_up = int((taken(outcomes.gave_up, rows) & (waited > 0)).sum())
    if gave_up < _FEWEST_GIVING_UP:
        return []
    mean = float(waited.sum()) / gave_up
    symbol = f" {unit_symbol(unit)}" if unit else ""
    note = Patience(
        f"{gave_up:,} request(s) gave up while they waited, which shows a mean patience of"
        f" {mean:.3g}{symbol}. A queue takes it from --patience {waits.name}."
    )
    note.wait, note.mean = waits.name, mean
    return [note]
