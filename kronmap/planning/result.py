"""The figures of a capacity plan."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from kronmap.fitting.result import Fit
from kronmap.planning.search import Dimensions
from kronmap.planning.service_levels import ServiceLevel
from kronmap.planning.sizing import Sizing
from kronmap.queues.schedule import Schedule
from kronmap.queues.sources.assumed_units import assumed_unit
from kronmap.queues.sources.workload import Workload, caveats_on
from kronmap.traces.trace import Trace


@dataclass(frozen=True)
class Curve:
    """What each number of servers achieves, by the model and, if there is a log, in its replay."""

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

    For a quantile, each `replayed` is the share that misses the target: of the log if `in_log`,
    and else by the model.
    """

    every: float
    starts: list[str]
    busy: list[float]
    servers: list[int]
    server_hours: float
    in_log: bool
    replayed: float
    fixed_replayed: float
    erlang_c: list[int] | None = None
    erlang_c_hours: float | None = None
    erlang_c_replayed: float | None = None


@dataclass(frozen=True)
class PlanBacktest:
    """The plan from the earlier half; its `replayed` is what the later half needed."""

    servers: int
    range: tuple[float, float]
    replayed: float
    achieved: float


@dataclass(frozen=True, repr=False)
class Plan:
    """The servers that a log's traffic needs, with all that `kronmap plan` shows.

    Attributes:
        workload: The log or the model, as the queue sees it.
        sizing: The servers, what they achieve, and the simulation's own error.
        fit: The model of the log; None if a model was given.

    Examples:
        >>> plan = km.plan(km.example_trace(900), work="service", target="wait:p95=5s")
        >>> plan.servers, plan.replayed, plan.schedule
        (1, 1, None)
    """

    workload: Workload
    given: Dimensions
    goal: ServiceLevel
    sizing: Sizing
    curve: Curve
    shifts: Shifts | None
    growth: list[Growth]
    fit: Fit | None = None
    backtest: PlanBacktest | None = None
    warnings: Sequence[str] = ()

    def __repr__(self) -> str:
        low, high = self.range
        replayed = "" if self.replayed is None else f"; the log needs {self.replayed:,}"
        return (
            f"<Plan of {self.servers:,} server(s), with a range of {low:,} to {high:,}{replayed}>"
        )

    @property
    def trace(self) -> Trace | None:
        """The columns of the log that the plan uses; None if a model was given."""
        return self.workload.rows if isinstance(self.workload.rows, Trace) else None

    @property
    def unit(self) -> str | None:
        """That of the gaps, if it is known."""
        return self.workload.roles.unit

    @property
    def overloaded(self) -> list[str]:
        """The periods in which more work is under way than the servers can do."""
        if self.shifts is None:
            return []
        periods = zip(self.shifts.starts, self.shifts.busy, strict=True)
        return [name for name, busy in periods if busy > self.servers]

    @property
    def servers(self) -> int:
        """The fewest that meet the target in the long run, by the model."""
        return self.sizing.servers

    @property
    def range(self) -> tuple[float, float]:
        """The ends that hold the needs of 90 % of the stretches as long as the log."""
        return self.sizing.range

    @property
    def replayed(self) -> float | None:
        """The servers that the log itself needs; None if a model was given."""
        return self.sizing.replayed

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
        said = dict.fromkeys([*self.warnings, *(self.fit.comparison.cautions if self.fit else ())])
        return [text for text in said if text not in self.preface]

    def to_dict(self) -> dict[str, Any]:
        """Return what `kronmap plan --json` prints."""
        return {
            "preface": self.preface,
            "servers": self.servers,
            "range": self.range,
            "replayed": self.replayed,
            "error": self.sizing.error,
            "achieved": self.sizing.achieved,
            "utilization": self.sizing.queue.utilization,
            "target": asdict(self.goal),
            "unit": self.unit,
            "rows": self.sizing.stretch if self.trace is None else len(self.trace),
            "curve": asdict(self.curve),
            "schedule": self.shifts and asdict(self.shifts),
            "overloaded": self.overloaded,
            "growth": [asdict(row) for row in self.growth],
            "backtest": self.backtest and asdict(self.backtest),
            "warnings": self.warnings,
            "notes": [] if self.trace is None else list(map(str, self.trace.notes)),
            "fit": self.fit and self.fit.to_dict(),
        }
