"""A time that is known by its Laplace transform, and by that transform's power series at zero.

Tails come from the Euler algorithm of Abate and Whitt (1995): the trapezoidal rule on a vertical
line, with the alternating series summed by binomial averaging.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import binom

from kronmap.errors import warn
from kronmap.linalg.arrays import Array, dense
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import ME

#: Gives the first so many coefficients of a transform's power series about each of some points.
Expansion = Callable[[Array, int], Array]

_DAMPING = 23.0  # The rule's error is exp(-23); rounding grows by exp(23 / 2).
_AVERAGED = 14
_TERMS = (18, 40, 100, 250, 600)  # Before the averaging. Sharp distributions need more.
_ACCURACY = 1e-9  # Of a tail, relative to the chance of a positive time.
INVERSION_ERROR = 1e-7  # That of the usual quantiles.
_FEWEST_DIGITS = 1e3


def product(first: Array, second: Array) -> Array:
    """Multiply power series, whose coefficients lie along the last axis."""
    terms = first.shape[-1]
    return np.stack([(first[..., : j + 1] * second[..., j::-1]).sum(-1) for j in range(terms)], -1)


def expansion_of(law: ME) -> Expansion:
    """Return the expansion of a PH or an ME."""

    def expand(points: Array, terms: int) -> Array:
        shifted = points[:, None, None] * np.eye(law.order) - dense(law.A)
        columns = [np.linalg.solve(shifted, law.exit_rates)]
        for _ in range(terms - 1):
            columns.append(-np.linalg.solve(shifted, columns[-1][..., None])[..., 0])
        series = np.stack(columns, axis=1) @ law.alpha
        series[:, 0] += law.mass_at_zero
        return np.asarray(series)

    return expand


class Transformed(Distribution):
    """A time with an atom at zero, and the `expand`ed transform of the rest."""

    def __init__(self, expand: Expansion, at_zero: float) -> None:
        self.expand = expand
        self.at_zero = at_zero
        self._series = cache(lambda terms: expand(np.zeros(1), terms)[0].real)

    def __repr__(self) -> str:
        return f"<Distribution given by its transform: mean {self.mean():.6g}>"

    def plus(self, law: ME) -> "Transformed":
        """Return the sum with an independent time."""
        other = expansion_of(law)

        def expand(points: Array, terms: int) -> Array:
            added = other(points, terms)
            total = product(self.expand(points, terms), added) + self.at_zero * added
            total[:, 0] -= self.at_zero * law.mass_at_zero
            return total

        return Transformed(expand, self.at_zero * law.mass_at_zero)

    @property
    def _positive(self) -> float:
        return max(float(self._series(2)[0]), 0.0)

    def _moment(self, k: int) -> float:
        return float((-1) ** k * math.factorial(k) * self._series(k + 1)[k])

    def _inverted(self, x: float, transform: Callable[[Array], Array], unit: float) -> float:
        """Return a function's value from its transform, with an error below `_ACCURACY` units."""
        weights = binom(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
        values = np.zeros(0)
        for terms in _TERMS:
            steps = np.arange(len(values), terms + _AVERAGED + 2)
            found = transform((_DAMPING / 2 + 1j * np.pi * steps) / x).real * (-1.0) ** steps
            values = np.append(values, found)
            sums = np.exp(_DAMPING / 2) / x * (np.cumsum(values) - values[0] / 2)
            result = float(sums[terms + 1 :] @ weights)
            if abs(result - sums[terms:-1] @ weights) < _ACCURACY * unit:
                return result
        warn(f"The distribution at {x:.4g} is too sharp to be found accurately from its transform.")
        return result

    def _tail(self, x: float) -> float:
        if x == 0 or not self._positive:
            return self._positive
        tail = self._inverted(
            x, lambda s: (self._positive - self.expand(s, 1)[:, 0]) / s, self._positive
        )
        return min(max(tail, 0.0), self._positive)

    def _warn_if_lost(self, tails: Array) -> None:
        if (tails < _FEWEST_DIGITS * _ACCURACY * self._positive).any():
            warn(
                f"This distribution's tails are known to about {_ACCURACY * self._positive:.0e}, so"
                " one that small has few correct digits."
            )

    def _sf(self, x: Array) -> Array:
        tails = np.array([self._tail(point) for point in x])
        self._warn_if_lost(tails)
        return tails

    def _cdf(self, x: Array) -> Array:
        return np.array([1 - self._tail(point) for point in x])

    def _pdf(self, x: Array) -> Array:
        if not self._positive:
            return np.zeros(len(x))
        scale = self.mean() / self._positive
        points = np.maximum(x, 1e-9 * scale)
        unit = 1e3 * self._positive / scale
        densities = [self._inverted(p, lambda s: self.expand(s, 1)[:, 0], unit) for p in points]
        return np.array([max(density, 0.0) for density in densities])

    def _quantile(self, above: float) -> float:
        if above >= self._positive or above == 0:
            return np.inf if above < self._positive else 0.0
        self._warn_if_lost(np.array(above))

        @cache
        def excess(x: float) -> float:
            return math.log(max(self._tail(x), 1e-3 * above) / above)

        low = 0.0
        high = self.mean() / self._positive * math.log(self._positive / above)
        while excess(high) > 0:
            low = high
            high *= 2
        return float(brentq(excess, low, high, xtol=1e-12 * high, rtol=1e-9))

    def _quantiles(self, below: Array, above: Array) -> Array:
        return np.array([self._quantile(a) if 0 <= a <= 1 else np.nan for a in above])


def mixed(shares: Sequence[float], parts: Sequence[Transformed]) -> Transformed:
    """Return the time that is each part with its share."""

    def expand(points: Array, terms: int) -> Array:
        return np.tensordot(shares, [part.expand(points, terms) for part in parts], 1)

    return Transformed(expand, float(np.dot(shares, [part.at_zero for part in parts])))
