"""From the outcomes of a run to a result, with the error of its means by batches."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Self

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution, set_check
from kronmap.queues.checks import FewSamples
from kronmap.queues.distributions import GeometricCount, Observed, no_time
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.simulation.binned import Binned
from kronmap.queues.sources.customers import BATCHES, Run
from kronmap.traces.statistics.replay import half_width
from kronmap_kernels.queues.records import ABANDONED, LOST, SERVED
from kronmap_kernels.queues.tallies import BATCH, BIN, BINS, COARSE, SUMS, add_batches, add_times

SHORT_BATCHES = 80
WAIT = 0
SOJOURN = 1
_TAIL = 0.01


def ratio_error(amounts: Array, counts: Array, batches: int = BATCHES) -> float:
    """Return half a 95 % interval for a mean, over that mean, from the sums of short batches."""
    if not amounts.any():
        return 0.0
    used = np.flatnonzero(counts) if batches == BATCHES else np.arange(len(counts))
    groups = np.array_split(used, min(batches, len(used)))
    sums = np.array([[amounts[group].sum(), counts[group].sum()] for group in groups])
    mean = amounts.sum() / counts.sum()
    return float(half_width(sums[:, 0] - mean * sums[:, 1]) / sums[:, 0].mean())


class Tally(ABC):
    """Counts the outcomes of a run at one queue, whose classes have these `labels`.

    Attributes:
        batches: The `BATCH` sums of consecutive customers.
        fates: The customers as classes x fates.
    """

    def __init__(self, run: Run, labels: Sequence[str]) -> None:
        self._counted = run.counted
        self._labels = labels
        self.long_batches = run.batches
        self.batches = np.zeros(SHORT_BATCHES, BATCH)
        self.fates = np.zeros((max(len(labels), 1), 3))

    def count(self, pieces: Iterable[Array]) -> Self:
        """Add arrays of outcomes."""
        for outcomes in pieces:
            add_batches(self.batches, self.fates, outcomes, max(self._counted / SHORT_BATCHES, 1.0))
            self._add(outcomes)
        return self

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

    def error_of(self, amounts: Array, counts: Array) -> float:
        """Return the relative error of a mean, from its sums in each batch."""
        return ratio_error(amounts, counts, self.long_batches)

    def error(self, least_share: float = 0.0, widening: float = 1.0) -> float:
        """Return the largest relative error of the means and of the shares that are not served.

        Shares below `least_share` are left out. `widening` multiplies the intervals.
        """
        batches = self.batches
        arrivals = batches["fates"].sum(axis=1)
        unserved = batches["fates"].T[[LOST, ABANDONED]]
        counted = unserved[unserved.sum(axis=1) >= least_share * arrivals.sum()]
        return widening * max(
            self.error_of(batches["wait"], self.served),
            self.error_of(batches["wait"] + batches["work"], self.served),
            *(self.error_of(own, arrivals) for own in counted),
        )

    def result(
        self, method: str, servers: int, utilization: float, occupancy: Callable[[], Array]
    ) -> QueueResult:
        """Return what was counted. `occupancy` gives the time for which each number was present."""
        labels = self._labels
        shares = self.fates.sum(axis=0) / max(self.fates.sum(), 1)

        def population() -> Distribution:
            times = np.trim_zeros(occupancy(), "b")
            return GeometricCount(times / times.sum() if len(times) else np.ones(1))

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
            population=population,
            classes=by_class,
            utilization=utilization,
            method=method,
            error=self.error(),
            servers=servers,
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

    def __init__(self, run: Run, labels: Sequence[str]) -> None:
        super().__init__(run, labels)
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

    Args:
        scale: The mean work.
        again: Runs the same customers again, and keeps the times of each.

    Attributes:
        coarse: A coarse histogram of the waits in each batch.
    """

    def __init__(
        self, run: Run, labels: Sequence[str], scale: float, again: Callable[[], ExactTally]
    ) -> None:
        super().__init__(run, labels)
        histograms = 2 + 2 * len(labels)
        self._bins = np.zeros((histograms, BINS), BIN)
        self._sums = np.zeros(histograms, SUMS)
        self._scale = scale or 1.0
        self._again = again
        self.coarse = np.zeros((BATCHES, BINS // COARSE + 1), np.int64)

    def _add(self, outcomes: Array) -> None:
        per_batch = max(self._counted / BATCHES, 1.0)
        add_times(self._bins, self._sums, self.coarse, outcomes, self._scale, per_batch)

    def error(self, least_share: float = 0.0, widening: float = 1.0) -> float:
        """Cover the 99th percentile of the wait too, by the error of the share beyond it."""
        of_means = super().error(least_share, widening)
        if not self.mean_wait:
            return of_means
        counts = self.coarse.sum(axis=0)
        place = np.searchsorted(np.cumsum(counts), (1 - _TAIL) * counts.sum())
        beyond = self.coarse[:, place + 1 :].sum(axis=1)
        spread = _TAIL * min(self.error_of(beyond, self.coarse.sum(axis=1)), 0.9)
        levels = 1 - _TAIL + np.array([-spread, 0, spread])
        low, quantile, high = np.asarray(self.histogram(WAIT).ppf(levels))
        return max(of_means, float((high - low) / 2 / max(quantile, self._scale)))

    def histogram(self, which: int, code: int | None = None) -> Binned:
        """Return the times, with no check of their tails."""

        def again() -> Array:
            return self._again().values(which, code)

        row = which if code is None else 2 * code + 2 + which
        return Binned(self._bins[row], self._sums[row], self._scale, again)

    def _times(self, which: int, code: int | None) -> Distribution:
        times = self.histogram(which, code)
        if code is None:
            set_check(times, FewSamples(int(self.served.sum())))
        return times
