"""Reading and writing traces, in whichever format the file has."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.atomic import replacing
from kronmap.io.limits import Limits
from kronmap.io.sources import Location, Source, open_source
from kronmap.io.traces import structured
from kronmap.io.traces.delimited import head_lines, read_delimited
from kronmap.io.traces.swf import looks_like_swf, read_swf, write_swf
from kronmap.traces.cells import Spelling
from kronmap.traces.frames import Table, frame_table, table_to_trace
from kronmap.traces.trace import Trace

_FORMULA = re.compile(r"[-=+@\t\r]")  # A spreadsheet would evaluate a cell that starts so.


def read_trace(
    path: Location | Any,
    columns: Sequence[str] | None = None,
    time: str | None = "auto",
    *,
    kinds: Mapping[str, str] | None = None,
    sort: bool = False,
    part: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    limits: Limits | None = None,
) -> Trace:
    """Read a trace. The format is told from the content; `trace.notes` says what was guessed.

    Args:
        path: A file, "-" for standard input, or a pandas or Polars frame.
        columns: The columns to keep; by default all that hold numbers.
        time: The column of arrival times, which becomes the first column, `gap`. `"auto"`
            guesses it, and None takes every column as it is.
        kinds: A column of text is kept if this maps its name to `"category"`.
        sort: Sort rows that are out of order, instead of refusing them.
        part: The sheet, the variable or the file in an archive.
        decimal: `"."` or `","`, where a number could be read both ways.
        dayfirst: Whether 01/02/2024 is in February, where the dates do not show it.
        limits: Other limits on the size of the input.
    """
    if decimal not in (None, ".", ","):
        raise TraceError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    spelling = Spelling(decimal, dayfirst)
    if isinstance(path, str | os.PathLike | Source):
        source = path if isinstance(path, Source) else open_source(path, limits, TraceError)
        table = _read_table(source, part, spelling)
    else:
        table = frame_table(path)
        table.spelling = spelling
    return table_to_trace(table, columns, time, kinds, sort)


def _read_table(source: Source, part: str | None, spelling: Spelling) -> Table:
    members = source.members()
    if members and not (_is_workbook(members) or all(name.endswith(".npy") for name in members)):
        source, part = source.unzipped(part), None
        members = source.members()
    if _is_workbook(members) or source.data.startswith(b"\xd0\xcf\x11\xe0"):
        return structured.read_xlsx(source, part, spelling)
    if members or source.data.startswith(b"\x93NUMPY"):
        return structured.read_numpy(source, part)
    if source.data.startswith(b"MATLAB ") or (source.suffix == ".mat" and 0 in source.data[:4]):
        return structured.read_matlab(source, part)
    if source.data.startswith(b"PAR1"):
        return structured.read_parquet(source, spelling)
    text = source.text()
    if re.match(rb'\s*((#|//).*\s+)*(\[\s*)?\{\s*"', text[:4096]):
        return structured.read_json(source, text, spelling)
    lines = head_lines(text, source)
    with structured.parsing(source, "a table"):
        if source.suffix == ".swf" or looks_like_swf(lines):
            return read_swf(source, text)
        return read_delimited(source, text, lines, spelling)


def _is_workbook(members: list[str]) -> bool:
    return "xl/workbook.xml" in members or "content.xml" in members


def write_trace(trace: Trace | Any, path: Location) -> None:
    """Write a trace as CSV, or in the Standard Workload Format if the name ends in `.swf`.

    A further `.gz` compresses it, and "-" is standard output. The file is replaced atomically.
    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    trace = trace if isinstance(trace, Trace) else Trace(trace)
    suffix = PurePath(os.fspath(path).lower().removesuffix(".gz")).suffix
    if suffix in (".parquet", ".xlsx", ".json", ".jsonl", ".npy", ".npz", ".mat", ".zip"):
        raise TraceError(f"Traces are written as .csv, .tsv or .swf, not as {suffix}.")
    with replacing(path) as stream:
        if suffix == ".swf":
            write_swf(trace, stream)
        else:
            _write_csv(trace, stream, "\t" if suffix == ".tsv" else ",")


def _as_text(text: str) -> str:
    return "'" + text if _FORMULA.match(text) else text


def _write_csv(trace: Trace, stream: Any, separator: str) -> None:
    columns = {} if trace.times is None else {trace._time_name(): pl.Series(trace.times)}
    for name in trace.names:
        values = trace[name]
        if name in trace.labels:
            series = pl.Series(list(map(_as_text, trace.labels[name]))).gather(
                values.astype(np.int64)
            )
        else:
            whole = values.max(initial=0) < 2**53 and np.array_equal(values, np.rint(values))
            series = pl.Series(values.astype(np.int64) if whole else values)
        columns[_as_text(name)] = series
    frame = pl.DataFrame(columns)
    for first in range(0, max(1, frame.height), 2**17):  # In parts, so that Ctrl-C gets through.
        stream.write(
            frame.slice(first, 2**17)
            .write_csv(include_header=first == 0, separator=separator)
            .encode()
        )
