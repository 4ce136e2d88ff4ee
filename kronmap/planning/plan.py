"""From a trace to every figure of a capacity plan."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, NamedTuple, Unpack, cast

import numpy as np

from kronmap.errors import InvalidModelError, KronmapWarning, TraceError, UnstableQueueError, warn
from kronmap.fitting.budget import Budget
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.trace_fit import fit_within
from kronmap.linalg.arrays import Seed
from kronmap.planning.erlang import erlang_servers
from kronmap.planning.rare import resolving
from kronmap.planning.result import Curve, Growth, Need, Plan, PlanBacktest, Shifts
from kronmap.planning.search import Search, middle_range
from kronmap.planning.service_levels import ServiceLevel, service_level
from kronmap.planning.staffing import Staffing
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.problem import workload_problem
from kronmap.queues.rules import Rules
from kronmap.queues.schedule import Schedule, period_name
from kronmap.queues.solvers.simulation.offered import offered
from kronmap.queues.sources.assumed_units import require_likely_load
from kronmap.queues.sources.columns import Roles
from kronmap.queues.sources.workload import Workload, fixed_seed, make_workload
from kronmap.traces.trace import Trace, as_window, column_index, picked, window_of
from kronmap_kernels.threads import parallel_map

GROWTHS = (1.5, 2.0, 3.0)
_CUSTOMERS = 1_000_000  # For the answer; every other figure gets half as many.
_FEWEST_FOR_BACKTEST = 1000
_BACKTEST_EFFORT = 0.3
_CURVE_POINTS = 13
_FEW_SIZES = 256  # A column of needs with no more values than this is kept exactly.
_ONE_SERVER = {"servers": 1, "arrival_scale": 1.0, "speed": 1.0}


class _Planner(NamedTuple):
    """One question, which can be put to any model or trace.

    Attributes:
        columns: The keywords `work`, `gap`, `by` and `plus`.
        fitting: The other keywords of the fit.
    """

    columns: Mapping[str, Any]
    rules: Rules
    goal: ServiceLevel
    fitting: Mapping[str, Any]
    seed: Seed

    def workload(self, source: Any, customers: int = _CUSTOMERS // 2, users: float = 1) -> Workload:
        rules = replace(self.rules, copies=self.rules.copies * users)
        drawn = make_workload(
            source, **self.columns, customers=customers, rng=self.seed, rules=rules
        )
        return resolving(drawn, self.goal).holding()

    def search(self, workload: Workload, arrival_scale: float = 1.0) -> Search:
        return Search(
            workload, self.goal, "servers", _ONE_SERVER | {"arrival_scale": arrival_scale}
        )

    def servers(self, workload: Workload, arrival_scale: float = 1.0, guess: float = 0) -> float:
        search = self.search(workload, arrival_scale)
        return search.value(search.simulated(round(guess) or None))

    def achieved(self, workload: Workload, servers: int | Schedule) -> float:
        with suppress(UnstableQueueError, InvalidModelError):
            return self.goal.achieved(workload_problem(workload, servers=servers))
        return np.inf

    def penalty(self, workload: Workload, servers: int | Schedule) -> float:
        """Return the share that misses a quantile's target; for other goals, what is achieved."""
        with suppress(UnstableQueueError, InvalidModelError):
            return self.goal.penalty(workload_problem(workload, servers=servers))
        return np.inf

    def fitted(self, trace: Trace, effort: float = 1.0) -> Fit:
        named = {key: self.columns[key] for key in ("work", "gap")}
        return fit_within(Budget(effort=effort), trace, **named, **self.fitting)

    def need(self, search: Search, trace: Trace) -> Need:
        servers = search.simulated()
        if servers is None:
            raise search.failure()
        spread = middle_range(search.stretches(servers), 0.9)
        return Need(servers, spread, self.servers(self.workload(trace), guess=servers))


def _only_what_is_used(trace: Trace, roles: Roles, has_classes: bool) -> Trace:
    """Leave out the other columns, so that the fit spends all on these."""
    names = [trace.names[k] for k in roles.used if has_classes or k != roles.by]
    window = window_of(trace)
    around = window and window._replace(whole=picked(window.whole, names))
    return as_window(picked(trace, names), around)


def _curve(planner: _Planner, model: Workload, replay: Workload, need: Need) -> Curve:
    known = [x for x in (need.servers, *need.range, need.replayed) if np.isfinite(x)]
    fewest, most = planner.search(model).ends
    low = max(fewest, min(int(0.8 * min(known)), int(min(known)) - 2))
    high = min(most, max(int(1.15 * max(known)), int(max(known)) + 2))
    points = sorted(
        {int(need.servers), *np.linspace(low, high, _CURVE_POINTS).round().astype(int).tolist()}
    )
    columns = [
        parallel_map(lambda servers, own=own: planner.achieved(own, servers), points)  # type: ignore[misc]
        for own in (model, replay)
    ]
    return Curve(points, *columns)


def _shifts(
    planner: _Planner, model: Workload, replay: Workload, servers: int, every: Any
) -> Shifts:
    staffing = Staffing(model, planner.goal, every, {})
    schedule = staffing.find(each=False)
    shifts = Shifts(
        schedule.every,
        [period_name(schedule, k) for k in range(len(schedule.servers))],
        (staffing.offered.busy / planner.rules.places).tolist(),
        schedule.servers.tolist(),
        schedule.server_hours(),
        planner.penalty(replay, schedule),
        planner.penalty(replay, servers),
    )
    goal = planner.goal
    rules = planner.rules
    if goal.metric != "wait" or model.roles.plus or rules.needs is not None or rules.shares:
        return shifts
    ample = Schedule(np.full(len(schedule.servers), 2**20), schedule.every)
    seen = offered(workload_problem(replay, servers=ample))
    places = erlang_servers(seen.rates, seen.loads, goal.target, goal.quantile)
    erlang = Schedule(np.ceil(places / rules.places), schedule.every)
    return replace(
        shifts,
        erlang_c=erlang.servers.tolist(),
        erlang_c_hours=erlang.server_hours(),
        erlang_c_replayed=planner.penalty(replay, erlang),
    )


def _growth(planner: _Planner, model: Workload, servers: float) -> list[Growth]:
    def row(users: float) -> tuple[float, float]:
        more = planner.servers(
            planner.workload(model.rows, users=users), guess=servers * users**0.7
        )
        return more, planner.servers(model.holding(), users, more)

    # Each row has its own customers. Yet more load can need no fewer servers.
    found = np.maximum.accumulate([(servers, servers), *parallel_map(row, GROWTHS)])[1:]
    return [Growth(users, *pair) for users, pair in zip(GROWTHS, found.tolist(), strict=True)]


def _backtest(planner: _Planner, trace: Trace) -> PlanBacktest | None:
    if len(trace) < _FEWEST_FOR_BACKTEST:
        return None
    half = len(trace) // 2
    window = window_of(trace)
    later = as_window(trace[half:], window and window._replace(rows=window.rows[half:]))
    try:
        model = planner.workload(planner.fitted(trace[:half], _BACKTEST_EFFORT))
        need = planner.need(planner.search(model), later)
    except (InvalidModelError, TraceError):  # A half may lack a class, or a whole cycle.
        return None
    return PlanBacktest(need, planner.achieved(planner.workload(later), int(need.servers)))


@takes_pool
def plan(
    trace: Any,
    *,
    work: Any,
    target: float | str,
    quantile: float | None = 0.99,
    metric: str = "sojourn",
    gap: int | str | None = None,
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
        trace: A `Trace` or a frame, with a row for each request.
        work: A column; a mapping of columns to weights; or an independent distribution.
        target: Text such as `"wait:p95=20s"`; or a number or a time, as in `size_queue`.
        quantile: Which quantile, unless the target names one; None means the mean.
        metric: As in `size_queue`, unless the target names one.
        gap: The column of gaps; by default `gap`.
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
    if not isinstance(trace, Trace) or trace.interval is not None:
        raise TraceError(
            "A plan needs single arrivals, to replay them. For counts, use fit and then queue; for"
            " a model, use size_queue; and read a file with read_trace."
        )
    if isinstance(rng, np.random.Generator):  # Every simulation must see the same customers.
        rng = fixed_seed(rng)
    seed = 0 if rng is None else rng
    rules = Rules(**pool)
    columns = _by_name(trace, work=work, gap=gap, by=by, plus=plus)
    rules = replace(rules, **_by_name(trace, needs=rules.needs))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KronmapWarning)
        asked = make_workload(trace, **columns, customers=_CUSTOMERS, rng=seed, rules=rules)
        require_likely_load(asked)
        goal = service_level(asked, target, metric, quantile, only)
        has_classes = any(given is not None for given in (by, rules.priority, only))
        trace = _only_what_is_used(trace, asked.roles, has_classes)
        fitting = {"kinds": _kinds(trace, asked.roles, kinds or {}), "cycle": cycle, "rng": rng}
        planner = _Planner(columns, rules, goal, fitting, seed)
        replay = planner.workload(trace)
        _require_reachable(planner, replay)
        jobs: list[Any] = [
            partial(_planned, planner, trace, replay, every, progress or (lambda *_: None)),
            partial(_backtest, planner, trace),
        ]
        made, backtest = cast(tuple[Plan, PlanBacktest | None], parallel_map(call, jobs))
    said = dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, KronmapWarning))
    for text in said:
        warn(text)
    return replace(made, backtest=backtest, warnings=list(said))


def _by_name(trace: Trace, **columns: Any) -> dict[str, Any]:
    """Name the columns that are given by position, as the plan leaves other columns out."""

    def named(key: Any) -> Any:
        if isinstance(key, Mapping):
            return {named(column): weight for column, weight in key.items()}
        is_position = isinstance(key, int | np.integer)
        return trace.names[column_index(trace.names, key, TraceError)] if is_position else key

    return {role: named(key) for role, key in columns.items()}


def _kinds(trace: Trace, roles: Roles, given: Mapping[str, str]) -> dict[str, str]:
    """Return the kinds for the fit: those given, and `discrete` for few sizes or classes."""
    named = {roles.rows.names[k] for k in (roles.needs, roles.by) if k is not None}
    numeric = named.intersection(trace.names).difference(trace.labels)
    few = {name: "discrete" for name in numeric if len(np.unique(trace[name])) <= _FEW_SIZES}
    return few | {name: kind for name, kind in given.items() if name in trace.names}


def _require_reachable(planner: _Planner, replay: Workload) -> None:
    """Refuse a target before the fit has taken its time."""
    if not replay.mean_work:
        raise InvalidModelError("The work is always zero, so there is nothing to size.")
    search = planner.search(replay)
    if not planner.goal.is_met(search.problem(search.ends[1])):
        raise search.failure()


def _planned(planner: _Planner, trace: Trace, replay: Workload, every: Any, tell: Progress) -> Plan:
    """Work out all but the backtest."""
    tell(0.05, "fitting a model")
    fitted = planner.fitted(trace)

    tell(0.6, "finding the servers")
    search = planner.search(planner.workload(fitted, _CUSTOMERS))
    need = planner.need(search, trace)
    servers = int(need.servers)
    low, high = middle_range(search.resampled(servers), 0.95)
    curve = _curve(planner, search.workload, replay, need)

    tell(0.8, "planning the hours, and for growth")
    model = planner.workload(fitted)
    shifts = None if model.clock is None else _shifts(planner, model, replay, servers, every)
    overloaded = []
    if shifts is not None:
        overloaded = [
            name for name, busy in zip(shifts.starts, shifts.busy, strict=True) if busy > servers
        ]
    growth = _growth(planner, model, servers)
    return Plan(
        trace,
        replay,
        fitted,
        planner.goal,
        model.roles.unit,
        need,
        error=(high - low) / 2,
        achieved=curve.model[curve.servers.index(servers)],
        utilization=search.problem(servers).utilization,
        curve=curve,
        shifts=shifts,
        overloaded=overloaded,
        growth=growth,
    )
