"""The servers for each hour.

Whole cycles are simulated, so each period starts with the backlog that the one before has left.
First all periods move at once: up if their arrivals miss the target, and down if they meet it, in
steps that shrink (after Feldman, Mandelbaum, Massey and Whitt, 2008). That gives a generous
schedule. Then the servers that do least are taken away, for as long as the target holds.
Last, a model's schedule is tried on other customers, and gets a margin if they need one.

A model of a large pool is staffed by `square_root` instead.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Unpack, cast

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError, TraceError, UnstableQueueError, warn
from kronmap.linalg.arrays import Array, Seed
from kronmap.planning.search import Dimensions, Search, least
from kronmap.planning.service_levels import Totals, service_level
from kronmap.planning.square_root import cautious_penalty, expected_loads
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.problem import AMPLE, Problem
from kronmap.queues.rules import with_speeds
from kronmap.queues.schedule import HOUR, Schedule, period_name
from kronmap.queues.solvers.simulation.offered import offered
from kronmap.queues.sources.condensing import GOLDEN
from kronmap.queues.sources.workload import Workload, make_workload
from kronmap.traces.instants import DAY_SECONDS, WEEK_SECONDS
from kronmap.traces.trace import calendar_of
from kronmap.traces.units import as_duration
from kronmap_kernels.threads import parallel_map

STAFF_CUSTOMERS = 1_000_000
_MOST_PERIODS = 2016  # Five minutes of a week.
_RARE = 0.05  # Arrivals. A model expects a few even of hours in which its log had none.
_FEWEST_CYCLES = 20  # Of a run whose days have levels. With fewer, each period follows its own.
_ROUNDS = 8
_REPAIR = 0.1  # Of the root of its load: what a period that misses the target gets, at first.
_MOST_REPAIRS = 20
# Servers beyond the load, in roots of it. With fewer a backlog may last; with more it is another's.
_TIGHT, _LOOSE = 0.25, 1.0
_COLOURS = 3  # Periods that lie this far apart are trimmed at the same time.
_GENEROUS = 0.6  # Of the limit: what the first schedule aims at, so that there is a choice of cuts.

_FEWEST_TURNS = 300  # Customers of a period for each of its servers; fewer are mostly noise.
_LONGER = 6  # Times the customers: the run that decides one margin for all periods.
_MARGIN = 0.025  # Of the root of a period's servers: the step in which a margin grows.
_USUAL_MARGINS = 16
_MOST_MARGINS = 200
_BY_CHANCE = 1.03  # Times the limit: what other customers may exceed it by.
_MOST_TRIMS = 12
_SPENT = 0.01  # Of the penalties allowed: a smaller rest is not worth another round.
_SLIGHT = 0.001  # Nor is this share of the servers.
_GRAIN = 0.4  # Of the root of a period's servers: so many are taken away at once, at first.
_PORTION = 0.7  # Of the penalties that are left to spend: what one round of cuts may add.


@takes_pool
def staff(
    source: Any,
    *,
    work: Any = None,
    target: float | str,
    quantile: float | None = 0.99,
    metric: str = "wait",
    every: Any = HOUR,
    each: bool = False,
    gap: int | str | None = None,
    arrival_scale: float = 1.0,
    speed: float | Sequence[float] = 1.0,
    customers: int = STAFF_CUSTOMERS,
    rng: Seed = 0,
    by: int | str | None = None,
    only: Any = None,
    plus: Any = None,
    **pool: Unpack[PoolKeywords],
) -> Schedule:
    """Find the servers for each period of the day or the week, so that a target is met.

    The target holds over the whole cycle, with as few server hours as can be found. A period may
    fall short of it, by at most the misses that are allowed in an average period. Every period
    that has arrivals gets a server.

    Args:
        source: As in `size_queue`. A model without a clock gets the same servers all day. A
            trace needs times; its schedule is weekly if it covers two weeks, and else daily.
        work: As in `size_queue`.
        target: As in `size_queue`.
        quantile: Which quantile; None means the mean. For 80 % within 20 s, 0.8 and `target=20`.
        metric: `"wait"`, `"sojourn"`, `"loss"` or `"abandoned"`.
        every: The length of a period: seconds, a `timedelta`, or text such as `"30m"`.
        each: Meet the target in every period on its own. That takes more server hours.
        gap: The column of gaps; by default `gap`.
        arrival_scale: Multiplies a model's rate of arrivals.
        speed: Divides the work. A list gives the servers these speeds in turn.
        customers: The length of a simulation.
        rng: Seeds the simulations, which all see the same customers.
        by: The column of the classes.
        only: The class that the target is for.
        plus: A part of the work that is added to each wait.
        **pool: `capacity`, `patience` and the other `PoolKeywords`.

    Returns:
        The schedule. Pass it as `servers=` to see how a trace or a model fares under it.

    Raises:
        InvalidModelError: No schedule meets the target, or `every` does not divide the cycle.

    Examples:
        >>> clock = km.Clock(86400, [1, 3])
        >>> model = km.MDMAP([[[-0.05]]], np.ones((1, 1)), names=["gap"], clock=clock)
        >>> calls = {"work": km.PH.exponential(1 / 200), "target": 20, "quantile": 0.8}
        >>> km.staff(model, **calls, every="12h", each=True).servers
        array([ 8, 19])
    """
    rules, common = with_speeds(pool, speed)
    workload = make_workload(
        source, work, gap, by, customers=customers, rng=rng, plus=plus, rules=rules
    )
    goal = service_level(workload, target, metric, quantile, only)
    search = Search(workload, goal, Dimensions(arrival_scale=arrival_scale, speed=common))
    search.require_sense()
    return Staffing(search, every).find(each)


def _cycle(workload: Workload) -> float:
    """Return the seconds after which the schedule repeats."""
    if workload.clock is not None:
        return workload.clock.period * workload.clock.unit
    if workload.replayed is None:
        return DAY_SECONDS
    trace = workload.replayed.trace
    unit = 1.0 if trace.times is None else calendar_of(trace).unit
    seconds = unit * trace[workload.rows.names[workload.roles.gap]].sum()
    if trace.times is None or seconds < 0.5 * DAY_SECONDS:
        raise TraceError("staff needs a trace with times that cover a day. Use size_queue.")
    return WEEK_SECONDS if seconds > 13 * DAY_SECONDS else DAY_SECONDS


def with_margins(servers: Array, margins: int, variation: float = 0.0) -> Array:
    """Add so many margins, and round up or down in turn. The level has a relative `variation`."""
    rounding = GOLDEN * np.arange(len(servers)) % 1
    deviations = np.sqrt(servers + (variation * servers) ** 2)
    return np.asarray(np.floor(servers + margins * _MARGIN * deviations + rounding))


class Staffing:
    """The search for one schedule.

    Attributes:
        offered: What arrives in each period.
    """

    def __init__(self, search: Search, every: Any) -> None:
        self._search = search.holding(fewest_cycles=1)
        self._workload = workload = self._search.workload
        self._goal = search.goal
        self._every = as_duration(every)
        cycle = _cycle(workload)
        periods = round(cycle / self._every)
        if abs(periods * self._every / cycle - 1) > 1e-9:
            raise InvalidModelError(
                f"every must divide the cycle of {cycle:g} s, not be {every!r}."
            )
        if periods > _MOST_PERIODS:
            raise TooLargeError(f"A schedule can have {_MOST_PERIODS:,} periods, not {periods:,}.")
        self._ample = self.problem(np.full(periods, AMPLE))
        self.offered = offered(self._ample)
        levels = workload.clock.levels.values() if workload.clock else ()
        self._variation = math.hypot(*(level.deviation for level in levels))
        in_cycle = self.offered.rates * self._every * self._ample.run().second
        self._cycles = self.offered.seen.sum() / (in_cycle.sum() or 1)
        self._is_open = in_cycle > (_RARE if workload.is_model else 0)
        self._fewest = math.ceil(workload.roles.largest_need / workload.rules.places)

    def problem(self, servers: Array, workload: Workload | None = None) -> Problem:
        """Return the queue with these servers; by default for the customers of the search."""
        search = replace(self._search, workload=workload or self._workload)
        return search.with_servers(Schedule(servers, self._every))

    def _raised(self, servers: Array, margins: int) -> Array:
        return with_margins(servers, margins, self._variation)

    def _totals(self, servers: Array, workload: Workload | None = None) -> Totals:
        if servers.max() >= self._fewest:
            with suppress(UnstableQueueError):
                return self._goal.totals(self.problem(servers, workload), by_period=True)
        return Totals(np.full(len(servers), np.inf), np.ones(len(servers)))

    def _best(self) -> Totals:
        """Return the penalties with ample servers, which are those of the work alone."""
        goal = self._goal
        best = goal.totals(self._ample, by_period=True)
        if best.penalties.sum() > goal.limit * best.counts.sum():
            raise self._search.failure()
        return best

    def find(self, each: bool) -> Schedule:
        """Return the schedule."""
        if self._workload.is_model and self._workload.clock is None:
            return Schedule(np.full(len(self.offered.rates), self._search.required()), self._every)
        best = self._best()
        if self._workload.is_model and self._is_noisy():
            return Schedule(self._by_square_root(best, each), self._every)
        limits = self._goal.limit * best.counts
        # What the work alone leaves of the limit is shared out by the arrivals.
        spare = limits - best.penalties.sum() * best.counts / best.counts.sum()
        if each:
            is_beyond = best.penalties > limits
            self._warn_of(np.flatnonzero(is_beyond))
            allowed = np.where(is_beyond, best.penalties + _GENEROUS * spare, limits)
            servers = self._trimmed(self._approached(allowed), allowed, np.inf)
        else:
            generous = self._approached(best.penalties + _GENEROUS * spare)
            allowed = best.penalties + spare + spare.mean()
            servers = self._trimmed(generous, allowed, limits.sum())
        if self._workload.is_model:
            servers = self._with_margin(servers)
        return Schedule(servers, self._every)

    def _with_margin(self, servers: Array) -> Array:
        """Add servers until other customers meet the target too, as the cuts have fitted these."""
        fresh = self._workload.holding(seed=self._workload.draw.seed + 1)

        def meets(rung: int) -> bool:
            penalties, counts = self._totals(self._raised(servers, rung), fresh)
            return bool(penalties.sum() <= _BY_CHANCE * self._goal.limit * counts.sum())

        rung = least(meets, 0, 2, 0, _MOST_MARGINS)
        return self._raised(servers, rung or 0)

    def _is_noisy(self) -> bool:
        """Tell whether the servers of a usual period see few customers each, or few days."""
        run = self._ample.run()
        seen = self.offered.seen * (run.condensed.bundle if run.condensed else 1)
        has_few_days = self._variation > 0 and self._cycles < _FEWEST_CYCLES
        return bool(has_few_days or seen.sum() < _FEWEST_TURNS * self.offered.busy.sum())

    def _by_square_root(self, best: Totals, each: bool) -> Array:
        goal = self._goal
        longer = self._workload.holding(customers=_LONGER * self._workload.count)
        loads = expected_loads(self._ample, self._workload)
        floors = np.where(self.offered.seen > 0, self._fewest, 0)
        limits = np.maximum(goal.limit, _BY_CHANCE * best.penalties / best.counts.clip(1))

        def meets(rung: int) -> bool:
            totals = self._totals(np.maximum(self._raised(loads, rung), floors), longer)
            if each:
                return bool((totals.penalties <= limits * totals.counts).all())
            return cautious_penalty(totals) <= goal.limit

        lowest = -math.ceil(math.sqrt(loads.max()) / _MARGIN)
        rung = least(meets, _USUAL_MARGINS, _USUAL_MARGINS // 2, lowest, AMPLE)
        if rung is None:
            raise self._search.failure()
        return np.asarray(np.maximum(self._raised(loads, rung), floors))

    def _warn_of(self, beyond: Array) -> None:
        if len(beyond):
            first = period_name(cast(Schedule, self._ample.schedule), beyond[0])
            warn(
                f"In {len(beyond)} period(s), the first from {first}, the work alone misses the"
                " target. They get enough servers to add little to that."
            )

    def _approached(self, allowed: Array) -> Array:
        """Return servers that meet every period's target, and are not far above the fewest."""
        floors = np.where(self.offered.seen > 0, self._fewest, 0)
        loads = self.offered.busy / self._workload.rules.places
        steps = np.ceil(np.sqrt(loads)).clip(1)
        servers = np.where(floors > 0, np.maximum(np.ceil(loads) + steps, floors), 0)
        before = np.zeros(len(loads))
        has_turned = np.zeros(len(loads), bool)
        for _ in range(_ROUNDS):
            signs = np.where(self._lacking(servers, loads, allowed), 1, -1)
            has_turned |= signs * before < 0
            steps = np.where(
                has_turned, np.ceil(steps / 2), np.ceil(steps * (1 + 0.5 * (signs > 0)))
            )
            servers = np.maximum(servers + signs * steps, floors)
            before = signs
            if (steps[floors > 0] == 1).all() and (has_turned | (servers == floors)).all():
                break
        rounds = 0
        while (missing := self._lacking(servers, loads, allowed)).any():
            steps = np.maximum(_REPAIR * np.sqrt(loads), 1) * 1.3 ** max(rounds - 2, 0)
            servers = np.minimum(servers + missing * np.ceil(steps), AMPLE)
            rounds += 1
            if rounds > _MOST_REPAIRS:  # The cause lies in a neighbour.
                servers = np.maximum(servers, np.maximum(np.roll(servers, 1), np.roll(servers, -1)))
        return np.asarray(servers)

    def _lacking(self, servers: Array, loads: Array, allowed: Array) -> Array:
        """Tell which periods miss their target, or leave the backlog for which a later one does."""
        missing = self._totals(servers).penalties > allowed
        slack = (servers - loads) / np.sqrt(loads).clip(1)
        is_tight = (slack < _TIGHT) & (loads > 1)
        blamed = missing & (slack > _LOOSE)
        while (more := np.roll(blamed, -1) & is_tight & ~blamed).any():
            blamed |= more
        return np.asarray(missing | blamed)

    def _harms(self, servers: Array, cuts: Array, penalties: Array, allowed: Array) -> Array:
        """Return what each period's cut alone adds to the penalties; infinity if too much."""
        colours = np.arange(len(servers)) % _COLOURS

        def of_colour(colour: int) -> Array:
            own = (colours == colour) & (cuts > 0)
            if not own.any():
                return np.zeros(len(servers))
            after = self._totals(servers - cuts * own).penalties
            added = np.where(after > allowed, np.inf, after - penalties)
            return np.where(own, added + np.roll(added, 1) + np.roll(added, -1), 0)

        harms = np.sum(parallel_map(of_colour, range(_COLOURS)), axis=0)
        return np.where(cuts > 0, harms, np.inf)

    def _trimmed(self, servers: Array, allowed: Array, budget: float) -> Array:
        """Take away the servers that do least, while all penalties stay within their bounds."""
        penalties = self._totals(servers).penalties
        grains = np.floor(_GRAIN * np.sqrt(servers)).clip(1)
        for _ in range(_MOST_TRIMS):
            left = budget - penalties.sum()
            if left < _SPENT * budget or grains.sum() <= _SLIGHT * servers.sum():
                break
            cuts = np.minimum(grains, servers - self._is_open).clip(0)
            harms = self._harms(servers, cuts, penalties, allowed)
            is_possible = (harms <= left) & np.isfinite(harms)
            order = np.argsort(np.where(is_possible, harms / cuts.clip(1), np.inf), kind="stable")
            order = order[: np.count_nonzero(is_possible)]
            count = max(1, int(np.sum(np.cumsum(harms[order]) <= _PORTION * left)))
            while count:  # Cuts side by side do more harm than each alone.
                trial = servers - cuts * np.isin(np.arange(len(servers)), order[:count])
                after = self._totals(trial).penalties
                if after.sum() <= budget and (after <= allowed).all():
                    servers = trial
                    penalties = after
                    break
                count //= 2
            is_possible[order[:1]] &= count > 0
            grains = np.where(is_possible, grains, grains // 2)
        return servers
