"""MAP sources and phase-type service: the network's chain, with its endless queues cut.

A short simulation shows how long each queue grows. A queue that is cut loses a few jobs. The error
follows from their share, and the cuts move up until it is small.
"""

import math
from typing import cast

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov import costs
from kronmap.linalg.memory import count_text
from kronmap.models.distributions.phase_type import PH
from kronmap.models.processes.process import MAP, RAP, as_process
from kronmap.queues.networks.chain import NetworkChain, StationMoves
from kronmap.queues.networks.engine import NetworkEngine
from kronmap.queues.networks.problem import NetworkProblem
from kronmap.queues.networks.result import Stations
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Method, Outcome

_MOST_STATES = 500_000  # More take longer than a simulation, unless the user wants more digits...
_MOST_STATES_IF_ASKED = 10**7
_FINE_TOL = 1e-3  # ...than these.
_PILOT = 100_000
_SEEN_TAIL = 0.01  # The pilot's tail is carried on from this chance, at the decay that it shows.
_SAFETY = 3
_MOST_ROUNDS = 5


class ComposedSolver(Method[NetworkProblem, Stations]):
    """Solves a network as one chain. Each step cuts its endless queues further up."""

    name = "reachable states"
    methods = (None, "exact")
    finds_instability = True

    def __init__(self, problem: NetworkProblem) -> None:
        super().__init__(problem)
        self._servers = np.array([own.servers for own in problem.stations])
        self._is_cut = np.array([own.capacity is None for own in problem.stations])
        self._rooms: Array | None = None  # The jobs that may wait at each station.
        self._rounds = 0

    def applies(self) -> bool:
        sources = [own.given for own in self.problem.sources]
        services = [own.service for own in self.problem.stations]
        are_timed = not any(getattr(side, "mass_at_zero", 0) for side in (*sources, *services))
        are_markovian = all(isinstance(source, MAP | PH) for source in sources)
        return are_timed and are_markovian and all(isinstance(law, PH) for law in services)

    def cost(self) -> float:
        return 1.0

    def _require_few_states(self, rooms: Array) -> None:
        problem = self.problem
        sizes = [as_process(own.given).order for own in problem.sources]
        for station, room in zip(problem.stations, rooms.tolist(), strict=True):
            phases, servers = cast(PH, station.service).order, station.servers
            when_busy = math.comb(servers + phases - 1, phases - 1)
            sizes.append(math.comb(servers + phases, phases) + room * when_busy)
        count = math.prod(sizes)
        band = count // (int(rooms.max()) + 1)
        is_quick = count <= _MOST_STATES and count * band**2 <= costs.SLOW
        is_asked = problem.method == "exact" or problem.tol < _FINE_TOL
        if not is_quick and not (is_asked and count <= _MOST_STATES_IF_ASKED):
            raise TooLargeError(
                f"The chain of this network has {count_text(count)} states or more."
            )

    def _first_rooms(self) -> Array:
        """Return the cuts that a short simulation suggests."""
        problem = self.problem
        rooms = np.array(
            [(own.capacity or own.servers + 2) - own.servers for own in problem.stations]
        )
        self._require_few_states(rooms)
        if self._is_cut.any():
            pilot = NetworkEngine(problem, _PILOT)
            for _ in pilot:
                pass
        for k in np.flatnonzero(self._is_cut):
            tail = np.cumsum(pilot.occupancy[k, self._servers[k] :][::-1])[::-1]
            seen = np.count_nonzero(tail > _SEEN_TAIL * tail[0]) + 1
            rooms[k] = seen * math.log(problem.tol / _SAFETY / 100 / seen) / math.log(_SEEN_TAIL)
        return np.asarray(np.maximum(rooms, self._is_cut))

    def step(self) -> Outcome[Stations] | None:
        problem = self.problem
        rooms = self._first_rooms() if self._rooms is None else self._rooms
        self._require_few_states(rooms)
        stations = [
            StationMoves(cast(PH, own.service), own.servers, own.servers + room)
            for own, room in zip(problem.stations, rooms.tolist(), strict=True)
        ]
        sources: dict[int, RAP] = {own.entry: as_process(own.given) for own in problem.sources}
        chain = NetworkChain(stations, problem.shares, sources, 0)
        results = [chain.result(k, own.servers) for k, own in enumerate(problem.stations)]
        for k in np.flatnonzero(problem.is_thinned).tolist():
            problem.require_stable(k, results[k].utilization)
        errors = self._errors_of_cuts(results, rooms)
        self._rounds += 1
        if errors.sum() <= problem.tol or self._rounds == _MOST_ROUNDS:
            return Outcome(self._found(results, float(errors.sum())))
        # The share that is lost falls geometrically with the cut.
        losses = np.array([own.loss for own in results]).clip(1e-300, 0.5)
        wanted = problem.tol / len(rooms) / _SAFETY
        further = np.log(np.maximum(errors / wanted, 1)) / -np.log(losses)
        self._rooms = rooms + np.ceil(rooms * np.minimum(1.2 * further, 3)).astype(int)
        return None

    def _errors_of_cuts(self, results: list[QueueResult], rooms: Array) -> Array:
        """Bound what each cut does to the means: the jobs that it loses would have waited long.

        Each would also have delayed those after it, at the most for as long as some queue lasts.
        """
        lost = np.array([own.loss for own in results]) * self._is_cut
        flows = np.array([own.throughput for own in results])
        waiting = flows * [own.wait.mean() for own in results]
        lengths = rooms + self._servers**0.5
        own = lengths * rooms / np.maximum(waiting, 1e-300)
        return np.asarray(_SAFETY * lost * (own + lengths.max()))

    def _found(self, results: list[QueueResult], error: float) -> Stations:
        problem = self.problem
        for result, is_cut in zip(results, self._is_cut, strict=True):
            result.error += error
            result.loss *= not is_cut
            result.method = "projected" if self._is_cut.any() else "exact"
        error = max(own.error for own in results)
        flows = np.array([own.throughput for own in results])
        losses = np.array([own.loss for own in results])
        loss = float(flows @ (losses / (1 - losses)) / problem.rate)
        mean = float(flows @ [own.sojourn.mean() for own in results] / problem.rate)
        # Little's law would count the time of the jobs that are lost further on.
        is_exact = self._is_cut[problem.shares.any(axis=0)].all()
        return Stations(results, error, loss, mean / (1 - loss) if is_exact else None)
