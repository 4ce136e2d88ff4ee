"""Queues with one process of arrivals and one of service."""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, Unpack

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Seed, whole_number
from kronmap.models.distributions.closure import mixture
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.marked import BatchMAP, MarkedMAP, merged_marks
from kronmap.models.processes.process import RAP
from kronmap.models.processes.superposition import merged_processes
from kronmap.queues.choice import solve
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.problem import (
    QUEUE_TOL,
    UNLIMITED,
    Problem,
    checked_servers,
    checked_tol,
    mean_servers,
)
from kronmap.queues.result import QueueResult
from kronmap.queues.rules import Rules
from kronmap.queues.schedule import Schedule
from kronmap.queues.sources.customers import CUSTOMERS, checked_count, patience_law
from kronmap.queues.sources.processes import Processes
from kronmap.queues.sources.workload import fixed_seed


@takes_pool
def queue(
    arrivals: Any,
    service: Any,
    *,
    servers: int | Schedule = 1,
    tol: float = QUEUE_TOL,
    method: str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = None,
    **pool: Unpack[PoolKeywords],
) -> QueueResult:
    """Return the queue of two processes. It is solved where a method applies, and else simulated.

    The classes are the marks of a `MarkedMAP`. Processes have no columns, so what names one is
    refused, and `copies` is a whole number.

    Args:
        arrivals: A PH, ME, MAP, RAP, `MarkedMAP`, `BatchMAP` or lazy superposition.
        service: A PH, ME, MAP, RAP or lazy superposition. It stands still while its server is
            idle. Several servers need a distribution. For a `MarkedMAP`, it may map each mark to
            a distribution.
        servers: The number of servers, `math.inf`, or a `Schedule`.
        tol: The relative error to reach; a larger one gives a warning. A simulation is held to it
            only if you give it.
        method: `"exact"`, `"projected"` or `"simulated"`, to override the choice.
        customers: The length of a simulation.
        rng: Seeds a simulation.
        **pool: `capacity`, `patience` and the other `PoolKeywords`.

    Returns:
        The distributions of the wait, the sojourn and the population.

    Raises:
        UnstableQueueError: Nobody leaves unserved, and the utilization is 1 or more.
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
    rules = Rules(**pool)
    if rules.needs is not None or rules.packs:
        raise InvalidModelError(
            "needs, resources and batching name columns, so they take km.workload_queue."
        )
    arrivals = _copied(arrivals, whole_number(rules.copies, "copies", 1))
    rules = replace(rules, copies=1).in_unit(None)
    most, schedule = checked_servers(servers, rules)
    if schedule is None and not (rules.shares or rules.is_farm):  # A slot is as good as a server.
        most = min(most * rules.places, UNLIMITED)
        rules = replace(rules, slots=None)
    count = checked_count(customers)
    source = _sides(arrivals, service, count, fixed_seed(rng))
    source = replace(source, patience=patience_law(rules.patience))
    rules.ranks(source.labels)
    if (most * rules.places > 1 or rules.shares) and not isinstance(source.service, ME):
        raise InvalidModelError(
            "Several servers need independent service times: pass service.marginal()."
        )
    places = mean_servers(schedule or most) * rules.places
    utilization = source.mean_work / source.mean_gap / places
    return solve(
        Problem(source, utilization, checked_tol(tol), most, rules, schedule, method=method)
    )


def _copied(arrivals: Any, count: int) -> Any:
    if count == 1:
        return arrivals
    if isinstance(arrivals, MarkedMAP):
        return reduce(merged_marks, [arrivals] * count)
    return merged_processes(*[arrivals] * count)


def _sides(arrivals: Any, service: Any, count: int, seed: int) -> Processes:
    marked = arrivals if isinstance(arrivals, MarkedMAP) else None
    services = None
    if isinstance(service, Mapping):
        services = _class_services(marked, service)
        shares = [arrivals.rate(label) / arrivals.rate() for label in services]
        service = mixture(shares, list(services.values()))
    if isinstance(service, RAP) and service.order == 1:
        service = service.marginal()
    total = arrivals if marked is None else marked.total
    if not isinstance(total, BatchMAP | ME | RAP) or not isinstance(service, ME | RAP):
        raise InvalidModelError(
            "queue takes a PH, ME, MAP or RAP on each side. For an MDMAP or a trace, use"
            " km.workload_queue."
        )
    return Processes(total, service, count, seed, marked, services)


def _class_services(marked: MarkedMAP | None, given: Mapping[Any, Any]) -> dict[str, ME]:
    if marked is None:
        raise InvalidModelError("A service for each class needs arrivals that are a MarkedMAP.")
    services = {str(label): law for label, law in given.items()}
    if set(services) != set(marked.marks) or not all(isinstance(s, ME) for s in services.values()):
        raise InvalidModelError(
            f"service must give a PH or an ME for each of the marks {', '.join(marked.marks)}."
        )
    return {label: services[label] for label in marked.marks}
