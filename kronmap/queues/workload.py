"""Queues whose gaps and work come from one model or one trace."""

from typing import Any

from kronmap.linalg.arrays import Seed
from kronmap.queues.choice import solve
from kronmap.queues.customers import CUSTOMERS
from kronmap.queues.problem import WORKLOAD_TOL, workload_problem
from kronmap.queues.result import QueueResult
from kronmap.queues.sources.workload import make_workload


def workload_queue(
    source: Any,
    *,
    work: Any,
    gap: int | str | None = None,
    servers: int = 1,
    arrival_scale: float = 1.0,
    utilization: float | None = None,
    speed: float = 1.0,
    by: int | str | None = None,
    tol: float = WORKLOAD_TOL,
    method: str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = None,
    start: Any = None,
) -> QueueResult:
    """Return the queue in which each row holds the gap before an arrival and that customer's work.

    A model is solved for one server and simulated for several. A trace is replayed from empty.
    A model with a clock is simulated over whole cycles; `model.at(time)` is that of one hour.

    Args:
        source: An `MDMAP`, a `Trace` or an array.
        work: A column; a mapping of columns to weights; or an independent distribution.
        gap: The column of gaps; by default `gap`, or the first if columns have no names.
        servers: The number of servers.
        arrival_scale: Multiplies the rate of arrivals.
        utilization: Rescales the work to this load on each server.
        speed: Divides the work.
        by: The column whose values (or phases) are the classes; by default the first category.
        tol: The relative error to reach; a larger one gives a warning. A simulation or a replay is
            held to it only if you give it. For more than 40 regimes the default is 0.02.
        method: `"simulated"` to simulate a model that could be solved.
        customers: The length of a simulation.
        rng: Seeds a simulation, and the draws of an independent work.
        start: For a model with a clock, the time at which those cycles start.

    Returns:
        The distributions of the wait, the sojourn and the population.

    Raises:
        UnstableQueueError: The utilization is 1 or more.
        InvalidModelError: A column is unknown or a category; for a trace, this is a `TraceError`.

    Examples:
        >>> model = km.correlated_exponential(0.5, means=(1, 0.8))
        >>> round(km.workload_queue(model, work=1).wait.mean(), 3)
        1.897
    """
    problem = workload_problem(
        make_workload(source, work, gap, by, customers=customers, rng=rng, start=start),
        servers=servers,
        arrival_scale=arrival_scale,
        utilization=utilization,
        speed=speed,
        tol=tol,
        method=method,
    )
    return solve(problem)
