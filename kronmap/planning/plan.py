"""From a log or a model to every figure of a capacity plan."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import Any, Unpack, cast

import numpy as np

from kronmap.errors import KronmapWarning, warn
from kronmap.fitting.result import Progress
from kronmap.linalg.arrays import Seed
from kronmap.planning.cautions import log_cautions
from kronmap.planning.course import course_of
from kronmap.planning.futures.forecast import MODEL
from kronmap.planning.futures.modelled import LongRun, model_futures
from kronmap.planning.futures.needs import (
    Future,
    Horizon,
    enough_for,
    futures_for,
    need_of,
    range_of,
    sized_futures,
)
from kronmap.planning.futures.outlook import Scenario
from kronmap.planning.purchase import Purchase
from kronmap.planning.questions import (
    CUSTOMERS,
    Asked,
    LogQuestion,
    checked_confidence,
    horizon_length,
)
from kronmap.planning.result import Curve, Growth, Plan
from kronmap.planning.roster import Roster, Shifts
from kronmap.planning.search import Dimensions, Search
from kronmap.planning.sizing import sized
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.rules import with_speeds
from kronmap.queues.sources.columns import NamedColumns
from kronmap.queues.sources.workload import fixed_seed
from kronmap.traces.instants import DAY_SECONDS
from kronmap.traces.trace import Trace
from kronmap.traces.units import seconds_in
from kronmap_kernels.threads import parallel_map

GROWTHS = (1.5, 2.0, 3.0)
_STAFFED = 0.25  # Of the customers: the run that gives the schedule its shape.
_CURVE_POINTS = 9


@takes_pool
def plan(
    trace: Any,
    *,
    work: Any = None,
    target: float | str,
    horizon: Any = None,
    confidence: float | str = 0.9,
    spare: int = 0,
    shrinkage: float | str = 0,
    min_servers: int = 0,
    price: float | None = None,
    quantile: float | None = 0.99,
    metric: str = "sojourn",
    gap: int | str | None = None,
    arrival_scale: float = 1.0,
    speed: float | Sequence[float] = 1.0,
    customers: int = CUSTOMERS,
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
    """Find the servers that meet a target in the time after a log, as `kronmap plan` does.

    Args:
        trace: A `Trace` of requests, or of counts. Or an `MDMAP`, a superposition of several or
            a `MAP`; then nothing is fitted, replayed or backtested.
        work: A column; a mapping of columns to weights; or an independent distribution. For
            counts, the column holds each interval's mean.
        target: Text such as `"wait:p95=20s"`; or a number or a time, as in `size_queue`.
        horizon: The time to plan for, such as `"4w"`, from the end of the log. By default a week,
            or the log's own length if that is under two. A model that was not fitted is planned
            for in the long run.
        confidence: The chance that the servers are enough. From 0.9 on, they are never fewer than
            the log's latest week needs.
        spare: Further servers, which may fail.
        shrinkage: The share of its time that a server is away, such as `"25%"`.
        min_servers: The fewest to buy, in every period too.
        price: That of one server for an hour.
        quantile: Which quantile, unless the target names one; None means the mean.
        metric: As in `size_queue`, unless the target names one.
        gap: The column of gaps; by default `gap`.
        arrival_scale: Multiplies the rate of arrivals.
        speed: Divides the work. A list gives the servers these speeds in turn.
        customers: About how many all futures have together.
        by: The column of the classes.
        only: The class that the target is for.
        plus: A part of the work that is added to each wait.
        every: The length of the schedule's periods.
        cycle: As in `fit`.
        kinds: As in `fit`.
        rng: Seeds the fit and the futures. Without it, the plan is repeatable.
        progress: Is called with the share that is done, and what comes next.
        **pool: `capacity`, `patience` and the other `PoolKeywords`.

    Returns:
        The servers to buy, the range of the need, what the log itself needs, and a schedule.

    Raises:
        InvalidModelError: No number of servers meets the target; the message says why.
        TraceError: A column is unknown.

    Examples:
        >>> km.plan(km.example_trace(900), work="service", target="wait:p95=5s", spare=1).servers
        2
    """
    if isinstance(rng, np.random.Generator):  # Every simulation must see the same customers.
        rng = fixed_seed(rng)
    columns = NamedColumns(work, gap, by, plus)
    rules, common = with_speeds(pool, speed)
    given = Dimensions(arrival_scale=arrival_scale, speed=common)
    asked = Asked(columns, rules, given, target, metric, quantile, only, customers, rng)
    asked, rows = asked.of(trace)
    purchase = Purchase(spare, cast(float, shrinkage), min_servers, price)
    planner = _Planner(
        checked_confidence(confidence), purchase, every, progress or (lambda *_: None)
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", KronmapWarning)
        if isinstance(rows, Trace):
            made = planner.for_log(LogQuestion.of(rows, asked, cycle, kinds), horizon)
        else:
            made = planner.for_model(asked.question(rows), horizon)
    said = [str(w.message) for w in caught if issubclass(w.category, KronmapWarning)]
    for text in dict.fromkeys(said):
        warn(text)
    return replace(made, warnings=list(dict.fromkeys([*said, *made.warnings])))


def _nearest(futures: Sequence[Future], need: float) -> Future:
    """Return a future that needs so many, or as few less as can be; of such, the middle one."""
    distances = [(own.need > need, abs(own.need - need)) for own in futures]
    least = min(distances)
    nearest = [own for own, far in zip(futures, distances, strict=True) if far == least]
    return nearest[len(nearest) // 2]


def _curve(stretches: Mapping[str, Search | None], horizon: Horizon, at_work: int) -> Curve:
    """Try some numbers of servers on the `busy` future, the `usual` one and the `latest` week."""
    needed = horizon.needed
    ends = [x for x in (*range_of(horizon.needs), needed, horizon.latest or needed) if x < math.inf]
    spaced = np.linspace(min(0.9 * min(ends), min(ends) - 2), max(ends) + 1, _CURVE_POINTS)
    points = sorted({needed, at_work, at_work - 1, *spaced.round().astype(int).tolist()})
    points = [servers for servers in points if servers > 0]
    tried = {name: own.holding() for name, own in stretches.items() if own is not None}

    def measured(search: Search) -> list[tuple[float, float]]:
        return [search.outcomes(servers) for servers in points]

    found = dict(zip(tried, parallel_map(measured, list(tried.values())), strict=True))
    return Curve(
        points,
        [figure for figure, _ in found.get("busy", [(0.0, 0.0)] * len(points))],
        [figure for figure, _ in found.get("latest", [])],
        {name: [penalty for _, penalty in own] for name, own in found.items()},
        [float(np.mean(np.array(horizon.needs) <= servers)) for servers in points],
    )


def _growth(future: Future, needed: int, purchase: Purchase) -> list[Growth]:
    """Grow the future that decides the plan. What the floor adds to it stays."""
    same = future.search()

    def row(users: float) -> tuple[float, float]:
        more = need_of(future.search(users), future.need * users**0.8)
        if same is None:
            return more, more
        faster = replace(same.given, arrival_scale=same.given.arrival_scale * users)
        return more, max(more, need_of(replace(same, given=faster).holding(), more))

    found = np.array(parallel_map(row, GROWTHS)) + max(needed - future.need, 0)
    # Each row has its own customers. Yet more load can need no fewer servers.
    rising = np.maximum.accumulate(found.clip(needed))
    bought = np.where(np.isfinite(rising), purchase.bought(np.nan_to_num(rising, posinf=0)), np.inf)
    return [Growth(users, *pair) for users, pair in zip(GROWTHS, bought.tolist(), strict=True)]


@dataclass(frozen=True)
class _Planner:
    """What a plan is made with, whatever its source."""

    confidence: float
    purchase: Purchase
    every: Any
    tell: Progress

    def for_log(self, log: LogQuestion, horizon: Any) -> Plan:
        """Foresee the time after a log, and set the log itself beside that."""
        history, question = log.history, log.history.question
        forecast, backtest, futures, ahead, cautions = log.foreseen(
            horizon, self.confidence, self.tell
        )
        whole = history.replay(history.start, history.end)
        roster = Roster(question.on(forecast.model), futures, self.confidence)
        if question.given.arrival_scale == 1:  # A faster log would have shorter days.
            roster = replace(
                roster, log=whole, latest=forecast.latest, is_floored=forecast.floor > 0
            )
        made = self._finished(question, ahead, futures, roster, forecast.latest)
        return replace(
            made,
            log=log,
            replayed=need_of(whole, forecast.latest_need),
            course=course_of(forecast, self.purchase.at_work(made.servers)),
            backtest=backtest,
            warnings=log_cautions(forecast, cautions),
        )

    def for_model(self, question: Search, horizon: Any) -> Plan:
        """Draw stretches of a model. One that stands for no log is sized for the long run."""
        workload = question.workload
        unit = workload.roles.unit
        day = DAY_SECONDS / seconds_in(unit) if unit or workload.clock else math.inf
        length = None if horizon is None else horizon_length(horizon, unit, day)
        self.tell(0.2, "drawing futures")
        source = model_futures(question, length)
        if source is None:
            futures = [Future(LongRun(question), Scenario(0, 0, 0), sized(question).value)]
            ahead = Horizon(None, None, self.confidence, MODEL, [futures[0].need])
        else:
            count = futures_for(workload.count, source.horizon / workload.mean_gap, self.confidence)
            futures = sized_futures(source, count, workload.draw.seed, 0)
            needs = [future.need for future in futures]
            ahead = Horizon(source.horizon, source.date, self.confidence, MODEL, needs)
        roster = Roster(question, futures if source else [], self.confidence)
        return self._finished(question, ahead, futures, roster, None)

    def _finished(
        self,
        question: Search,
        ahead: Horizon,
        futures: Sequence[Future],
        roster: Roster,
        latest: Search | None,
    ) -> Plan:
        """Add the schedule, and what other numbers of servers or of users would do."""
        if max(ahead.foreseen, ahead.floor) == math.inf:
            hopeless = next((own.search() for own in futures if own.need == math.inf), None)
            raise (hopeless or latest or question).failure()
        self.tell(0.8, "planning the hours, and for growth")
        needed, purchase = ahead.needed, self.purchase
        busy = _nearest(futures, needed)
        usual = _nearest(futures, enough_for(ahead.needs, 0.5))

        def curve() -> Curve:
            stretches = {"busy": busy.search(), "latest": latest}
            if usual is not busy:
                stretches["usual"] = usual.search()
            return _curve(stretches, ahead, purchase.at_work(int(purchase.bought(needed))))

        def shifts() -> Shifts | None:
            model = roster.model.holding(customers=round(_STAFFED * question.workload.count))
            clock = model.workload.clock
            if clock is None or np.ptp(clock.rates) == 0:
                return None
            return replace(roster, model=model).shifts(self.every, needed, purchase)

        jobs: list[Any] = [shifts, curve, partial(_growth, busy, needed, purchase)]
        scheduled, tried, growth = parallel_map(call, jobs)
        workload = replace(question.workload, held=None)
        utilization = (latest or question).busy / needed
        return Plan(
            workload,
            question.given,
            question.goal,
            purchase,
            ahead,
            tried,
            scheduled,
            growth,
            utilization,
        )
