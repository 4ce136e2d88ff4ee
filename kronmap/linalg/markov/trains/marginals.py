"""Giving a tensor train positive marginals, whose rare entries are relatively accurate."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.iterative.axes import aggregated_marginal, changed_axes
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.linalg.trains.modes import Modes

_MOST_ROUNDS = 20
_PAIR_STATES = 1100


def _weighted_marginal(
    cores: Sequence[Array], axes: Sequence[int], weights: Mapping[int, Array]
) -> Array:
    def summed(j: int) -> Array:
        return np.asarray(weights.get(j, np.ones(cores[j].shape[1])) @ cores[j])

    right = np.ones(1)
    for j in range(len(cores) - 1, axes[-1], -1):
        right = summed(j) @ right
    left = np.ones((1, 1))
    for j in range(axes[-1]):
        left = np.tensordot(left, cores[j] if j in axes else summed(j), 1)
    return np.ravel(left @ (cores[axes[-1]] @ right))


def pair_mismatch(x: TensorTrain, modes: Modes, slow: Sequence[int]) -> float:
    """Return how far pairs of axes are from the stationary vectors of their aggregated chains.

    The pairs are those that move together, and those of the `slow` axes, whose dependence hardly
    shows in a residual.
    """
    slow_pairs = set(combinations(slow, 2))
    pairs = set(slow_pairs)
    for _, matrices in modes.terms:
        pairs.update(combinations(sorted(changed_axes(matrices)), 2))
    weighted = partial(_weighted_marginal, x.cores)
    mismatch = 0.0
    for k, l in pairs:
        shape = modes.sizes[k], modes.sizes[l]
        if math.prod(shape) > _PAIR_STATES:
            continue
        found = weighted([k, l], {}).reshape(shape)
        try:
            wanted = aggregated_marginal(modes, weighted, [k, l]).reshape(shape)
        except InvalidModelError:
            return np.inf
        mismatch = max(mismatch, np.abs(found - wanted).sum())
        for axis in (0, 1) if (k, l) in slow_pairs else ():
            differences = relative_differences(found.sum(axis), wanted.sum(axis))
            mismatch = max(mismatch, differences.max())
    return float(mismatch)


def _impose(cores: list[Array], k: int, wanted: Array) -> float:
    """Rescale axis k to a marginal, and return the largest relative change of an entry.

    A state whose probability is not positive gets the mean of the others' dependence.
    """
    marginal = _weighted_marginal(cores, [k], {})
    usable = marginal > 0
    factors = np.divide(wanted, marginal, out=np.zeros(len(wanted)), where=usable)
    typical = cores[k].sum(axis=1, keepdims=True) / marginal.sum()
    cores[k] = cores[k] * factors[:, None] + typical * np.where(usable, 0, wanted)[:, None]
    return float(relative_differences(marginal, wanted).max())


def relative_differences(a: Array, b: Array) -> Array:
    """Return |a - b| over the larger of the two, entry by entry."""
    return np.asarray(np.abs(a - b) / np.maximum(np.maximum(np.abs(a), np.abs(b)), 1e-300))


def with_marginals(x: TensorTrain, wanted: Sequence[Array]) -> TensorTrain:
    """Rescale each axis in turn, until all have the wanted marginals."""
    cores = list(x.cores)
    for _ in range(_MOST_ROUNDS):
        if max(_impose(cores, k, p) for k, p in enumerate(wanted)) < 1e-9:
            break
    return TensorTrain(cores)


def aggregated(x: TensorTrain, modes: Modes) -> TensorTrain:
    """Give each axis in turn the stationary vector of its aggregated chain."""
    cores = list(x.cores)
    for k in range(len(cores)):
        try:
            wanted = aggregated_marginal(modes, partial(_weighted_marginal, cores), [k])
        except InvalidModelError:  # Rounding has cut the axis in two, or it is in two.
            wanted = np.abs(_weighted_marginal(cores, [k], {}))
        _impose(cores, k, wanted / wanted.sum())
    return TensorTrain(cores)


def marginals_of(x: TensorTrain) -> list[Array]:
    """Return the marginal of each axis."""
    return [_weighted_marginal(x.cores, [k], {}) for k in range(len(x.cores))]
