"""The figures of a composition on tensor trains, each with the error that a rougher twin shows."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from kronmap.compose.long_run import train_of
from kronmap.compose.measures import Mean, Throughput, inner, train_flows, train_marginal
from kronmap.compose.spaces.product import ProductSpace
from kronmap.compose.wiring import Wiring
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.sensitivity import Sensitivities, Slopes
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.stationary import settings_of
from kronmap.linalg.markov.trains.solver import TrainSolution, relative_values
from kronmap.linalg.markov.trains.transient import TrainSteps
from kronmap.linalg.trains.formats import TensorTrain

_DEFAULT = settings_of("tt")


class TrainSolver:
    """Keeps the long-run trains of a wiring."""

    def __init__(self, wiring: Wiring) -> None:
        if wiring.has_immediate or wiring.is_varying:
            raise InvalidModelError(
                "format='tt' takes no immediate events, and no rates that vary."
            )
        self._wiring = wiring
        self._trains: dict[SolverSettings, TrainSolution] = {}

    def solution(self, settings: SolverSettings = _DEFAULT) -> TrainSolution:
        """Return the long run."""
        if settings not in self._trains:
            self._trains[settings] = train_of(self._wiring, settings)
        return self._trains[settings]

    @cached_property
    def _steps(self) -> TrainSteps:
        starts = [leaf.initial[None, :, None] for leaf in self._wiring.leaves if leaf.order > 1]
        rate = sum(move.highest_rate() for move in self._wiring.all_moves())
        return TrainSteps(
            ProductSpace(self._wiring).generator, TensorTrain(starts), rate, self.solution
        )

    def _figures(
        self, of: Callable[[TensorTrain], Any], times: Array | None, summed: bool
    ) -> Array:
        if times is None:
            return self.solution().figure(of, "This figure")
        return np.array(
            [own.figure(of, "This figure") for own in self._steps.at_times(times, summed)]
        )

    def mean(self, measure: Mean, times: Array | None, summed: bool) -> Array:
        """Return a mean in the long run, at some times, or summed until then."""
        values = measure.as_train(self._wiring).cores
        return self._figures(lambda x: inner(x.cores, values), times, summed)

    def marginal(self, group: range, times: Array | None) -> Array:
        """Return the distribution of some neighbouring leaves in the long run, or at some times."""
        return self._figures(partial(train_marginal, self._wiring, group), times, False)

    def sensitivities(self, measure: Mean, time: float | None, summed: bool) -> Sensitivities:
        """Differentiate `mean`."""
        wiring = self._wiring
        values = measure.as_train(wiring)

        def flows(p: TensorTrain, u: TensorTrain) -> Array:
            return np.asarray(train_flows(wiring, p, u) @ wiring.by_rate())

        if time is None:
            found = self.solution()
            value = float(self.mean(measure, None, False))
            worth = relative_values(ProductSpace(wiring).generator, found.vector, values, value)
            fine, rough = map(flows, (found.vector, found.twin), worth)
        else:
            (value, fine), (_, rough) = self._steps.slopes(values, time, summed, flows)
        event = measure.event if isinstance(measure, Throughput) else None
        own = np.array(
            [value / rate * (name == event) for name, rate in wiring.timed_rates.items()]
        )
        errors = np.abs(fine - rough) + _DEFAULT.tol * (np.abs(fine).max(initial=0) + own)
        return Sensitivities(value, wiring.timed_rates, Slopes(fine + own, errors))
