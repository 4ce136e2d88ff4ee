"""The fewest servers, the lowest speed or the most traffic that meets a target."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from kronmap.errors import InvalidModelError, KronmapWarning
from kronmap.linalg.arrays import Seed, positive_number
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.choice import accepted, best_answer
from kronmap.queues.customers import CUSTOMERS
from kronmap.queues.distributions import Observed
from kronmap.queues.problem import workload_problem
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer
from kronmap.queues.sources.workload import Workload, make_workload

VARIED = ("servers", "speed", "arrival_scale")
_PRECISION = 1e-3  # Of a speed or a scale.
# The utilizations between which the search runs.
_LIGHTEST = 1e-9
_HEAVIEST = 0.9999


@dataclass(frozen=True)
class Sizing:
    """The answer of `size_queue`.

    Attributes:
        vary: What was varied.
        value: The fewest servers, the lowest speed or the highest arrival scale.
        achieved: The quantile, or the mean, at that value.
        queue: The result of that queue.

    Examples:
        >>> sizing = km.size_queue(km.example_trace(), work="service", target=5, metric="wait")
        >>> sizing.vary, sizing.achieved <= 5
        ('servers', True)
    """

    vary: str
    value: float
    achieved: float
    queue: QueueResult

    @property
    def servers(self) -> int:
        """The number of servers of that queue."""
        return self.queue.servers


@dataclass(frozen=True)
class _SizingGoal:
    """The most that a quantile, or else the mean, of the wait or the sojourn may be."""

    target: float
    metric: str
    quantile: float | None

    def __post_init__(self) -> None:
        if self.metric not in ("sojourn", "wait"):
            raise InvalidModelError(f"metric must be 'sojourn' or 'wait', not {self.metric!r}.")
        if self.quantile is not None and not 0 < self.quantile < 1:
            raise InvalidModelError(f"quantile must be between 0 and 1, not {self.quantile!r}.")

    def of_times(self, times: Distribution) -> float:
        return float(times.mean() if self.quantile is None else times.ppf(self.quantile))

    def of_queue(self, queue: QueueResult) -> float:
        return self.of_times(queue.wait if self.metric == "wait" else queue.sojourn)


def _require_reachable(goal: _SizingGoal, workload: Workload, speed: float) -> None:
    work_alone = goal.of_times(Observed(workload.customers.work)) / speed
    if work_alone > goal.target:
        raise InvalidModelError(
            f"The target {goal.target:g} cannot be met: the work alone takes {work_alone:.4g}. Vary"
            " the speed instead."
        )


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
    start: Any = None,
) -> Sizing:
    """Find the cheapest queue that meets a target for its sojourn or its wait.

    Args:
        source: An `MDMAP`, a `Trace` or an array.
        work: A column; a mapping of columns to weights; or an independent distribution.
        target: The most that the quantile may be, in the unit of the gaps.
        quantile: Which quantile; None means the mean.
        metric: `"sojourn"`, from arrival to departure, or `"wait"`.
        vary: `"servers"`, `"speed"` or `"arrival_scale"`. The other two stay as given.
        gap: The column of gaps; by default `gap`.
        servers: The number of servers.
        arrival_scale: Multiplies the rate of arrivals.
        speed: Divides the work.
        customers: The length of a simulation.
        rng: Seeds the simulations, which all see the same customers.
        start: For a model with a clock, the time at which the whole cycles start.

    Returns:
        The value that was found, and the queue at that value.

    Raises:
        InvalidModelError: The work alone takes longer than the target.

    Examples:
        >>> km.size_queue(km.example_trace(), work="service", target=5, metric="wait").servers
        1
    """
    if vary not in VARIED:
        raise InvalidModelError(f"vary must be one of {', '.join(VARIED)}, not {vary!r}.")
    goal = _SizingGoal(positive_number(target, "target"), metric, quantile)
    given = {"servers": servers, "arrival_scale": arrival_scale, "speed": speed}
    for name, value in given.items():
        positive_number(value, name)

    workload = make_workload(source, work, gap, customers=customers, rng=rng, start=start)
    busy_servers = workload.mean_work / workload.mean_gap * arrival_scale / speed
    if not busy_servers:
        raise InvalidModelError("The work is always zero, so there is nothing to size.")
    if metric == "sojourn" and vary != "speed":
        _require_reachable(goal, workload, speed)

    doubts: dict[int, str | None] = {}  # Only that of the answer is worth a warning.

    def attempt(value: float, method: str | None = None) -> Sizing:
        options: dict[str, Any] = given | {vary: value}
        queue, doubt = best_answer(workload_problem(workload, **options, method=method))
        doubts[id(queue)] = doubt
        with warnings.catch_warnings(action="ignore", category=KronmapWarning):
            return Sizing(vary, value, goal.of_queue(queue), queue)

    def at_load(utilization: float, method: str | None = None) -> Sizing:
        growth = utilization / (busy_servers / servers)
        return attempt(speed / growth if vary == "speed" else arrival_scale * growth, method)

    if vary == "servers":
        found = _fewest(attempt, int(busy_servers * (1 + 1e-12)) + 1, goal.target)
    else:
        # A simulation finds the place quickly; only then is each step solved.
        found = _heaviest(partial(at_load, method="simulated"), 0.5, 4.0, goal.target)
        if workload.is_stationary and servers == 1:
            found = _heaviest(at_load, found.queue.utilization, 1.04, goal.target)
    goal.of_queue(accepted(Answer(found.queue, doubts[id(found.queue)])))
    return found


def _fewest(attempt: Callable[[int], Sizing], stable: int, target: float) -> Sizing:
    failed = stable - 1
    best = attempt(stable)
    while best.achieved > target:
        failed = int(best.value)
        best = attempt(2 * int(best.value) - stable + 1)
    while best.value - failed > 1:
        trial = attempt((failed + int(best.value)) // 2)
        if trial.achieved <= target:
            best = trial
        else:
            failed = int(trial.value)
    return best


def _heaviest(
    attempt: Callable[[float], Sizing], load: float, step: float, target: float
) -> Sizing:
    """Bracket the highest utilization that meets the target, then bisect."""
    best = None
    low = 0.0
    high = math.inf
    while best is None or (high > low * (1 + _PRECISION) and low < _HEAVIEST):
        trial = attempt(load)
        if trial.achieved <= target:
            best = trial
            low = load
        else:
            high = load
        if high <= _LIGHTEST:
            raise InvalidModelError(
                f"The target {target:g} cannot be met at any load: arrivals come in batches."
            )
        if best is None:
            load = high / step
        elif high == math.inf:
            load = min(low * step, _HEAVIEST)
        else:
            load = math.sqrt(low * high)
    return best
