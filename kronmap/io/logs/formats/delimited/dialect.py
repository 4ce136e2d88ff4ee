"""Guessing the separator, the header and the first row of a table from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import MISSING
from kronmap.io.logs.cells.dates import CLOCK, DATE
from kronmap.io.logs.cells.durations import is_duration
from kronmap.io.logs.cells.numbers import NUMBER, shown_mark
from kronmap.io.logs.table import Spelling, unique_names
from kronmap.io.sources import Source

SPACE = " "
COMMENT = re.compile(r"\s*(#(?!N/A)|%|//)")
COMMENT_CELL = r"^(#[^N]|#$|#N[^/]|%|//)"  # The same, for the first cell of a row.
#: One cell of a space-aligned line: quoted text, a date with its time, or a word.
WORD = r'"[^"]*"|\d+[-/.]\w+[-/.]\d+ \d\d?:\S+(?: [AaPp][Mm]\b| UTC\b| [-+]\d\d:?\d\d\b)?|\S+'
_UNIT = re.compile(
    r"[(\[].*[)\]]|[mnuµ]?s|sec(ond)?s?|min|h|[kmg]?b(ytes)?|tokens|count|utc|-|", re.I
)
_NO_SEPARATOR = "\x1f"
_RULE = re.compile(r" *-{2,}( +-{2,})+ *")  # Under the names of a table with fixed widths.


@dataclass(frozen=True)
class TableStart:
    """Where a table starts among some rows of cells."""

    width: int
    first: int  # The first row of data.
    header: int | None


@dataclass(frozen=True)
class Dialect:
    """How a text table is written.

    Attributes:
        first: The number of lines above the data.
        header: The header's cells as they stand in the file, if there is one.
        sample: The first rows that have all their cells.
        starts: Where each column starts, in a table with fixed widths.
        has_spaced_quotes: Whether a space stands between a separator and a quotation mark.
    """

    separator: str
    first: int
    header: list[str]
    names: list[str]
    sample: list[list[str]]
    spelling: Spelling
    notes: Sequence[str] = ()
    starts: Sequence[int] = ()
    has_spaced_quotes: bool = False


def guess_dialect(source: Source, lines: list[str], spelling: Spelling) -> Dialect:
    """Guess from the first lines of the file."""
    if len(lines) > 1 and _RULE.fullmatch(lines[1]):
        return _fixed_widths(source, lines, spelling)
    declared = None
    if lines:
        declared = re.fullmatch(r'"?sep=([ -~\t])"?\W*', lines[0], re.I)
    if declared:
        lines = ["", *lines[1:]]
    for mark in ",;\t|":
        source.require("columns", min((line.count(mark) + 1 for line in lines[-2:]), default=0))
    if declared:
        separator = declared[1]
    else:
        separator = guess_separator(lines, spelling.decimal)
    rows = [[] if COMMENT.match(line) else split(line, separator) for line in lines]
    if not any(map(any, rows)):
        raise TraceError(f"{source.name} has no rows of data.")
    source.require("columns", max(map(len, rows)))
    layout = guess_layout(rows)
    header = _header(lines, rows, layout, separator)
    sample = [row for row in rows[layout.first :] if len(row) == layout.width]
    if spelling.decimal is None:
        spelling = replace(spelling, decimal=shown_mark(cell for row in sample for cell in row))
    return Dialect(
        separator,
        layout.first,
        header,
        unique_names(column_names(header, layout.width)),
        sample,
        spelling,
        _layout_notes(rows, layout, header),
        has_spaced_quotes=any(f'{separator} "' in line for line in lines),
    )


def _fixed_widths(source: Source, lines: list[str], spelling: Spelling) -> Dialect:
    """Cut where the rule under the names is cut, as cells may be blank. `sacct` writes so."""
    spans = [dashes.span() for dashes in re.finditer("-+", lines[1])]
    source.require("columns", len(spans))
    header = [lines[0][start:end].strip() for start, end in spans]
    starts = [start for start, _ in spans]
    return Dialect(SPACE, 2, header, unique_names(header), [], spelling, starts=starts)


def _header(
    lines: list[str], rows: list[list[str]], layout: TableStart, separator: str
) -> list[str]:
    """Return the header's cells. It may be a comment, or hold names with spaces in them."""
    width = layout.width
    if layout.header is not None and len(rows[layout.header]) <= width:
        return rows[layout.header]
    above = [line for line in lines[: layout.first] if line.strip()]
    declared = [line for line in above if re.match(r"#fields:?\s", line, re.I)]  # IIS and Zeek.
    if declared:
        line = declared[-1].split(maxsplit=1)[-1]
    else:
        line = "".join(above[-1:])
    if COMMENT.match(line):
        line = COMMENT.sub("", line, count=1)
    joined = re.sub(r"(?i)\b(date) +(time)\b", r"\1_\2", line)  # These two are read as one cell.
    readings = split(line, separator), re.split(r"\s\s+|\t", line.strip()), split(joined, separator)
    for cells in readings:
        if len(cells) == width and any(cells) and not any(map(is_value, cells)):
            if width > 1 or " " not in cells[0]:
                return cells
            return []
    return []


def _layout_notes(rows: list[list[str]], layout: TableStart, header: list[str]) -> list[str]:
    notes = []
    titles = [i + 1 for i in range(layout.first) if any(rows[i]) and i != layout.header]
    if titles:
        notes.append(f"{len(titles)} line(s) above the data skipped, from line {titles[0]}.")
    numbering = [str(k) for k in range(max(2, layout.width))]
    if not header and rows[layout.first :][:1] == [numbering]:
        notes.append(f"Line {layout.first + 1} could be a header, but was read as data.")
    return notes


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number, a date, a time of day or a duration."""
    tests = NUMBER.fullmatch, DATE.fullmatch, CLOCK.fullmatch, _is_long_duration
    return len(cell) < 100 and any(test(cell) for test in tests)


def _is_long_duration(cell: str) -> bool:
    return ":" in cell and is_duration(cell)  # "5min" may well be the name of a column.


def split(line: str, separator: str) -> list[str]:
    """Cut one line into cells, without their quotes and outer spaces."""
    if separator == SPACE:
        return [cell.strip('"') for cell in re.findall(WORD, line)]
    try:
        return [
            cell.strip()
            for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        ]
    except csv.Error:
        return [cell.strip() for cell in line.split(separator)]


def guess_separator(lines: Sequence[str], decimal: str | None) -> str:
    """Return the separator that gives most lines the same number of readable cells."""
    lines = [line for line in lines if line.strip() and not COMMENT.match(line)]
    lines = lines[:20] + lines[20 :: len(lines) // 40 + 1]

    def score(separator: str) -> tuple[float, bool]:
        rows = [row for line in lines if any(row := split(line, separator))]
        if rows:
            width = Counter(map(len, rows)).most_common(1)[0][0]
        else:
            width = 0
        regular = [row for row in rows if len(row) == width]
        readable = sum(any(map(is_value, row)) for row in regular) / max(len(rows), 1)
        titled = bool(rows) and not any(map(is_value, rows[0]))
        if (
            separator in (",", SPACE)
            and titled
            and all(len(r) != width for r in rows if not any(map(is_value, r)))
        ):
            readable *= 0.7  # The header is not split alike: these may be parts of one number.
        if separator == _NO_SEPARATOR and titled and re.search("[,;\t|]", lines[0]):
            readable *= 0.5
        return round(readable * 4) * (width > 1 or separator == _NO_SEPARATOR), width > 1

    # A comma or a space is often part of a cell, so it wins only where the others do worse.
    candidates = ["\t", ";", "|", ",", SPACE, _NO_SEPARATOR]
    if decimal == "," and '"' not in "".join(lines):
        candidates.remove(",")
    scores = {separator: score(separator) for separator in candidates}
    best = max(scores, key=lambda separator: scores[separator])
    if best == "\t" and any("\t\t" in line for line in lines) and scores[SPACE] > scores[best]:
        return SPACE
    if scores[best][0]:
        return best
    return max(candidates[:4], key=lambda s: "".join(lines).count(s))


def guess_layout(rows: Sequence[Sequence[str]]) -> TableStart:
    """Find the header and the first row of data. Blank and comment rows are given as empty."""
    filled = [i for i, row in enumerate(rows) if any(row)]
    valued = [i for i in filled if any(map(is_value, rows[i]))] or filled
    widths = Counter(len(rows[i]) for i in valued)
    width = max(widths, key=lambda n: (widths[n], n))
    body = [rows[i] for i in valued if len(rows[i]) == width][-60:]
    typed = [
        k for k in range(width)
        if sum(is_value(row[k]) for row in body) > sum(_is_text(row[k]) for row in body)
    ]  # fmt: skip
    if not typed:
        return TableStart(max(width, len(rows[filled[0]])), filled[0] + 1, filled[0])

    def counts(i: int) -> tuple[int, int]:
        cells = [rows[i][k] for k in typed if k < len(rows[i])]
        return sum(map(is_value, cells)), sum(map(_is_text, cells))

    clean = next(
        (i for i in valued if len(rows[i]) == width and counts(i)[0] and not counts(i)[1]),
        valued[0],
    )
    above = [i for i in filled if i < clean]
    full = [
        i
        for i in above
        if sum(map(bool, rows[i])) >= max(min(2, width), len(typed) - 1) or width == 2
    ]
    full = [i for i in full if len(rows[i]) >= width - 1 and counts(i)[1]]
    named = [i for i in full if not counts(i)[0]]
    if len(named) > 1 and named[-2] == named[-1] - 1 and all(map(_UNIT.fullmatch, rows[named[-1]])):
        return TableStart(width, named[-1] + 1, named[-2])  # A row of units under the names.
    if not full and _pandas_header(rows[clean]):
        return TableStart(width, clean + 1, clean)
    if not full:
        return TableStart(
            width, next((i for i in above if counts(i)[0] and not counts(i)[1]), clean), None
        )
    header = named[-1] if named else full[0]
    return TableStart(max(width, len(rows[header])), header + 1, header)


def _is_text(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell)


def _pandas_header(row: Sequence[str]) -> bool:
    return len(row) > 1 and list(row) == ["", *map(str, range(len(row) - 1))]


def column_names(cells: Sequence[str], width: int) -> list[str]:
    """Return a header's names for `width` columns; R leaves out that of its row names."""
    names = [cell[1:] if re.match(r"'[-=+@\t\r]", cell) else cell for cell in cells]
    return [""] * (width - len(names)) + names
