"""Durations as Slurm, Excel, pandas, Polars, Python, .NET, Go and ISO 8601 write them."""

import re

import polars as pl

SECOND = 10**9  # Dates, times of day and durations are all held in nanoseconds.
DAY = 86_400 * SECOND

# 7-04:00:00, 7.04:00:00, "7 days 04:00:00", "7 days, 4:00:00", 172:00:00 and 12:34.5
_COLONS = (
    r"(?:(?P<d>-?\d+)(?:[-.]| days?,? \+?))?"
    r"(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>[0-5]\d)(?:[.,](?P<fraction>\d+))?"
)
_UNITS = {
    "d": ("days?|d|D", DAY),
    "h": ("hours?|hrs?|h|H", 3600 * SECOND),
    "ms": ("ms", 10**6),
    "m": ("minutes?|mins?|m|M", 60 * SECOND),
    "s": ("seconds?|secs?|s|S", SECOND),
    "us": ("[u\u00b5\u03bc]s", 10**3),
    "ns": ("ns", 1),
}
# "7d 4h", 1m30.5s, 250ms and P7DT4H
_WORDS = "P?" + "".join(
    rf"(?:T?(?P<{unit}>\d+(?:\.\d+)?) ?(?:{_UNITS[unit][0]}),? ?)?"
    for unit in ("d", "h", "m", "s", "ms", "us", "ns")
)
_WITH_COLONS = re.compile(_COLONS)
# Alone, "500M" is memory, "250m" a share of a core, and "2d" a hexadecimal number.
_WITH_WORDS = re.compile(rf"(?=P?T?\d)(?!\d+(\.\d+)?[dDHmMS]$){_WORDS}")


def is_duration(cell: str) -> bool:
    """Tell whether a cell is written as a duration. A time of day may be written so too."""
    return bool(_WITH_COLONS.fullmatch(cell) or _WITH_WORDS.fullmatch(cell))


def read_durations(text: pl.Series) -> pl.Series:
    """Return nanoseconds, and null for other cells. Two fields are minutes and seconds."""
    has_colons = text.str.contains(":", literal=True)
    lengths = text.set(text != "0", None).cast(pl.Int64)  # A bare 0 needs no unit.
    if has_colons.any():
        parts = text.str.extract_groups(f"^{_COLONS}$").struct.unnest()
        seconds = pl.col("s") + "." + pl.col("fraction").fill_null("0")
        lengths = lengths.fill_null(_total(parts.with_columns(s=seconds).drop("fraction")))
    if not has_colons.all():
        lengths = lengths.fill_null(_total(text.str.extract_groups(f"^{_WORDS}$").struct.unnest()))
    return lengths


def _total(parts: pl.DataFrame) -> pl.Series:
    """Sum columns that are named by their units."""
    terms = [
        (pl.col(unit).cast(pl.Float64) * _UNITS[unit][1]).round().cast(pl.Int64, strict=False)
        for unit in parts.columns
    ]
    has_any = pl.any_horizontal(pl.all().is_not_null())
    return parts.select(pl.when(has_any).then(pl.sum_horizontal(terms))).to_series()
