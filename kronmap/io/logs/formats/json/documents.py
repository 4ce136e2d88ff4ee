"""Decoding a file of JSON, in batches that stay in the cache, and making a table of its records."""

import gc
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

import msgspec
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.limits import nesting_depth
from kronmap.io.logs.formats.json.fields import flattened
from kronmap.io.logs.formats.json.records import record_path, records_at
from kronmap.io.logs.table import Table, unique_names
from kronmap.io.sources import HEAD_BYTES, Source
from kronmap.linalg.memory import require_memory
from kronmap.traces.notes import Loss

_DECODER = msgspec.json.Decoder()
_START = re.compile(rb'\s*((#|//).*\s+)*(\{\s*["}]|\[\s*([\[\]{]|"[^"]*"\s*,|[-+\d.e]+\s*,))')
_COMMENTS = re.compile(rb"(?m)^[ \t]*(#|//).*")
_NOT_FINITE = re.compile(rb"(?<=[:,\[ ])(NaN|-?Infinity)(?=\s*[,}\]])")  # As Python writes them.
_BATCH_BYTES = 2**17
_BATCH_RECORDS = 2**11
_DECODED_SIZE = 12  # The bytes of objects that one byte of a document becomes.
_MOST_DAMAGED = 0.1  # Of the lines. With more, the file is no JSON Lines.


def looks_like_json(text: bytes) -> bool:
    """Tell whether the text starts with an object or a list, after any comments."""
    return bool(_START.match(text[:4096]))


def read_json(source: Source, text: bytes, part: str | None) -> Table:
    """Read the records at the dotted path `part`, or those that look most like requests."""
    source.require("nesting", nesting_depth(text[:HEAD_BYTES]))
    is_lines = _has_a_document_a_line(text)
    with _without_garbage_collection():
        batches = _lines(source, text) if is_lines else iter([_documents(source, text)])
        first = next(batches)
        path = record_path(source, first, part, is_lines)
        frames = [
            flattened(source, records[start : start + _BATCH_RECORDS])
            for documents in chain([first], batches)
            for records in [records_at(documents, path, is_lines)]
            for start in range(0, len(records), _BATCH_RECORDS)
        ]
    width = len({name for frame in frames for name in frame.columns})
    source.require("columns", width)
    source.require("dense_entries", width * sum(map(len, frames)))
    if not width:
        raise TraceError(f"{source.name}: its records hold no plain value. --part takes others.")
    frame = pl.concat(frames, how="diagonal_relaxed", rechunk=True)
    frame.columns = unique_names(frame.columns)

    def place(row: int) -> str:
        if is_lines and not path:
            return f"{source.name}, line {_line_of(text, row)}"
        return f"{source.name}, record {row + 1}"

    return Table(frame, source.name, place, notes=source.notes)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector: decoded JSON has no cycles, and the search for them is slow."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _filled_lines(text: bytes, first: int = 1) -> Iterator[tuple[int, bytes]]:
    numbered = enumerate(io.BytesIO(text), first)
    return ((k, line) for k, line in numbered if line.strip() and not _COMMENTS.match(line))


def _has_a_document_a_line(text: bytes) -> bool:
    lines = [line.strip() for _, line in islice(_filled_lines(text), 2)]
    return len(lines) == 2 and lines[0].startswith(b"{") and lines[0].endswith(b"}")


def _line_of(text: bytes, row: int) -> int:
    records = (k for k, line in _filled_lines(text) if line.lstrip().startswith(b"{"))
    return next(islice(records, row, None), row + 1)


def _decoded(source: Source, text: bytes) -> list[Any]:
    """Return the documents that follow each other in the text."""
    try:
        return _DECODER.decode_lines(text)
    except (msgspec.DecodeError, RecursionError):
        source.require("nesting", nesting_depth(text))
        return _DECODER.decode_lines(_NOT_FINITE.sub(b"null", _COMMENTS.sub(b"", text)))


def _documents(source: Source, text: bytes) -> list[Any]:
    require_memory(_DECODED_SIZE * len(text), f"{source.name}, as one document and not JSON Lines,")
    try:
        return _decoded(source, text)
    except msgspec.DecodeError as error:
        byte = re.search(r"(.*) \(byte (\d+)\)", str(error))
        if byte is None:
            raise TraceError(
                f"{source.name} ends in the middle of its JSON: it is cut off."
            ) from None
        line = text.count(b"\n", 0, int(byte[2])) + 1
        raise TraceError(
            f"{source.name}, line {line}: {byte[1]}. Correct it, or read it as text with --pattern."
        ) from None


def _lines(source: Source, text: bytes) -> Iterator[list[Any]]:
    """Yield the lines' documents in batches. A few lines that are no JSON are left out."""
    damaged: list[int] = []
    start = count = counted_bytes = 0
    number = 1
    while start < len(text):
        end = text.find(b"\n", start + _BATCH_BYTES) + 1 or len(text)
        try:
            documents = _decoded(source, text[start:end])
        except msgspec.DecodeError:
            number += text.count(b"\n", counted_bytes, start)
            counted_bytes = start
            documents = _one_by_one(source, _filled_lines(text[start:end], number), damaged)
        count += len(documents)
        if len(damaged) > 1 + _MOST_DAMAGED * count:
            raise TraceError(
                f"{source.name}, line {damaged[0]}: this is no JSON, nor are {len(damaged) - 1:,}"
                " more lines. Remove them, or read the file as text with --pattern."
            )
        yield documents
        start = end
    if damaged:
        what = "are cut off or no JSON, and were left out"
        source.notes.append(Loss(f"{len(damaged):,} line(s) {what} (first: line {damaged[0]})."))


def _one_by_one(
    source: Source, lines: Iterator[tuple[int, bytes]], damaged: list[int]
) -> list[Any]:
    documents = []
    for number, line in lines:
        try:
            documents += _decoded(source, line)
        except msgspec.DecodeError:
            damaged.append(number)
    return documents
