"""The mean-field approximation of a composed chain: each axis alone, under the others' means.

A term scale * (M_1 x M_2 x ...) moves axis k by M_k, at a rate that the other axes scale by their
row sums. Replacing those by their means p_j M_j 1 gives each axis a small generator of its own.
Its stationary vector p_k changes the means, so this is repeated to a fixed point.
"""

import math
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chains import small_stationary
from kronmap.linalg.trains.modes import Modes

_ROUNDS = 30
_SETTLED = 1e-4
_FLOOR = 1e-9  # Of the largest rate, on every move: no state becomes impossible.


class MeanField(NamedTuple):
    """The generator of each axis, and its stationary vector."""

    generators: list[Array]
    vectors: list[Array]


def mean_field(modes: Modes) -> MeanField:
    """Return the fixed point, or the last round if there is none."""
    vectors = [np.full(n, 1 / n) for n in modes.sizes]
    generators = [np.zeros((n, n)) for n in modes.sizes]
    for _ in range(_ROUNDS):
        change = 0.0
        for k in range(len(vectors)):
            moves = _mean_moves(modes, vectors, k)
            vector = small_stationary(moves + np.eye(len(moves)), "An axis")
            change = max(change, np.abs(vector - vectors[k]).max())
            vectors[k] = vector
            generators[k] = moves - np.diag(moves.sum(axis=1))
        if change < _SETTLED:
            break
    return MeanField(generators, vectors)


def _mean_moves(modes: Modes, vectors: list[Array], k: int) -> Array:
    n = modes.sizes[k]
    moves = np.zeros((n, n))
    for scale, matrices in modes.terms:
        if k in matrices:
            means = [vectors[j] @ M.sum(axis=1) for j, M in matrices.items() if j != k]
            moves += scale * math.prod(means) * matrices[k]
    off_diagonal = 1 - np.eye(n)
    moves = np.maximum(moves, 0) * off_diagonal
    return np.asarray(moves + _FLOOR * (moves.max() or 1.0) * off_diagonal)
