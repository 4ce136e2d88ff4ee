"""What only some pools count: attempts, the times of tokens, and the use of each resource."""

from collections.abc import Iterator

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import Observed, no_time
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult, ResourceUse
from kronmap.queues.solvers.simulation.binned import Binned
from kronmap.queues.solvers.simulation.engine import Engine
from kronmap_kernels.queues.farm.records import CLEAR, WAITING
from kronmap_kernels.queues.records import SERVED
from kronmap_kernels.queues.tallies import BIN, BINS, SUMS, add_values

TOKEN_TIMES = ("first_token", "token_gap")


def times_of(outcomes: Array, metric: str) -> Array:
    """Return each customer's time of some kind. A wait includes the part that a target adds."""
    if metric == "token_gap":
        return np.asarray(
            (outcomes["work"] - outcomes["part"]).clip(0) / (outcomes["tokens"] - 1).clip(1)
        )
    return np.asarray(outcomes["wait"] + outcomes["work" if metric == "sojourn" else "part"])


class TimeTally:
    """One kind of time: each one of a replay, or a histogram of a simulation's."""

    def __init__(self, problem: Problem) -> None:
        self._is_drawn = problem.is_drawn
        self._scale = problem.mean_work or 1.0
        self._bins, self._sums = np.zeros((1, BINS), BIN), np.zeros(1, SUMS)
        self._kept: list[tuple[Array, Array]] = []
        self.count = 0

    def add(self, times: Array, numbers: Array) -> None:
        """Count the times of the customers with these numbers."""
        self.count += len(times)
        if self._is_drawn:
            add_values(self._bins, self._sums, times, self._scale)
        else:
            self._kept.append((times, numbers))

    def law(self) -> Distribution:
        """Return their distribution."""
        if not self.count:
            return no_time()
        if self._is_drawn:
            return Binned(self._bins[0], self._sums[0], self._scale, None)
        times, numbers = map(np.concatenate, zip(*self._kept, strict=True))
        return Observed(times[np.argsort(numbers, kind="stable")])


class Extras:
    """Passes an engine's outcomes on, and counts what its pool's mechanisms add."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self._rules, self._engine = problem.rules, engine
        self._attempts = self._customers = 0
        self._times = {name: TimeTally(problem) for name in TOKEN_TIMES if self._rules.batching}

    def __iter__(self) -> Iterator[Array]:
        for outcomes in self._engine:
            if self._rules.retry is not None:
                self._attempts += int(outcomes["attempts"].sum())
                self._customers += len(outcomes)
            for name, tally in self._times.items():
                chosen = (outcomes["fate"] == SERVED) & (outcomes["tokens"] > (name == "token_gap"))
                tally.add(times_of(outcomes, name)[chosen], outcomes["number"][chosen])
            yield outcomes

    def added_to(self, result: QueueResult) -> QueueResult:
        """Return the result of the same run, with those figures."""
        result.attempts = self._attempts / self._customers if self._customers else 1.0
        for name, tally in self._times.items():
            setattr(result, name, tally.law())
        if self._rules.resources and self._engine.farm is not None:
            usage = self._engine.farm.usage
            ever = usage[CLEAR] + usage[WAITING]
            _, *used = ever / (ever[0] or 1.0)
            waiting, *held = usage[WAITING] / (ever[0] or 1.0)
            result.resources = {
                name: ResourceUse(float(share), max(float(waiting - own), 0.0))
                for name, share, own in zip(self._rules.resources, used, held, strict=True)
            }
            result.binding = list(result.resources)[int(np.argmax(held if waiting else used))]
        return result
