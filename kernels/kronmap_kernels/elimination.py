"""Gaussian elimination of a Markov chain, without subtraction (Grassmann, Taksar and Heyman, 1985).

States go from the last to the first. A state's *pivot* is the sum of its moves to the states that
are left, and of its exit. No diagonal entry is read.

A band matrix is held flat, with entry (i, j) at `data[i * width + j]`. State k is linked to no
state below `lows[k]`, and `lows` never falls.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel, vector_kernel
from kronmap_kernels.krylov import add_multiple

Array = NDArray[Any]
_SMALLEST = 1e-305  # Entries below this are dropped, as denormal numbers are slow.


@vector_kernel
def eliminate_panel(
    data: Array, width: int, low: int, first: int, end: int, exits: Array, pivots: Array
) -> None:
    """Eliminate the states from `first` up to `end`, but leave the moves among `low` to `first`.

    Each one's moves to earlier states, and its exit, are divided by its pivot.
    """
    for k in range(end - 1, first - 1, -1):
        onward = data[k * width + low : k * width + k]
        pivots[k] = max(exits[k] + onward.sum(), _SMALLEST)
        exits[k] /= pivots[k]
        for j in range(len(onward)):
            onward[j] = onward[j] / pivots[k] if onward[j] > _SMALLEST else 0.0
        for i in range(first, k):
            share = data[i * width + k]
            if share > _SMALLEST:
                add_multiple(data[i * width + low : i * width + k], share, onward)
                exits[i] += share * exits[k]
    for i in range(low, first):
        row = data[i * width + first : i * width + end]
        for k in range(end - 1, first - 1, -1):
            share = row[k - first]
            if share > _SMALLEST:
                add_multiple(row[: k - first], share, data[k * width + first : k * width + k])
                exits[i] += share * exits[k]
            else:
                row[k - first] = 0.0


@vector_kernel
def unfold(data: Array, width: int, lows: Array, pivots: Array, x: Array) -> float:
    """Set `x` to a multiple of the stationary vector. Returns the least positive entry."""
    least = np.inf
    high = 0
    x[:] = 0.0
    x[0] = 1.0
    for i in range(len(x)):
        while high < len(x) and lows[high] <= i:
            high += 1
        if i:
            x[i] /= pivots[i]
        add_multiple(x[i + 1 : high], x[i], data[i * width + i + 1 : i * width + high])
        for entry in data[i * width + lows[i] : i * width + high]:
            least = min(least, entry if entry > 0 else np.inf)
    return least


@kernel
def log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b))."""
    top = max(a, b)
    if top == -np.inf or abs(a - b) > 40:
        return top
    return top + math.log1p(math.exp(-abs(a - b)))


@kernel
def unfold_logs(
    data: Array, width: int, lows: Array, pivots: Array, log_extra: float, logs: Array
) -> None:
    """Do as `unfold`, in logarithms, with an extra flow into each state."""
    high = 0
    logs[:] = log_extra
    logs[0] = 0.0
    for i in range(len(logs)):
        while high < len(logs) and lows[high] <= i:
            high += 1
        if i:
            logs[i] -= math.log(pivots[i])
        for k in range(i + 1, high):
            if data[i * width + k] > 0:
                logs[k] = log_add(logs[k], logs[i] + math.log(data[i * width + k]))


@kernel
def stationary_logs(A: Array, logs: Array) -> None:
    """Solve a small chain whose rates are given as logarithms; destroys `A`."""
    for k in range(len(A) - 1, 0, -1):
        pivot = -np.inf
        for j in range(k):
            pivot = log_add(pivot, A[k, j])
        for i in range(k):
            A[i, k] -= pivot
            if A[i, k] > -np.inf:
                for j in range(k):
                    A[i, j] = log_add(A[i, j], A[i, k] + A[k, j])
    logs[0] = 0.0
    for k in range(1, len(A)):
        logs[k] = -np.inf
        for i in range(k):
            logs[k] = log_add(logs[k], logs[i] + A[i, k])
