"""A sequence of customers, given or drawn, and the queue that serves them one by one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import GeometricCount, Observed
from kronmap.queues.result import QueueResult
from kronmap.traces.statistics.replay import relative_error, replay

CUSTOMERS = 4_000_000  # Of a simulation, by default.

WARM_UP = 0.05  # The share of them that is not counted, as the queue starts empty.

CHECKED_STATES = 256  # A simulated chain up to this size is checked for states that it seldom sees.


class Customers(NamedTuple):
    """The gap before each customer and its work; with classes, its code and each code's label."""

    gaps: Array
    work: Array
    codes: Array | None = None
    labels: Sequence[str] = ()

    def scaled(self, arrival_scale: float, work_scale: float) -> "Customers":
        """Return the same customers, arriving so much faster with so much more work."""
        return self._replace(gaps=self.gaps / arrival_scale, work=self.work * work_scale)


def observe(
    customers: Customers,
    *,
    utilization: float,
    servers: int,
    capacity: int | None,
    method: str,
    skipped: int = 0,
) -> tuple[QueueResult, Array]:
    """Serve the customers in a queue that starts empty. The first `skipped` are not counted.

    Returns the result, and the counted waits.
    """
    waits = replay(customers.gaps, customers.work, servers, capacity or 0)
    served = np.ones(len(waits), bool)
    if capacity:
        served = ~np.isnan(waits)
        waits = waits[served]
    sojourns = waits + customers.work[: len(waits)]  # A lost customer passes its work on.
    first = int(served[:skipped].sum())

    def population() -> Distribution:
        clock = np.cumsum(customers.gaps)
        times = np.concatenate([clock[served], clock[served] + sojourns])
        order = np.argsort(times, kind="stable")
        present = np.cumsum(np.where(order < len(waits), 1, -1))
        lengths = np.diff(np.clip(times[order], clock[skipped], clock[-1]))
        return GeometricCount(np.bincount(present[:-1], lengths) / lengths.sum())

    def by_class() -> dict[str, tuple[Distribution, Distribution]]:
        if customers.codes is None:
            return {}
        times: dict[str, tuple[Distribution, Distribution]] = {}
        for code, label in enumerate(customers.labels):
            own = first + np.flatnonzero(customers.codes[first:] == code)
            if len(own):
                times[label] = Observed(waits[own]), Observed(sojourns[own])
        return times

    counted = waits[first:]
    lost = ~served[skipped:]
    result = QueueResult(
        wait=lambda: Observed(counted),
        sojourn=lambda: Observed(sojourns[first:]),
        population=population,
        classes=by_class,
        utilization=utilization,
        method=method,
        error=max(relative_error(counted), relative_error(lost), relative_error(sojourns[first:])),
        servers=servers,
        loss=lost.mean(),
        mean_wait=float(counted.mean()),
    )
    return result, counted
