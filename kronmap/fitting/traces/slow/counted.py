"""A model whose regime is a pair: a slow level, and a fast regime from EM or from clusters.

Each sampled row draws its fast regime and its branches from their posterior. Counting then gives
the flows and the mixes, so that a further choice of slow levels costs next to nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from kronmap.fitting.traces.em.run import MIX_PRIOR
from kronmap.fitting.traces.em.starts import cluster_centres
from kronmap.fitting.traces.slow.profile import Profile
from kronmap.fitting.traces.tilting.calibration import branch_scores
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.couplings.regime_form import RegimeForm
from kronmap_kernels.filtering import RegimeRows, forward
from kronmap_kernels.grids import draw_path

_FEWEST_ROWS = 3  # A pair with fewer sampled rows joins the commonest pair of its level.

_JUMPS = 0.1  # Moves to any regime, in as many rows as the trace has.

_CHUNK = 2**14


class LabelledRows(NamedTuple):
    """A fast model, and for each sampled row its regime and the branch of each column."""

    draft: Draft
    regimes: Array
    branches: list[Array]


def label(draft: Draft, values: Array, rng: np.random.Generator) -> LabelledRows:
    """Draw the hidden states of some rows."""
    mixes = [mix.conditional() for mix in draft.mixes]
    P = draft.flows.conditional()
    belief = draft.flows.rows.copy()
    regimes = np.empty(len(values), np.int64)
    branches = [np.empty(len(values), np.int64) for _ in mixes]
    for first in range(0, len(values), _CHUNK):
        rows = slice(first, first + _CHUNK)
        columns = zip(draft.columns, values[rows].T, strict=True)
        densities = [
            column.state_densities(np.ascontiguousarray(x))[0] + 1e-100 for column, x in columns
        ]
        logs = sum(np.log(own @ mix.T) for own, mix in zip(densities, mixes, strict=True))
        filtered = np.exp(logs - np.max(logs, axis=1, keepdims=True)) + 1e-100
        forward(RegimeRows(filtered, P, filtered), belief)
        draw_path(
            RegimeForm(P, mixes).grid(), -1, filtered, rng.random(len(filtered)), regimes[rows]
        )
        for out, own, mix in zip(branches, densities, mixes, strict=True):
            totals = np.cumsum(own * mix[regimes[rows]], axis=1)
            out[rows] = (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
    return LabelledRows(draft, regimes, branches)


def clustered(labelled: LabelledRows, count: int, rng: np.random.Generator) -> LabelledRows:
    """Replace the fast regimes by clusters of the rows' values.

    Likelihood looks at logarithms, and correlations at the large values. Clusters set those apart.
    """
    draft = labelled.draft
    columns = zip(draft.columns, branch_scores(draft), labelled.branches, strict=True)
    points = np.column_stack(
        [scores[own] for column, scores, own in columns if column.kind != "category"]
    )
    centres = cluster_centres(points, count, rng)
    return labelled._replace(regimes=vq(points, centres)[0].astype(np.int64))


def _table(rows: Array, columns: Array, shape: tuple[int, int]) -> Array:
    return np.bincount(rows * shape[1] + columns, minlength=shape[0] * shape[1]).reshape(shape)


def pair_count(labelled: LabelledRows, levels: Array) -> int:
    """Return the number of regimes that these levels of the sampled rows would give."""
    sizes = _table(levels, labelled.regimes, (levels.max() + 1, labelled.regimes.max() + 1))
    kept = np.sum(sizes >= _FEWEST_ROWS, axis=1)
    return int(np.maximum(kept, sizes.any(axis=1)).sum())


def counted_draft(labelled: LabelledRows, levels: Array, profile: Profile) -> Draft:
    """Count the pairs. Flows between levels are the whole trace's, and the rest the sample's."""
    fast = labelled.draft
    F = labelled.regimes.max() + 1
    seen, slow = np.unique(levels[profile.sampled], return_inverse=True)
    L = len(seen)
    kept = np.searchsorted(seen, levels[np.isin(levels, seen)])
    between = _table(kept, np.roll(kept, -1), (L, L)) + (profile.step - 1) * np.diag(
        np.bincount(kept)
    )

    sizes = _table(slow, labelled.regimes, (L, F))
    joins = np.where(sizes < _FEWEST_ROWS, sizes.argmax(axis=1)[:, None], np.arange(F))
    pairs, regimes = np.unique(slow * F + joins[slow, labelled.regimes], return_inverse=True)
    own_level, own_fast = np.divmod(pairs, F)
    S = len(pairs)
    in_level = np.bincount(regimes) / np.bincount(slow)[own_level]
    shares = in_level * between.sum(axis=1)[own_level] / between.sum()

    moves = _table(regimes, np.roll(regimes, -1), (S, S)) + np.outer(in_level, in_level)
    member = np.eye(L)[own_level]
    flows = moves * (between / (member.T @ moves @ member))[np.ix_(own_level, own_level)]
    jumps = _JUMPS * np.outer(shares, shares)
    joints = []
    for mix, branches in zip(fast.mixes, labelled.branches, strict=True):
        counts = _table(regimes, branches, (S, len(mix.columns)))
        by_fast = _table(labelled.regimes, branches, (F, len(mix.columns))) + mix.columns
        prior = by_fast / by_fast.sum(axis=1, keepdims=True)
        joints.append(Joint(counts + MIX_PRIOR * prior[own_fast], shares, mix.columns))
    return Draft(fast.columns, Joint(flows + jumps, shares, shares), joints, own_level)
