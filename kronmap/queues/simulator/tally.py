"""From the outcomes of a run to a result, with the error of its means by batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution, set_check
from kronmap.queues.checks import FewSamples
from kronmap.queues.distributions import GeometricCount, Observed, no_time
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.simulator.binned import Binned
from kronmap.queues.simulator.engine import Engine
from kronmap.traces.statistics.replay import half_width
from kronmap_kernels.queues.records import ABANDONED, LOST, SERVED
from kronmap_kernels.queues.tallies import BATCH, BIN, BINS, COARSE, SUMS, add_batches, add_times

BATCHES = 20  # Few and long, so that their means are nearly independent.
SHORT_BATCHES = 80
WAIT = 0
SOJOURN = 1


def ratio_error(amounts: Array, counts: Array) -> float:
    """Return half a 95 % interval for a mean, over that mean, from the sums of its batches."""
    if not amounts.any():
        return 0.0
    used = np.flatnonzero(counts)
    groups = np.array_split(used, min(BATCHES, len(used)))
    sums = np.array([[amounts[group].sum(), counts[group].sum()] for group in groups])
    mean = amounts.sum() / counts.sum()
    return float(half_width(sums[:, 0] - mean * sums[:, 1]) / sums[:, 0].mean())


class Tally(ABC):
    """Runs a problem, and counts.

    Attributes:
        batches: The `BATCH` sums of consecutive customers.
        fates: The customers as classes x fates.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.engine = Engine(problem)
        self.batches = np.zeros(SHORT_BATCHES, BATCH)
        self.fates = np.zeros((max(len(problem.source.labels), 1), 3))

    def count(self) -> None:
        """Serve all customers."""
        per_batch = max(self.engine.run.counted / SHORT_BATCHES, 1.0)
        for outcomes in self.engine:
            add_batches(self.batches, self.fates, outcomes, per_batch)
            self._add(outcomes)

    @abstractmethod
    def _add(self, outcomes: Array) -> None: ...

    @abstractmethod
    def _times(self, which: int, code: int | None) -> Distribution:
        """Return the `WAIT` or the `SOJOURN` of one class or of all, if any was served."""

    @property
    def served(self) -> Array:
        """The customers of each batch that were served."""
        return self.batches["fates"][:, SERVED]

    @property
    def mean_wait(self) -> float:
        """That of those served."""
        return float(self.batches["wait"].sum() / max(self.served.sum(), 1))

    def error(self) -> float:
        """Return the largest relative error of the means and of the shares that are not served."""
        batches = self.batches
        arrivals = batches["fates"].sum(axis=1)
        return max(
            ratio_error(batches["wait"], self.served),
            ratio_error(batches["wait"] + batches["work"], self.served),
            ratio_error(batches["fates"][:, LOST], arrivals),
            ratio_error(batches["fates"][:, ABANDONED], arrivals),
        )

    def result(self, method: str, error: float) -> QueueResult:
        """Return what was counted."""
        labels = self.problem.source.labels
        shares = self.fates.sum(axis=0) / max(self.fates.sum(), 1)
        occupancy = np.trim_zeros(self.engine.occupancy, "b").copy()
        if not len(occupancy):
            occupancy = np.ones(1)

        def overall(which: int) -> Callable[[], Distribution]:
            return partial(self._times, which, None) if shares[SERVED] else no_time

        def by_class() -> dict[str, tuple[Distribution, Distribution]]:
            return {
                label: (self._times(WAIT, code), self._times(SOJOURN, code))
                for code, label in enumerate(labels)
                if self.fates[code, SERVED]
            }

        return QueueResult(
            wait=overall(WAIT),
            sojourn=overall(SOJOURN),
            population=lambda: GeometricCount(occupancy / occupancy.sum()),
            classes=by_class,
            utilization=self.problem.utilization,
            method=method,
            error=error,
            servers=self.problem.servers,
            loss=shares[LOST],
            abandoned=shares[ABANDONED],
            unserved={
                label: (own[LOST] / own.sum(), own[ABANDONED] / own.sum())
                for label, own in zip(labels, self.fates, strict=False)
                if own.any()
            },
            mean_wait=self.mean_wait,
        )


class ExactTally(Tally):
    """Keeps the times of each customer, as befits a trace that is in memory anyway."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._kept: list[tuple[Array, ...]] = []

    def _add(self, outcomes: Array) -> None:
        served = outcomes["fate"] == SERVED
        self._kept.append(tuple(outcomes[k][served] for k in ("number", "code", "wait", "work")))

    def values(self, which: int, code: int | None) -> Array:
        """Return the times of those served, in the order of arrival."""
        numbers, codes, waits, work = map(np.concatenate, zip(*self._kept, strict=True))
        order = np.argsort(numbers, kind="stable")
        if code is not None:
            order = order[codes[order] == code]
        return np.asarray((waits + work if which == SOJOURN else waits)[order])

    def _times(self, which: int, code: int | None) -> Distribution:
        return Observed(self.values(which, code))


class BinnedTally(Tally):
    """Keeps histograms, so a run may have any length.

    Attributes:
        coarse: A coarse histogram of the waits in each batch.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        histograms = 2 + 2 * len(problem.source.labels)
        self._bins = np.zeros((histograms, BINS), BIN)
        self._sums = np.zeros(histograms, SUMS)
        self._scale = problem.mean_work or 1.0
        self.coarse = np.zeros((BATCHES, BINS // COARSE + 1), np.int64)

    def _add(self, outcomes: Array) -> None:
        per_batch = max(self.engine.run.counted / BATCHES, 1.0)
        add_times(self._bins, self._sums, self.coarse, outcomes, self._scale, per_batch)

    def histogram(self, which: int, code: int | None = None) -> Binned:
        """Return the times, with no check of their tails."""

        def again() -> Array:
            exact = ExactTally(self.problem)
            exact.count()
            return exact.values(which, code)

        row = which if code is None else 2 * code + 2 + which
        return Binned(self._bins[row], self._sums[row], self._scale, again)

    def _times(self, which: int, code: int | None) -> Distribution:
        times = self.histogram(which, code)
        if code is None:
            set_check(times, FewSamples(int(self.served.sum())))
        return times
