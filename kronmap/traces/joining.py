"""Separate logs of one source, end to end in one trace."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.traces.frames import is_frame
from kronmap.traces.notes import Loss
from kronmap.traces.trace import Trace, in_units, picked, recoded, trace_with

_LONGEST_ROW = 30  # A few arrays that are longer are logs of one column.


class Joined(NamedTuple):
    """A trace, and the rows at which its second and later logs start."""

    trace: Trace
    joins: Array


def are_several(data: Any) -> bool:
    """Tell a list of logs from a list of rows."""
    if not isinstance(data, list | tuple) or not data:
        return False
    if isinstance(data[0], Trace) or is_frame(data[0]) or np.ndim(data[0]) == 2:
        return True
    return isinstance(data[0], np.ndarray) and data[0].size > max(len(data), _LONGEST_ROW)


def _aligned(traces: Sequence[Trace]) -> list[Trace]:
    """Give all traces the first one's order of columns, and the units that any of them knows."""
    first = traces[0]
    for number, own in enumerate(traces, 1):
        if own.interval is not None:
            raise TraceError(f"Log {number} holds counts. Only logs of single rows can be joined.")
        if sorted(own.names) != sorted(first.names):
            raise TraceError(
                f"Log {number} has the columns {', '.join(own.names)}, but the first has"
                f" {', '.join(first.names)}. Read them with the same columns."
            )
        for name in own.labels.keys() ^ first.labels.keys():
            raise TraceError(f"Column {name!r} is a category in only one of logs 1 and {number}.")
    units = {name: unit for own in reversed(traces) for name, unit in own.units.items()}
    return [trace_with(in_units(picked(own, first.names), units), units=units) for own in traces]


def _joined_masks(
    traces: Sequence[Trace], masks: Sequence[Mapping[str, Array]]
) -> dict[str, Array]:
    pairs = list(zip(traces, masks, strict=True))
    return {
        name: np.concatenate([own.get(name, np.zeros(len(trace), bool)) for trace, own in pairs])
        for name in set().union(*masks)
    }


def _joined_times(traces: Sequence[Trace]) -> dict[str, Any]:
    """Return the times and their offsets, if all traces have times of one kind."""
    times = [own.times for own in traces if own.times is not None]
    if len(times) < len(traces) or len({own.dtype.kind == "M" for own in times}) > 1:
        return {"times": None, "utc_offsets": None, "zone": None}
    offsets = [np.zeros(len(s)) if s.utc_offsets is None else s.utc_offsets for s in traces]
    has_offsets = any(own.utc_offsets is not None for own in traces)
    return {
        "times": np.concatenate(times),
        "utc_offsets": np.concatenate(offsets) if has_offsets else None,
    }


def end_to_end(traces: Sequence[Trace]) -> Trace:
    """Return the rows of traces that have the same columns and units."""
    first = traces[0]
    labels = {
        name: list(dict.fromkeys(label for own in traces for label in own.labels[name]))
        for name in first.labels
    }
    parts = [
        np.column_stack([recoded(own, name, labels.get(name)) for name in first.names])
        for own in traces
    ]
    return trace_with(
        first,
        values=np.vstack(parts),
        labels=labels,
        resolution=max(own.resolution for own in traces),
        signed=[name for own in traces for name in own.signed],
        blanks=_joined_masks(traces, [own.blanks for own in traces]),
        censored=_joined_masks(traces, [own.censored for own in traces]),
        **_joined_times(traces),
    )


def joined(traces: Sequence[Trace]) -> Joined:
    """Join logs, in the order of their times if they have any. The time between them is no gap."""
    notes = [
        Loss(f"Log {number}: {note}") if isinstance(note, Loss) else note
        for number, own in enumerate(traces, 1)
        for note in own.notes
    ]
    logs = [own for own in _aligned(traces) if len(own)] or [traces[0]]
    if _joined_times(logs)["times"] is not None:
        logs.sort(key=lambda own: np.min(own.times))  # type: ignore[arg-type]
    whole = trace_with(end_to_end(logs), notes=list(dict.fromkeys(notes)))
    return Joined(whole, np.cumsum([len(own) for own in logs])[:-1])
