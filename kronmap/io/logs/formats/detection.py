"""Telling a trace's format from its content, and reading it as a table."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from kronmap.errors import TraceError
from kronmap.io.limits import Limits
from kronmap.io.logs.formats.arrays import is_numpy, read_matlab, read_numpy
from kronmap.io.logs.formats.delimited.body import LAST_LINE_BYTES, Body, read_delimited
from kronmap.io.logs.formats.delimited.dialect import guess_dialect
from kronmap.io.logs.formats.delimited.long_files import typed_frame
from kronmap.io.logs.formats.frames import frame_table
from kronmap.io.logs.formats.json.documents import looks_like_json, read_json
from kronmap.io.logs.formats.lines import HEAD_LINES, head_lines, require_short_lines
from kronmap.io.logs.formats.parquet import read_folder, read_parquet
from kronmap.io.logs.formats.swf import looks_like_swf, read_swf
from kronmap.io.logs.formats.text_logs import given_format, known_format, read_text_log
from kronmap.io.logs.formats.workbooks import is_workbook, read_workbook
from kronmap.io.logs.formats.xes import looks_like_xml, read_xes
from kronmap.io.logs.table import Spelling, Table
from kronmap.io.matlab import is_matlab
from kronmap.io.sources import Source, ends_lines_with_cr, open_source, parsing
from kronmap.io.text import decode

_CAPTURES = tuple(map(bytes.fromhex, ["d4c3b2a1", "a1b2c3d4", "4d3cb2a1", "a1b23c4d", "0a0d0d0a"]))
_SNIFFED_BYTES = 2**18


def read_table(
    origin: Any,
    spelling: Spelling,
    *,
    part: str | None = None,
    pattern: str | re.Pattern[str] | None = None,
    encoding: str | None = None,
    limits: Limits | None = None,
) -> Table:
    """Read a file, a folder of Parquet files, a source that is open already, or a frame."""
    if spelling.decimal not in (None, ".", ","):
        raise TraceError(f"The decimal mark must be '.' or ',', not {spelling.decimal!r}.")
    if isinstance(origin, str | os.PathLike):
        if os.fspath(origin) not in ("", "-") and Path(origin).is_dir():
            return replace(read_folder(Path(origin), limits or Limits()), spelling=spelling)
        origin = open_source(origin, limits, TraceError)
    if not isinstance(origin, Source):
        return replace(frame_table(origin), spelling=spelling)
    source = replace(origin, encoding=encoding)
    if source.members() and not (is_workbook(source) or is_numpy(source)):
        is_member = part in source.members() or len(source.members()) > 1
        source = source.unzipped(part if is_member else None)
        part = None if is_member else part
    table = _binary_table(source, part)
    if table is None:
        with parsing(source, "a table"):
            table = _text_table(source, spelling, part, pattern)
    is_delimited = table.spelling != Spelling()  # Its dialect has found the decimal mark too.
    return table if is_delimited else replace(table, spelling=spelling)


def _binary_table(source: Source, part: str | None) -> Table | None:
    if is_workbook(source):
        return read_workbook(source, part)
    if is_numpy(source):
        return read_numpy(source, part)
    if source.head.startswith(b"PAR1"):
        return read_parquet(source)
    if source.head.startswith(_CAPTURES) and 0 in source.head[:24]:
        raise TraceError(
            f"{source.name} is a packet capture. Make a CSV file of it with:\n"
            f"tshark -r {source.name} -T fields -E header=y -E separator=,"
            " -e frame.time_epoch -e frame.len > packets.csv"
        )
    if is_matlab(source):
        return read_matlab(source, part)
    return None


def _text_table(
    source: Source, spelling: Spelling, part: str | None, pattern: str | re.Pattern[str] | None
) -> Table:
    if pattern is None and (table := _clean_table_in_place(source, spelling)):
        return table
    text = source.text()
    if pattern is None and looks_like_json(text):
        return read_json(source, text, part)
    if pattern is None and looks_like_xml(text):
        return read_xes(source, text)
    require_short_lines(source, text)
    lines = head_lines(source, text)
    if pattern is not None:
        return read_text_log(source, text, given_format(pattern))
    if source.suffix == ".swf" or looks_like_swf(lines):
        return read_swf(source, text)
    if convention := known_format(lines):
        return read_text_log(source, text, convention)
    return read_delimited(source, text, guess_dialect(source, lines, spelling))


def _clean_table_in_place(source: Source, spelling: Spelling) -> Table | None:
    """Let Polars read a long UTF-8 file from the disk; return None if it needs any cleaning."""
    if not isinstance(source.content, Path) or source.suffix == ".swf":
        return None
    *whole_lines, _ = source.head[:_SNIFFED_BYTES].split(b"\n", HEAD_LINES)
    head = b"\n".join(whole_lines)
    start = head.lstrip(b"\xef\xbb\xbf")
    if not head or looks_like_json(start) or looks_like_xml(start) or ends_lines_with_cr(head):
        return None
    decoded = decode(head, source.encoding)
    if not decoded.is_utf8 or decoded.text.lstrip().startswith("```"):
        return None
    lines = head_lines(source, decoded.text.encode())
    if len(lines) < 100 or looks_like_swf(lines) or known_format(lines):
        return None
    with source.mapped() as view:
        require_short_lines(source, view)
        end = view[-LAST_LINE_BYTES:]
    dialect = guess_dialect(source, lines, spelling)
    frame = typed_frame(source.content, dialect)
    if frame is None:
        return None
    return Body(source, dialect).table(frame, end)
