"""Closed networks: a fixed number of jobs goes round between stations, solved on its chain.

A station's state is its population and the number of busy servers in each phase. A job's wait
depends only on the state that it finds, as later jobs queue behind it.
"""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.compose.component import Component
from kronmap.compose.long_run import solve_long_run
from kronmap.compose.spaces import ListedSpace
from kronmap.compose.wiring import wire, wire_alone
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Sparse, dense, row_sums, whole_number
from kronmap.linalg.markov.chains import closed_classes
from kronmap.linalg.memory import count_text, require_memory
from kronmap.models.checks import DENSE_ORDER
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import PH, unchecked
from kronmap.queues.distributions import GeometricCount, no_time
from kronmap.queues.networks import check_routing
from kronmap.queues.result import QueueResult
from kronmap.queues.theory.levels.blocks import Servers

MOST_JOBS = 10**5
_BYTES_PER_STATE = 200
_ROUNDING = 1e-12


class _Station:
    """The moves of one station on its own states, which are in the order of its population."""

    def __init__(self, service: PH, servers: int, jobs: int) -> None:
        self.service = service
        self.servers = servers
        steps, busy = Servers.alike(service, servers)
        queued = jobs - servers
        inside = [*(step.inside for step in steps), *[busy.D0] * (queued + 1)]
        starts = [*(step.start for step in steps), *[np.eye(len(busy.D0))] * queued]
        ends = [*(step.end for step in steps), *[busy.D1] * queued]
        self.populations = np.repeat(np.arange(jobs + 1), [len(block) for block in inside])
        self.inside = _diagonal(inside)
        # The empty state has no departure, and the full ones have no arrival.
        self.arrive = _diagonal([np.zeros((0, 1)), *starts, np.zeros((len(busy.D0), 0))])
        self.leave = _diagonal([np.zeros((1, 0)), *ends, np.zeros((0, len(busy.D0)))])

    def time(self, found: Array, with_service: bool) -> Distribution:
        """Return the wait or the sojourn of a job that finds the states with these chances."""
        blocked = self.populations >= self.servers
        blocked &= self.populations <= self.populations[found > 0].max()
        if not blocked.any():
            return self.service if with_service else no_time()
        moves = (self.inside + self.leave)[blocked]
        alpha = found[blocked]
        A = moves[:, blocked]
        exits = row_sums(self.leave[blocked][:, ~blocked])
        if with_service:
            own = self.service
            alpha = np.append(alpha, found[~blocked].sum() * own.alpha)
            onward = sp.csr_array(exits[:, None]) @ sp.csr_array(own.alpha[None])
            A = sp.block_array([[A, onward], [None, sp.csr_array(dense(own.A))]], format="csr")
            exits = np.append(np.zeros(len(exits)), own.exit_rates)
        return unchecked(PH, alpha, A if len(alpha) > DENSE_ORDER else dense(A), exits)


def _diagonal(blocks: list[Array]) -> Sparse:
    matrix = sp.csr_array(sp.block_diag([sp.coo_array(blocks[0]), *blocks[1:]]))
    matrix.eliminate_zeros()
    return matrix


class _Network:
    """The stations as components, which share one event for each route, and their solution."""

    def __init__(self, stations: list[_Station], shares: Array, jobs: int) -> None:
        self._stations = stations
        self._shares = shares
        routes = {f"{i}>{j}": (i, j) for i, j in zip(*np.nonzero(shares), strict=True)}
        parts = [wire_alone(self._component(k, routes, jobs)) for k in range(len(stations))]
        wiring = wire(parts, routes, {name: shares[route] for name, route in routes.items()})
        self._space = ListedSpace(wiring)
        self._run = solve_long_run(self._space, wiring, None)
        self._x = self._run.occupancy.vector

    def _component(self, k: int, routes: Mapping[str, tuple[int, int]], jobs: int) -> Component:
        station = self._stations[k]
        events = {}
        for name, (source, target) in routes.items():
            if source == k == target:
                events[name] = station.leave @ station.arrive
            elif k in (source, target):
                events[name] = station.leave if k == source else station.arrive
        initial = np.eye(1, len(station.populations))[0]
        for _ in range(jobs if k == 0 else 0):
            initial = initial @ station.arrive
        return Component(initial, events, station.inside)

    @cached_property
    def _states(self) -> list[Array]:
        places = range(len(self._stations))
        return [self._space.states_of(range(k, k + 1)).astype(np.int32) for k in places]

    def _marginal(self, k: int, weights: Array) -> Array:
        return np.bincount(self._states[k], weights, len(self._stations[k].populations))

    def _found_at(self, k: int) -> Array:
        """Return the distribution of a station's state, as a job finds it that comes there."""
        found = self._shares[k, k] * self._marginal(k, self._x) @ self._stations[k].leave
        for source in np.flatnonzero(self._shares[:, k]):
            if source != k:
                rates = row_sums(self._stations[source].leave)[self._states[source]]
                found += self._shares[source, k] * self._marginal(k, self._x * rates)
        return np.asarray(found / found.sum())

    def result(self, k: int, servers: int) -> QueueResult:
        """Return the figures of one station."""
        station = self._stations[k]
        marginal = self._marginal(k, self._x)
        throughput = float(marginal @ row_sums(station.leave))
        queued = marginal @ np.maximum(station.populations - servers, 0)
        return QueueResult(
            wait=lambda: station.time(self._found_at(k), with_service=False),
            sojourn=lambda: station.time(self._found_at(k), with_service=True),
            population=lambda: GeometricCount(np.bincount(station.populations, marginal)),
            utilization=throughput * station.service.mean() / servers,
            method="exact",
            solver="reachable states",
            error=10 * self._run.info.error + _ROUNDING,
            servers=servers,
            mean_wait=queued / throughput,
            throughput=throughput,
        )


def _shares(routing: Mapping[str, Mapping[str, float]], names: list[str]) -> Array:
    shares = np.array([[routing.get(a, {}).get(b, 0) for b in names] for a in names], float)
    for name, total in zip(names, shares.sum(axis=1), strict=True):
        if abs(total - 1) > 1e-9:
            raise InvalidModelError(
                f"The shares that leave {name!r} sum to {total:g}. No job leaves a closed network,"
                " so they must sum to 1."
            )
    if (labels := closed_classes(shares)).any():
        cut_off = names[np.flatnonzero(labels)[0]]
        raise InvalidModelError(f"Jobs cannot come to {cut_off!r} from every other station.")
    return shares


def closed_network(
    services: Mapping[str, Any],
    routing: Mapping[str, Mapping[str, float]],
    jobs: int,
    *,
    servers: Mapping[str, float] | None = None,
) -> dict[str, QueueResult]:
    """Solve a network that no job enters or leaves, exactly. Each station serves in arrival order.

    Args:
        services: The service time of each station, as a PH.
        routing: For each station, the share of its departures that goes to each station.
        jobs: How many there are.
        servers: For the stations that have more than one. `math.inf` gives each job its own, as
            for a user's time to think.

    Returns:
        The result of each station, with its `throughput`. Times are those of one visit.

    Raises:
        InvalidModelError: A station's shares do not sum to 1, or some station is cut off.
        TooLargeError: The states do not fit in memory.

    Examples:
        >>> services = {"users": km.PH.exponential(0.2), "cpu": km.PH.erlang(2, 2)}
        >>> routing = {"users": {"cpu": 1}, "cpu": {"users": 1}}
        >>> cpu = km.closed_network(services, routing, 4, servers={"users": 4})["cpu"]
        >>> round(cpu.throughput, 4), round(cpu.sojourn.mean(), 4)
        (0.6119, 1.5368)
    """
    jobs = whole_number(jobs, "jobs", 1)
    if not services or jobs > MOST_JOBS:
        raise InvalidModelError(
            f"A closed network needs a station, and at most {MOST_JOBS:,} jobs."
        )
    check_routing(routing, services, servers or {})
    shares = _shares(routing, list(services))
    splits = math.comb(jobs + len(services) - 1, jobs)
    require_memory(_BYTES_PER_STATE * splits, f"A network with {count_text(splits)} states or more")

    counts = []
    stations = []
    for name, service in services.items():
        if not isinstance(service, PH) or service.mass_at_zero:
            raise InvalidModelError(f"The service of {name!r} must be a PH without mass at zero.")
        count = (servers or {}).get(name, 1)
        counts.append(jobs if count == math.inf else whole_number(count, f"servers[{name!r}]", 1))
        stations.append(_Station(service, min(counts[-1], jobs), jobs))
    network = _Network(stations, shares, jobs)
    return {name: network.result(k, counts[k]) for k, name in enumerate(services)}
