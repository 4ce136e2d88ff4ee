"""Simulation: customers are drawn from the model, and served one by one.

Each takes the server that is free first (Kiefer and Wolfowitz, 1955). The error is half a 95 %
interval, by the method of batch means. That interval holds only if the run is long beside the
queue's memory, so the run is also tested for having settled.
"""

from functools import partial

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chains import small_stationary
from kronmap.linalg.markov.elimination import moves_of
from kronmap.models.distributions.distribution import Distribution, set_check
from kronmap.queues.checks import FewSamples
from kronmap.queues.customers import WARM_UP, Customers, observe
from kronmap.queues.result import with_times
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.sources.processes import Processes
from kronmap.queues.sources.workload import Workload
from kronmap.traces.statistics.replay import batch_means, relative_error

_SHORT_BATCHES = 80
_REMEMBERS = 0.5  # A higher correlation of neighbouring short batches is no chance.
_TOO_WIDE = 0.5  # An error beyond this rests on a few bursts.
_NEGLIGIBLE = 0.01  # Of the mean work: a shorter mean wait need not have settled.
_TAIL = 0.01
_FEWEST_VISITS = 10


class SimulationSolver(Solver):
    """Applies to every model."""

    name = "simulation"
    methods = (None, "simulated")
    samples = True

    def applies(self) -> bool:
        source = self.problem.source
        return isinstance(source, Processes) or source.is_model

    def cost(self) -> float:
        return self.problem.source.count

    def step(self) -> Answer:
        problem = self.problem
        customers = problem.source.customers.scaled(problem.arrival_scale, problem.work_scale)
        result, waits = observe(
            customers,
            utilization=problem.utilization,
            servers=problem.servers,
            capacity=problem.capacity,
            method="simulated",
            skipped=int(WARM_UP * len(customers.gaps)),
        )
        reason = self._unsettled(customers, waits)
        unseen = problem.capacity is not None and not result.loss
        if unseen or (not waits.any() and problem.capacity != problem.servers):
            result.error = 1.0  # What never happened in the run may still be possible.
        result.error = max(result.error, _tail_error(waits, problem.mean_work))

        def checked(name: str) -> Distribution:
            time: Distribution = getattr(result, name)
            set_check(time, FewSamples(len(waits)))
            return time

        doubt = reason and (
            f"The simulation of {len(customers.gaps):,} customers has not settled: {reason}. Its"
            " figures may be far off. Simulate more customers."
        )
        return Answer(
            with_times(result, partial(checked, "wait"), partial(checked, "sojourn")), doubt
        )

    def _unsettled(self, customers: Customers, waits: Array) -> str | None:
        problem = self.problem
        for values, mean in (
            (customers.gaps, 1 / problem.rate),
            (customers.work, problem.mean_work),
        ):
            if abs(values.mean() / mean - 1) > max(3 * relative_error(values), 0.01):
                return "its load differs from the model's"
        if any(_hardly_mixes(P, len(waits)) for P in problem.source.chains()):
            return "the model changes its state too seldom"
        if waits.mean() < _NEGLIGIBLE * problem.mean_work:
            return None
        source = problem.source
        if isinstance(source, Workload) and source.clock is not None:  # Its waits do drift.
            if source.shortened > 1 and problem.utilization * source.clock.rates.max() > 1:
                return "its peaks are overloaded, and a cycle has too many arrivals to follow"
            return None
        means = batch_means(waits, _SHORT_BATCHES)
        centred = means - means.mean()
        if (
            centred[1:] @ centred[:-1]
            > _REMEMBERS * (centred @ centred)
            > 1e-12 * means.mean() ** 2
        ):
            return "its waits still drift"
        if relative_error(waits) > _TOO_WIDE:
            return "its waits come from a few bursts"
        return None


def _tail_error(waits: Array, mean_work: float) -> float:
    """Return the relative error of the 99th percentile, from that of the share beyond it."""
    ordered = np.sort(waits[:: len(waits) // 2**17 + 1])
    quantile = np.quantile(ordered, 1 - _TAIL)
    spread = _TAIL * min(relative_error(waits > quantile), 0.9)
    low, high = np.quantile(ordered, [1 - _TAIL - spread, 1 - _TAIL + spread])
    return float((high - low) / 2 / max(quantile, mean_work))


def _hardly_mixes(P: Array, count: int) -> bool:
    """Tell whether a chain has a state or a mode that matters, which the run hardly samples."""
    shares = small_stationary(P, "The chain of the customers")
    leaving = moves_of(P).sum(axis=1)
    seldom = count * shares * leaving < _FEWEST_VISITS
    lasting = (shares > 0.01 * leaving) & (shares < 1)
    forgetting = np.sort(np.abs(1 - np.linalg.eigvals(P)))[1:2]
    return bool((seldom & lasting).any() or (count * forgetting < 10 * _FEWEST_VISITS).any())
