"""Reading and writing traces, in whichever format the file has."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.atomic import replacing
from kronmap.io.limits import Limits
from kronmap.io.logs.assembly import table_to_trace
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.formats.detection import read_table
from kronmap.io.logs.formats.swf import write_swf
from kronmap.io.logs.table import Spelling
from kronmap.io.sources import Location
from kronmap.traces.trace import Trace, time_name

_FORMULA = re.compile(r"[-=+@\t\r]")  # A spreadsheet would evaluate a cell that starts so.


def read_trace(
    path: Location | Any,
    columns: Sequence[str] | None = None,
    time: str | Sequence[str] | None = "auto",
    *,
    kinds: Mapping[str, str] | None = None,
    sort: bool | None = None,
    part: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    limits: Limits | None = None,
    durations: Mapping[str, Sequence[str]] | None = None,
    exclude: Sequence[str] = (),
    encoding: str | None = None,
    yearfirst: bool = False,
    keep_strays: bool = False,
    counts: str | None = None,
) -> Trace:
    r"""Read a trace. The format is told from the content; `trace.notes` says what was guessed.

    Args:
        path: A file, "-" for standard input, a folder of Parquet files, or a pandas or Polars
            frame.
        columns: The columns to keep; by default all amounts and durations.
        time: The column of arrival times, or a pair of a date column and a clock column. They
            become the first column, `gap`. `"auto"` guesses, and None takes every column of
            numbers as it is.
        kinds: Asks for columns by their kind: `"category"`, `"discrete"` or `"continuous"`.
        sort: Rows that are out of order are sorted, with a note. False refuses them.
        part: The sheet, the variable or the file in an archive.
        decimal: `"."` or `","`, where a number could be read both ways.
        dayfirst: Whether 01/02/2024 is in February, where the dates do not show it.
        limits: Other limits on the size of the input.
        durations: New columns, each from a start and an end column, in seconds for dates. They
            replace those that would be guessed.
        exclude: Columns to leave out.
        encoding: That of the text, such as `"utf-8"` or `"cp1252"`, where the guess is wrong.
        yearfirst: Whether 24/03/01 is in 2024, where the dates do not show it.
        keep_strays: Keep the few rows that are dated far from all the others.
        counts: The rows are intervals of equal length, and this column counts the arrivals in
            each. The trace then holds only that column, and `fit` makes arrivals of it.

    Returns:
        The rows in order of time. Its `notes` say what was guessed or left out.

    Raises:
        TraceError: The file cannot be read, or a column that was asked for cannot be used.
        TooLargeError: The file is past a limit.

    Examples:
        >>> import pathlib
        >>> _ = pathlib.Path("log.csv").write_text("time,size\n0,512\n1.5,64\n2,1500\n")
        >>> km.read_trace("log.csv").values
        array([[   1.5,   64. ],
               [   0.5, 1500. ]])
    """
    spelling = Spelling(decimal, dayfirst, yearfirst)
    table = read_table(path, spelling, part=part, encoding=encoding, limits=limits)
    choice = Choice(columns, time, kinds or {}, exclude or (), durations or {}, sort, keep_strays)
    return table_to_trace(table, replace(choice, counts=counts))


def write_trace(trace: Trace | Any, path: Location) -> None:
    """Write a trace as CSV, or in the Standard Workload Format if the name ends in `.swf`.

    A further `.gz` compresses it, and "-" is standard output. The file is replaced atomically.
    Text that a spreadsheet would take for a formula gets an apostrophe in front.

    Args:
        trace: A `Trace`, or an array of rows.
        path: The file. Its suffix chooses the format.

    Raises:
        TraceError: The suffix is unknown, or the format needs a column that the trace lacks.

    Examples:
        >>> km.write_trace(km.example_trace(100), "sample.csv")
        >>> len(km.read_trace("sample.csv"))
        100
    """
    if not isinstance(trace, Trace):
        trace = Trace(trace)
    suffix = PurePath(os.fspath(path).lower().removesuffix(".gz")).suffix
    if suffix in (".parquet", ".xlsx", ".json", ".jsonl", ".npy", ".npz", ".mat", ".zip"):
        raise TraceError(f"Traces are written as .csv, .tsv or .swf, not as {suffix}.")
    with replacing(path) as stream:
        if suffix == ".swf":
            write_swf(trace, stream)
        else:
            _write_csv(trace, stream, "\t" if suffix == ".tsv" else ",")


def _as_text(text: str) -> str:
    if _FORMULA.match(text):
        return "'" + text
    return text


def _write_csv(trace: Trace, stream: Any, separator: str) -> None:
    if trace.times is None:
        columns = {}
    else:
        columns = {time_name(trace): pl.Series(trace.times)}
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
