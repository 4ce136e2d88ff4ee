"""Feeding a network's jobs to the compiled simulator, piece by piece."""

from collections.abc import Iterator

import numpy as np

from kronmap.errors import TooLargeError, UnstableQueueError
from kronmap.linalg.arrays import Array
from kronmap.queues.networks.problem import NetworkProblem
from kronmap.queues.networks.routing import leaving_shares
from kronmap.queues.networks.sources import longest_period, merged_rows
from kronmap.queues.solvers.simulation.engine import grown
from kronmap.queues.sources.customers import BATCHES, MEMORY, MOST_CUSTOMERS, Run, warm_up
from kronmap.queues.sources.drawn import whole_batches
from kronmap.queues.sources.processes import time_sampler
from kronmap_kernels.queues.network import STATE, STATION, VISITOR, Network, simulate_network
from kronmap_kernels.queues.records import ENTRY, NOWHERE, OUTCOME
from kronmap_kernels.threads import stop_if_abandoned

_BUFFERED = 2**19  # Entries of the supplies, and of the outcomes, of all stations together...
_LEAST_BUFFER = 2**10  # ...and of each.
_MOST_WAITING = 2**22


class NetworkEngine:
    """One run of about `count` jobs.

    Iterating gives the outcomes at each station, and last those of the whole way. Each list
    overwrites the one before.

    Attributes:
        run: Its length; it has no pieces.
    """

    def __init__(self, problem: NetworkProblem, count: int) -> None:
        self._problem = problem
        self.run, self._skipped = self._extent(count)
        stations = np.zeros(len(problem.stations) + 1, STATION)
        stations["servers"][:-1] = [own.servers for own in problem.stations]
        stations["capacity"][:-1] = [own.capacity or NOWHERE for own in problem.stations]
        has_own = np.array([own.service is None for own in problem.stations])
        stations["column"][:-1] = np.where(has_own, np.cumsum(has_own) - 1, NOWHERE)
        buffer = max(_BUFFERED // len(stations), _LEAST_BUFFER)
        stations["taken"] = np.append(~has_own, True) * buffer

        state = np.zeros(1, STATE)
        state["used"] = len(stations)
        state["vacant"] = NOWHERE
        jobs = np.zeros(len(stations), VISITOR)
        jobs["before"] = jobs["after"] = np.arange(len(stations))
        routes = np.cumsum(problem.shares, axis=1)
        routes /= routes[:, -1:] + leaving_shares(problem.shares)[:, None]
        self._network = Network(
            state,
            stations,
            routes,
            jobs,
            own_work=np.zeros((0, has_own.sum())),
            ends=np.zeros(0, ENTRY),
            supplies=np.zeros((len(stations), buffer)),
            outcomes=np.zeros((len(stations), buffer), OUTCOME),
            occupancy=np.zeros((len(stations), 0)),
        )
        *rngs, routing = np.random.default_rng([problem.seed, 1]).spawn(len(stations))
        services = zip((own.service for own in problem.stations), rngs, strict=True)
        self._samplers = [None if law is None else time_sampler(law, rng) for law, rng in services]
        self._samplers.append(routing.random)

    @property
    def occupancy(self) -> Array:
        """For each station, the time for which each number of jobs has been present."""
        return self._network.occupancy

    def _rows(self) -> Iterator[Array]:
        return merged_rows(self._problem.sources, np.random.default_rng(self._problem.seed))

    def _extent(self, count: int) -> tuple[Run, int]:
        """Return the run, in whole cycles, and the jobs of its warm-up."""
        problem = self._problem
        if problem.is_replay:
            return Run((), sum(map(len, self._rows()))), 0
        in_cycle = longest_period(problem.sources) * problem.rate
        cycles, batches = whole_batches(count / in_cycle) if in_cycle else (0, BATCHES)
        count = round(cycles * in_cycle) or count
        if count > MOST_CUSTOMERS:
            raise TooLargeError(
                f"A cycle has {in_cycle:.3g} jobs. Take the model of the peak, with model.at(time)."
            )
        under_way = problem.rates @ problem.mean_works
        return Run((), count, batches=batches), warm_up(count, max(MEMORY * under_way, in_cycle))

    def __iter__(self) -> Iterator[list[Array]]:
        done = -self._skipped
        for block in self._rows():
            rows = np.ascontiguousarray(block[: self.run.counted - done])
            skipped = -done
            done += len(rows)
            self._make_room(len(rows))
            is_through = False
            while not is_through:
                stop_if_abandoned()
                self._renew_buffers()
                is_through = simulate_network(
                    self._network, rows, skipped, done == self.run.counted
                )
                filled = self._network.stations["finished"]
                yield [own[:n] for own, n in zip(self._network.outcomes, filled, strict=True)]
            if done == self.run.counted:
                return
            self._require_keeping_up()

    def _renew_buffers(self) -> None:
        stations = self._network.stations
        for k, (supply, draw) in enumerate(
            zip(self._network.supplies, self._samplers, strict=True)
        ):
            taken = int(stations["taken"][k])
            if draw is not None and 2 * taken > len(supply):
                supply[:] = np.append(supply[taken:], draw(taken))
                stations["taken"][k] = 0
        stations["finished"] = 0

    def _make_room(self, arrivals: int) -> None:
        network = self._network
        size = len(network.stations) + int(network.stations["present"][-1]) + arrivals + 1
        if size > len(network.own_work):
            size += size // 4
            self._network = network._replace(
                jobs=grown(network.jobs, size),
                own_work=grown(network.own_work, size),
                ends=grown(network.ends, size),
                occupancy=np.ascontiguousarray(grown(network.occupancy.T, size).T),
            )

    def _require_keeping_up(self) -> None:
        stations = self._network.stations[:-1]
        waiting = stations["present"] - stations["servers"]
        if waiting.max() > _MOST_WAITING and not self._problem.is_replay:
            name = self._problem.stations[waiting.argmax()].name
            raise UnstableQueueError(
                f"Station {name!r} does not keep up: {waiting.max():,} jobs wait there."
            )
