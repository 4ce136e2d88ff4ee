"""Joint distributions that change only in ways that keep their margins.

`Joint` scales a positive matrix M to diag(u) M diag(v) with given row and column sums (Sinkhorn,
1967), with Newton steps on log v. Of all matrices with those sums, that one is nearest to M in
relative entropy. `round_to_margins` is the rounding of Altschuler, Weed and Rigollet (2017).
"""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from kronmap.linalg.arrays import Array

_BALANCED = 1e-13
_NEWTON_STEPS = 60


class Joint:
    """A positive matrix, or a batch of them, scaled by rows and columns to the given margins."""

    def __init__(self, matrix: Array, rows: Array, columns: Array) -> None:
        self.rows = rows
        self.columns = columns
        for step in range(_NEWTON_STEPS):
            matrix = matrix * (rows / matrix.sum(axis=-1))[..., None]
            for _ in range(2):
                matrix *= (columns / matrix.sum(axis=-2))[..., None, :]
                matrix *= (rows / matrix.sum(axis=-1))[..., None]
            missing = columns - matrix.sum(axis=-2)
            self.error = float(np.abs(missing / columns).max())
            if self.error < _BALANCED or step == _NEWTON_STEPS - 1:
                break
            # Sinkhorn's scaling alone crawls when the matrix nearly falls apart into blocks.
            change = np.linalg.solve(_curvature(matrix), missing[..., None]).mT
            largest = np.abs(change).max(axis=-1, keepdims=True)
            matrix = matrix * np.exp(change / np.maximum(1.0, largest))
        self.matrix = matrix

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(_curvature(self.matrix))

    def split(self, G: Array) -> tuple[Array, Array]:
        """Return G less its row and column effects, and the row effects.

        The first is the tilt that keeps the margins at first order. If G is a derivative by the
        matrix, the second is that by the row margins.
        """
        by_rows = (self.matrix * G).sum(axis=-1) / self.rows
        by_columns = np.matvec(self._inverse, (self.matrix * (G - by_rows[..., None])).sum(axis=-2))
        by_rows = by_rows - np.matvec(self.matrix, by_columns) / self.rows
        return G - by_rows[..., None] - by_columns[..., None, :], by_rows

    def free(self, G: Array) -> Array:
        """Return the first part of `split`."""
        return self.split(G)[0]

    def response(self, values: Array) -> tuple[Array, Array, Array]:
        """Return d, A, B: the free tilt along h x `values` moves M `values` by d h - A B' h."""
        centred = values - (self.matrix @ values / self.rows)[:, None]
        weighted = self.matrix * centred
        return (weighted * centred).sum(axis=1), weighted @ self._inverse, weighted

    def tilted(self, exponents: Array) -> "Joint":
        """Return the nearest matrix to this one times exp(exponents) that has the margins."""
        return Joint(self.matrix * np.exp(exponents), self.rows, self.columns)

    def conditional(self) -> Array:
        """Return the stochastic matrix of the second variable, given the first."""
        return np.asarray(self.matrix / self.matrix.sum(axis=-1, keepdims=True))


def _curvature(matrix: Array) -> Array:
    """Return how the column sums answer to column scaling, made regular along the ones."""
    sums = matrix.sum(axis=-2)[..., None]
    shared = matrix.mT @ (matrix / matrix.sum(axis=-1, keepdims=True))
    return np.asarray(np.eye(sums.shape[-2]) * sums * (1 + 1e-14) - shared + sums * sums.mT)


def round_to_margins(tensor: Array, margins: Sequence[Array]) -> Array:
    """Return a non-negative tensor near this one with exactly these margins (Altschuler et al.).

    Slices that hold too much are scaled down, and what is then missing is added as a product.
    """
    others = [tuple(j for j in range(tensor.ndim) if j != k) for k in range(tensor.ndim)]
    for margin, axes in zip(margins, others, strict=True):
        held = tensor.sum(axis=axes, keepdims=True)
        tensor = tensor * np.minimum(1, margin.reshape(held.shape) / np.maximum(held, 1e-300))
    missing = [
        np.maximum(margin - tensor.sum(axis=axes), 0)
        for margin, axes in zip(margins, others, strict=True)
    ]
    if min(part.sum() for part in missing) == 0:
        return tensor
    first, *rest = missing
    shares = [part / part.sum() for part in rest]
    return np.asarray(tensor + reduce(np.multiply.outer, [first, *shares]))
