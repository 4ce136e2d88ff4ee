"""Least squares over the joint distributions that have given margins, by ADMM.

A plan has the axes (group, row, column). Each row keeps its sum, and so does each column within its
group. It is held divided by the roots of `rows` and `columns`; in those units both kinds of
constraint are orthogonal projections. Source: Boyd, Parikh, Chu, Peleato and Eckstein (2011).
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import vector_kernel

Array = NDArray[Any]
_RELAXED = 1.6
_SCALINGS = 3


@vector_kernel
def _centre(step: Array, rows: Array, columns: Array) -> None:
    """Take out what would change a margin. `rows` and `columns` are roots, with norm 1."""
    groups, height, width = step.shape
    sums = np.empty(width)
    for g in range(groups):
        sums[:] = 0
        for r in range(height):
            total = 0.0
            for i in range(width):
                total += step[g, r, i] * columns[i]
            for i in range(width):
                step[g, r, i] -= total * columns[i]
                sums[i] += step[g, r, i] * rows[g, r]
        for r in range(height):
            for i in range(width):
                step[g, r, i] -= rows[g, r] * sums[i]


@vector_kernel
def admm(
    plan: Array,
    rows: Array,
    columns: Array,
    basis: Array,
    response: Array,
    pull: Array,
    kept: float,
    shrink: Array,
    dual: Array,
    steps: int,
) -> Array:
    """Return a non-negative plan near the optimum; `dual` is improved for the next call.

    The error depends only on the plan's coordinates along the rows of `basis`. For a wish v to move
    these, the best move is `response` v + `pull`. Of any other wish, the share `kept` is granted.
    `shrink` stands for a penalty on each entry's square.
    """
    width = plan.shape[2]
    cells = plan.size // width
    size = len(basis)
    found = plan.copy()
    step = np.empty_like(plan)
    table = step.reshape(cells, width)
    start, z, u = plan.reshape(-1), found.reshape(-1), dual.reshape(-1)
    flat, factors = step.reshape(-1), shrink.reshape(-1)
    wish = np.empty(cells * size)
    for _ in range(steps):
        for i in range(len(flat)):
            flat[i] = z[i] - u[i] - start[i]
        _centre(step, rows, columns)
        for c in range(cells):
            for q in range(size):
                total = 0.0
                for i in range(width):
                    total += table[c, i] * basis[q, i]
                wish[c * size + q] = total
        flat *= kept
        for c in range(cells):
            for q in range(size):
                j = c * size + q
                move = pull[j] - kept * wish[j]
                for i in range(len(wish)):
                    move += response[j, i] * wish[i]
                for i in range(width):
                    table[c, i] += move * basis[q, i]
        for i in range(len(flat)):
            aim = _RELAXED * (start[i] + flat[i]) + (1 - _RELAXED) * z[i] + u[i]
            z[i] = max(aim, 0.0) * factors[i]
            u[i] = aim - z[i]
    return found


@vector_kernel
def to_margins(flows: Array, rows: Array, columns: Array) -> None:
    """Give each group of non-negative flows exactly its margins, changing them little.

    A few of Sinkhorn's scalings, then the rounding of Altschuler, Weed and Rigollet (2017).
    """
    groups, height, width = flows.shape
    sums = np.empty(width)
    lacking = np.empty(height)
    for g in range(groups):
        for turn in range(_SCALINGS + 1):
            most = 1e3 if turn < _SCALINGS else 1.0
            sums[:] = 0
            for r in range(height):
                scale = min(rows[g, r] / (flows[g, r].sum() + 1e-300), most)
                for i in range(width):
                    flows[g, r, i] *= scale
                    sums[i] += flows[g, r, i]
            for i in range(width):
                scale = min(columns[g, i] / (sums[i] + 1e-300), most)
                sums[i] = max(columns[g, i] - scale * sums[i], 0.0)
                for r in range(height):
                    flows[g, r, i] *= scale
        for r in range(height):
            lacking[r] = max(rows[g, r] - flows[g, r].sum(), 0.0)
        lacking /= lacking.sum() + 1e-300
        for r in range(height):
            for i in range(width):
                flows[g, r, i] += lacking[r] * sums[i]
