"""Small Markov chains: stationary vectors, and likelihoods by the forward recursion."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import vector_kernel
from kronmap_kernels.rows import multiply, times

Array = NDArray[Any]
_RESCALE = 1e100  # Unnormalised probabilities are kept below this, far from overflow.
_IMPOSSIBLE = 1e-305  # A smaller probability has no reciprocal.


@vector_kernel
def gth(A: Array, x: Array) -> None:
    """Set `x` to a multiple of the stationary vector of an irreducible chain; destroys `A`.

    This is the elimination of Grassmann, Taksar and Heyman. It reads no diagonal entry and
    never subtracts, so every probability has full relative accuracy.
    """
    for k in range(len(A) - 1, 0, -1):
        pivot, total = A[k], 0.0
        for j in range(k):
            total += pivot[j]
        for i in range(k):
            row = A[i]
            share = row[k] / total
            row[k] = share
            if share != 0:
                for j in range(k):
                    row[j] += share * pivot[j]
    x[0] = 1.0
    for k in range(1, len(A)):
        total = 0.0
        for i in range(k):
            total += x[i] * A[i, k]
        x[k] = total
        if total > _RESCALE:
            for i in range(k + 1):
                x[i] /= total


@vector_kernel
def _normalise(x: Array) -> float:
    """Scale `x` to sum to one, and return the logarithm of its sum."""
    total = 0.0
    for j in range(len(x)):
        total += x[j]
    if not total > 0:
        return -np.inf
    for j in range(len(x)):
        x[j] /= total
    return math.log(total)


@vector_kernel
def forward(P: Array, emissions: Array, belief: Array, filtered: Array) -> float:
    """Filter a hidden chain, and return the log-likelihood.

    `belief` is the distribution of the first row's state, and becomes that of the row after
    the last. `filtered[t]` becomes the distribution of state t given the rows up to t.
    No emission may exceed 1.
    """
    P, loglik, pending = np.ascontiguousarray(P), 0.0, 1.0
    for t in range(len(emissions)):
        row = filtered[t]
        total = times(belief, emissions[t], row)
        if not total > _IMPOSSIBLE:
            return -np.inf
        times(row, 1 / total, row)
        multiply(row, P, belief)
        if pending * total < 1 / _RESCALE:  # A logarithm costs more than the rest of a row.
            loglik, pending = loglik + math.log(pending) + math.log(total), 1.0
        else:
            pending *= total
    return loglik + math.log(pending)


@vector_kernel
def backward(
    transposed: Array, emissions: Array, filtered: Array, message: Array, posterior: Array
) -> None:
    """Smooth a filtered chain, given the transpose of its matrix P.

    `message` is the likelihood of the rest of the trace given the state after the last row,
    and becomes the same for the first row. `emissions[t]` becomes the message into row t,
    scaled so that the expected transitions are `P * (filtered.T @ emissions)`.
    """
    ahead = np.empty_like(message)
    for t in range(len(emissions) - 1, -1, -1):
        multiply(message, transposed, ahead)
        row = posterior[t]
        scale = 1.0 / times(filtered[t], ahead, row)
        times(row, scale, row)
        times(ahead, scale, ahead)
        times(ahead, emissions[t], ahead)
        times(message, scale, emissions[t])
        times(ahead, 1.0, message)


@vector_kernel
def forward_ports(
    densities: Array, shapes: Array, indptr: Array, indices: Array, values: Array, belief: Array
) -> float:
    """Filter an explicit coupling, given as a CSR matrix, and return the log-likelihood.

    Row t of `densities` holds each column's entry x exit matrix, flattened; `shapes` has their
    shapes. `belief` is over memory and entry ports, and is updated.
    """
    longest = size = len(belief)
    for k in range(len(shapes)):
        size = size // shapes[k, 0] * shapes[k, 1]
        longest = max(longest, size)
    x, y, loglik = np.empty(longest), np.empty(longest), 0.0
    for t in range(len(densities)):
        size = after = len(belief)
        for i in range(size):
            x[i] = belief[i]
            belief[i] = 0.0
        start, after = 0, 1
        for k in range(len(shapes)):
            after *= shapes[k, 0]
        for k in range(len(shapes)):
            m, n = shapes[k, 0], shapes[k, 1]
            after //= m
            before = size // (m * after)
            size = before * n * after
            for i in range(size):
                y[i] = 0.0
            for entry in range(m * n):
                a, i, j = densities[t, start + entry], entry // n, entry % n
                if a != 0:
                    for b in range(before):
                        for r in range(after):
                            y[(b * n + j) * after + r] += a * x[(b * m + i) * after + r]
            x, y, start = y, x, start + m * n
        for i in range(size):
            for p in range(indptr[i], indptr[i + 1]):
                belief[indices[p]] += x[i] * values[p]
        loglik += _normalise(belief)
    return loglik


@vector_kernel
def advance(x: Array, time: float, U: Array, powers: Array, scales: Array, work: Array) -> float:
    """Replace `x` by `x @ expm((U - I) time)`, divided by the exponential of the result.

    Row i of the exponential at time 2^j is `exp(scales[j, i]) * powers[j, i]`. `work` has two
    spare rows.
    """
    whole, log_scale, level = np.floor(time), 0.0, 0
    rest, term, following = time - whole, work[0], work[1]
    while whole > 0:
        half = np.floor(whole / 2)
        if whole > 2 * half:
            top = -np.inf
            for i in range(len(x)):
                if x[i] != 0:
                    top = max(top, scales[level, i] + math.log(abs(x[i])))
            for i in range(len(x)):
                term[i] = x[i] * math.exp(min(scales[level, i] - top, 700.0))
            multiply(term, powers[level], x)
            log_scale += top
        whole, level = half, level + 1
    for i in range(len(x)):
        term[i] = x[i]
    for k in range(1, len(x) + 40):
        multiply(term, U, following)
        settled = True
        for i in range(len(x)):
            term[i] = following[i] * rest / k
            x[i] += term[i]
            settled &= abs(term[i]) <= 1e-17 * abs(x[i])
        if settled:
            break
    return log_scale - rest  # type: ignore[no-any-return]


@vector_kernel
def forward_gaps(
    gaps: Array, U: Array, powers: Array, scales: Array, D1: Array, belief: Array
) -> float:
    """Return the log-likelihood of a MAP's gaps, in the time unit of `advance`."""
    work, x, loglik = np.empty((2, len(belief))), belief.copy(), 0.0
    D1 = np.ascontiguousarray(D1)
    for time in gaps:
        loglik += advance(x, time, U, powers, scales, work)
        multiply(x, D1, belief)
        step = _normalise(belief)
        if step == -np.inf:
            return step
        loglik += step
        for i in range(len(x)):
            x[i] = belief[i]
    return loglik
