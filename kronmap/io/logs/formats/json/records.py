"""Finding the list of records in a document.

A *path* is the keys that lead to it. Lists on the way are passed through, so `data.spans` joins the
spans of all the items of `data`. Each record inherits the other fields of those items.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

from kronmap.errors import TraceError
from kronmap.io.logs.cells.dates import DATE, EPOCH
from kronmap.io.logs.formats.json.fields import Record, as_fields, flattened, is_attribute_list
from kronmap.io.sources import Source
from kronmap.traces import names

Path: TypeAlias = tuple[str, ...]
_SAMPLE = 200  # The items of a list that are looked into.
_FEWEST_BY_KEY = 10  # An object with so many objects in it, and nothing else, is a list of them.
_REFERENCE = re.compile(r"(.+?)_?(ID|Id|id)")


class _Candidate(NamedTuple):
    """A list of records: some of them, and about how many there are."""

    path: Path
    sample: list[Record]
    size: float


def _are_plain(values: Any) -> bool:
    return not any(isinstance(value, dict | list) for value in values)


def _as_records(node: Any, parent: Any = None) -> list[Record]:
    """Return the records of a table in any of the usual shapes; none if the node is no table."""
    if isinstance(node, dict):
        return _from_object(node)
    if not isinstance(node, list) or not node or is_attribute_list(node):
        return []
    if isinstance(node[0], dict):
        return [item for item in node if type(item) is dict]
    if not isinstance(node[0], list):
        return [{"": value} for value in node] if parent is None else []
    header = parent.get("columns") if isinstance(parent, dict) else None
    if not isinstance(header, list) or not _are_plain(header):
        is_sample = len(node[0]) == 2 and EPOCH.fullmatch(str(node[0][0]))
        header = ["time", "value"] if is_sample else [f"c{k + 1}" for k in range(len(node[0]))]
    header = list(map(str, header))
    return [dict(zip(header, row, strict=False)) for row in node if isinstance(row, list)]


def _from_object(node: Record) -> list[Record]:
    """Read an object that holds a table column by column, or record by record under their ids."""
    values = list(node.values())
    if values and all(isinstance(value, dict) and value for value in values):
        if all(key.isdecimal() for key in values[0]):  # pandas numbers each column's rows.
            values = [[column.get(key) for key in values[0]] for column in values]
        elif len(values) >= _FEWEST_BY_KEY and values[0].keys() == values[-1].keys():
            return values
    are_columns = values and all(isinstance(own, list) and _are_plain(own[:1]) for own in values)
    if not are_columns or len({len(column) for column in values}) > 1 or len(values[0]) < 2:
        return []
    return [dict(zip(node, row, strict=True)) for row in zip(*values, strict=True)]


def _candidates(nodes: list[tuple[Any, Any]], path: Path, weight: float) -> Iterator[_Candidate]:
    """Yield the lists at and below a path. Each node has its parent, and stands for `weight`."""
    tables = [_as_records(node, parent) for node, parent in nodes]
    records = [record for table in tables for record in table]
    if records:
        sample = records[:: len(records) // _SAMPLE + 1]
        yield _Candidate(path, sample, weight * len(records))
        weight *= len(records) / len(sample)
    else:
        sample = [node for node, _ in nodes if isinstance(node, dict)]
    nested = (key for own in sample for key, value in own.items() if isinstance(value, dict | list))
    for key in dict.fromkeys(nested):
        yield from _candidates([(own.get(key), own) for own in sample], (*path, key), weight)


def _likeness(source: Source, candidate: _Candidate) -> tuple[bool, bool, bool, int, float]:
    """Rank lists by how much their records look like requests.

    Those have a time, and best a duration or an end too. Lists within such records hold their
    steps or events. Where nothing else tells, the longest list wins.
    """
    frame = flattened(source, candidate.sample)
    firsts = {series.name: str(series.drop_nulls()[0]) for series in frame}
    times = [name for name, cell in firsts.items() if _is_time(name, cell)]
    durations = [name for name in firsts if names.hint(name) == "duration" or names.unit(name)]
    has_work = bool(times) and len({*times, *durations}) > 1
    depth = len(candidate.path) if has_work else 0
    return candidate.size > 1, bool(times), has_work, -depth, candidate.size


def _is_time(name: str, cell: str) -> bool:
    return bool(DATE.fullmatch(cell[:100]) or EPOCH.fullmatch(cell)) or names.hint(name) == "time"


def record_path(source: Source, documents: list[Any], part: str | None, is_lines: bool) -> Path:
    """Return the path that `part` spells, or the likeliest."""
    root = _root(documents, is_lines)
    found = {".".join(own.path) or ".": own for own in _candidates([(root, None)], (), 1.0)}
    if not found and part is None and isinstance(root, dict) and root:
        return ()
    if not found:
        raise TraceError(f"{source.name} is JSON, but holds no list of records.")
    likeliest = max(found, key=lambda name: _likeness(source, found[name]))
    return found[source.choose("list", list(found), [likeliest], part)].path


def _root(documents: list[Any], is_lines: bool) -> Any:
    """Return the only document; or all as one list, into which lists that follow are joined."""
    if len(documents) == 1 and not is_lines:
        return documents[0]
    if all(isinstance(own, list) and isinstance(own[:1] and own[0], dict) for own in documents):
        return [record for own in documents for record in own]
    return documents


def records_at(documents: list[Any], path: Path, is_lines: bool) -> list[Record]:
    """Return the records at a path, each with the fields that it inherits."""
    root = _root(documents, is_lines)
    if not path:
        return _as_records(root) or ([root] if isinstance(root, dict) else [])
    return [record for records in _tables_at(root, path, {}) for record in records]


def _tables_at(node: Any, path: Path, inherited: Record) -> Iterator[list[Record]]:
    items = _as_records(node, {})
    for parent in items or ([node] if isinstance(node, dict) else []):
        others = {key: as_fields(value) or value for key, value in parent.items() if key != path[0]}
        context = inherited | others if items else inherited
        if len(path) > 1:
            yield from _tables_at(parent.get(path[0]), path[1:], context)
        else:
            yield _with_context(_as_records(parent.get(path[0]), parent), context)


def _with_context(records: list[Record], context: Record) -> list[Record]:
    """Add inherited fields. Of an object that records refer to by id, each gets its own entry.

    So a span with `"processID": "p1"` gets the field `process` from its trace's `processes`.
    """
    if not records or not context:
        return records
    inherited = dict(context)
    lookups = {}
    for match in filter(None, map(_REFERENCE.fullmatch, records[0])):
        for plural in (f"{match[1]}s", f"{match[1]}es"):
            if isinstance(inherited.get(plural), dict):
                lookups[match[1]] = (match[0], inherited.pop(plural))

    def referred(record: Record) -> Record:
        return {name: table.get(str(record.get(key))) for name, (key, table) in lookups.items()}

    return [inherited | referred(record) | record for record in records]
