"""Times that may be censored, truncated or weighted, as the terms of a likelihood."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import CensoredData

from kronmap.errors import InvalidModelError
from kronmap.fitting.univariate.points import Points
from kronmap.linalg.arrays import Array, real_array
from kronmap.models.checks import require_non_negative


class Terms(NamedTuple):
    """Each adds its weight times the logarithm of the chance of (low, high].

    That is the density where both are equal. A truncation has a negative weight.
    """

    low: Array
    high: Array
    weights: Array

    def binned(self, bins: int) -> "Terms":
        """Merge the terms whose ends share cells of a logarithmic grid. Each keeps their means."""
        ends = np.concatenate([self.low, self.high])
        ends = ends[(ends > 0) & (ends < np.inf)]
        edges = np.concatenate([[0], np.geomspace(ends.min(), ends.max(), bins), [np.inf]])
        cells = np.searchsorted(edges, self.low) * len(edges) + np.searchsorted(edges, self.high)
        kinds = 2 * (self.low == self.high) + (self.weights < 0)
        used = self.weights != 0
        _, which = np.unique((4 * cells + kinds)[used], return_inverse=True)
        weights = np.bincount(which, self.weights[used])
        low, high = (np.bincount(which, own[used] * self.weights[used]) for own in self[:2])
        return Terms(low / weights, high / weights, weights)


class Lifetimes(NamedTuple):
    """Each time lies between `low` and `high`, and was seen as it lay between `first` and `last`.

    Attributes:
        zeros: The weight of the times of 0, which are not among the others.
    """

    low: Array
    high: Array
    first: Array
    last: Array
    weights: Array
    zeros: float = 0.0

    @classmethod
    def of_points(cls, points: Points, count: float) -> "Lifetimes":
        """Return some points as a sample of this size."""
        never = np.full(len(points.x), np.inf)
        return cls(points.x, points.x, np.zeros(len(never)), never, count * points.weights)

    @property
    def is_complete(self) -> bool:
        """Whether no time is censored or truncated."""
        return bool((self.low == self.high).all() and not self._is_truncated.any())

    @property
    def positive(self) -> float:
        """The share of the times that are not 0."""
        return float(1 / (1 + self.zeros / self.weights.sum()))

    @property
    def _is_truncated(self) -> Array:
        return np.asarray((self.first > 0) | (self.last < np.inf))

    def in_units_of(self, unit: float) -> "Lifetimes":
        """Return the times divided by `unit`."""
        return Lifetimes._make([*(own / unit for own in self[:4]), *self[4:]])

    def terms(self) -> Terms:
        """Return the terms of the likelihood."""
        cut = self._is_truncated
        return Terms(
            np.append(self.low, self.first[cut]),
            np.append(np.minimum(self.high, self.last), self.last[cut]),
            np.append(self.weights, -self.weights[cut]),
        )

    def guessed(self) -> Array:
        """Return a value for each time, as if they were exponential."""
        is_open = self.high == np.inf
        seen = np.where(is_open, self.low, (self.low + self.high) / 2)
        return np.asarray(seen + is_open * (self.weights @ seen) / self.weights[~is_open].sum())


def _ends(data: Any) -> tuple[Array, Array]:
    if isinstance(data, CensoredData):  # It has no public way to its values.
        own = vars(data)
        exact, left, right = own["_uncensored"], own["_left"], own["_right"]
        low = np.concatenate([exact, 0 * left, right, own["_interval"][:, 0]])
        return low, np.concatenate([exact, left, np.inf + right, own["_interval"][:, 1]])
    if np.ndim(data) == 2 and np.shape(data)[1] == 2:
        low, high = np.asarray(data, float).T
        return real_array(low, "data", 1), high
    values = real_array(np.ma.filled(data, 0) if np.ma.is_masked(data) else data, "data", 1)
    return values, values


def _for_each(given: ArrayLike, name: str, data: Any, count: int) -> Array:
    values = np.asarray(given, float)
    if values.ndim and isinstance(data, CensoredData):
        raise InvalidModelError(
            f"CensoredData reorders its values, so they cannot be matched with {name}. Pass rows"
            " of a least and a greatest value instead."
        )
    if values.shape not in ((), (count,)) or not (values >= 0).all():
        raise InvalidModelError(f"{name} must be one number from 0, or one for each of the data.")
    return np.broadcast_to(values, count)


def lifetimes_of(data: Any, weights: ArrayLike | None, truncation: Any) -> Lifetimes:
    """Check the arguments of `fit_ph`."""
    low, high = _ends(data)
    require_non_negative(low, "data")
    if truncation is not None and not (
        isinstance(truncation, tuple | list) and len(truncation) == 2
    ):
        raise InvalidModelError("truncation must be a pair: the least and the greatest time seen.")
    first, last = (
        _for_each(default if own is None else own, "truncation", data, len(low))
        for own, default in zip(truncation or (None, None), (0, np.inf), strict=True)
    )
    counts = real_array(
        _for_each(1 if weights is None else weights, "weights", data, len(low)), "weights", 1
    )
    if np.ma.is_masked(data):
        counts = counts * ~np.ma.getmaskarray(data).reshape(len(low), -1).any(axis=1)
    is_wrong = ~((low <= high) & (first <= high) & (low <= last) & (first < last))
    for k in np.flatnonzero(is_wrong & (counts > 0))[:1]:
        raise InvalidModelError(
            f"data[{k}] lies from {low[k]:g} to {high[k]:g}, which cannot be with times seen from"
            f" {first[k]:g} to {last[k]:g}."
        )
    kept = (counts > 0) & (high > 0)
    if not (kept & (high < np.inf)).any():
        raise InvalidModelError("The sample has no positive value that has ended.")
    fields = np.maximum(low, first), high, first, last, counts
    return Lifetimes._make([*(own[kept] for own in fields), float(counts @ (high == 0))])
