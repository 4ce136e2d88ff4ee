"""Spreadsheets: xlsx, xls and ods."""

from typing import Any

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.formats.arrays import longest
from kronmap.io.logs.formats.delimited.dialect import column_names, guess_layout
from kronmap.io.logs.table import Table, unique_names
from kronmap.io.sources import Source, parsing

_HEAD_ROWS = 1000


def is_workbook(source: Source) -> bool:
    """Tell by the archive's members, or by the signature of the old binary format."""
    is_archive = not {"xl/workbook.xml", "content.xml"}.isdisjoint(source.members())
    return is_archive or source.head.startswith(b"\xd0\xcf\x11\xe0")


def read_workbook(source: Source, part: str | None) -> Table:
    """Read the sheet that holds the table, under any title rows."""
    import fastexcel

    with parsing(source, "a workbook"):
        book = fastexcel.read_excel(source.data)
        sheets = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            for name in book.sheet_names
        }
        heights = {name: sheet.height for name, sheet in sheets.items()}
        name = source.choose("sheet", list(sheets), longest(heights), part)
        source.require("columns", sheets[name].width)
        text = sheets[name].to_polars()
        rows = [[(cell or "").strip() for cell in row] for row in text.head(_HEAD_ROWS).rows()]
        if not any(map(any, rows)):
            raise TraceError(f"{source.name}: sheet {name!r} is empty.")
        layout = guess_layout(rows)
        frame = _typed_cells(book, name, layout.first, text)
    header = [] if layout.header is None else rows[layout.header]
    frame.columns = unique_names(column_names(header, layout.width))[: frame.width]

    def place(row: int) -> str:
        return f"{source.name}, row {row + layout.first + 1}"

    table = Table(frame, source.name, place, notes=source.notes)
    if frame.is_empty():
        return table
    return table.rows_where(frame.select(pl.any_horizontal(pl.all().is_not_null())).to_series())


def _typed_cells(book: Any, sheet: str, first: int, text: pl.DataFrame) -> pl.DataFrame:
    """Return the cells with their types, except columns whose cells mix times and durations."""
    early_dates = r"^(1899-12|1900-0\d)-"  # How both look as text.
    body = text.slice(first)
    as_text = {k: "string" for k, cells in enumerate(body) if cells.str.contains(early_dates).any()}
    options = {"header_row": None, "skip_rows": first, "schema_sample_rows": None}
    return book.load_sheet(sheet, dtypes=as_text or None, **options).to_polars()  # type: ignore[no-any-return]
