"""The distribution of simulated times, held as a histogram of fixed size."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution
from kronmap_kernels.queues.tallies import BINS, BINS_PER_OCTAVE, OCTAVES


def bin_edges(scale: float) -> Array:
    """Return where each bin starts, and where the last one ends."""
    octaves, steps = np.divmod(np.arange(BINS), BINS_PER_OCTAVE)
    edges = scale * np.ldexp(1 + steps / BINS_PER_OCTAVE, octaves - OCTAVES // 2)
    edges[0] = 0.0
    return np.append(0.0, edges)


class Binned(Distribution):
    """A time from a histogram with bins under 0.4 % wide. A bin's commonest value is an atom.

    Args:
        bins: A histogram of `kronmap_kernels.queues.tallies`.
        sums: Those of its values and of their squares, which are exact.
        scale: What the values were divided by.
        again: Runs the simulation again, and returns every value.
    """

    def __init__(
        self, bins: Array, sums: Array, scale: float, again: Callable[[], Array] | None
    ) -> None:
        used = np.flatnonzero(bins["count"])
        edges = bin_edges(scale)
        elected = bins["elected"][used]
        votes = bins["votes"][used]
        rest = bins["count"][used] - votes
        low = np.minimum(edges[used], elected)
        high = np.maximum(edges[used + 1], elected)
        below = rest * (elected - low) / np.maximum(high - low, 1e-300)
        before = np.cumsum(bins["count"][used]) - bins["count"][used]

        self._count = int(bins["count"].sum())
        self._sums = float(sums["first"]), float(sums["second"])
        self._again = again
        # The distribution function, as a line through four points of each bin.
        self._times = np.maximum.accumulate(np.column_stack([low, elected, elected, high]).ravel())
        counts = before[:, None] + np.column_stack([0 * below, below, below + votes, rest + votes])
        self._below = counts.ravel() / self._count

    def __repr__(self) -> str:
        return f"<Distribution of {self._count:,} times: mean {self.mean():.6g}>"

    def __reduce__(self) -> tuple[object, ...]:
        return object.__new__, (Binned,), vars(self) | {"_again": None}

    @cached_property
    def values(self) -> Array:
        """Every time, in the order of arrival."""
        if self._again is None:
            raise AttributeError("The single values of a simulation are not kept in a copy.")
        return self._again()

    def _moment(self, k: int) -> float:
        if k <= len(self._sums):
            return self._sums[k - 1] / self._count
        return float(((self._times[1:] + self._times[:-1]) / 2) ** k @ np.diff(self._below))

    def _cdf(self, x: Array) -> Array:
        return _along(x * (1 + 1e-10), self._times, self._below, "right")

    def _sf(self, x: Array) -> Array:
        return 1 - self._cdf(x)

    def _pdf(self, x: Array) -> Array:
        width = 0.05 * np.maximum(x, 0.1 * self.mean())
        low = np.maximum(x - width, 0)
        return np.asarray((self._cdf(x + width) - self._cdf(low)) / (x + width - low + 1e-300))

    def _quantiles(self, below: Array, above: Array) -> Array:
        levels = np.maximum(below * (1 - 1e-14), 1e-300)
        times = _along(levels, self._below, self._times, "left")
        return np.where((below >= 0) & (above >= 0), times, np.nan)


def _along(x: Array, xs: Array, ys: Array, side: Literal["left", "right"]) -> Array:
    """Interpolate on a line that may rise straight up; `side` says which end counts there."""
    right = np.searchsorted(xs, x, side=side).clip(1, len(xs) - 1)
    width = xs[right] - xs[right - 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.where(width > 0, (x - xs[right - 1]) / width, x >= xs[right]).clip(0, 1)
    return np.asarray(ys[right - 1] + share * (ys[right] - ys[right - 1]))
