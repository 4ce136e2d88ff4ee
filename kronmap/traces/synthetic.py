"""Cutting an endless stream of rows into a trace with time stamps."""

import datetime
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.traces.instants import as_duration, as_instant
from kronmap.traces.trace import GAP, Trace


def stamped_trace(
    blocks: Iterator[Array],
    names: Sequence[str],
    means: Array,
    labels: Mapping[str, Sequence[str]],
    rows: int | None,
    duration: Any,
    start: Any,
    unit: float = 1.0,
) -> Trace:
    """Take `rows` rows, or those within `duration`; the column `gap` gives their times.

    `unit` is the seconds in the unit of the gaps, for dates and for durations such as "2h".
    """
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
        is_plain = isinstance(duration, int | float | np.floating) or str(duration)[-1].isdigit()
        has_unit = isinstance(duration, datetime.timedelta) or not is_plain
        length = as_duration(duration) / (unit if has_unit else 1.0)
        expected = length / means[k] if means[k] else np.inf
        require_memory(int(min(32 * len(names) * expected, 1e300)), "A trace of this duration")
    while elapsed <= length and (rows is None or taken < rows):
        parts.append(next(blocks))
        taken = taken + len(parts[-1])
        elapsed = elapsed + parts[-1][:, k].sum()
    values = np.concatenate(parts)[:rows]
    if GAP not in names:
        return Trace(values, names, labels=labels)
    offsets: Array = np.cumsum(values[:, k])
    values = values[: np.searchsorted(offsets, length, side="right")]
    offsets = offsets[: len(values)]
    if isinstance(origin, np.datetime64):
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
    return Trace(values, names, times=origin + offsets, labels=labels)
