"""The figures of a composition on vectors: in the long run, in time, and their derivatives."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import expm_multiply

from kronmap.compose.guarded.paths import Earning
from kronmap.compose.long_run import SignedLongRun, best_space
from kronmap.compose.measures import Mean
from kronmap.compose.spaces.base import StateSpace
from kronmap.compose.spaces.listed import ListedSpace
from kronmap.compose.spaces.tangible import TangibleSpace
from kronmap.compose.wiring import Wiring
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov import sensitivity
from kronmap.linalg.markov.earlier import Earlier
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.sensitivity import Sensitivities, Slopes
from kronmap.linalg.markov.solution import ACCURACY, Solution, SolverInfo, SolverSettings
from kronmap.linalg.markov.transient.question import Question
from kronmap.linalg.markov.transient.solver import transient_figures

_RAREST = 1e-14  # A smaller probability of a transient marginal may lose its digits.
_DEFAULT = SolverSettings()


class Solver:
    """Finds the states of a wiring when they are needed, and keeps its solutions."""

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        self._long_runs: dict[SolverSettings, LongRun] = {}
        self._earlier = Earlier()

    def with_rates(self, wiring: Wiring) -> "Solver":
        """Return the solver for other rates, with this one's states and last solutions."""
        other = Solver(wiring)
        for name in ("space", "listed"):
            if name in vars(self):
                vars(other)[name] = vars(self)[name].with_rates(wiring)
        run = self._long_runs.get(_DEFAULT)
        earlier = run.handed_on() if run else self._earlier
        other._earlier = earlier.moved(wiring.weights() / self._wiring.weights())
        return other

    @cached_property
    def listed(self) -> ListedSpace:
        """The reachable states."""
        if isinstance(space := vars(self).get("space"), ListedSpace):
            return space
        kind = TangibleSpace if self._wiring.has_immediate else ListedSpace
        return kind(self._wiring)

    @cached_property
    def space(self) -> StateSpace:
        """The states on which it solves."""
        is_plain = self._wiring.is_markovian and not self._wiring.has_immediate
        return best_space(self._wiring) if is_plain else self.listed

    @cached_property
    def _varying(self) -> Any:
        from kronmap.compose.varying import Varying

        return Varying(self.space)

    def _long_run(self, settings: SolverSettings = _DEFAULT) -> LongRun:
        if settings not in self._long_runs and self._wiring.is_markovian:
            self._long_runs[settings] = LongRun(self.space.chain, settings, self._earlier)
        elif settings not in self._long_runs:
            self._long_runs[settings] = SignedLongRun(self._wiring)
        return self._long_runs[settings]

    def solution(self, settings: SolverSettings = _DEFAULT) -> Solution:
        """Return the long-run distribution; under clocks, its mean over a cycle."""
        if not self._wiring.is_varying:
            return self._long_run(settings).solution()
        x = self._varying.in_long_run(lambda x, _: x, 1.0, floor=ACCURACY)
        return Solution(np.maximum(x, 0), SolverInfo("periodic", 0.0, 0, error=ACCURACY))

    def _in_time(self, question: Question, floor: float) -> Array:
        if self._wiring.is_markovian:
            return transient_figures(self.space.chain, question, floor)
        if question.summed:
            raise InvalidModelError("Only a Markovian model has accumulated measures.")
        listed = self.listed
        vectors = (expm_multiply(listed.generator.T * t, listed.initial()) for t in question.times)
        return np.array([question.of(x[np.argsort(listed.order)]) for x in vectors])

    def mean(self, measure: Mean, times: Array | None, summed: bool) -> Array | float:
        """Return a mean in the long run, at some times, or summed until then."""
        if self._wiring.is_varying:
            parts = measure.parts(self.space)

            def of(x: Array, factors: dict[Any, float]) -> float:
                return sum(factors.get(name, 1.0) * float(x @ own) for name, own in parts.items())

            largest = sum(float(np.abs(own).max()) for own in parts.values())
            if times is None:
                return float(self._varying.in_long_run(of, largest))
            return np.asarray(self._varying.at_times(times, of, largest, summed))
        values = measure.values(self.space)
        if times is None:
            return self._long_run().mean(values)
        return self._in_time(Question(times, values.dot, float(np.abs(values).max()), summed), 0.0)

    def marginal(self, group: range, times: Array | None) -> Array:
        """Return the distribution of some neighbouring leaves in the long run, or at some times."""
        of = partial(self.space.marginal, group)
        if times is None:
            return of(self.solution().vector)
        if self._wiring.is_varying:
            found = self._varying.at_times(times, lambda x, _: of(x), 1.0, False, ACCURACY)
        else:
            found = self._in_time(Question(times, of), _RAREST)
        return np.asarray(found.clip(min=0) if self._wiring.is_markovian else found)

    def sensitivities(self, measure: Mean, time: float | None, summed: bool) -> Sensitivities:
        """Differentiate `mean`."""
        space, chain = self.space, self.space.chain
        parts, values = measure.parts(space), measure.values(space)
        flows = partial(self._flows, space)
        if time is None:
            run = self._long_run()
            slopes = sensitivity.in_long_run(run, values, flows)
            return self._by_rate(run.mean(values), slopes, parts, run.so_far.vector.dot)

        def figure(own: Array) -> float:
            question = Question(np.array([time]), own.dot, float(np.abs(own).max()), summed)
            return float(transient_figures(chain, question)[0])

        value = figure(values)
        question = Question(np.array([time]), values.dot, float(np.abs(values).max()), summed)
        slopes = sensitivity.in_time(chain, np.asarray(chain.start()), question, values, flows)
        return self._by_rate(value, slopes, parts, figure if len(parts) > 1 else lambda _: value)

    def until(self, measure: Mean, space: ListedSpace, hit: Array) -> Sensitivities:
        """Differentiate what is earned until some states are reached."""
        earning = Earning.until(space.chain, hit)
        if earning.is_endless[space.chain.start() > 0].any():
            raise InvalidModelError("The model may never reach the target.")
        rates = measure.values(space)
        worth = np.where(earning.is_endless, 0, earning.from_each(rates))
        start, times = space.chain.start(), sensitivity.times_until_stopped(earning.chain)
        slopes = sensitivity.until_stopped(
            earning.chain, start, worth, rates, partial(self._flows, space)
        )
        return self._by_rate(float(start @ worth), slopes, measure.parts(space), times.dot)

    def _flows(self, space: StateSpace, p: Array, u: Array) -> Array:
        return np.asarray(space.flows(p, u) @ self._wiring.by_rate())

    def _by_rate(
        self,
        value: float,
        slopes: Slopes,
        parts: dict[str | None, Array],
        of: Callable[[Array], float],
    ) -> Sensitivities:
        """Add what a throughput gains from its own rate."""
        rates = self._wiring.timed_rates
        own = np.array(
            [of(parts[name]) / rate if name in parts else 0.0 for name, rate in rates.items()]
        )
        return Sensitivities(value, rates, slopes.plus(Slopes(own, ACCURACY * np.abs(own))))
