"""Many alike servers with phase-type service, on a few vectors however many the servers are.

In a large pool, the servers' phases are nearly independent draws from the distribution pi of a
busy server's phase. So one server's phases get a new basis: pi, and directions that sum to zero
and are orthonormal under the weight 1 / pi. A state of the pool counts the servers in each
direction; the rest are in pi. The states with s servers outside pi form the *shell* s. Shell 0
holds all the probability. The shells beyond a *depth* are dropped; a depth of all servers is exact.

The levels of the population are then projected on one orthonormal basis of those states. It grows
by the residuals of the levels, and the depth grows until the last shell is nearly empty.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, Sparse, dense
from kronmap.linalg.equations.subspaces import to_ones
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.memory import count_text
from kronmap.models.distributions.phase_type import PH
from kronmap.queues.solvers.qbd.blocks import BusyMoves, Servers, Stream
from kronmap.queues.solvers.qbd.chain import Levels

_MOST_ENTRIES = 2**23  # The states, times the moves from each.
_FIRST_STATES = 500
_CHEAP_STATES = 5000
_FIRST_DEPTHS = (2, 10)  # The least and the most.
_SAMPLED_LEVELS = 40
_SHIFTS = (1.0, 8.0, 0.1)  # Of the preconditioner, over the rate of one server.
_TILTS = (-0.5, 0.0, 1.0)  # Discounts of a wait, over about its reciprocal deviation.
_NEW = 1e-9  # A direction with less than this outside the basis is left out.


class _Server(NamedTuple):
    """One server in the new basis, whose first vector is pi."""

    alpha: Array
    T: Array
    exits: Array

    @classmethod
    def of(cls, service: PH) -> "_Server":
        """Choose the directions in which a server that is always busy has a triangular matrix."""
        times = Elimination(moves_of(dense(service.A)), service.exit_rates).left(service.alpha)
        used = np.flatnonzero(times > 0)
        root = np.sqrt(times[used] / times.sum())
        T = root[:, None] * dense(service.A)[np.ix_(used, used)] / root
        alpha = service.alpha[used] / root
        exits = root * service.exit_rates[used]
        others = scipy.linalg.null_space(root[None]).T
        turn = scipy.linalg.schur(others @ (T + np.outer(exits, alpha)) @ others.T)[1]
        basis = np.vstack([root, turn.T @ others])
        return cls(basis @ alpha, basis @ T @ basis.T, basis @ exits)


class _Shells:
    """The matrices of a pool of `servers` up to a depth, in orthonormal coordinates.

    With k servers busy, and n = max(k - shell, 0) in pi, the moves without a departure are
    `fixed` + diag(n) `from_pi`, and those with one are `ends` + diag(n) times the rate of a server.
    """

    def __init__(self, server: _Server, servers: int, depth: int) -> None:
        self.shells, raising = _raising(len(server.alpha) - 1, depth)
        size = len(self.shells)
        eye = sp.eye_array(size, format="csr")
        roots = np.sqrt(np.maximum(servers - self.shells, 1))

        def raised(weights: Array) -> Sparse:
            return sp.csr_array(sp.kron(weights[None], eye) @ raising)

        def among(T: Array) -> Sparse:
            return sp.csr_array(raising.T @ sp.kron(sp.csr_array(T), eye) @ raising)

        def up(weights: Array) -> Sparse:
            return sp.csr_array(sp.diags_array(1 / roots) @ raised(weights))

        def down(weights: Array) -> Sparse:
            return sp.csr_array(raised(weights).T @ sp.diags_array(roots))

        alpha, T, exits = server
        self.rate = float(exits[0])
        self.fixed = among(T[1:, 1:]) + down(T[1:, 0])
        self.from_pi = T[0, 0] * eye + up(T[0, 1:])
        self.start = eye + up(alpha[1:])
        self.ends = down(exits[1:])
        busy = (T + np.outer(exits, alpha))[1:, 1:]
        self._mixing = among(np.triu(busy) - np.diag(np.diag(busy, 1) * _are_paired(busy), 1))

    def smoothed(self, rows: Array, shift: float, back: bool = False) -> Array:
        """Pass rows through a triangular stand-in for the resolvent of a pool that stays busy."""
        shifted = shift * self.rate * sp.eye_array(len(self.shells)) - self._mixing
        triangle = sp.csr_array(shifted if back else shifted.T)
        return np.asarray(spsolve_triangular(triangle, rows.T, lower=back).T)

    def in_pi(self, busy: Array) -> Array:
        """Return, for each number of busy servers, those in pi in each state."""
        return np.asarray(np.maximum(busy[..., None] - self.shells, 0))


def _are_paired(schur: Array) -> Array:
    """Tell which neighbours on the diagonal of a real Schur form are complex conjugates."""
    return np.asarray(np.abs(np.diag(schur, -1)) > 1e-9 * np.abs(schur).max())


def _raising(directions: int, depth: int) -> tuple[Array, Sparse]:
    """Return each state's shell, and for each direction in turn the moves that add a server."""
    states = np.zeros((1, directions), np.int8)
    sizes = [1]
    sources, ways, targets, values = [], [], [], []
    for _ in range(depth):
        added = (states[:, None] + np.eye(directions, dtype=np.int8)).reshape(-1, directions)
        following, places = np.unique(added, axis=0, return_inverse=True)
        source, way = np.divmod(np.arange(len(added)), directions)
        sources.append(sum(sizes[:-1]) + source)
        ways.append(way)
        targets.append(sum(sizes) + places.ravel())
        values.append(np.sqrt(states.ravel() + 1.0))
        states = following
        sizes.append(len(states))
    size = sum(sizes)
    rows = np.concatenate(ways) * size + np.concatenate(sources)
    entries = np.concatenate(values), (rows, np.concatenate(targets))
    shells = np.repeat(np.arange(depth + 1), sizes)
    return shells, sp.csr_array(entries, shape=(directions * size, size))


def _strongest(rows: Array, count: int) -> Array:
    """Return the leading right singular vectors, each times its singular value."""
    return np.asarray(np.linalg.eigh(rows @ rows.T)[1][:, : -count - 1 : -1].T @ rows)


class PoolBasis:
    """A growing basis for the phases of a pool.

    Attributes:
        cut: The squared weight of the last shell, which is about the error of dropping the rest.
    """

    def __init__(self, service: PH, servers: int) -> None:
        self._server = _Server.of(service)
        self._count = servers
        least, most = _FIRST_DEPTHS
        fitting = [d for d in range(least, most + 1) if self._states(d) <= _FIRST_STATES]
        self._depth = min(max(fitting, default=least), servers)
        if not self._fits(self._depth):
            raise TooLargeError(
                f"Service of order {service.order} gives these servers"
                f" {count_text(self._states(self._depth))} phases or more."
            )
        self._pool = _Shells(self._server, servers, self._depth)
        self._vectors = np.eye(1, len(self._pool.shells))
        self._turn = 0
        self.cut = math.inf
        seeds = [self._vectors @ M for M in (self._pool.start, self._pool.from_pi)]
        self._add(self._pool.smoothed(np.vstack(seeds), _SHIFTS[0]))

    def _states(self, depth: int) -> int:
        return math.comb(depth + len(self._server.alpha) - 1, depth)

    def _fits(self, depth: int) -> bool:
        order = len(self._server.alpha)
        return depth < 127 and self._states(depth) * order * min(depth, order) <= _MOST_ENTRIES

    @property
    def size(self) -> int:
        """The number of vectors."""
        return len(self._vectors)

    def _add(self, candidates: Array) -> None:
        for x in candidates:
            x = x / max(np.linalg.norm(x), 1e-300)
            for _ in range(2):
                x = x - self._vectors @ x @ self._vectors
            if np.linalg.norm(x) > _NEW:
                self._vectors = np.vstack([self._vectors, x / np.linalg.norm(x)])

    def servers(self) -> Servers:
        """Return the pool on the basis, turned so that the probability is the sum of a vector."""
        pool = self._pool
        turn, undo = to_ones(np.eye(1, self.size)[0])
        left = undo @ self._vectors
        right = self._vectors.T @ turn
        shells = [pool.shells == s for s in range(self._depth + 1)]
        in_pi = np.maximum(np.arange(self._count + 1)[:, None] - np.arange(self._depth + 1), 0)

        def each_level(fixed: Sparse, moved: Array) -> Array:
            by_shell = [left[:, shell] @ moved[shell] for shell in shells]
            return np.asarray(left @ (fixed @ right) + np.tensordot(in_pi, by_shell, 1))

        inside = each_level(pool.fixed, pool.from_pi @ right)
        ends = each_level(pool.ends, pool.rate * right)
        started = pool.start @ right
        start = left @ started
        replaced = (
            left @ (pool.ends @ started)
            + pool.rate * left * pool.in_pi(np.array(self._count)) @ started
        )
        empty = BusyMoves(np.zeros((1, 1)), started[:1], ends[1].sum(axis=1, keepdims=True))
        steps = [BusyMoves(inside[k], start, ends[k + 1]) for k in range(1, self._count)]
        return Servers([empty, *steps], Stream(inside[-1], replaced))

    def _weighed_levels(self, levels: Levels) -> tuple[Array, Array]:
        """Choose levels, each with a weight under which both the bulk and the queue count."""
        count = self._count
        law = levels.distribution
        masses = np.abs([levels.level(k).sum() for k in range(count + 1)]) + 1e-300
        lowest = int(np.argmax(masses > 1e-9 * masses.max()))
        below = np.linspace(max(lowest, 1), count, _SAMPLED_LEVELS)
        near = count - np.geomspace(1, count, _SAMPLED_LEVELS // 4)
        queue = abs(law.moment_beyond(count, 2) / (law.moment_beyond(count, 1) or 1.0))
        above = count + np.geomspace(1, 2 + 8 * min(queue, 1e9), _SAMPLED_LEVELS // 2)
        chosen = np.unique(np.rint(np.concatenate([below, near, above]))).astype(np.int64)
        chosen = chosen[(chosen > 0) & (chosen <= levels.highest)]
        later_peak = np.maximum.accumulate(masses[::-1])[::-1]
        return chosen, 1 / later_peak[np.minimum(chosen, count)]

    def grow(self, levels: Levels, arrivals: Stream, timed: Array, tol: float, count: int) -> None:
        """Add the directions in which the levels' residuals are largest."""
        chosen, weights = self._weighed_levels(levels)
        undo = to_ones(np.eye(1, self.size)[0])[1]

        def unfolded(shift: int) -> Array:
            small = np.zeros((len(chosen), len(timed), self.size))
            for out, k, weight in zip(small, chosen + shift, weights, strict=True):
                if k == 0:
                    out[:, 0] = weight * levels.level(0)
                elif k <= levels.highest:
                    out[:] = weight * levels.level(k).reshape(len(timed), -1) @ undo
            return small

        below, here, above = map(unfolded, (-1, 0, 1))
        last = here @ self._vectors[:, self._pool.shells == self._depth]
        self.cut = 0.0 if self._depth == self._count else float((last**2).sum() / (here**2).sum())
        # A rare wait feels even a faint shell, so the depth stays ahead wherever that is cheap.
        is_cheap = self._states(self._depth + 1) <= _CHEAP_STATES
        if self.cut > (0 if is_cheap else tol) and self._fits(self._depth + 1):
            self._deepen()

        pool = self._pool
        busy = np.repeat(np.minimum(chosen, self._count), len(timed))
        is_full = np.repeat(chosen >= self._count, len(timed))
        started = arrivals.D1.T @ below * (chosen <= self._count)[:, None, None]
        started, here, above = (
            x.reshape(len(busy), -1) @ self._vectors
            for x in (started, here * timed[:, None], above * timed[:, None])
        )
        ended = above @ pool.ends + pool.rate * above * pool.in_pi(busy + ~is_full)
        residuals = here @ pool.fixed + (here * pool.in_pi(busy)) @ pool.from_pi
        residuals += (started + ended * is_full[:, None]) @ pool.start + ended * ~is_full[:, None]
        residuals -= residuals @ self._vectors.T @ self._vectors

        shift = _SHIFTS[self._turn % len(_SHIFTS)]
        self._turn += 1
        smoothed = pool.smoothed(_strongest(residuals, 3 * count), shift)
        smoothed -= smoothed @ self._vectors.T @ self._vectors
        self._add(_strongest(smoothed, count))

    def grow_for_wait(self, departures: int, count: int) -> None:
        """Add what the time to so many departures needs: residuals of the backward equation."""
        pool = self._pool
        V = self._vectors
        in_pi = pool.in_pi(np.array(self._count))[:, None]

        def inside(columns: Array) -> Array:
            return np.asarray(pool.fixed @ columns + in_pi * (pool.from_pi @ columns))

        def replaced(columns: Array) -> Array:
            started = pool.start @ columns
            return np.asarray(pool.ends @ started + pool.rate * in_pi * started)

        S0, S1 = inside(V.T), replaced(V.T)
        rows = []
        for tilt in _TILTS:
            discount = tilt * pool.rate * self._count / math.sqrt(departures)
            step = np.linalg.solve(discount * np.eye(self.size) - V @ S0, V @ S1)
            y = np.eye(1, self.size)[0]
            for _ in range(min(departures, _SAMPLED_LEVELS)):
                after = step @ y
                rows.append((S0 @ after + S1 @ y) / np.linalg.norm(after))
                y = after / np.linalg.norm(after)
        residuals = np.array(rows)
        residuals -= residuals @ V.T @ V
        shift = _SHIFTS[self._turn % len(_SHIFTS)]
        self._add(pool.smoothed(_strongest(residuals, count), shift, back=True))

    def _deepen(self) -> None:
        step = 1 + self._depth // 6
        while not self._fits(self._depth + step):
            step -= 1
        self._depth = min(self._depth + step, self._count)
        self._pool = _Shells(self._server, self._count, self._depth)
        more = len(self._pool.shells) - self._vectors.shape[1]
        self._vectors = np.pad(self._vectors, ((0, 0), (0, more)))
