"""Arrays in NumPy and MATLAB files."""

import io
import math
import zipfile
from typing import IO

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.formats.frames import numpy_column
from kronmap.io.logs.table import Table, unique_names
from kronmap.io.matlab import load_variables, numeric_shapes
from kronmap.io.sources import Source, parsing
from kronmap.linalg.arrays import Array

_OBVIOUS = 10  # An array with this many times the rows of every other is the trace.


def longest(rows: dict[str, int]) -> list[str]:
    """Return the names whose number of rows is not far below the largest."""
    return [name for name, count in rows.items() if count * _OBVIOUS > max(rows.values())]


def is_numpy(source: Source) -> bool:
    """Tell whether this is a `.npy` file, or an archive of them."""
    members = source.members()
    is_archive = bool(members) and all(name.endswith(".npy") for name in members)
    return is_archive or source.head.startswith(b"\x93NUMPY")


def read_numpy(source: Source, part: str | None) -> Table:
    """Read `.npy` or `.npz`. Pickled objects are refused."""
    with parsing(source, "a NumPy file"):
        streams: dict[str, IO[bytes]] = {"": io.BytesIO(source.data)}
        if source.members():
            archive = zipfile.ZipFile(streams[""])
            streams = {name.removesuffix(".npy"): archive.open(name) for name in source.members()}
        shapes = {name: _checked_shape(source, stream) for name, stream in streams.items()}
        arrays = {
            name: np.lib.format.read_array(streams[name], allow_pickle=False)
            for name in _chosen(source, shapes, part)
        }
        return _table(arrays, source)


def _checked_shape(source: Source, stream: IO[bytes]) -> tuple[int, ...]:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    source.require("unpacked_bytes", math.prod(shape) * dtype.itemsize)
    stream.seek(0)
    return shape


def read_matlab(source: Source, part: str | None) -> Table:
    """Read a `.mat` file up to version 7."""
    with parsing(source, "a MATLAB file"):
        chosen = _chosen(source, numeric_shapes(source), part)
        loaded = load_variables(source, chosen)
        return _table({name: np.asarray(loaded[name]) for name in chosen}, source)


def _chosen(source: Source, shapes: dict[str, tuple[int, ...]], part: str | None) -> list[str]:
    """Take the one long array, or several vectors of equal length as the columns."""
    for shape in shapes.values():
        source.require("dense_entries", math.prod(shape))
    lengths = {name: max(shape, default=1) for name, shape in shapes.items()}
    likely = longest(lengths)
    sizes = {size for name in likely for size in (math.prod(shapes[name]), lengths[name])}
    if part is None and len(likely) > 1 and len(sizes) == 1:
        source.notes.append(f"Took the variables {', '.join(likely)} as columns. --part takes one.")
        return likely
    return [source.choose("variable", list(shapes), likely, part)]


def _table(arrays: dict[str, Array], source: Source) -> Table:
    columns = [column for name, array in arrays.items() for column in _columns(name, array, source)]
    source.require("columns", len(columns))
    names = unique_names([name for name, _ in columns])
    frame = pl.DataFrame(
        {name: numpy_column(values) for name, (_, values) in zip(names, columns, strict=True)}
    )
    return Table(
        frame, source.name, lambda row: f"{source.name}, row {row + 1}", notes=source.notes
    )


def _columns(name: str, given: Array, source: Source) -> list[tuple[str, Array]]:
    array = np.atleast_1d(given.squeeze())
    if array.dtype.names and array.ndim == 1:
        return [(field, array[field]) for field in array.dtype.names]
    if array.ndim > 2 or array.dtype.kind not in "iufbMmU":
        raise TraceError(
            f"{source.name} holds {array.dtype} of shape {array.shape}, not rows of real numbers."
        )
    if array.ndim == 1:
        return [(name, array)]
    if array.shape[1] > _OBVIOUS * array.shape[0] and array.shape[0] < 20:
        source.notes.append(
            f"The array has shape {array.shape}, so its rows were taken as the columns."
        )
        array = array.T
    source.require("columns", array.shape[1])
    return [("", column) for column in array.T]
