"""The mean-field approximation of a composed chain: each axis alone, under the others' means.

A term scale * (M_1 x M_2 x ...) moves axis k by M_k, at a rate that the other axes scale by their
row sums. Replacing those by their means p_j M_j 1 gives each axis a small generator of its own.
Its stationary vector p_k changes the means, so this is repeated to a fixed point.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.small_chains import closed_classes, small_stationary
from kronmap.linalg.trains.modes import Modes

_ROUNDS = 30
_SETTLED = 1e-4

_OTHER_POINT = 0.2  # Marginals that differ so much in all are not one point, slowly approached.

_FLOOR = 1e-9  # Of the least rate, on every move of an axis whose states do not all meet.


class MeanField(NamedTuple):
    """The generator of each axis, and its stationary vector."""

    generators: list[Array]
    vectors: list[Array]


def mean_field(modes: Modes, start: Sequence[Array] = ()) -> MeanField:
    """Return the fixed point, or the last round if there is none."""
    vectors = list(start) or [np.full(n, 1 / n) for n in modes.sizes]
    generators = [np.zeros((n, n)) for n in modes.sizes]
    for _ in range(_ROUNDS):
        change = 0.0
        for k in range(len(vectors)):
            moves = _mean_moves(modes, vectors, k)
            vector = small_stationary(moves, "An axis")
            change = max(change, np.abs(vector - vectors[k]).max())
            vectors[k] = vector
            generators[k] = moves - np.diag(moves.sum(axis=1))
        if change < _SETTLED:
            break
    return MeanField(generators, vectors)


def is_bistable(modes: Modes, marginals: Sequence[Array]) -> bool:
    """Tell whether the states that are rare under some marginals lead to another fixed point."""
    opposite = [1 / np.maximum(p, 1e-12) for p in marginals]
    near = mean_field(modes, [np.abs(p) for p in marginals]).vectors
    far = mean_field(modes, [p / p.sum() for p in opposite]).vectors
    return any(np.abs(a - b).sum() > _OTHER_POINT for a, b in zip(near, far, strict=True))


def _mean_moves(modes: Modes, vectors: list[Array], k: int) -> Array:
    n = modes.sizes[k]
    moves = np.zeros((n, n))
    for scale, matrices in modes.terms:
        if k in matrices:
            means = [vectors[j] @ M.sum(axis=1) for j, M in matrices.items() if j != k]
            moves += scale * math.prod(means) * matrices[k]
    moves = moves_of(moves)
    if closed_classes(moves).any():
        least = moves.min(where=moves > 0, initial=moves.max()) or 1.0
        moves += _FLOOR * least * (1 - np.eye(n))
    return np.asarray(moves)
