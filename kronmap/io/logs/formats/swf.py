"""The Standard Workload Format, version 2.2, of the Parallel Workloads Archive."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.conventions import Convention
from kronmap.io.logs.formats.frames import in_zone
from kronmap.io.logs.formats.lines import line_table
from kronmap.io.logs.table import Table
from kronmap.io.sources import HEAD_BYTES, Source
from kronmap.linalg.arrays import Array
from kronmap.traces.instants import as_dates
from kronmap.traces.notes import Loss
from kronmap.traces.trace import GAP, Trace, in_named_zone, in_units
from kronmap.traces.zones import UTC, is_zone, offset_text

FIELDS = (
    "job", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory",
    "requested_processors", "requested_time", "requested_memory", "status", "user", "group",
    "executable", "queue", "partition", "preceding_job", "think_time",
)  # fmt: skip
_UNKNOWN = -1
_COMPLETED = 1
_CANCELLED = 5
_PARTS = (2, 3, 4)  # Statuses of the parts of a job that was preempted.
_WRITTEN_ROWS = 2**17
_SWF = Convention(
    "the Standard Workload Format",
    time="submit_time",
    data=("run_time", "processors"),
    units={".*_time": "s"},
)


def looks_like_swf(lines: Sequence[str]) -> bool:
    """Tell whether the text has the format's comments and its 18 fields."""
    filled = [line.strip() for line in lines if line.strip()]
    jobs = [line for line in filled if not line.startswith(";")]
    regular = all(re.fullmatch(r"(-?[\d.]+\s+){17}-?[\d.]+", line) for line in jobs[:5])
    return len(jobs) < len(filled) and bool(jobs) and regular


def read_swf(source: Source, text: bytes) -> Table:
    """Read the jobs; -1 is a missing value."""
    lines = line_table(source, text, comment=";#")
    fields = lines.frame.to_series().str.extract_all(r"\S+")
    counts = fields.list.len()
    if len(counts) and counts[-1] < len(FIELDS):
        last = lines.line(len(counts) - 1)
        source.notes.append(Loss(f"The last line ({last}) is cut off, and was left out."))
        fields = fields.head(-1)
        counts = counts.head(-1)
    for row in (counts != len(FIELDS)).arg_true().head(1):
        raise TraceError(f"{lines.place(row)}: a job has {len(FIELDS)} fields, not {counts[row]}.")
    frame = pl.DataFrame({name: _known(fields.list.get(k)) for k, name in enumerate(FIELDS)})
    frame = _with_dates(_with_cancelled_jobs(frame, source), text)
    table = Table(
        frame, source.name, lines.place, notes=source.notes, convention=_SWF, plain=FIELDS
    )
    return _whole_jobs(table)


def _with_dates(frame: pl.DataFrame, text: bytes) -> pl.DataFrame:
    """Count the submit times from the header's start, in the header's zone."""
    header = dict(re.findall(r"(?m)^; *(\w+): *(\S+)", text[:HEAD_BYTES].decode(errors="replace")))
    if not re.fullmatch(r"\d{1,10}", header.get("UnixStartTime", "")):
        return frame
    zone = header.get("TimeZoneString", "")
    if not is_zone(zone):
        has_offset = re.fullmatch(r"-?\d{1,5}", header.get("TimeZone", ""))
        zone = offset_text(int(header["TimeZone"])) if has_offset else UTC
    since_start = (_number("submit_time") * 1e9).round().cast(pl.Int64, strict=False)
    dates = (int(header["UnixStartTime"]) * 10**9 + since_start).cast(pl.Datetime("ns"))
    return frame.with_columns(submit_time=in_zone(frame.select(dates).to_series(), zone))


def _known(text: pl.Series) -> pl.Series:
    return text.set(text.cast(pl.Float64, strict=False).eq_missing(float(_UNKNOWN)), None)


def _number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Float64, strict=False)


def _with_cancelled_jobs(frame: pl.DataFrame, source: Source) -> pl.DataFrame:
    """Give a run time of 0 to the jobs that were cancelled before they started."""
    never_ran = (_number("status") == _CANCELLED) & pl.col("run_time").is_null()
    count = frame.select(never_ran.sum()).item()
    if not count:
        return frame
    source.notes.append(f"{count:,} job(s) were cancelled before they ran; their run time is 0.")
    asked = pl.coalesce("processors", "requested_processors", pl.lit("0"))
    return frame.with_columns(
        run_time=pl.when(never_ran).then(pl.lit("0")).otherwise("run_time"),
        processors=pl.when(never_ran).then(asked).otherwise("processors"),
    )


def _whole_jobs(table: Table) -> Table:
    """Leave out the parts of jobs. A job without a line for the whole is the sum of its parts."""
    is_part = _number("status").is_in([float(status) for status in _PARTS]).fill_null(False)
    count = table.frame.select(is_part.sum()).item()
    if not count:
        return table
    table.notes.append(f"{count:,} line(s) are parts of jobs (status 2, 3 or 4), and no arrivals.")
    stands_for_job = is_part.all().over("job") & pl.col("job").is_first_distinct()
    total = _number("run_time").sum().over("job").cast(pl.String)
    frame = table.frame.with_columns(
        run_time=pl.when(stands_for_job).then(total).otherwise("run_time")
    )
    is_job = frame.select(~is_part | stands_for_job).to_series()
    return replace(table, frame=frame).rows_where(is_job)


def write_swf(trace: Trace, stream: BinaryIO) -> None:
    """Write the columns that are named like the format's fields. Times keep their fractions."""
    unknown = [name for name in trace.names if name not in (GAP, *FIELDS[2:])]
    if unknown or GAP not in trace.names:
        raise TraceError(
            "The Standard Workload Format needs a column 'gap', and others among"
            f" {', '.join(FIELDS[2:8])}, ...; this trace has {', '.join(trace.names)}. Write a CSV"
            " file instead."
        )
    trace = in_units(trace, dict.fromkeys(trace.names, "s"))
    count = len(trace)
    fields = dict.fromkeys(FIELDS, np.full(count, _UNKNOWN))
    fields["job"] = np.arange(1, count + 1)
    fields["submit_time"] = _submit_times(trace)
    fields["status"] = np.full(count, _COMPLETED)
    fields |= {name: _field(trace, name) for name in trace.names if name != GAP}
    if "processors" not in trace.names:
        fields["processors"] = np.maximum(fields["requested_processors"], 1)
    stream.write(_header(fields, trace).encode())
    frame = pl.DataFrame({name: _whole_if_exact(values) for name, values in fields.items()})
    for part in frame.iter_slices(_WRITTEN_ROWS):
        text = part.write_csv(include_header=False, separator=" ", float_scientific=False)
        stream.write(text.encode())


def _submit_times(trace: Trace) -> Array:
    """Return the times since the first job, cut to 15 digits."""
    times = np.cumsum(np.append(0, trace[GAP][1:]))[: len(trace)]
    largest = times.max(initial=0)
    if largest:
        return np.round(times, 13 - int(np.log10(largest)))
    return times


def _field(trace: Trace, name: str) -> Array:
    values: Array = trace[name]
    labels = trace.labels.get(name)
    if labels is not None:
        is_numeric = all(label.isdecimal() for label in labels)
        if is_numeric:
            numbers = np.array(labels, float)
        else:
            numbers = np.arange(1.0, len(labels) + 1)
        if name == "status" and not is_numeric:
            raise TraceError(f"A status must be a number from 0 to 5, not one of {labels}.")
        return numbers[values.astype(np.int64)]
    if name.endswith("_time"):
        return values
    return np.where(values > 0, np.maximum(np.rint(values), 1), 0)  # Counts are whole.


def _whole_if_exact(values: Array) -> Array:
    is_whole = np.array_equal(values, np.rint(values)) and np.abs(values).max(initial=0) < 2**53
    if is_whole:
        return values.astype(np.int64)
    return values


def _header(fields: dict[str, Array], trace: Trace) -> str:
    processors = int(fields["processors"].max(initial=1))
    comments: dict[str, object] = {
        "Version": "2.2",
        "Computer": "unknown",
        "Conversion": "kronmap",
        "MaxJobs": len(fields["job"]),
        "MaxRecords": len(fields["job"]),
        "Preemption": "No",
    }
    comments |= _dates_of(
        trace, (fields["submit_time"] + fields["run_time"].clip(0)).max(initial=0)
    )
    comments["MaxNodes"] = comments["MaxProcs"] = processors
    if fields["run_time"].max(initial=_UNKNOWN) > 0:
        comments["MaxRuntime"] = int(np.ceil(fields["run_time"].max()))
    comments["Note"] = "MaxNodes and MaxProcs are the size of the largest job"
    return "".join(f"; {name}: {value}\n" for name, value in comments.items())


def _dates_of(trace: Trace, length: float) -> dict[str, object]:
    """Return the comments on when and where the jobs came, if the trace knows it."""
    times = None if trace.times is None or not len(trace) else as_dates(trace.times)
    if times is None:
        return {}
    start = int(times[0].astype("datetime64[s]").astype(np.int64))
    offsets = [0, 0] if trace.utc_offsets is None else trace.utc_offsets[[0, -1]].tolist()
    return {
        "UnixStartTime": start,
        "TimeZone": offsets[0],
        "TimeZoneString": in_named_zone(trace, times)[1] or UTC,
        "StartTime": _date_text(start, offsets[0]),
        "EndTime": _date_text(start + length, offsets[1]),
    }


def _date_text(seconds: float, offset: int) -> str:
    epoch = datetime.datetime(1970, 1, 1)
    moment = epoch + datetime.timedelta(seconds=min(float(seconds + offset), 2e11))
    zone = offset_text(offset) if offset else UTC
    return moment.ctime().replace(f" {moment.year}", f" {zone} {moment.year}")
