"""Quasi-birth-death processes with an irregular boundary. Blocks need not be Markovian.

B, L and F are the blocks down, local and up. G solves B + L G + F G^2 = 0, by cyclic reduction
(Bini and Meini, 1996) with the shift of He, Meini and Rhee (2001). Beyond the boundary, each level
is the one below times R (Neuts, 1981). The boundary is censored level by level (Gaver, Jacobs and
Latouche, 1984).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from kronmap.errors import ConvergenceError, InvalidModelError, UnstableQueueError
from kronmap.linalg.arrays import Array, Matrix, frozen, real_array, square_array, whole_number
from kronmap.linalg.markov.chains import null_vector
from kronmap.linalg.memory import require_dense
from kronmap.models.checks import ROUNDING
from kronmap.queues.distributions import GeometricCount

_MOST_REDUCTIONS = 60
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
        if levels is None:
            self._drift_test()
            self.G, self.residual = _first_passage(B, L, F)
            top = L + F @ self.G
            self.R = frozen(np.linalg.solve(-top.T, F.T).T)
        else:
            levels = whole_number(levels, "levels", len(steps))
            require_dense([levels], "The list of levels", _MOST_LEVELS)
            require_dense([levels, *L.shape], "The matrices of all levels")
            steps = steps + [[L, F, B]] * (levels - len(steps))
            top = L + F
        self._vectors = _reduce_levels(steps, top)
        first = self._vectors[-1]
        total = sum(v.sum() for v in self._vectors[:-1])
        total += (
            first.sum()
            if self.R is None
            else np.linalg.solve(np.eye(len(L)) - self.R.T, first).sum()
        )
        self._vectors = [frozen(v / total) for v in self._vectors]

    def __repr__(self) -> str:
        return (
            f"<QBD with blocks of order {len(self.local)}: mean level"
            f" {self.distribution.mean():.6g}>"
        )

    def _drift_test(self) -> None:
        theta = null_vector(self.down + self.local + self.up)
        rising = (theta @ self.up).sum()
        falling = (theta @ self.down).sum()
        if not rising < falling * (1 - 1e-12):
            load = rising / falling if falling > 0 else np.inf
            raise UnstableQueueError(
                f"The level does not drift down: its utilization is {load:.6g}.", load
            )

    @cached_property
    def distribution(self) -> GeometricCount:
        """The distribution of the level."""
        masses = np.array([v.sum() for v in self._vectors])
        if self.R is None:
            return GeometricCount(masses)
        return GeometricCount(masses[:-1], self._vectors[-1], self.R)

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


def _first_passage(B: Array, L: Array, F: Array) -> tuple[Array, float]:
    """Solve B + L G + F G^2 = 0 by cyclic reduction, with G's eigenvalue 1 shifted to 0."""
    n = len(L)
    shift = np.full(n, 1 / n)
    first = B - np.outer(B.sum(axis=1), shift)
    down = first
    up = F
    local = censored = L + np.outer(F.sum(axis=1), shift)
    for _ in range(_MOST_REDUCTIONS):
        solved = np.linalg.solve(-local, np.hstack([down, up]))
        downs = down @ solved
        ups = up @ solved
        down = downs[:, :n]
        up = ups[:, n:]
        local = local + downs[:, n:] + ups[:, :n]
        censored = censored + ups[:, :n]
        sizes = np.abs(np.diag(local))
        falling = (np.abs(down).sum(axis=1) / sizes).max()
        rising = (np.abs(up).sum(axis=1) / sizes).max()
        if falling * rising < 1e-17:
            break
    G = np.linalg.solve(-censored, first) + shift
    residual = float((np.abs(B + (L + F @ G) @ G).sum(axis=1) / np.abs(L).sum(axis=1)).max())
    if not residual < 1e-8:
        raise ConvergenceError(f"Cyclic reduction stalled at a residual of {residual:.1e}.")
    return frozen(G), residual


def _reduce_levels(steps: list[list[Array]], top: Array) -> list[Array]:
    """Censor the levels from the top down, then unfold them; returns multiples of their vectors."""
    rates = []
    for local, up, down in reversed(steps):
        # The diagonal comes from the row sums, which keeps rounding from growing level by level.
        top = top - np.diag(top.sum(axis=1) + down.sum(axis=1))
        rates.append(np.linalg.solve(-top.T, up.T).T)
        top = local + rates[-1] @ down
    vectors = [null_vector(top - np.diag(top.sum(axis=1)))]
    logs = [0.0]
    for R in reversed(rates):
        following = vectors[-1] @ R
        size = np.abs(following).sum() or 1.0
        vectors.append(following / size)
        logs.append(logs[-1] + np.log(size))
    return [
        vector * scale
        for vector, scale in zip(vectors, np.exp(np.array(logs) - max(logs)), strict=True)
    ]
