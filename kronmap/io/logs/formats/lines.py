"""The lines of a text file."""

import io
import mmap

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.limits import require_within
from kronmap.io.logs.table import Table
from kronmap.io.sources import Source

HEAD_LINES = 1000  # From which the dialect is guessed; titles and comments must end within them.
_HEAD_BYTES = 2**18


def require_short_lines(source: Source, text: bytes | mmap.mmap) -> None:
    """Refuse a line past the limit. Such a line covers one of the places that are looked at."""
    limit = source.limits.line_bytes
    for place in range(0, len(text) - limit // 2, limit // 2 + 1):
        end = text.find(b"\n", place)
        length = (len(text) if end < 0 else end) - text.rfind(b"\n", 0, place) - 1
        if length > limit:
            line = text[:place].count(b"\n") + 1
            require_within(source.limits, "line_bytes", length, f"{source.name}, line {line}")


def head_lines(source: Source, text: bytes) -> list[str]:
    """Return the first lines."""
    lines = []
    size = 0
    for line in io.BytesIO(text):
        lines.append(line.decode(errors="replace").rstrip("\r\n"))
        size += len(line)
        if len(lines) >= HEAD_LINES or (size > _HEAD_BYTES and len(lines) > 4):
            break
    for number, found in enumerate(lines, 1):
        if "\0" in found:
            raise TraceError(
                f"{source.name} is not text (line {number} has a NUL byte), nor any other format"
                " that kronmap reads. If it is text, remove that byte, or give --encoding."
            )
    return lines


def all_lines(text: bytes, skipped: int = 0) -> pl.Series:
    """Return the lines after the first `skipped`. An empty line is null."""
    return pl.read_csv(
        text,
        has_header=False,
        skip_lines=skipped,
        schema={"line": pl.String},
        separator="\0",
        quote_char=None,
        truncate_ragged_lines=True,
        raise_if_empty=False,
    ).to_series()


def line_table(source: Source, text: bytes, comment: str) -> Table:
    """Return the lines as one column, but none that is blank or starts with a `comment` mark."""
    lines = all_lines(text).str.strip_chars().fill_null("")
    table = Table(lines.to_frame(), source.name, lambda row: f"{source.name}, line {row + 1}")
    return table.rows_where(~lines.str.head(1).is_in(["", *comment]))
