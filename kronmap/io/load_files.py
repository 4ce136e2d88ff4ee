"""Timed requests, in the files that load generators replay.

- h2load's `--timing-script-file`: on each line the milliseconds from the start, a tab, and a URI.
- A Mooncake trace, as NVIDIA's AIPerf reads it: JSON Lines with `timestamp` in milliseconds,
  `input_length` and `output_length`.
"""

from collections.abc import Collection
from urllib.parse import quote, urlsplit

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.atomic import replacing
from kronmap.io.sources import Location
from kronmap.linalg.arrays import Array
from kronmap.traces.names import words
from kronmap.traces.trace import GAP, Trace, column_index
from kronmap.traces.units import factor

_ENDPOINT = {"path", "url", "uri", "endpoint", "route"}
_PROMPT = {"prompt", "context", "input", "prefill"}
_OUTPUT = {"output", "generated", "completion", "decode"}
_IN_A_URI = "/?&=%:@!$'()*+,;~"


def _milliseconds(trace: Trace) -> Array:
    """Return each request's time from the start. Gaps of an unknown unit count as seconds."""
    if GAP not in trace.names:
        raise TraceError("Timed requests need a column named 'gap'.")
    return np.asarray(np.cumsum(trace[GAP]) * factor(trace.units.get(GAP, "s"), "ms"))


def _column(trace: Trace, given: str | None, hints: Collection[str], option: str) -> str | None:
    """Return the column that is given, or else the one whose name has one of the hints."""
    if given is not None:
        return trace.names[column_index(trace.names, given, TraceError)]
    found = [name for name in trace.names if set(words(name)) & set(hints)]
    if len(found) > 1:
        raise TraceError(
            f"Both {found[0]!r} and {found[1]!r} could be meant. Name one with {option}."
        )
    return next(iter(found), None)


def _target(label: str) -> str:
    """Return a label as a path. It never names a host, so the load goes where the user sends it."""
    last = label.split(" ")[1] if label.partition(" ")[0].isupper() and " /" in label else label
    parts = urlsplit(last if "://" in last else "//host/" + last.lstrip("/"))
    return quote("/" + parts.path.lstrip("/") + "?" * bool(parts.query) + parts.query, _IN_A_URI)


def write_timing_script(trace: Trace, path: Location, endpoint: str | None = None) -> None:
    """Write the requests for h2load. Their paths are the labels of a category, or else "/"."""
    name = _column(trace, endpoint, _ENDPOINT, "--endpoint")
    if endpoint is not None and name not in trace.labels:
        raise TraceError(f"Column {name!r} is no category. Fit it with --kind {name}=category.")
    paths = pl.repeat("/", len(trace), eager=True)
    if name in trace.labels:
        paths = pl.Series(list(map(_target, trace.labels[name])))[trace[name].astype(np.int64)]
    lines = pl.DataFrame({"time": _milliseconds(trace), "path": paths})
    with replacing(path) as stream:
        lines.write_csv(
            stream, include_header=False, separator="\t", float_precision=3, quote_style="never"
        )


def write_mooncake(
    trace: Trace, path: Location, prompt: str | None = None, output: str | None = None
) -> None:
    """Write the requests for a benchmark of language models."""
    fields = {"timestamp": np.rint(_milliseconds(trace)).astype(np.int64)}
    wanted = {
        "input_length": (prompt, _PROMPT, "--prompt"),
        "output_length": (output, _OUTPUT, "--generated"),
    }
    for key, (given, hints, option) in wanted.items():
        name = _column(trace, given, hints, option)
        if name is None or name in trace.labels:
            raise TraceError(
                f"Name the column of the {key.partition('_')[0]} tokens, with {option}."
            )
        fields[key] = np.rint(trace[name]).clip(1).astype(np.int64)
    with replacing(path) as stream:
        pl.DataFrame(fields).write_ndjson(stream)
