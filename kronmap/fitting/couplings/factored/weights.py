"""The weights of the terms of a product form.

Every column's marginal depends on them, so they have no least-squares step of their own. Each moves
against its slope, by a step that grows while the slope keeps its sign (Riedmiller and Braun, 1993).
"""

import numpy as np

from kronmap.fitting.couplings.factored.layout import ColumnLayout, Terms
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint

_LONGEST_STEP = 0.05  # Of a logarithm.
_LIGHTEST = 1e-6  # No term dies out.


def weight_slopes(
    layout: ColumnLayout, terms: Terms, by_factors: Array, by_weights: Array
) -> Array:
    """Return the error's derivative by each weight, while the marginals stay exact.

    `by_factors` is that by the factors, and `by_weights` that by the weights if all flows stayed.
    """
    K, x, R, n = terms.factors.shape
    cells = layout.leaving[:, :, None] * terms.shares[:, None]
    if layout.kept is None:
        groups, columns = 1, layout.weights[:, None]
    else:
        groups, columns = x, layout.kept
    usual = (columns / columns.sum(axis=2, keepdims=True))[:, :, None]
    flows = cells[..., None] * ((1 - 1e-6) * terms.factors + 1e-6 * usual)
    joint = Joint(flows.reshape(K, groups, -1, n), cells.reshape(K, groups, -1), columns)
    _, by_cells = joint.split((by_factors / cells[..., None]).reshape(joint.matrix.shape))
    slopes = by_weights + np.einsum("kx,kxr->r", layout.leaving, by_cells.reshape(K, x, R))
    return np.asarray(slopes - slopes @ terms.shares[0])


class WeightSteps:
    """The last step of each weight's logarithm."""

    def __init__(self, rank: int) -> None:
        self._sizes = np.full(rank, _LONGEST_STEP / 4)
        self._signs = np.zeros(rank)

    def shorten(self) -> None:
        """Take smaller steps, after some that did harm."""
        self._sizes /= 3

    def moved(self, shares: Array, slopes: Array) -> Array:
        """Return the next weights, before they are scaled to a sum of 1."""
        signs = np.sign(slopes)
        self._sizes *= np.where(signs * self._signs < 0, 0.5, 1.2)
        self._sizes = self._sizes.clip(1e-6, _LONGEST_STEP)
        self._signs = signs
        return np.asarray(np.maximum(shares * np.exp(-signs * self._sizes), _LIGHTEST))
