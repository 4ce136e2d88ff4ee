"""A network as one Markov chain, whose components are its stations and its sources.

A station's state is its population and the number of busy servers in each phase. A job's wait
depends only on the state that it finds, as later jobs queue behind it.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kronmap.compose.component import Component
from kronmap.compose.spaces.listed import ListedSpace
from kronmap.compose.wiring import wire, wire_alone
from kronmap.linalg.arrays import Array, Sparse, dense, row_sums
from kronmap.linalg.markov import costs
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.models.checks import DENSE_ORDER
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import PH, unchecked
from kronmap.models.processes.process import RAP
from kronmap.queues.distributions import GeometricCount, no_time
from kronmap.queues.networks.routing import leaving_shares
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.qbd.blocks import Servers

_ROUNDING = 1e-12


class StationMoves:
    """The moves of one station on its own states, which are in the order of its population.

    It holds at most `jobs`. One that finds it full is lost, and changes nothing.
    """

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
        self.is_full = self.populations == jobs
        admitted = _diagonal([np.zeros((0, 1)), *starts, np.zeros((len(busy.D0), 0))])
        self.arrive = sp.csr_array(admitted + sp.diags_array(1.0 * self.is_full))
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


class NetworkChain:
    """The components share one event for each route. Solved when it is built.

    Args:
        shares: Those of the routes between the stations.
        sources: The MAP that enters some of them.
        jobs: Those that the first station starts with.
    """

    def __init__(
        self, stations: Sequence[StationMoves], shares: Array, sources: Mapping[int, RAP], jobs: int
    ) -> None:
        self._stations = stations
        # Sources are numbered after the stations, and the outside last.
        self._leave = [*(own.leave for own in stations), *(own.D1 for own in sources.values())]
        count = len(self._leave)
        self._shares = np.zeros((count, count + 1))
        self._shares[: len(stations), : len(stations)] = shares
        self._shares[: len(stations), -1] = leaving_shares(shares)
        self._shares[np.arange(len(stations), count), list(sources)] = 1
        routes = {f"{i}>{j}": (i, j) for i, j in np.argwhere(self._shares).tolist()}
        parts = [self._component(k, routes, jobs) for k in range(len(stations))]
        for k, (entry, process) in enumerate(sources.items(), len(stations)):
            parts.append(Component.from_process(process, f"{k}>{entry}"))
        rates = {name: self._shares[route] for name, route in routes.items()}
        wiring = wire(list(map(wire_alone, parts)), routes, rates)
        self._space = ListedSpace(wiring)
        chain = self._space.chain
        # Long queues mix slowly, so an iteration takes longer than its usual cost.
        method = "gth" if chain.costs.elimination <= costs.SLOW else None
        self._x, self._info, _ = LongRun(chain, SolverSettings(method=method)).solution()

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
        places = range(len(self._leave))
        return [self._space.states_of(range(k, k + 1)).astype(np.int32) for k in places]

    def _marginal(self, k: int, weights: Array) -> Array:
        return np.bincount(self._states[k], weights, len(self._stations[k].populations))

    def _found_at(self, k: int) -> Array:
        """Return the rate of the jobs that come to a station and find each of its states."""
        found = self._shares[k, k] * self._marginal(k, self._x) @ self._stations[k].leave
        for source in np.flatnonzero(self._shares[:, k]):
            if source != k:
                rates = row_sums(self._leave[source])[self._states[source]]
                found += self._shares[source, k] * self._marginal(k, self._x * rates)
        return np.asarray(found)

    def result(self, k: int, servers: int) -> QueueResult:
        """Return the figures of one station."""
        station = self._stations[k]
        marginal = self._marginal(k, self._x)
        throughput = float(marginal @ row_sums(station.leave))
        queued = marginal @ np.maximum(station.populations - servers, 0)
        found = self._found_at(k)
        admitted = found * ~station.is_full / found[~station.is_full].sum()
        return QueueResult(
            wait=lambda: station.time(admitted, with_service=False),
            sojourn=lambda: station.time(admitted, with_service=True),
            population=lambda: GeometricCount(np.bincount(station.populations, marginal)),
            utilization=found.sum() * station.service.mean() / servers,
            method="exact",
            solver="reachable states",
            error=10 * self._info.error + _ROUNDING,
            servers=servers,
            loss=found[station.is_full].sum() / found.sum(),
            mean_wait=queued / throughput,
            throughput=throughput,
        )
