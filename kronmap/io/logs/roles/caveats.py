"""Signs that a log cannot show the demand: a closed loop, and work that holds the wait."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from kronmap.io.logs.cells.columns import TypedTable
from kronmap.io.logs.requests import Requests
from kronmap.io.logs.roles.record import KeptColumn
from kronmap.io.logs.rows.arrivals import Arrivals
from kronmap.io.logs.rows.blocks import row_numbers
from kronmap.io.logs.times.spans import Span
from kronmap.linalg.arrays import Array
from kronmap.traces import names
from kronmap.traces.notes import Caveat
from kronmap.traces.units import factor

_JUDGED_ROWS = 2**15
_FEWEST_ROWS = 100
_NORMAL_IQR = 1.35  # In standard deviations.
_STEADY = 0.25  # Of the spread that independent arrivals would give the number under way.
_FEWEST_TURNS = 5
_HARDLY_EVER = 0.01
_THROUGHOUT = 0.6  # Of the log: the time for which a user of a load test is active, at least.
_BUSY = 0.2
_NOTABLE_WAIT = 0.05
_USERS = {"thread", "vu", "user", "client"}
_GENERATOR = (
    "Such a log shows the load generator and not the demand, and its durations hold the queueing."
    " A plan from it is meaningless: use a log of real traffic, or of a test with an arrival rate."
)


class _Stretch(NamedTuple):
    """Successive requests: their rows in the table, and their times in the unit of the gaps."""

    rows: Array
    arrivals: Array
    responses: Array
    tick: float


def _spread(values: Array) -> float:
    return float(np.subtract(*np.quantile(values, [0.75, 0.25])))


def find_caveats(log: Requests, arrivals: Arrivals, columns: Sequence[KeptColumn]) -> list[Caveat]:
    """Judge a stretch from the middle of the log."""
    timeline = arrivals.timeline
    stamps = log.timing.arrival
    first = max(0, (len(arrivals.rows) - _JUDGED_ROWS) // 2)
    middle = slice(first, first + _JUDGED_ROWS)
    rows = row_numbers(arrivals.rows[middle])

    def in_rows(name: str, values: pl.Series) -> Array:
        scale = factor(log.units.of(name), log.units.of_time or "s")
        return np.asarray(scale * values.gather(rows).cast(pl.Float64).to_numpy())

    lengths = {name: in_rows(name, values) for name, values in log.durations.items()}
    made = [column for column in columns if column.span is not None]
    lengths |= {own.source: in_rows(own.source, own.span.lengths) for own in made if own.span}
    found = _held_waits(
        {own.name: lengths[own.source] for own in columns if own.source in lengths},
        _waits(log, lengths, rows),
    )
    caveats = list(found)
    if timeline is None or stamps is None or not arrivals.makes_gaps or not lengths:
        return caveats
    longest = lengths[log.response.name if log.response else next(iter(lengths))]
    ticks = timeline.ticks[middle]
    is_known = longest >= 0
    times = ((ticks - ticks[:1]) / timeline.per_unit)[is_known]
    loop = _closed_loop(log.typed, _Stretch(rows[is_known], times, longest[is_known], stamps.tick))
    return [loop, *caveats] if loop else caveats


def _waits(log: Requests, lengths: Mapping[str, Array], rows: Array) -> dict[str, Array]:
    """Return what the log has of waits, by their descriptions."""
    named = log.typed.table.format.waits or [name for name in lengths if names.is_wait(name)]
    waits = {repr(name): lengths[name] for name in named if name in lengths}
    arrival = log.timing.arrival
    for span in log.timing.spans:
        if arrival is not None and span.start.columns != arrival.columns:
            before = Span(arrival, span.start)
            waits[before.formula] = before.lengths.gather(rows).cast(pl.Float64).to_numpy()
    return waits


def _closed_loop(typed: TypedTable, stretch: _Stretch) -> Caveat | None:
    """Tell whether each request waited for an earlier one to end."""
    if len(stretch.rows) < _FEWEST_ROWS:
        return None
    users = [name for name in typed.names if not _USERS.isdisjoint(names.words(name))]
    for name in users:
        if count := _users_in_turn(typed, name, stretch):
            return Caveat(
                f"This looks like a load test with a fixed number of users: each of the {count:,}"
                f" in {name!r} waits for its last answer before it asks again. {_GENERATOR}"
            )
    level = _steady_level(stretch)
    if not level:
        return None
    return Caveat(
        f"This looks like a load test with a fixed number of users: about {level:,} requests are"
        f" under way at all times, as each starts when another ends. {_GENERATOR} If the times are"
        " starts at a full pool, name the true arrivals with --time."
    )


def _users_in_turn(typed: TypedTable, name: str, stretch: _Stretch) -> int:
    """Return the number of users in a column, if they are there throughout and never overlap."""
    frame = pl.DataFrame(
        {
            "user": typed.table.frame[name].gather(stretch.rows),
            "start": stretch.arrivals,
            "end": stretch.arrivals + stretch.responses,
        }
    )
    users = frame.group_by("user").agg(
        turns=pl.len(),
        active=pl.col("end").max() - pl.col("start").min(),
        busy=(pl.col("end") - pl.col("start")).sum(),
    )
    length = np.ptp(stretch.arrivals)
    turns, active = users.select(pl.col("turns", "active").median()).row(0)
    pauses = frame.select(pl.col("start") - pl.col("end").shift(1).over("user")).drop_nulls()
    waited = pauses.to_series().to_numpy()
    if turns < _FEWEST_TURNS or np.mean(waited < -stretch.tick) > _HARDLY_EVER:
        return 0
    if typed.table.format.is_load_test:
        return users.height
    usual = float(np.median(stretch.responses))
    if active < _THROUGHOUT * length or usual <= 2 * stretch.tick:
        return 0
    # A server's own threads never overlap either, but their pauses vary with the traffic.
    is_paced = _spread(waited) <= max(2 * stretch.tick, 0.02 * max(np.median(waited), usual))
    is_busy = users.select(pl.sum("busy") / pl.sum("active")).item() >= _BUSY
    is_test = "thread" not in names.words(name) and is_busy and turns >= 4 * _FEWEST_TURNS
    return users.height if is_paced or (is_test and _is_stationary(stretch)) else 0


def _is_stationary(stretch: _Stretch) -> bool:
    """Tell whether the rate is even, as that of real users over days is not."""
    counts, _ = np.histogram(stretch.arrivals, 100)
    return bool(_spread(counts) <= 2 * _NORMAL_IQR * np.sqrt(counts.mean()))


def _steady_level(stretch: _Stretch) -> int:
    """Return the number of requests under way, if it hardly changes though their lengths do."""
    arrivals = stretch.arrivals
    ended = np.searchsorted(np.sort(arrivals + stretch.responses), arrivals, side="right")
    is_settled = arrivals > arrivals[0] + np.quantile(stretch.responses, 0.99)
    if is_settled.sum() < _FEWEST_ROWS:
        return 0
    under_way = (np.searchsorted(arrivals, arrivals, side="right") - ended)[is_settled]
    level = float(np.median(under_way))
    varying = _spread(stretch.responses) * len(arrivals) / np.ptp(arrivals)
    is_steady = _spread(under_way) <= _STEADY * _NORMAL_IQR * np.sqrt(min(level, varying))
    return round(level) if is_steady and min(level, 2 * varying) >= 4 else 0


def _held_waits(durations: Mapping[str, Array], waits: Mapping[str, Array]) -> Iterator[Caveat]:
    """Name the durations that are never shorter than a wait, though by chance they often would be.

    All are in one unit, in the same rows, and NaN where they are unknown.
    """
    for name, values in durations.items():
        for title, wait in waits.items():
            both = np.isfinite(values) & np.isfinite(wait)
            if not names.is_wait(name) and both.any() and _holds(values[both], wait[both]):
                share = wait[both].sum() / values[both].sum()
                yield Caveat(
                    f"Column {name!r} holds the wait ({title}, {share:.0%} of it). As the work it"
                    " would count that as service, and a plan would be meaningless. Take the time"
                    " of the service alone as the work."
                ).on_work(name)
                break


def _holds(values: Array, wait: Array) -> bool:
    if not values.sum() > wait.sum() > _NOTABLE_WAIT * values.sum():
        return False
    shorter = np.mean(values < wait * (1 - 1e-9))
    by_chance = np.mean(np.searchsorted(np.sort(values), wait * (1 - 1e-9)) / len(values))
    is_telling = by_chance * len(values) >= 5
    return bool(shorter <= min(_HARDLY_EVER, by_chance / 10) and is_telling)
