"""From a trace to every figure of a capacity plan."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from operator import call
from typing import Any, NamedTuple, cast

import numpy as np

from kronmap.errors import InvalidModelError, KronmapWarning, TraceError, UnstableQueueError
from kronmap.fitting.budget import Budget
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.trace_fit import fit_within
from kronmap.queues.planning.erlang import erlang_servers
from kronmap.queues.planning.goals import ServiceLevel, make_goal
from kronmap.queues.planning.rare import resolving
from kronmap.queues.planning.search import Search, middle_range
from kronmap.queues.planning.staffing import Staffing
from kronmap.queues.problem import workload_problem
from kronmap.queues.rules import Rules
from kronmap.queues.schedule import Schedule, period_name
from kronmap.queues.simulator.offered import offered
from kronmap.queues.sources.assumed_units import assumed_unit, require_likely_load
from kronmap.queues.sources.columns import Roles
from kronmap.queues.sources.workload import Workload, caveats_on, make_workload
from kronmap.traces.trace import Trace, as_window, picked, window_of
from kronmap_kernels.threads import parallel_map

GROWTHS = (1.5, 2.0, 3.0)
_CUSTOMERS = 1_000_000  # For the answer; every other figure gets half as many.
_FEWEST_FOR_BACKTEST = 1000
_BACKTEST_EFFORT = 0.3
_CURVE_POINTS = 13
_FEW_SIZES = 256  # A column of needs with no more values than this is kept exactly.
_RULES = (
    "capacity",
    "patience",
    "priority",
    "preemptive",
    "discipline",
    "needs",
    "slots",
    "copies",
)
_ONE_SERVER = {"servers": 1, "arrival_scale": 1.0, "speed": 1.0}


@dataclass(frozen=True)
class Need:
    """The servers by the model, the range of other stretches, and those of a replay."""

    servers: float
    range: tuple[float, float]
    replayed: float


@dataclass(frozen=True)
class Curve:
    """What each number of servers achieves, by the model and in the replay."""

    servers: list[int]
    model: list[float]
    replayed: list[float]


@dataclass(frozen=True)
class Growth:
    """The servers for so many times the users, and for the same users so much more active."""

    users: float
    servers: float
    faster_arrivals: float


@dataclass(frozen=True)
class Shifts:
    """The servers of each period, beside a fixed pool and Erlang C.

    For a quantile, each `replayed` is the share of the log that misses the target.
    """

    every: float
    starts: list[str]
    busy: list[float]
    servers: list[int]
    server_hours: float
    replayed: float
    fixed_replayed: float
    erlang_c: list[int] | None = None
    erlang_c_hours: float | None = None
    erlang_c_replayed: float | None = None


@dataclass(frozen=True)
class PlanBacktest:
    """The plan from the earlier half; its `replayed` is what the later half needed."""

    need: Need
    achieved: float


@dataclass(frozen=True)
class Plan:
    """Everything that `kronmap plan` shows.

    Attributes:
        workload: The trace, as the queue sees it.
        unit: That of the gaps, if the trace or the model's cycle tells it.
        error: Half a 95 % interval of the servers, from the length of the simulation.
        overloaded: The periods in which more work is under way than the servers can do.
    """

    trace: Trace
    workload: Workload
    fit: Fit
    goal: ServiceLevel
    unit: str | None
    need: Need
    error: float
    achieved: float
    utilization: float
    curve: Curve
    shifts: Shifts | None
    overloaded: list[str]
    growth: list[Growth]
    backtest: PlanBacktest | None = None
    warnings: Sequence[str] = ()

    @property
    def preface(self) -> list[str]:
        """What the reader must know before any number."""
        assumed = assumed_unit(self.workload)
        return [*caveats_on(self.workload.roles), *([assumed] if assumed else [])]

    @property
    def cautions(self) -> list[str]:
        """What else to beware of."""
        said = dict.fromkeys([*self.warnings, *self.fit.comparison.cautions])
        return [text for text in said if text not in self.preface]

    def figures(self) -> dict[str, Any]:
        """Return what `kronmap plan --json` prints."""
        return {
            "preface": self.preface,
            **asdict(self.need),
            "error": self.error,
            "achieved": self.achieved,
            "utilization": self.utilization,
            "target": asdict(self.goal),
            "unit": self.unit,
            "rows": len(self.trace),
            "curve": asdict(self.curve),
            "schedule": self.shifts and asdict(self.shifts),
            "overloaded": self.overloaded,
            "growth": [asdict(row) for row in self.growth],
            "backtest": self.backtest
            and asdict(self.backtest.need) | {"achieved": self.backtest.achieved},
            "warnings": self.warnings,
            "notes": list(map(str, self.trace.notes)),
            "fit": self.fit.to_dict(),
        }


def _workload(
    source: Any, question: Mapping[str, Any], rules: Rules, customers: int, seed: int
) -> Workload:
    columns = {name: question[name] for name in ("work", "gap", "by", "plus")}
    return make_workload(source, **columns, customers=customers, rng=seed, rules=rules)


class _Planner(NamedTuple):
    """One question, which can be put to any model or trace."""

    question: Mapping[str, Any]
    rules: Rules
    goal: ServiceLevel
    fitting: Mapping[str, Any]
    seed: int

    def workload(self, source: Any, customers: int = _CUSTOMERS // 2, users: float = 1) -> Workload:
        rules = replace(self.rules, copies=self.rules.copies * users)
        workload = _workload(source, self.question, rules, customers, self.seed)
        return resolving(workload, self.goal).holding()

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
        named = {key: self.question[key] for key in ("work", "gap")}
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


def make_plan(
    trace: Trace,
    question: Mapping[str, Any],
    *,
    every: Any,
    cycle: Any,
    kinds: Mapping[str, str],
    seed: int | None,
    progress: Progress | None,
) -> Plan:
    """Fit a trace, and answer a `question`: the keywords of `size_queue`, with none left out."""
    tell = progress or (lambda share, doing: None)
    if trace.interval is not None:
        raise TraceError(
            "A plan needs single arrivals, to replay them. For counts, use fit and then queue."
        )
    rules = Rules(**{name: question[name] for name in _RULES})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KronmapWarning)
        asked = _workload(trace, question, rules, _CUSTOMERS, seed or 0)
        require_likely_load(asked)
        aims = (question[name] for name in ("target", "metric", "quantile", "only"))
        planner = _Planner(question, rules, make_goal(asked, *aims), {}, seed or 0)
        roles = asked.roles
        trace = _only_what_is_used(
            trace, roles, any(question[k] for k in ("by", "priority", "only"))
        )
        kinds = {name: kind for name, kind in kinds.items() if name in trace.names}
        for k in (roles.needs, roles.by):
            name = None if k is None else roles.rows.names[k]
            if (
                name in trace.names
                and name not in trace.labels
                and len(np.unique(trace[name])) <= _FEW_SIZES
            ):
                kinds = {name: "discrete"} | kinds
        planner = planner._replace(fitting={"kinds": kinds, "cycle": cycle, "rng": seed})
        replay = planner.workload(trace)
        _require_reachable(planner, replay)
        jobs: list[Any] = [
            partial(_planned, planner, trace, replay, every, tell),
            partial(_backtest, planner, trace),
        ]
        plan, backtest = cast(tuple[Plan, PlanBacktest | None], parallel_map(call, jobs))
    said = [str(w.message) for w in caught if issubclass(w.category, KronmapWarning)]
    return replace(plan, backtest=backtest, warnings=list(dict.fromkeys(said)))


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
