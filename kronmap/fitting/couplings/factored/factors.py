"""Fitting the factors of a product form or a tensor train.

The paper alternates one quadratic program for each column. Here every sweep moves all columns
together, by L-BFGS on the exact gradient: it needs far fewer sweeps, costs the same for each pair
of columns, and its error never rises either. A column's factors are one joint distribution of
(term, exit) and port, scaled to its margins, so they are stochastic and the marginal is exact.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from kronmap.errors import TooLargeError
from kronmap.fitting.couplings.factored.term_laws import Law
from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.couplings.base import Coupling
from kronmap_kernels.threads import parallel_map

_PAIRS_AT_ONCE = 256
_ENOUGH = 2e-4
_MOST_ENTRIES = 2**25  # Of the chains on pairs of exits that are solved at once.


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
        law: Callable[..., Law],
        penalty: float,
        kept: Sequence[Array] | None,
    ) -> None:
        self.ports, self.goals, self._law, self._penalty = ports, goals, law, penalty
        # Without a target at lag 1 the rows are independent, and all exits count as one.
        used = [p.weights @ p.H > 0 for p in ports]
        merges = [np.eye(len(u))[:, u] if goals.lag.any() else np.ones((len(u), 1)) for u in used]
        n, x = max(len(p.weights) for p in ports), max(m.shape[1] for m in merges)
        splits = [_splitter(len(p.weights), n) for p in ports]
        self._exits = [m @ _splitter(m.shape[1], x) for m in merges]
        self._copies = [(split.T > 0) * 1.0 for split in splits]
        self.weights = np.array([p.weights @ split for p, split in zip(ports, splits, strict=True)])
        self.H = np.array(
            [c @ p.H @ e for c, p, e in zip(self._copies, ports, self._exits, strict=True)]
        )
        self.leaving = np.vecmat(self.weights, self.H)
        self.functions = np.zeros((len(ports), max(map(len, goals.functions)), n, x))
        for out, c, own, e in zip(
            self.functions, self._copies, goals.functions, self._exits, strict=True
        ):
            out[: len(own)] = c @ own @ e
        self._kept = (
            None
            if kept is None
            else np.array([e.T @ F @ s for e, F, s in zip(self._exits, kept, splits, strict=True)])
        )
        self._across = np.flatnonzero(goals.k != goals.l)
        low, high = (
            np.minimum(goals.k, goals.l)[self._across],
            np.maximum(goals.k, goals.l)[self._across],
        )
        codes, self._pair = np.unique(low * len(ports) + high, return_inverse=True)
        self.k, self.l = np.divmod(codes, len(ports))
        if min(len(codes), _PAIRS_AT_ONCE) * x**4 > _MOST_ENTRIES:
            raise TooLargeError(
                f"A column has {x} exits, too many to fit factors for {len(codes):,} pairs of"
                " columns. Use method='regimes', or expand='none'."
            )
        self._shift: Array | float = 0.0  # The last scaling, from which the next starts.
        self.largest_error = np.inf

    def _scale(self, logs: Array, shares: Array) -> Joint:
        """Return the flows (term, exit, port) of each column."""
        K, R, x, n = logs.shape
        start = (
            np.exp(logs + self._shift - (logs + self._shift).max(axis=-1, keepdims=True)) + 1e-100
        )
        if self._kept is None:
            joint = Joint(
                start.reshape(K, R * x, n),
                (shares[:, :, None] * self.leaving[:, None]).reshape(K, -1),
                self.weights,
            )
        else:
            joint = Joint(
                start.swapaxes(1, 2), shares[:, None] * self.leaving[:, :, None], self._kept
            )
        self._shift = (np.log(self._stack(joint.matrix) + 1e-300) - logs).mean(
            axis=1 if self._kept is not None else (1, 2), keepdims=True
        )
        return joint

    def _stack(self, matrix: Array) -> Array:
        return (
            matrix.reshape(len(matrix), -1, *self.H.shape[:0:-1])
            if self._kept is None
            else matrix.swapaxes(1, 2)
        )

    def __call__(self, logs: Array, logits: Array) -> tuple[float, Array, Array]:
        """Return the weighted squared error, and its derivatives by the factors and the law."""
        law, goals = self._law(logits, len(logs), self.k, self.l), self.goals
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
        pull, by_mean = 2 * goals.weights * errors, np.zeros_like(mean)
        np.add.at(
            by_mean,
            goals.l,
            (pull * goals.lag)[:, None, None] * before[:, :, None] * later[:, None],
        )
        by_G += law.shares[:, :, None, None] * by_mean[:, None] + 2 * self._penalty * G
        by_shares = np.einsum("krxn,kxn->kr", G, by_mean)
        by_flows = (by_G - (by_G * G).sum(axis=3, keepdims=True)) / (
            law.shares[:, :, None] * self.leaving[:, None]
        )[..., None]
        free, by_rows = joint.split(
            by_flows.reshape(joint.matrix.shape) if self._kept is None else by_flows.swapaxes(1, 2)
        )
        by_rows = by_rows.reshape(G.shape[:3]) if self._kept is None else by_rows.swapaxes(1, 2)
        by_shares += np.matvec(by_rows, self.leaving)
        self.largest_error = float(np.abs(errors).max(initial=0))
        value = (
            goals.weights @ errors**2 + self._penalty * (G**2).sum() + 1e3 * (joint.error > 1e-9)
        )
        return float(value), self._stack(joint.matrix * free), law.backward(by_shares, by_pairs)

    def _pairs(
        self, G: Array, W: Array, left: Array, right: Array, errors: Array, before: Array
    ) -> tuple[Array, Array]:
        """Solve each pair's stationary ports (Theorem 2); fills in `errors` and `before`."""
        goals, (_, R, x, n) = self.goals, G.shape
        steps, flat = (G @ self.H[:, None]).reshape(len(G), R, -1), G.reshape(len(G), R, -1)

        def some(first: int) -> tuple[Array, Array, Array]:
            part = slice(first, first + _PAIRS_AT_ONCE)
            k, l, weights = self.k[part], self.l[part], W[part]
            mine = np.flatnonzero((self._pair >= first) & (self._pair < part.stop))
            t, pair, P = self._across[mine], self._pair[mine] - first, len(k)
            T = (
                (steps[k].mT @ weights @ steps[l])
                .reshape(P, x, x, x, x)
                .swapaxes(2, 3)
                .reshape(P, x * x, -1)
            )
            inverse = np.linalg.inv(np.eye(x * x) - T + 1 / x**2)
            exits = inverse.mean(axis=1).reshape(P, 1, x, x)
            U, V = G[k], (weights @ flat[l]).reshape(P, R, x, n)
            ahead = (exits @ V).reshape(P, -1, n)
            ports = U.reshape(P, -1, n).mT @ ahead
            turned = (goals.k[t] > goals.l[t])[:, None]
            a, b = np.where(turned, right[t], left[t]), np.where(turned, left[t], right[t])
            errors[t] = np.vecdot(np.vecmat(a, ports[pair]), b) - goals.values[t]
            before[t] = np.vecmat(
                np.where(turned, np.matvec(ports[pair], b), np.vecmat(a, ports[pair])),
                self.H[goals.l[t]],
            )
            pull = np.zeros_like(ports)
            np.add.at(
                pull,
                pair,
                (2 * goals.weights[t] * errors[t])[:, None, None] * a[:, :, None] * b[:, None],
            )
            # The exits' distribution moves too; one solve with the same matrix accounts for it.
            direct = (U @ pull[:, None] @ V.mT).sum(axis=1).reshape(P, -1)
            pull += self.H[k] @ np.matvec(inverse, direct).reshape(P, x, x) @ self.H[l].mT
            pulled = (exits.mT @ (U.reshape(P, -1, n) @ pull).reshape(U.shape)).reshape(P, R, -1)
            return (
                (ahead @ pull.mT).reshape(U.shape),
                (weights.mT @ pulled).reshape(U.shape),
                pulled @ flat[l].mT,
            )

        by_G, by_pairs = np.zeros_like(G), [np.zeros((0, R, R))]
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
        law, factors = self._law(logits, len(logs), self.k, self.l), []
        stacked = self._stack(self._scale(logs, law.shares).conditional())
        for G, own, exits, copies in zip(
            stacked, self.ports, self._exits, self._copies, strict=True
        ):
            full = np.zeros((len(G), own.column.states, own.column.states))
            full[:, own.column.exits] = np.where(
                exits.any(axis=1)[:, None],
                exits @ G @ copies @ own.mixes,
                own.weights @ own.mixes,
            )
            factors.append(list(full))
        return law.coupling(factors)


def descend(
    objective: Factors, logs: Array, logits: Array, sweeps: int, report: Callable[[float], object]
) -> tuple[Coupling, bool, list[float]]:
    """Return the coupling, whether the error has settled, and the error after each sweep."""
    history: list[float] = []
    # Rare flows have small slopes; these units even that out, and slow the law, which all share.
    units = 1 / np.sqrt(
        objective.leaving[:, None, :, None]
        * objective.weights[:, None, None]
        * np.prod(logs.shape[2:])
    ).clip(0.2)
    pace = 0.3 / np.sqrt(logs.size / logits.size)

    def unpack(x: Array) -> tuple[Array, Array]:
        return (
            x[: logs.size].reshape(logs.shape) * units,
            x[logs.size :].reshape(logits.shape) * pace,
        )

    def loss(x: Array) -> tuple[float, Array]:
        value, by_logs, by_logits = objective(*unpack(x))
        return value, np.append(by_logs * units, by_logits * pace)

    best = np.append(logs / units, logits / pace)

    def settled() -> bool:
        return objective.largest_error < _ENOUGH or (
            len(history) > 60 and history[-1] > 0.99 * history[-50]
        )

    def after_sweep(intermediate_result: OptimizeResult) -> None:
        error = float(intermediate_result.fun)
        if history and error > history[-1]:  # Only rounding is left; the sweep is not kept.
            raise StopIteration
        best[:] = intermediate_result.x
        history.append(error)
        report(len(history) / sweeps)
        if settled():
            raise StopIteration

    options = {
        "maxiter": sweeps,
        "maxfun": 2 * sweeps + 20,
        "ftol": 0.0,
        "gtol": 1e-14,
        "maxcor": 20,
    }
    found = minimize(
        loss,
        best.copy(),
        jac=True,
        method="L-BFGS-B",
        callback=after_sweep,
        options=options,
    )  # type: ignore[call-overload]
    return (
        objective.coupling(*unpack(best)),
        settled() or len(history) < sweeps,
        history or [float(found.fun)],
    )
