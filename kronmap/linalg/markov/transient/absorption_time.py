"""The distribution of the time at which a large chain ends.

Short times are reached by uniformization, and long ones by a rational projection. Both are kept, as
a search for a quantile asks for many times.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.errors import TooLargeError, warn
from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.markov.passage import Passage
from kronmap.linalg.markov.solution import DOUBTFUL
from kronmap.linalg.markov.transient.rational import SPAN, projections
from kronmap.linalg.markov.transient.uniformization import poisson_chances, poisson_span
from kronmap.linalg.operators.operator import Operator, as_operator

_CHEAP_JUMPS = 10_000  # Beyond these, and two for each state of a long line, projection is tried...

_CHEAP_PRODUCTS = 2e9  # ...or sooner, if they take more multiplications than this.

_MOST_JUMPS = 10**6
_SETTLED = 1e-9


class Tails(NamedTuple):
    """The distribution function, its complement and the density, at some times."""

    cdf: Array
    sf: Array
    pdf: Array


class _Projection:
    """The chain on a few vectors, accurate for times from `first` up to `SPAN` times that."""

    def __init__(self, alpha: Array, A: Matrix, exits: Array, first: float) -> None:
        self._shift = shift = 4 / first
        passage = Passage(A - shift * sp.eye_array(len(exits)), exits + shift)
        ended = []  # The chance that each vector ends within one step.

        def advance(x: Array) -> Array:
            stays = passage.left(x)
            ended.append(stays @ exits)
            return shift * stays

        times = np.geomspace(first, SPAN * first, 4)
        before = np.zeros((2, len(times)))
        self.error = math.inf
        for arnoldi, self._decays in projections(advance, alpha, shift):
            self._rates = self._decays.shapes @ ended * shift / self._decays.factors
            self._alive = self._decays.shapes @ arnoldi.basis.sum(axis=1)
            now = np.array(self(times)[:2])
            scales = np.abs(now) + np.array([[1e-300], [1e-6]])
            self.error = (
                0.0 if arnoldi.is_complete else float(np.abs((now - before) / scales).max())
            )
            before = now
            if self.error < _SETTLED:
                break

    def __call__(self, times: Array) -> Tails:
        left = self._decays.left(times)
        ended = self._decays.summed(times) @ self._rates
        return Tails(ended.real, (left @ self._alive).real, (left @ self._rates).real)


class AbsorptionTime:
    """The time until the chain (`alpha`, `A`) ends, by its `exits`."""

    def __init__(self, alpha: Array, A: Matrix, exits: Array) -> None:
        self._parts = alpha, A, exits
        self.rate = float(-A.diagonal().min())
        self._state = np.array(alpha)
        self._alive: list[float] = []
        self._ending: list[float] = []
        self._projections: dict[int, _Projection] = {}

    @cached_property
    def _operator(self) -> Operator:
        return as_operator(self._parts[1])

    @cached_property
    def _cheap_jumps(self) -> float:
        """The steps of uniformization beyond which a projection is tried."""
        alpha, A, _ = self._parts
        if isinstance(A, Operator):
            return np.inf
        affordable = max(_CHEAP_PRODUCTS / A.size, _CHEAP_JUMPS / 10)
        return float(min(_CHEAP_JUMPS + 2 * len(alpha), affordable))

    def __call__(self, times: Array) -> Tails:
        """Return the tails at these times. The start's mass at zero is left out."""
        return Tails(*np.maximum(np.column_stack([self._at(time) for time in times]), 0))

    def _at(self, time: float) -> Array:
        steps = self.rate * time
        if steps <= max(self._cheap_jumps, len(self._alive)):
            return self._uniformized(steps)
        octave = math.floor(math.log(time, SPAN))
        if octave not in self._projections:
            with np.errstate(all="ignore"):
                self._projections[octave] = _Projection(*self._parts, float(SPAN) ** octave)
        projection = self._projections[octave]
        if not projection.error < DOUBTFUL:
            if steps <= _MOST_JUMPS:
                return self._uniformized(steps)
            warn(f"The distribution near the time {time:.3g} may be off by {projection.error:.0e}.")
        return np.ravel(projection(np.array([time])))

    def _uniformized(self, steps: float) -> Array:
        if steps > _MOST_JUMPS:
            raise TooLargeError(f"This time needs {steps:.3g} steps; the limit is {_MOST_JUMPS:,}.")
        span = poisson_span(steps, 1e-16)
        first, end = span.start, span.stop
        weights = poisson_chances(np.array(span), steps)
        while len(self._alive) < end:
            self._alive.append(self._state.sum())
            self._ending.append(self._state @ self._parts[2] / self.rate)
            self._state = self._state + self._state @ self._operator / self.rate
        ending = np.array(self._ending[:end])
        ended = np.append(0, np.cumsum(ending[:-1]))
        by_step = np.array([ended[first:], self._alive[first:end], self.rate * ending[first:]])
        return np.asarray(by_step @ weights / weights.sum())
