"""The frames and series of pandas, Polars and Dask, as tables."""

from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.table import Table, unique_names
from kronmap.traces.frames import pandas_zone
from kronmap.traces.instants import epoch_unit
from kronmap.traces.zones import UTC, fixed_offset, offsets_in, zone_with

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")


def frame_table(data: Any) -> Table:
    """Wrap a frame or a series. A pandas index that holds more than row numbers is a column."""
    if isinstance(data, pl.LazyFrame):
        data = data.collect()
    if hasattr(data, "dask"):
        data = data.compute()
    if not hasattr(data, "columns") and hasattr(data, "to_frame"):
        data = data.to_frame()
    if hasattr(data, "iloc"):
        data = _from_pandas(data)
    if not isinstance(data, pl.DataFrame):
        raise TraceError(
            f"A {type(data).__name__} is neither a file nor a pandas or Polars frame. For an array,"
            " use km.Trace(values, names)."
        )
    if "" in data.columns:
        data = data.rename(dict(zip(data.columns, unique_names(data.columns), strict=True)))
    return Table(data, "The frame", lambda row: f"Row {row} of the frame")


def _from_pandas(frame: Any) -> pl.DataFrame:
    columns = [
        (name if isinstance(name, str) else "", _pandas_column(frame.iloc[:, k]))
        for k, name in enumerate(frame.columns)
    ]
    for level in range(frame.index.nlevels):
        index = frame.index.get_level_values(level)
        name = _index_name(index)
        if name is None or name in frame.columns:
            continue
        # Dates are expected first; other indices must not move the frame's own columns.
        position = 0 if index.dtype.kind == "M" else len(columns)
        columns.insert(position, (name, _pandas_column(index.to_series())))
    names = unique_names([name for name, _ in columns])
    return pl.DataFrame({name: series for name, (_, series) in zip(names, columns, strict=True)})


def _index_name(index: Any) -> str | None:
    """Return the name of an index as a column, or None if it only numbers the rows."""
    if isinstance(index.name, str):
        return index.name
    if index.dtype.kind in "Mm" or hasattr(index, "to_timestamp"):
        return "timestamp"
    if index.dtype.kind == "f" or (index.dtype.kind in "iu" and epoch_unit(np.asarray(index))):
        return "time"
    return None


def _pandas_column(column: Any) -> pl.Series:
    """Convert without PyArrow, which pandas users need not have."""
    import pandas as pd

    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M" and column.dt.tz is not None:
        return in_zone(numpy_column(column.dt.tz_convert(None).to_numpy()), pandas_zone(column))
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufbMm":
        return numpy_column(column.to_numpy())
    cells = [
        None if missing else str(cell)
        for cell, missing in zip(column.astype(object), column.isna(), strict=True)
    ]
    text = pl.Series(cells, dtype=pl.String)
    if pd.api.types.infer_dtype(column) not in _NUMERIC_OBJECTS:
        return text
    whole = text.cast(pl.Int64, strict=False)
    if whole.null_count() == text.null_count():
        return whole
    return text.cast(pl.Float64)


def in_zone(dates: pl.Series, zone: str | None) -> pl.Series:
    """Give dates in UTC a zone. Polars knows no fixed offsets, so a like zone stands in."""
    known = dates.drop_nulls().to_numpy()
    if zone is not None and fixed_offset(zone) is not None and len(known):
        zone = zone_with(known, offsets_in(zone, known))
    return dates.dt.convert_time_zone(zone if zone and len(known) else UTC)


def numpy_column(values: Any) -> pl.Series:
    """Convert an array of any byte order, and times of any unit."""
    if values.dtype.kind in "Mm":
        unit, _ = np.datetime_data(values.dtype)
        if unit in ("Y", "M", "W", "D", "h", "m", "s", "ms", "us"):
            finest = "us"
        else:
            finest = "ns"
        return pl.Series(values.astype(f"{values.dtype.kind}8[{finest}]"))
    return pl.Series(values.astype(values.dtype.newbyteorder("="), copy=False))
