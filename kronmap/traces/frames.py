"""Telling the frames of pandas, Polars and Dask from arrays, without importing those libraries."""

from typing import Any

from kronmap.linalg.memory import require_memory


def is_frame(data: Any) -> bool:
    """Tell whether this is a frame, or a series that holds anything but plain numbers."""
    if hasattr(data, "iloc"):
        return bool(data.ndim == 2 or data.dtype.kind in "Mm")
    if hasattr(type(data), "collect_schema"):
        return True
    is_polars_series = hasattr(data, "to_frame") and hasattr(data, "null_count")
    return is_polars_series and (not data.dtype.is_numeric() or str(data.dtype) == "Int128")


def computed(array: Any) -> object:
    """Return a Dask array or series in this process's memory, and anything else as it is."""
    if not hasattr(array, "dask"):
        return array
    if isinstance(array.nbytes, int):
        require_memory(2 * array.nbytes, "This Dask array (a Dask frame need not fit in memory)")
    return array.compute()
