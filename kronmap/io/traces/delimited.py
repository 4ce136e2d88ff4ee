"""Reading CSV, TSV and space-aligned text as a table."""

import io
import re
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.sources import Source
from kronmap.io.traces.dialect import (
    COMMENT,
    SPACE,
    WORD,
    column_names,
    guess_layout,
    guess_separator,
    is_value,
    split,
)
from kronmap.traces.cells import Spelling, may_be_grouped
from kronmap.traces.frames import Table, unique_names

_HEAD_LINES = 1000  # From which the dialect is guessed; titles and comments must end within them.
_HEAD_BYTES = 2**18
_QUICK_FROM = 2**20  # Smaller files are not worth a first try with typed columns.
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,9})?")


def head_lines(text: bytes, source: Source) -> list[str]:
    """Return the first lines, having checked the length of every line."""
    limit = source.limits.line_bytes
    for start in range(0, len(text) - limit, limit // 2 + 1):
        end = text.find(b"\n", start)
        length = (len(text) if end < 0 else end) - text.rfind(b"\n", 0, start) - 1
        if length > limit:
            line = text.count(b"\n", 0, start) + 1
            source.limits._require("line_bytes", length, f"{source.name}, line {line}")
    lines, size = [], 0
    for line_bytes in io.BytesIO(text):
        lines.append(line_bytes.decode(errors="replace").rstrip("\r\n"))
        size += len(line_bytes)
        if len(lines) >= _HEAD_LINES or (size > _HEAD_BYTES and len(lines) > 4):
            break
    if any("\0" in line for line in lines):
        raise TraceError(f"{source.name} is not text, nor any other format that kronmap reads.")
    return lines


def read_delimited(source: Source, text: bytes, lines: list[str], spelling: Spelling) -> Table:
    """Read a table whose dialect is guessed from `lines`, the start of `text`."""
    declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.I) if lines else None
    lines = ["", *lines[1:]] if declared else lines
    for mark in ",;\t|":
        source.limits._require(
            "columns", min((line.count(mark) + 1 for line in lines[-2:]), default=0), source.name
        )
    separator = (
        declared[1]
        if declared and declared[1].isascii()
        else guess_separator(lines, spelling.decimal)
    )
    rows = [[] if COMMENT.match(line) else split(line, separator) for line in lines]
    if not any(map(any, rows)):
        raise TraceError(f"{source.name} has no rows of data.")
    source.limits._require("columns", max(map(len, rows)), source.name)
    layout = guess_layout(rows)
    header = _header(lines, rows, layout.first, layout.header, layout.width, separator)
    names = unique_names(column_names(header, layout.width))
    titles = [i + 1 for i in range(layout.first) if any(rows[i]) and i != layout.header]
    if titles:
        source.notes.append(f"{len(titles)} line(s) above the data skipped, from line {titles[0]}.")
    if not header and rows[layout.first] == [str(k) for k in range(max(2, layout.width))]:
        source.notes.append(f"Line {layout.first + 1} could be a header, but was read as data.")
    body = _Body(source, text, layout.first, separator, names)
    sample = [row for row in rows[layout.first :] if len(row) == layout.width]
    frame = body.typed(sample) if len(text) > _QUICK_FROM and spelling.decimal != "," else None
    frame = body.cells(header) if frame is None else frame
    if not text.endswith(b"\n") and frame.height:
        frame = body.without_cut_line(frame, sample[:-1])
    if spelling.decimal is None and separator == ";" and _has_decimal_commas(sample):
        spelling = Spelling(",", spelling.dayfirst)
    return Table(frame, source.name, body.place, spelling, source.notes)


def _has_decimal_commas(rows: Sequence[Sequence[str]]) -> bool:
    cells = [cell for row in rows for cell in row]
    commas = any(re.fullmatch(r"[\d.]+,(\d\d?|\d{4,})|0,\d+", cell) for cell in cells)
    return commas and not any(
        re.fullmatch(r"[\d,]+\.(\d\d?|\d{4,})|0\.\d+", cell) for cell in cells
    )


def _header(
    lines: list[str], rows: list[list[str]], first: int, at: int | None, width: int, separator: str
) -> list[str]:
    """Return the header's cells. It may be a comment, or hold names with spaces in them."""
    if at is not None and len(rows[at]) <= width:
        return rows[at]
    above = next((line for line in reversed(lines[:first]) if line.strip()), "")
    above = COMMENT.sub("", above, count=1) if COMMENT.match(above) else above
    for cells in (split(above, separator), re.split(r"\s\s+|\t", above.strip())):
        if len(cells) == width and any(cells) and not any(map(is_value, cells)):
            return cells if width > 1 or " " not in cells[0] else []
    return []


class _Body:
    """The lines after the header."""

    def __init__(
        self, source: Source, text: bytes, first: int, separator: str, names: list[str]
    ) -> None:
        self.source, self.text, self.first = source, text, first
        self.separator, self.names = separator, names
        self.kept: pl.Series | None = None  # The record of each row, if some records are no rows.

    def records(self) -> Iterator[tuple[int, str]]:
        """Yield each record with the number of its first line; quotes may span lines."""
        record, start = "", 0
        for number, line in enumerate(io.BytesIO(self.text), 1):
            if number > self.first:
                start, record = start if record else number, record + line.decode(errors="replace")
                if self.separator == SPACE or record.count('"') % 2 == 0:
                    yield start, record.rstrip("\r\n")
                    record = ""
        if record:
            yield start, record

    def place(self, row: int) -> str:
        record = row if self.kept is None else int(self.kept[row])
        line = self.first + 1 + record
        if self.separator != SPACE and b'"' in self.text:
            line = next((n for i, (n, _) in enumerate(self.records()) if i == record), line)
        return f"{self.source.name}, line {line}"

    def _read(self, schema: dict[str, Any], **options: Any) -> pl.DataFrame:
        options = {"separator": self.separator, "raise_if_empty": False} | options
        return pl.read_csv(
            self.text,
            has_header=False,
            skip_lines=self.first,
            schema=schema,
            **options,  # type: ignore[arg-type]
        )

    def typed(self, sample: list[list[str]]) -> pl.DataFrame | None:
        """Read a clean file at the parser's full speed; return None if it is not clean."""
        if self.separator == SPACE or not sample:
            return None
        types = [_plain_type(column) for column in zip(*sample, strict=True)]
        # With their format given, dates are read three times as fast as by the parser itself.
        dates = {
            name: pl.nth(k).str.to_datetime(
                f"%Y-%m-%d{sample[0][k][10]}%H:%M:%S%.f", time_unit="ns", cache=False
            )
            for k, name in enumerate(self.names)
            if types[k] == pl.Datetime
        }
        try:
            frame = self._read(
                dict(zip(self.names, types, strict=True)) | dict.fromkeys(dates, pl.String)
            )
            frame = (
                frame.lazy().with_columns(**dates).collect(engine="streaming") if dates else frame
            )
        except pl.exceptions.PolarsError:
            return None
        return None if types[0] == pl.String or frame[:, 0].null_count() else frame

    def cells(self, header: list[str]) -> pl.DataFrame:
        """Read every cell as text, and drop blank lines, comments and repeated headers."""
        frame = self._aligned() if self.separator == SPACE else self._separated()
        cells = [pl.nth(k).str.strip_chars().fill_null("") for k in range(frame.width)]
        idle = pl.all_horizontal(cell == "" for cell in cells) | cells[0].str.contains(
            "^(#[^N]|#$|#N[^/]|%|//)"
        )
        if len(header) == len(self.names):
            idle |= pl.all_horizontal(
                cell == name for cell, name in zip(cells, header, strict=False)
            )
        marks = frame.select(used=~idle, long=cells[-1] != "")
        self.kept = marks["used"].arg_true()
        long = marks["long"].gather(self.kept).arg_true()
        if len(long):
            raise TraceError(
                f"{self.place(long[0])}: there are more than the {len(self.names)} fields of other"
                " lines."
            )
        return frame.filter(marks["used"])[:, :-1].rename(
            dict(zip(frame.columns, self.names, strict=False))
        )

    def _lines(self) -> pl.Series:
        return self._read(
            {"line": pl.String}, separator="\0", quote_char=None, truncate_ragged_lines=True
        )["line"]

    def _aligned(self) -> pl.DataFrame:
        words = self._lines().str.replace(r"\s#.*", "").str.extract_all(WORD)
        columns = (
            words.list.get(k, null_on_oob=True).str.strip_chars('"')
            for k in range(len(self.names) + 1)
        )
        return pl.DataFrame({str(k): column for k, column in enumerate(columns)})

    def _separated(self) -> pl.DataFrame:
        """Read one column more than there should be, which shows lines that are too long."""
        width = len(self.names) + 1
        schema = {str(k): pl.String for k in range(width)}
        if b'"' not in self.text:
            return (
                self._lines()
                .str.split_exact(self.separator, width - 1)
                .struct.rename_fields(list(schema))
                .struct.unnest()
            )
        rows = []
        for number, record in self.records():
            if record.count('"') % 2 and record.count("\n") > 1:
                raise TraceError(
                    f"{self.source.name}, line {number}: a quotation mark is never closed."
                )
            rows.append((split(record, self.separator) + [""] * width)[:width])
        return pl.DataFrame(rows, schema, orient="row")

    def without_cut_line(self, frame: pl.DataFrame, sample: list[list[str]]) -> pl.DataFrame:
        """Judge a last line that has no line end by the lines before it."""
        line = self.text[self.text.rfind(b"\n") + 1 :].decode(errors="replace")
        last = split(line, self.separator)
        if not any(last) or COMMENT.match(line) or not sample:
            return frame
        shapes = {re.sub(r"\d", "0", row[-1]).lstrip("0") for row in sample}
        shape = re.sub(r"\d", "0", last[-1]).lstrip("0")
        shorter = (
            len(sample) > 10
            and len(shapes) == 1
            and shape not in shapes
            and min(shapes).startswith(shape)
        )
        if (
            len(last) < len(sample[0])
            or shorter
            or line.count('"') % 2
            or re.search(r"\d[eE][-+]?$", line)
        ):
            where = self.place(frame.height - 1).rpartition(", ")[2]
            self.source.notes.append(f"The last line ({where}) is cut off, and was left out.")
            return frame.head(-1)
        self.source.notes.append(
            "The last line has no line end: if the file was cut off, its last value is too short."
        )
        return frame


def _plain_type(cells: Sequence[str]) -> Any:
    """Return the type that reads such cells without loss."""
    if all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return pl.Int64
    if may_be_grouped(cells):
        return pl.String
    if all(map(_ISO.fullmatch, cells)):
        return pl.Datetime("ns")
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        return pl.String
    # Times with more digits than a double holds are subtracted as text.
    long_times = values in (sorted(values), sorted(values)[::-1]) and values[0] > 1e5 * abs(
        values[-1] - values[0]
    )
    return pl.String if long_times and max(map(len, cells)) > 16 else pl.Float64
