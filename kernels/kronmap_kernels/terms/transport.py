"""Sharing one distribution among regimes so that each gets a given mean."""

from typing import Any

from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel

Array = NDArray[Any]


@kernel
def _window(values: Array, left: Array, start: float, mass: float, out: Array) -> float:
    """Set `out` to the part of `left` between two quantiles, and return its total value."""
    below = total = 0.0
    for b in range(len(values)):
        out[b] = max(min(below + left[b], start + mass) - max(below, start), 0.0)
        total += out[b] * values[b]
        below += left[b]
    return total


@kernel
def share_by_means(values: Array, weights: Array, means: Array, shares: Array, out: Array) -> None:
    """Give each regime in turn the window of what is left of the rising `values` that has its mean.

    This is the shadow coupling of Beiglboeck and Juillet. It is exact whenever any coupling is.
    """
    left = weights.copy()
    for s in range(len(shares)):
        low = 0.0
        high = max(left.sum() - shares[s], 0.0)
        for _ in range(44):
            middle = (low + high) / 2
            if _window(values, left, middle, shares[s], out[s]) < means[s] * shares[s]:
                low = middle
            else:
                high = middle
        for b in range(len(left)):
            left[b] = max(left[b] - out[s, b], 0.0)
