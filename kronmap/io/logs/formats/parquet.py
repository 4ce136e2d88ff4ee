"""Parquet files, and folders of them."""

import io
from pathlib import Path

import polars as pl

from kronmap.io.limits import Limits
from kronmap.io.logs.formats.folders import parquet_files, scan_files
from kronmap.io.logs.table import Table, unique_names
from kronmap.io.sources import Source, parsing
from kronmap.linalg.memory import require_memory


def read_parquet(source: Source) -> Table:
    """Read one file."""
    content = source.content
    with parsing(source, "Parquet"):
        stored = content if isinstance(content, Path) else io.BytesIO(content)
        scan = pl.scan_parquet(stored, glob=False, hive_partitioning=False)
        return _table(scan, source)


def read_folder(path: Path, limits: Limits) -> Table:
    """Read all the files of a folder as one table."""
    files = parquet_files(path)
    source = Source(b"", str(path), "", limits)
    with parsing(source, "Parquet"):
        return _table(scan_files(files), source)


def _table(scan: pl.LazyFrame, source: Source) -> Table:
    width = len(scan.collect_schema())
    size = 8 * width * scan.select(pl.len()).collect().item()
    source.require("columns", width)
    source.require("unpacked_bytes", size)
    require_memory(size, f"Reading {source.name}")
    frame = scan.collect()
    frame.columns = unique_names(frame.columns)
    return Table(
        frame, source.name, lambda row: f"{source.name}, row {row + 1}", notes=source.notes
    )
