"""Queues with one process of arrivals and one of service."""

from typing import Any

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Seed, whole_number
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.marked import BatchMAP, MarkedMAP
from kronmap.models.processes.process import RAP
from kronmap.queues.choice import solve
from kronmap.queues.customers import CUSTOMERS
from kronmap.queues.problem import QUEUE_TOL, Problem, checked_tol
from kronmap.queues.result import QueueResult
from kronmap.queues.sources.processes import Processes


def queue(
    arrivals: Any,
    service: Any,
    *,
    servers: int = 1,
    capacity: int | None = None,
    tol: float = QUEUE_TOL,
    method: str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = None,
) -> QueueResult:
    """Return the first-come, first-served queue. The method is chosen by size.

    Args:
        arrivals: A PH, ME, MAP, RAP, `BatchMAP` or lazy superposition.
        service: A PH, ME, MAP, RAP or lazy superposition. It stands still while its server is
            idle. Several servers need a distribution.
        servers: The number of servers.
        capacity: The most customers, counting those in service.
        tol: The relative error to reach; a larger one gives a warning. A simulation is held to it
            only if you give it.
        method: `"exact"`, `"projected"` or `"simulated"`, to override the choice.
        customers: The length of a simulation.
        rng: Seeds a simulation.

    Returns:
        The distributions of the wait, the sojourn and the population.

    Raises:
        UnstableQueueError: There is no capacity, and the utilization is 1 or more.
        InvalidModelError: A side is of another kind, or several servers are given a process of
            service times.
        TooLargeError: The blocks have more than 4,096 phases, and a side is not Markovian.

    Examples:
        >>> km.queue(km.MAP.poisson(0.8), km.PH.exponential(1))
        <Queue of 1 server(s) at utilization 0.8: mean wait 4 (exact, error 4e-14)>
    """
    if method not in (None, "exact", "projected", "simulated"):
        raise InvalidModelError(
            f"method must be 'exact', 'projected' or 'simulated', not {method!r}."
        )
    servers = whole_number(servers, "servers", 1)
    tol = checked_tol(tol)
    if capacity is not None:
        capacity = whole_number(capacity, "capacity", servers)
    if isinstance(arrivals, MarkedMAP):
        arrivals = arrivals.total
    if isinstance(service, RAP) and service.order == 1:
        service = service.marginal()
    if not isinstance(arrivals, BatchMAP | ME | RAP) or not isinstance(service, ME | RAP):
        raise InvalidModelError(
            "queue takes a PH, ME, MAP or RAP on each side. For an MDMAP or a trace, use"
            " km.workload_queue."
        )
    if servers > 1 and not isinstance(service, ME):
        raise InvalidModelError(
            "Several servers need independent service times: pass service.marginal()."
        )
    source = Processes(arrivals, service, customers, rng)
    utilization = source.mean_work / source.mean_gap / servers
    return solve(Problem(source, utilization, tol, servers, capacity, method=method))
