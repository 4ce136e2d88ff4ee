"""Reading a long, clean table at the parser's full speed, with the types of its first rows."""

import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from kronmap.io.logs.cells.numbers import may_be_grouped
from kronmap.io.logs.formats.delimited.dialect import COMMENT_CELL, SPACE, Dialect

_ISO = re.compile(r"(19[7-9]|2[01]\d)\d-\d\d-\d\d([T ])\d\d:\d\d:\d\d(?:\.\d{1,9})?(Z?)")
_DOUBLE_DIGITS = 16


def typed_frame(text: bytes | Path, dialect: Dialect) -> pl.DataFrame | None:
    """Return the rows, or None if the file holds anything but rows, in valid UTF-8."""
    if dialect.separator == SPACE or not dialect.sample or dialect.has_spaced_quotes:
        return None
    columns = dict(zip(dialect.names, zip(*dialect.sample, strict=True), strict=True))
    as_text: dict[str, pl.DataType] = dict.fromkeys(columns, pl.String())
    typed = {name: _plain_type(cells) for name, cells in columns.items()}
    dates = [_iso_dates(name, cells[0]) for name, cells in columns.items() if _are_iso(cells)]
    attempts: list[tuple[dict[str, pl.DataType], list[pl.Expr]]]
    if dialect.spelling.decimal == ",":
        attempts = [(as_text, [])]
    else:
        attempts = [(typed, dates), (as_text, [])]
    for schema, conversions in attempts:
        scan = pl.scan_csv(
            text,
            has_header=False,
            separator=dialect.separator,
            skip_lines=dialect.first,
            schema=schema,
            glob=False,
        )
        try:
            frame = scan.with_columns(conversions).collect(engine="streaming")
        except pl.exceptions.PolarsError:
            continue
        if _has_idle_lines(frame, dialect) or _has_swallowed_rows(frame, dialect):
            return None
        return frame
    return None


def _has_idle_lines(frame: pl.DataFrame, dialect: Dialect) -> bool:
    """Tell whether blank lines, comments or headers were read as rows."""
    first = frame.to_series()
    if first.null_count() and frame.select(pl.all_horizontal(pl.all().is_null()).any()).item():
        return True
    if first.dtype != pl.String:
        return False
    first = first.str.strip_chars()
    is_header = first.is_in(dialect.header[:1])
    return bool((first.str.contains(COMMENT_CELL) | is_header | (first == "")).any())


def _has_swallowed_rows(frame: pl.DataFrame, dialect: Dialect) -> bool:
    """Tell whether a cell holds a whole row, as one does between two stray quotation marks."""
    for series in frame.select(pl.col(pl.String)):
        long = series.filter(series.str.contains("\n", literal=True))
        if (long.str.count_matches(dialect.separator, literal=True) >= frame.width - 1).any():
            return True
    return False


def _are_iso(cells: Sequence[str]) -> bool:
    return all(map(_ISO.fullmatch, cells))


def _iso_dates(name: str, example: str) -> pl.Expr:
    """Read ISO dates by their format, which is three times as fast as guessing it."""
    match = _ISO.fullmatch(example)
    assert match is not None
    column = pl.col(name)
    is_recent = column.is_between(pl.lit("1700"), pl.lit("2200"))  # Others overflow nanoseconds.
    form = f"%Y-%m-%d{match[2]}%H:%M:%S%.f{match[3]}"
    dates = pl.when(is_recent).then(column.str.to_datetime(form, time_unit="ns", cache=False))
    return dates.dt.replace_time_zone("UTC") if match[3] else dates


def _plain_type(cells: Sequence[str]) -> pl.DataType:
    """Return the type that reads such cells without loss."""
    cells = [cell for cell in cells if cell]
    if not cells or may_be_grouped(cells):
        return pl.String()
    if all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return pl.Int64()
    try:
        values = [float(cell) for cell in cells]
    except ValueError:
        return pl.String()
    # Times with more digits than a double holds are subtracted as text.
    is_far_from_zero = min(values) > 1e3 * (max(values) - min(values))
    is_long = max(map(len, cells)) > _DOUBLE_DIGITS
    if is_far_from_zero and is_long:
        return pl.String()
    return pl.Float64()
