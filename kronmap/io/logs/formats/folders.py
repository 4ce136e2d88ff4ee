"""A folder of Parquet files, as Spark, Dask and Hive write one."""

import re
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from kronmap.errors import TraceError

_SUFFIXES = (".parquet", ".parq", ".pq")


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


def scan_files(files: Sequence[Path]) -> pl.LazyFrame:
    """Scan files as one table. A folder named like `class=a` gives its rows the column `class`."""
    scans = [pl.scan_parquet(file, hive_partitioning=True, glob=False) for file in files]
    return pl.concat(scans, how="diagonal_relaxed")
