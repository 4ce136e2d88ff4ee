"""Time zones: a name from the IANA database, or a fixed offset such as +05:30."""

import datetime
import re
import zoneinfo
from functools import lru_cache
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array

UTC = "UTC"
_OFFSET = re.compile(r"(?:UTC|GMT)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?")
_HOUR = 3600
_COMPARED_CHANGES = 100


def fixed_offset(zone: str) -> int | None:
    """Return the seconds by which a zone such as +05:30 is ahead of UTC; None for a named one."""
    match = _OFFSET.fullmatch(zone)
    if match is None:
        return None
    return int(f"{match[1]}1") * (int(match[2]) * _HOUR + int(match[3] or 0) * 60)


def offset_text(seconds: int) -> str:
    """Write an offset as ISO 8601 does."""
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"


@lru_cache(maxsize=64)
def is_zone(zone: str) -> bool:
    """Tell whether the text names a zone."""
    import polars as pl

    if fixed_offset(zone) is not None:
        return True
    try:
        pl.Series([0]).cast(pl.Datetime("ms")).dt.replace_time_zone(zone)
    except pl.exceptions.PolarsError:
        return False
    return zone not in ("", "*")


def checked_zone(zone: Any, error: type[Exception]) -> str:
    """Return the name of the zone that the user has given, as text or as a `ZoneInfo`."""
    name = str(zone).strip()
    if not is_zone(name):
        raise error(f"{name[:60]!r} is no time zone. Examples are Europe/Paris, UTC and +05:30.")
    return name


def offsets_in(zone: str, times: Array) -> Array:
    """Return the seconds by which a zone is ahead of UTC, at each of some dates in UTC."""
    import polars as pl

    fixed = fixed_offset(zone)
    if fixed is not None:
        return np.full(len(times), fixed, np.int32)
    zoned = pl.Series(times.astype("datetime64[ms]")).dt.convert_time_zone(zone)
    offsets = zoned.dt.base_utc_offset() + zoned.dt.dst_offset()
    return np.asarray(offsets.dt.total_seconds().fill_null(0).to_numpy(), np.int32)


def zone_with(times: Array, offsets: Array) -> str | None:
    """Return a named zone that has these offsets at these dates in UTC. Polars takes no other."""
    changes = np.flatnonzero(np.diff(offsets))[:_COMPARED_CHANGES]
    if not len(changes) and offsets[0] % _HOUR == 0:
        return f"Etc/GMT{-int(offsets[0]) // _HOUR:+}"  # These names count westward.
    spread = np.linspace(0, len(times) - 1, _COMPARED_CHANGES).astype(np.int64)
    rows = np.unique(np.concatenate([spread, changes, changes + 1]))
    seconds = times[rows].astype("datetime64[s]").astype(np.int64).tolist()
    wanted = [datetime.timedelta(seconds=offset) for offset in offsets[rows].tolist()]
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        found = (datetime.datetime.fromtimestamp(second, zone).utcoffset() for second in seconds)
        if all(a == b for a, b in zip(found, wanted, strict=True)) and is_zone(name):
            return name
    return None
