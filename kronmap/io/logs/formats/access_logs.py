"""Web servers' access logs, in Common and Combined Log Format."""

import re
from collections.abc import Sequence

import polars as pl

from kronmap.io.logs.formats.lines import line_table
from kronmap.io.logs.table import Table
from kronmap.io.sources import Source

_QUOTED = r'"(?:[^"\\]|\\.)*"'
# All after the time is optional, as a line that is cut short there is an arrival all the same.
_LINE = (
    r"^[^\[]*?(?P<client>\S+) \S+ \S+ "
    r"\[(?P<time>\d\d?/\w{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)?(?: [-+]\d{4})?)\]"
    r'(?: "(?P<method>[A-Z]*)(?:.*?[^\\])??"'
    r" (?P<status>\d{3}|-) (?P<bytes>\d+|-)(?P<rest>(?: .*)?)$)?"
)
_SECONDS = r"(?: |\brt=|\brequest_time=)(\d+\.\d+)(?: |$)"
_WHOLE = r"^ +(\d+)$"


def looks_like_access_log(lines: Sequence[str]) -> bool:
    """Tell whether most lines start as the format's do."""
    filled = [line for line in lines[:50] if line.strip() and not line.startswith("#")]
    matches = (re.match(_LINE, line[:4096]) for line in filled)
    return 2 * sum(match is not None and match["status"] is not None for match in matches) >= max(
        len(filled), 1
    )


def read_access_log(source: Source, text: bytes) -> Table:
    """Read each request's time and size, and a response time if the lines end with one."""
    lines = line_table(source, text, comment="#")
    fields = lines.frame.to_series().str.extract_groups(_LINE).struct.unnest()
    frame = fields.drop("rest").with_columns(pl.col("bytes").replace("-", "0"))  # No body was sent.
    data = ["bytes"]
    response_times = _response_times(fields["rest"], source)
    if response_times is not None:
        frame = frame.with_columns(response_time=response_times)
        data.append("response_time")
    return Table(
        frame, source.name, lines.place, notes=source.notes, time="time", data=data, plain=data
    )


def _response_times(rest: pl.Series, source: Source) -> pl.Series | None:
    """Take the first number with a fraction, as from nginx, or the only one, as from Apache."""
    unquoted = rest.str.replace_all(r' "(\d+\.\d+)"', " $1").str.replace_all(f" {_QUOTED}", "")
    seconds = unquoted.str.extract(_SECONDS)
    if 2 * seconds.null_count() < len(rest):
        source.notes.append(
            "The number after each request was taken as its response time, in seconds."
        )
        return seconds
    whole = unquoted.str.extract(_WHOLE)
    if 2 * whole.null_count() < len(rest):
        source.notes.append(
            "The last number of each line was taken as its response time. The log does not give the"
            " unit: Apache's %D is in microseconds, which --work response_time=1e-6 makes seconds."
        )
        return whole
    return None
