"""Tables of waits over loads and numbers of servers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Unpack

import numpy as np

from kronmap.errors import UnstableQueueError
from kronmap.linalg.arrays import Seed
from kronmap.linalg.executors import run_all
from kronmap.models.mdmap.tenants import Tenants
from kronmap.queues.choice import best_answer, solve
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.problem import workload_problem
from kronmap.queues.result import QueueResult
from kronmap.queues.rules import listed_servers, with_speeds
from kronmap.queues.schedule import Schedule
from kronmap.queues.solvers.simulation.extras import TOKEN_TIMES
from kronmap.queues.sources.customers import CUSTOMERS
from kronmap.queues.sources.workload import Workload, make_workload

LEVELS = {"median": 0.5, "p95": 0.95, "p99": 0.99}


def figures(result: QueueResult) -> dict[str, Any]:
    """Return a result as plain numbers."""

    def spread(times: Any) -> dict[str, float]:
        return {
            "mean": float(times.mean()),
            **dict(zip(LEVELS, times.ppf(list(LEVELS.values())).tolist(), strict=True)),
        }

    classes = {
        label: {
            "wait": spread(wait),
            "sojourn": spread(result.sojourn_by_class[label]),
            "loss": result.loss_by_class.get(label, result.loss),
            "abandoned": result.abandoned_by_class.get(label, result.abandoned),
        }
        for label, wait in result.wait_by_class.items()
    }
    return {
        "method": result.method,
        "solver": result.solver,
        "error": result.error,
        "wait": spread(result.wait),
        "sojourn": spread(result.sojourn),
        "loss": result.loss,
        "abandoned": result.abandoned,
        "classes": classes,
        "attempts": result.attempts,
        "first_token": result.first_token and spread(result.first_token),
        "token_gap": result.token_gap and spread(result.token_gap),
        "resources": {name: own._asdict() for name, own in result.resources.items()},
        "binding": result.binding,
    }


class _SweepPoint(NamedTuple):
    servers: int | Schedule
    arrival_scale: float
    utilization: float | None
    speed: float


def _row(workload: Workload, independent: Workload | None, case: _SweepPoint) -> dict[str, Any]:
    servers = case.servers.servers.tolist() if isinstance(case.servers, Schedule) else case.servers
    row = {"servers": servers, "arrival_scale": case.arrival_scale}
    try:
        problem = workload_problem(workload, **case._asdict())
        result = solve(problem)
    except UnstableQueueError as error:
        missing = ["method", "solver", "error", "wait", "sojourn", "loss", "abandoned", "classes"]
        missing += ["attempts", *TOKEN_TIMES, "resources", "binding", "independent"]
        return row | {"utilization": error.utilization, "stable": False} | dict.fromkeys(missing)
    if_independent = None
    keeps_up = problem.utilization < 1 or problem.rules.sheds_load
    if independent is not None and problem.schedule is None and keeps_up:
        with suppress(UnstableQueueError):
            found = figures(best_answer(replace(problem, source=independent)).result)
            if_independent = {key: found[key] for key in ("wait", "sojourn", "loss", "abandoned")}
    return row | {
        "utilization": result.utilization,
        "stable": True,
        **figures(result),
        "independent": if_independent,
    }


@takes_pool
def sweep_queue(
    source: Any,
    *,
    work: Any = None,
    gap: int | str | None = None,
    servers: Sequence[int] | int | Schedule = 1,
    arrival_scale: Sequence[float] | float = 1.0,
    utilization: Sequence[float] | float | None = None,
    speed: float | Sequence[float] = 1.0,
    by: int | str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = 0,
    executor: Any = None,
    **pool: Unpack[PoolKeywords],
) -> list[dict[str, Any]]:
    """Run `workload_queue` for every combination, beside the same with independent draws.

    Args:
        source: As in `workload_queue`.
        work: A column; a mapping of columns to weights; or an independent distribution.
        gap: The column of gaps; by default `gap`.
        servers: One number of servers or several, or a `Schedule`.
        arrival_scale: One factor on the rate of arrivals, or several.
        utilization: One load to rescale the work to, or several.
        speed: Divides the work. A list gives the servers these speeds in turn.
        by: The column of the classes.
        customers: The length of a simulation.
        rng: Seeds the simulations, which all see the same customers.
        executor: A `concurrent.futures` executor or a Dask client that runs the cases.
        **pool: `capacity`, `patience` and the other `PoolKeywords`.

    Returns:
        A dictionary for each case, with the keys that `kronmap queue --json` prints. An unstable
        case has `stable` false.

    Raises:
        InvalidModelError: A column is unknown or a category; for a trace, this is a `TraceError`.

    Examples:
        >>> model = km.correlated_exponential(0.5, means=(1, 0.4))
        >>> rows = km.sweep_queue(model, work=1, arrival_scale=[1, 2, 3])
        >>> [row["stable"] for row in rows]
        [True, True, False]
    """
    rules, common = with_speeds(pool, speed)
    workload = make_workload(source, work, gap, by, customers=customers, rng=rng, rules=rules)
    is_one_stream = rules.copies == 1 and not isinstance(workload.rows, Tenants)
    independent = workload.independent() if is_one_stream and rules.needs is None else None
    axes = [np.ravel(np.asarray(given)).tolist() for given in (servers, arrival_scale, utilization)]
    cases = [
        _SweepPoint(listed_servers(count, rules), scale, load, common)
        for count, scale, load in product(*axes)
    ]
    job = partial(_row, workload, independent)
    if executor is None:
        return list(map(job, cases))
    return run_all(job, cases, executor)
