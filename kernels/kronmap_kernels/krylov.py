"""The vector steps of the iterations on a chain, each in one pass over memory."""

from typing import Any

from numpy.typing import NDArray

from kronmap_kernels.compiler import vector_kernel

Array = NDArray[Any]


@vector_kernel
def dot(a: Array, b: Array) -> float:
    """Return the inner product. `a` may hold small integers."""
    total = 0.0
    for i in range(len(b)):
        total += a[i] * b[i]
    return total


@vector_kernel
def add_multiple(x: Array, length: float, v: Array) -> None:
    """Add `length` v to x."""
    for i in range(len(x)):
        x[i] += length * v[i]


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
        squares += (r[i] if w is None else w[i] * r[i]) ** 2
    return total, squares


@vector_kernel
def least_length(r: Array, v: Array, w: Array | None) -> float:
    """Return the multiple of v that leaves the least sum of (w r)^2, when added to r."""
    along = 0.0
    size = 0.0
    for i in range(len(r)):
        weight = 1.0 if w is None else w[i]
        along += (weight * v[i]) * (weight * r[i])
        size += (weight * v[i]) ** 2
    return -along / size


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
def remainder(y: Array, x: Array, multiple: float, w: Array) -> tuple[float, float]:
    """For d = y - `multiple` x, return the sum of (w d)^2, and that of |d|."""
    squares = 0.0
    total = 0.0
    for i in range(len(y)):
        d = y[i] - multiple * x[i]
        squares += (w[i] * d) ** 2
        total += abs(d)
    return squares, total


@vector_kernel
def rescaled(x: Array, scale: float, out: Array) -> None:
    """Set `out` to `scale` x, in its own precision."""
    for i in range(len(x)):
        out[i] = scale * x[i]
