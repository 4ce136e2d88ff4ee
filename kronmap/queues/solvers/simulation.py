"""Simulation: customers are drawn from the model, and followed one by one.

The error is half a 95 % interval, by the method of batch means. That interval holds only if the
run is long beside the queue's memory, so the run is also tested for having settled.
"""

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chains import small_stationary
from kronmap.linalg.markov.elimination import moves_of
from kronmap.queues.simulator.offered import overload
from kronmap.queues.simulator.tally import WAIT, BinnedTally, ratio_error
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.sources.workload import Workload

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
        return self.problem.is_drawn

    def cost(self) -> float:
        return self.problem.source.count

    def step(self) -> Answer:
        problem = self.problem
        tally = BinnedTally(problem)
        tally.count()
        result = tally.result("simulated", max(tally.error(), _tail_error(tally)))
        unseen = problem.capacity is not None and not (result.loss or result.abandoned)
        may_wait = problem.capacity != problem.servers and problem.rules.patience != 0
        if unseen or (may_wait and not tally.mean_wait):
            result.error = 1.0  # What never happened in the run may still be possible.
        reason = self._unsettled(tally)
        doubt = reason and (
            f"The simulation of {problem.source.count:,} customers has not settled: {reason}. Its"
            " figures may be far off. Simulate more customers."
        )
        return Answer(result, doubt)

    def _unsettled(self, tally: BinnedTally) -> str | None:
        problem = self.problem
        batches = tally.batches
        arrivals = batches["fates"].sum(axis=1)
        checked = [(batches["gap"], 1 / problem.rate)]
        if not problem.rules.sheds_load:  # Else, those served are no fair sample of the work.
            checked.append((batches["work"], problem.mean_work))
        for sums, mean in checked:
            allowed = max(3 * ratio_error(sums, arrivals), 0.01)
            if abs(sums.sum() / arrivals.sum() / mean - 1) > allowed:
                return "its load differs from the model's"
        if any(_hardly_mixes(P, arrivals.sum()) for P in problem.source.chains()):
            return "the model changes its state too seldom"
        if tally.mean_wait < _NEGLIGIBLE * problem.mean_work:
            return None

        source = problem.source
        clock = source.clock if isinstance(source, Workload) else None
        if problem.schedule is not None:
            peaks = overload(problem) is not None
        elif clock is not None:
            peaks = problem.utilization * clock.rates.max() > 1
        else:
            return _drift(tally)
        if tally.engine.run.shortened > 1 and peaks:
            return "its peaks are overloaded, and a cycle has too many arrivals to follow"
        return _growth(tally)


def _growth(tally: BinnedTally) -> str | None:
    """Under a cycle the waits do drift. Jobs that leave servers idle may yet pile up for good."""
    quarters = tally.batches["wait"].reshape(4, -1).sum(axis=1)
    grows = (np.diff(quarters) > 0).all() and quarters[-1] > 3 * quarters[0]
    return "its waits keep growing" if grows and tally.problem.rules.needs is not None else None


def _drift(tally: BinnedTally) -> str | None:
    means = tally.batches["wait"] / np.maximum(tally.served, 1)
    centred = means - means.mean()
    if centred[1:] @ centred[:-1] > _REMEMBERS * (centred @ centred) > 1e-12 * means.mean() ** 2:
        return "its waits still drift"
    if ratio_error(tally.batches["wait"], tally.served) > _TOO_WIDE:
        return "its waits come from a few bursts"
    return None


def _tail_error(tally: BinnedTally) -> float:
    """Return the relative error of the 99th percentile, from that of the share beyond it."""
    if not tally.mean_wait:
        return 0.0
    counts = tally.coarse.sum(axis=0)
    place = np.searchsorted(np.cumsum(counts), (1 - _TAIL) * counts.sum())
    beyond = tally.coarse[:, place + 1 :].sum(axis=1)
    spread = _TAIL * min(ratio_error(beyond, tally.coarse.sum(axis=1)), 0.9)
    levels = 1 - _TAIL + np.array([-spread, 0, spread])
    low, quantile, high = np.asarray(tally.histogram(WAIT).ppf(levels))
    return float((high - low) / 2 / max(quantile, tally.problem.mean_work))


def _hardly_mixes(P: Array, count: int) -> bool:
    """Tell whether a chain has a state or a mode that matters, which the run hardly samples."""
    shares = small_stationary(P, "The chain of the customers")
    leaving = moves_of(P).sum(axis=1)
    seldom = count * shares * leaving < _FEWEST_VISITS
    lasting = (shares > 0.01 * leaving) & (shares < 1)
    forgetting = np.sort(np.abs(1 - np.linalg.eigvals(P)))[1:2]
    return bool((seldom & lasting).any() or (count * forgetting < 10 * _FEWEST_VISITS).any())
