"""The level that a log has reached, where it is heading, and how unsure both are."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from kronmap.fitting.traces.cycle.finding import FEWEST_DAYS, FLAT, FittedCycle, find_cycle
from kronmap.fitting.traces.cycle.levels import DailyLevels
from kronmap.fitting.traces.data import SinglePart
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.day_paths import day_length
from kronmap.models.mdmap.levels import Level
from kronmap.planning.futures.history import History, usual_horizon
from kronmap.queues.sources.condensing import GOLDEN
from kronmap.traces.trace import GAP

_WHOLE = 0.9  # Of its usual arrivals: a day at an end of the log must have seen so many.
_BLOCKS = 20  # That stand for the days of a shorter log.
_DAILY_STEP = 0.03  # Of the level, where a log is too short to show one: 8 % in a week.
_OF_WORK = (
    0.6  # Of the work's doubt. The rest is that of its long jobs, which each day brings anew.
)
_OF_A_FALL = 0.5  # The share that counts of one that is beyond doubt...
_USUAL_DAYS = 28  # ...from the level of so many latest days.
_FREEDOM = 5  # Of the Student distribution of a surprise. Levels jump more than a normal law does.


class Scenario(NamedTuple):
    """One future: its seed, and by how many deviations the arrivals and the work surprise."""

    seed: int
    arrivals: float
    work: float

    def surprise(self, name: str) -> float:
        """Return that of the level of a column."""
        return self.arrivals if name == GAP else self.work


def scenarios(count: int, seed: int) -> list[Scenario]:
    """Spread the surprises evenly, on a lattice, so that few futures give steady quantiles."""
    numbers = np.arange(count)
    ranks = np.argsort(np.argsort((numbers + 0.5) * GOLDEN % 1))
    surprises = stdtrit(_FREEDOM, (numbers + 0.5) / count) * (1 - 2 / _FREEDOM) ** 0.5
    seeds = np.random.default_rng(seed).integers(2**62, size=count).tolist()
    return list(map(Scenario, seeds, surprises.tolist(), (_OF_WORK * surprises[ranks]).tolist()))


class Outlook(NamedTuple):
    """A log as days, or as twentieths if it has too few of those.

    Attributes:
        day: Their length.
        levels: Those of `gap` and of the work's columns, relative to the long run.
        slow: For each of those, the slow level of each day of the log.
        means: For each, its mean in the long run.
        whole_days: The numbers of those that the log covers.
        cycle: What the days were measured against; None for twentieths.
    """

    day: float
    levels: dict[str, Level]
    slow: dict[str, Array]
    means: dict[str, float]
    whole_days: Array
    cycle: FittedCycle | None


def _work_columns(history: History) -> Iterator[str]:
    """Yield those whose values may be multiplied."""
    roles = history.question.workload.roles
    fixed = roles.gap, roles.by, roles.needs
    return (roles.rows.names[k] for k in roles.weights if k not in fixed)


def _mean(history: History, name: str) -> float:
    trace = history.trace
    return float(np.average(trace[name], weights=trace.interval and trace.values[:, 0]))


def outlook_of(history: History, cycle: Any) -> Outlook:
    """Measure the days against a `cycle` as `fit` takes it, or else against an even rate."""
    trace = history.trace
    found = None
    if history.calendar is not None and history.span >= FEWEST_DAYS * history.day:
        work = list(_work_columns(history))
        if cycle in (None, "auto"):
            cycle = "week" if usual_horizon(history.span, history.week) < history.span else "auto"
        found = find_cycle(SinglePart(trace), trace, cycle, work)
        found = found or find_cycle(SinglePart(trace), trace, FLAT, work)
    if found is None or not found.days:
        return _of_twentieths(history)
    means = {k: _mean(history, k) * own.long_run for k, own in found.days.items() if k != GAP}
    return Outlook(
        day_length(found.clock),
        {k: _wary(own) if k == GAP else own.level for k, own in found.days.items()},
        {name: own.slow for name, own in found.days.items()},
        means | {GAP: found.mean_gap},
        found.days[GAP].level.first_day + np.flatnonzero(found.seen >= _WHOLE * found.seen.max()),
        found,
    )


def _wary(days: DailyLevels) -> Level:
    """Trust a fall less than a rise. Most are holiday weeks, after which the load comes back."""
    level = days.level
    trust = _OF_A_FALL if days.drifts else 0.0
    usual = float(np.exp(np.log(days.slow[-_USUAL_DAYS:]).mean()))
    latest = max(level.latest, level.latest**trust * usual ** (1 - trust))
    return Level(**vars(level) | {"latest": latest, "trend": max(level.trend, trust * level.trend)})


def _of_twentieths(history: History) -> Outlook:
    """Take the mean rate as the level. Its doubt is its error, and the drift of such a time."""
    edges = np.linspace(history.start, history.end, _BLOCKS + 1)
    counts, _ = history.amounts(edges[:-1], edges[1:])
    error = counts.std(ddof=1) / counts.mean() / _BLOCKS**0.5
    drift = _DAILY_STEP * (history.span / history.day) ** 0.5
    level = Level(0.0, doubt=(float(np.hypot(error, drift)), 0.0, 0.0), first_day=-(2**40))
    means = {GAP: history.span / counts.sum()}
    return Outlook(history.span / _BLOCKS, {GAP: level}, {}, means, np.arange(_BLOCKS), None)
