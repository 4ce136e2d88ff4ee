"""Rearranged regimes: correlations of many columns, with no product of ports.

The regimes stand on a cycle, and each row moves one step on or restarts anywhere. With M the
regimes' standardised means, R0 is M' M off its diagonal, and R1 is M' (M shifted by one) times the
chance of a step. Any column of M that is an average of rearrangements of the marginal's slices
keeps that marginal exact. So M is found by projected gradient steps, like a short sample path
that happens to have the right correlations. Heavy tails get further cycles of rarer regimes.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import round_to_margins
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap_kernels.transport import share_by_means

_STEPS = 1200
_ENOUGH = 2e-5
_LONGEST_STEP = 0.95  # The chance of a step stays below this, so that the chain forgets.
_RARER = 12  # Each further cycle has this many times less weight for each regime.
_SLICED = 0.03  # The share of a column's variance that its slices may lose.


def _slices(ports: Ports, shares: Array) -> Array:
    """Return the means of consecutive slices, of the given sizes, of the sorted scores."""
    order = np.argsort(ports.scores)
    mass, total = (
        np.append(0, np.cumsum(v[order])) for v in (ports.weights, ports.weights * ports.scores)
    )
    return np.asarray(np.diff(np.interp(np.append(0, np.cumsum(shares)), mass, total)) / shares)


def _project(
    M: Array, ports: Sequence[Ports], shares: Array, cache: dict[int, Array] | None
) -> Array:
    """Return the nearest means that the marginals allow, by one isotonic regression a column."""
    out = np.empty_like(M)
    for k, (own, order) in enumerate(zip(ports, np.argsort(M, axis=1), strict=True)):
        weights = shares[order]
        if cache is not None and id(own) not in cache:  # Equal shares give equal slices.
            cache[id(own)] = _slices(own, weights)
        slices = _slices(own, weights) if cache is None else cache[id(own)]
        out[k, order] = M[k, order] - isotonic_regression(M[k, order] - slices, weights=weights).x
    return out


def _layout(ports: Sequence[Ports], size: int) -> tuple[Array, Array, Array]:
    """Return each regime's share, its successor, and the number of its cycle."""
    lengths, distinct = [size], list({id(p): p for p in ports}.values())
    while True:
        cycle = np.repeat(np.arange(len(lengths)), lengths)
        shares = float(_RARER) ** -cycle / (float(_RARER) ** -cycle).sum()
        kept = (
            min(
                shares @ _slices(p, shares) ** 2 / (p.weights @ p.scores**2 or 1e-300)
                for p in distinct
                if p.scores.any()
            )
            if any(p.scores.any() for p in distinct)
            else 1
        )
        if kept > 1 - _SLICED or len(lengths) > 2:
            ends = np.cumsum(lengths)
            return (
                shares,
                np.concatenate(
                    [np.roll(np.arange(e - n, e), -1) for n, e in zip(lengths, ends, strict=True)]
                ),
                cycle,
            )
        lengths.append(size // 2)


def _first_path(R0: Array, R1: Array, size: int, rng: np.random.Generator) -> tuple[Array, float]:
    """Return a Gaussian autoregression near the targets, columns x regimes, and a step's chance."""
    values, vectors = np.linalg.eigh(R0)
    root = vectors * np.sqrt(np.maximum(values, 0.05))
    whitened = np.linalg.solve(root, np.linalg.solve(root, R1).T).T
    size_of_R1 = np.linalg.norm(whitened, 2)
    step = float(np.clip(size_of_R1 / 0.45, 0.1, _LONGEST_STEP))
    Y = whitened / max(step, size_of_R1 / 0.95)
    noise = np.linalg.cholesky(np.eye(len(Y)) - Y.T @ Y) @ rng.standard_normal((len(Y), size))
    path = np.zeros_like(noise)
    for s in range(-min(size, 50), size):
        path[:, s] = path[:, s - 1] @ Y + noise[:, s]
    return root @ path, step * bool(R1.any())


def fit_cycles(
    ports: Sequence[Ports], goals: Goals, rng: np.random.Generator, size: int | None
) -> tuple[Regimes, bool, list[float]]:
    """Return the coupling, whether the search settled, and the squared error after each step."""
    (R0, R1), (W0, W1) = goals.matrices()
    K = len(ports)
    shares, following, cycle = _layout(ports, size or int(np.clip(6 * K, 256, 2048)))
    path, step = _first_path(R0 + np.eye(K), R1, len(shares), rng)
    previous, cache = np.argsort(following), None if cycle.any() else dict[int, Array]()
    orders = [np.argsort(p.scores) for p in ports]
    levels = ndtr(path * (1 + 0.5 * cycle))
    M = np.array(
        [
            np.interp(u, np.cumsum(p.weights[o]) - p.weights[o] / 2, p.scores[o])
            for u, p, o in zip(levels, ports, orders, strict=True)
        ]
    )
    W0, W1 = (W / max(W0.max(), W1.max(), 1e-300) for W in (W0, W1))

    def errors(M: Array) -> tuple[float, Array, Array]:
        E0, E1 = W0 * (M * shares @ M.T - R0), W1 * (step * (M * shares) @ M[:, following].T - R1)
        return (
            float((E0**2 / np.where(W0, W0, 1)).sum() / 2 + (E1**2 / np.where(W1, W1, 1)).sum()),
            E0,
            E1,
        )

    M = ahead = _project(M, ports, shares, cache)
    history, momentum, settled = [errors(M)[0]], 1.0, False
    length = 1 / (np.linalg.eigvalsh(R0 + np.eye(K))[-1] * (1 + step**2))
    for _ in range(_STEPS):
        _, E0, E1 = errors(ahead)
        slope = E0 @ ahead + step * (E1 @ ahead[:, following] + E1.T @ ahead[:, previous])
        trial = _project(ahead - length * slope, ports, shares, cache)
        value, E0, E1 = errors(trial)
        if value > history[-1]:  # Restart the momentum; without any, the step was too long.
            ahead, length, momentum = M, length * (0.5 if momentum == 1 else 0.8), 1.0
            continue
        ahead, M, momentum = (
            trial + (momentum - 1) / (momentum + 2) * (trial - M),
            trial,
            momentum + 1,
        )
        history.append(value)
        settled = max(np.abs(E0).max(), np.abs(E1).max()) < _ENOUGH or (
            len(history) > 40 and value > 0.97 * history[-30]
        )
        if settled:
            break
    mixes = []
    for means, own, order in zip(M, ports, orders, strict=True):
        joint, turn = np.empty((len(shares), len(order))), np.argsort(-np.abs(means))
        share_by_means(own.scores[order], own.weights[order], means[turn], shares[turn], joint)
        mixes.append(
            round_to_margins(joint[np.argsort(turn)], [shares, own.weights[order]])
            @ own.mixes[order]
        )
    P = (1 - step) * np.tile(shares, (len(shares), 1))
    P[np.arange(len(P)), following] += step
    return (
        Regimes(P, [mix / mix.sum(axis=1, keepdims=True) for mix in mixes]),
        bool(settled),
        history,
    )
