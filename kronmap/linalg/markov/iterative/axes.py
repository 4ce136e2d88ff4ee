"""Aggregation along the axes of a composed chain (Koury, McAllister and Stewart, 1984).

Sum the flows between the states of one component, and divide by its marginal. The stationary
vector of that small chain is a better marginal, even across rare moves, and its rare states are
relatively accurate. The flows come from the factors, so the joint matrix is never formed.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.linalg.trains.modes import Modes

#: Takes some axes in rising order, and weights on other axes. Gives the weighted sum over all
#: other axes, flattened.
WeightedMarginal = Callable[[Sequence[int], Mapping[int, Array]], Array]


def changed_axes(matrices: Mapping[int, Array]) -> list[int]:
    """Return the axes on which a term changes the state."""
    return [k for k, M in matrices.items() if np.count_nonzero(M) > np.count_nonzero(np.diag(M))]


def aggregated_marginal(modes: Modes, weighted: WeightedMarginal, axes: Sequence[int]) -> Array:
    """Return the stationary vector of some axes, under the mean rates that the others give them.

    Raises:
        InvalidModelError: That chain has several closed classes.
    """
    marginal = weighted(axes, {})
    moves = np.zeros((len(marginal), len(marginal)))
    for scale, matrices in modes.terms:
        if not changed_axes({k: matrices[k] for k in axes if k in matrices}):
            continue
        others = {j: M.sum(axis=1) for j, M in matrices.items() if j not in axes}
        sums = weighted(axes, others) if others else marginal
        # Where rounding has left nothing usable, the other axes count with their overall mean.
        means = np.full(len(sums), sums.sum() / marginal.sum())
        np.divide(sums, marginal, out=means, where=(marginal > 0) & (sums * sums.sum() >= 0))
        own = reduce(np.kron, (matrices.get(k, np.eye(modes.sizes[k])) for k in axes))
        moves += scale * means[:, None] * own
    return small_stationary(moves, "The chain of a component")


def _weighted_marginal(
    x: Array, sizes: Sequence[int], axes: Sequence[int], weights: Mapping[int, Array]
) -> Array:
    """Sum over all axes before and after some neighbouring ones."""
    for j in range(axes[0]):
        x = weights.get(j, np.ones(sizes[j])) @ x.reshape(sizes[j], -1)
    for j in range(len(sizes) - 1, axes[-1], -1):
        x = x.reshape(-1, sizes[j]) @ weights.get(j, np.ones(sizes[j]))
    return x


def rescale(modes: Modes, x: Array) -> None:
    """Give each axis of the vector x its aggregated marginal, in place."""
    weighted = partial(_weighted_marginal, x, modes.sizes)
    for k, n in enumerate(modes.sizes):
        np.maximum(x, 1e-300, out=x)
        factors = aggregated_marginal(modes, weighted, [k]) / weighted([k], {})
        along_axis = x.reshape(math.prod(modes.sizes[:k]), n, -1)
        along_axis *= factors[:, None]
