"""Tables from formats that carry their own types: JSON Lines, Parquet, xlsx, NumPy and MATLAB."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import msgspec
import numpy as np
import polars as pl

from kronmap.errors import KronmapError, TraceError
from kronmap.io.sources import Source
from kronmap.io.traces.dialect import column_names, guess_layout
from kronmap.linalg.arrays import Array
from kronmap.traces.cells import Spelling
from kronmap.traces.frames import Table, unique_names

_OBVIOUS = 10  # An array with this many times the rows of every other is the trace.


@contextmanager
def parsing(source: Source, what: str, error: type[KronmapError] = TraceError) -> Iterator[None]:
    """Report a library's failure as a damaged file; each library has errors of its own."""
    try:
        yield
    except KronmapError:
        raise
    except (Exception, pl.exceptions.PanicException) as cause:
        reason = str(cause).strip().partition("\n")[0][:200].rstrip(".")
        raise error(f"{source.name} cannot be read as {what}: {reason}.") from None


def _table(
    frame: pl.DataFrame, source: Source, spelling: Spelling | None = None, first: int = 1
) -> Table:
    source.limits._require("columns", frame.width, source.name)
    frame.columns = unique_names(frame.columns)
    return Table(
        frame,
        source.name,
        lambda row: f"{source.name}, row {row + first}",
        spelling or Spelling(),
        source.notes,
    )


def read_parquet(source: Source, spelling: Spelling) -> Table:
    """Read a Parquet file."""
    with parsing(source, "Parquet"):
        scan = pl.scan_parquet(io.BytesIO(source.data))
        cells = len(scan.collect_schema()) * scan.select(pl.len()).collect().item()
        source.limits._require("unpacked_bytes", 8 * cells, source.name)
        return _table(scan.collect(), source, spelling)


def read_json(source: Source, text: bytes, spelling: Spelling) -> Table:
    """Read JSON Lines, or one JSON list of records. Nested fields are left out."""
    source.limits._require_shallow(text, source.name)
    decode = msgspec.json.Decoder(dict[str, Any], float_hook=str).decode  # Keeps every digit.
    records, numbers, unit = [], [], "line"
    if text.lstrip().startswith(b"["):
        with parsing(source, "a JSON list of records"):
            records = msgspec.json.Decoder(list[dict[str, Any]], float_hook=str).decode(text)
        numbers, unit = list(range(1, len(records) + 1)), "record"
    else:
        for number, line in enumerate(io.BytesIO(text), 1):
            if line.strip() and not line.lstrip().startswith((b"#", b"//")):
                try:
                    records.append(_record(decode, line))
                    numbers.append(number)
                except ValueError as error:
                    if line.endswith(b"\n") or not records:
                        raise TraceError(
                            f"{source.name}, line {number}: not one JSON object: {error}."
                        ) from None
                    source.notes.append(
                        f"The last line (line {number}) is cut off, and was left out."
                    )
    names = list(dict.fromkeys(name for record in records for name in record))
    source.limits._require("columns", len(names), source.name)
    source.limits._require("dense_entries", len(names) * len(records), source.name)
    columns = {}
    for name, unique in zip(names, unique_names(names), strict=True):
        cells = [record.get(name) for record in records]
        if any(isinstance(cell, dict | list) for cell in cells):
            source.notes.append(f"Field {name!r} left out: it is nested.")
        else:
            columns[unique] = pl.Series(
                [None if c is None else str(c) for c in cells], dtype=pl.String
            )
    return Table(
        pl.DataFrame(columns),
        source.name,
        lambda row: f"{source.name}, {unit} {numbers[row]}",
        spelling,
        source.notes,
    )


def _record(decode: Any, line: bytes) -> Any:
    try:
        return decode(line)
    except msgspec.DecodeError:  # Python's own writer gives NaN for a missing value.
        return decode(line.replace(b": NaN", b": null").replace(b":NaN", b":null"))


def read_xlsx(source: Source, part: str | None, spelling: Spelling) -> Table:
    """Read the sheet that holds the table, under any title rows."""
    import fastexcel

    with parsing(source, "a workbook"):
        book = fastexcel.read_excel(source.data)
        sheets = {
            n: book.load_sheet(n, header_row=None, skip_rows=0, dtypes="string")
            for n in book.sheet_names
        }
        name = source.choose(
            "sheet", list(sheets), _longest({n: s.height for n, s in sheets.items()}), part
        )
        source.limits._require("columns", sheets[name].width, source.name)
        rows = [
            [(cell or "").strip() for cell in row]
            for row in sheets[name].to_polars().head(1000).rows()
        ]
        if not any(map(any, rows)):
            raise TraceError(f"{source.name}: sheet {name!r} is empty.")
        layout = guess_layout(rows)
        frame = book.load_sheet(
            name, header_row=None, skip_rows=layout.first, schema_sample_rows=None
        ).to_polars()
    header = [] if layout.header is None else rows[layout.header]
    frame.columns = unique_names(column_names(header, layout.width))[: frame.width]
    filled = (
        frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series().arg_true()  # type: ignore[var-annotated]
        if frame.width
        else []
    )
    return Table(
        frame[filled],
        source.name,
        lambda row: f"{source.name}, row {filled[row] + layout.first + 1}",
        spelling,
        source.notes,
    )


def _longest(rows: dict[str, int]) -> list[str]:
    return [name for name, n in rows.items() if n * _OBVIOUS > max(rows.values())]


def read_numpy(source: Source, part: str | None) -> Table:
    """Read `.npy` or `.npz`. Pickled objects are refused."""
    with parsing(source, "a NumPy file"):
        archive = zipfile.ZipFile(io.BytesIO(source.data)) if source.members() else None
        streams = (
            {n[:-4]: archive.open(n) for n in source.members()}
            if archive
            else {"": io.BytesIO(source.data)}
        )
        shapes = {}
        for name, stream in streams.items():
            old = np.lib.format.read_magic(stream) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shapes[name], _, dtype = header(stream)
            source.limits._require(
                "unpacked_bytes", math.prod(shapes[name]) * dtype.itemsize, source.name
            )
            stream.seek(0)
        chosen = _variables(source, shapes, part)
        return _array_table(
            {n: np.lib.format.read_array(streams[n], allow_pickle=False) for n in chosen}, source
        )


def matlab_shapes(source: Source) -> dict[str, tuple[int, ...]]:
    """Return the shape of each numeric variable in a `.mat` file."""
    from scipy.io import whosmat

    if source.data.startswith(b"MATLAB 7.3"):
        raise TraceError(
            f"{source.name} is in MATLAB's HDF5 format. Save it with save(..., '-v7')."
        )
    listed = whosmat(io.BytesIO(source.data))  # type: ignore[arg-type]
    return {
        name: shape
        for name, shape, kind in listed
        if kind not in ("char", "cell", "struct", "object", "function")
    }


def read_matlab(source: Source, part: str | None) -> Table:
    """Read a `.mat` file up to version 7."""
    from scipy.io import loadmat

    with parsing(source, "a MATLAB file"):
        chosen = _variables(source, matlab_shapes(source), part)
        loaded = loadmat(io.BytesIO(source.data), variable_names=chosen)  # type: ignore[arg-type]
        return _array_table({name: np.asarray(loaded[name]) for name in chosen}, source)


def _variables(source: Source, shapes: dict[str, tuple[int, ...]], part: str | None) -> list[str]:
    """Take the one long array, or several vectors of equal length as the columns."""
    for shape in shapes.values():
        source.limits._require("dense_entries", math.prod(shape), source.name)
    likely = _longest({name: max(shape, default=1) for name, shape in shapes.items()})
    sizes = {
        size for name in likely for size in (math.prod(shapes[name]), max(shapes[name], default=1))
    }
    if part is None and len(likely) > 1 and len(sizes) == 1:
        source.notes.append(f"Took the variables {', '.join(likely)} as columns. --part takes one.")
        return likely
    return [source.choose("variable", list(shapes), likely, part)]


def _array_table(arrays: dict[str, Array], source: Source) -> Table:
    columns: list[tuple[str, Array]] = []
    for name, given in arrays.items():
        array = np.atleast_1d(given.squeeze())
        if array.dtype.names and array.ndim == 1:
            columns += [(field, array[field]) for field in array.dtype.names]
        elif array.ndim > 2 or array.dtype.kind not in "iufbMmU":
            raise TraceError(
                f"{source.name} holds {array.dtype} of shape {array.shape}, not rows of real"
                " numbers."
            )
        elif array.ndim == 1:
            columns.append((name, array))
        else:
            if array.shape[1] > _OBVIOUS * array.shape[0] and array.shape[0] < 20:
                source.notes.append(
                    f"The array has shape {array.shape}, so its rows were taken as the columns."
                )
                array = array.T
            source.limits._require("columns", array.shape[1], source.name)
            columns += [("", column) for column in array.T]
    names = unique_names([name for name, _ in columns])
    native = (
        c.astype(f"{c.dtype.kind}8[ns]" if c.dtype.kind in "Mm" else c.dtype.newbyteorder("="))
        for _, c in columns
    )
    return _table(pl.DataFrame(dict(zip(names, native, strict=True))), source)
