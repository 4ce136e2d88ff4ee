"""Logs of free text. A regular expression picks the columns out of each line."""

import re
from collections.abc import Sequence

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.conventions import LINES, Convention
from kronmap.io.logs.formats.lines import line_table
from kronmap.io.logs.table import Table
from kronmap.io.sources import Source
from kronmap.traces.notes import Loss

PATTERN_HINT = (
    "If it is a log of free text, name its fields with --pattern, as in"
    r" '^(?P<time>\S+ \S+) .* took (?P<took_ms>\d+)'."
)
_SHOWN_BYTES = 4096  # Of a line, from which its format is told.


def known_format(lines: Sequence[str]) -> Convention | None:
    """Return the format that most of the first lines have, lines of other kinds aside."""
    filled = [line.strip()[:_SHOWN_BYTES] for line in lines if line.strip()[:1] not in ("", "#")]
    sample = pl.Series(filled, dtype=pl.String)
    if not sample.str.contains("[ \t]").any():  # Each format has some. This spares their patterns.
        return None
    shares = []
    for convention in LINES:
        matching = sample.filter(sample.str.contains(convention.pattern))
        if matching.is_empty():
            shares.append(0)
            continue
        fields = matching.head(200).str.extract_groups(convention.pattern).struct.unnest()
        is_marked = 2 * fields[convention.marks[0]].count() > len(fields)
        is_enough = convention.is_mixed or 2 * len(matching) >= len(sample)
        shares.append(len(matching) if is_marked and is_enough else 0)
    return LINES[shares.index(max(shares))] if any(shares) else None


def given_format(pattern: str | re.Pattern[str]) -> Convention:
    """Return the format of the user's pattern, or the known one that it names."""
    if isinstance(pattern, re.Pattern):
        flags = [letter for letter in "ix" if pattern.flags & getattr(re, letter.upper())]
        pattern = "".join(f"(?{letter})" for letter in flags) + pattern.pattern
    named = [known for known in LINES if known.name.lower() == pattern.lower()]
    if named:
        return named[0]
    try:
        pl.Series([""]).str.contains(pattern)
    except pl.exceptions.PolarsError as error:
        reason = str(error).partition("\n\nThis error")[0].rpartition("error: ")[2].strip()
        raise TraceError(
            f"The pattern is no regular expression that Polars takes: {reason}."
        ) from None
    if not re.search(r"\(\?P?<\w", pattern):
        raise TraceError("The pattern has no named group. Write each column as (?P<name>...).")
    return Convention(pattern=pattern)


def read_text_log(source: Source, text: bytes, convention: Convention) -> Table:
    """Read the lines that match. Named groups are the columns."""
    lines = line_table(source, text, comment="#" if convention.name else "")
    fields = lines.frame.to_series().str.extract_groups(convention.pattern).struct.unnest()
    frame = fields.select(name for name in fields.columns if not re.match(r"_|\d+$", name))
    matches = frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
    if not matches.any():
        first = "".join(lines.frame.to_series().head(1))[:200]
        raise TraceError(f"{source.name}: no line matches --pattern. The first is {first!r}.")
    if not convention.name:
        table = Table(frame, source.name, lines.place, notes=source.notes)
    else:
        if "bytes" in frame.columns:
            frame = frame.with_columns(pl.col("bytes").replace("-", "0"))  # No body was sent.
        table = Table(frame, source.name, lines.place, notes=source.notes, convention=convention)
        table.plain = frame.columns
    if matches.all():
        return table
    others = (~matches).arg_true()
    note = (
        f"{len(others):,} of {len(matches):,} lines left out, as they are of another kind (first:"
        f" {lines.line(others[0])})."
    )
    return table.rows_where(matches, note if convention.is_mixed else Loss(note))
