"""The schedule of a plan. The model gives its shape, and the futures say how high it must be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.planning.erlang import erlang_servers
from kronmap.planning.futures.needs import Future, enough_for
from kronmap.planning.purchase import Purchase
from kronmap.planning.search import Search, least
from kronmap.planning.staffing import Staffing, with_margins
from kronmap.queues.problem import AMPLE
from kronmap.queues.schedule import Schedule, period_name
from kronmap.queues.solvers.simulation.offered import offered
from kronmap_kernels.threads import parallel_map

_FUTURES = 20  # That are tried under the schedule, at a confidence of 90 %.
_STEP = 8  # Margins: a fifth of the root of the servers.
_MOST_MARGINS = 2**20


@dataclass(frozen=True)
class Shifts:
    """The servers of each period, beside a fixed pool and Erlang C.

    For a quantile, each `replayed` is the share that misses the target: of the log's latest week if
    `in_log`, and else by the model. It is that of the servers that are `needed`, before spare ones.
    """

    every: float
    starts: list[str]
    busy: list[float]
    needed: list[int]
    servers: list[int]
    server_hours: float
    in_log: bool
    replayed: float
    fixed_replayed: float
    erlang_c: list[int] | None = None
    erlang_c_hours: float | None = None
    erlang_c_replayed: float | None = None


@dataclass(frozen=True)
class Roster:
    """What a schedule is made from.

    Attributes:
        model: The question on the model, in the long run.
        log: That on the whole log, if it can be replayed under a schedule.
        latest: That on its latest week, likewise.
        is_floored: Whether the schedule must meet the target in that week.
    """

    model: Search
    futures: Sequence[Future]
    confidence: float
    log: Search | None = None
    latest: Search | None = None
    is_floored: bool = False

    def shifts(self, every: Any, fixed: float, purchase: Purchase) -> Shifts:
        """Find the schedule, and set it beside a `fixed` pool."""
        staffing = Staffing(self.model, every)
        shape = staffing.find(each=False)
        needed = Schedule(self._raised(shape) if self.futures else shape.servers, shape.every)
        if self.futures and needed.servers.mean() > fixed:  # Its peaks keep to no hours.
            needed = Schedule(np.full(len(shape.servers), fixed), shape.every)
        bought = Schedule(purchase.bought(needed.servers), shape.every)
        judge = self.latest or self.model
        penalty = partial(judge.outcome, judge.goal.penalty)
        workload, goal = self.model.workload, self.model.goal
        rules = workload.rules
        shifts = Shifts(
            shape.every,
            [period_name(shape, k) for k in range(len(shape.servers))],
            (staffing.offered.busy / rules.places).tolist(),
            needed.servers.tolist(),
            bought.servers.tolist(),
            bought.server_hours(),
            self.latest is not None,
            penalty(needed),
            penalty(fixed),
        )
        if goal.metric != "wait" or workload.roles.plus or not rules.fills_places or rules.speeds:
            return shifts
        rates, loads = staffing.offered.rates, staffing.offered.loads
        places = erlang_servers(rates, loads, goal.target, goal.quantile)
        erlang = Schedule(np.ceil(places / rules.places), shape.every)
        paid = Schedule(purchase.bought(erlang.servers), shape.every)
        return replace(
            shifts,
            erlang_c=paid.servers.tolist(),
            erlang_c_hours=paid.server_hours(),
            erlang_c_replayed=penalty(erlang),
        )

    def _raised(self, shape: Schedule) -> Array:
        """Add the margin that the futures need with the confidence, and the latest week too."""
        is_open = shape.servers > 0
        if self.log is not None:
            ample = Schedule(np.full(len(is_open), AMPLE), shape.every)
            is_open = offered(self.log.with_servers(ample)).seen > 0
            is_open |= shape.servers > 1
        ordered = sorted(self.futures, key=lambda future: future.need)
        variation = float(np.log([min(future.need, AMPLE) for future in ordered]).std())

        def servers(margins: int) -> Array:
            raised = with_margins(np.maximum(shape.servers, 1), margins, variation)
            return np.asarray(raised.clip(1, AMPLE) * is_open)

        def margins_for(search: Search | None, fewest: int, guess: int) -> int:
            if search is None:
                return fewest
            held = search.holding()

            def meets(margins: int) -> bool:
                schedule = Schedule(servers(margins), shape.every)
                return held.outcome(held.goal.penalty, schedule) <= held.goal.limit

            found = least(meets, guess, _STEP, fewest, _MOST_MARGINS)
            return 0 if found is None else found  # Its work alone misses the target.

        lowest = -4 * _STEP
        floor = margins_for(self.latest, lowest, 0) if self.is_floored else lowest
        count = min(len(ordered), max(_FUTURES, round(2 / (1 - self.confidence))))
        tried = [ordered[int((k + 0.5) * len(ordered) / count)] for k in range(count)]
        found = parallel_map(lambda future: margins_for(future.search(), floor, floor), tried)
        margins = max(int(enough_for(found, self.confidence)), floor)
        if self.is_floored:  # More servers at one time can, rarely, do harm at another.
            margins = margins_for(self.latest, margins, margins)
        return servers(margins)
