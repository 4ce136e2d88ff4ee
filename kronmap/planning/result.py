"""The figures of a capacity plan."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.fitting.result import Fit
from kronmap.io.rosters import write_roster
from kronmap.io.sources import Location
from kronmap.planning.course import Course
from kronmap.planning.futures.needs import Horizon, error_of, range_of
from kronmap.planning.futures.origins import PlanBacktest
from kronmap.planning.purchase import Purchase
from kronmap.planning.questions import LogQuestion
from kronmap.planning.roster import Shifts
from kronmap.planning.search import Dimensions
from kronmap.planning.service_levels import ServiceLevel
from kronmap.queues.schedule import HOUR, Schedule
from kronmap.queues.sources.assumed_units import assumed_unit
from kronmap.queues.sources.workload import Workload, caveats_on
from kronmap.traces.trace import Trace
from kronmap.traces.units import seconds_in


@dataclass(frozen=True)
class Curve:
    """What each number of servers at work achieves.

    Attributes:
        model: The target's figure in the future that decides the plan.
        replayed: That in the log's latest week, if there is a log.
        penalties: For that `busy` future, a `usual` one and the `latest` week: the share that
            misses a quantile's target, or else the figure again.
        enough: The share of the futures for which so many are enough.
    """

    servers: list[int]
    model: list[float]
    replayed: list[float]
    penalties: dict[str, list[float]]
    enough: list[float]


@dataclass(frozen=True)
class Growth:
    """The servers for so many times the users, and for the same users so much more active."""

    users: float
    servers: float
    faster_arrivals: float


@dataclass(frozen=True, repr=False)
class Plan:
    """The servers to buy for the time after a log, with all that `kronmap plan` shows.

    Attributes:
        workload: The log or the model, as the queue sees it.
        replayed: The servers that the whole log needs; None if a model was given.
        backtest: Plans from earlier parts of the log; None if it is too short for them.
        warnings: What to beware of.

    Examples:
        >>> plan = km.plan(km.example_trace(900), work="service", target="wait:p95=5s")
        >>> plan.servers, plan.replayed, plan.schedule
        (1, 1, None)
    """

    workload: Workload
    given: Dimensions
    goal: ServiceLevel
    purchase: Purchase
    horizon: Horizon
    curve: Curve
    shifts: Shifts | None
    growth: list[Growth]
    utilization: float
    log: LogQuestion | None = None
    replayed: float | None = None
    course: Course | None = None
    backtest: PlanBacktest | None = None
    warnings: Sequence[str] = ()

    def __repr__(self) -> str:
        low, high = self.range
        replayed = "" if self.replayed is None else f"; the log needs {self.replayed:,}"
        failed = "; its backtest has failed" * (self.backtest is not None and self.backtest.failed)
        needs = f"for needs of {low:,} to {high:,}"
        return f"<Plan of {self.servers:,} server(s), {needs}{replayed}{failed}>"

    @property
    def trace(self) -> Trace | None:
        """The columns of the log that the plan uses; None if a model was given."""
        return None if self.log is None else self.log.history.trace

    @property
    def fit(self) -> Fit | None:
        """The model of that log. Unless the futures come from it, it is fitted on first use."""
        return None if self.log is None else self.log.fit

    @property
    def unit(self) -> str | None:
        """That of the gaps, if it is known."""
        return self.workload.roles.unit

    @property
    def needed(self) -> int:
        """The servers at work that meet the target over the horizon, with the confidence."""
        return self.horizon.needed

    @property
    def servers(self) -> int:
        """The number to buy: those that are needed, with shrinkage and spare ones."""
        return int(self.purchase.bought(self.needed))

    @property
    def range(self) -> tuple[float, float]:
        """The ends that hold 90 % of the futures' needs."""
        return range_of(self.horizon.needs)

    @property
    def schedule(self) -> Schedule | None:
        """The servers to buy for each period; None if the log has no cycle."""
        return None if self.shifts is None else Schedule(self.shifts.servers, self.shifts.every)

    @property
    def overloaded(self) -> list[str]:
        """The periods in which more work is under way than the servers can do."""
        if self.shifts is None:
            return []
        periods = zip(self.shifts.starts, self.shifts.busy, strict=True)
        return [name for name, busy in periods if busy > self.needed]

    @property
    def hours(self) -> float | None:
        """The length of the horizon, if its unit is known."""
        if self.horizon.length is None or (self.unit is None and self.shifts is None):
            return None
        return self.horizon.length * seconds_in(self.unit) / HOUR

    @property
    def costs(self) -> dict[str, float | None] | None:
        """Those of the `fixed` pool and of the `schedule`: over the horizon, or else of an hour."""
        if self.purchase.price is None:
            return None
        hours = self.hours or 1.0
        scheduled = None if self.shifts is None else float(np.mean(self.shifts.servers)) * hours
        cost = self.purchase.cost
        return {"hours": hours, "fixed": cost(self.servers * hours), "schedule": cost(scheduled)}

    @property
    def preface(self) -> list[str]:
        """What the reader must know before any number."""
        assumed = assumed_unit(self.workload)
        return [*caveats_on(self.workload.roles), *([assumed] if assumed else [])]

    @property
    def cautions(self) -> list[str]:
        """What else to beware of."""
        return [text for text in self.warnings if text not in self.preface]

    def write_schedule(self, path: Location) -> None:
        """Write the servers of each period of the horizon as CSV, for a rostering tool."""
        if self.shifts is None:
            raise InvalidModelError(
                "There is no schedule to write, as the load shows no daily or weekly cycle. That"
                " takes a log of three days or more; or ask for one with --cycle day."
            )
        needed = Schedule(self.shifts.needed, self.shifts.every)
        write_roster(path, needed, self.shifts.servers, self.horizon.start, self.hours)

    def to_dict(self) -> dict[str, Any]:
        """Return what `kronmap plan --json` prints."""
        horizon = self.horizon
        return {
            "preface": self.preface,
            "servers": self.servers,
            "needed": self.needed,
            "range": self.range,
            "replayed": self.replayed,
            "horizon": horizon.length,
            "start": horizon.start,
            "confidence": horizon.confidence,
            "source": horizon.source,
            "latest": horizon.latest,
            "floor_decides": horizon.floor > horizon.foreseen,
            "error": error_of(horizon.needs, horizon.confidence),
            "achieved": self.curve.model[self.curve.servers.index(self.needed)],
            "utilization": self.utilization,
            "target": asdict(self.goal),
            **asdict(self.purchase),
            "cost": self.costs,
            "unit": self.unit,
            "rows": None if self.trace is None else len(self.trace),
            "curve": asdict(self.curve),
            "days": self.course and asdict(self.course),
            "schedule": self.shifts and asdict(self.shifts),
            "overloaded": self.overloaded,
            "growth": [asdict(row) for row in self.growth],
            "backtest": self.backtest and self.backtest.to_dict(),
            "warnings": self.warnings,
            "notes": [] if self.trace is None else list(map(str, self.trace.notes)),
            "fit": self.fit and self.fit.to_dict(),
        }
