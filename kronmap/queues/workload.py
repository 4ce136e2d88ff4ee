"""Queues whose gaps and work come from one model or one trace."""

from collections.abc import Sequence
from typing import Any, Unpack

from kronmap.linalg.arrays import Seed
from kronmap.queues.choice import solve
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.problem import WORKLOAD_TOL, workload_problem
from kronmap.queues.result import QueueResult
from kronmap.queues.rules import listed_servers, with_speeds
from kronmap.queues.schedule import Schedule
from kronmap.queues.sources.customers import CUSTOMERS
from kronmap.queues.sources.workload import make_workload


@takes_pool
def workload_queue(
    source: Any,
    *,
    work: Any = None,
    gap: int | str | None = None,
    servers: int | Schedule = 1,
    arrival_scale: float = 1.0,
    utilization: float | None = None,
    speed: float | Sequence[float] = 1.0,
    by: int | str | None = None,
    tol: float = WORKLOAD_TOL,
    method: str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = None,
    start: Any = None,
    **pool: Unpack[PoolKeywords],
) -> QueueResult:
    """Return the queue in which each row holds the gap before an arrival and that customer's work.

    A model is solved for one plain server; for several too, to 1 %, if the work is a small PH.
    Else it is simulated; with a clock, over whole cycles.
    A trace is replayed from empty. A window that `between` or `during` has cut is replayed within
    its whole trace, on the same servers, so it inherits the backlog before it.

    Args:
        source: An `MDMAP`, a superposition of several, a `MAP`, a `Trace` or an array.
        work: A column, which is converted to the unit of the gaps if both units are known; a
            mapping of columns to weights, which are taken as written; or an independent
            distribution. A weight of None converts its column.
        gap: The column of gaps; by default `gap`, or the first if columns have no names.
        servers: The number of servers, `math.inf`, or a `Schedule`.
        arrival_scale: Multiplies the rate of arrivals. A model's clock keeps its period.
        utilization: Rescales the work to this load on each server.
        speed: Divides the work. A list has one server for each speed; a job takes the fastest
            that is free.
        by: The column whose values (or phases) are the classes; by default the first category.
        tol: The relative error to reach; a larger one gives a warning. A simulation or a replay is
            held to it only if you give it. For more than 40 regimes the default is 0.02.
        method: `"simulated"` to simulate a model that could be solved.
        customers: The length of a simulation.
        rng: Seeds a simulation, and the draws of an independent work.
        start: For a model with a clock, the time at which those cycles start.
        **pool: `capacity`, `patience` and the other `PoolKeywords`.

    Returns:
        The distributions of the wait, the sojourn and the population.

    Raises:
        UnstableQueueError: A model's utilization is 1 or more, and nobody leaves unserved. A
            trace ends, so it gets an answer, with a warning.
        InvalidModelError: A column is unknown or a category; for a trace, this is a `TraceError`.

    Examples:
        >>> model = km.correlated_exponential(0.5, means=(1, 0.8))
        >>> round(km.workload_queue(model, work=1).wait.mean(), 3)
        1.897
    """
    rules, common = with_speeds(pool, speed)
    problem = workload_problem(
        make_workload(
            source, work, gap, by, customers=customers, rng=rng, start=start, rules=rules
        ),
        servers=listed_servers(servers, rules),
        arrival_scale=arrival_scale,
        utilization=utilization,
        speed=common,
        tol=tol,
        method=method,
    )
    return solve(problem)
