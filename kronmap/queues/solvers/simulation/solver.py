"""Simulation: customers are drawn from the model, and followed one by one.

The error is half a 95 % interval, by the method of batch means. That interval holds only if the
run is long beside the queue's memory, so the run is also tested for having settled.
"""

import math
from dataclasses import replace
from functools import partial

from kronmap.linalg.arrays import Array
from kronmap.queues.problem import UNLIMITED, Problem, mean_servers
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.simulation import settling
from kronmap.queues.solvers.simulation.condensed import engine_for
from kronmap.queues.solvers.simulation.extras import Extras
from kronmap.queues.solvers.simulation.heavy_tails import with_unseen_jobs
from kronmap.queues.solvers.simulation.tally import WAIT, BinnedTally, ExactTally
from kronmap.queues.sources.customers import Condensed
from kronmap.queues.sources.workload import Workload

_BUNDLED_WAIT = 30  # Times the work over the root of the servers. Longer waits hardly feel bundles.


class SimulationSolver(Solver):
    """Simulates the queue of any model."""

    name = "simulation"
    methods = (None, "simulated")
    samples = True
    finds_instability = True

    def applies(self) -> bool:
        return self.problem.is_drawn

    def cost(self) -> float:
        return self.problem.source.count

    def step(self) -> Answer:
        problem = self.problem
        engine = engine_for(problem)
        run = engine.run
        extras = Extras(problem, engine)
        again = partial(_each_time, problem)
        tally = BinnedTally(run, problem.source.labels, problem.mean_work, again).count(extras)
        occupancy = engine.occupancy.copy if run.condensed is None else partial(_occupancy, problem)
        result = tally.result("simulated", problem.servers, problem.utilization, occupancy)
        if run.condensed is not None:
            result.error += _error_of_bundles(problem, run.condensed, tally)
        unseen = problem.capacity is not None and not (result.loss or result.abandoned)
        may_wait = (
            problem.servers not in (problem.capacity, UNLIMITED) and problem.rules.patience != 0
        )
        if unseen or (may_wait and not tally.mean_wait):
            result.error = 1.0  # What never happened in the run may still be possible.
        rows = (
            run.counted
            if run.condensed is None
            else run.condensed.work.sum() / problem.source.mean_work
        )
        reason = self._unsettled(tally, rows)
        doubt = reason and settling.unsettled(problem.source.count, reason)
        return Answer(self._with_unseen_jobs(tally, extras.added_to(result)), doubt)

    def _with_unseen_jobs(self, tally: BinnedTally, result: QueueResult) -> QueueResult:
        problem = self.problem
        rules = problem.rules
        if rules.sheds_load or rules.shares or rules.batching or not problem.is_endless:
            return result
        known = problem.source.mean_square_work if rules.keeps_order else None
        # One long job blocks a server's own queue, however many others there are.
        servers = 1 if rules.routing else mean_servers(problem.schedule or problem.servers)
        places = servers * rules.places
        return with_unseen_jobs(tally, result, places, known and known * problem.work_scale**2)

    def _unsettled(self, tally: BinnedTally, rows: float) -> str | None:
        """Judge a run for which so many rows were drawn."""
        problem = self.problem
        batches = tally.batches
        arrivals = batches["fates"].sum(axis=1)
        checked = [(batches["gap"], 1 / problem.rate)]
        rules = problem.rules
        if not (rules.sheds_load or rules.speeds or rules.batching):  # Else the work is another.
            checked.append((batches["work"], problem.mean_work))
        for sums, mean in checked:
            allowed = max(3 * tally.error_of(sums, arrivals), 0.01)
            if mean and abs(sums.sum() / arrivals.sum() / mean - 1) > allowed:
                return "its load differs from the model's"
        source = problem.source
        if reason := settling.slow_mixing(source.chains(), rows):
            return reason
        if tally.mean_wait < settling.NEGLIGIBLE * problem.mean_work:
            return None
        if problem.schedule is None and not (isinstance(source, Workload) and source.clock):
            return settling.drift(tally)
        return None if rules.needs is None and not rules.packs else settling.growth(tally)


def _each_time(problem: Problem) -> ExactTally:
    engine = engine_for(problem)
    return ExactTally(engine.run, problem.source.labels).count(engine)


def _occupancy(problem: Problem) -> Array:
    """Follow every customer, as a condensed run does not hold those of its backlog."""
    engine = engine_for(replace(problem, may_condense=False))
    for _ in engine:
        pass
    return engine.occupancy


def _error_of_bundles(problem: Problem, condensed: Condensed, tally: BinnedTally) -> float:
    """Return the noise that they add, as far as the waits come from noise and not from overload."""
    waits = tally.histogram(WAIT)
    of_waiting = waits.mean() / max(float(waits.sf(0.0)), 1e-300)
    felt = _BUNDLED_WAIT * problem.mean_work / math.sqrt(problem.servers)
    return 3 * condensed.noise * felt / (felt + of_waiting)
