"""The arguments of a plan or its backtest, as a question and the log that it is put to."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError, TraceError
from kronmap.fitting.budget import Budget
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.trace_fit import FitOptions, by_name, fit_within, sketch
from kronmap.linalg.arrays import Seed
from kronmap.models.mdmap.tenants import Tenants
from kronmap.planning.futures.forecast import LOG, Forecast
from kronmap.planning.futures.history import CountHistory, History, usual_horizon
from kronmap.planning.futures.needs import Future, Horizon
from kronmap.planning.futures.origins import PlanBacktest, backtested
from kronmap.planning.purchase import as_share
from kronmap.planning.search import Dimensions, Search
from kronmap.planning.service_levels import read_target, service_level
from kronmap.queues.rules import Rules
from kronmap.queues.sources.amounts import batched_work
from kronmap.queues.sources.assumed_units import require_likely_load
from kronmap.queues.sources.columns import NamedColumns, Roles, Rows
from kronmap.queues.sources.workload import make_workload, trace_or_model
from kronmap.traces.notes import Patience
from kronmap.traces.trace import Trace, as_window, default_names, picked, window_of
from kronmap.traces.units import as_duration, as_time
from kronmap_kernels.threads import parallel_map

CUSTOMERS = 1_000_000  # Of all futures together.
_FEW_SIZES = 256  # A column of needs with no more values than this is kept exactly.
_TESTED = 0.5  # Of the plan's customers: those of each source, at all origins together.
_CONFIDENCES = (0.01, 0.999)
_LONGEST_HORIZON = 1100  # Days.


def checked_confidence(confidence: Any) -> float:
    """Read a share such as 0.9 or "90%"."""
    share = as_share(confidence, "confidence")
    if not _CONFIDENCES[0] <= share <= _CONFIDENCES[1]:
        raise InvalidModelError(f"confidence must be from 1% to 99.9%, not {confidence!r}.")
    return share


def horizon_length(horizon: Any, unit: str | None, day: float) -> float:
    """Return a horizon in the unit of the gaps, of which a `day` has so many."""
    if day == np.inf:  # Text with a unit would mean nothing.
        as_time(horizon, unit, "The horizon")
    length = as_duration(horizon, unit)
    if length > _LONGEST_HORIZON * day:
        raise InvalidModelError(f"A horizon is at most three years, not {horizon!r}.")
    return length


def _only_what_is_used(trace: Trace, roles: Roles, has_classes: bool) -> Trace:
    """Leave out the other columns, so that the fit spends all on these."""
    names = [trace.names[k] for k in roles.used if has_classes or k != roles.by]
    window = window_of(trace)
    around = window and window._replace(whole=picked(window.whole, names))
    return as_window(picked(trace, names), around)


def _kinds(trace: Trace, roles: Roles, given: Mapping[str, str]) -> dict[str, str]:
    """Return the kinds for the fit: those given, and `discrete` for few sizes or classes."""
    sizes = roles.amounts.columns if roles.amounts and roles.amounts.tokens is None else []
    named = {roles.rows.names[k] for k in (roles.needs, roles.by, *sizes) if k is not None}
    numeric = named.intersection(trace.names).difference(trace.labels)
    few = {name: "discrete" for name in numeric if len(np.unique(trace[name])) <= _FEW_SIZES}
    return few | {name: kind for name, kind in given.items() if name in trace.names}


@dataclass(frozen=True)
class Asked:
    """What the user has said, apart from the source."""

    columns: NamedColumns
    rules: Rules
    given: Dimensions
    target: Any
    metric: str
    quantile: float | None
    only: Any
    customers: int
    rng: Seed

    def of(self, source: Any) -> tuple["Asked", Rows]:
        """Check a source. Name its columns, since a plan leaves some out."""
        if isinstance(source, str | os.PathLike):
            raise TraceError("A plan needs a log or a model. Read a file with read_trace.")
        rows = source if isinstance(source, Tenants) else trace_or_model(source)
        columns = NamedColumns(*(by_name(rows.names, key) for key in self.columns))
        if not isinstance(rows, Tenants) and rows.names == tuple(default_names(len(rows.names))):
            columns = columns._replace(gap=columns.gap or rows.names[0])
        rules = replace(self.rules, needs=by_name(rows.names, self.rules.needs))
        metric = read_target(self.target)[1] if "=" in str(self.target) else self.metric
        if metric == "abandoned" and rules.patience is None and isinstance(rows, Trace):
            shown = (n.wait for n in rows.notes if isinstance(n, Patience) and n.wait in rows.names)
            rules = replace(rules, patience=next(shown, None))
        return replace(self, columns=columns, rules=rules), rows

    def question(self, rows: Rows) -> Search:
        """Return the question on a model or on single arrivals."""
        work, gap, by, plus = self.columns
        seed = self.rng or 0
        workload = make_workload(
            rows, work, gap, by, plus=plus, customers=self.customers, rng=seed, rules=self.rules
        )
        goal = service_level(workload, self.target, self.metric, self.quantile, self.only)
        search = Search(workload, goal, self.given)
        search.require_sense()
        return search


class Foreseen(NamedTuple):
    """The futures of a log, what they need, and the `cautions` of its fit."""

    forecast: Forecast
    backtest: PlanBacktest | None
    futures: list[Future]
    horizon: Horizon
    cautions: list[str]


@dataclass(frozen=True)
class LogQuestion:
    """A question on a log, and how a model is fitted to that."""

    history: History
    options: FitOptions

    @classmethod
    def of(
        cls, trace: Trace, asked: Asked, cycle: Any, kinds: Mapping[str, str] | None
    ) -> "LogQuestion":
        """Keep the columns that matter."""
        options = FitOptions(rng=asked.rng, work=asked.columns.work, cycle=cycle)
        if trace.interval is not None:
            model = fit_within(Budget(), trace, replace(options, cycle=None, regimes=1)).model
            counts = picked(trace, [trace.names[0], *model.names[1:]])
            return cls(CountHistory(counts, asked.question(model)), options)
        search = asked.question(trace)
        workload = search.workload
        require_likely_load(workload, asked.given.arrival_scale / asked.given.speed)
        naming_classes = asked.columns.by, asked.rules.priority, asked.only
        has_classes = any(given is not None for given in naming_classes)
        used = _only_what_is_used(trace, workload.roles, has_classes)
        question = search.on(used)
        if not question.goal.is_met(question.problem(question.ends[1])):
            raise question.failure()
        own_kinds = _kinds(used, workload.roles, kinds or {})
        rules = workload.rules
        options = replace(
            options,
            kinds=own_kinds,
            gap=asked.columns.gap,
            work=batched_work(rules) if rules.batching else options.work,
            needs=[*(rules.resources or ()), *filter(None, [rules.needs])] or None,
        )
        return cls(History(used, question), options)

    @cached_property
    def fit(self) -> Fit:
        """The model of the log."""
        return fit_within(Budget(), self.history.trace, self.options)

    def backtest(self, horizon: float, confidence: float) -> PlanBacktest | None:
        """Return the plans from earlier origins. No seed changes them, nor what they decide."""
        options = replace(self.options, rng=None)

        def forecast(past: History, length: float) -> Forecast:
            model, _ = sketch(past.trace, options)
            return Forecast(past, length, confidence, options.cycle, model)

        question = self.history.question
        history = replace(self.history, question=question.holding(seed=0))
        return backtested(history, forecast, horizon, _TESTED * question.workload.count)

    def foreseen(self, horizon: Any, confidence: float, tell: Progress) -> Foreseen:
        """Sketch a model. Meanwhile, let the log's own past decide where the futures come from."""
        history, length = self.history, self.horizon(horizon)
        tell(0.05, "testing plans on the log's past")
        jobs: list[Any] = [
            partial(self.backtest, length, confidence),
            partial(sketch, history.trace, self.options),
        ]
        backtest, (model, cautions) = parallel_map(call, jobs)
        forecast = Forecast(history, length, confidence, self.options.cycle, model)
        source = forecast.usable(LOG if backtest is None else backtest.source)
        if source != LOG:
            tell(0.3, "fitting a model")
            forecast = replace(forecast, model=self.fit.model)

        tell(0.6, "drawing futures")
        workload = history.question.workload
        futures = forecast.futures(source, workload.count, workload.draw.seed)
        ahead = Horizon(
            length,
            history.name(history.end) if history.has_dates else None,
            confidence,
            source,
            needs=[future.need for future in futures],
            latest=forecast.latest_need,
            is_short=history.span <= history.week,
            floor=forecast.floor,
        )
        return Foreseen(forecast, backtest, futures, ahead, cautions)

    def horizon(self, horizon: Any) -> float:
        """Return the length of the horizon that the user has given, or of the usual one."""
        history = self.history
        if horizon is None:
            return usual_horizon(history.span, history.week)
        length = horizon_length(horizon, history.question.workload.roles.unit, history.day)
        return length * history.week / (7 * history.day) if history.day < np.inf else length
