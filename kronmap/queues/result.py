"""What every queue returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

from kronmap.errors import UnstableQueueError
from kronmap.models.distributions.distribution import Distribution


class ResourceUse(NamedTuple):
    """Shares of all that the servers have of one resource, over time."""

    used: float
    stranded: float


class QueueResult:
    """The stationary behaviour of a queue. Each distribution is computed when first used.

    Attributes:
        utilization: The offered load on each server.
        method: `"exact"`, `"projected"`, `"simulated"` or `"replayed"`.
        solver: What computed it: `"fluid"`, `"lattice"`, `"cyclic reduction"`, `"projection"`,
            `"priority"`, `"simulation"`, `"replay"`, `"idle"` without work, `"infinite
            servers"`; or, in a network, `"product form"` or `"reachable states"`.
        error: The estimated relative error of the means, the loss and the usual quantiles. For a
            simulation or a replay it is half a 95 % interval. A tail that is less sure warns.
        servers: The number of servers; with a schedule, the most.
        throughput: The jobs that pass a station of a network in a unit of time; else None.
        loss: The share of all arrivals that find no place.
        abandoned: The share of all arrivals that give up waiting.
        loss_by_class: The same share within each class, if the queue is simulated or replayed, or
            is that of a `MarkedMAP` with one service.
        abandoned_by_class: Likewise.
        attempts: The mean number that a customer makes. `loss` and `abandoned` are of the last.
        first_token: Under batching, the distribution of the time until a request's first token.
        token_gap: Likewise, that of a request's mean time between its tokens, if it has several.
        resources: For each, the share that is `used`, and the share that is `stranded`: free while
            a job waits.
        binding: The resource that is fullest while jobs wait; if none waits, on average.

    Examples:
        >>> result = km.queue(km.MAP.poisson(1), km.PH.exponential(2))
        >>> result.solver, round(result.sojourn.mean(), 6)
        ('cyclic reduction', 1.0)
    """

    attempts: float = 1.0
    first_token: Distribution | None = None
    token_gap: Distribution | None = None
    resources: Mapping[str, ResourceUse] = MappingProxyType({})
    binding: str | None = None

    def __init__(
        self,
        *,
        wait: Callable[[], Distribution],
        sojourn: Callable[[], Distribution],
        population: Callable[[], Distribution],
        utilization: float,
        method: str,
        error: float,
        servers: int = 1,
        loss: float = 0.0,
        classes: Callable[[], dict[str, tuple[Distribution, Distribution]]] = dict,
        solver: str = "",
        mean_wait: float | None = None,
        abandoned: float = 0.0,
        unserved: Mapping[str, tuple[float, float]] | None = None,
        throughput: float | None = None,
    ) -> None:
        self._wait = wait
        self._sojourn = sojourn
        self._population = population
        self._classes = classes
        self.utilization = float(utilization)
        self.method = method
        self.error = float(error)
        self.solver = solver
        self._mean_wait = mean_wait
        self.servers = servers
        self.throughput = throughput
        self.loss = float(loss)
        self.abandoned = float(abandoned)
        self.loss_by_class = {k: float(pair[0]) for k, pair in (unserved or {}).items()}
        self.abandoned_by_class = {k: float(pair[1]) for k, pair in (unserved or {}).items()}

    @cached_property
    def wait(self) -> Distribution:
        """The sojourn less the work, of those who are served.

        That is the time until service starts, plus what preemption or sharing adds later.
        """
        return self._wait()

    @cached_property
    def sojourn(self) -> Distribution:
        """The time from arrival to departure."""
        return self._sojourn()

    @cached_property
    def population(self) -> Distribution:
        """The customers waiting or in service, at an arbitrary time."""
        return self._population()

    @cached_property
    def _by_class(self) -> dict[str, tuple[Distribution, Distribution]]:
        return self._classes()

    @property
    def wait_by_class(self) -> dict[str, Any]:
        """The wait of each class of customers; empty if there are no classes."""
        return {label: pair[0] for label, pair in self._by_class.items()}

    @property
    def sojourn_by_class(self) -> dict[str, Any]:
        """The sojourn of each class of customers."""
        return {label: pair[1] for label, pair in self._by_class.items()}

    def __repr__(self) -> str:
        wait = "" if self._mean_wait is None else f": mean wait {self._mean_wait:.6g}"
        return (
            f"<Queue of {self.servers} server(s) at utilization {self.utilization:.4g}{wait}"
            f" ({self.method}, error {self.error:.1g})>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        raise TypeError("A queue's result is computed lazily. Pickle its distributions or numbers.")


def settling_error(means: Sequence[float]) -> float:
    """Estimate the relative error of the last of ever finer answers from two changes.

    One small change alone proves nothing.
    """
    if len(means) < 3:
        return math.inf
    first, second, last = means[-3:]
    return (2 * abs(last - second) + abs(second - first) / 4) / max(abs(last), 1e-300)


def require_stable(utilization: float, servers: float = 1) -> None:
    """Refuse a load of 1, to within rounding, or more."""
    if not utilization < 1 - 1e-12:
        raise UnstableQueueError(
            f"The queue is unstable: its utilization is {utilization:.6g} on {servers:.6g}"
            f" server(s). It needs at least {int(utilization * servers * (1 + 1e-12)) + 1}.",
            utilization,
        )


def with_times(result: QueueResult, **sources: Any) -> QueueResult:
    """Return a copy of a result with other sources of its times.

    The keywords are `wait`, `sojourn`, `population` and `mean_wait`, as for a new result.
    """
    other = object.__new__(QueueResult)
    vars(other).update(vars(result), **{f"_{name}": own for name, own in sources.items()})
    for name in sources:
        vars(other).pop(name, None)  # What the old source has given.
    return other
