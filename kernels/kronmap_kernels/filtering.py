"""The forward and backward recursions of a hidden Markov chain (Rabiner, 1989).

The belief b_t is the distribution of the hidden state of row t, given the rows before it. Each
row multiplies it by a matrix M_t, and the likelihood is the product of the sums that are divided
out: b_(t+1) = b_t M_t / c_t. `forward` is that recursion. Its three kinds of rows differ only in
how M_t is held.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from kronmap_kernels.compiler import bare_vector_kernel, vector_kernel
from kronmap_kernels.markov import advance
from kronmap_kernels.rows import multiply, times

Array = NDArray[Any]
_SMALLEST_PRODUCT = 1e-100  # Probabilities are multiplied down to here, far from underflow.
_IMPOSSIBLE = 1e-305  # A smaller probability has no reciprocal.


class RegimeRows(NamedTuple):
    """Rows of a regime chain: M_t = diag(`data[t]`) P, where `data` holds the emissions.

    `filtered[t]` becomes the distribution of regime t, given the rows up to and including t.
    """

    data: Array
    P: Array
    filtered: Array


class PortRows(NamedTuple):
    """Rows of an explicit coupling: M_t is the Kronecker product of the densities, times G.

    Attributes:
        data: Row t holds each column's entry x exit matrix, flattened.
        shapes: The shapes of those matrices.
        indptr: With `indices` and `values`, G as a CSR matrix.
        work: Two spare rows, each as long as the longest partial product.
    """

    data: Array
    shapes: Array
    indptr: Array
    indices: Array
    values: Array
    work: Array


class GapRows(NamedTuple):
    """Gaps of a MAP: M_t = exp(D0 `data[t]`) D1. The other fields are those of `advance`."""

    data: Array
    U: Array
    powers: Array
    scales: Array
    D1: Array
    work: Array


def _regime_step(rows: Any, t: int, belief: Array) -> tuple[float, float]:
    filtered = rows.filtered[t]
    total = times(belief, rows.data[t], filtered)
    multiply(filtered, rows.P, belief)  # It need not wait for the division.
    times(belief, 1 / total, belief)
    times(filtered, 1 / total, filtered)
    return total, 0.0


def _port_step(rows: Any, t: int, belief: Array) -> tuple[float, float]:
    x = rows.work[0]
    y = rows.work[1]
    size = len(belief)
    for i in range(size):
        x[i] = belief[i]
        belief[i] = 0.0

    after = 1
    for k in range(len(rows.shapes)):
        after *= rows.shapes[k, 0]
    start = 0
    for k in range(len(rows.shapes)):
        m = rows.shapes[k, 0]
        n = rows.shapes[k, 1]
        after //= m
        before = size // (m * after)
        size = before * n * after
        _apply_column(rows.data[t, start:], before, m, n, after, x, y)
        x, y = y, x
        start += m * n

    for i in range(size):
        for p in range(rows.indptr[i], rows.indptr[i + 1]):
            belief[rows.indices[p]] += x[i] * rows.values[p]
    return _normalise(belief), 0.0


def _gap_step(rows: Any, t: int, belief: Array) -> tuple[float, float]:
    log_scale = advance(belief, rows.data[t], rows.U, rows.powers, rows.scales, rows.work)
    before_arrival = rows.work[0]
    times(belief, 1.0, before_arrival)
    multiply(before_arrival, rows.D1, belief)
    return _normalise(belief), log_scale


_STEPS = {RegimeRows: _regime_step, PortRows: _port_step, GapRows: _gap_step}


def _step(rows: Any, t: int, belief: Array) -> tuple[float, float]:
    """Move the belief over row t, and return c_t as (c, s) with c_t = c exp(s)."""
    return _STEPS[type(rows)](rows, t, belief)


@overload(_step, inline="always")  # type: ignore[untyped-decorator]
def _step_by_kind(rows: Any, t: int, belief: Array) -> Callable[..., tuple[float, float]]:
    return _STEPS[rows.instance_class]


@vector_kernel
def _apply_column(M: Array, before: int, m: int, n: int, after: int, x: Array, y: Array) -> None:
    """Set y to x (I(before) x M x I(after)), for a flattened m x n matrix M."""
    for i in range(before * n * after):
        y[i] = 0.0
    for entry in range(m * n):
        i = entry // n
        j = entry % n
        weight = M[entry]
        if weight != 0:
            for b in range(before):
                for r in range(after):
                    y[(b * n + j) * after + r] += weight * x[(b * m + i) * after + r]


@vector_kernel
def _normalise(x: Array) -> float:
    """Scale `x` to sum to one, and return what it summed to."""
    total = 0.0
    for j in range(len(x)):
        total += x[j]
    for j in range(len(x)):
        x[j] /= total
    return total


@bare_vector_kernel
def forward(rows: RegimeRows | PortRows | GapRows, belief: Array) -> float:
    """Return the log-likelihood of the rows; minus infinity as soon as one is impossible.

    `belief` is that of the first row, and becomes that of the row after the last. All arrays
    must be C-contiguous.
    """
    loglik = 0.0
    pending = 1.0  # A logarithm costs more than the rest of a row, so sums are multiplied first.
    for t in range(len(rows.data)):
        total, log_scale = _step(rows, t, belief)
        if not total > _IMPOSSIBLE:
            return -np.inf
        loglik += log_scale
        if _SMALLEST_PRODUCT < pending * total < 1 / _SMALLEST_PRODUCT:
            pending *= total
        else:
            loglik += math.log(pending) + math.log(total)
            pending = 1.0
    return loglik + math.log(pending)


@bare_vector_kernel
def backward(
    transposed: Array,
    emissions: Array,
    filtered: Array,
    message: Array,
    posterior: Array,
    ahead: Array,
) -> None:
    """Smooth a filtered chain, given the transpose of its matrix P.

    `message` is the likelihood of the rest of the trace given the state after the last row,
    and becomes the same for the first row. `emissions[t]` becomes the message into row t,
    scaled so that the expected transitions are `P * (filtered.T @ emissions)`. `ahead` is spare.
    """
    for t in range(len(emissions) - 1, -1, -1):
        multiply(message, transposed, ahead)
        row = posterior[t]
        scale = 1.0 / times(filtered[t], ahead, row)
        times(row, scale, row)
        times(ahead, emissions[t], ahead)
        times(message, scale, emissions[t])
        times(ahead, scale, message)


@bare_vector_kernel
def forward_by_matrices(matrices: Array, which: Array, beliefs: Array) -> float:
    """Return the log-likelihood of rows that each apply one of some matrices.

    `beliefs` starts with that of the first row, and receives the later ones, round and round.
    """
    loglik = 0.0
    for t in range(len(which)):
        following = beliefs[(t + 1) % len(beliefs)]
        multiply(beliefs[t % len(beliefs)], matrices[which[t]], following)
        total = _normalise(following)
        if not total > 0:
            return -np.inf
        loglik += math.log(total)
    return loglik


@vector_kernel
def slopes_by_matrices(matrices: Array, which: Array, beliefs: Array, out: Array) -> None:
    """Add the slope of that log-likelihood by each matrix, given the beliefs at all rows."""
    n = beliefs.shape[1]
    message, earlier = np.ones(n), np.empty(n)
    for t in range(len(which) - 1, -1, -1):
        total = 0.0
        for i in range(n):
            earlier[i] = 0.0
            for j in range(n):
                earlier[i] += matrices[which[t], i, j] * message[j]
            total += beliefs[t, i] * earlier[i]
        for i in range(n):
            for j in range(n):
                out[which[t], i, j] += beliefs[t, i] * message[j] / total
        for i in range(n):
            message[i] = earlier[i] / total
