"""The search for the cheapest queue that meets a goal, and how its answer varies by chance.

Whatever is varied lies on a ladder of *rungs*, on which a higher rung is easier: a server more, or
0.1 % less load. Every rung sees the same customers, so the outcome is monotone in the rung.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError, KronmapWarning, UnstableQueueError
from kronmap.linalg.arrays import Array, positive_number
from kronmap.planning.rare import customers_to_resolve, exact_answer, resolving
from kronmap.planning.service_levels import SHARES, ServiceLevel, Totals
from kronmap.queues.choice import best_answer
from kronmap.queues.problem import Problem, mean_servers, workload_problem
from kronmap.queues.rules import Rules, class_code
from kronmap.queues.schedule import Schedule
from kronmap.queues.solvers.base import Answer
from kronmap.queues.sources.assumed_units import require_likely_load
from kronmap.queues.sources.columns import models_of
from kronmap.queues.sources.workload import Workload
from kronmap_kernels.threads import parallel_map

_STEP = 1e-3  # Of a speed or a scale.
_ROUGH = 10  # Rungs of a speed or a scale that count as one in a range.
# The utilizations between which the search runs.
_LIGHTEST = 1e-9
_HEAVIEST = 0.9999
_HEAVIEST_OVERLOAD = 100.0
_MOST_SERVERS = 2**24
_STRETCHES = (40, 400)  # The fewest and the most.
_BUSY_CYCLE = 10**7  # Of cycles with more arrivals, each takes seconds to draw...
_BUSY_STRETCHES = 10  # ...so there are only so many.
_RESAMPLES = 200
USUAL_STRETCH = 10_000  # Rows, for a model that was not fitted to a trace.


def least(meets: Callable[[int], bool], guess: int, step: int, low: int, high: int) -> int | None:
    """Return the least number from `low` to `high` that meets a monotone test, if any does."""
    failed = low - 1
    passed = None
    trial = min(max(guess, low), high)
    while passed is None or passed - failed > 1:
        if meets(trial):
            passed = trial
        elif trial == high:
            return None
        else:
            failed = trial
        if passed is None:
            trial = min(failed + step, high)
        else:
            trial = max(passed - step, (failed + passed) // 2)
        step *= 2
    return passed


def _rung_of(utilization: float) -> int:
    return round(math.log(_HEAVIEST_OVERLOAD / utilization) / _STEP)


def middle_range(answers: Array, share: float) -> tuple[float, float]:
    """Return the answers between which this share of them lies."""
    ordered = sorted(answers.tolist())
    beyond = round((1 - share) / 2 * len(ordered))
    return ordered[beyond], ordered[-1 - beyond]


@dataclass(frozen=True)
class Dimensions:
    """The servers, their speed, and the scale of the traffic. A search varies one of them."""

    servers: int | Schedule = 1
    arrival_scale: float = 1.0
    speed: float = 1.0

    def __post_init__(self) -> None:
        positive_number(self.arrival_scale, "arrival_scale")
        positive_number(self.speed, "speed")


@dataclass(frozen=True)
class Search:
    """A question: a workload in its pool, the pool's dimensions, a goal, and what to `vary`."""

    workload: Workload
    goal: ServiceLevel
    given: Dimensions
    vary: str = "servers"

    def on(self, source: Any, users: float = 1) -> "Search":
        """Put the same question to another model or trace, or for so many times the users."""
        return replace(self, workload=self.workload.from_source(source, users)).holding()

    def over(self, source: Any, arrivals: float, start: float, users: float = 1) -> "Search":
        """Put it to a stretch of a model's `arrivals`, from a time since its clock's origin."""
        workload = self.workload.from_source(source, users)
        rows = max(1, round(arrivals * workload.rules.copies))
        stretch = workload.holding(customers=rows, phase=start, is_stretch=True)
        return replace(self, workload=stretch)

    def holding(self, **changes: Any) -> "Search":
        """Return the search on a run that is kept, and long enough for the goal."""
        workload = resolving(self.workload.holding(**changes), self.goal)
        return replace(self, workload=workload)

    def require_sense(self) -> None:
        """Refuse a workload for which no answer would mean anything."""
        workload = self.workload
        if not workload.mean_work:
            raise InvalidModelError("The work is always zero, so there is nothing to size.")
        if self.vary == "servers" and workload.roles.unit is not None:
            require_likely_load(workload, self.given.arrival_scale / self.given.speed)
        if self.goal.only is not None:
            class_code(workload.labels, self.goal.only)

    @cached_property
    def busy(self) -> float:
        """The servers that the given load keeps busy."""
        workload = self.workload
        load = workload.mean_load / workload.mean_gap / workload.rules.places
        return float(load * self.given.arrival_scale / self.given.speed)

    @cached_property
    def _must_keep_up(self) -> bool:
        """Whether a load of 1 is unstable: customers come for ever, and all are served."""
        return self.workload.is_endless and not self.workload.rules.sheds_load

    @cached_property
    def ends(self) -> tuple[int, int]:
        """The lowest rung and the highest."""
        if self.vary != "servers":
            return _rung_of(_HEAVIEST if self._must_keep_up else _HEAVIEST_OVERLOAD), _rung_of(
                _LIGHTEST
            )
        rules = self.workload.rules
        fastest = max(rules.speeds or [1])
        stable = int(self.busy / fastest * (1 + 1e-12)) + 1 if self._must_keep_up else 1
        low = max(stable, math.ceil(self.workload.roles.largest_need / rules.places))
        if rules.capacity is None or not rules.fills_places:
            return low, max(low, _MOST_SERVERS)
        return low, max(low, rules.capacity // rules.places)

    def value(self, rung: int | None) -> float:
        """Return the servers, the speed or the scale of a rung; None is beyond the highest."""
        if rung is None:
            return 0.0 if self.vary == "arrival_scale" else math.inf
        if self.vary == "servers":
            return rung
        utilization = _HEAVIEST * math.exp((_rung_of(_HEAVIEST) - rung) * _STEP)
        servers = mean_servers(self.given.servers)
        growth = utilization * servers * self.workload.rules.speed_of(servers) / self.busy
        given = self.given
        return float(given.speed / growth if self.vary == "speed" else given.arrival_scale * growth)

    def problem(self, rung: int, method: str | None = None) -> Problem:
        """Return the queue of a rung."""
        options: dict[str, Any] = vars(self.given) | {self.vary: self.value(rung)}
        return workload_problem(self.workload, **options, method=method)

    def with_servers(self, servers: int | Schedule) -> Problem:
        """Return the queue with these servers."""
        return workload_problem(self.workload, **vars(replace(self.given, servers=servers)))

    def outcome(self, measure: Callable[[Problem], float], servers: float | Schedule) -> float:
        """Return what some servers achieve; infinity if they cannot serve the workload."""
        with suppress(UnstableQueueError, InvalidModelError):
            return measure(self.with_servers(servers))  # type: ignore[arg-type]
        return math.inf

    def outcomes(self, servers: int) -> tuple[float, float]:
        """Return both the target's figure and the mean penalty, likewise."""
        with suppress(UnstableQueueError, InvalidModelError):
            return self.goal.measured(self.with_servers(servers))
        return math.inf, math.inf

    def cheapest(self, guess: float = 0) -> float:
        """Return the servers, the speed or the scale that a simulation or a replay needs."""
        return self.value(self.simulated(round(guess) or None))

    def required(self) -> int:
        """Return the lowest rung of `simulated`, or say why there is none."""
        rung = self.simulated()
        if rung is None:
            raise self.failure()
        return rung

    def simulated(self, guess: int | None = None) -> int | None:
        """Return the lowest rung that meets the goal in a simulation or a replay."""
        usual, step = self._first_guess
        return least(
            self._meets, guess or usual, step if guess is None else 1 + guess // 50, *self.ends
        )

    @property
    def _first_guess(self) -> tuple[int, int]:
        """A likely rung, and a step from there."""
        if self.vary == "servers":
            clock = self.workload.clock
            step = math.ceil(math.sqrt(self.busy))
            stride = 0 if clock is None else int(self.busy * (clock.rates.max() - 1) / 4)
            return math.ceil(self.busy) + step + 2 * stride, max(step, stride)
        return _rung_of(0.5), round(0.5 / _STEP)

    def exactly(self) -> tuple[int, float, Answer] | None:
        """Solve for a target that is too rare for the run. Return None if it is not, or cannot."""
        workload = self.workload
        if (
            customers_to_resolve(workload, self.goal) == workload.count
            or self.goal.only is not None
        ):
            return None
        answer = cache(lambda rung: exact_answer(self.problem(rung), self.goal))

        def meets(rung: int) -> bool:
            found = answer(rung)
            return found is None or self.goal.of_result(found.result) <= self.goal.target

        rung = least(meets, *self._first_guess, *self.ends)
        if rung is None:
            raise self.failure()
        found = answer(rung)
        return found and (rung, self.goal.of_result(found.result), found)

    def _meets(self, rung: int) -> bool:
        with suppress(UnstableQueueError):
            return self.goal.is_met(self.problem(rung))
        return False

    def solved(self, rung: int) -> tuple[int, float, Answer]:
        """Improve on a simulated rung where a solver applies, and return what it achieves.

        A result's mean also holds the long jobs that its run has not seen.
        """
        goal = self.goal
        is_mean = goal.quantile is None and goal.metric not in SHARES and goal.only is None

        @cache
        def attempt(trial: int) -> tuple[float, Answer]:
            method = None if self.problem(trial).one_server_without_limit else "simulated"
            answer = best_answer(self.problem(trial, method))
            is_sampled = answer.result.method in ("simulated", "replayed")
            if (is_sampled and not is_mean) or self.workload.roles.plus:
                return self.goal.achieved(self.problem(trial)), answer
            with warnings.catch_warnings(action="ignore", category=KronmapWarning):
                return self.goal.of_result(answer.result), answer

        def meets(trial: int) -> bool:
            with suppress(UnstableQueueError):
                return attempt(trial)[0] <= self.goal.target
            return False

        is_solved = self.workload.is_stationary and self.problem(rung).one_server_without_limit
        if is_solved or (is_mean and attempt(rung)[0] > self.goal.limit):
            step = 1 if self.vary == "servers" else 2 * _ROUGH
            found = least(meets, rung, step, *self.ends)
            rung = rung if found is None else found
        return rung, *attempt(rung)

    def failure(self) -> InvalidModelError:
        """Say why not even the highest rung meets the goal."""
        goal = self.goal
        rules = self.workload.rules
        start = f"The target {goal.target:g} cannot be met"
        if self.vary == "speed":
            return InvalidModelError(f"{start} at any speed: some arrivals find no server.")
        problem = self.problem(self.ends[1])
        if goal.metric not in SHARES and (goal.metric != "wait" or self.workload.roles.plus):
            kept = Rules(resources=rules.resources, batching=rules.batching, speeds=rules.speeds)
            ample = replace(problem, servers=_MOST_SERVERS, schedule=None, rules=kept)
            if (alone := goal.achieved(ample)) > goal.target:
                return InvalidModelError(
                    f"{start}: the work alone takes {alone:.4g}. Vary the speed instead."
                )
        if self.vary == "servers" and rules.capacity is None:
            return InvalidModelError(f"{start} with any number of servers, under this dispatch.")
        if self.vary == "servers":
            return InvalidModelError(
                f"{start}: with a capacity of {rules.capacity}, too many are lost however many"
                " servers there are. Raise the capacity."
            )
        cause = "arrivals come in batches"
        if problem.schedule is not None and not problem.schedule.servers.all():
            cause = "the schedule has periods without a server"
        return InvalidModelError(f"{start} at any load: {cause}.")

    @cached_property
    def stretch(self) -> int:
        """The rows of the trace, or of the one that was fitted; for tenants, in the longest."""
        workload = self.workload
        models = models_of(workload.rows)
        if not models:
            return len(workload.rows)  # type: ignore[arg-type]
        gap = workload.rows.names[workload.roles.gap]
        spans = [m.fitted_rows * m.marginal(gap).mean() for m in models if m.fitted_rows]
        if not spans and workload.clock is not None:
            spans = [workload.clock.period]
        in_one_copy = workload.mean_gap * workload.rules.copies
        return max(1, round(max(spans) / in_one_copy)) if spans else USUAL_STRETCH

    def _near(self, meets: Callable[[int], bool], rung: int) -> float:
        """Return the value at which a test is met, by a rough search from a rung nearby."""
        grain = 1 if self.vary == "servers" else _ROUGH
        step = 1 + rung // 20 if self.vary == "servers" else 8
        low, high = ((end - rung) / grain for end in self.ends)
        found = least(lambda k: meets(rung + grain * k), 0, step, math.ceil(low), math.floor(high))
        return self.value(None if found is None else rung + grain * found)

    def resampled(self, rung: int) -> Array:
        """Return the answers if the batches of one run are drawn again, with replacement."""
        held = self if self.workload.held else replace(self, workload=self.workload.holding())

        batches = held.problem(rung).run().batches

        @cache
        def totals(trial: int) -> Totals:
            try:
                found = np.array(self.goal.totals(held.problem(trial)))
            except UnstableQueueError:
                return Totals(np.ones(batches), np.zeros(batches))
            # Under a clock, another load may have its run in another number of batches.
            return Totals(*np.repeat(found, batches, axis=1).reshape(2, batches, -1).mean(axis=2))

        def answer(weights: Array) -> float:
            def meets(trial: int) -> bool:
                return bool(self.goal.holds(Totals(*(np.array(totals(trial)) @ weights))))

            return self._near(meets, rung)

        rng = np.random.default_rng(self.workload.draw.seed)
        draws = rng.multinomial(batches, np.full(batches, 1 / batches), _RESAMPLES)
        return np.array([answer(weights) for weights in draws])

    def stretches(self, rung: int) -> Array:
        """Return the answers of independent stretches. Each starts empty, as a replay does."""
        workload = self.workload
        if not workload.is_model:
            return self.resampled(rung)
        rows = max(1, round(self.stretch * workload.rules.copies))
        count = int(np.clip(workload.count // rows, *_STRETCHES))
        if workload.clock is not None and workload.clock.period > _BUSY_CYCLE * workload.mean_gap:
            count = _BUSY_STRETCHES
        seeds = np.random.default_rng(workload.draw.seed).integers(2**62, size=count).tolist()

        def answer(seed: int) -> float:
            own = workload.holding(customers=rows, seed=seed, is_stretch=True)
            return self._near(replace(self, workload=own)._meets, rung)  # noqa: SLF001

        return np.array(parallel_map(answer, seeds))
