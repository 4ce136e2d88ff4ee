"""Futures that are made of the log's own days.

Each day of the horizon takes the rows of a past day of its weekday, a recent one more likely. These
are thinned, or joined by rows of other such days, until they have the slow level that the future
has drawn; their work is multiplied likewise. A day keeps its own bursts, and its own deviation from
the slow level. The future follows on the log's last rows, so it inherits their backlog.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import days_in_cycle
from kronmap.models.mdmap.levels import forecast
from kronmap.planning.futures.history import CountHistory, History
from kronmap.planning.futures.outlook import Outlook, Scenario
from kronmap.planning.search import Search
from kronmap.traces.trace import GAP

_WEEKS = 8  # The latest, whose days are drawn.
_OLDER = 0.85  # The weight of a week, beside that of the next.
_LEAD = 0.2  # Of the horizon: the least of the log that comes before a future.
_LIKE = 1.5  # The ratio of the arrivals within which a day of another weekday may add rows...
_OTHER_WEEKDAY = 1e-3  # ...with this weight.
_AGAIN = 1e-6  # That of a day whose rows have been added.
_SHIFT = 0.01  # Of a day: the most by which rows that come twice are moved.


class _Piece(NamedTuple):
    """Rows of the log, their new times, and the factor on each of their columns."""

    rows: Array
    times: Array
    factors: Array


def _is_weekend(days: Any, week: int) -> Any:
    return days % week >= week * 5 / 7


class PastDays:
    """The latest days of a log that are whole and ordinary, and what each may stand for.

    Attributes:
        origin: The time at which day 0 starts.
        numbers: Those of the days.
        starts: Their times.
        expected: The arrivals that the level of each stands for.
    """

    def __init__(self, history: History, outlook: Outlook) -> None:
        self._outlook = outlook
        cycle = outlook.cycle
        self.origin = 0.0 if cycle else history.start
        self._week = max(round(history.week / outlook.day), 1) if cycle else 1
        days = outlook.whole_days
        if cycle is not None:
            days = days[~np.isin(days, cycle.holidays)]
            days = days[days > days[-1] - _WEEKS * self._week]
        self.numbers = days
        self.starts = self.origin + outlook.day * days
        self.expected = np.full(len(days), outlook.day / outlook.means[GAP])
        if cycle is not None:
            level = outlook.levels[GAP]
            weekdays = cycle.clock.rates.reshape(days_in_cycle(cycle.clock), -1).mean(axis=1)
            self.expected *= level.days[days - level.first_day] * weekdays[days % len(weekdays)]

    def chances(self, day: int) -> Array:
        """Return the chance of each to stand for this day."""
        if self._outlook.cycle is None:
            return np.full(len(self.numbers), 1 / len(self.numbers))
        weeks = (self.numbers[-1] - self.numbers) // self._week
        is_alike = (self.numbers - day) % self._week == 0
        if len(self.numbers) < 1.5 * self._week:  # Too few for a choice within each weekday.
            is_alike = _is_weekend(self.numbers, self._week) == _is_weekend(day, self._week)
        weights = _OLDER**weeks * (is_alike if is_alike.any() else 1.0)
        return np.asarray(weights / weights.sum())

    def growth(self, name: str, past: Any, day: int, surprise: Any) -> Array:
        """Return the slow level of a column on a day of the future, over that of a past day."""
        level, slow = self._outlook.levels[name], self._outlook.slow.get(name)
        then = 1.0 if slow is None else slow[self.numbers[past] - level.first_day]
        return np.asarray(forecast(level, np.array(day), surprise) / then)


class LogFutures:
    """The futures of so long a `horizon`."""

    def __init__(self, history: History, outlook: Outlook, horizon: float) -> None:
        self._history, self._outlook, self._horizon = history, outlook, horizon
        self._past = past = PastDays(history, outlook)
        self._early = max(history.end - max(history.lead, _LEAD * horizon), history.start)
        self._times, self._values = history.arrivals(min(self._early, past.starts[0]))
        edges = past.starts, past.starts + outlook.day
        self._firsts, self._lasts = np.searchsorted(self._times, edges)

    def _day(
        self, day: int, scenario: Scenario, users: float, rng: np.random.Generator
    ) -> Iterator[_Piece]:
        """Yield one past day, and as much of further ones as the level asks for."""
        length = self._outlook.day
        names = self._history.question.workload.rows.names
        sizes = self._lasts - self._firsts
        chances = self._past.chances(day)
        past = rng.choice(len(chances), p=chances)
        # Further users share the day's level, but not the chance in its count.
        own, further = min(users, 1) * sizes[past], max(users - 1, 0) * self._past.expected[past]
        wanted = (own + further) * self._past.growth(GAP, past, day, scenario.arrivals)
        # Rows come twice only when no other day is like this one, as their bursts would coincide.
        is_like = (sizes > sizes[past] / _LIKE) & (sizes < sizes[past] * _LIKE)
        chances = (chances + _OTHER_WEEKDAY * is_like) * (sizes > 0)
        used = set()
        while wanted > 0 and chances.any():
            rows = np.arange(self._firsts[past], self._lasts[past])
            rows = rows[rng.random(len(rows)) * len(rows) < wanted]
            shift = (past in used) * length * rng.uniform(-_SHIFT, _SHIFT)
            within = (self._times[rows] - self._past.origin + shift) % length
            factors = np.ones(len(names))
            for name in self._outlook.levels.keys() - {GAP}:
                factors[names.index(name)] = self._past.growth(name, past, day, scenario.work)
            yield _Piece(rows, self._past.origin + day * length + within, factors)
            wanted -= sizes[past]
            used.add(past)
            chances[past] *= _AGAIN
            chances /= chances.sum()
            past = rng.choice(len(chances), p=chances)

    def _lead(self, users: float, rng: np.random.Generator) -> Iterator[_Piece]:
        """Yield the log's last rows, for so many times the users."""
        rows = np.arange(np.searchsorted(self._times, self._early), len(self._times))
        for copy in range(math.ceil(users)):
            kept = rows[rng.random(len(rows)) < users - copy]
            times = self._times[kept] - (copy > 0) * self._outlook.day * rng.uniform(0, 2 * _SHIFT)
            yield _Piece(kept, times, np.ones(self._values.shape[1]))

    def draw(self, scenario: Scenario, users: float = 1) -> Search | None:
        """Put the question to one future, with so many times the users. None if nobody comes."""
        history, question = self._history, self._history.question
        rules = question.workload.rules
        users *= rules.copies
        rng = np.random.default_rng(scenario.seed)
        start, end = history.end, history.end + self._horizon
        first, last = (np.array([start, end]) - self._past.origin) / self._outlook.day
        days = range(math.floor(first + 1e-9), math.ceil(last - 1e-9))
        # With its own stream, each day has the same past day for any number of users.
        streams = zip(days, rng.spawn(len(days)), strict=True)
        pieces = [piece for day, own in streams for piece in self._day(day, scenario, users, own)]
        within = [(start < piece.times) & (piece.times <= end) for piece in pieces]
        if not any(own.any() for own in within):
            return None
        pieces = [
            *self._lead(users, rng),
            *(
                _Piece(p.rows[own], p.times[own], p.factors)
                for p, own in zip(pieces, within, strict=True)
            ),
        ]
        times = np.concatenate([piece.times for piece in pieces])
        values = np.concatenate([self._values[piece.rows] * piece.factors for piece in pieces])
        order = np.argsort(times, kind="stable")
        trace = history.stretch(times[order], values[order], start)
        return question.on(trace, 1 / rules.copies).holding(seed=scenario.seed)


class CountFutures:
    """The same for counts that are too many to list. A future is the rate of each interval."""

    def __init__(self, history: CountHistory, outlook: Outlook, horizon: float) -> None:
        self._history, self._outlook, self._horizon = history, outlook, horizon
        self._past = PastDays(history, outlook)

    def draw(self, scenario: Scenario, users: float = 1) -> Search | None:
        """Put the question to one future, with so many times the users. None if nobody comes."""
        history, past, length = self._history, self._past, self._outlook.day
        rng = np.random.default_rng(scenario.seed)
        count = max(round(self._horizon / history.interval), 1)
        middles = history.end + history.interval * (np.arange(count) + 0.5)
        days, within = np.divmod(middles - past.origin, length)
        intervals = np.empty((count, len(history.trace.names)))
        for day in np.unique(days).astype(int).tolist():
            drawn = rng.choice(len(past.numbers), p=past.chances(day))
            factors = [
                past.growth(name, drawn, day, scenario.surprise(name))
                if name in self._outlook.levels
                else 1
                for name in (GAP, *history.trace.names[1:])
            ]
            intervals[days == day] = history.at(past.starts[drawn] + within[days == day]) * factors
        intervals[:, 0] *= users
        stretch = history.rated(intervals, history.end)
        return stretch and stretch.holding(seed=scenario.seed)
