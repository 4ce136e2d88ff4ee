"""Rows that are stamped when their request is done. Each arrived its response time before that.

A server writes a line when the request ends. So if the stamps are out of order, and stamps plus
durations are in order, the stamps are starts; and the other way round they are ends.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.io.logs.cells import patterns
from kronmap.io.logs.cells.columns import TypedTable
from kronmap.io.logs.cells.durations import SECOND
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.roles.units import ASKED, TableUnits, Unit
from kronmap.io.logs.roles.usability import is_in_range
from kronmap.io.logs.times.instants import Times
from kronmap.io.logs.times.timing import Timing
from kronmap.linalg.arrays import Array
from kronmap.traces import names
from kronmap.traces.units import NANOSECONDS, factor

_JUDGED_ROWS = 2**14
_FEWEST_INVERSIONS = 8
_EXPLAINED = 0.05  # Of the rows that are out of order, so many may remain so.
_ALWAYS = 0.99


class Response(NamedTuple):
    """The time from each row's arrival to its end.

    Attributes:
        name: The column of the longest duration.
        values: That, with the wait if it is apart, in the column's own unit; null if unknown.
        waits: The columns of those waits.
    """

    name: str
    values: pl.Series
    waits: list[str]


class Stamping(NamedTuple):
    """What the stamps are, and why. `unit` is that of the response, where the order shows it."""

    are_ends: bool
    reason: str = ""
    unit: str | None = None


def durations_in(
    typed: TypedTable, timing: Timing, units: TableUnits, needed: Collection[str]
) -> dict[str, pl.Series]:
    """Return the columns of time that requests took, in their own units."""
    named = [n for n in typed.names if n in units.columns or names.hint(n) == "duration"]
    timed = named or [name for name in needed if names.hint(name) in ("none", "time")]
    return {
        name: typed[name].numbers
        for name in timed
        if name not in timing.columns and names.is_elapsed(name) and typed[name].filled
        if (typed[name].as_duration or typed[name]).kind in ("number", "duration")
    }


def _known(values: pl.Series) -> pl.Series:
    values = values.cast(pl.Float64)
    if is_in_range(values):
        return values
    return values.set(~values.is_between(0, np.inf, closed="left").fill_null(True), None)


def find_response(
    typed: TypedTable, durations: dict[str, pl.Series], units: TableUnits
) -> Response | None:
    """Return the format's column; or the longest duration, plus the waits that it does not hold."""
    total = typed.table.format.total
    if total in durations:
        return Response(total, _known(durations[total]), [])
    services = [name for name in durations if not names.is_wait(name)]
    if not services:
        return None

    def mean(name: str) -> float:
        first = _known(durations[name].drop_nulls().head(_JUDGED_ROWS)).mean()
        return float(first or 0) * factor(units.of(name), units.of_time)  # type: ignore[arg-type]

    longest = max(services, key=mean)
    values = _known(durations[longest])
    waits = []
    for name in durations.keys() - services:
        wait = _known(durations[name]).fill_null(0) * factor(units.of(name), units.of(longest))
        if (values >= wait).mean() < _ALWAYS:  # type: ignore[operator]
            values += wait
            waits.append(name)
    return Response(longest, values, sorted(waits))


def find_stamping(
    typed: TypedTable, timing: Timing, response: Response | None, units: TableUnits, choice: Choice
) -> Stamping:
    """Tell by the user's word, the order of the rows, the format or the name; else by default."""
    times = timing.arrival
    if times is None or choice.counts is not None:
        return Stamping(False)
    if choice.stamps == "end" and response is None:
        raise TraceError(
            f"{typed.table.source}: --stamps end needs a duration to subtract, and no column is"
            " known to be one. Give that column its unit, as in --unit NAME=ms."
        )
    if response is None or choice.stamps is not None:
        return Stamping(choice.stamps == "end", ASKED)
    stage = names.stage(times.name)
    if stage in ("arrival", "start"):
        return Stamping(False)
    if shown := _by_order(times, response, units):
        return shown
    if response.name not in units.columns and _is_too_long(times, response):
        return Stamping(False)
    if typed.table.format.stamps == "end":
        return Stamping(True, f"as in a log of {typed.table.format.name}")
    return Stamping(stage == "end", "by their name")


def _ticks_per_unit(times: Times) -> float:
    return 1.0 if times.cells.kind == "number" else float(SECOND)


def _is_too_long(times: Times, response: Response) -> bool:
    """Tell whether a duration of an unknown unit cannot be in that of the times."""
    length = patterns.spread(times.cells.glimpse) / _ticks_per_unit(times)
    is_long_log = times.cells.filled >= patterns.FEWEST_TO_SEE_A_SHAPE
    return is_long_log and float(response.values.median() or 0) > length / 4  # type: ignore[arg-type]


def _by_order(times: Times, response: Response, units: TableUnits) -> Stamping | None:
    """Return what explains the disorder of the stamps, if one sign and one unit do."""
    rows = pl.DataFrame([times.cells.data.alias("stamp"), response.values.alias("length")])
    rows = rows.head(_JUDGED_ROWS).drop_nulls()
    if rows.height < 2:
        return None
    stamps = (rows["stamp"] - rows["stamp"][0]).to_numpy() / _ticks_per_unit(times)
    order = patterns.order_of(stamps)
    if order.downs < _FEWEST_INVERSIONS or not patterns.follows_rows(stamps):
        return None
    lengths = rows["length"].to_numpy()
    rounding = min(patterns.resolution(lengths), 1.0)
    if stamps[-1] < stamps[0]:
        stamps, lengths = stamps[::-1], lengths[::-1]

    def explains(sign: int, unit: str | None) -> bool:
        scale = factor(unit, units.of_time)
        slack = max(times.tick, scale * rounding)
        return _explains_disorder(stamps, sign * scale * lengths, slack)

    known = units.columns.get(response.name)
    tried: list[list[str | None]] = [[units.of(response.name)]]
    if units.time is not None and (known is None or known.reason != ASKED):
        tried = [list(NANOSECONDS)] if known is None else [*tried, list(NANOSECONDS)]
    for candidates in tried:
        found = [(sign, unit) for sign in (1, -1) for unit in candidates if explains(sign, unit)]
        if len(found) == 1:
            return Stamping(found[0][0] < 0, "by the order of the rows", found[0][1])
    return None


def _explains_disorder(stamps: Array, shifts: Array, slack: float) -> bool:
    """Tell whether stamps plus shifts are in order, to within the `slack` of their clocks.

    Shifts that are far shorter than that slack always are, but they would seldom cross a tick.
    """
    inversions = np.count_nonzero(np.diff(stamps) < 0)
    remaining = np.count_nonzero(np.diff(stamps + shifts) < -1.001 * slack)
    most_expected = np.minimum(np.abs(shifts) / (slack or np.inf), 1).sum() if slack else np.inf
    is_swamped = slack > 0.1 * np.ptp(stamps)
    return (
        bool(remaining <= _EXPLAINED * inversions <= _EXPLAINED * most_expected) and not is_swamped
    )


def with_shown_unit(units: TableUnits, response: Response | None, stamping: Stamping) -> TableUnits:
    """Give the response the unit in which it puts the rows in order."""
    if response is None or stamping.unit in (None, units.of(response.name)):
        return units
    shown = Unit(str(stamping.unit), "as the order of the rows shows")
    return units._replace(columns=units.columns | {response.name: shown})


def shifted(times: Times, response: Response, units: TableUnits, sign: int) -> pl.Series:
    """Return the stamps plus or minus the response times. Where one is unknown, it is null."""
    ticks = response.values * (
        factor(units.of(response.name), units.of_time) * _ticks_per_unit(times)
    )
    is_whole = times.cells.data.dtype.is_integer() and (times.per_second or 0) >= 10**6
    return times.cells.data + sign * (
        ticks.round().cast(pl.Int64, strict=False) if is_whole else ticks
    )


def arrival_times(times: Times, response: Response, units: TableUnits) -> Times:
    """Return the arrivals of rows that are stamped at their ends. Without a duration, the stamp."""
    arrivals = shifted(times, response, units, -1).fill_null(times.cells.data)
    return replace(times, cells=replace(times.cells, data=arrivals, digits=None))


def ends_note(times: Times, response: Response, stamping: Stamping) -> str:
    """Say how the arrivals were worked out."""
    less = " and ".join(map(repr, [response.name, *response.waits]))
    return (
        f"The times in {times.name!r} are ends, {stamping.reason}. Each arrival is its stamp less"
        f" {less}; --stamps start overrules that."
    )
