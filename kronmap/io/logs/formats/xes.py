"""Event logs in XES (IEEE 1849): traces, which are cases, and their events."""

import io
import re
from xml.etree.ElementTree import Element, ParseError, XMLParser, iterparse

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.table import Table
from kronmap.io.sources import Source

_CASE = "case:concept:name"


def looks_like_xml(text: bytes) -> bool:
    """Tell whether the text starts as an XML document does."""
    return bool(re.match(rb"\s*<(\?xml|!--|!DOCTYPE|(log|html)[\s>])", text[:4096], re.I))


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _attributes(element: Element, prefix: str = "") -> dict[str, str | None]:
    return {prefix + own.attrib["key"]: own.get("value") for own in element if "key" in own.attrib}


def read_xes(source: Source, text: bytes) -> Table:
    """Return a row for each event. The attributes of its case have `case:` before their names."""
    rows: list[dict[str, str | None]] = []
    events: list[dict[str, str | None]] = []
    depth = cases = 0
    parser = XMLParser(encoding="utf-8")  # Whatever the file declares, it is decoded already.
    try:
        for action, element in iterparse(io.BytesIO(text.lstrip()), ("start", "end"), parser):
            depth += 1 if action == "start" else -1
            source.require("nesting", depth)
            if action == "start" and depth == 1 and _tag(element) != "log":
                raise TraceError(
                    f"{source.name} is XML with the root <{_tag(element)[:40]}>, and no XES log. If"
                    " each line holds a record, name its fields with --pattern."
                )
            if action == "end" and _tag(element) == "event":
                events.append(_attributes(element))
                element.clear()
            elif action == "end" and _tag(element) == "trace":
                cases += 1
                case = {_CASE: f"case {cases}"} | _attributes(element, "case:")
                rows += [case | event for event in events]
                events = []
                element.clear()
    except ParseError as error:
        raise TraceError(f"{source.name} is damaged or cut off: {error}.") from None
    columns = dict.fromkeys((name for row in rows for name in row), pl.String)
    source.require("columns", len(columns))
    source.require("dense_entries", len(columns) * len(rows))

    def place(row: int) -> str:
        return f"{source.name}, event {row + 1}"

    frame = pl.DataFrame(rows, columns)
    return Table(frame, source.name, place, notes=source.notes, plain=list(columns))
