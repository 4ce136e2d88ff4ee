"""Any open network, by following its jobs. A drawn run is made longer until its error is small."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.deferred import Deferred
from kronmap.queues.networks.engine import NetworkEngine
from kronmap.queues.networks.problem import NetworkProblem
from kronmap.queues.networks.result import SLIGHT, Stations
from kronmap.queues.networks.routing import downstream
from kronmap.queues.networks.sources import longest_period
from kronmap.queues.problem import UNLIMITED, DefaultTolerance
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Method, Outcome
from kronmap.queues.solvers.simulation import settling
from kronmap.queues.solvers.simulation.heavy_tails import with_unseen_jobs
from kronmap.queues.solvers.simulation.replay import overload_of_a_log
from kronmap.queues.solvers.simulation.tally import BinnedTally, ExactTally, Tally
from kronmap.queues.sources.customers import mean_square
from kronmap.queues.sources.processes import phase_chains

_FIRST_VISITS = 2_000_000
_MOST_VISITS = 200_000_000  # They take about half a minute.
_MOST_GROWTH = 10  # Of a run beside the one before, whose own error is a rough figure.
_AIM = 0.045
# A network has many means. With intervals so much wider than 95 %, each misses once in a thousand.
_JOINTLY = 1.8


def _counted(engine: NetworkEngine, tallies: list[Tally]) -> None:
    for outcomes in engine:
        for tally, own in zip(tallies, outcomes, strict=True):
            tally.count([own])


def _stations(
    problem: NetworkProblem, engine: NetworkEngine, tallies: list[Tally], method: str
) -> Stations:
    """Return what was counted at each station, and last on the whole way."""
    widening = 1.0 if problem.is_replay else _JOINTLY
    occupancy = engine.occupancy
    time = occupancy[-1].sum() or np.inf
    results = []
    for k, (station, tally) in enumerate(zip(problem.stations, tallies, strict=False)):
        rate = tally.fates.sum() / time if problem.is_thinned[k] else problem.rates[k]
        utilization = rate * problem.mean_works[k] / station.servers
        problem.require_stable(k, utilization)
        result = tally.result(method, station.servers, utilization, occupancy[k].copy)
        result.throughput = float(rate * (1 - result.loss))
        result.error = tally.error(SLIGHT, widening)
        results.append(result)
    way = tallies[-1].result(method, 1, 0.0, occupancy[-1].copy)
    batches, served = tallies[-1].batches, tallies[-1].served
    # The sojourn's tail is about as sure as that of the wait, which a tally covers.
    way_error = (
        tallies[-1].error(SLIGHT, widening)
        if batches["wait"].sum() > _AIM * batches["work"].sum()
        else widening * tallies[-1].error_of(batches["work"], served)
    )
    return Stations(results, way_error, way.loss, way.sojourn)


class NetworkReplaySolver(Method[NetworkProblem, Stations]):
    """Follows the jobs of some traces from an empty network, and others that enter meanwhile."""

    name = "replay"
    methods = (None, "simulated")
    samples = True

    def applies(self) -> bool:
        return self.problem.is_replay

    def cost(self) -> float:
        return 1.0

    def step(self) -> Outcome[Stations]:
        problem = self.problem
        engine = NetworkEngine(problem, 0)
        tallies: list[Tally] = [ExactTally(engine.run, ()) for _ in engine.occupancy]
        _counted(engine, tallies)
        found = _stations(problem, engine, tallies, "replayed")
        for station, result in zip(problem.stations, found.results, strict=True):
            if station.capacity is None and result.utilization >= 1:
                return Outcome(found, f"Station {station.name!r}: {overload_of_a_log(result)}")
        return Outcome(found)


class NetworkSimulationSolver(Method[NetworkProblem, Stations]):
    """Simulates a network. Each step is one run, as long as the last has shown to be needed."""

    name = "simulation"
    methods = (None, "simulated")
    samples = True
    finds_instability = True

    def __init__(self, problem: NetworkProblem) -> None:
        super().__init__(problem)
        visits = problem.rates.sum() / problem.rate
        self._count = problem.customers or round(_FIRST_VISITS / visits) + 1000
        self._most = problem.customers or round(_MOST_VISITS / visits)

    def applies(self) -> bool:
        return not self.problem.is_replay

    def cost(self) -> float:
        return self._count

    def step(self) -> Outcome[Stations] | None:
        problem = self.problem
        engine = NetworkEngine(problem, self._count)
        scales = [*problem.mean_works, problem.rates @ problem.mean_works / problem.rate]
        tallies: list[Tally] = [
            BinnedTally(engine.run, (), scale, partial(self._each_time, self._count, k))
            for k, scale in enumerate(scales)
        ]
        _counted(engine, tallies)
        found = _stations(problem, engine, tallies, "simulated")
        reason = self._unsettled(tallies, scales)
        aim = _AIM if isinstance(problem.tol, DefaultTolerance) else problem.tol
        if (reason or found.error > aim) and 2 * engine.run.counted <= self._most:
            growth = (
                _MOST_GROWTH if reason else np.clip(1.4 * (found.error / aim) ** 2, 2, _MOST_GROWTH)
            )
            self._count = round(min(engine.run.counted * growth, self._most))
            return None

        found = self._with_heavy_tails(found, tallies)
        self._allow_for_rare_events(found.results, tallies)
        return Outcome(found, reason and settling.unsettled(engine.run.counted, reason))

    def _with_heavy_tails(self, seen: Stations, tallies: list[Tally]) -> Stations:
        """Allow for the long jobs that the run lacks, at their stations and after them."""
        problem = self.problem
        results = []
        lacking = 0.0  # Of the whole way's mean.
        doubts = np.zeros(len(seen.results))
        for k, (station, own) in enumerate(zip(problem.stations, seen.results, strict=True)):
            error, square = own.error, mean_square(station.service)
            result = own
            if station.capacity is None:
                result = with_unseen_jobs(tallies[k], own, own.servers, square)
            if result is not own:
                added = result.wait.mean() - tallies[k].mean_wait
                lacking += added * (own.throughput or 0.0) / problem.rate
                doubts[k] = min(abs(added) / (tallies[k].mean_wait or 1.0), 1.0)
                result.error *= _JOINTLY
            elif result.error > error:
                doubts[k] = result.error
            results.append(result)

        # The backlog behind a long job floods the stations that follow.
        floods = (doubts[:, None] * downstream(problem.shares)).max(axis=0)
        for result, flood in zip(results, floods, strict=True):
            result.error = float(result.error + flood)
        way = cast(Distribution, seen.sojourn)
        way_error = float(seen.way_error + floods.max())
        sojourn = Deferred(way.mean() + lacking, lambda: way) if lacking else way
        return replace(seen, results=results, way_error=way_error, sojourn=sojourn)

    def _allow_for_rare_events(self, results: list[QueueResult], tallies: list[Tally]) -> None:
        """Widen each station's own error for a wait or a loss that the run has hardly seen."""
        for station, tally, result in zip(self.problem.stations, tallies, results, strict=False):
            may_wait = station.servers not in (station.capacity, UNLIMITED)
            if (station.capacity and not result.loss) or (may_wait and not tally.mean_wait):
                result.error = 1.0
            elif station.capacity:
                result.error = max(result.error, tally.error(widening=_JOINTLY))

    def _unsettled(self, tallies: list[Tally], scales: list[float]) -> str | None:
        problem = self.problem
        for source in problem.sources:
            if reason := settling.slow_mixing(
                source.chains(), self._count * source.rate / problem.rate
            ):
                return reason
        for station, tally, scale in zip(problem.stations, tallies, scales, strict=False):
            reason = settling.slow_mixing(phase_chains([station.service]), tally.served.sum())
            if tally.mean_wait > settling.NEGLIGIBLE * scale and not longest_period(
                problem.sources
            ):
                reason = reason or settling.drift(tally)
            if reason:
                return f"at {station.name!r}, {reason}"
        return None

    def _each_time(self, count: int, k: int) -> ExactTally:
        engine = NetworkEngine(self.problem, count)
        return ExactTally(engine.run, ()).count(outcomes[k] for outcomes in engine)
