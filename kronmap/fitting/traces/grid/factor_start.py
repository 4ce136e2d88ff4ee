"""A start whose points are values of the common factors, and remember the row before.

At a level and a point, each column has one number, its *height*: the mean of its normal score. A
table, counted from the rows, gives the mix of its branches at each height. So the parameters are
the loadings, one table for each column, and the factors' lag-1 matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kronmap.fitting.traces.grid.cells import halved, power_of_two
from kronmap.fitting.traces.grid.factors import Factors, common_factors, covariances, slow_levels
from kronmap.fitting.traces.grid.moves import PointMoves
from kronmap.fitting.traces.grid.rows import GridRows, Wanted, branch_chances, shifts_toward
from kronmap.fitting.traces.tilting.calibration import branch_scores
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.couplings.regime_form import RegimeForm

_LEVELS = 4
_POINTS_FOR_LEVELS = 256  # Levels do not take the place of the first so many points.
_RESTARTS = 32  # Of the level, in as many rows as there are. No slower change shows often enough.
_MOST_POINTS = 2048
_GROUP = 4  # The fewest points of one.
_MOST_GROUPS = 256  # Times the levels. A row of the filter costs that, times the points.
_DRAWS = 32  # Of the factors, for each point.
_HEIGHTS = 96
_BLUR = 0.2  # Of a column's noise: the width over which its table is smoothed.
_FAR_BLUR = 0.01  # The weight of a wider smoothing, for heights with few rows.
_FLOOR = 1e-4  # The share of each mix that is the whole column's.
_SHARPEST = 3.0  # The highest power of a table.
_MIX_MENDINGS = 8
_MOVE_MENDINGS = 4
_EDGE, _HOPELESS = 0.97, 2.5  # Errors between these, of what is allowed, get another try.
_LOOSENINGS = 2
_OWN_VARIANCE = 0.04  # Of the factor that loosens a column.


class _Table(NamedTuple):
    """The rows of each branch at even `heights`, and the `weights` that the branches must keep."""

    heights: Array
    counts: Array
    weights: Array

    @classmethod
    def counted(cls, drawn: Array, chances: Array, noise: float, weights: Array) -> "_Table":
        """Count rows, given heights that were drawn for each of them once or several times."""
        heights = np.linspace(drawn.min(), drawn.max() + 1e-9, _HEIGHTS)
        rows = np.arange(len(drawn)) % len(chances)
        hits = sp.coo_array((np.ones(len(drawn)), (_nearest(heights, drawn), rows)))
        width = max(_BLUR * np.sqrt(noise), 0.5 * (heights[1] - heights[0]))
        distances = (heights[:, None] - heights) / width
        blur = np.exp(-(distances**2) / 2) + _FAR_BLUR / (1 + (distances / 4) ** 2) ** 3
        counts = blur @ (hits @ chances)
        return cls(heights, counts / counts.sum(axis=1, keepdims=True), weights)

    def sharpened(self, power: float) -> "_Table":
        """Return the table with about 1 / `power` of its variance at each height."""
        raised = (self.counts / self.weights) ** power * self.weights
        return self._replace(counts=raised / raised.sum(axis=1, keepdims=True))

    def mixes(self, heights: Array, shares: Array) -> Array:
        """Return the mix of each regime, such that the column keeps its distribution."""
        used, places = np.unique(_nearest(self.heights, heights), return_inverse=True)
        joint = Joint(
            self.counts[used] + _FLOOR * self.weights, np.bincount(places, shares), self.weights
        )
        return np.asarray(joint.conditional()[places])


def _nearest(even: Array, x: Array) -> Array:
    return np.asarray(np.rint((x - even[0]) / (even[1] - even[0])).clip(0, len(even) - 1), np.int64)


def _points(drawn: Array, factors: Factors, lagged: Array, count: int, groups: int) -> Array:
    """Return points that stand for the drawn factors, with groups along what can be foreseen."""
    points = drawn[halved(drawn * np.sqrt(factors.signals), count)].mean(axis=1)
    points -= points.mean(axis=0)
    points = np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T
    _, strengths, foreseen = np.linalg.svd(factors.memory(lagged))
    weighed = points @ foreseen.T * np.sqrt(strengths.clip(0, 1))
    return np.asarray(points[halved(weighed, groups).ravel()])


def _level_moves(levels: Array) -> Joint:
    count = levels.max() + 1
    shares = np.bincount(levels) / len(levels)
    moves = np.bincount(levels * count + np.roll(levels, -1), minlength=count**2)
    return Joint(moves.reshape(count, count) + _RESTARTS * np.outer(shares, shares), shares, shares)


def _means(mixes: Sequence[Array], scores: Sequence[Array]) -> Array:
    return np.column_stack(list(map(np.matmul, mixes, scores)))


def _mended_mixes(
    tables: Sequence[_Table], heights: Array, shares: Array, scores: Sequence[Array], aim: Wanted
) -> list[Array]:
    """Mend a row's correlations: all of a column's by a sharper table, the rest by its heights."""
    powers = np.ones(len(tables))
    for _ in range(_MIX_MENDINGS):
        columns = zip(tables, powers, heights.T, strict=True)
        mixes = [table.sharpened(power).mixes(own, shares) for table, power, own in columns]
        means = _means(mixes, scores)
        shifts = shifts_toward(aim, means, shares)
        if not shifts.any():
            break
        explained = shares @ means**2 + 1e-12
        growth = shares @ (shifts * means) / explained
        powers *= np.exp((2 * growth * explained / (1.01 - explained)).clip(-0.4, 0.4))
        powers = powers.clip(1 / _SHARPEST, _SHARPEST)
        heights = heights + shifts - growth * means
    return mixes


def _loosened(points: Array, columns: Array, groups: int, rng: np.random.Generator) -> Array:
    """Give some columns a weak factor of their own, which is random from group to group.

    With it they can have a correlation that the common factors leave over.
    """
    by_group = points.reshape(groups, -1, points.shape[1]).mean(axis=1)
    taken = scipy.linalg.orth(np.column_stack([np.ones(groups), by_group]), rcond=1e-6)
    chosen = np.flatnonzero(columns)[: groups - taken.shape[1]]
    axes, _ = np.linalg.qr(np.column_stack([taken, rng.standard_normal((groups, len(chosen)))]))
    own = axes[:, taken.shape[1] :] * np.sqrt(groups * _OWN_VARIANCE)
    loosened = points.copy()
    loosened[:, chosen] += np.repeat(own, len(points) // groups, axis=0)
    return loosened


def factor_start(rows: GridRows, alone: Draft, rng: np.random.Generator) -> RegimeForm:
    """Return the chain for columns that have the branches and the weights of the model `alone`."""
    most_levels = int(np.clip(rows.most // _POINTS_FOR_LEVELS, 1, _LEVELS))
    levels = slow_levels(rows.scores, most_levels, rng)
    slow = _level_moves(levels)
    offsets = np.array([rows.scores[levels == own].mean(axis=0) for own in range(len(slow.rows))])
    scores = rows.scores - offsets[levels]
    factors = common_factors(scores)
    lagged = covariances(rows.scores)[1] - offsets.T @ slow.matrix @ offsets

    count = min(power_of_two(rows.most / len(offsets)), _MOST_POINTS)
    groups = min(count // _GROUP, _MOST_GROUPS // power_of_two(2 * len(offsets) - 1))
    sources = np.arange(max(_DRAWS, -(-len(scores) // count)) * count) % len(scores)
    drawn = factors.drawn(scores[sources], rng)
    points = _points(drawn, factors, lagged, count, groups) @ factors.loadings.T

    drawn_heights = offsets[levels[sources]] + drawn @ factors.loadings.T
    tables = []
    for k, (column, mix) in enumerate(zip(alone.columns, alone.mixes, strict=True)):
        chances = branch_chances(column, mix.columns, rows.values[:, k])
        tables.append(_Table.counted(drawn_heights[:, k], chances, factors.noise[k], mix.columns))

    shares = np.repeat(slow.rows / count, count)
    for _ in range(_LOOSENINGS + 1):
        heights = (offsets[:, None] + points).reshape(len(shares), -1)
        mixes = _mended_mixes(tables, heights, shares, branch_scores(alone), rows.within)
        means = _means(mixes, branch_scores(alone))
        moves, wanted = PointMoves(points, groups), lagged.copy()
        for _ in range(_MOVE_MENDINGS):
            form = RegimeForm(slow.conditional(), mixes, moves.toward(wanted))
            onward = form.after(means.T * shares, 1) @ means
            wanted += rows.onward.lack(onward)
        errors = np.maximum(
            rows.within.errors(means.T * shares @ means), rows.onward.errors(onward)
        )
        if not _EDGE < errors.max() < _HOPELESS:
            break
        points = _loosened(points, errors > _EDGE, groups, rng)
    return form
