"""Rows with blank cells, as a trace that has a stand-in in each, and knows their places."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.traces.frames import frame_columns, has_named_columns
from kronmap.traces.trace import Trace, default_names, mask_of, stacked


def stand_in_ranks(blanks: int, known: int) -> Array:
    """Return the ranks of the stand-ins: at even quantiles, in a fixed random order."""
    quantiles = np.random.default_rng(0).permutation((np.arange(blanks) + 0.5) / blanks)
    return np.asarray(quantiles * known, np.int64)


def known_values(trace: Trace) -> Array:
    """Return the values, with NaN for each blank."""
    if not trace.blanks:
        return trace.values
    return np.where(mask_of(trace, trace.blanks), np.nan, trace.values)


def trace_of_array(data: Any, names: Sequence[str] | None = None, **options: Any) -> Trace:
    """Make a trace of an array in which NaN, or a mask, marks the blanks."""
    try:
        if np.iscomplexobj(data):
            raise TypeError
        values = np.ma.filled(np.ma.asarray(data, float), np.nan)
    except (TypeError, ValueError):
        raise TraceError("Rows must be a regular array of real numbers.") from None
    values = values[:, None] if values.ndim == 1 else values
    if names is not None and values.shape[1:] != (len(names),):
        raise TraceError(f"Rows of shape {values.shape} do not fit {len(names)} column(s).")
    is_blank = np.isnan(values)
    if values.ndim != 2 or not is_blank.any():
        return Trace(values, names, **options)
    names, values = names or default_names(values.shape[1]), values.copy()
    for column, blanks in zip(values.T, is_blank.T, strict=True):
        known = np.zeros(1) if blanks.all() else np.sort(column[~blanks])
        column[blanks] = known[stand_in_ranks(blanks.sum(), len(known))] if blanks.any() else 0
    return Trace(values, names, blanks=dict(zip(names, is_blank.T, strict=True)), **options)


def _is_blank(value: Any) -> bool:
    return value is None or (str(value) in ("nan", "<NA>") and not isinstance(value, str))


def patched(data: Any, names: Sequence[str], signed: Sequence[str]) -> Trace:
    """Read a trace, a frame or an array. `names` are the columns that are wanted.

    Those of an array, or of a frame that has none of them, go by their places.
    """
    if isinstance(data, Trace):
        return data
    if not has_named_columns(data):
        return trace_of_array(data, names, signed=signed)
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
    facts: dict[str, Any] = {"labels": labels, "times": frame.times, "zone": frame.zone}
    known = [name for name in columns if name in signed] or None
    return Trace(values, list(columns), signed=known, blanks=masks, **facts)
