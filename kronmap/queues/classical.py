"""Queues with one process of arrivals and one of service."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError, KronmapWarning, TooLargeError
from kronmap.linalg.arrays import Seed, dense, positive_number, whole_number
from kronmap.linalg.markov.chains import null_vector
from kronmap.models.distributions.closure import convolve
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.marked import BatchMAP, MarkedMAP
from kronmap.models.processes.process import RAP, as_process
from kronmap.queues.fluid_queue import fluid_result
from kronmap.queues.observed import CUSTOMERS, observe
from kronmap.queues.result import QueueResult, require_stable
from kronmap.queues.theory import bases as projection
from kronmap.queues.theory.fluid import Fluid, Stage
from kronmap.queues.theory.levels import (
    DENSE_BLOCK,
    Servers,
    Stream,
    arrival_rates,
    departures_ahead,
    level_process,
)
from kronmap.queues.theory.qbd import QBD
from kronmap.queues.theory.workload_stages import renewal_stage, require_phases

_ALWAYS_DENSE = 400  # Blocks up to this size are solved whole in a fraction of a second.
_PROJECTED_BLOCK = 1100


def queue(
    arrivals: Any,
    service: Any,
    *,
    servers: int = 1,
    capacity: int | None = None,
    tol: float = 1e-6,
    method: str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = None,
) -> QueueResult:
    """Return the first-come, first-served queue. The method is chosen by size.

    Args:
        arrivals: A PH, ME, MAP, RAP, `BatchMAP` or lazy superposition.
        service: A PH, ME, MAP, RAP or lazy superposition. It stands still while its server is
            idle. Several servers need a distribution.
        servers: The number of servers.
        capacity: The most customers, counting those in service.
        tol: The relative error of the mean population, where blocks are too large to solve whole.
        method: `"exact"`, `"projected"` or `"simulated"`, to override the choice.
        customers: The length of a simulation.
        rng: Seeds a simulation.

    Raises:
        UnstableQueueError: There is no capacity, and the utilization is 1 or more.
    """
    if method not in (None, "exact", "projected", "simulated"):
        raise InvalidModelError(
            f"method must be 'exact', 'projected' or 'simulated', not {method!r}."
        )
    servers, tol = whole_number(servers, "servers", 1), positive_number(tol, "tol")
    capacity = None if capacity is None else whole_number(capacity, "capacity", servers)
    arrivals = arrivals.total if isinstance(arrivals, MarkedMAP) else arrivals
    service = service.marginal() if isinstance(service, RAP) and service.order == 1 else service
    if not isinstance(arrivals, BatchMAP | ME | RAP) or not isinstance(service, ME | RAP):
        raise InvalidModelError(
            "queue takes a PH, ME, MAP or RAP on each side. For an MDMAP or a trace, use"
            " km.workload_queue."
        )
    if servers > 1 and not isinstance(service, ME):
        raise InvalidModelError(
            "Several servers need independent service times: pass service.marginal()."
        )
    rate, speed = (
        1 / side.mean() if isinstance(side, ME) else side.rate() for side in (arrivals, service)
    )
    load = rate / (speed * servers)
    if capacity is None:
        require_stable(load, servers)
    instant = isinstance(arrivals, BatchMAP) or any(
        isinstance(side, ME) and side._zero for side in (arrivals, service)
    )
    if method == "simulated" or (instant and (servers > 1 or capacity)):
        if method not in (None, "simulated"):
            raise InvalidModelError(
                "Batches with several servers or a capacity can only be simulated."
            )
        generator, n = np.random.default_rng(rng), whole_number(customers, "customers", 100)
        return observe(
            arrivals.sample(n, rng=generator),
            service.sample(n, rng=generator),
            load,
            servers,
            "simulated",
            capacity,
        )
    if instant:
        return _with_batches(arrivals, service, rate, load)
    case = _Case(as_process(arrivals), service, servers, capacity, rate, load)
    return case.solve(tol, method)


def _with_batches(arrivals: Any, service: Any, rate: float, load: float) -> QueueResult:
    """Solve as a fluid, in which the states inside a batch take no time."""
    require_phases(arrivals.order * service.order)
    work = (
        renewal_stage(service, 1)
        if isinstance(service, ME)
        else projection.whole(service).stage(1, 1)
    )
    if isinstance(arrivals, BatchMAP):
        n, size = arrivals._first.shape
        instant = np.vstack([np.zeros((n, size)), dense(arrivals._onward)])
        gap = Stage(np.eye(size, n), dense(arrivals.D0), dense(arrivals._first), instant)
    else:
        gap = (
            renewal_stage(arrivals, 1)
            if isinstance(arrivals, ME)
            else projection.whole(arrivals).stage(1, 1)
        )
    a, s = len(gap.enter), len(work.enter)
    require_phases(a * service.order)
    flow = np.kron(
        *(null_vector(stage.moves() - np.eye(len(stage.enter))) for stage in (gap, work))
    )
    gap, work = (
        Stage(*(np.kron(M, np.eye(s)) for M in gap)),
        Stage(*(np.kron(np.eye(a), M) for M in work)),
    )
    fluid = Fluid(gap, work, np.eye(a * s), flow)
    return fluid_result(
        fluid, rate, load, "exact", max(fluid.residual, 1e-15) * 10 / (1 - load), {}
    )


class _Case:
    """One queue, which is solved whole or on projections of its two processes."""

    def __init__(
        self,
        arrivals: RAP,
        service: Any,
        servers: int,
        capacity: int | None,
        rate: float,
        load: float,
    ) -> None:
        self.arrivals, self.service, self.servers, self.capacity = (
            arrivals,
            service,
            servers,
            capacity,
        )
        self.rate, self.load = rate, load
        self.pool = Servers.alike(service, servers) if servers > 1 else None
        self.sides = [arrivals] if self.pool else [arrivals, as_process(service)]

    def _levels(self, streams: list[Stream]) -> QBD:
        return level_process(streams[0], self.pool or Servers.single(streams[1]), self.capacity)

    def solve(self, tol: float, method: str | None) -> QueueResult:
        block = self.arrivals.order * (len(self.pool.busy.D0) if self.pool else self.service.order)
        markov = all(hasattr(side, "overflow") for side in self.sides)
        large = [side.order > projection.SMALL_ORDER for side in self.sides]
        if method == "projected" or (
            method is None
            and block > (_ALWAYS_DENSE if tol > 1e-8 else DENSE_BLOCK)
            and markov
            and any(large)
        ):
            try:
                streams, levels, error = self._project(
                    large if any(large) else [True] * len(large), tol, block
                )
            except ConvergenceError:
                if method or block > DENSE_BLOCK:
                    raise
                error = np.inf
            if error <= tol or method or block > DENSE_BLOCK:
                if error > tol:
                    warnings.warn(
                        f"The projection stalled at an estimated error of {error:.1e}, not"
                        f" {tol:.0e}.",
                        KronmapWarning,
                        stacklevel=3,
                    )
                return self._result(streams, levels, "projected", error)
        if block > DENSE_BLOCK:
            raise TooLargeError(
                f"The blocks have order {block:,}; only MAPs are solved beyond {DENSE_BLOCK:,}."
            )
        streams = [projection.whole(side) for side in self.sides]
        levels = self._levels(streams)
        return self._result(
            streams,
            levels,
            "exact",
            max(levels.residual, 1e-15) * 10 * max(1, levels.distribution.mean()),
        )

    def _project(
        self, large: list[bool], tol: float, block: int
    ) -> tuple[list[Stream], QBD, float]:
        """Grow the bases until the mean population and its second moment have settled."""
        bases = [
            projection.Basis(side) if big else None
            for side, big in zip(self.sides, large, strict=True)
        ]
        moments, error = [], np.inf
        largest = _PROJECTED_BLOCK if block > DENSE_BLOCK else max(block // 3, _ALWAYS_DENSE)
        for turn in range(projection.MOST_VECTORS):
            streams = [
                basis.stream() if basis else projection.whole(side)
                for basis, side in zip(bases, self.sides, strict=True)
            ]
            levels = self._levels(streams)
            moments.append(levels.distribution.moment([1, 2]))
            if len(moments) > 3:
                changes = np.abs(np.array(moments[-4:-1]) / moments[-1] - 1) * [1, 0.25]
                error = float((changes.max(axis=1) * [0.3, 1, 1]).max()) + 1e-13
            growing = [(i, basis) for i, basis in enumerate(bases) if basis and not basis.full]
            if all(basis is None or basis.size == basis.order for basis in bases):
                return streams, levels, 1e-12
            if error <= tol or not growing or len(levels.local) > largest:
                break
            # The block is the product of both sizes, so two bases must grow slowly.
            wanted = projection.demands(
                levels, len(streams[0].D0), turn, 3 if len(growing) > 1 else 6
            )
            for i, basis in growing:
                basis.grow(wanted[i])
        return streams, levels, error

    def _result(self, streams: list[Stream], levels: QBD, method: str, error: float) -> QueueResult:
        arrivals, servers, c = streams[0], self.pool or Servers.single(streams[1]), self.servers
        loss = (
            0.0
            if self.capacity is None
            else max(arrival_rates(levels, arrivals, self.capacity).sum() / self.rate, 0)
        )
        admitted = (
            self.rate
            if self.capacity is None
            else sum(arrival_rates(levels, arrivals, k).sum() for k in range(self.capacity))
        )

        @cache
        def times() -> QueueResult:
            a, s = len(arrivals.D0), len(servers.busy.D0)
            flows = [null_vector(D0 + D1) @ D1 for D0, D1 in (arrivals, servers.busy)]
            fluid = Fluid(
                arrivals.stage(1, s),
                servers.busy.stage(a, 1),
                np.eye(a * s),
                np.kron(*(f / f.sum() for f in flows)),
            )
            return fluid_result(fluid, self.rate, self.load, method, error, {})

        @cache
        def wait() -> Any:
            unlimited = c == 1 and self.capacity is None
            return (
                times().wait
                if unlimited
                else departures_ahead(levels, arrivals, servers, self.capacity, admitted, c)
            )

        def sojourn() -> Any:
            if c > 1:
                return (
                    convolve(wait(), self.service) if isinstance(wait(), ME | PH) else self.service
                )
            return (
                times().sojourn
                if self.capacity is None
                else departures_ahead(levels, arrivals, servers, self.capacity, admitted, 0)
            )

        return QueueResult(
            wait=wait,
            sojourn=sojourn,
            population=lambda: levels.distribution,
            utilization=self.load,
            method=method,
            error=error,
            servers=c,
            loss=loss,
        )
