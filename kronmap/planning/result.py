"""The figures of a capacity plan."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from kronmap.fitting.result import Fit
from kronmap.planning.service_levels import ServiceLevel
from kronmap.queues.schedule import Schedule
from kronmap.queues.sources.assumed_units import assumed_unit
from kronmap.queues.sources.workload import Workload, caveats_on
from kronmap.traces.trace import Trace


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


@dataclass(frozen=True, repr=False)
class Plan:
    """The servers that a log's traffic needs, with all that `kronmap plan` shows.

    Attributes:
        fit: The model of the log.
        workload: The trace, as the queue sees it.
        unit: That of the gaps, if the trace or the model's cycle tells it.
        error: Half a 95 % interval of the servers, from the length of the simulation.
        overloaded: The periods in which more work is under way than the servers can do.

    Examples:
        >>> plan = km.plan(km.example_trace(900), work="service", target="wait:p95=5s")
        >>> plan.servers, plan.replayed, plan.schedule
        (1, 1, None)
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

    def __repr__(self) -> str:
        low, high = self.range
        return (
            f"<Plan of {self.servers:,} server(s), with a range of {low:,} to {high:,}; the log"
            f" needs {self.replayed:,}>"
        )

    @property
    def servers(self) -> int:
        """The fewest that meet the target in the long run, by the model."""
        return int(self.need.servers)

    @property
    def range(self) -> tuple[float, float]:
        """The ends that hold the needs of 90 % of the stretches as long as the log."""
        return self.need.range

    @property
    def replayed(self) -> float:
        """The servers that the log itself needs."""
        return self.need.replayed

    @property
    def schedule(self) -> Schedule | None:
        """The servers of each period; None if the log has no cycle."""
        return None if self.shifts is None else Schedule(self.shifts.servers, self.shifts.every)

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

    def to_dict(self) -> dict[str, Any]:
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
