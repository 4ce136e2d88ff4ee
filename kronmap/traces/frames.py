"""The frames of pandas, Polars and Dask: telling them from arrays, and their columns as arrays."""

from typing import Any, NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.traces.zones import fixed_offset, is_zone, offset_text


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


class FrameColumns(NamedTuple):
    """A frame's first column of dates, in UTC if it has a zone, and all its other columns."""

    columns: dict[str, Array]
    times: Array | None
    zone: str | None


def has_named_columns(data: Any) -> bool:
    """Tell whether this is a frame in memory whose columns have names."""
    is_eager = is_frame(data) and hasattr(data, "to_numpy") and hasattr(data, "columns")
    return is_eager and all(isinstance(name, str) and name for name in data.columns)


def frame_columns(frame: Any) -> FrameColumns:
    """Take a frame apart, and guess nothing."""
    series = {name: frame[name] for name in frame.columns}
    dated = [name for name, own in series.items() if _holds_dates(own)]
    stamps = series.pop(dated[0]) if dated else None
    if stamps is None and hasattr(frame, "iloc") and _holds_dates(frame.index):
        stamps = frame.index.to_series()
    columns = {name: np.asarray(own.to_numpy()) for name, own in series.items()}
    if stamps is None:
        return FrameColumns(columns, None, None)
    if hasattr(stamps, "iloc"):
        return FrameColumns(columns, stamps.to_numpy("datetime64[ns]"), pandas_zone(stamps))
    return FrameColumns(columns, stamps.to_numpy(), getattr(stamps.dtype, "time_zone", None))


def _holds_dates(series: Any) -> bool:
    return str(series.dtype).lower().startswith("date")


def pandas_zone(column: Any) -> str | None:
    """Name the zone of pandas' dates. One that has no name is known by its first offset."""
    zone = column.dt.tz
    if zone is None or not column.notna().any():
        return None
    name = str(zone).rpartition("zoneinfo/")[2].removesuffix("')")  # dateutil shows a path.
    if fixed_offset(name) is None and is_zone(name):
        return name
    return offset_text(int(column.dropna().iloc[0].utcoffset().total_seconds()))
