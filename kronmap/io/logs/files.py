"""Reading and writing traces, in whichever format the file has."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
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
from kronmap.linalg.arrays import Array
from kronmap.traces.instants import as_dates
from kronmap.traces.notes import warn_of_losses
from kronmap.traces.trace import Trace, time_name
from kronmap.traces.zones import offset_text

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
    units: Mapping[str, str] | None = None,
    stamps: str | None = None,
    resolution: float | str | None = None,
    zone: str | None = None,
    case: str | None = "auto",
    where: Mapping[str, Any] | None = None,
    pattern: str | re.Pattern[str] | None = None,
) -> Trace:
    r"""Read a trace. The format is told from the content; `trace.notes` says what was guessed.

    Whatever is left out of the data, or filled in, also gives a warning.

    Args:
        path: A file, "-" for standard input, a folder of Parquet files, or a pandas or Polars
            frame.
        columns: The columns to keep; by default all amounts and durations.
        time: The column of arrival times, or a pair of a date column and a clock column. They
            become the first column, `gap`. `"auto"` guesses, and None takes every column of
            numbers as it is.
        kinds: Asks for columns by their kind: `"category"`, `"discrete"` or `"continuous"`.
        sort: Rows that are out of order are sorted, with a note. False refuses them.
        part: The sheet, the variable, the file in an archive, or the dotted path to the records of
            a JSON file.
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
            each. The trace then holds that column and the mean durations, and `fit` makes
            arrivals of it. A running total is differenced.
        units: Overrules the unit of a column or of `gap`, as in `{"stay": "min"}`.
        stamps: `"start"` or `"end"`: whether a row is stamped when it arrives or when it is done.
        resolution: The step of the stamps. With 0 they are exact, and equal ones are batches.
        zone: That of the local times, such as `"Europe/Paris"`.
        case: The rows with one value in this column are one request. `"auto"` guesses, and None
            takes every row as a request.
        where: Keeps only the rows that have one of these values in each of these columns.
        pattern: For a log of text, a regular expression whose named groups are the columns.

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
    choice = Choice(
        columns,
        time,
        kinds or {},
        exclude or (),
        durations or {},
        sort,
        keep_strays,
        counts=counts,
        units=units or {},
        stamps=stamps,
        resolution=resolution,
        zone=zone,
        case=case,
        where=where or {},
    )
    table = read_table(path, spelling, part=part, pattern=pattern, encoding=encoding, limits=limits)
    trace = table_to_trace(table, choice)
    warn_of_losses(trace.notes)
    return trace


def write_trace(trace: Trace | Any, path: Location) -> None:
    """Write a trace as CSV, JSON Lines or Parquet, or in the Standard Workload Format.

    The suffixes are `.csv`, `.tsv`, `.jsonl`, `.parquet` and `.swf`.
    A further `.gz` compresses it, and "-" is standard output. The file is replaced atomically.
    In CSV, text that a spreadsheet would take for a formula gets an apostrophe in front.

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
    if suffix in (".xlsx", ".json", ".npy", ".npz", ".mat", ".zip"):
        raise TraceError(
            f"Traces are written as .csv, .tsv, .jsonl, .parquet or .swf, not as {suffix}."
        )
    with replacing(path) as stream:
        if suffix == ".swf":
            write_swf(trace, stream)
        elif suffix == ".parquet":
            trace.to_polars().write_parquet(stream)
        elif suffix in (".jsonl", ".ndjson"):
            _frame(trace, str).write_ndjson(stream)
        else:
            _write_csv(trace, stream, "\t" if suffix == ".tsv" else ",")


def as_text(text: str) -> str:
    """Return a cell that no spreadsheet takes for a formula."""
    if _FORMULA.match(text):
        return "'" + text
    return text


def _stamps(trace: Trace, times: Array) -> pl.Series:
    """Return the times to write. Those with a zone are local time, with its offset."""
    dates = as_dates(times) if trace.zone or trace.utc_offsets is not None else None
    if dates is None:
        return pl.Series(times.astype("datetime64[ns]") if times.dtype.kind == "M" else times)
    offsets = np.zeros(len(dates), np.int32) if trace.utc_offsets is None else trace.utc_offsets
    local = pl.Series(dates.astype("datetime64[ns]") + offsets.astype("timedelta64[s]"))
    texts = {
        offset: offset_text(offset) if offset else "Z" for offset in np.unique(offsets).tolist()
    }
    suffixes = pl.Series(offsets).replace_strict(texts, return_dtype=pl.String)
    return local.dt.to_string("%Y-%m-%dT%H:%M:%S%.9f") + suffixes


def _frame(trace: Trace, text: Callable[[str], str]) -> pl.DataFrame:
    """Return the columns for a text file: whole numbers as such, and all `text` passed through."""
    if trace.times is None:
        columns = {}
    else:
        columns = {time_name(trace): _stamps(trace, trace.times)}
    for name in trace.names:
        values = trace[name]
        if name in trace.labels:
            series = pl.Series(list(map(text, trace.labels[name]))).gather(values.astype(np.int64))
        else:
            whole = values.max(initial=0) < 2**53 and np.array_equal(values, np.rint(values))
            series = pl.Series(values.astype(np.int64) if whole else values)
        columns[text(name)] = series
    return pl.DataFrame(columns)


def _write_csv(trace: Trace, stream: Any, separator: str) -> None:
    frame = _frame(trace, as_text)
    for first in range(0, max(1, frame.height), 2**17):  # In parts, so that Ctrl-C gets through.
        stream.write(
            frame.slice(first, 2**17)
            .write_csv(include_header=first == 0, separator=separator)
            .encode()
        )
