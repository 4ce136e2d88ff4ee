"""Filtering and smoothing for regimes that are pairs of a level and a point.

The level moves by one matrix. The point picks a group by another, and then any point of that group.
So a row costs regimes times groups, and not the square of the regimes. A plain chain has one point.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import bare_vector_kernel, vector_kernel
from kronmap_kernels.rows import multiply, times

Array = NDArray[Any]
_IMPOSSIBLE = 1e-300
_SMALL = 1e-20  # A row of emissions is rescaled when it sums to less.


class Grid(NamedTuple):
    """The levels x levels and the points x groups matrix, their transposes, and spare space.

    `spare` is 2 x groups x levels.
    """

    levels: Array
    points: Array
    levels_back: Array
    points_back: Array
    spare: Array


@vector_kernel
def absorb(emissions: Array, by_mix: Array, mix_of: Array, logs: Array) -> None:
    """Multiply in one column's densities, and add what is divided out to each row's logarithm.

    Regime s has the densities `by_mix[:, mix_of[s]]`. A row that is impossible is set to ones.
    """
    for t in range(len(emissions)):
        row, densities = emissions[t], by_mix[t]
        total = 0.0
        if len(densities) == len(row):
            total = times(row, densities, row)
        else:
            for s in range(len(row)):
                row[s] *= densities[mix_of[s]]
                total += row[s]
        if not total > _IMPOSSIBLE:
            logs[t] = -np.inf
            row[:] = 1.0
        elif not _SMALL < total < 1 / _SMALL:
            logs[t] += math.log(total)
            times(row, 1 / total, row)


@bare_vector_kernel
def _move_on(grid: Grid, chances: Array, out: Array) -> None:
    """Set `out` to `chances` times the chain's matrix."""
    points, groups = grid.points.shape
    if points == 1:
        multiply(chances, grid.levels, out)
        return
    before, after = grid.spare[0], grid.spare[1]
    for level in range(len(grid.levels)):
        chosen = out[:groups]
        multiply(chances[level * points : (level + 1) * points], grid.points, chosen)
        for group in range(groups):
            before[group, level] = chosen[group] * groups / points
    for group in range(groups):
        multiply(before[group], grid.levels, after[group])
    size = points // groups
    for level in range(len(grid.levels)):
        for group in range(groups):
            members = out[level * points + group * size :]
            for member in range(size):
                members[member] = after[group, level]


@bare_vector_kernel
def _move_back(grid: Grid, values: Array, out: Array) -> None:
    """Set `out` to the chain's matrix times `values`, which are overwritten."""
    points, groups = grid.points.shape
    if points == 1:
        multiply(values, grid.levels_back, out)
        return
    after, before = grid.spare[0], grid.spare[1]
    size = points // groups
    for level in range(len(grid.levels)):
        for group in range(groups):
            total = 0.0
            for member in range(size):
                total += values[level * points + group * size + member]
            after[group, level] = total / size
    for group in range(groups):
        multiply(after[group], grid.levels_back, before[group])
    for level in range(len(grid.levels)):
        for group in range(groups):
            values[group] = before[group, level]
        multiply(values[:groups], grid.points_back, out[level * points : (level + 1) * points])


@vector_kernel
def filter_rows(grid: Grid, shares: Array, belief: Array, rows: Array, logs: Array) -> None:
    """Turn each row of emissions into the regimes' chances, and add its log-likelihood to `logs`.

    `belief` is that of the first row, and becomes that of the row after the last. At a row that
    cannot follow those before, the filter starts again from the long-run `shares`.
    """
    joint = np.empty(len(belief))
    for t in range(len(rows)):
        total = times(belief, rows[t], joint)
        logs[t] += math.log(total) if total > _IMPOSSIBLE else -np.inf
        if not total > _IMPOSSIBLE:
            total = times(shares, rows[t], joint)
        if not total > _IMPOSSIBLE:
            total = times(belief, 1.0, joint)
        times(joint, 1 / total, rows[t])
        _move_on(grid, rows[t], belief)


@vector_kernel
def smooth_rows(grid: Grid, following: Array, rows: Array) -> None:
    """Turn filtered rows into the chances given all rows. `following` is that of the next row."""
    ratios, weights = np.empty(len(following)), np.empty(len(following))
    for t in range(len(rows) - 1, -1, -1):
        _move_on(grid, rows[t], ratios)
        for s in range(len(ratios)):
            ratios[s] = following[s] / ratios[s] if ratios[s] > _IMPOSSIBLE else 0.0
        _move_back(grid, ratios, weights)
        total = times(rows[t], weights, weights)
        if total > _IMPOSSIBLE:
            times(weights, 1 / total, rows[t])
        following = rows[t]


@vector_kernel
def draw_path(grid: Grid, following: int, rows: Array, uniforms: Array, path: Array) -> None:
    """Draw the regimes of filtered rows backwards, given that of the next row; -1 for none."""
    points, groups = grid.points.shape
    weights = np.empty(rows.shape[1])
    for t in range(len(path) - 1, -1, -1):
        total = 0.0
        if following >= 0:
            by_level = grid.levels_back[following // points]
            by_point = grid.points_back[following % points * groups // points]
            for level in range(len(by_level)):
                for point in range(points):
                    s = level * points + point
                    weights[s] = rows[t, s] * by_level[level] * by_point[point]
                    total += weights[s]
        if not total > 0:
            total = times(rows[t], 1.0, weights)
        left = uniforms[t] * total
        following = 0
        while following < len(weights) - 1 and left >= weights[following]:
            left -= weights[following]
            following += 1
        path[t] = following
