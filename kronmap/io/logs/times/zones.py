"""Putting a log's dates in the zone that the user names, and noticing when one is needed."""

from dataclasses import replace

import numpy as np
import polars as pl

from kronmap.io.logs.cells.columns import Cells
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.linalg.arrays import Array
from kronmap.traces.zones import fixed_offset, offsets_in

_HOUR = 3600 * SECOND
# One zone for each of the common rules of summer time.
_RULES = (
    "Europe/Paris",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
_EARLIEST = 3650 * DAY  # Dates before 1980 are mostly made up for a log without a year.
_LONGEST = 3650 * DAY  # Of a log, in which a change of the clocks is looked for.


def in_zone(cells: Cells, zone: str) -> Cells:
    """Take local dates as those of a zone. Dates in UTC get its local time."""
    if cells.kind != "date":
        return cells
    instants = cells.data if cells.is_utc else _to_utc(cells.local, zone)
    offsets = offsets_in(zone, instants.fill_null(0).to_numpy().view("datetime64[ns]"))
    nanoseconds = pl.Series(offsets.astype(np.int64) * SECOND)
    return replace(cells, data=instants, offsets=nanoseconds, is_utc=True, zone=zone)


def _read_as(local: pl.Series, zone: str, ambiguous: str) -> pl.Series:
    dates = local.cast(pl.Datetime("ns"))
    zoned = dates.dt.replace_time_zone(zone, ambiguous=ambiguous, non_existent="null")  # type: ignore[arg-type]
    return zoned.cast(pl.Int64)


def _to_utc(local: pl.Series, zone: str) -> pl.Series:
    """Convert. In the hour that repeats, the rows after the clock falls back are the later ones."""
    fixed = fixed_offset(zone)
    if fixed is not None:
        return local - fixed * SECOND
    # A time in the hour that is skipped comes from a clock that was not yet put forward.
    instants = _read_as(local, zone, "earliest")
    instants = instants.fill_null(_read_as(local - 2 * _HOUR, zone, "earliest") + 2 * _HOUR)
    later = _read_as(local, zone, "latest")
    repeated = (later > instants).arg_true().to_numpy()
    if local.drop_nulls().diff().sign().sum() < 0:  # The newest row comes first.
        repeated = repeated[::-1]
    times = local.gather(repeated).to_numpy()
    for night in np.unique(times // DAY):
        own = np.flatnonzero(times // DAY == night)
        steps = np.diff(times[own])
        if steps.min(initial=0) < 0:
            second_pass = np.sort(repeated[own[steps.argmin() + 1 :]])
            instants = instants.scatter(second_pass, later.gather(second_pass))
    return instants


def summer_time_note(ordered: Array) -> str | None:
    """Name the nights on which dates without a zone may be off by an hour.

    One on which clocks go forward counts only if no date lies in the hour that is skipped.
    """
    if ordered[0] < _EARLIEST:
        return None
    first = max(int(ordered[0]), int(ordered[-1]) - _LONGEST) // _HOUR + 1
    hours = np.arange(first, ordered[-1] // _HOUR + 1) * _HOUR
    hours = hours[((hours // DAY) % 7 == 3) & (hours % DAY < 4 * _HOUR)]  # Early on Sundays.
    is_empty = np.searchsorted(ordered, hours) == np.searchsorted(ordered, hours + _HOUR)
    nights: dict[np.datetime64, str] = {}
    for zone in _RULES if len(hours) else ():
        skipped = _read_as(pl.Series(hours), zone, "earliest").is_null().to_numpy()
        changes = _read_as(pl.Series(hours), zone, "null").is_null().to_numpy()
        if changes.any() and is_empty[skipped].all():
            nights.setdefault(hours[changes][0].astype("M8[ns]").astype("M8[D]"), zone)
    if not nights:
        return None
    listed = ", ".join(f"on {night} in {zone}" for night, zone in nights.items())
    return (
        f"The dates have no zone, and summer time starts or ends within them: {listed}. If they are"
        " such local times, gaps and durations over that night are off by an hour. Name their zone"
        " with --zone."
    )
