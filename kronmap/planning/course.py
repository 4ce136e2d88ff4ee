"""A plan day by day: the load over the log and the horizon, and how each day of the log fares."""

from dataclasses import dataclass

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.planning.futures.forecast import Forecast
from kronmap.planning.futures.needs import RANGE
from kronmap.planning.futures.outlook import scenarios
from kronmap.planning.futures.resampled import PastDays
from kronmap.traces.trace import GAP

_SHOWN_DAYS = 84
_PATHS = 200


@dataclass(frozen=True)
class Course:
    """The latest days of the log, and those of the horizon; twentieths, if it has too few days.

    Attributes:
        starts: When each day of the log starts.
        arrivals: Those of each.
        load: The servers that its work keeps busy, on average.
        penalty: With the plan's servers: for a quantile, the share that misses the target; else
            the target's figure.
        ahead: When each day of the horizon starts.
        band: For each of those, the load that 5, 50 and 95 % of the futures stay below.
    """

    are_days: bool
    starts: list[str]
    arrivals: list[float]
    load: list[float]
    penalty: list[float | None]
    ahead: list[str]
    band: list[list[float]]


def course_of(forecast: Forecast, servers: int) -> Course:
    """Describe the days, with so many servers at work."""
    history, outlook = forecast.history, forecast.outlook
    past = PastDays(history, outlook)
    days = outlook.whole_days[-_SHOWN_DAYS:]
    starts = past.origin + outlook.day * days
    last = round((history.end + forecast.horizon - past.origin) / outlook.day)
    ahead = np.arange(days[-1] + 1, max(last, days[-1] + 2))
    return Course(
        outlook.day == history.day,
        [history.name(time) for time in starts],
        history.amounts(starts, starts + outlook.day)[0].tolist(),
        _loads(forecast, starts).tolist(),
        _penalties(forecast, np.append(starts, starts[-1] + outlook.day), servers),
        [history.name(past.origin + outlook.day * day) for day in ahead],
        _band(forecast, past, ahead),
    )


def _loads(forecast: Forecast, starts: Array) -> Array:
    """Return the servers that the work of some days keeps busy, as the plan scales it."""
    history, day = forecast.history, forecast.outlook.day
    rules, given = history.question.workload.rules, history.question.given
    _, work = history.amounts(starts, starts + day)
    return work / day * rules.copies * given.arrival_scale / given.speed / rules.places


def _band(forecast: Forecast, past: PastDays, ahead: Array) -> list[list[float]]:
    """Bring past days to the levels of many futures, as `LogFutures` does with their rows."""
    rng = np.random.default_rng(0)
    loads = _loads(forecast, past.starts)
    _, of_arrivals, of_work = np.array(scenarios(_PATHS, 0), float).T
    works = forecast.outlook.levels.keys() - {GAP}
    band = []
    for day in ahead.tolist():
        drawn = rng.choice(len(loads), _PATHS, p=past.chances(day))
        load = loads[drawn] * past.growth(GAP, drawn, day, of_arrivals)
        if works:
            load *= np.mean([past.growth(name, drawn, day, of_work) for name in works], axis=0)
        band.append(np.quantile(load, [(1 - RANGE) / 2, 0.5, (1 + RANGE) / 2]).tolist())
    return band


def _penalties(forecast: Forecast, edges: Array, servers: int) -> list[float | None]:
    """Replay the days between some edges. An empty one has no penalty."""
    history = forecast.history
    replay = history.replay(edges[0], edges[-1])
    if replay is None:
        return []
    arrivals, _ = history.amounts(edges[:-1], edges[1:])
    shares = np.cumsum(arrivals) / arrivals.sum()
    penalties, counts = replay.goal.totals(replay.with_servers(servers), ends=shares)
    return [p / n if n else None for p, n in zip(penalties.tolist(), counts.tolist(), strict=True)]
