"""Quasi-birth-death processes with an irregular boundary. Blocks need not be Markovian.

Beyond the boundary, each level is the one below times R (Neuts, 1981), which `first_passage` finds.
The boundary is censored level by level (Gaver, Jacobs and Latouche, 1984).
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, frozen
from kronmap.linalg.executors import by_scipy
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.markov.small_chains import (
    is_rates,
    null_vector,
    off_diagonal,
    relaxation_time,
    small_stationary,
)
from kronmap.linalg.memory import require_dense
from kronmap.queues.distributions import GeometricCount
from kronmap.queues.solvers.qbd.first_passage import Powers, first_passage

_EPS = float(np.finfo(float).eps)
_ROUNDED = 1e-13  # A solve that loses more is done again, without subtraction.
MOST_LEVELS = 10**6  # Of a finite process; each is one step in Python.


class Blocks(NamedTuple):
    """The moves within a level, up from it, and down into it from the level above."""

    local: Array
    up: Array
    down: Array


class BlocksOnDemand(Sequence[Blocks]):
    """The blocks of so many levels, each made when it is needed, so that they take no memory."""

    def __init__(self, step: Callable[[int], Blocks], count: int) -> None:
        self._step = step
        self._levels = range(count)

    def __len__(self) -> int:
        return len(self._levels)

    def __getitem__(self, k: Any) -> Any:
        return self._step(self._levels[k])


class Levels:
    """A solved chain: the irregular `steps`, then `regular` blocks up to the `highest` level.

    A move up from the highest level stays there. With `timed`, the phases are pairs, and those
    whose first part is not timed take no time: they are left out of the probabilities.

    Attributes:
        R, G, residual, error: As for `QBD`.
    """

    R: Any = None
    G: Any = None
    residual: float = 0.0
    error: float = 0.0
    _powers: Powers | None = None

    def __init__(
        self,
        steps: Sequence[Blocks],
        regular: Blocks,
        highest: int | None,
        timed: Array | None = None,
    ) -> None:
        self.local, self.up, self.down = L, F, B = regular
        self.highest = np.inf if highest is None else highest
        self._timed = np.ones(1) if timed is None else timed
        markovian = all(
            is_rates(off_diagonal(local), up, down) for local, up, down in chain([regular], steps)
        )
        if highest is None:
            G, self._powers, self.residual, self.error = first_passage(B, L, F, markovian)
            self.G = frozen(G)
            self.R = frozen(self._powers.R)
            top = L + F @ G
        else:
            require_dense([highest], "The list of levels", MOST_LEVELS)
            require_dense([highest, *L.shape], "The matrices of all levels")
            given = steps
            steps = BlocksOnDemand(lambda k: given[k] if k < len(given) else regular, highest)
            top = L + F
        vectors, error = _reduce_levels(steps, top, markovian)
        self.error += error
        last = vectors[-1] if self._powers is None else self._powers.sum_left(vectors[-1])
        total = sum(map(self._mass, [*vectors[:-1], last]))
        self.stored = [frozen(vector / total) for vector in vectors]

    def _mass(self, vector: Array) -> float:
        return float((self._timed @ vector.reshape(len(self._timed), -1)).sum())

    @cached_property
    def distribution(self) -> GeometricCount:
        """The distribution of the level."""
        masses = np.array([self._mass(vector) for vector in self.stored])
        if self.R is None:
            return GeometricCount(masses)
        closing = np.repeat(self._timed, len(self.R) // len(self._timed))
        return GeometricCount(masses[:-1], self.stored[-1], self._powers, closing)

    def level(self, k: int) -> Array:
        """Return the stationary probability of each phase in level k."""
        if k < len(self.stored):
            return self.stored[k]
        if self.R is None:
            return np.zeros(len(self.local))
        return np.asarray(self.distribution.level(int(k)))


def _times_before(up: Array, top: Array, exits: Array, markovian: bool) -> tuple[Array, float]:
    """Return up @ inv(-top) and its relative error. `exits` fixes the diagonal of `top`."""
    moves = off_diagonal(top)
    M = np.diag(moves.sum(axis=1) + exits) - moves
    factors, pivots, singular = by_scipy(len(M), dgetrf, M.T)
    # The chain ends for certain, so this solve should give ones; what it misses, rounding took.
    error = float(np.abs(dgetrs(factors, pivots, exits, trans=1)[0] - 1).max())
    if markovian and (singular or not error < _ROUNDED):
        return Elimination(moves_of(top), exits).left(up), 0.0
    if singular:
        raise InvalidModelError("Some phases of a level never lead to the level below.")
    return by_scipy(len(M), dgetrs, factors, pivots, up.T)[0].T, error


def _reduce_levels(
    steps: Sequence[Blocks], top: Array, markovian: bool
) -> tuple[list[Array], float]:
    """Censor the levels from the top down, then unfold them.

    Returns multiples of their vectors, and the relative error.
    """
    rates = []
    error = 0.0
    for local, up, down in reversed(steps):
        R, lost = _times_before(up, top, down.sum(axis=1), markovian)
        rates.append(R)
        error += lost + 4 * _EPS
        top = local + R @ down
    if markovian:
        vectors = [small_stationary(top, "The chain on level 0")]
    else:
        top = top - np.diag(top.sum(axis=1))
        vectors = [null_vector(top)]
        error += _EPS * np.abs(top).max() * relaxation_time(top)
    logs = [0.0]
    for R in reversed(rates):
        following = vectors[-1] @ R
        size = np.abs(following).sum() or 1.0
        vectors.append(following / size)
        logs.append(logs[-1] + np.log(size))
    scales = np.exp(np.array(logs) - max(logs))
    error += _EPS * np.ptp(logs)
    return [vector * scale for vector, scale in zip(vectors, scales, strict=True)], error
