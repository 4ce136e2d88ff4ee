"""Rearranged regimes: correlations of many columns, with no product of ports.

The regimes stand on a cycle, and each row moves one step on or restarts anywhere. With M the
regimes' standardised means, R0 is M' M off its diagonal, and R1 is M' (M shifted by one) times the
chance of a step. Any column of M that is an average of rearrangements of the marginal's slices
keeps that marginal exact. So M is found by projected gradient steps, like a short sample path
that happens to have the right correlations. Heavy tails get further cycles of rarer regimes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import ndtr

from kronmap.errors import InvalidModelError
from kronmap.fitting.couplings.fitted import FittedCoupling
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


class Cycles(NamedTuple):
    """For each regime: its share, the regime that follows it, and the number of its cycle."""

    shares: Array
    following: Array
    cycle: Array


@dataclass(frozen=True)
class CycleObjective:
    """The weighted squared errors of R0 and R1, as a function of the means M, columns x regimes.

    Attributes:
        step: The chance that a row moves on along its cycle.
        R0: The wanted correlations, with `R1`.
        W0: Their weights, with `W1`.
    """

    cycles: Cycles
    step: float
    R0: Array
    R1: Array
    W0: Array
    W1: Array

    def errors(self, M: Array) -> tuple[Array, Array]:
        """Return the errors of R0 and of R1, each times its weight."""
        weighted = M * self.cycles.shares
        E0 = self.W0 * (weighted @ M.T - self.R0)
        E1 = self.W1 * (self.step * weighted @ M[:, self.cycles.following].T - self.R1)
        return E0, E1

    def value(self, E0: Array, E1: Array) -> float:
        """Return the squared error. R0 holds each of its entries twice."""
        within = (E0**2 / np.where(self.W0, self.W0, 1)).sum() / 2
        onward = (E1**2 / np.where(self.W1, self.W1, 1)).sum()
        return float(within + onward)

    def slope(self, M: Array) -> Array:
        """Return the gradient, divided by twice each regime's share."""
        E0, E1 = self.errors(M)
        later = M[:, self.cycles.following]
        earlier = M[:, np.argsort(self.cycles.following)]
        return np.asarray(E0 @ M + self.step * (E1 @ later + E1.T @ earlier))


def _slices(ports: Ports, shares: Array) -> Array:
    """Return the means of consecutive slices, of the given sizes, of the sorted scores."""
    order = np.argsort(ports.scores)
    mass = np.append(0, np.cumsum(ports.weights[order]))
    total = np.append(0, np.cumsum((ports.weights * ports.scores)[order]))
    edges = np.append(0, np.cumsum(shares))
    return np.asarray(np.diff(np.interp(edges, mass, total)) / shares)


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


def _layout(ports: Sequence[Ports], size: int, most: int | None) -> Cycles:
    """Add up to two cycles of rarer regimes, until slices keep each column's variance.

    With a bound `most` on all regimes, the cycles share them.
    """
    varying = {id(own): own for own in ports if own.scores.any()}.values()
    for rare in range(3 if size >= 8 else 1):
        main = size if most is None else 2 * most // (2 + rare)
        lengths = [main, *[main // 2] * rare]
        cycle = np.repeat(np.arange(len(lengths)), lengths)
        weights = float(_RARER) ** -cycle
        shares = weights / weights.sum()
        kept = [
            shares @ _slices(own, shares) ** 2 / (own.weights @ own.scores**2) for own in varying
        ]
        if min(kept, default=1) > 1 - _SLICED:
            break
    members = [np.flatnonzero(cycle == number) for number in range(len(lengths))]
    following = np.concatenate([np.roll(regimes, -1) for regimes in members])
    return Cycles(shares, following, cycle)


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
        path[:, s] = path[:, (s - 1) % size] @ Y + noise[:, s]
    return root @ path, step * bool(R1.any())


def _quantiles(ports: Ports, levels: Array) -> Array:
    order = np.argsort(ports.scores)
    middles = np.cumsum(ports.weights[order]) - ports.weights[order] / 2
    return np.asarray(np.interp(levels, middles, ports.scores[order]))


def _descend(
    objective: CycleObjective, ports: Sequence[Ports], M: Array
) -> tuple[Array, bool, list[float]]:
    """Take projected gradient steps with Nesterov's momentum. Returns M, settled, and errors."""
    shares = objective.cycles.shares
    cache = None
    if not objective.cycles.cycle.any():
        cache = dict[int, Array]()
    M = _project(M, ports, shares, cache)
    ahead = M
    history = [objective.value(*objective.errors(M))]
    largest = np.linalg.eigvalsh(objective.R0 + np.eye(len(M)))[-1]
    length = 1 / (largest * (1 + objective.step**2))
    momentum = 1
    for _ in range(_STEPS):
        trial = _project(ahead - length * objective.slope(ahead), ports, shares, cache)
        E0, E1 = objective.errors(trial)
        value = objective.value(E0, E1)
        if value > history[-1]:  # Restart the momentum; without any, the step was too long.
            length *= 0.5 if momentum == 1 else 0.8
            if length * largest < 1e-9:  # No step gains: the means are at the edge of their reach.
                return M, True, history
            ahead = M
            momentum = 1
            continue
        ahead = trial + (momentum - 1) / (momentum + 2) * (trial - M)
        M = trial
        momentum += 1
        history.append(value)
        stalled = len(history) > 40 and value > 0.97 * history[-30]
        if max(np.abs(E0).max(), np.abs(E1).max()) < _ENOUGH or stalled:
            return M, True, history
    return M, False, history


def _mixes(ports: Ports, means: Array, shares: Array) -> Array:
    """Share a column's ports among the regimes, so that each has its mean."""
    by_score = np.argsort(ports.scores)
    by_size = np.argsort(-np.abs(means))
    weights = ports.weights[by_score]
    joint = np.empty((len(shares), len(weights)))
    share_by_means(ports.scores[by_score], weights, means[by_size], shares[by_size], joint)
    joint = round_to_margins(joint[np.argsort(by_size)], [shares, weights])
    entered = joint @ ports.mixes[by_score]
    return np.asarray(entered / entered.sum(axis=1, keepdims=True))


def fit_cycles(
    ports: Sequence[Ports], goals: Goals, rng: np.random.Generator, size: int | None
) -> FittedCoupling:
    """Fit a `Regimes` coupling with at most `size` regimes."""
    if not goals.is_correlation.all():
        raise InvalidModelError(
            "method='regimes' fits correlations only. Use 'joint', 'als' or 'tt'."
        )
    K = len(ports)
    R0 = goals.correlations(0)
    R1 = goals.correlations(1)
    W0 = goals.correlation_weights(0)
    W1 = goals.correlation_weights(1)
    heaviest = max(W0.max(), W1.max(), 1e-300)
    cycles = _layout(ports, size or int(np.clip(6 * K, 256, 2048)), size)
    S = len(cycles.shares)

    path, step = _first_path(R0 + np.eye(K), R1, S, rng)
    levels = ndtr(path * (1 + 0.5 * cycles.cycle))
    first = np.array(list(map(_quantiles, ports, levels)))
    objective = CycleObjective(cycles, step, R0, R1, W0 / heaviest, W1 / heaviest)
    M, settled, history = _descend(objective, ports, first)

    P = (1 - step) * np.tile(cycles.shares, (S, 1))
    P[np.arange(S), cycles.following] += step
    mixes = [_mixes(own, means, cycles.shares) for own, means in zip(ports, M, strict=True)]
    return FittedCoupling(Regimes(P, mixes), settled, history)
