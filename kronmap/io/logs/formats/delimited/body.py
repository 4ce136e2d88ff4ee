"""Reading CSV, TSV and space-aligned text as a table."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.formats.delimited.dialect import (
    COMMENT,
    COMMENT_CELL,
    SPACE,
    WORD,
    Dialect,
    split,
)
from kronmap.io.logs.formats.delimited.long_files import typed_frame
from kronmap.io.logs.formats.lines import all_lines
from kronmap.io.logs.formats.text_logs import PATTERN_HINT
from kronmap.io.logs.table import Table
from kronmap.io.sources import Source
from kronmap.traces.notes import Loss

_QUICK_FROM = 2**20  # Smaller files are not worth a first try with typed columns.
LAST_LINE_BYTES = 2**16


def read_delimited(source: Source, text: bytes, dialect: Dialect) -> Table:
    """Read any table. Its rows may stand between comments, blank lines and repeated headers."""
    body = Body(source, dialect)
    body.text = text
    frame = None
    if len(text) > _QUICK_FROM:
        frame = typed_frame(text, dialect)
    if frame is None:
        frame = body.cells()
    return body.table(frame, text[-LAST_LINE_BYTES:])


@dataclass
class Body:
    """The lines after the header.

    Attributes:
        kept: The record of each row, if some records are no rows.
    """

    source: Source
    dialect: Dialect
    kept: pl.Series | None = None

    @cached_property
    def text(self) -> bytes:
        """The whole file. A clean file that was read in place needs it only for a message."""
        return self.source.data

    def table(self, frame: pl.DataFrame, end: bytes) -> Table:
        """Return the table of these rows. `end` is the end of the file."""
        source = self.source
        source.notes.extend(self.dialect.notes)
        if not end.endswith(b"\n") and frame.height:
            frame = self._without_cut_line(frame, end.rpartition(b"\n")[2].decode(errors="replace"))
        return Table(frame, source.name, self.place, self.dialect.spelling, source.notes)

    def place(self, row: int) -> str:
        """Name the line on which a row starts."""
        record = row if self.kept is None else int(self.kept[row])
        line = self.dialect.first + 1 + record
        if self._has_long_records:
            line = next((n for i, (n, *_) in enumerate(self._records()) if i == record), line)
        return f"{self.source.name}, line {line}"

    @cached_property
    def _has_long_records(self) -> bool:
        """Whether a quotation runs over the end of a line."""
        if self.dialect.separator == SPACE or b'"' not in self.text:
            return False
        quotes = all_lines(self.text, self.dialect.first).str.count_matches('"', literal=True)
        return bool((quotes % 2 == 1).any())

    def _records(self) -> Iterator[tuple[int, str, bool]]:
        """Yield each record, the number of its first line, and whether its quotes are mere text.

        A quotation may span lines. But a whole row that is followed by another opens none.
        """
        lines = (line.decode(errors="replace") for line in io.BytesIO(self.text))
        record = ""
        start = 0
        for number, (line, following) in enumerate(pairwise(chain(lines, [""])), 1):
            if number <= self.dialect.first:
                continue
            if not record and not self._opens_a_quotation(line):
                yield number, line.rstrip("\r\n"), False
            elif not record and self._is_whole(line) and self._is_whole(following or line):
                yield number, line.rstrip("\r\n"), True
            elif record and line.count('"') % 2:
                yield start, (record + line).rstrip("\r\n"), False
                record = ""
            else:
                start = start if record else number
                record += line
        if record.count("\n") > 1:
            raise TraceError(f"{self.source.name}, line {start}: a quotation mark is never closed.")
        if record:
            yield start, record, False

    def _opens_a_quotation(self, line: str) -> bool:
        """Tell whether a mark opens a cell. That of `27" monitor` does not."""
        if line.count('"') % 2 == 0:
            return False
        cell_start = f"(?:^|{re.escape(self.dialect.separator)}) *"
        return bool(re.search(f'{cell_start}"(?:[^"]|"")*+$', line))

    def _is_whole(self, line: str) -> bool:
        return line.count(self.dialect.separator) == len(self.dialect.names) - 1 > 0

    def cells(self) -> pl.DataFrame:
        """Read every cell as text, and drop blank lines, comments and repeated headers."""
        names = self.dialect.names
        header = self.dialect.header
        frame = self._split()
        cells = [pl.nth(k).str.strip_chars().fill_null("") for k in range(frame.width)]
        is_blank = pl.all_horizontal(cell == "" for cell in cells)
        is_idle = is_blank | cells[0].str.contains(COMMENT_CELL)
        if len(header) == len(names):
            is_idle |= pl.all_horizontal(cells[k] == name for k, name in enumerate(header))
        marks = frame.select(used=~is_idle, long=cells[-1] != "")
        self.kept = marks["used"].arg_true()
        long = marks["long"].gather(self.kept).arg_true()
        if len(long):
            raise TraceError(
                f"{self.place(long[0])}: there are more than the {len(names)} fields of others."
                f" Put a cell that holds the separator in quotes. {PATTERN_HINT}"
            )
        used = frame.filter(marks["used"])[:, :-1]
        used.columns = names
        return used

    def _split(self) -> pl.DataFrame:
        """Return one column more than there should be, which shows lines that are too long."""
        dialect = self.dialect
        width = len(dialect.names) + 1
        if dialect.separator != SPACE and b'"' in self.text:
            return self._quoted(width)
        lines = all_lines(self.text, dialect.first)
        if dialect.starts:
            lengths = [
                *(b - a for a, b in zip(dialect.starts, dialect.starts[1:], strict=False)),
                None,
            ]
            columns = [lines.str.slice(a, n) for a, n in zip(dialect.starts, lengths, strict=True)]
            columns.append(lines.clear(len(lines)))
        elif dialect.separator == SPACE:
            words = lines.str.replace(r"\s#.*", "").str.extract_all(WORD)
            columns = [
                words.list.get(k, null_on_oob=True).str.strip_chars('"') for k in range(width)
            ]
        else:
            return lines.str.split_exact(dialect.separator, width - 1).struct.unnest()
        return pl.DataFrame({str(k): column for k, column in enumerate(columns)})

    def _quoted(self, width: int) -> pl.DataFrame:
        rows = []
        separator = self.dialect.separator
        for _, record, is_literal in self._records():
            cells = record.split(separator) if is_literal else split(record, separator)
            rows.append((cells + [""] * width)[:width])
        return pl.DataFrame(rows, {str(k): pl.String for k in range(width)}, orient="row")

    def _without_cut_line(self, frame: pl.DataFrame, line: str) -> pl.DataFrame:
        """Judge a last line that has no line end by the lines before it."""
        last = split(line, self.dialect.separator)
        before = self.dialect.sample[:-1]
        if not any(last) or COMMENT.match(line) or not before:
            return frame
        shapes = {_shape(row[-1]) for row in before}
        usual = min(shapes)
        own = _shape(last[-1])
        lacks_digits = (
            len(before) > 10 and len(shapes) == 1 and own != usual and usual.startswith(own)
        )
        lacks_fields = len(last) < len(before[0])
        ends_open = self._opens_a_quotation(line) or re.search(r"\d[eE][-+]?$", line)
        if lacks_fields or lacks_digits or ends_open:
            where = self.place(frame.height - 1).rpartition(", ")[2]
            self.source.notes.append(Loss(f"The last line ({where}) is cut off, and was left out."))
            return frame.head(-1)
        self.source.notes.append(
            "The last line has no line end: if the file was cut off, its last value is too short."
        )
        return frame


def _shape(cell: str) -> str:
    """Return what follows a number's whole part, with each digit as 0."""
    return re.sub(r"\d", "0", cell).lstrip("0")
