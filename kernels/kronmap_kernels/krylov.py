"""The vector steps of the iterations on a chain, each in one pass over memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import vector_kernel

Array = NDArray[Any]


@vector_kernel
def dot(a: Array, b: Array) -> float:
    """Return the inner product. `a` may hold small integers."""
    total = 0.0
    for i in range(len(b)):
        total += np.float64(a[i]) * b[i]
    return total


@vector_kernel
def add_multiple(x: Array, length: float, v: Array) -> None:
    """Add `length` v to x."""
    for i in range(len(x)):
        x[i] += length * v[i]


@vector_kernel
def jump(x: Array, length: float, change: Array) -> None:
    """Replace `change` by x + `length` `change`."""
    for i in range(len(x)):
        change[i] = x[i] + length * change[i]


@vector_kernel
def combined(x: Array, length: float, v: Array, out: Array) -> None:
    """Set `out` to x + `length` v."""
    for i in range(len(x)):
        out[i] = x[i] + length * v[i]


@vector_kernel
def multiply(x: Array, factors: Array) -> None:
    """Multiply each entry of x by its factor."""
    for i in range(len(x)):
        x[i] *= factors[i]


@vector_kernel
def move(
    x: Array, r: Array, z: Array, v: Array, length: float, w: Array | None
) -> tuple[float, float]:
    """Add `length` z to x, and `length` v to r. Returns the sum of |r|, and that of (w r)^2."""
    total = 0.0
    squares = 0.0
    for i in range(len(x)):
        x[i] += length * z[i]
        r[i] += length * v[i]
        total += abs(r[i])
        squares += np.float64(r[i] if w is None else w[i] * r[i]) ** 2
    return total, squares


@vector_kernel
def least_length(r: Array, v: Array, w: Array | None) -> tuple[float, float]:
    """Return the weighted inner products of v with r, and with itself."""
    along = 0.0
    size = 0.0
    for i in range(len(r)):
        weight = 1.0 if w is None else w[i]
        along += (weight * v[i]) * (weight * r[i])
        size += (weight * v[i]) ** 2
    return along, size


@vector_kernel
def turn(p: Array, r: Array, v: Array, keep: float, length: float) -> None:
    """Set the direction p to r + `keep` (p + `length` v)."""
    for i in range(len(p)):
        p[i] = r[i] + keep * (p[i] + length * v[i])


@vector_kernel
def relax(z: Array, product: Array, b: Array, stays: Array) -> None:
    """Make a Jacobi step on z Q = -b, given the `product` z Q and the damped 1 / rates."""
    for i in range(len(z)):
        z[i] += (product[i] + b[i]) * stays[i]


@vector_kernel
def remainder(
    y: Array, length: float, v: Array, multiple: float, x: Array, w: Array
) -> tuple[float, float]:
    """For d = y + `length` v - `multiple` x, return the sum of (w d)^2, and that of |d|."""
    squares = 0.0
    total = 0.0
    for i in range(len(y)):
        d = y[i] + length * v[i] - multiple * x[i]
        squares += (w[i] * d) ** 2
        total += abs(d)
    return squares, total


@vector_kernel
def rescaled(x: Array, scale: float, out: Array) -> None:
    """Set `out` to `scale` x, in its own precision."""
    for i in range(len(x)):
        out[i] = scale * x[i]


@vector_kernel
def weigh(x: Array, rates: Array, rarest: float, out: Array) -> None:
    """Set `out` to 1 / (rate x^(11/16)), for which roots suffice."""
    for i in range(len(x)):
        root = np.sqrt(np.float32(max(x[i], rarest)))
        eighth = np.sqrt(np.sqrt(root))
        out[i] = 1 / (rates[i] * (root * eighth * np.sqrt(eighth)))


@vector_kernel
def imbalances(x: Array, r: Array, rates: Array, w: Array) -> tuple[float, float, float, float]:
    """Return the sums of x rate, |r|, (w r)^2 and |r| / rate. Infinite rates do not count."""
    flow = total = squares = moved = 0.0
    for i in range(len(x)):
        flow += x[i] * rates[i] if rates[i] < np.inf else 0.0
        total += abs(r[i])
        squares += (w[i] * r[i]) ** 2
        moved += abs(r[i]) / rates[i]
    return flow, total, squares, moved
