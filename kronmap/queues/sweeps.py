"""Tables of waits over loads and numbers of servers."""

from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from kronmap.errors import UnstableQueueError
from kronmap.linalg.arrays import Seed
from kronmap.linalg.executors import run_all
from kronmap.queues.observed import CUSTOMERS
from kronmap.queues.result import QueueResult
from kronmap.queues.workload import Workload

LEVELS = {"median": 0.5, "p95": 0.95, "p99": 0.99}


def figures(result: QueueResult) -> dict[str, Any]:
    """Return a result as plain numbers."""

    def spread(times: Any) -> dict[str, float]:
        return {
            "mean": float(times.mean()),
            **dict(zip(LEVELS, times.ppf(list(LEVELS.values())).tolist(), strict=True)),
        }

    classes = {
        label: {"wait": spread(wait), "sojourn": spread(result.sojourn_by_class[label])}
        for label, wait in result.wait_by_class.items()
    }
    return {
        "method": result.method,
        "error": result.error,
        "wait": spread(result.wait),
        "sojourn": spread(result.sojourn),
        "classes": classes,
    }


def _row(
    workload: Workload, apart: Workload, case: tuple[int, float, float | None]
) -> dict[str, Any]:
    row = {"servers": case[0], "arrival_scale": case[1]}
    try:
        result = workload.queue(*case)
    except UnstableQueueError as error:
        return (
            row
            | {"utilization": error.utilization, "stable": False}
            | dict.fromkeys(("method", "error", "wait", "sojourn", "classes", "independent"))
        )
    alone = figures(apart.queue(*case))
    return row | {
        "utilization": result.utilization,
        "stable": True,
        **figures(result),
        "independent": {k: alone[k] for k in ("wait", "sojourn")},
    }


def sweep_queue(
    source: Any,
    *,
    work: Any,
    gap: int | str | None = None,
    servers: Sequence[int] | int = 1,
    arrival_scale: Sequence[float] | float = 1.0,
    utilization: Sequence[float] | float | None = None,
    by: int | str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = 0,
    executor: Any = None,
) -> list[dict[str, Any]]:
    """Run `workload_queue` for every combination, beside the same with independent draws.

    Each row is a dictionary with the keys that `kronmap queue --json` prints; an unstable case
    has `stable` false. `executor` is a `concurrent.futures` executor or a Dask client.
    """
    seed = int(np.random.default_rng(rng).integers(2**62))
    workload = Workload(source, work, gap, by, customers=customers, rng=seed)
    cases: list[Any] = list(
        product(*(np.ravel(values).tolist() for values in (servers, arrival_scale, utilization)))  # type: ignore[arg-type]
    )
    job = partial(_row, workload, workload.independent())
    return list(map(job, cases)) if executor is None else run_all(job, cases, executor)
