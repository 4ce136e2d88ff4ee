"""Rows with blank cells, as a trace that has something in each, and the places of the blanks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.traces.frames import frame_columns, has_named_columns
from kronmap.traces.trace import Trace, stacked


class Patched(NamedTuple):
    """A trace, and the mask of its cells that were blank."""

    trace: Trace
    is_blank: Array


def _is_blank(value: Any) -> bool:
    return value is None or (str(value) in ("nan", "<NA>") and not isinstance(value, str))


def patched(data: Any, names: Sequence[str]) -> Patched:
    """Read a trace, a frame or an array. `names` are the columns that are wanted.

    Those of an array, or of a frame that has none of them, go by their places.
    """
    if isinstance(data, Trace):
        return Patched(data, np.zeros(data.values.shape, bool))
    if not has_named_columns(data):
        try:
            values = np.ma.filled(np.ma.asarray(data, float), np.nan)
        except (TypeError, ValueError):
            raise TraceError("Rows must be a regular array of real numbers.") from None
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[1:] != (len(names),):
            raise TraceError(f"Rows of shape {values.shape} do not fit {len(names)} column(s).")
        return Patched(Trace(np.where(np.isnan(values), 0, values), names), np.isnan(values))
    frame = frame_columns(data)
    wanted = {name.casefold() for name in names}
    columns = {
        k: own for k, own in frame.columns.items() if k.casefold() in wanted
    } or frame.columns
    masks = {
        name: np.vectorize(_is_blank, [bool])(own) if own.dtype == object else own != own
        for name, own in columns.items()
    }
    filled = {
        name: np.where(mask, 0 if mask.all() else columns[name][mask.argmin()], columns[name])
        for name, mask in masks.items()
    }
    values, labels = stacked(filled)
    trace = Trace(values, list(columns), labels=labels, times=frame.times, zone=frame.zone)
    return Patched(trace, np.column_stack(list(masks.values())))
