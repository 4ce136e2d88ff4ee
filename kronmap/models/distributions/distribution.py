"""What every distribution on the positive axis can do, given its moments and its tails."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array, Numbers, numbers, whole_number

#: Is shown some times and the chance of exceeding each, and may warn that they are unsure.
TailCheck = Callable[[Array, Array], None]

_LOG_RANGE = 690.0  # Quantiles are sought between exp(-690) and exp(690).


class Distribution(ABC):
    """A distribution on [0, inf) with the methods of `scipy.stats`. All are vectorised."""

    _check: TailCheck | None = None

    @abstractmethod
    def _moment(self, k: int) -> float: ...

    @abstractmethod
    def _pdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    def _atoms(self) -> Array:
        """Return the values that may have a probability of their own."""
        return np.zeros(1)

    def moment(self, k: Any) -> Numbers:
        """Return E[X^k], for one whole number or several."""
        values = [whole_number(order, "The order of a moment") for order in np.ravel(k).tolist()]
        return numbers([self._moment(n) if n else 1.0 for n in values], np.shape(k))

    def mean(self) -> float:
        """Return the mean."""
        return self._moment(1)

    def var(self) -> float:
        """Return the variance."""
        return self._moment(2) - self._moment(1) ** 2

    def std(self) -> float:
        """Return the standard deviation."""
        return float(np.sqrt(max(self.var(), 0.0)))

    def scv(self) -> float:
        """Return the squared coefficient of variation."""
        return self.var() / self.mean() ** 2

    def median(self) -> float:
        """Return the median."""
        return float(self.ppf(0.5))

    def pdf(self, x: ArrayLike) -> Numbers:
        """Return the density. A value with a probability of its own is not part of it."""
        return on_axis(self._pdf, x, 0.0, 0.0)

    def _checked(self, x: ArrayLike, tails: ArrayLike) -> None:
        times = np.ravel(np.asarray(x, float))
        inside = (times >= 0) & (times < np.inf)
        if self._check is not None and inside.any():
            self._check(times[inside], np.ravel(tails)[inside])

    def cdf(self, x: ArrayLike) -> Numbers:
        """Return P(X <= x)."""
        below = on_axis(self._cdf, x, 0.0, 1.0)
        if self._check is not None:  # Near 1, only its first digits matter.
            self._checked(np.where(below < 0.999, x, np.nan), 1 - below)
        return below

    def sf(self, x: ArrayLike) -> Numbers:
        """Return P(X > x), accurate where it is tiny."""
        above = on_axis(self._sf, x, 1.0, 0.0)
        if self._check is not None:
            self._checked(x, above)
        return above

    def hazard(self, x: ArrayLike) -> Numbers:
        """Return the hazard rate, `pdf / sf`, also where both are too small for floating point."""
        return on_axis(self._hazard, x, 0.0, np.nan)

    def _hazard(self, x: Array) -> Array:
        above = self._sf(x)
        with np.errstate(invalid="ignore", divide="ignore"):
            rates = self._pdf(x) / above
        far = above < 1e-250
        if far.any():
            rates[far] = self._far_hazard(x[far])
        return np.asarray(rates)

    def _far_hazard(self, x: Array) -> Array:
        return np.full(len(x), np.nan)

    def ppf(self, q: ArrayLike) -> Numbers:
        """Return the least x with P(X <= x) >= q."""
        q = np.asarray(q, float)
        return self._checked_quantiles(q, 1 - q)

    def isf(self, q: ArrayLike) -> Numbers:
        """Return the least x with P(X > x) <= q."""
        q = np.asarray(q, float)
        return self._checked_quantiles(1 - q, q)

    def _checked_quantiles(self, below: Array, above: Array) -> Numbers:
        x = self._quantiles(np.ravel(below), np.ravel(above))
        if self._check is not None:
            self._checked(np.where(x > 0, x, np.nan), above)
        return numbers(x, np.shape(below))

    def _quantiles(self, below: Array, above: Array) -> Array:
        """Solve in the logarithm of whichever tail is the smaller."""
        out = np.full(len(below), np.nan)
        valid = (below >= 0) & (above >= 0)
        lower = below <= 0.5
        origin = np.zeros(1)
        zero = np.where(lower, below <= self._cdf(origin), above >= self._sf(origin))
        out[valid & zero] = 0.0
        out[valid & ~zero & (above == 0)] = self._largest()
        todo = valid & np.isnan(out)
        for tail, level, sign, side in (
            (self._cdf, below, 1, lower),
            (self._sf, above, -1, ~lower),
        ):
            if (todo & side).any():
                out[todo & side] = _invert(tail, level[todo & side], sign, self.mean())
        for atom in self._atoms():
            out[np.isclose(out, atom, rtol=1e-10, atol=0)] = atom
        return out

    def _largest(self) -> float:
        return np.inf


def shifted_moment(time: Distribution, shift: float, k: int) -> float:
    """Return E[(X + shift)^k], by the binomial theorem."""
    return float(sum(math.comb(k, j) * shift ** (k - j) * time.moment(j) for j in range(k + 1)))


def on_axis(
    function: Callable[[Array], Array], x: ArrayLike, before: float, after: float
) -> Numbers:
    """Apply `function` to the finite x >= 0, with the given values left and right of those."""
    x = np.asarray(x, float)
    out = np.where(x < 0, before, np.where(x == np.inf, after, np.nan))
    inside = (x >= 0) & (x < np.inf)
    if inside.any():
        out[inside] = function(x[inside])
    return out[()]


def _invert(tail: Callable[[Array], Array], levels: Array, sign: int, mean: float) -> Array:
    from scipy.optimize.elementwise import find_root

    def excess(log_x: Array, level: Array) -> Array:
        values = np.maximum(tail(np.exp(log_x).ravel()), 1e-320).reshape(log_x.shape)
        difference = sign * (np.log(values) - np.log(level))
        reached = difference > -1e-15  # A tie counts as reached, so the least x is found.
        return np.asarray(difference + 2e-15 * reached)

    low, high = np.full((2, len(levels)), np.log(mean))
    for edge, direction in ((low, -1), (high, 1)):
        step = 1.0
        while (move := (direction * excess(edge, levels) < 0) & (abs(edge) < _LOG_RANGE)).any():
            edge[move] = np.clip(edge[move] + direction * step, -_LOG_RANGE, _LOG_RANGE)
            step *= 1.5
    tolerances = {"xatol": 2e-14, "xrtol": 4e-16, "fatol": 0.0, "frtol": 0.0}
    result = find_root(excess, (low, high), args=(levels,), tolerances=tolerances)  # type: ignore[call-overload]
    if not (result.success | (low == -_LOG_RANGE)).all():
        raise ConvergenceError(
            "A quantile was not found: the distribution function is not monotone."
        )
    return np.where(result.success, np.exp(result.x), 0.0)


def set_check(distribution: Distribution, check: TailCheck) -> None:
    """Have each tail probability and each quantile of an approximation checked."""
    distribution._check = check  # noqa: SLF001
