"""The Standard Workload Format of the Parallel Workloads Archive."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.sources import Source
from kronmap.traces.frames import Table
from kronmap.traces.trace import GAP, Trace

FIELDS = (
    "job", "submit_time", "wait_time", "run_time", "processors", "cpu_time", "memory",
    "requested_processors", "requested_time", "requested_memory", "status", "user", "group",
    "executable", "queue", "partition", "preceding_job", "think_time",
)  # fmt: skip


def looks_like_swf(lines: Sequence[str]) -> bool:
    """Tell whether the text has the format's comments and its 18 fields."""
    filled = [line.strip() for line in lines if line.strip()]
    jobs = [line for line in filled if not line.startswith(";")]
    regular = all(re.fullmatch(r"(-?[\d.]+\s+){17}-?[\d.]+", line) for line in jobs[:5])
    return len(jobs) < len(filled) and bool(jobs) and regular


def read_swf(source: Source, text: bytes) -> Table:
    """Read the jobs; -1 is a missing value."""
    lines = pl.Series(text.decode(errors="replace").split("\n")).str.strip_chars()
    numbers = ((lines != "") & ~lines.str.contains("^[;#]")).arg_true()
    fields = lines.gather(numbers).str.extract_all(r"\S+")

    def place(row: int) -> str:
        return f"{source.name}, line {numbers[row] + 1}"

    counts = fields.list.len()
    if len(counts) and counts[-1] < len(FIELDS):
        source.notes.append(f"The last line (line {numbers[-1] + 1}) is cut off, and was left out.")
        fields, counts = fields.head(-1), counts.head(-1)
    for row in (counts != len(FIELDS)).arg_true().head(1):
        raise TraceError(f"{place(row)}: a job has {len(FIELDS)} fields, not {counts[row]}.")
    columns = {name: fields.list.get(k) for k, name in enumerate(FIELDS)}
    frame = pl.DataFrame(
        {
            n: c.set(c.cast(pl.Float64, strict=False).eq_missing(-1.0), None)
            for n, c in columns.items()
        }
    )
    return Table(frame, source.name, place, notes=source.notes, columns=FIELDS[3:5], time=FIELDS[1])


def write_swf(trace: Trace, stream: Any) -> None:
    """Write columns that are named like the format's fields, as whole numbers."""
    unknown = [name for name in trace.names if name not in (GAP, *FIELDS[2:])]
    if unknown or GAP not in trace.names:
        raise TraceError(
            "The Standard Workload Format needs a column 'gap', and others among"
            f" {', '.join(FIELDS[2:8])}, ...; this trace has {', '.join(trace.names)}. Write a CSV"
            " file instead."
        )
    submitted, header = np.cumsum(trace[GAP]), f"; Version: 2.2\n; MaxJobs: {len(trace)}\n"
    if trace.times is not None and len(trace):
        if trace.times.dtype.kind == "M":
            start = trace.times[0].astype("datetime64[ns]").astype(np.int64) / 1e9 - submitted[0]
            header += f"; UnixStartTime: {round(start)}\n"
        else:
            submitted = trace.times
    columns = {"job": np.arange(1, len(trace) + 1), "submit_time": submitted}
    for name in set(trace.names) - {GAP}:
        columns[name] = trace[name]
        if name in trace.labels and all(label.isdecimal() for label in trace.labels[name]):
            columns[name] = np.array(trace.labels[name], float)[trace[name].astype(int)]
    absent = np.full(len(trace), -1)
    stream.write(header.encode())
    frame = pl.DataFrame(
        {name: np.rint(columns.get(name, absent)).astype(np.int64) for name in FIELDS}
    )
    for part in frame.iter_slices(2**17):
        stream.write(part.write_csv(include_header=False, separator=" ").encode())
