"""Which of a table's times are the arrivals."""

from collections.abc import Sequence

import numpy as np

from kronmap.io.logs.cells import patterns
from kronmap.io.logs.cells.columns import glimpse
from kronmap.io.logs.cells.durations import DAY, SECOND
from kronmap.io.logs.times.instants import Times
from kronmap.linalg.arrays import Array
from kronmap.traces import names

_COMPLETE = 0.99  # A column with fewer of the times that another has would cost arrivals.
_SORTED_ROWS = 2**14


def even_step(times: Times) -> float | None:
    """Return the step of evenly spaced times: in seconds for dates, and else in their own unit."""
    values = times.cells.glimpse
    per_unit = 1 if times.cells.kind == "number" else SECOND
    month = 28 * DAY if times.cells.kind == "date" else np.inf
    if patterns.even_step(times.cells.exact_glimpse, month) is None:
        # In any order, regular times fill their range with steps of the smallest size.
        may_be_even = 2 * len(times.cells.data) * patterns.resolution(values) > patterns.spread(
            values
        )
        if patterns.order_of(values).mostly or not may_be_even:
            return None
        values = _sorted_stretch(times)
    step = patterns.even_step(values, month)
    if step is None:
        return None
    return step / per_unit


def _sorted_stretch(times: Times) -> Array:
    """Return some successive times of a shuffled column."""
    data = times.cells.data
    values = times.cells.glimpse
    if len(data) > 4 * _SORTED_ROWS:
        levels = [0.5, 0.5 + _SORTED_ROWS / len(data)]
        low, high = np.quantile(values, levels, method="nearest").tolist()
        values = data.filter(data.is_between(low, high)).to_numpy()
    return np.sort(values)


def choose_arrival(candidates: Sequence[Times]) -> Times | None:
    """Return the earliest times that make sense: they go with the others, and are as complete."""
    varying = [times for times in candidates if _varies(times)]
    if not varying:
        return None
    best_rank = min(map(_rank, varying))
    peers = [times for times in varying if _rank(times) == best_rank]
    fullest = max(times.cells.filled for times in peers)
    arrival = min(peers, key=lambda times: _unlikeness(times, fullest))
    for times in peers:
        if times is not arrival and _comes_before(times, arrival):
            arrival = times
    return arrival


def _varies(times: Times) -> bool:
    cells = times.cells
    return patterns.order_of(cells.exact_glimpse).along > 0 or cells.data.min() != cells.data.max()


def _rank(times: Times) -> int:
    """Order the kinds of times, from those that are surest to be arrivals."""
    if times.cells.kind == "date":
        if times.is_whole_days:
            return 4
        return 0
    if times.epoch:
        return 1
    if times.cells.kind == "clock":
        return 2
    if times.guessed:
        if names.hint(times.name) == "duration":
            return 7
        return 6
    if patterns.order_of(times.cells.glimpse).mostly:
        return 3
    return 5


def _unlikeness(times: Times, fullest: int) -> tuple[bool, bool, bool, float]:
    """Return a key that sorts arrivals before ends, and before unordered dates."""
    values = times.cells.glimpse
    is_shuffled = not patterns.order_of(values).mostly
    lacks_rows = times.cells.filled < _COMPLETE * fullest
    is_end = names.stage(times.name) == "end"
    return is_end, lacks_rows, is_shuffled, patterns.spread(values) if is_shuffled else 0.0


def lead(earlier: Times, later: Times) -> Array:
    """Return by how much one column is ahead of another, in some rows that have both."""
    return (glimpse(later.cells.data) - glimpse(earlier.cells.data)).drop_nulls().to_numpy()


def _comes_before(times: Times, arrival: Times) -> bool:
    if times.per_second != arrival.per_second or times.guessed:
        return False
    if times.cells.filled < _COMPLETE * arrival.cells.filled or names.stage(times.name) == "end":
        return False
    ahead = lead(times, arrival)
    is_finer_start = names.stage(times.name) != "none" and times.tick < arrival.tick
    if is_finer_start and names.stage(arrival.name) == "none":  # The other may be a rounded end.
        ahead = ahead + arrival.tick * (1 if times.cells.kind == "number" else SECOND)
    if not (ahead > 0).any() or (ahead < 0).sum() > 0.1 * (ahead > 0).sum():
        return False
    if names.stage(arrival.name) == "end":
        return True
    own = times.cells.glimpse
    other = arrival.cells.glimpse
    is_named = names.stage(times.name) == "arrival"
    if len(ahead) < patterns.FEWEST_TO_SEE_A_SHAPE and is_named:
        return True
    is_same_moment = ahead.min() == ahead.max() or _is_rounded_copy(own, other, ahead)
    if is_same_moment:
        return False
    is_near = np.median(ahead) <= patterns.spread(other) / 4
    return bool(is_near or (is_named and patterns.spread(own) <= 2 * patterns.spread(other)))


def _is_rounded_copy(coarse: Array, fine: Array, ahead: Array) -> bool:
    step = patterns.resolution(coarse)
    return bool(ahead.max() < step and len(np.unique(coarse)) < len(np.unique(fine)))
