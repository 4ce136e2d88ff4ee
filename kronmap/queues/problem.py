"""A queue as a question: who arrives with what work, who serves them, and how exact to be."""

import math
from dataclasses import dataclass, field

from kronmap.errors import InvalidModelError, UnstableQueueError
from kronmap.linalg.arrays import positive_number, whole_number
from kronmap.queues.mechanisms import all_pauses
from kronmap.queues.result import require_stable
from kronmap.queues.rules import Rules
from kronmap.queues.schedule import Schedule
from kronmap.queues.sources.customers import Run, Setting
from kronmap.queues.sources.processes import Processes
from kronmap.queues.sources.workload import Workload


class DefaultTolerance(float):
    """A tolerance that the user has left at its default. No simulation is held to one."""


QUEUE_TOL = DefaultTolerance(1e-6)
WORKLOAD_TOL = DefaultTolerance(1e-3)

AMPLE = 2**20  # Servers with which nobody waits.
UNLIMITED = 2**30  # Stands for infinitely many servers.

MANY_REGIMES = 40  # Beyond these, three digits would take minutes...

_MANY_REGIMES_TOL = DefaultTolerance(2e-2)  # ...so this is the default.


def checked_tol(tol: float) -> float:
    """Check a tolerance, and keep the mark of a default."""
    return tol if isinstance(tol, DefaultTolerance) else positive_number(tol, "tol")


@dataclass(frozen=True)
class Problem:
    """One queue.

    Attributes:
        source: The arrivals and their work, before scaling.
        utilization: The offered load on each server, after scaling.
        servers: The number of servers; with a schedule, the most.
        rules: How it treats its customers.
        schedule: The servers in each period, if their number changes.
        arrival_scale: Multiplies the rate of arrivals.
        work_scale: Multiplies the work.
        tol: The relative error that a solution may have.
        method: The kind of method that the user asked for.
        may_condense: Whether a simulation may stand for more customers than it follows.
    """

    source: Processes | Workload
    utilization: float
    tol: float
    servers: int = 1
    rules: Rules = field(default_factory=Rules)
    schedule: Schedule | None = None
    arrival_scale: float = 1.0
    work_scale: float = 1.0
    method: str | None = None
    may_condense: bool = True

    def __post_init__(self) -> None:
        if self.is_endless and not self.rules.sheds_load:
            require_stable(self.utilization, mean_servers(self.schedule or self.servers))
            self._require_stable_slowest()

    def _require_stable_slowest(self) -> None:
        rules = self.rules
        if rules.speeds is None or rules.dispatch not in ("random", "round_robin"):
            return
        load = self.utilization * rules.speed_of(self.servers) / min(rules.speeds[: self.servers])
        if load >= 1:
            raise UnstableQueueError(
                f"The slowest server gets an equal share of the jobs, so its utilization is"
                f" {load:.3g}. Dispatch to the least loaded one, or add servers.",
                load,
            )

    @property
    def capacity(self) -> int | None:
        """The most customers, counting those in service."""
        return self.rules.capacity

    @property
    def seed(self) -> int:
        """That of the run."""
        source = self.source
        return source.seed if isinstance(source, Processes) else source.draw.seed

    @property
    def is_drawn(self) -> bool:
        """Whether the customers come from a model."""
        return isinstance(self.source, Processes) or self.source.is_model

    @property
    def is_endless(self) -> bool:
        """Whether customers come for ever. A replay ends, whatever its load."""
        return isinstance(self.source, Processes) or self.source.is_endless

    @property
    def is_plain(self) -> bool:
        """Whether a fixed number of servers take one patient customer each, in order."""
        return self.rules.is_plain and self.rules.places == 1 and not self.schedule

    def run(self) -> Run:
        """Return the customers for the simulator."""
        cycle, every = (self.schedule.period, self.schedule.every) if self.schedule else (0.0, 0.0)
        scales = self.arrival_scale, self.work_scale
        rules = self.rules
        may_condense = self.may_condense and not rules.follows_all
        pauses = 0.0 if rules.retry is None else all_pauses(rules.retry)
        return self.source.run(
            Setting(*scales, cycle, every, may_condense, pauses, bool(rules.routing))
        )

    @property
    def rate(self) -> float:
        """The rate of arrivals, after scaling."""
        return self.arrival_scale / self.source.mean_gap

    @property
    def mean_work(self) -> float:
        """The mean work, after scaling."""
        return self.work_scale * self.source.mean_work

    @property
    def one_server_without_limit(self) -> bool:
        """Whether this is the plain single-server queue."""
        return self.servers == 1 and self.capacity is None and self.is_plain


def mean_servers(servers: int | Schedule) -> float:
    """Return the mean number over time."""
    if isinstance(servers, Schedule):
        return float(servers.servers.mean())
    return UNLIMITED if servers == math.inf else whole_number(servers, "servers", 1)


def checked_servers(servers: int | Schedule, rules: Rules) -> tuple[int, Schedule | None]:
    """Return the most servers, and the schedule if there is one."""
    if isinstance(servers, Schedule):
        return int(servers.servers.max()), servers
    if servers == math.inf:
        if rules.is_farm:
            raise InvalidModelError("Servers that are told apart must be finite in number.")
        return rules.capacity or UNLIMITED, None
    servers = whole_number(servers, "servers", 1)
    if rules.capacity is not None and rules.fills_places:
        whole_number(
            rules.capacity, "capacity, which counts those in service,", servers * rules.places
        )
    return servers, None


def workload_problem(
    workload: Workload,
    *,
    servers: int | Schedule = 1,
    arrival_scale: float = 1.0,
    utilization: float | None = None,
    speed: float = 1.0,
    tol: float = WORKLOAD_TOL,
    method: str | None = None,
) -> Problem:
    """Check the options of `workload_queue`, and turn them into scales."""
    if method not in (None, "simulated"):
        raise InvalidModelError(f"method must be None or 'simulated', not {method!r}.")
    rules = workload.rules
    most, schedule = checked_servers(servers, rules)
    if workload.roles.largest_need > most * rules.places:
        raise InvalidModelError(
            f"A job needs {workload.roles.largest_need} servers at once, but there are only"
            f" {most * rules.places}."
        )
    if schedule is not None and arrival_scale != 1 and not workload.is_model:
        raise InvalidModelError(
            "Faster arrivals would shorten a trace's days, and they would no longer fit the"
            " schedule. Use copies."
        )
    arrival_scale = positive_number(arrival_scale, "arrival_scale")
    work_scale = 1 / positive_number(speed, "speed")
    places = mean_servers(schedule or most) * rules.places * rules.speed_of(most)
    unscaled = arrival_scale / workload.mean_gap * workload.mean_load / places
    if utilization is None:
        utilization = unscaled * work_scale
    elif utilization == 0:
        work_scale = 0.0
    elif not unscaled:
        raise InvalidModelError("The work is always zero, so it cannot be scaled to a utilization.")
    else:
        work_scale = positive_number(utilization, "utilization") / unscaled
    if isinstance(tol, DefaultTolerance) and workload.regimes > MANY_REGIMES:
        tol = _MANY_REGIMES_TOL
    return Problem(
        workload,
        float(utilization),
        checked_tol(tol),
        most,
        rules,
        schedule,
        arrival_scale=arrival_scale,
        work_scale=work_scale,
        method=method,
    )
