"""JSON Lines, and one JSON list of records."""

import io
import re
from typing import Any

import msgspec
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.limits import nesting_depth
from kronmap.io.logs.table import Table, unique_names
from kronmap.io.sources import Source, parsing


class _Digits(str):
    """A JSON number with a fraction, kept as text so that no digit is lost."""


_RECORD = msgspec.json.Decoder(dict[str, Any], float_hook=_Digits)
_RECORDS = msgspec.json.Decoder(list[dict[str, Any]], float_hook=_Digits)


def looks_like_json(text: bytes) -> bool:
    """Tell whether the text starts with a record, after any comments."""
    return bool(re.match(rb'\s*((#|//).*\s+)*(\[\s*)?\{\s*"', text[:4096]))


def read_json(source: Source, text: bytes) -> Table:
    """Read the records. Nested fields are left out."""
    source.require("nesting", nesting_depth(text))
    if text.lstrip().startswith(b"["):
        with parsing(source, "a JSON list of records"):
            numbered = dict(enumerate(_RECORDS.decode(text), 1))
        unit = "record"
    else:
        numbered = _lines(source, text)
        unit = "line"
    numbers = list(numbered)
    records = numbered.values()
    names = list(dict.fromkeys(name for record in records for name in record))
    source.require("columns", len(names))
    source.require("dense_entries", len(names) * len(records))
    columns = {}
    plain = set()
    for name, unique in zip(names, unique_names(names), strict=True):
        cells = [record.get(name) for record in records]
        types = set(map(type, cells))
        if types & {dict, list}:
            source.notes.append(f"Field {name!r} left out: it is nested.")
            continue
        columns[unique] = pl.Series([None if c is None else str(c) for c in cells], dtype=pl.String)
        if str not in types:
            plain.add(unique)

    def place(row: int) -> str:
        return f"{source.name}, {unit} {numbers[row]}"

    return Table(pl.DataFrame(columns), source.name, place, notes=source.notes, plain=plain)


def _lines(source: Source, text: bytes) -> dict[int, dict[str, Any]]:
    records = {}
    for number, line in enumerate(io.BytesIO(text), 1):
        if not line.strip() or line.lstrip().startswith((b"#", b"//")):
            continue
        try:
            records[number] = _record(line)
        except ValueError as error:
            if line.endswith(b"\n") or not records:
                raise TraceError(
                    f"{source.name}, line {number}: not one JSON object: {error}."
                ) from None
            source.notes.append(f"The last line (line {number}) is cut off, and was left out.")
    return records


def _record(line: bytes) -> dict[str, Any]:
    try:
        return _RECORD.decode(line)
    except msgspec.DecodeError:  # Python's own writer gives NaN for a missing value.
        return _RECORD.decode(line.replace(b": NaN", b": null").replace(b":NaN", b":null"))
