"""Queues with huge blocks: each process is projected on a few vectors, chosen by the residual.

Phases are scaled by the root of their stationary vector, which is the first basis vector. Then
every projection keeps the rate and is stable, and the small queue has all its levels.

This is a rational Krylov projection (Ruhe, 1984), with shifts where the generating function of the
levels has its residual.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.equations.subspaces import to_ones
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import kronsum
from kronmap.models.processes.process import MAP, RAP
from kronmap.models.processes.superposition import sources_of
from kronmap.queues.theory.levels import Stream
from kronmap.queues.theory.qbd import QBD, stored_levels

SMALL_ORDER = 16  # A process up to this order is kept whole.
MOST_VECTORS = 320
_SHIFTS = (0.05, 1.0, 0.3)
_FIRST_SHIFTS = (2.0, 0.3, 0.01)
_GOLDEN = 0.618034
_NEW = 1e-7  # A direction with less than this outside the basis is left out.


class Demand(NamedTuple):
    """Asks for the residual of x (D0 + z D1), passed through that matrix's shifted resolvent."""

    z: float
    shift: float  # Over the rate of the process.
    x: Array


class Basis:
    """A growing orthonormal basis of row vectors for one process, and the process on it."""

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
        self.order = int(np.prod([float(len(root)) for root in roots]))
        require_memory(8 * 120 * self.order, "The basis for a process of this order")
        self._D = [kronsum(*(part[i] for part in self._parts)) for i in (0, 1)]
        most = min(MOST_VECTORS, self.order)
        self._vectors = np.empty((most, self.order))  # Pages are taken on use.
        self._small = np.zeros((2, *[len(self._vectors)] * 2))
        self.size = 0
        self._rate = process.rate()
        root = reduce(np.kron, roots)
        self._add(root[None])
        # Start with the phases that an event leaves behind, and the events still to come from each.
        # A mean's error is the latter times the residual, which is orthogonal to the basis.
        for back, D1 in ((False, self._D[1]), (True, self._D[1].T)):
            rates = root @ D1 - self._rate * root
            self._add(np.array([self._resolve(1, shift, rates, back) for shift in _FIRST_SHIFTS]))

    @property
    def full(self) -> bool:
        """Whether no vector can be added."""
        return self.size == len(self._vectors)

    def _add(self, candidates: Array) -> None:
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
        for D, small in zip(self._D, self._small, strict=True):
            small[old : self.size, : self.size] = (new @ D) @ everything.T
            small[:old, old : self.size] = known @ (new @ D.T).T

    def stream(self) -> Stream:
        """Return the small process, in a basis where its rows sum to zero."""
        B, undo = to_ones(np.eye(1, self.size)[0])
        D0, D1 = (undo @ D[: self.size, : self.size] @ B for D in self._small)
        return Stream(D0 - np.diag((D0 + D1).sum(axis=1)), D1)

    def _resolve(self, z: float, shift: float, residual: Array, back: bool = False) -> Array:
        blocks = [(D0 + z * D1).T if back else D0 + z * D1 for D0, D1 in self._parts]
        shift *= self._rate
        if len(blocks) == 1:
            return Inverse(blocks[0] - shift * sp.eye_array(self.order)).left(residual)
        return kronsum(*(dense(block).T for block in blocks)).solve(residual, shift=-shift)

    def grow(self, demands: list[Demand]) -> None:
        """Add one vector for each demand."""
        known = self._vectors[: self.size]
        undo = to_ones(np.eye(1, self.size)[0])[1]
        D0, D1 = self._D
        vectors = np.array([demand.x @ undo for demand in demands]) @ known
        z = np.array([[demand.z] for demand in demands])
        residuals = vectors @ D0 + z * (vectors @ D1)
        residuals -= residuals @ known.T @ known
        pairs = zip(demands, residuals, strict=True)
        self._add(np.array([self._resolve(d.z, d.shift, residual) for d, residual in pairs]))


def generating_function(levels: QBD, order: int, z: float) -> tuple[Array, Array]:
    """Return the sum of z^k times level k, as arrival x service phases, for each side's basis."""
    *head, last = stored_levels(levels)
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


def demands(levels: QBD, order: int, turn: int, count: int) -> tuple[list[Demand], list[Demand]]:
    """Return what the bases of the arrivals and of the service should serve next.

    The points spread 1 - z over the scales of the population, and move from turn to turn.
    """
    deepest = np.log(4 * (1 + levels.distribution.moment(2) / levels.distribution.mean()))
    places = (np.arange(count) + turn * _GOLDEN % 1) / count
    sides: tuple[list[Demand], list[Demand]] = [], []
    for i, place in enumerate(places):
        slack = min(np.exp(-deepest * (1.25 * place - 0.2)), 1.0)
        for side, matrix in zip(sides, generating_function(levels, order, 1 - slack), strict=True):
            directions = np.linalg.svd(
                matrix if side is sides[1] else matrix.T, full_matrices=False
            )[2]
            rank = min((turn + i) % 3 // 2 * (turn > 1), len(directions) - 1)
            shift = slack * _SHIFTS[(turn + i) % len(_SHIFTS)]
            side.append(Demand(1 - slack, shift, directions[rank]))
    return sides
