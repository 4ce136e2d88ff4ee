"""A chain whose blocks are operators, projected on a few vectors as in `solvers.qbd.bases`.

The residuals of the levels are summed with geometric weights, and passed through a shifted
resolvent of the phases. That is direct for a Kronecker sum; else a few Krylov steps stand for it.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from kronmap.errors import ConvergenceError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.linalg.markov.stationary import stationary
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.algebra import sum_blocks
from kronmap.linalg.operators.operator import Operator, kronsum, terms_of
from kronmap.queues.solvers.qbd.bases import (
    FEWEST_VECTORS,
    FIRST_SHIFTS,
    Product,
    Subspace,
    scales,
)
from kronmap.queues.solvers.qbd.chain import Blocks, Levels
from kronmap.queues.solvers.qbd.settling import TURNS_COMPARED, Projection

_COUNT = 6  # Vectors in a turn.
_LEAST_SHIFT = 0.01  # It keeps the resolvent regular where a phase has no move of the level.
_KRYLOV_STEPS = 12
_LEAST_WEIGHT = 1e-24  # Of the likeliest phase: what one that the regular blocks leave counts for.
_CENTRES = (0.0, 0.5, 1.0, 0.05, 0.95)  # Quantiles of a finite level, around which residuals count.


class LazyBlocks(NamedTuple):
    """`Blocks` of operators."""

    local: Operator
    up: Operator
    down: Operator


def _stationary(Q: Operator) -> Array:
    """Return the product of the parts' vectors for a Kronecker sum, and else solve."""
    split = sum_blocks(terms_of(Q))
    if split is None:
        return np.asarray(stationary(Q))
    parts = [
        np.full(block, 1 / block) if isinstance(block, int) else small_stationary(block, "A factor")
        for block in split[1]
    ]
    return reduce(np.kron, parts)


def _resolved(A: Operator, shift: float, row: Array) -> Array:
    """Return about `row` times the inverse of A - shift."""
    if split := sum_blocks(terms_of(A)):
        blocks = [np.zeros((b, b)) if isinstance(b, int) else b.T for b in split[1]]
        if not any(isinstance(block, int) for block in split[1]):
            return kronsum(*blocks).solve(row, shift=split[0] - shift)
        return A.T.solve(row, shift=-shift)
    diagonal = A.diagonal() - shift

    def apply(y: Array) -> Array:
        return np.asarray((y / diagonal) @ A - shift * y / diagonal)

    system = LinearOperator(A.shape, matvec=apply, dtype=float)
    return np.asarray(gmres(system, row, rtol=1e-3, restart=_KRYLOV_STEPS, maxiter=2)[0] / diagonal)


class ProjectedLevels(Projection[Levels]):
    """Solves the chain with these `steps`, `regular` blocks and `highest` level, as `Levels` would.

    Attributes:
        small: The projected chain.
        error: The estimated relative error of the level's moments.
    """

    def __init__(
        self, steps: Sequence[LazyBlocks], regular: LazyBlocks, highest: int | None, tol: float
    ) -> None:
        require_memory(8 * FEWEST_VECTORS * regular.local.shape[0], "The basis for these blocks")
        self._regular = regular
        self._highest = highest
        self._operators = list({id(A): A for blocks in (*steps, regular) for A in blocks}.values())
        places = {id(A): k for k, A in enumerate(self._operators)}
        self._places = [[places[id(A)] for A in blocks] for blocks in (*steps, regular)]

        theta = _stationary(regular.local + regular.up + regular.down)
        self._root = root = np.sqrt(np.maximum(theta, _LEAST_WEIGHT * theta.max()))
        self._rate = float(min((theta @ A).sum() for A in (regular.up, regular.down)))
        self._rate = self._rate or float(theta @ -regular.local.diagonal())
        del theta
        products = [(self._forward(A), self._backward(A)) for A in self._operators]
        self._basis = Subspace(root, products)
        self._start()
        self.small, _, self.error = self.settle(tol)
        if not np.isfinite(self.error):
            raise ConvergenceError("The projection of these blocks did not settle.")

    def _forward(self, A: Operator) -> Product:
        return lambda rows: _each(lambda row: A.vecmat(row * self._root) / self._root, rows)

    def _backward(self, A: Operator) -> Product:
        return lambda rows: _each(lambda row: A.matvec(row / self._root) * self._root, rows)

    def _start(self) -> None:
        """Add the phases that a move leaves behind, and the moves still to come from each."""
        local, up, down = self._regular
        Q = local + up + down
        root = self._root
        for A, weights in ((Q, root), (Q.T, 1 / root)):
            drift = (root * weights) @ (up - down if A is Q else up.T - down.T) / weights
            drift = self._basis.outside(drift[None])[0] * weights
            rows = [_resolved(A, shift * self._rate, drift) / weights for shift in FIRST_SHIFTS]
            self._basis.add(np.array(rows))

    def solved(self) -> Levels:
        small = self._basis.projected()
        *steps, regular = (Blocks(*(small[k] for k in own)) for own in self._places)
        return Levels(steps, regular, self._highest)

    def figures(self, small: Levels) -> Array:
        law = small.distribution
        moments = np.abs(law.moment([1, 2, 4])) ** (1 / np.array([1, 2, 4]))
        return np.append(moments, [law.sf(0), law.moment_beyond(1, 1) or 1.0])

    def unseen_error(self, small: Levels) -> float:
        return small.error

    def grow(self, small: Levels, turn: int) -> bool:
        size = self._basis.size
        if self._basis.full:
            return False
        self._add_residuals(small, turn)
        return self._basis.size > size or turn < TURNS_COMPARED

    def _weighted(self, levels: Levels, z: float, centre: int) -> Array:
        """Return, for each operator, the weighted sum of the small vectors that it multiplies."""
        sums = np.zeros((len(self._operators), self._basis.size))
        last = len(levels.stored) - 1

        def places(k: int) -> list[int]:
            return self._places[min(k, len(self._places) - 1)]

        for k, x in enumerate(levels.stored):
            local, up, _ = places(k)
            if k == last and levels.R is not None:  # It stands for all levels from here on.
                x = np.linalg.solve(np.eye(len(x)) - z * levels.R.T, x)
                sums[self._places[-1][2]] += z**k * x @ levels.R
                sums[places(k - 1)[2]] += z ** (k - 1) * levels.stored[k]
            elif k:
                sums[places(k - 1)[2]] += z ** abs(k - 1 - centre) * x
            sums[local] += z ** abs(k - centre) * x
            sums[up] += z ** abs(min(k + 1, levels.highest) - centre) * x
        return sums

    def _add_residuals(self, levels: Levels, turn: int) -> None:
        local, up, down = self._regular
        root = self._root
        rows = np.zeros((_COUNT, len(root)))
        wanted = [z for z, _ in scales(levels, turn, _COUNT)]
        for i, (row, z) in enumerate(zip(rows, wanted, strict=True)):
            centre = 0
            if levels.R is None:
                centre = int(levels.distribution.ppf(_CENTRES[(turn + i) % len(_CENTRES)]))
            sums = self._weighted(levels, z, centre)
            for A, x in zip(self._operators, self._basis.unfolded(sums), strict=True):
                x *= root
                row += x @ A
            row /= root
        for row, z in zip(self._basis.outside(rows), wanted, strict=True):
            shift = _LEAST_SHIFT * (1 - z) * self._rate
            row[:] = _resolved(local + z * (up + down), shift, row * root) / root
        self._basis.add(rows)

    def level(self, k: int) -> Array:
        """Return the probability of each phase in a level."""
        return np.asarray(self._basis.unfolded(self.small.level(k)) * self._root)


def _each(function: Product, rows: Array) -> Array:
    """Apply a function row by row, which needs no second copy of them all."""
    out = np.empty_like(rows)
    for place, row in enumerate(rows):
        out[place] = function(row)
    return out
