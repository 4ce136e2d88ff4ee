"""The fewest servers, the lowest speed or the most traffic that meets a target."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Seed, positive_number
from kronmap.queues.observed import CUSTOMERS
from kronmap.queues.result import QueueResult
from kronmap.queues.workload import Workload

VARIED = ("servers", "speed", "arrival_scale")
_PRECISION = 1e-3  # Of a speed or a scale.
_LIGHTEST, _HEAVIEST = 1e-9, 0.9999  # The utilizations between which the search runs.


@dataclass(frozen=True)
class Sizing:
    """The answer of `size_queue`.

    Attributes:
        vary: What was varied.
        value: The fewest servers, the lowest speed or the highest arrival scale.
        achieved: The quantile, or the mean, at that value.
        queue: The result of that queue.
    """

    vary: str
    value: float
    achieved: float
    queue: QueueResult

    @property
    def servers(self) -> int:
        """The number of servers of that queue."""
        return self.queue.servers


def size_queue(
    source: Any,
    *,
    work: Any,
    target: float,
    quantile: float | None = 0.99,
    metric: str = "sojourn",
    vary: str = "servers",
    gap: int | str | None = None,
    servers: int = 1,
    arrival_scale: float = 1.0,
    speed: float = 1.0,
    customers: int = CUSTOMERS,
    rng: Seed = 0,
) -> Sizing:
    """Find the cheapest queue whose `metric`, `"sojourn"` or `"wait"`, is at most `target`.

    `quantile=None` means the mean. `vary` is `"servers"`, `"speed"` or `"arrival_scale"`; the
    other two stay as given. The remaining arguments are those of `workload_queue`.

    Raises:
        InvalidModelError: The work alone takes longer than the target.
    """
    workload = Workload(source, work, gap, customers=customers, rng=rng)
    return size_workload(
        workload,
        target,
        quantile,
        metric,
        vary,
        {"servers": servers, "arrival_scale": arrival_scale, "speed": speed},
    )


def size_workload(
    workload: Workload,
    target: float,
    quantile: float | None,
    metric: str,
    vary: str,
    fixed: dict[str, Any],
) -> Sizing:
    """Search with the same customers at every step."""
    if (
        vary not in VARIED
        or metric not in ("sojourn", "wait")
        or not (quantile is None or 0 < quantile < 1)
    ):
        raise InvalidModelError(
            f"vary must be one of {', '.join(VARIED)}; metric 'sojourn' or 'wait'; and quantile"
            " between 0 and 1."
        )
    target = positive_number(target, "target")
    for name, value in fixed.items():
        positive_number(value, name)
    demand = workload.mean_work / workload.mean_gap * fixed["arrival_scale"] / fixed["speed"]
    if not demand:
        raise InvalidModelError("The work is always zero, so there is nothing to size.")

    def measure(times: Any) -> float:
        return float(times.mean() if quantile is None else times.ppf(quantile))

    def attempt(value: float, method: str | None = None) -> Sizing:
        queue = workload.queue(**fixed | {vary: value}, method=method)  # type: ignore[arg-type]
        return Sizing(vary, value, measure(getattr(queue, metric)), queue)

    if (
        metric == "sojourn"
        and vary != "speed"
        and (alone := measure(workload.work_alone()) / fixed["speed"]) > target
    ):
        raise InvalidModelError(
            f"The target {target:g} cannot be met: the work alone takes {alone:.4g}. Vary the speed"
            " instead."
        )
    if vary == "servers":
        return _fewest(attempt, int(demand * (1 + 1e-12)) + 1, target)
    load = demand / fixed["servers"]

    def at_load(utilization: float, method: str | None) -> Sizing:
        return attempt(
            fixed[vary] * (load / utilization if vary == "speed" else utilization / load), method
        )

    # A simulation finds the place quickly; only then is each step solved.
    found = _heaviest(lambda u: at_load(u, "simulated"), 0.5, 4.0, target)
    solvable = workload.is_model and fixed["servers"] == 1
    return (
        _heaviest(lambda u: at_load(u, None), found.queue.utilization, 1.04, target)
        if solvable
        else found
    )


def _fewest(attempt: Callable[[int], Sizing], stable: int, target: float) -> Sizing:
    failed, best = stable - 1, attempt(stable)
    while best.achieved > target:
        failed, best = int(best.value), attempt(2 * int(best.value) - stable + 1)
    while best.value - failed > 1:
        trial = attempt((failed + int(best.value)) // 2)
        failed, best = (failed, trial) if trial.achieved <= target else (int(trial.value), best)
    return best


def _heaviest(
    attempt: Callable[[float], Sizing], load: float, step: float, target: float
) -> Sizing:
    """Bracket the highest utilization that meets the target, then bisect."""
    best, low, high = None, 0.0, math.inf
    while best is None or (high > low * (1 + _PRECISION) and low < _HEAVIEST):
        trial = attempt(load)
        best, low, high = (trial, load, high) if trial.achieved <= target else (best, low, load)
        if high <= _LIGHTEST:
            raise InvalidModelError(
                f"The target {target:g} cannot be met at any load: arrivals come in batches."
            )
        load = (
            high / step
            if best is None
            else min(low * step, _HEAVIEST)
            if high == math.inf
            else math.sqrt(low * high)
        )
    return best
