"""The squared error of a product form or a tensor train, and its gradient by the factors.

Blume, Buchholz and Scherbaum alternate one quadratic program for each column. Here every sweep
moves all columns together, which needs far fewer sweeps. A column's factors are one joint
distribution of (term, exit) and port, scaled to its margins, so they are stochastic and the
marginal is exact.

Axes: K columns, R terms, x exits, n ports, P pairs of columns. G (K, R, x, n) holds the factors,
H (K, n, x) the chance of each exit from each port, and W (P, R, R) each pair's joint distribution
of terms. A name `by_G` is the derivative of the error by G.
"""

from collections.abc import Callable, Sequence

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.fitting.couplings.factored.term_laws import TermLaw
from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.couplings.base import Coupling
from kronmap_kernels.threads import parallel_map

_PAIRS_AT_ONCE = 256
_MOST_ENTRIES = 2**25  # Of the chains on pairs of exits that are solved at once.


def _merged_exits(ports: Ports, goals: Goals) -> Array:
    """Map the exits to those that count. Without a goal at lag 1, all count as one."""
    used = ports.weights @ ports.H > 0
    if goals.lag.any():
        return np.asarray(np.eye(len(used))[:, used])
    return np.ones((len(used), 1))


def _splitter(count: int, size: int) -> Array:
    """Return the stochastic matrix that splits `count` things evenly into `size` copies."""
    copies = np.eye(count)[:, np.arange(size) % count]
    return np.asarray(copies / copies.sum(axis=1, keepdims=True))


class Factors:
    """The objective. Ports and exits are split into copies until all columns have equally many.

    Args:
        kept: For each column, the flows from exits to ports that its own MAP must keep.
    """

    def __init__(
        self,
        ports: Sequence[Ports],
        goals: Goals,
        law: Callable[..., TermLaw],
        penalty: float,
        kept: Sequence[Array] | None,
    ) -> None:
        self.ports = ports
        self.goals = goals
        self.law = law
        self._penalty = penalty
        merges = [_merged_exits(own, goals) for own in ports]
        n = max(len(own.weights) for own in ports)
        x = max(merge.shape[1] for merge in merges)
        splits = [_splitter(len(own.weights), n) for own in ports]
        self._exits = [merge @ _splitter(merge.shape[1], x) for merge in merges]
        self.copies = [(split.T > 0) * 1.0 for split in splits]

        K = len(ports)
        self.weights = np.empty((K, n))
        self.H = np.empty((K, n, x))
        self.functions = np.zeros((K, max(map(len, goals.functions)), n, x))
        for k, own in enumerate(ports):
            self.weights[k] = own.weights @ splits[k]
            self.H[k] = self.copies[k] @ own.H @ self._exits[k]
            functions = goals.functions[k]
            self.functions[k, : len(functions)] = self.copies[k] @ functions @ self._exits[k]
        self.leaving = np.vecmat(self.weights, self.H)
        self._kept = None
        if kept is not None:
            self._kept = np.array([self._exits[k].T @ kept[k] @ splits[k] for k in range(K)])

        self._across = np.flatnonzero(goals.k != goals.l)
        low = np.minimum(goals.k, goals.l)[self._across]
        high = np.maximum(goals.k, goals.l)[self._across]
        codes, self._pair = np.unique(low * K + high, return_inverse=True)
        self.k, self.l = np.divmod(codes, K)
        if min(len(codes), _PAIRS_AT_ONCE) * x**4 > _MOST_ENTRIES:
            raise TooLargeError(
                f"A column has {x} exits, too many to fit factors for {len(codes):,} pairs of"
                " columns. Use method='regimes' with PH marginals, or give columns of fewer phases."
            )
        self._shift: Array | float = 0.0  # The last scaling, from which the next starts.
        self.largest_error = np.inf

    def _scale(self, logs: Array, shares: Array) -> Joint:
        """Return the flows (term, exit, port) of each column."""
        K, R, x, n = logs.shape
        shifted = logs + self._shift
        start = np.exp(shifted - shifted.max(axis=-1, keepdims=True)) + 1e-100
        rows = shares[:, :, None] * self.leaving[:, None]
        if self._kept is None:
            joint = Joint(start.reshape(K, R * x, n), rows.reshape(K, -1), self.weights)
        else:
            joint = Joint(start.swapaxes(1, 2), rows.swapaxes(1, 2), self._kept)
        scaling = np.log(self._stack(joint.matrix) + 1e-300) - logs
        self._shift = scaling.mean(axis=(1, 2) if self._kept is None else 1, keepdims=True)
        return joint

    def _stack(self, matrix: Array) -> Array:
        """Turn the matrix of a `Joint` into the axes (K, R, x, n)."""
        if self._kept is not None:
            return matrix.swapaxes(1, 2)
        K, n, x = self.H.shape
        return matrix.reshape(K, -1, x, n)

    def __call__(self, logs: Array, logits: Array) -> tuple[float, Array, Array]:
        """Return the weighted squared error, and its derivatives by the factors and the law."""
        law = self.law(logits, len(logs), self.k, self.l)
        goals = self.goals
        joint = self._scale(logs, law.shares)
        G = self._stack(joint.conditional())
        mean = np.einsum("kr,krxn->kxn", law.shares, G)
        # At lag 1, the later column runs on by its mean factor, whatever the earlier one does.
        later = self.functions.sum(axis=3)[goals.l, goals.g]
        onward = np.matvec(mean[goals.l], later)
        left = self.functions[goals.k, goals.f]
        right = np.where(goals.lag[:, None], np.matvec(self.H[goals.l], onward), later)
        before = np.vecmat(self.weights[goals.k], left)
        errors = np.vecdot(before, onward) - goals.values
        by_G, by_pairs = self._pairs(G, law.pairs, left.sum(axis=2), right, errors, before)
        pull = 2 * goals.weights * errors
        by_mean = np.zeros_like(mean)
        by_goal = (pull * goals.lag)[:, None, None] * before[:, :, None] * later[:, None]
        np.add.at(by_mean, goals.l, by_goal)
        by_G += law.shares[:, :, None, None] * by_mean[:, None] + 2 * self._penalty * G
        by_shares = np.einsum("krxn,kxn->kr", G, by_mean)
        rows = law.shares[:, :, None] * self.leaving[:, None]
        by_flows = (by_G - (by_G * G).sum(axis=3, keepdims=True)) / rows[..., None]
        if self._kept is None:
            free, by_rows = joint.split(by_flows.reshape(joint.matrix.shape))
            by_rows = by_rows.reshape(rows.shape)
        else:
            free, by_rows = joint.split(by_flows.swapaxes(1, 2))
            by_rows = by_rows.swapaxes(1, 2)
        by_shares += np.matvec(by_rows, self.leaving)

        self.largest_error = float(np.abs(errors).max(initial=0))
        value = goals.weights @ errors**2 + self._penalty * (G**2).sum()
        if joint.error > 1e-9:  # The margins were not met, so the line search must turn back.
            value += 1e3
        return float(value), self._stack(joint.matrix * free), law.backward(by_shares, by_pairs)

    def _pairs(
        self, G: Array, W: Array, left: Array, right: Array, errors: Array, before: Array
    ) -> tuple[Array, Array]:
        """Solve each pair's stationary ports (Theorem 2); fills in `errors` and `before`."""
        goals = self.goals
        _, R, x, n = G.shape
        steps = (G @ self.H[:, None]).reshape(len(G), R, -1)
        flat = G.reshape(len(G), R, -1)

        def some(first: int) -> tuple[Array, Array, Array]:
            part = slice(first, first + _PAIRS_AT_ONCE)
            k = self.k[part]
            l = self.l[part]
            weights = W[part]
            mine = np.flatnonzero((self._pair >= first) & (self._pair < part.stop))
            t = self._across[mine]
            pair = self._pair[mine] - first
            P = len(k)
            # The chain of each pair's joint exits, and its stationary distribution.
            T = (steps[k].mT @ weights @ steps[l]).reshape(P, x, x, x, x)
            T = T.swapaxes(2, 3).reshape(P, x * x, x * x)
            inverse = np.linalg.inv(np.eye(x * x) - T + 1 / x**2)
            exits = inverse.mean(axis=1).reshape(P, 1, x, x)
            U = G[k]
            V = (weights @ flat[l]).reshape(P, R, x, n)
            ahead = (exits @ V).reshape(P, -1, n)
            ports = U.reshape(P, -1, n).mT @ ahead
            turned = (goals.k[t] > goals.l[t])[:, None]
            a = np.where(turned, right[t], left[t])
            b = np.where(turned, left[t], right[t])
            errors[t] = np.vecdot(np.vecmat(a, ports[pair]), b) - goals.values[t]
            later = np.where(turned, np.matvec(ports[pair], b), np.vecmat(a, ports[pair]))
            before[t] = np.vecmat(later, self.H[goals.l[t]])

            by_errors = 2 * goals.weights[t] * errors[t]
            pull = np.zeros_like(ports)
            np.add.at(pull, pair, by_errors[:, None, None] * a[:, :, None] * b[:, None])
            # The exits' distribution moves too; one solve with the same matrix accounts for it.
            direct = (U @ pull[:, None] @ V.mT).sum(axis=1).reshape(P, -1)
            pull += self.H[k] @ np.matvec(inverse, direct).reshape(P, x, x) @ self.H[l].mT
            pulled = (exits.mT @ (U.reshape(P, -1, n) @ pull).reshape(U.shape)).reshape(P, R, -1)
            by_first = (ahead @ pull.mT).reshape(U.shape)
            by_second = (weights.mT @ pulled).reshape(U.shape)
            return by_first, by_second, pulled @ flat[l].mT

        by_G = np.zeros_like(G)
        by_pairs = [np.zeros((0, R, R))]
        firsts = range(0, len(self.k), _PAIRS_AT_ONCE)
        for first, (by_first, by_second, by_weights) in zip(
            firsts, parallel_map(some, firsts), strict=True
        ):
            np.add.at(by_G, self.k[first : first + _PAIRS_AT_ONCE], by_first)
            np.add.at(by_G, self.l[first : first + _PAIRS_AT_ONCE], by_second)
            by_pairs.append(by_weights)
        return by_G, np.concatenate(by_pairs)

    def coupling(self, logs: Array, logits: Array) -> Coupling:
        """Return the coupling, on the columns' own states."""
        law = self.law(logits, len(logs), self.k, self.l)
        factors = []
        stacked = self._stack(self._scale(logs, law.shares).conditional())
        for G, own, exits, copies in zip(
            stacked, self.ports, self._exits, self.copies, strict=True
        ):
            full = np.zeros((len(G), own.column.states, own.column.states))
            is_used = exits.any(axis=1)[:, None]
            fitted = exits @ G @ copies @ own.mixes
            full[:, own.column.exits] = np.where(is_used, fitted, own.weights @ own.mixes)
            factors.append(list(full))
        return law.coupling(factors)
