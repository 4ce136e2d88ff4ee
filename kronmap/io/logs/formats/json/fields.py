"""From nested records to columns with dotted names."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from operator import itemgetter
from typing import Any, TypeAlias

import polars as pl

from kronmap.io.sources import Source

Record: TypeAlias = dict[str, Any]
_TYPES: dict[frozenset[type], type[pl.DataType]] = {
    frozenset([str]): pl.String,
    frozenset([bool]): pl.Boolean,
    frozenset([int]): pl.Int64,
    frozenset([float]): pl.Float64,
    frozenset([int, float]): pl.Float64,
}
_NO_FIELDS: Record = {}


def is_attribute_list(cell: Any) -> bool:
    """Tell whether this is a list of keys and values, as tracing tools write their tags."""
    is_records = type(cell) is list and bool(cell) and type(cell[0]) is dict
    return is_records and "key" in cell[0] and "value" in cell[0] and len(cell[0]) <= 3


def as_fields(cell: Any) -> Record:
    """Return an object as it is, and a list of keys and values as one. Others have no fields."""
    if type(cell) is dict:
        return cell
    if not is_attribute_list(cell):
        return _NO_FIELDS
    pairs = (pair for pair in cell if type(pair) is dict)
    return {str(pair.get("key")): _untagged(pair.get("value")) for pair in pairs}


def _untagged(value: Any) -> Any:
    """Return a value without the name of its type, in which OpenTelemetry wraps it."""
    return next(iter(value.values())) if type(value) is dict and len(value) == 1 else value


def flattened(source: Source, records: Sequence[Record]) -> pl.DataFrame:
    """Return a column for each plain field, however deep it lies. Other lists are left out."""
    columns: dict[str, pl.Series] = {}
    for name, series in _columns(source, records, "", 1):
        columns.setdefault(name, series)
        source.require("columns", len(columns))
    return pl.DataFrame(columns) if columns else pl.DataFrame(height=len(records))


def _columns(
    source: Source, records: Sequence[Record], prefix: str, depth: int
) -> Iterator[tuple[str, pl.Series]]:
    source.require("nesting", depth)
    for key, cells in _cells_by_key(records).items():
        found = frozenset(map(type, cells))
        types = found - {type(None)}
        plain = types - {dict, list}
        if plain != types:
            inner = cells if found == {dict} else list(map(as_fields, cells))
            yield from _columns(source, inner, f"{prefix}{key}.", depth + 1)
        if plain and plain != types:
            cells = [cell if type(cell) in plain else None for cell in cells]
        if plain:
            yield prefix + key, _series(cells, plain)


def _cells_by_key(records: Sequence[Record]) -> dict[str, list[Any]]:
    """Return each field's value in each record. It is quickest if all have the same fields."""
    if len(set(map(len, records))) == 1:
        with suppress(KeyError):
            return {key: list(map(itemgetter(key), records)) for key in records[0]}
    keys = dict.fromkeys(chain.from_iterable(records))
    return {key: [record.get(key) for record in records] for key in keys}


def _series(cells: list[Any], types: frozenset[type]) -> pl.Series:
    """Return a column of one type; or text, if it mixes types or its numbers are too long."""
    try:
        return pl.Series(cells, dtype=_TYPES[types])
    except (KeyError, TypeError, OverflowError):
        return pl.Series([None if cell is None else str(cell) for cell in cells], dtype=pl.String)
