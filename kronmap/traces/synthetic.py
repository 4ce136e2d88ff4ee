"""Cutting an endless stream of rows into a trace with time stamps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.traces.instants import as_instant
from kronmap.traces.trace import GAP, Trace
from kronmap.traces.units import Units, as_duration, seconds_in


class DrawnColumns(NamedTuple):
    """What is known of the columns that are drawn."""

    names: Sequence[str]
    means: Array
    labels: Mapping[str, Sequence[str]]
    units: Units
    signed: Sequence[str]


def stamped_trace(
    blocks: Iterator[Array],
    columns: DrawnColumns,
    rows: int | None,
    duration: Any,
    start: Any,
    utc_offset: float,
) -> Trace:
    """Take `rows` rows, or those within `duration`; the column `gap` gives their times.

    For dates, and for durations such as "2h", gaps of an unknown unit count as seconds.
    """
    names, means, labels, units, signed = columns
    unit = seconds_in(units.get(GAP))
    if GAP not in names and (rows is None or start is not None):
        raise TraceError(
            f"A duration or a start needs a column named 'gap'; there are {', '.join(names)}."
        )
    origin = as_instant(0 if start is None else start)
    parts = [np.zeros((0, len(names)))]
    taken = 0
    elapsed = 0.0
    k = names.index(GAP) if GAP in names else 0
    length = np.inf
    if rows is None:
        length = as_duration(duration, units.get(GAP))
        expected = length / means[k] if means[k] else np.inf
        require_memory(int(min(32 * len(names) * expected, 1e300)), "A trace of this duration")
    while elapsed <= length and (rows is None or taken < rows):
        parts.append(next(blocks))
        taken = taken + len(parts[-1])
        elapsed = elapsed + parts[-1][:, k].sum()
    values = np.concatenate(parts)[:rows]
    if GAP not in names:
        return Trace(values, names, labels=labels, units=units, signed=signed)
    offsets: Array = np.cumsum(values[:, k])
    values = values[: np.searchsorted(offsets, length, side="right")]
    offsets = offsets[: len(values)]
    if isinstance(origin, np.datetime64):
        units = {GAP: "s", **units}
        if len(offsets) and origin.astype(np.int64) + 1e9 * unit * offsets[-1] >= 2**63:
            raise TraceError(
                "The trace would end after the year 2262. Start it from a number instead."
            )
        offsets = np.cumsum(np.rint(1e9 * unit * values[:, k]).astype(np.int64)).astype(
            "timedelta64[ns]"
        )
    elif (
        isinstance(origin, int) and (values[:, k] % 1 == 0).all() and abs(origin) + elapsed < 2**62
    ):
        offsets = offsets.astype(np.int64)
    return Trace(
        values,
        names,
        times=origin + offsets,
        labels=labels,
        units=units,
        signed=signed,
        utc_offsets=utc_offset or None,
    )
