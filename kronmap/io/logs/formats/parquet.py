"""Parquet files, and folders of them as Spark, Dask and Hive write them."""

import base64
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import polars as pl

from kronmap.errors import TraceError
from kronmap.io.limits import Limits
from kronmap.io.logs.formats.frames import in_zone
from kronmap.io.logs.table import Table, unique_names
from kronmap.io.sources import Source, parsing
from kronmap.linalg.memory import require_memory
from kronmap.traces.zones import fixed_offset

_SUFFIXES = (".parquet", ".parq", ".pq")
_ANY_ZONE = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
_SETTING_ANY_ZONE = threading.Lock()


def read_parquet(source: Source) -> Table:
    """Read one file."""
    with parsing(source, "Parquet"), scanning([source.content], hive=False) as scan:
        return _table(scan, source)


def read_folder(path: Path, limits: Limits) -> Table:
    """Read all the files of a folder as one table."""
    files = parquet_files(path)
    source = Source(b"", str(path), "", limits)
    with parsing(source, "Parquet"), scanning(files) as scan:
        return _table(scan, source)


def _table(scan: pl.LazyFrame, source: Source) -> Table:
    width = len(scan.collect_schema())
    size = 8 * width * scan.select(pl.len()).collect().item()
    source.require("columns", width)
    source.require("unpacked_bytes", size)
    require_memory(size, f"Reading {source.name}")
    frame = collected(scan)
    frame.columns = unique_names(frame.columns)
    return Table(
        frame, source.name, lambda row: f"{source.name}, row {row + 1}", notes=source.notes
    )


@contextmanager
def scanning(files: Sequence[Path | bytes], *, hive: bool = True) -> Iterator[pl.LazyFrame]:
    """Scan files as one table. A folder named like `class=a` gives its rows the column `class`."""
    with _any_zone() if any(map(_has_fixed_offset, files)) else nullcontext():
        scans = [pl.scan_parquet(file, hive_partitioning=hive, glob=False) for file in files]
        yield pl.concat(scans, how="diagonal_relaxed")


def _has_fixed_offset(file: Path | bytes) -> bool:
    schema = base64.b64decode(pl.read_parquet_metadata(file).get("ARROW:schema", ""))
    return bool(re.search(rb"[-+]\d\d:?\d\d", schema))


@contextmanager
def _any_zone() -> Iterator[None]:
    """Let Polars read a zone such as +05:30, at which it would otherwise panic."""
    with _SETTING_ANY_ZONE:
        was_set = _ANY_ZONE in os.environ
        os.environ.setdefault(_ANY_ZONE, "1")
        try:
            yield
        finally:
            if not was_set:
                del os.environ[_ANY_ZONE]


def collected(scan: pl.LazyFrame) -> pl.DataFrame:
    """Read a scan, and give its dates zones that Polars can compute with."""
    frame = scan.collect()
    for name, dtype in frame.schema.items():
        if isinstance(dtype, pl.Datetime) and fixed_offset(dtype.time_zone or "") is not None:
            dates = frame[name].cast(pl.Int64).cast(pl.Datetime(dtype.time_unit))
            frame = frame.with_columns(in_zone(dates, dtype.time_zone))
    return frame


def parquet_files(folder: Path) -> list[Path]:
    """Return the files that hold data, with part.2 before part.10.

    Writers keep checksums and unfinished attempts under names that start with "." or "_".
    """
    root = folder.resolve()
    files = [
        path
        for path in root.rglob("*")
        if path.suffix.lower() in _SUFFIXES
        and not any(_is_hidden(name) for name in path.relative_to(root).parts)
        and path.is_file()
        and path.stat().st_size > 0
    ]
    if not files:
        raise TraceError(f"{folder} is a folder, and holds no Parquet files.")
    return sorted(files, key=_natural_order)


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _natural_order(path: Path) -> list[tuple[int, str]]:
    pieces = re.split(r"(\d+)", str(path))
    return [(int(piece), "") if piece.isdecimal() else (-1, piece) for piece in pieces]
