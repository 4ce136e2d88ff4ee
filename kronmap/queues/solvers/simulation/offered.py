"""The load that is offered in each period of a schedule, whatever becomes of it."""

from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.queues.problem import Problem
from kronmap.queues.schedule import period_name
from kronmap.queues.sources.customers import Condensed

_FEWEST_ARRIVALS = 30  # Fewer in a period do not show an overload.
_NOTABLE = 0.1  # Of the mean load: a period with less is not called overloaded.


class Offered(NamedTuple):
    """What comes in each period.

    Attributes:
        seen: The arrivals of the run.
        rates: Their rate.
        loads: The rate at which they bring work.
        busy: The mean places in use if nobody had to wait. It lags behind the load.
    """

    seen: Array
    rates: Array
    loads: Array
    busy: Array


def offered(problem: Problem) -> Offered:
    """Return the arrivals and the work in each period of a problem's schedule."""
    schedule = problem.schedule
    assert schedule is not None
    run = problem.run()
    count = len(schedule.servers)
    shift = schedule.every * run.second
    seen, work, busy, time = np.zeros((4, count))
    now = 0.0  # In periods.
    for piece in run.pieces:
        if piece.phase is not None:
            now = piece.phase / schedule.every
        gaps = piece.gaps / problem.arrival_scale / shift
        ends = now % count + np.cumsum(gaps)
        if run.condensed is not None:
            ends = _real_times(run.condensed, piece.gaps) / problem.arrival_scale / shift
        now = ends[-1]
        lengths = problem.source.mean_work if piece.work is None else piece.work
        lengths = lengths * problem.work_scale / shift
        places = piece.counted * (1 if piece.needs is None else piece.needs)
        if piece.amounts is not None and problem.rules.resources:
            places = places * piece.amounts.max(axis=1)
        periods = ends.astype(np.int64) % count
        seen += np.bincount(periods, piece.counted, count)
        work += np.bincount(periods, lengths * places, count)
        busy += _time_until(ends + lengths, places, count) - _time_until(ends, places, count)
        time += _time_until(ends, piece.counted, count)
        time -= _time_until(ends - gaps, piece.counted, count)
    time = np.maximum(time, 1e-9) / (run.condensed.bundle if run.condensed else 1)
    return Offered(seen, seen / time / shift, work / time, busy.clip(0) / time * (seen > 0))


def _real_times(condensed: Condensed, gaps: Array) -> Array:
    """Return the times within the cycles at which the customers of a condensed run arrive."""
    steps, rests = np.divmod(np.cumsum(gaps) / condensed.step, 1)
    kept = condensed.kept.take(steps.astype(np.intp), mode="clip")
    return np.asarray((condensed.first + kept + rests) * condensed.step)


def _time_until(times: Array, weights: Array, count: int) -> Array:
    """Return how much of each period has passed at each time, as a weighted sum over the times."""
    whole = np.floor(times)
    cycles, periods = np.divmod(whole.astype(np.int64), count)
    later = weights.sum() - np.cumsum(np.bincount(periods, weights, count))
    begun = np.bincount(periods, (times - whole) * weights, count)
    return np.asarray((cycles * weights).sum() + later + begun)


def overload(problem: Problem) -> str | None:
    """Describe the periods of a schedule in which more work arrives than their servers can do."""
    schedule = problem.schedule
    if schedule is None:
        return None
    places = problem.rules.places * problem.rules.speed_of(problem.servers)
    found = offered(problem)
    excess = np.minimum(found.loads, found.busy) - schedule.servers * places
    shows = (found.seen >= _FEWEST_ARRIVALS) & (found.loads > _NOTABLE * found.loads.mean())
    overloaded = np.flatnonzero(shows & (excess > 0))
    if not len(overloaded):
        return None
    worst = overloaded[np.argmax(excess[overloaded])]
    return (
        f"{len(overloaded)} of {len(excess)} periods are overloaded. From"
        f" {period_name(schedule, worst)}, work arrives for {found.loads[worst] / places:.3g}"
        f" servers, and there are {schedule.servers[worst]}. The backlog then grows, and the"
        " periods after it have to clear it."
    )
