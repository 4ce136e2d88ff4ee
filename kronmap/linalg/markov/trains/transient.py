"""A chain's distribution in time as a tensor train, by short Taylor steps that are rounded.

Each rounding is on the scale of the roots of the marginals, where the Euclidean norm weighs all
states fairly. A twin takes fewer terms and rounds more, so that it shows the error.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import simpson

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.solution import SolverInfo
from kronmap.linalg.markov.trains.amen import scaled_by
from kronmap.linalg.markov.trains.marginals import marginals_of
from kronmap.linalg.markov.trains.solver import MOST_RANK, TrainSolution, largest_change
from kronmap.linalg.operators.operator import Operator
from kronmap.linalg.trains.formats import TensorTrain, TrainOperator
from kronmap_kernels.threads import single_blas_thread

_JUMPS_A_STEP = 1.3  # With more, four terms of the series are unstable.
_LEAST_STEPS = 8
_LOOK_FROM = 500  # Steps, from which it pays to know the long run, and to stop there.
_MOST_STEPS = 20_000
_SETTLED = 2e-3  # The total difference from each marginal of the long run.
_FLOOR = 1e-7  # Of a marginal, as a scale.
_UNSURE = 0.05


class _Fineness(NamedTuple):
    terms: int
    tol: float


_FINE_AND_ROUGH = _Fineness(5, 3e-6), _Fineness(4, 3e-5)


def _roots(x: TensorTrain) -> list[Array]:
    return [np.sqrt(np.abs(p) / np.abs(p).sum() + _FLOOR) for p in marginals_of(x)]


def _rounded(x: TensorTrain, scales: Sequence[Array], tol: float) -> TensorTrain:
    return scaled_by(scaled_by(x, [1 / own for own in scales]).round(tol, rank=MOST_RANK), scales)


class TrainSteps:
    """Follows a chain from its start. No state is left faster than at `rate`."""

    def __init__(
        self, Q: Operator, start: TensorTrain, rate: float, long_run: Callable[[], TrainSolution]
    ) -> None:
        self._Q = TrainOperator.of(Q)
        self._start = start
        self._rate = rate
        self._long_run = long_run

    def _count(self, length: float) -> int:
        return 2 * math.ceil(max(length * self._rate / _JUMPS_A_STEP, _LEAST_STEPS) / 2)

    def _forward(
        self, x: TensorTrain, length: float, fineness: _Fineness
    ) -> Iterator[tuple[TensorTrain, TensorTrain]]:
        """Yield the vector after each step, and its mean over that step. This is Horner's rule."""
        count = self._count(length)
        for _ in range(count):
            y = x
            for term in range(fineness.terms, 0, -1):
                mean, y = y, x + y @ self._Q * (length / count / term)
                y = _rounded(y, _roots(y), fineness.tol * math.factorial(term))
            x = y * (1 / y.sum())
            yield x, mean

    def _run(self, times: Array, summed: bool, fineness: _Fineness) -> list[TensorTrain]:
        is_long = self._count(times.max()) > _LOOK_FROM
        limit = self._long_run().vector if is_long else None
        x, total, now, done = self._start, self._start * 0.0, 0.0, 0
        found = {}
        for time in np.unique(times).tolist():
            width = (time - now) / self._count(time - now)
            steps = self._forward(x, time - now, fineness) if time > now and x is not limit else ()
            for x, mean in steps:
                now, done = now + width, done + 1
                if summed:
                    total = total + mean * width
                    total = _rounded(total, _roots(total), fineness.tol)
                if limit and largest_change(x, limit) < _SETTLED * (fineness.tol / 3e-5) ** 0.5:
                    x = limit
                    break
                if done > _MOST_STEPS:
                    raise TooLargeError(
                        f"As a tensor train, the model has not settled in {done:,} steps, at the"
                        f" time {now:.3g}. Ask for an earlier time, or for the long run."
                    )
            total, now = total + x * (time - now) if x is limit else total, time
            found[time] = total if summed else x
        return [found[time] for time in times.tolist()]

    def at_times(self, times: Array, summed: bool) -> list[TrainSolution]:
        """Return the distribution at each time; if `summed`, the time in each state until then."""
        with single_blas_thread():
            trains, twins = (self._run(times, summed, own) for own in _FINE_AND_ROUGH)
        pairs = zip(trains, twins, strict=True)
        return [TrainSolution(x, twin, SolverInfo("taylor", 0.0, 0), _UNSURE) for x, twin in pairs]

    def slopes(
        self,
        values: TensorTrain,
        time: float,
        summed: bool,
        flows: Callable[[TensorTrain, TensorTrain], Array],
    ) -> list[tuple[float, Array]]:
        """Return a figure, and the integral of the flows of p and u: finely, and roughly."""
        count = self._count(time)
        if count > _MOST_STEPS / 10:
            raise TooLargeError(f"As a tensor train, this sensitivity takes {count:,} steps.")
        back = TrainOperator([core.swapaxes(1, 2) for core in self._Q.cores])
        found = []
        with single_blas_thread():
            for fineness in _FINE_AND_ROUGH:
                ps = [self._start, *(x for x, _ in self._forward(self._start, time, fineness))]
                u = values * (not summed)
                integrand = [flows(ps[-1], u)]
                for later, p in zip(ps[:0:-1], ps[-2::-1], strict=True):
                    # Values matter where the chain is, and one move further.
                    scales = [1 / np.sqrt(own**2 + 0.01 / len(own)) for own in _roots(later)]
                    y = u
                    for term in range(fineness.terms, 0, -1):
                        y = y @ back + values if summed else y @ back
                        y = _rounded(u + y * (time / count / term), scales, fineness.tol)
                    u = y
                    integrand.append(flows(p, u))
                weights = {k: core[0, :, 0] for k, core in enumerate(self._start.cores)}
                rule: Any = simpson if fineness is _FINE_AND_ROUGH[0] else np.trapezoid
                found.append((u.expect(weights), rule(integrand, dx=time / count, axis=0)))
        return found
