"""Quasi-birth-death processes with an irregular boundary. Blocks need not be Markovian.

Beyond the boundary, each level is the one below times R (Neuts, 1981), which `first_passage` finds.
The boundary is censored level by level (Gaver, Jacobs and Latouche, 1984).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, frozen, real_array, square_array, whole_number
from kronmap.linalg.executors import by_scipy
from kronmap.linalg.markov.chains import (
    is_rates,
    null_vector,
    off_diagonal,
    relaxation_time,
    small_stationary,
)
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.memory import require_dense
from kronmap.models.checks import ROUNDING
from kronmap.queues.distributions import GeometricCount
from kronmap.queues.theory.first_passage import Powers, first_passage

_EPS = float(np.finfo(float).eps)
_ROUNDED = 1e-13  # A solve that loses more is done again, without subtraction.
_MOST_LEVELS = 10**6  # Of a finite process; each is one step in Python.


class QBD:
    """A chain on levels 0, 1, 2, ... that moves by at most one level, solved when it is built.

    Args:
        down: The moves to the level below.
        local: The moves within a level, with the diagonal.
        up: The moves to the level above.
        boundary: For each irregular level k, from 0, the triple (local of k, up from k, down from
            k + 1). Their sizes may differ. By default a move down from level 0 stays there.
        levels: The highest level, for a finite process. A move up from it stays there.

    Attributes:
        R: The rate matrix of an infinite process: level k + 1 is level k times R.
        G: The phase in which the level below is first reached.
        residual: Of the equation for G, relative to the rates.
        error: The estimated relative error of the level's moments.
        distribution: That of the level, with `pmf`, `sf`, `ppf`, `mean` and `moment`.

    Raises:
        UnstableQueueError: An infinite process does not drift down.
        InvalidModelError: The blocks do not fit together, or their rows do not sum to zero.

    Examples:
        >>> km.QBD(down=[[2]], local=[[-3]], up=[[1]]).distribution.pmf([0, 1, 2])
        array([0.5  , 0.25 , 0.125])
    """

    R: Any = None
    G: Any = None
    residual: float = 0.0
    error: float = 0.0
    _powers: Powers | None = None

    def __init__(
        self,
        down: Matrix,
        local: Matrix,
        up: Matrix,
        *,
        boundary: Sequence[Sequence[Matrix]] | None = None,
        levels: int | None = None,
    ) -> None:
        B, L, F = (
            frozen(square_array(M, name))
            for M, name in ((down, "down"), (local, "local"), (up, "up"))
        )
        if not B.shape == L.shape == F.shape:
            raise InvalidModelError(
                f"down, local and up have different orders: {len(B)}, {len(L)} and {len(F)}."
            )
        self.down = B
        self.local = L
        self.up = F
        triples = boundary if boundary else [(L + B, F, B)]
        if not all(len(triple) == 3 and all(np.ndim(M) == 2 for M in triple) for triple in triples):
            raise InvalidModelError(
                "boundary must be a list of (local, up, down) matrices, one triple for each level."
            )
        steps = [
            [real_array(M, f"boundary[{k}]", 2) for M in triple] for k, triple in enumerate(triples)
        ]
        _check_levels([*steps, [L, F, B], [L, F, B]])
        markovian = all(
            is_rates(off_diagonal(local), up, down) for local, up, down in [*steps, [L, F, B]]
        )
        if levels is None:
            G, self._powers, self.residual, self.error = first_passage(B, L, F, markovian)
            self.G = frozen(G)
            self.R = frozen(self._powers.R)
            top = L + F @ G
        else:
            levels = whole_number(levels, "levels", len(steps))
            require_dense([levels], "The list of levels", _MOST_LEVELS)
            require_dense([levels, *L.shape], "The matrices of all levels")
            steps = steps + [[L, F, B]] * (levels - len(steps))
            top = L + F
        vectors, error = _reduce_levels(steps, top, markovian)
        self.error += error
        last = vectors[-1] if self._powers is None else self._powers.sum_left(vectors[-1])
        total = sum(vector.sum() for vector in vectors[:-1]) + last.sum()
        self._vectors = [frozen(vector / total) for vector in vectors]

    def __repr__(self) -> str:
        return (
            f"<QBD with blocks of order {len(self.local)}: mean level"
            f" {self.distribution.mean():.6g}>"
        )

    @cached_property
    def distribution(self) -> GeometricCount:
        """The distribution of the level."""
        masses = np.array([v.sum() for v in self._vectors])
        if self.R is None:
            return GeometricCount(masses)
        return GeometricCount(masses[:-1], self._vectors[-1], self._powers)

    def level(self, k: int) -> Array:
        """Return the stationary probability of each phase in level k."""
        k = whole_number(k, "The level")
        if k < len(self._vectors):
            return self._vectors[k]
        if self.R is None:
            return np.zeros(len(self.local))
        return np.asarray(self.distribution.level(k))


def stored_levels(process: QBD) -> list[Array]:
    """Return the vectors of the boundary levels, and of the first level after them."""
    return process._vectors  # noqa: SLF001


def _check_levels(steps: list[list[Array]]) -> None:
    for k, (local, up, down) in enumerate(steps[:-1]):
        n = len(local)
        above = len(steps[k + 1][0])
        if (local.shape, up.shape, down.shape) != ((n, n), (n, above), (above, n)):
            raise InvalidModelError(
                f"The blocks of level {k} do not fit: it has {n} phases, and the next {above}."
            )
        rows = np.hstack([local, up, *([steps[k - 1][2]] if k else [])])
        for i in np.flatnonzero(np.abs(rows.sum(axis=1)) > ROUNDING * np.abs(rows).sum(axis=1)):
            raise InvalidModelError(f"Row {i} of level {k} sums to {rows[i].sum():.3g}, not 0.")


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
    steps: list[list[Array]], top: Array, markovian: bool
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


def summed_levels(process: QBD, first: int) -> Array:
    """Return the sum of the vectors of an infinite process, from a level beyond its boundary."""
    return process.distribution.powers.sum_left(process.level(first))
