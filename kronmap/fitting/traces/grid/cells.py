"""Rows as normal scores, and cells of them that hold equally many."""

import numpy as np
from scipy.special import ndtri

from kronmap.linalg.arrays import Array


def normal_scores(values: Array) -> Array:
    """Return each value's rank as a standard normal quantile. Ties share their middle rank."""
    scores = np.empty(values.shape)
    for out, column in zip(scores.T, values.T, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        out[:] = ndtri((np.cumsum(counts) - counts / 2) / len(column))[places]
    scores -= scores.mean(axis=0)
    return np.asarray(scores / np.maximum(scores.std(axis=0), 1e-12))


def halved(points: Array, count: int) -> Array:
    """Return the points' numbers as `count` equal cells, by halving each along its longest axis.

    `count` is a power of two that divides their number. Siblings stand next to each other.
    """
    cells = np.arange(len(points))[None]
    while len(cells) < count:
        centred = points[cells]
        centred -= centred.mean(axis=1, keepdims=True)
        longest = np.linalg.eigh(centred.mT @ centred)[1][..., -1]
        order = np.argsort(np.matvec(centred, longest), axis=1)
        cells = np.take_along_axis(cells, order, axis=1).reshape(2 * len(cells), -1)
    return cells


def power_of_two(most: float) -> int:
    """Return the largest that is at most a number, or 1."""
    return 1 << max(int(most).bit_length() - 1, 0)
