"""Queues with huge blocks: each process is projected on a few vectors, chosen by the residual.

Phases are scaled by the root of their stationary vector, which is the first basis vector. Then
every projection keeps the rate and is stable, and the small queue has all its levels.

This is a rational Krylov projection (Ruhe, 1984), with shifts where the generating function of the
levels has its residual.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.equations.subspaces import to_ones
from kronmap.linalg.memory import allowed_bytes, require_memory
from kronmap.linalg.operators.operator import kronsum
from kronmap.models.processes.process import MAP, RAP
from kronmap.models.processes.superposition import sources_of
from kronmap.queues.solvers.qbd.blocks import Stream
from kronmap.queues.solvers.qbd.chain import Levels

SMALL_ORDER = 16  # A process up to this order is kept whole.
MOST_VECTORS = 320
_SHIFTS = (0.05, 1.0, 0.3)
FIRST_SHIFTS = (2.0, 0.3, 0.01)
FEWEST_VECTORS = 64  # That memory must have room for...
_SPARE_VECTORS = 30  # ...and of which so many are for the work on the basis.
_GOLDEN = 0.618034
_NEW = 1e-7  # A direction with less than this outside the basis is left out.

Product = Callable[[Array], Array]


class Demand(NamedTuple):
    """Asks for a residual of the small vector x, passed through a shifted resolvent.

    The residual is that of x (D0 + z D1), and the resolvent that of the same matrix.
    """

    z: float
    shift: float  # Over the rate of the process.
    x: Array


class Subspace:
    """A growing orthonormal basis of rows, which starts with `root`, and some matrices on it.

    Each matrix is given by its product with rows, and that of its transpose.
    """

    def __init__(self, root: Array, matrices: Sequence[tuple[Product, Product]]) -> None:
        self.order = len(root)
        require_memory(8 * FEWEST_VECTORS * self.order, "The basis for blocks of this order")
        most = min(MOST_VECTORS, self.order, allowed_bytes() // (8 * self.order) - _SPARE_VECTORS)
        self._matrices = matrices
        self._vectors = np.empty((most, self.order))  # Pages are taken on use.
        self._small = np.zeros((len(matrices), most, most))
        self.size = 0
        self.add(root[None].copy())

    @property
    def full(self) -> bool:
        """Whether no vector can be added."""
        return self.size == len(self._vectors)

    def add(self, candidates: Array) -> None:
        """Add what is new in some rows, which are overwritten."""
        old = self.size
        known = self._vectors[: self.size]
        candidates /= np.maximum(np.linalg.norm(candidates, axis=1, keepdims=True), 1e-300)
        candidates -= candidates @ known.T @ known
        for x in candidates:
            for _ in range(2):
                x -= self._vectors[old : self.size] @ x @ self._vectors[old : self.size]
            if np.linalg.norm(x) > _NEW and not self.full:
                self._vectors[self.size] = x / np.linalg.norm(x)
                self.size += 1
        new = self._vectors[old : self.size]
        everything = self._vectors[: self.size]
        new -= new @ known.T @ known
        for (forward, backward), small in zip(self._matrices, self._small, strict=True):
            small[old : self.size, : self.size] = forward(new) @ everything.T
            small[:old, old : self.size] = known @ backward(new).T

    def projected(self) -> list[Array]:
        """Return the small matrices, in a basis where the sum of a vector is its probability."""
        B, undo = to_ones(np.eye(1, self.size)[0])
        return [undo @ D[: self.size, : self.size] @ B for D in self._small]

    def unfolded(self, small: Array) -> Array:
        """Return the large rows that some small ones, in that basis, stand for."""
        undo = to_ones(np.eye(1, self.size)[0])[1]
        return np.asarray(small @ undo @ self._vectors[: self.size])

    def outside(self, rows: Array) -> Array:
        """Take out of some rows what lies in the basis."""
        known = self._vectors[: self.size]
        rows -= rows @ known.T @ known
        return rows


class Basis(Subspace):
    """The subspace of one process."""

    def __init__(self, process: RAP) -> None:
        sources = sources_of(process)
        if not all(isinstance(source, MAP) for source in sources):
            raise InvalidModelError(
                "Only MAPs can be projected; a RAP this large needs km.minimal or km.approximate."
            )
        self._parts = []
        roots = []
        for source in sources:
            used = np.flatnonzero(source.time_stationary > 0)
            roots.append(np.sqrt(source.time_stationary[used]))
            scale = sp.diags_array(roots[-1])
            undo = sp.diags_array(1 / roots[-1])
            self._parts.append([scale @ D[used][:, used] @ undo for D in (source.D0, source.D1)])
        order = math.prod(map(len, roots))
        require_memory(8 * FEWEST_VECTORS * order, "The basis for a process of this order")
        self._D = [kronsum(*(part[i] for part in self._parts)) for i in (0, 1)]
        self._rate = process.rate()
        root = reduce(np.kron, roots)
        super().__init__(root, [(D.vecmat, D.T.vecmat) for D in self._D])
        # Start with the phases that an event leaves behind, and the events still to come from each.
        # A mean's error is the latter times the residual, which is orthogonal to the basis.
        for back, D1 in ((False, self._D[1]), (True, self._D[1].T)):
            rates = root @ D1 - self._rate * root
            self.add(np.array([self._resolve(1, shift, rates, back) for shift in FIRST_SHIFTS]))

    def stream(self) -> Stream:
        """Return the small process, whose rows sum to zero."""
        D0, D1 = self.projected()
        return Stream(D0 - np.diag((D0 + D1).sum(axis=1)), D1)

    def _resolve(self, z: float, shift: float, residual: Array, back: bool = False) -> Array:
        blocks = [(D0 + z * D1).T if back else D0 + z * D1 for D0, D1 in self._parts]
        shift *= self._rate
        if len(blocks) == 1:
            return Inverse(blocks[0] - shift * sp.eye_array(self.order)).left(residual)
        return kronsum(*(dense(block).T for block in blocks)).solve(residual, shift=-shift)

    def grow(self, demands: list[Demand]) -> None:
        """Add one vector for each demand."""
        D0, D1 = self._D
        rows = self.unfolded(np.array([demand.x for demand in demands]))
        for row, demand in zip(rows, demands, strict=True):
            row[:] = row @ D0 + demand.z * (row @ D1)
        for row, demand in zip(self.outside(rows), demands, strict=True):
            row[:] = self._resolve(demand.z, demand.shift, row)
        self.add(rows)


def scales(levels: Levels, turn: int, count: int) -> list[tuple[float, float]]:
    """Return some z, and a shift for each. They spread 1 - z over the scales of the level."""
    law = levels.distribution
    deepest = np.log(4 * (1 + abs(float(law.moment(2)) / law.mean())))
    places = (np.arange(count) + turn * _GOLDEN % 1) / count
    slacks = np.minimum(np.exp(-deepest * (1.25 * places - 0.2)), 1.0)
    return [(1 - s, s * _SHIFTS[(turn + i) % len(_SHIFTS)]) for i, s in enumerate(slacks)]


def generating_function(levels: Levels, order: int, z: float) -> tuple[Array, Array]:
    """Return the sum of z^k times level k, as arrival x service phases, for each side's basis."""
    *head, last = levels.stored
    if levels.R is not None:
        last = np.linalg.solve(np.eye(len(last)) - z * levels.R.T, last)
    terms = [v.reshape(order, -1) for v in (*head, last)]
    alike = [term * z**k for k, term in enumerate(terms[1:]) if term.shape == terms[-1].shape]
    if any(term.any() for term in alike):
        busy = np.sum(alike, axis=0)
    else:
        busy = terms[-1]
    summed = np.sum([term.sum(axis=1) * z**k for k, term in enumerate(terms)], axis=0)
    return np.column_stack([summed, z * busy if z else terms[0]]), busy


def demands(levels: Levels, order: int, turn: int, count: int) -> tuple[list[Demand], list[Demand]]:
    """Return what the bases of the arrivals and of the service should serve next."""
    sides: tuple[list[Demand], list[Demand]] = [], []
    for i, (z, shift) in enumerate(scales(levels, turn, count)):
        for side, matrix in zip(sides, generating_function(levels, order, z), strict=True):
            directions = np.linalg.svd(
                matrix if side is sides[1] else matrix.T, full_matrices=False
            )[2]
            rank = min((turn + i) % 3 // 2 * (turn > 1), len(directions) - 1)
            side.append(Demand(z, shift, directions[rank]))
    return sides
