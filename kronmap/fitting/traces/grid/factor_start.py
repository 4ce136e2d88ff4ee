"""Starts whose regimes are values of the common factors, and remember the row before.

Their parameters are the loadings, one table for each column, and the factors' lag-1 matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmap.fitting.traces.grid.cells import halved, power_of_two
from kronmap.fitting.traces.grid.factors import Factors, common_factors, covariances, slow_levels
from kronmap.fitting.traces.grid.moves import PointMoves
from kronmap.fitting.traces.grid.rows import GridRows
from kronmap.fitting.traces.grid.tables import Tables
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
_REMEMBERS = 0.5  # Factors with this correlation to the row before...
_FEWEST_HALVED = 3  # ...are many from here on, and are tried in two halves too.
_MOVE_MENDINGS = 4
_EDGE, _HOPELESS = 0.97, 2.5  # Errors between these, of what is allowed, get another try.
_LOOSENINGS = 2
_OWN_VARIANCE = 0.04  # Of the factor that loosens a column.


def _points(drawn: Array, signals: Array, count: int) -> Array:
    """Return so many standard points that stand for the drawn factors."""
    points = drawn[halved(drawn * np.sqrt(signals), count)].mean(axis=1)
    points -= points.mean(axis=0)
    return np.linalg.solve(np.linalg.cholesky(points.T @ points / count), points.T).T


def _grouped(points: Array, memory: Array, groups: int) -> Array:
    """Put points in the order of groups, which are cut along what can be foreseen."""
    _, strengths, foreseen = np.linalg.svd(memory)
    weighed = points @ foreseen.T * np.sqrt(strengths.clip(0, 1))
    return np.asarray(points[halved(weighed, groups).ravel()])


def _level_moves(levels: Array) -> Joint:
    count = levels.max() + 1
    shares = np.bincount(levels) / len(levels)
    moves = np.bincount(levels * count + np.roll(levels, -1), minlength=count**2)
    return Joint(moves.reshape(count, count) + _RESTARTS * np.outer(shares, shares), shares, shares)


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


class _Analysis(NamedTuple):
    """The slow levels with their `offsets`, and the factors around them with `drawn` values.

    `lagged` holds the scores' covariances with the next row that the levels leave to the factors.
    """

    slow: Joint
    offsets: Array
    factors: Factors
    lagged: Array
    drawn: Array
    tables: Tables


def _analysis(rows: GridRows, alone: Draft, rng: np.random.Generator) -> _Analysis:
    most_levels = int(np.clip(rows.most // _POINTS_FOR_LEVELS, 1, _LEVELS))
    levels = slow_levels(rows.scores, most_levels, rng)
    slow = _level_moves(levels)
    offsets = np.array([rows.scores[levels == own].mean(axis=0) for own in range(len(slow.rows))])
    scores = rows.scores - offsets[levels]
    factors = common_factors(scores)
    lagged = covariances(rows.scores)[1] - offsets.T @ slow.matrix @ offsets

    count = _point_count(rows, len(offsets))
    sources = np.arange(max(_DRAWS, -(-len(scores) // count)) * count) % len(scores)
    drawn = factors.drawn(scores[sources], rng)
    heights = offsets[levels[sources]] + drawn @ factors.loadings.T
    tables = Tables(rows, alone, heights, factors.noise)
    return _Analysis(slow, offsets, factors, lagged, drawn, tables)


def _point_count(rows: GridRows, levels: int) -> int:
    return min(power_of_two(rows.most / levels), _MOST_POINTS)


def _levels_and_points(rows: GridRows, found: _Analysis, rng: np.random.Generator) -> RegimeForm:
    """Return the chain whose levels are the slow ones, and whose points hold all factors."""
    slow, offsets, factors, lagged, drawn, tables = found
    count = _point_count(rows, len(offsets))
    groups = min(count // _GROUP, _MOST_GROUPS // power_of_two(2 * len(offsets) - 1))
    values = _grouped(_points(drawn, factors.signals, count), factors.memory(lagged), groups)
    points = values @ factors.loadings.T
    shares = np.repeat(slow.rows / count, count)
    for _ in range(_LOOSENINGS + 1):
        mixes, means = tables.mixes((offsets[:, None] + points).reshape(len(shares), -1), shares)
        moves, wanted = PointMoves(points, groups), lagged.copy()
        for _ in range(_MOVE_MENDINGS):
            form = RegimeForm(slow.conditional(), mixes, moves.toward(wanted))
            onward = form.after(means.T * shares, 1) @ means
            wanted += rows.onward.lack(onward)
        within = means.T * shares @ means
        errors = np.maximum(rows.within.errors(within), rows.onward.errors(onward))
        if not _EDGE < errors.max() < _HOPELESS:
            break
        points = _loosened(points, errors > _EDGE, groups, rng)
    return form


def _two_halves(rows: GridRows, found: _Analysis) -> RegimeForm:
    """Return the chain whose levels are half of the factors, and whose points are the others.

    Each point is a group, so all of a regime is remembered. But no half leads the other.
    """
    L, signals = found.factors.loadings, found.factors.signals
    halves: list[list[int]] = [[], []]
    for factor in range(len(signals)):
        min(halves, key=lambda own: np.log1p(signals[own]).sum()).append(factor)
    count = power_of_two(np.sqrt(rows.most))
    points = [_points(found.drawn[:, own], signals[own], count) @ L[:, own].T for own in halves]
    shares = np.full(count**2, count**-2.0)
    heights = (points[0][:, None] + points[1]).reshape(len(shares), -1)
    mixes, means = found.tables.mixes(heights, shares)

    moves = [PointMoves(own, count) for own in points]
    onto = [L[:, own] @ np.linalg.pinv(L)[own] for own in halves]
    wanted = found.lagged.copy()
    for _ in range(_MOVE_MENDINGS):
        first, second = (own.toward(M @ wanted @ M.T) for own, M in zip(moves, onto, strict=True))
        form = RegimeForm(first, mixes, second)
        wanted += rows.onward.lack(form.after(means.T * shares, 1) @ means)
    return form


def factor_starts(rows: GridRows, alone: Draft, rng: np.random.Generator) -> Iterator[RegimeForm]:
    """Yield chains for columns that have the branches and the weights of the model `alone`."""
    found = _analysis(rows, alone, rng)
    yield _levels_and_points(rows, found, rng)
    strengths = np.linalg.svdvals(found.factors.memory(found.lagged))
    if len(found.offsets) == 1 and np.sum(strengths > _REMEMBERS) >= _FEWEST_HALVED:
        yield _two_halves(rows, found)
