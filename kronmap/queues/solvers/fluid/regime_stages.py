"""A column in each regime, reduced to a small matrix-exponential distribution.

A fitted column has thousands of phases, but a queue hardly feels their fine shape. Each regime's
distribution is projected on a rational Krylov space that starts with the vector of ones. The inner
product is weighted by the time spent in each phase, which keeps the projection stable.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.inverse import Inverse
from kronmap.models.mdmap.columns import Column
from kronmap.queues.solvers.fluid.riccati import Stage

_EXHAUSTED = 1e-9  # A new direction this small, relative to what it came from, is rounding.


def reduced_stage(column: Column, mixes: Array, order: int, fastest: float) -> Stage:
    """Return the stage from each regime to itself, with at most `order` phases for each.

    The Laplace transforms are kept at 0, and at points up to the rate `fastest`.
    """
    enter, A, _ = column.compact_phases(max(order + min(order, 16), 8))
    starts = mixes @ enter
    zeros = mixes @ (1 - enter.sum(axis=1) > 0.5)
    if not len(A):
        return Stage(starts, A, starts.T, np.diag(zeros))
    sparse = sp.csc_array(A)
    times = Inverse(-sparse)
    weights = np.maximum(times.left(starts), 0)
    longest = (enter @ times.right(np.ones(len(A))))[mixes.any(axis=0)].max()
    points = np.geomspace(min(1 / longest, fastest / 4), fastest, 2 * max(order - 2, 0) + 1)[1::2]
    basis = np.zeros((order, *weights.shape))
    vectors = latest = np.ones(weights.shape)
    for j in range(order):
        if j:
            if j == 1:
                step = times
            else:
                step = Inverse(points[j - 2] * sp.eye_array(len(A)) - sparse)
            vectors = step.right(latest.T).T
        before = np.sqrt((weights * vectors**2).sum(axis=1, keepdims=True))
        for _ in range(2):
            vectors = vectors - np.einsum(
                "js,jsn->sn", (basis[:j] * (weights * vectors)).sum(axis=2), basis[:j]
            )
        size = np.sqrt((weights * vectors**2).sum(axis=1, keepdims=True))
        new = size > _EXHAUSTED * before
        basis[j] = np.where(new & (weights > 0), vectors, 0) / np.where(new, size, 1)
        latest = np.where(new, basis[j], latest)
    exits = -A.sum(axis=1)
    parts = []
    for s in range(len(mixes)):
        V = basis[basis[:, s].any(axis=1), s]
        unit = np.sqrt(weights[s].sum())  # Makes the first coordinate a probability.
        left = V * weights[s]
        enter = V @ starts[s] * unit
        leave = left @ exits / (unit or 1)
        parts.append((enter[None], left @ (sparse @ V.T), leave[:, None]))
    enter, A, leave = (scipy.linalg.block_diag(*blocks) for blocks in zip(*parts, strict=True))
    return Stage(enter, A, leave, np.diag(zeros))
