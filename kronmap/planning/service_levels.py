"""A service level: a target, as a penalty for each customer whose mean must stay below a limit."""

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError, UnstableQueueError
from kronmap.linalg.arrays import Array, positive_number
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.rules import class_code, label_text
from kronmap.queues.solvers.simulation.condensed import engine_for
from kronmap.queues.solvers.simulation.extras import TOKEN_TIMES, TimeTally, times_of
from kronmap.queues.sources.workload import Workload
from kronmap.traces.units import as_time
from kronmap_kernels.queues.records import ABANDONED, SERVED

TIMES = ("sojourn", "wait", *TOKEN_TIMES)
SHARES = ("loss", "abandoned")
_ROUNDING = 1 + 1e-9


class Totals(NamedTuple):
    """The sum of the penalties, and the customers that count, in each group."""

    penalties: Array
    counts: Array


@dataclass(frozen=True)
class ServiceLevel:
    """A `target` for a `quantile` or the mean of a `metric`, perhaps for `only` one class."""

    target: float
    metric: str
    quantile: float | None
    only: Any = None

    @property
    def limit(self) -> float:
        """The most that the mean penalty may be."""
        if self.metric in SHARES or self.quantile is None:
            return self.target * _ROUNDING
        return (1 - self.quantile) * _ROUNDING

    def holds(self, totals: Totals) -> Array:
        """Tell for each group whether it meets the target."""
        return np.asarray(totals.penalties <= self.limit * totals.counts)

    def _chosen(self, problem: Problem, outcomes: Array) -> Array:
        if self.only is None:
            return outcomes
        return np.compress(
            outcomes["code"] == class_code(problem.source.labels, self.only), outcomes
        )

    def _penalties(self, outcomes: Array) -> tuple[Array, Array | None]:
        """Return each customer's penalty, and whether it counts; None if all do."""
        if self.metric == "abandoned":
            return outcomes["fate"] == ABANDONED, None
        unserved = outcomes["fate"] != SERVED
        if self.metric == "loss":
            return unserved, None
        if self.quantile is None:
            return times_of(outcomes, self.metric) * ~unserved, ~unserved
        return unserved | (times_of(outcomes, self.metric) > self.target * _ROUNDING), None

    def totals(
        self, problem: Problem, *, by_period: bool = False, ends: Array | None = None
    ) -> Totals:
        """Run a problem, and add up by batch or by the period of its schedule.

        With `ends`, the groups end where these shares of the customers have come.
        """
        engine = engine_for(problem)
        groups = engine.run.batches if ends is None else len(ends)
        if by_period and problem.schedule:
            groups = len(problem.schedule.servers)
        sums = Totals(np.zeros(groups), np.zeros(groups))
        for outcomes in engine:
            chosen = self._chosen(problem, outcomes)
            penalties, counts = self._penalties(chosen)
            if by_period:
                places = chosen["period"].astype(np.intp)
            elif ends is not None:
                places = np.searchsorted(ends[:-1] * engine.run.counted, chosen["number"] + 0.5)
            else:
                places = (chosen["number"] * (groups / engine.run.counted)).astype(np.intp)
                places = places.clip(max=groups - 1)
            sums.penalties[:] += np.bincount(places, penalties, groups)
            sums.counts[:] += np.bincount(places, counts, groups)
        return sums

    def is_met(self, problem: Problem) -> bool:
        """Run a problem, but only until it has failed for certain."""
        engine = engine_for(problem)
        hopeless = 1.1 * self.limit * engine.run.counted + 1e-300
        total = count = 0.0
        with suppress(UnstableQueueError):
            for outcomes in engine:
                penalties, counts = self._penalties(self._chosen(problem, outcomes))
                total += penalties.sum()
                count += len(penalties) if counts is None else counts.sum()
                if total > max(hopeless, self.limit * count):
                    return False
            return total <= self.limit * count
        return False

    def penalty(self, problem: Problem) -> float:
        """Run a problem, and return the mean penalty."""
        penalties, counts = self.totals(problem)
        return float(penalties.sum() / max(counts.sum(), 1))

    def achieved(self, problem: Problem) -> float:
        """Run a problem, and return the quantile, the mean or the share."""
        return self.measured(problem)[0]

    def measured(self, problem: Problem) -> tuple[float, float]:
        """Run a problem, and return what it has `achieved`, and its mean `penalty`."""
        if self.metric in SHARES or self.quantile is None:
            penalty = self.penalty(problem)
            return penalty, penalty
        tally = TimeTally(problem)
        arrived = in_time = 0
        for outcomes in engine_for(problem):
            chosen = self._chosen(problem, outcomes)
            is_served = chosen["fate"] == SERVED
            times = times_of(chosen, self.metric)[is_served]
            tally.add(times, chosen["number"][is_served])
            arrived += len(chosen)
            in_time += int(np.count_nonzero(times <= self.target * _ROUNDING))
        served = tally.count
        if not arrived:
            raise InvalidModelError(f"No customer of class {label_text(self.only)!r} arrives.")
        missed = 1 - in_time / arrived
        if self.quantile * arrived > served * _ROUNDING:
            return np.inf, missed
        value = float(tally.law().ppf(min(self.quantile * arrived / served, 1)))
        # The count is exact, where a histogram may err by a hair.
        is_met = arrived - in_time <= self.limit * arrived
        return min(value, self.target) if is_met else value, missed

    def of_result(self, queue: QueueResult) -> float:
        """Return the quantile, the mean or the share of a queue."""
        unserved = queue.loss + queue.abandoned
        if self.metric in SHARES:
            return unserved if self.metric == "loss" or not queue.abandoned else queue.abandoned
        if self.only is None:
            times = getattr(queue, self.metric)
        else:
            times = getattr(queue, f"{self.metric}_by_class")[label_text(self.only)]
        if self.quantile is None:
            return float(times.mean())
        beyond = (1 - self.quantile - unserved) / (1 - unserved)
        return float(times.isf(beyond)) if beyond > 0 else np.inf


def read_target(text: str, metric: str = "sojourn") -> tuple[float | str, str, float | None]:
    """Return the target, the metric and the quantile of text such as `wait:p95=20s`."""
    plain = text.strip().lower()
    if match := re.fullmatch(r"(loss|abandoned)=((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) *(%?)", plain):
        return float(match[2]) / (100 if match[3] else 1), match[1], None
    match = re.fullmatch(
        r"(?:(wait|sojourn|first.token|token.gap):)?(mean|median|p\d+(?:\.\d+)?)=(.+)", plain
    )
    if not match:
        raise InvalidModelError(
            f"A target takes the form p99=5, mean=2, wait:p95=500ms or loss=1%, not {text!r}."
        )
    named, statistic, time = match.groups()
    percent = statistic.replace("median", "50").removeprefix("p")
    named = named and re.sub(r"\W", "_", named)
    return time, named or metric, None if statistic == "mean" else float(percent) / 100


def service_level(
    workload: Workload, target: Any, metric: str, quantile: float | None, only: Any
) -> ServiceLevel:
    """Check that a target makes sense for a workload, and put it in the unit of the gaps."""
    rules = workload.rules
    if isinstance(target, str) and "=" in target:
        target, metric, quantile = read_target(target, metric)
    if metric not in (*TIMES, *SHARES):
        raise InvalidModelError(
            f"metric must be one of {', '.join(map(repr, (*TIMES, *SHARES)))}, not {metric!r}."
        )
    if metric in TOKEN_TIMES and rules.batching is None:
        raise InvalidModelError(f"Only a pool with batching has a {metric}. Give its costs.")
    if quantile is not None and not 0 < quantile < 1:
        raise InvalidModelError(f"quantile must be between 0 and 1, not {quantile!r}.")
    if metric in TIMES:
        target = as_time(target, workload.roles.unit, "The target")
    if target != 0 or metric != "wait" or quantile is None:  # A share may have no wait at all.
        target = positive_number(target, "target")
    if workload.roles.plus and metric != "wait":
        raise InvalidModelError(
            "plus adds a part of the work to the wait, so it needs metric='wait'."
        )
    if metric in SHARES and target >= 1:
        raise InvalidModelError(f"A target on a share must be below 1, not {target:g}.")
    if metric == "abandoned" and rules.patience is None:
        raise InvalidModelError("Nobody abandons a queue without a patience. Give one.")
    if metric == "loss" and not rules.sheds_load:
        raise InvalidModelError("Nobody is lost without a capacity or a patience. Give one.")
    return ServiceLevel(target, metric, quantile, only)
