"""The distribution of the time at which a large chain ends.

Short times are reached by uniformization. A long time t would take too many steps, so the chain is
projected on the vectors alpha B^j, where B = s inv(s I - A) advances it by an exponential time of
about t / 10 (van den Eshof and Hochbruck, 2006). Whatever is faster than that vanishes from B, so
a few vectors do. An eigenvalue z of B stands for the decay rate s (1 / z - 1).
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.errors import warn
from kronmap.linalg.arrays import Array, Matrix
from kronmap.linalg.markov.chain import Chain
from kronmap.linalg.markov.passage import Passage
from kronmap.linalg.markov.storages import jumps
from kronmap.linalg.markov.transient import poisson_weights
from kronmap.linalg.operators.operator import Operator, as_operator

_CHEAP_JUMPS = 10_000  # Beyond these, and two for each state of a long line, projection is tried...

_CHEAP_PRODUCTS = 2e9  # ...or sooner, if they take more multiplications than this.

_MOST_VECTORS = 40
_SETTLED = 1e-9
_DOUBTFUL = 1e-6
_OCTAVES = 3  # Times within a factor of 2^3 share one projection.


class Tails(NamedTuple):
    """The distribution function, its complement and the density, at some times."""

    cdf: Array
    sf: Array
    pdf: Array


class _ShiftInvertArnoldi:
    """The chain on a few vectors, accurate for times from `first` up to 2^`_OCTAVES` times that."""

    def __init__(self, alpha: Array, A: Matrix, exits: Array, first: float) -> None:
        self._shift = 4 / first
        shifted = A - self._shift * sp.eye_array(len(exits))
        passage = Passage(shifted, exits + self._shift)
        self._size = np.linalg.norm(alpha)
        basis = [alpha / self._size]
        H = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS))
        ended = []  # The chance that each vector ends within one step of B.
        times = first * 2.0 ** np.arange(_OCTAVES + 1)
        before = np.zeros((2, len(times)))
        for m in range(1, _MOST_VECTORS + 1):
            stays = passage.left(basis[-1])
            ended.append(stays @ exits)
            following = self._shift * stays
            for _ in range(2):
                parts = [vector @ following for vector in basis]
                H[:m, m - 1] += parts
                following = following - np.dot(parts, basis)
            H[m, m - 1] = np.linalg.norm(following)

            self._diagonalise(H[:m, :m].T, np.array(ended), np.sum(basis, axis=1))
            now = np.array(self(times)[:2])
            scales = np.abs(now) + np.array([[1e-300], [1e-6]])
            self.error = float(np.abs((now - before) / scales).max())
            before = now
            if H[m, m - 1] < 1e-14:  # The vectors hold all that is left after one step.
                self.error = 0.0
            if self.error < _SETTLED:
                break
            basis.append(following / H[m, m - 1])

    def _diagonalise(self, H: Array, ended: Array, alive: Array) -> None:
        z, modes = np.linalg.eig(H)
        z = np.where(np.abs(z) < 1e-10, 1e-10, z).astype(complex)
        decays = 1 / z - 1
        self._z = z
        self._decays = np.where(decays.real < -1e-3, 1e10, decays)  # These are fast modes' noise.
        weights = self._size * modes[0]
        self._ended = weights * np.linalg.solve(modes, ended)
        self._alive = weights * np.linalg.solve(modes, alive)

    def __call__(self, times: Array) -> Tails:
        steps = self._shift * times[:, None]
        exponents = -steps * self._decays
        lasting = np.abs(exponents) < 1e-14
        summed = np.where(lasting, steps, -np.expm1(exponents) / np.where(lasting, 1, 1 - self._z))
        left = np.exp(exponents)
        density = left @ (self._ended * self._shift / self._z)
        return Tails((summed @ self._ended).real, (left @ self._alive).real, density.real)


class AbsorptionTime:
    """The time until the chain (`alpha`, `A`) ends, by its `exits`."""

    def __init__(self, alpha: Array, A: Matrix, exits: Array) -> None:
        self._parts = alpha, A, exits
        self.rate = float(-A.diagonal().min())
        self._state = np.array(alpha)
        self._alive: list[float] = []
        self._ending: list[float] = []
        self._projections: dict[int, _ShiftInvertArnoldi] = {}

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
        octave = math.floor(math.log2(time) / _OCTAVES)
        if octave not in self._projections:
            with np.errstate(all="ignore"):
                self._projections[octave] = _ShiftInvertArnoldi(
                    *self._parts, 2.0 ** (_OCTAVES * octave)
                )
        projection = self._projections[octave]
        if not projection.error < _DOUBTFUL:
            if steps <= Chain.most_jumps:
                return self._uniformized(steps)
            warn(f"The distribution near the time {time:.3g} may be off by {projection.error:.0e}.")
        return np.ravel(projection(np.array([time])))

    def _uniformized(self, steps: float) -> Array:
        first, weights = poisson_weights(steps, 1e-16)
        end = first + len(weights)
        states = jumps(self._operator, self.rate, self._state)
        next(states)
        while len(self._alive) < end:
            alive = self._state.sum()
            ending_now = self._state @ self._parts[2] / self.rate
            self._state = next(states).copy()
            self._alive.append(alive)
            self._ending.append(ending_now)
        ending = np.array(self._ending[:end])
        ended = np.append(0, np.cumsum(ending[:-1]))
        by_step = np.array([ended[first:], self._alive[first:end], self.rate * ending[first:]])
        return np.asarray(by_step @ weights)
