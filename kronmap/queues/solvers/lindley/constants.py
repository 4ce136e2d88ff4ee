"""A lattice on which a workload's constants lie, so that the atoms of its wait stay in place."""

from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.mixtures import Erlangs
from kronmap.queues.solvers.lindley.recursion import LindleyWalk, RegimeTime

_FINEST_STEP = 5e-4  # In mean works, if everything is constant...
_FINEST_BESIDE_BRANCHES = 1 / 64  # ...and else, as that lattice must still be refined.
_EXACT = 1e-10
_NOTICED = 1e-3  # A smaller share of constant gaps with constant work leaves no atom to speak of.
_CORNERED = 0.5  # A larger share of constant work gives the wait's distribution a sharp corner.


class Alignment(NamedTuple):
    """A walk whose constants are multiples of `step`, and how far any was moved for that."""

    walk: LindleyWalk
    step: float
    moved: float


def _constant_share(time: RegimeTime) -> Array:
    return np.asarray(time.mixes @ time.branches.constant)


def _rounded(time: RegimeTime, step: float) -> RegimeTime:
    branches = time.branches
    means = np.where(branches.constant, np.rint(branches.means / step) * step, branches.means)
    return RegimeTime(Erlangs(means, branches.orders), time.mixes)


def aligned_walk(walk: LindleyWalk, tol: float) -> Alignment | None:
    """Return the coarsest such lattice; None if the wait has no atoms or corners, or if none is."""
    times = [walk.gap, *walk.works]
    constant_work = np.prod([_constant_share(work) for work in walk.works], axis=0)
    share = (walk.shares * constant_work) @ walk.P @ _constant_share(walk.gap)
    used = [time.branches.constant & (walk.shares @ time.mixes > 0) for time in times]
    values = np.concatenate(
        [time.branches.means[own] for time, own in zip(times, used, strict=True)]
    )
    values = values[values > 0]
    has_corners = walk.shares @ constant_work > _CORNERED
    if not (share >= _NOTICED or has_corners) or not len(values):
        return None

    only_constants = share > 1 - 1e-12
    finest = _FINEST_STEP if only_constants else _FINEST_BESIDE_BRANCHES
    steps = values.min() / np.arange(1, min(values.min() / finest, 10_000) + 1)
    if not len(steps):
        return None
    moved = np.abs(values - np.rint(values / steps[:, None]) * steps[:, None]).max(axis=1)
    exact = np.flatnonzero(moved < _EXACT * values.max())
    best = exact[0] if len(exact) else moved.argmin()
    if not len(exact) and not (only_constants and moved[best] < tol / 10):
        return None
    gap, *works = (_rounded(time, steps[best]) for time in times)
    return Alignment(walk._replace(gap=gap, works=works), float(steps[best]), float(moved[best]))
