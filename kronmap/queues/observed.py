"""The result of a queue that is fed a given or a drawn sequence of customers."""

from collections.abc import Sequence

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import GeometricCount, Observed
from kronmap.queues.result import QueueResult
from kronmap.traces.statistics.replay import relative_error, replay

CUSTOMERS = 4_000_000  # Of a simulation, by default.
_WARM_UP = 0.05  # The share of a simulation that is not counted, as it starts empty.


def observe(
    gaps: Array,
    work: Array,
    utilization: float,
    servers: int,
    method: str,
    capacity: int | None = None,
    classes: tuple[Array, Sequence[str]] | None = None,
) -> QueueResult:
    """Serve the customers. `classes` holds each one's code, and the label of each code."""
    waits, skipped = (
        replay(gaps, work, servers, capacity or 0),
        int(_WARM_UP * len(gaps) * (method == "simulated")),
    )
    served = ~np.isnan(waits) if capacity else np.ones(len(waits), bool)
    first, loss = int(served[:skipped].sum()), 1 - served[skipped:].mean()
    waits = waits[served] if capacity else waits
    sojourns = waits + work[: len(waits)]

    def population() -> Distribution:
        clock = np.cumsum(gaps)
        times = np.concatenate([clock[served], clock[served] + sojourns])
        order = np.argsort(times, kind="stable")
        present = np.cumsum(np.where(order < len(waits), 1, -1))
        lengths = np.diff(np.clip(times[order], clock[skipped], clock[-1]))
        return GeometricCount(np.bincount(present[:-1], lengths) / lengths.sum())

    def by_class() -> dict[str, tuple[Distribution, Distribution]]:
        codes, labels = classes or (waits, ())
        masks = {label: codes[first:] == code for code, label in enumerate(labels)}
        return {
            k: (Observed(waits[first:][m]), Observed(sojourns[first:][m]))
            for k, m in masks.items()
            if m.any()
        }

    return QueueResult(
        wait=lambda: Observed(waits[first:]),
        sojourn=lambda: Observed(sojourns[first:]),
        population=population,
        classes=by_class,
        utilization=utilization,
        method=method,
        error=relative_error(waits[first:]),
        servers=servers,
        loss=loss,
    )
