"""Reading rows as intervals of equal length, each with its number of arrivals."""

import numpy as np

from kronmap.errors import TraceError
from kronmap.traces.trace import GAP, Trace

_JITTER = 0.25  # Of an interval, by which a stamp may be off its place...
_ON_GRID = 0.9  # ...and the share of the stamps that must be as near.


def as_counts(rows: Trace, source: str) -> Trace:
    """Take rows with times as intervals. Rows of one interval are added up."""
    if rows.times is None or rows.names[0] != GAP:
        raise TraceError(f"{source}: counts need the time of each interval. Name it with --time.")
    steps = rows[GAP][rows[GAP] > 0]
    if not len(steps):
        raise TraceError(f"{source}: counts need at least two intervals.")
    usual = steps[steps < 1.5 * np.quantile(steps, 0.3)]
    interval = float(np.median(usual))
    lengths = rows[GAP] / interval
    if np.mean(np.abs(lengths - np.rint(lengths)) < _JITTER) < _ON_GRID:
        raise TraceError(
            f"{source}: the times are not evenly spaced, so the rows are no intervals."
        )

    is_first = np.append(True, lengths[1:] > 0.5)
    counts = np.add.reduceat(rows.values[:, 1], np.flatnonzero(is_first))
    firsts = rows[is_first]
    notes = [note for note in rows.notes if "taken as arrival times" not in note]
    notes.append(
        f"Each row is an interval of {interval:g}, and {rows.names[1]!r} counts its arrivals."
    )
    if missing := int(np.rint(lengths).sum()) + 1 - len(counts):
        notes.append(f"Missing intervals ({missing:,}) count as unknown, not as empty.")
    if (fractions := counts[counts % 1 != 0]).size:
        notes.append(
            f"The count {fractions[0]:g} is no whole number. If it is a rate, multiply it by the "
            "interval. If its mark stands for thousands, name the decimal mark with --decimal."
        )
    if len(counts) < len(rows):
        notes.append(f"Rows that share an interval ({len(rows) - len(counts):,}) were added to it.")
    return Trace(
        counts,
        rows.names[1:2],
        times=firsts.times,
        notes=notes,
        utc_offsets=firsts.utc_offsets,
        interval=interval,
    )
