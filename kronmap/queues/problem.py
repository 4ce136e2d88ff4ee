"""A queue as a question: who arrives with what work, who serves them, and how exact to be."""

from dataclasses import dataclass

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import positive_number, whole_number
from kronmap.queues.result import require_stable
from kronmap.queues.sources.processes import Processes
from kronmap.queues.sources.workload import Workload


class Usual(float):
    """A tolerance that the user has left at its default. No simulation is held to one."""


QUEUE_TOL = Usual(1e-6)
WORKLOAD_TOL = Usual(1e-3)

MANY_REGIMES = 40  # Beyond these, three digits would take minutes...

_MANY_REGIMES_TOL = Usual(2e-2)  # ...so this is the default.


def checked_tol(tol: float) -> float:
    """Check a tolerance, and keep the mark of a default."""
    return tol if isinstance(tol, Usual) else positive_number(tol, "tol")


@dataclass(frozen=True)
class Problem:
    """One first-come, first-served queue.

    Attributes:
        source: The arrivals and their work, before scaling.
        utilization: The offered load on each server, after scaling.
        servers: The number of servers.
        capacity: The most customers, counting those in service.
        arrival_scale: Multiplies the rate of arrivals.
        work_scale: Multiplies the work.
        tol: The relative error that a solution may have.
        method: The kind of method that the user asked for.
    """

    source: Processes | Workload
    utilization: float
    tol: float
    servers: int = 1
    capacity: int | None = None
    arrival_scale: float = 1.0
    work_scale: float = 1.0
    method: str | None = None

    def __post_init__(self) -> None:
        if self.capacity is None:
            require_stable(self.utilization, self.servers)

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
        return self.servers == 1 and self.capacity is None


def workload_problem(
    workload: Workload,
    *,
    servers: int = 1,
    arrival_scale: float = 1.0,
    utilization: float | None = None,
    speed: float = 1.0,
    tol: float = WORKLOAD_TOL,
    method: str | None = None,
) -> Problem:
    """Check the options of `workload_queue`, and turn them into scales."""
    if method not in (None, "simulated"):
        raise InvalidModelError(f"method must be None or 'simulated', not {method!r}.")
    servers = whole_number(servers, "servers", 1)
    arrival_scale = positive_number(arrival_scale, "arrival_scale")
    work_scale = 1 / positive_number(speed, "speed")
    unscaled = arrival_scale / workload.mean_gap * workload.mean_work / servers
    if utilization is None:
        utilization = unscaled * work_scale
    elif utilization == 0:
        work_scale = 0.0
    elif not unscaled:
        raise InvalidModelError("The work is always zero, so it cannot be scaled to a utilization.")
    else:
        work_scale = positive_number(utilization, "utilization") / unscaled
    if isinstance(tol, Usual) and workload.regimes > MANY_REGIMES:
        tol = _MANY_REGIMES_TOL
    return Problem(
        workload,
        float(utilization),
        checked_tol(tol),
        servers,
        arrival_scale=arrival_scale,
        work_scale=work_scale,
        method=method,
    )
