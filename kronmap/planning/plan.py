"""From a log or a model to every figure of a capacity plan."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, Unpack, cast

import numpy as np

from kronmap.errors import InvalidModelError, KronmapWarning, TraceError, UnstableQueueError, warn
from kronmap.fitting.budget import Budget
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.trace_fit import FitOptions, by_name, fit_within
from kronmap.linalg.arrays import Seed
from kronmap.models.mdmap.tenants import Tenants
from kronmap.planning.backtests import held_out
from kronmap.planning.erlang import erlang_servers
from kronmap.planning.result import Curve, Growth, Plan, PlanBacktest, Shifts
from kronmap.planning.search import Dimensions, Search
from kronmap.planning.service_levels import service_level
from kronmap.planning.sizing import Sizing, sized
from kronmap.planning.staffing import AMPLE, Staffing
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.problem import Problem
from kronmap.queues.rules import Rules
from kronmap.queues.schedule import Schedule, period_name
from kronmap.queues.solvers.simulation.offered import offered
from kronmap.queues.sources.assumed_units import require_likely_load
from kronmap.queues.sources.columns import Roles
from kronmap.queues.sources.workload import fixed_seed, make_workload, trace_or_model
from kronmap.traces.trace import Trace, as_window, picked, window_of
from kronmap_kernels.threads import parallel_map

GROWTHS = (1.5, 2.0, 3.0)
_CUSTOMERS = 1_000_000  # For the answer; every other figure gets half as many.
_FEWEST_FOR_BACKTEST = 1000
_BACKTEST_EFFORT = 0.3
_CURVE_POINTS = 13
_FEW_SIZES = 256  # A column of needs with no more values than this is kept exactly.


def _outcome(measure: Callable[[Problem], float], search: Search, servers: int | Schedule) -> float:
    """Return what some servers achieve; infinity if they cannot serve the workload."""
    with suppress(UnstableQueueError, InvalidModelError):
        return measure(search.with_servers(servers))
    return np.inf


def _only_what_is_used(trace: Trace, roles: Roles, has_classes: bool) -> Trace:
    """Leave out the other columns, so that the fit spends all on these."""
    names = [trace.names[k] for k in roles.used if has_classes or k != roles.by]
    window = window_of(trace)
    around = window and window._replace(whole=picked(window.whole, names))
    return as_window(picked(trace, names), around)


def _curve(model: Search, replay: Search | None, sizing: Sizing) -> Curve:
    known = [x for x in (sizing.value, *sizing.range, sizing.replayed) if x and np.isfinite(x)]
    fewest, most = model.ends
    low = max(fewest, min(int(0.8 * min(known)), int(min(known)) - 2))
    high = min(most, max(int(1.15 * max(known)), int(max(known)) + 2))
    spaced = np.linspace(low, high, _CURVE_POINTS).round().astype(int).tolist()
    points = sorted({sizing.servers, *spaced})

    def achieved(search: Search) -> list[float]:
        return parallel_map(partial(_outcome, search.goal.achieved, search), points)

    return Curve(points, achieved(model), [] if replay is None else achieved(replay))


def _shifts(model: Search, replay: Search | None, servers: int, every: Any) -> Shifts:
    goal, workload = model.goal, model.workload
    rules = workload.rules
    if model.given.arrival_scale != 1:  # A faster log would have shorter days.
        replay = None
    penalty = partial(_outcome, goal.penalty, replay or model)
    staffing = Staffing(model, every)
    schedule = staffing.find(each=False)
    shifts = Shifts(
        schedule.every,
        [period_name(schedule, k) for k in range(len(schedule.servers))],
        (staffing.offered.busy / rules.places).tolist(),
        schedule.servers.tolist(),
        schedule.server_hours(),
        replay is not None,
        penalty(schedule),
        penalty(servers),
    )
    if goal.metric != "wait" or workload.roles.plus or rules.needs is not None or rules.shares:
        return shifts
    ample = Schedule(np.full(len(schedule.servers), AMPLE), schedule.every)
    seen = staffing.offered if replay is None else offered(replay.with_servers(ample))
    places = erlang_servers(seen.rates, seen.loads, goal.target, goal.quantile)
    erlang = Schedule(np.ceil(places / rules.places), schedule.every)
    return replace(
        shifts,
        erlang_c=erlang.servers.tolist(),
        erlang_c_hours=erlang.server_hours(),
        erlang_c_replayed=penalty(erlang),
    )


def _growth(model: Search, servers: float) -> list[Growth]:
    def row(users: float) -> tuple[float, float]:
        more = model.on(model.workload.rows, users).cheapest(guess=servers * users**0.7)
        faster = replace(model.given, arrival_scale=model.given.arrival_scale * users)
        return more, replace(model, given=faster).holding().cheapest(guess=more)

    # Each row has its own customers. Yet more load can need no fewer servers.
    found = np.maximum.accumulate([(servers, servers), *parallel_map(row, GROWTHS)])[1:]
    return [Growth(users, *pair) for users, pair in zip(GROWTHS, found.tolist(), strict=True)]


def _backtest(replay: Search, fitted: Callable[[Budget, Trace], Fit]) -> PlanBacktest | None:
    trace = cast(Trace, replay.workload.rows)
    if len(trace) < _FEWEST_FOR_BACKTEST:
        return None
    earlier, later = held_out(trace, 0.5)
    try:
        actual = replay.on(later)
        model = replay.on(fitted(Budget(effort=_BACKTEST_EFFORT), earlier))
        sizing = sized(model, actual, warns=False)
        achieved = _outcome(actual.goal.achieved, actual, sizing.servers)
        return PlanBacktest(sizing.servers, sizing.range, cast(float, sizing.replayed), achieved)
    except (InvalidModelError, TraceError):  # A half may lack a class, or a whole cycle.
        return None


@takes_pool
def plan(
    trace: Any,
    *,
    work: Any,
    target: float | str,
    quantile: float | None = 0.99,
    metric: str = "sojourn",
    gap: int | str | None = None,
    arrival_scale: float = 1.0,
    speed: float = 1.0,
    customers: int = _CUSTOMERS,
    by: int | str | None = None,
    only: Any = None,
    plus: Any = None,
    every: Any = "1h",
    cycle: Any = "auto",
    kinds: Mapping[str, str] | None = None,
    rng: Seed = None,
    progress: Progress | None = None,
    **pool: Unpack[PoolKeywords],
) -> Plan:
    """Fit a model to a log, and find the servers that meet a target, as `kronmap plan` does.

    Args:
        trace: A `Trace` with a row for each request. Or an `MDMAP`, a superposition of several or
            a `MAP`; then nothing is fitted, replayed or backtested.
        work: A column; a mapping of columns to weights; or an independent distribution.
        target: Text such as `"wait:p95=20s"`; or a number or a time, as in `size_queue`.
        quantile: Which quantile, unless the target names one; None means the mean.
        metric: As in `size_queue`, unless the target names one.
        gap: The column of gaps; by default `gap`.
        arrival_scale: Multiplies the rate of arrivals.
        speed: Divides the work.
        customers: The length of the simulation that gives the answer.
        by: The column of the classes.
        only: The class that the target is for.
        plus: A part of the work that is added to each wait.
        every: The length of the schedule's periods.
        cycle: As in `fit`.
        kinds: As in `fit`.
        rng: Seeds the fit and the simulations. Without it, the plan is repeatable.
        progress: Is called with the share that is done, and what comes next.
        **pool: `capacity`, `patience` and the other `PoolKeywords`.

    Returns:
        The servers, their range, what the log itself needs, and a schedule.

    Raises:
        InvalidModelError: No number of servers meets the target; the message says why.
        TraceError: A column is unknown, or the trace holds counts.

    Examples:
        >>> km.plan(km.example_trace(900), work="service", target="wait:p95=5s").servers
        1
    """
    if isinstance(trace, str | os.PathLike) or getattr(trace, "interval", None) is not None:
        raise TraceError(
            "A plan needs single arrivals or a model. Read a file with read_trace; and for counts,"
            " plan for the model that fit makes of them."
        )
    if isinstance(rng, np.random.Generator):  # Every simulation must see the same customers.
        rng = fixed_seed(rng)
    source = trace if isinstance(trace, Tenants) else trace_or_model(trace)
    # The plan leaves other columns out, so these must not be given by position.
    work, gap, by, plus = (by_name(source.names, key) for key in (work, gap, by, plus))
    rules = Rules(**pool)
    rules = replace(rules, needs=by_name(source.names, rules.needs))
    tell = progress or (lambda *_: None)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KronmapWarning)
        asked = make_workload(
            source, work, gap, by, plus=plus, customers=customers, rng=rng or 0, rules=rules
        )
        goal = service_level(asked, target, metric, quantile, only)
        search = Search(asked, goal, Dimensions(arrival_scale=arrival_scale, speed=speed))
        search.require_sense()
        if isinstance(source, Trace):
            require_likely_load(asked, arrival_scale / speed)
            made = _from_log(
                search, every, tell, FitOptions(kinds, rng, work=work, gap=gap, cycle=cycle)
            )
        else:
            made = _from_model(search, None, every, tell)
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, KronmapWarning))
    for text in said:
        warn(text)
    return replace(made, warnings=list(said))


def _kinds(trace: Trace, roles: Roles, given: Mapping[str, str]) -> dict[str, str]:
    """Return the kinds for the fit: those given, and `discrete` for few sizes or classes."""
    named = {roles.rows.names[k] for k in (roles.needs, roles.by) if k is not None}
    numeric = named.intersection(trace.names).difference(trace.labels)
    few = {name: "discrete" for name in numeric if len(np.unique(trace[name])) <= _FEW_SIZES}
    return few | {name: kind for name, kind in given.items() if name in trace.names}


def _from_log(search: Search, every: Any, tell: Progress, options: FitOptions) -> Plan:
    """Fit a model with these `options` and plan for it. Meanwhile, test that on the halves."""
    workload = search.workload
    naming_classes = workload.columns.by, workload.rules.priority, search.goal.only
    has_classes = any(given is not None for given in naming_classes)
    trace = _only_what_is_used(cast(Trace, workload.rows), workload.roles, has_classes)
    kinds = _kinds(trace, workload.roles, options.kinds or {})
    fitted = partial(fit_within, options=replace(options, kinds=kinds))
    replay = search.holding(customers=search.workload.count // 2).on(trace)
    if not replay.goal.is_met(replay.problem(replay.ends[1])):  # Before the fit takes its time.
        raise replay.failure()

    def planned() -> Plan:
        tell(0.05, "fitting a model")
        fit = fitted(Budget(), trace)
        return replace(_from_model(search.on(fit), replay, every, tell), fit=fit)

    jobs: list[Any] = [planned, partial(_backtest, replay, fitted)]
    made, backtest = cast(tuple[Plan, PlanBacktest | None], parallel_map(call, jobs))
    return replace(made, backtest=backtest)


def _from_model(search: Search, replay: Search | None, every: Any, tell: Progress) -> Plan:
    tell(0.6, "finding the servers")
    sizing = sized(search, replay)
    _ = sizing.error, sizing.range  # A plan holds its figures, so that showing it takes no time.
    curve = _curve(search.holding(), replay, sizing)

    tell(0.8, "planning the hours, and for growth")
    model = search.holding(customers=search.workload.count // 2)
    shifts = _shifts(model, replay, sizing.servers, every) if model.workload.clock else None
    growth = _growth(model, sizing.servers)
    workload = replace((replay or search).workload, held=None)
    return Plan(workload, search.given, search.goal, sizing, curve, shifts, growth)
