"""A start that splits each regime of a small model into points, which have no memory.

The small model's regimes become the levels. The points of a level are cells of its rows, and their
mixes average to the level's own. So only the ties within a row change. Any one of the split
columns, with all those that are not split, is exactly the process that it was.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kronmap.fitting.traces.em.run import MIX_PRIOR
from kronmap.fitting.traces.grid.cells import halved, power_of_two
from kronmap.fitting.traces.grid.factors import covariances, own_variances
from kronmap.fitting.traces.grid.rows import GridRows, branch_chances, shifts_toward
from kronmap.fitting.traces.tilting.calibration import branch_scores, regime_means
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.couplings.regime_form import RegimeForm

_ROWS_PER_POINT = 8
_MOST_CHANCES = 640_000  # Of all mixes, which a file must list.
_PARENT_PRIOR = 3.0  # Rows that a cell borrows from the cell that it is half of.
_FLOOR = 0.01  # Of a level's prior, that goes to all branches.
_DAMPING = 0.3
_LARGEST_TILT = 1.0  # In the logarithm of a probability.
_MATCHINGS = 30
_MATCHED = 2e-3  # The typical error of a level's mean, in standard deviations.
_PASSES = 2
_MENDINGS = 10


def _shrunk(counts: Array, root: Array) -> Array:
    """Return the mixes of levels x cells x branches, each drawn toward that of its parent."""
    levels, cells, branches = counts.shape
    mixes = root[:, None]
    while mixes.shape[1] < cells:
        own = counts.reshape(levels, 2 * mixes.shape[1], -1, branches).sum(axis=2)
        own += _PARENT_PRIOR * np.repeat(mixes, 2, axis=1)
        mixes = own / own.sum(axis=2, keepdims=True)
    return mixes


def _cell_mixes(chances: Array, cells: Sequence[Array], sizes: Array, root: Array) -> Array:
    """Run EM for the cells' mixes, given each row's chances of the branches at equal weights."""
    mixes = np.repeat(root[:, None], len(cells[0]), axis=1)
    for _ in range(_PASSES):
        counts = np.empty_like(mixes)
        for out, members, mix, size in zip(counts, cells, mixes, sizes, strict=True):
            own = chances[members]
            out[:] = mix * np.vecmat(1 / np.matvec(own, mix), own) * size / members.size
        mixes = _shrunk(counts, root)
    return mixes


def with_narrow(
    small: Draft, alone: Draft, ks: Sequence[int], values: Array, levels: Array
) -> Draft:
    """Give some columns the branches that they have `alone`. Each level keeps its means."""
    columns, mixes = list(small.columns), list(small.mixes)
    members = np.eye(len(small.flows.rows))[levels]
    all_wanted, all_scores = regime_means(small, branch_scores(small)), branch_scores(alone)
    for k in ks:
        columns[k], weights, scores = alone.columns[k], alone.mixes[k].columns, all_scores[k]
        narrow = branch_chances(columns[k], weights, values[:, k])
        overlaps = branch_chances(small.columns[k], small.mixes[k].columns, values[:, k]).T @ narrow
        prior = small.mixes[k].conditional() @ (overlaps / overlaps.sum(axis=1, keepdims=True))
        counts = members.T @ narrow + MIX_PRIOR * (prior + _FLOOR * weights)
        mixes[k] = Joint(counts, small.flows.rows, weights)
        for _ in range(_MATCHINGS):
            lack = all_wanted[:, k] - mixes[k].conditional() @ scores
            if np.sqrt(small.flows.rows @ lack**2) < _MATCHED:
                break
            mixes[k] = _shifted(mixes[k], scores, lack)
    return replace(small, columns=columns, mixes=mixes)


def _shifted(joint: Joint, scores: Array, shifts: Array) -> Joint:
    """Tilt each mix, so that its mean score moves by about a shift, as far as the margins allow."""
    mixes = joint.conditional()
    spreads = mixes @ scores**2 - (mixes @ scores) ** 2
    slopes = shifts.reshape(spreads.shape) / (spreads + _DAMPING * spreads.mean() + 1e-9)
    exponents = slopes[..., None] * (scores - (mixes @ scores)[..., None])
    return joint.tilted(exponents.clip(-_LARGEST_TILT, _LARGEST_TILT))


def point_count(rows: GridRows, small: Draft, branches: Sequence[int]) -> int:
    """Return the points of a level, for split columns with so many branches."""
    most = min(rows.most, len(rows.values) / _ROWS_PER_POINT, _MOST_CHANCES / sum(branches))
    return power_of_two(most / len(small.flows.rows))


def split_start(rows: GridRows, small: Draft, levels: Array, split: Sequence[int]) -> RegimeForm:
    """Return the `small` model's chain, with points that tie the columns in `split`.

    `levels` holds each row's regime in that model.
    """
    sizes = np.bincount(levels, minlength=len(small.flows.rows))
    count = point_count(rows, small, [small.columns[k].states for k in split])
    points = rows.scores[:, split]
    points = points / own_variances(covariances(points)[0])  # The closest ties are cut finest.
    cells = []
    for level, size in enumerate(sizes):
        members = np.resize(np.flatnonzero(levels == level), (size // count + 1) * count)
        cells.append(members[halved(points[members], count)])

    roots = [mix.conditional() for mix in small.mixes]
    even = np.full((len(sizes), count), 1 / count)
    joints = {}
    for k in split:
        chances = branch_chances(small.columns[k], np.ones(1), rows.values[:, k])
        joints[k] = Joint(_cell_mixes(chances, cells, sizes, roots[k]), even, roots[k])

    mixes = [np.repeat(root, count, axis=0) for root in roots]
    shares = np.repeat(small.flows.rows / count, count)
    scores = branch_scores(small)
    for _ in range(_MENDINGS):
        for k, joint in joints.items():
            mixes[k] = joint.conditional().reshape(len(shares), -1)
        means = np.column_stack(list(map(np.matmul, mixes, scores)))
        shifts = shifts_toward(rows.within, means, shares)
        if not shifts.any():
            break
        joints = {k: _shifted(own, scores[k], shifts[:, k]) for k, own in joints.items()}
    return RegimeForm(small.flows.conditional(), mixes, np.ones((count, 1)))
