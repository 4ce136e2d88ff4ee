"""The fewest servers, the lowest speed or the most traffic that meets a target."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Unpack

from kronmap.errors import InvalidModelError, warn
from kronmap.linalg.arrays import Seed
from kronmap.planning.search import Dimensions, Search, middle_range
from kronmap.planning.service_levels import TIMES, service_level
from kronmap.queues.choice import accepted
from kronmap.queues.keywords import PoolKeywords, takes_pool
from kronmap.queues.result import QueueResult
from kronmap.queues.rules import listed_servers, with_speeds
from kronmap.queues.schedule import Schedule
from kronmap.queues.solvers.base import Answer
from kronmap.queues.solvers.simulation.extras import TOKEN_TIMES
from kronmap.queues.sources.customers import CUSTOMERS
from kronmap.queues.sources.workload import make_workload
from kronmap.traces.trace import Trace, in_units

VARIED = ("servers", "speed", "arrival_scale")
_FEW_UNSERVED = 0.05  # If more leave, a mean over those served says little.


@dataclass(frozen=True)
class Sizing:
    """The cheapest queue that meets a target. `range` and `error` are computed when first used.

    Attributes:
        vary: What was varied.
        value: The fewest servers, the lowest speed or the highest arrival scale.
        achieved: The quantile, the mean or the share at that value.
        queue: The result of that queue.
        replayed: The value that the `trace` needs, if one was given.

    Examples:
        >>> sizing = km.size_queue(km.example_trace(), work="service", target=5, metric="wait")
        >>> sizing.vary, sizing.achieved <= 5, sizing.range
        ('servers', True, (1, 1))
    """

    vary: str
    value: float
    achieved: float
    queue: QueueResult
    _search: Search = field(repr=False, compare=False)
    _rung: int = field(repr=False, compare=False)
    replayed: float | None = None

    @property
    def servers(self) -> int:
        """The number of servers of that queue."""
        return self.queue.servers

    @property
    def stretch(self) -> int:
        """The rows of the stretches that `range` speaks of, before any copies.

        That is the length of the trace, or of the one that the model was fitted to. For any other
        model it is one cycle, or else 10,000 rows.
        """
        return self._search.stretch

    @cached_property
    def range(self) -> tuple[float, float]:
        """The values that hold the needs of 90 % of such stretches.

        A model's stretches are drawn. Those of a trace are made of its twentieths, so they hold
        no burst worse than its own.
        """
        return middle_range(self._search.stretches(self._rung), 0.9)

    @cached_property
    def error(self) -> float:
        """Half a 95 % interval of `value`, from the finite length of the simulation alone."""
        if self.queue.method != "simulated":
            return 0.0
        low, high = middle_range(self._search.resampled(self._rung), 0.95)
        return (high - low) / 2


@takes_pool
def size_queue(
    source: Any,
    *,
    work: Any = None,
    target: float | str,
    quantile: float | None = 0.99,
    metric: str = "sojourn",
    vary: str = "servers",
    gap: int | str | None = None,
    servers: int | Schedule = 1,
    arrival_scale: float = 1.0,
    speed: float | Sequence[float] = 1.0,
    customers: int = CUSTOMERS,
    rng: Seed = 0,
    start: Any = None,
    by: int | str | None = None,
    only: Any = None,
    plus: Any = None,
    trace: Any = None,
    **pool: Unpack[PoolKeywords],
) -> Sizing:
    """Find the cheapest queue that meets a target for its sojourn, its wait or its loss.

    A customer who is lost or gives up counts as beyond every quantile. A mean is of those served.

    Args:
        source: An `MDMAP`, a superposition of several, a `MAP`, a `Trace` or an array.
        work: A column; a mapping of columns to weights; or an independent distribution.
        target: The most that the quantile may be: a number in the unit of the gaps, or a time
            such as `"20s"`. For `"loss"` and `"abandoned"`, the share. Text such as
            `"wait:p95=20s"` or `"loss=1%"` gives the metric and the quantile too.
        quantile: Which quantile; None means the mean.
        metric: `"sojourn"`, from arrival to departure; `"wait"`; under batching, `"first_token"`
            or `"token_gap"`; `"abandoned"`, the share that
            gives up; or `"loss"`, the share that is not served for any reason.
        vary: `"servers"`, `"speed"` or `"arrival_scale"`. The other two stay as given.
        gap: The column of gaps; by default `gap`.
        servers: The number of servers, or a `Schedule`.
        arrival_scale: Multiplies the rate of arrivals.
        speed: Divides the work. A list gives the servers these speeds in turn.
        customers: The length of a simulation. A rare target makes it longer.
        rng: Seeds the simulations, which all see the same customers.
        start: For a model with a clock, the time at which the whole cycles start.
        by: The column of the classes; by default the first category.
        only: The class that the target is for; by default all customers together.
        plus: A part of the work, written as `work` is, that is added to each wait. With the time
            to read a prompt, the target is one on the time to the first token.
        trace: A trace to replay beside the model.
        **pool: `capacity`, `patience` and the other `PoolKeywords`.

    Returns:
        The value that was found, its range, and the queue at that value.

    Raises:
        InvalidModelError: No value meets the target; the message says why.
        TooLargeError: The target is too rare to simulate, and no solver applies.

    Examples:
        >>> km.size_queue(km.example_trace(), work="service", target=5, metric="wait").servers
        1
    """
    if vary not in VARIED:
        raise InvalidModelError(f"vary must be one of {', '.join(VARIED)}, not {vary!r}.")
    if vary == "servers" and isinstance(servers, Schedule):
        raise InvalidModelError("A schedule fixes the servers. Vary the speed, or use km.staff.")
    options: dict[str, Any] = {"customers": customers, "rng": rng, "start": start, "plus": plus}
    rules, common = with_speeds(pool, speed)
    workload = make_workload(source, work, gap, by, **options, rules=rules)
    goal = service_level(workload, target, metric, quantile, only)
    search = Search(
        workload, goal, Dimensions(listed_servers(servers, rules), arrival_scale, common), vary
    )
    search.require_sense()
    if isinstance(trace, Trace):
        trace = in_units(trace, workload.rows.units)
    return sized(search, None if trace is None else search.on(trace))


def sized(search: Search, replay: Search | None = None, *, warns: bool = True) -> Sizing:
    """Return the cheapest queue that meets the goal, with the value that a `replay` needs."""
    if found := search.exactly():
        rung, achieved, answer = found
    else:
        search = search.holding()
        rung, achieved, answer = search.solved(search.required())
    if warns:
        _warn_of(search, answer)
    light = replace(search, workload=replace(search.workload, held=None))
    if search.workload.held:
        search.workload.held.clear()  # The result would keep the run in memory.
    replayed = None if replay is None else replay.cheapest(rung if search.vary == "servers" else 0)
    return Sizing(search.vary, search.value(rung), achieved, answer.result, light, rung, replayed)


def _warn_of(search: Search, answer: Answer) -> None:
    queue = accepted(answer)
    goal = search.goal
    unserved = queue.loss + queue.abandoned
    if goal.metric in TIMES and goal.quantile is None and unserved > _FEW_UNSERVED:
        warn(
            f"The mean is of those who are served, and {unserved:.0%} are not. A quantile, or a"
            " target on the loss, counts them too."
        )
    if (
        goal.metric in TIMES
        and goal.metric not in TOKEN_TIMES
        and not search.workload.rules.sheds_load
    ):
        goal.of_result(queue)  # This warns if that tail is unsure.
