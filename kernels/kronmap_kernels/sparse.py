"""Sparse factors too large for a tile, and triangular Kronecker sums and products."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel, vector_kernel

Array = NDArray[Any]


@vector_kernel
def apply_sparse(
    indptr: Array,
    indices: Array,
    values: Array,
    x: Array,
    y: Array,
    add: bool,
    first: int,
    end: int,
) -> None:
    """Set or add `y[l, j, :] = sum_i x[l, i, :] A[i, j]` for j in [first, end); A is CSC."""
    for slab in range(x.shape[0]):
        for j in range(first, end):
            if x.shape[2] == 1:
                total = y[slab, j, 0] if add else y.dtype.type(0)
                for p in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
                    total += values[p] * x[slab, np.uint64(indices[p]), 0]
                y[slab, j, 0] = total
                continue
            if not add:
                for r in range(x.shape[2]):
                    y[slab, j, r] = 0
            for p in range(indptr[j], indptr[j + 1]):
                a = values[p]
                i = indices[p]
                for r in range(x.shape[2]):
                    y[slab, j, r] += a * x[slab, i, r]


@kernel
def _places(orders: Array) -> tuple[Array, Array]:
    """Return where each flattened block starts, and the stride of its axis in the vector."""
    count = len(orders)
    starts = np.zeros(count, np.int64)
    strides = np.ones(count, np.int64)
    for k in range(1, count):
        starts[k] = starts[k - 1] + orders[k - 1] ** 2
        strides[count - 1 - k] = strides[count - k] * orders[count - k]
    return starts, strides


@kernel
def solve_triangular_sum(blocks: Array, orders: Array, shift: complex, b: Array) -> None:
    """Overwrite `b` with the solution of (T_1 + ... + T_K + shift) x = b, a Kronecker sum.

    `blocks` holds the upper triangular T_k, flattened one after the other. Entries are
    solved from the last to the first; a finished sub-block is removed from those before it
    in one sweep.
    """
    count = len(orders)
    starts, strides = _places(orders)
    digits = orders - 1
    pivots = np.empty(count + 1, b.dtype)  # Running sums of the diagonal entries.
    pivots[0] = shift
    changed = 0
    for place in range(len(b) - 1, -1, -1):
        for k in range(changed, count):
            pivots[k + 1] = pivots[k] + blocks[starts[k] + digits[k] * (orders[k] + 1)]
        b[place] /= pivots[count]
        changed = count - 1
        while changed > 0 and digits[changed] == 0:
            digits[changed] = orders[changed] - 1
            changed -= 1
        j = digits[changed]
        stride = strides[changed]
        for i in range(j):
            a = blocks[starts[changed] + i * orders[changed] + j]
            if a != 0:
                earlier = place - (j - i) * stride
                for r in range(stride):
                    b[np.uint64(earlier + r)] -= a * b[np.uint64(place + r)]
        digits[changed] -= 1


@kernel
def solve_triangular_product(blocks: Array, orders: Array, shift: complex, b: Array) -> None:
    """Overwrite `b` with the solution of (T_1 x ... x T_K + shift) x = b, a Kronecker product.

    The arguments are those of `solve_triangular_sum`. For each k, `images` holds the part of x
    that is under way, times the factors from k on. A finished one is passed to the level above.
    """
    count = len(orders)
    starts, strides = _places(orders)
    images = np.zeros(strides.sum(), b.dtype)
    firsts = np.cumsum(strides) - strides  # Of the image that level k takes from below.
    digits = orders - 1
    scales = np.ones(count + 1, b.dtype)  # Running products of the diagonal entries.
    changed = 0
    for place in range(len(b) - 1, -1, -1):
        for k in range(changed, count):
            scales[k + 1] = scales[k] * blocks[starts[k] + digits[k] * (orders[k] + 1)]
        b[place] /= scales[count] + shift
        images[-1] = b[place]
        for k in range(count - 1, -1, -1):
            j, stride, below = digits[k], strides[k], firsts[k]
            for i in range(j + 1):
                a = blocks[starts[k] + i * orders[k] + j]
                for r in range(stride if i < j else 0):
                    b[place - (j - i) * stride + r] -= scales[k] * a * images[below + r]
                for r in range(stride if k else 0):
                    images[firsts[k - 1] + i * stride + r] += a * images[below + r]
            for r in range(stride):
                images[below + r] = 0
            changed = k
            digits[k] = j - 1 if j else orders[k] - 1
            if j:
                break
