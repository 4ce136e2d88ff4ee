"""Futures that are drawn from a model. Unlike the log's days, they may hold a worse burst."""

import math
from dataclasses import dataclass

import numpy as np

from kronmap.models.mdmap.clock import Clock, TimeChange, changed_clock
from kronmap.models.mdmap.clocked import scaled_column
from kronmap.models.mdmap.day_paths import dated_path, day_length
from kronmap.models.mdmap.model import MDMAP, along, rows_of
from kronmap.models.mdmap.tenants import Tenants, mean_gap
from kronmap.planning.futures.history import usual_horizon
from kronmap.planning.futures.outlook import Outlook, Scenario
from kronmap.planning.search import Search
from kronmap.queues.sources.columns import models_of
from kronmap.traces.instants import FIRST_MONDAY, WEEK_SECONDS
from kronmap.traces.trace import GAP
from kronmap.traces.units import seconds_in


def with_outlook(model: MDMAP, outlook: Outlook) -> MDMAP:
    """Return a fitted model with the levels of an outlook, which may be a later one."""
    if GAP not in model.names:
        return model
    unit = seconds_in(model.units.get(GAP))
    clock = model.clock or Clock(outlook.day, [1], unit=unit)
    columns = list(model.columns)
    levels = {}
    for k, name in enumerate(model.names):
        if name in outlook.levels and (name == GAP or columns[k].kind == "continuous"):
            levels[name] = outlook.levels[name]
            factor = outlook.means[name] / rows_of(model).mean(k)
            columns[k] = scaled_column(columns[k], factor, keeps_ticks=True)
    clock = changed_clock(clock, levels=levels)
    return MDMAP(columns, model.coupling, names=model.names, clock=clock, units=model.units)


@dataclass(frozen=True)
class ModelFutures:
    """The futures of a question on a model or on tenants, from a time since the clocks' origin."""

    question: Search
    start: float
    horizon: float

    @property
    def date(self) -> str | None:
        """The start, if it is that of a day after a log with dates."""
        clock = self.question.workload.clock
        if clock is None or not (clock.origin and self.start):
            return None
        seconds = np.datetime64(round(self.start * clock.unit) + FIRST_MONDAY, "s")
        return str(seconds.astype("M8[m]")).replace("T", " ")

    def _dated(self, model: MDMAP, scenario: Scenario, rng: np.random.Generator) -> MDMAP:
        """Draw the levels of the horizon's days. They fill whole weeks, as a schedule does."""
        clock = model.clock
        if clock is None or not clock.levels:
            return model
        week = WEEK_SECONDS / clock.unit
        cycle = (
            week
            if self.horizon > clock.period and week % clock.period < 1e-9 * week
            else clock.period
        )
        span = self.start, self.start + cycle * math.ceil(self.horizon / cycle - 1e-9)
        surprises = {name: scenario.surprise(name) for name in clock.levels}
        return along(model, dated_path(clock, span, rng, surprises))

    def _expected(self, model: MDMAP) -> float:
        """Return the arrivals of a model within the horizon."""
        workload = self.question.workload
        ends = np.array([self.start, self.start + self.horizon])
        length = np.ptp(ends if model.clock is None else TimeChange(model.clock).even(ends))
        return float(
            length / mean_gap(model, model.names.index(workload.rows.names[workload.roles.gap]))
        )

    def draw(self, scenario: Scenario, users: float = 1) -> Search | None:
        """Put the question to one future, with so many times the users."""
        rows = self.question.workload.rows
        rng = np.random.default_rng(scenario.seed)
        models = [self._dated(model, scenario, rng) for model in models_of(rows)]
        source = Tenants(models, rows.sources) if isinstance(rows, Tenants) else models[0]
        count = sum(map(self._expected, models))
        return self.question.over(source, count, self.start, users).holding(seed=scenario.seed)


@dataclass(frozen=True)
class LongRun:
    """The one future of a question on a model that stands for no particular time."""

    question: Search

    def draw(self, scenario: Scenario, users: float = 1) -> Search | None:
        """Put the question to the long run, with so many times the users."""
        return self.question.on(self.question.workload.rows, users)


def model_futures(question: Search, horizon: float | None) -> ModelFutures | None:
    """Return those after the log that a model was fitted to. None if there is no such time."""
    workload = question.workload
    models = models_of(workload.rows)
    if horizon is None and not any(model.fitted_rows for model in models):
        return None
    start = 0.0
    span = question.stretch * workload.mean_gap * workload.rules.copies
    for clock in (model.clock for model in models if model.clock is not None):
        for level in (own for own in clock.levels.values() if len(own.days)):
            start = max(start, (level.first_day + len(level.days)) * day_length(clock))
    has_weeks = workload.roles.unit is not None or workload.clock is not None
    week = WEEK_SECONDS / seconds_in(workload.roles.unit) if has_weeks else math.inf
    return ModelFutures(question, start, horizon or usual_horizon(span, week))
