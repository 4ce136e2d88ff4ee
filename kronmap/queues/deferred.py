"""Distributions whose mean is at hand, while all else is computed only when it is asked for."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.counts import Count
from kronmap.models.distributions.distribution import Distribution


class Deferred(Distribution):
    """A time with this mean, and the distribution that `make` gives."""

    def __init__(self, mean: float, make: Callable[[], Distribution]) -> None:
        self._mean = float(mean)
        self._make = make

    def __repr__(self) -> str:
        return f"<Distribution with mean {self._mean:.6g}>"

    @cached_property
    def _made(self) -> Distribution:
        return self._make()

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else float(self._made.moment(k))

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self._made.pdf(x))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._made.cdf(x))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._made.sf(x))

    def _quantiles(self, below: Array, above: Array) -> Array:
        times = np.full(len(below), np.nan)
        for side, inverse, levels in ((below <= 0.5, "ppf", below), (below > 0.5, "isf", above)):
            if side.any():
                times[side] = getattr(self._made, inverse)(levels[side])
        return times

    @property
    def values(self) -> Array:
        """Every time, if the distribution is one of simulated times."""
        return self._made.values  # type: ignore[attr-defined, no-any-return]


class DeferredCount(Count, Deferred):
    """A count with this mean, whose distribution is solved when it is first used."""

    def _tail(self, k: int) -> float:
        return float(self._made.sf(k))
