"""Open networks: jobs enter, visit some stations, and leave."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from kronmap.errors import ConvergenceError, InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Seed
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.marked import BatchMAP
from kronmap.models.processes.process import RAP
from kronmap.queues.choice import accepted, best_answer, first_to_settle
from kronmap.queues.networks.composed import ComposedSolver
from kronmap.queues.networks.problem import NetworkProblem, network_parts
from kronmap.queues.networks.product_form import ProductFormSolver
from kronmap.queues.networks.result import NetworkResult, Stations
from kronmap.queues.networks.simulation import NetworkReplaySolver, NetworkSimulationSolver
from kronmap.queues.problem import QUEUE_TOL, UNLIMITED, WORKLOAD_TOL, Problem, checked_tol
from kronmap.queues.result import QueueResult
from kronmap.queues.rules import Rules
from kronmap.queues.sources.customers import CUSTOMERS, checked_count
from kronmap.queues.sources.processes import Processes
from kronmap.queues.sources.workload import fixed_seed

_SOLVERS = (ProductFormSolver, ComposedSolver, NetworkSimulationSolver, NetworkReplaySolver)
_SIMULATED_ERROR = 0.01  # A solver that has stalled at a smaller error is still the better.


def network(
    services: Mapping[str, Any],
    arrivals: Mapping[str, Any],
    routing: Mapping[str, Mapping[str, float]],
    *,
    servers: Mapping[str, float] | None = None,
    capacity: Mapping[str, int] | None = None,
    tol: float = WORKLOAD_TOL,
    method: str | None = None,
    customers: int | None = None,
    rng: Seed = 0,
) -> NetworkResult:
    """Solve an open network: by the product form, on its chain, or else by simulation.

    Each station serves in the order of arrival. Times are in the unit of the first source's gaps
    that knows one.

    Args:
        services: For each station, a distribution; a MAP or RAP, for one server; or columns of the
            sources, written as the `work` of `workload_queue`.
        arrivals: What enters a station from outside: a process, a distribution of the gaps, an
            `MDMAP`, a superposition of several, or a `Trace`. Traces are replayed from empty.
        routing: For a station, the share of its departures that goes to each station. The rest
            leaves the network. Routes may form cycles.
        servers: For the stations that have more than one; `math.inf` gives each job its own.
        capacity: For the stations that have one, the most jobs, counting those in service. A job
            that finds a station full is lost.
        tol: The relative error to reach. A simulation aims below 5 %, unless you give it.
        method: `"exact"` or `"simulated"`, to override the choice.
        customers: The length of a simulation; by default what its aim needs.
        rng: Seeds a simulation.

    Returns:
        The result of each station by its name, and the `sojourn` in the whole network.

    Raises:
        InvalidModelError: The routing names an unknown station, its shares are no probabilities,
            or some jobs never leave.
        UnstableQueueError: A station without a capacity has a utilization of 1 or more.

    Examples:
        >>> services = {"web": km.PH.exponential(2), "disk": km.PH.exponential(1)}
        >>> results = km.network(services, {"web": km.MAP.poisson(1)}, {"web": {"disk": 0.5}})
        >>> round(results["disk"].sojourn.mean(), 3), round(results.sojourn.mean(), 3)
        (2.0, 2.0)
    """
    if method not in (None, "exact", "simulated"):
        raise InvalidModelError(f"method must be 'exact' or 'simulated', not {method!r}.")
    parts = network_parts(services, arrivals, routing, servers or {}, capacity or {})
    count = None if customers is None else checked_count(customers)
    problem = NetworkProblem(*parts, checked_tol(tol), method, count, fixed_seed(rng))
    for k, utilization in enumerate(problem.utilizations):
        if not problem.is_thinned[k]:
            problem.require_stable(k, utilization)
    found = _solved(problem)
    for k, result in enumerate(found.results):
        result.solver = result.solver or found.solver
        if method is None and found.solver != ProductFormSolver.name:
            found.results[k] = _solved_alone(problem, k) or result
        if result.servers == UNLIMITED:
            found.results[k].servers = math.inf  # type: ignore[assignment]
    simulated = replace(problem, method="simulated", tol=WORKLOAD_TOL)
    return NetworkResult(list(services), found, lambda: _solved(simulated))


def _solved(problem: NetworkProblem) -> Stations:
    allowed = [kind(problem) for kind in _SOLVERS if problem.method in kind.methods]
    solvers = [solver for solver in allowed if solver.applies()]
    numerical = [solver for solver in solvers if not solver.samples]
    sampling = [solver for solver in solvers if solver.samples]
    if not solvers:
        raise InvalidModelError("This network can only be simulated. Leave method out.")
    if numerical and sampling:
        with suppress(ConvergenceError, TooLargeError):
            answer = first_to_settle(numerical)
            if answer.result.error < _SIMULATED_ERROR:
                return accepted(answer)
    return accepted(first_to_settle(sampling or numerical))


def _solved_alone(problem: NetworkProblem, k: int) -> QueueResult | None:
    """Return the result of a station that only one process enters, if a solver vouches for it."""
    station = problem.stations[k]
    entering = [own.given for own in problem.sources if own.entry == k]
    if problem.shares[:, k].any() or problem.is_replay:
        return None
    if not isinstance(entering[0], BatchMAP | ME | RAP) or not isinstance(
        station.service, ME | RAP
    ):
        return None
    source = Processes(entering[0], station.service, CUSTOMERS, problem.seed)
    alone = Problem(
        source, problem.utilizations[k], QUEUE_TOL, station.servers, Rules(station.capacity)
    )
    with suppress(ConvergenceError, TooLargeError):
        result, doubt = best_answer(alone)
        result.throughput = float(problem.rates[k] * (1 - result.loss))
        return None if doubt or result.method == "simulated" else result
    return None
