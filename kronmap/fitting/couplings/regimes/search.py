"""The search for the regimes' means, by projected gradient steps.

The means are like a short sample path that happens to have the right correlations. Left alone, its
other lags would be as noisy as a sample's. So they are first drawn toward a smooth continuation,
and then the given targets alone have the last word.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from kronmap.errors import InvalidModelError
from kronmap.fitting.budget import Budget
from kronmap.fitting.couplings.fitted import FittedCoupling
from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.fitting.couplings.regimes.continuation import continued, without_gaps
from kronmap.fitting.couplings.regimes.cycles import (
    MOST_REGIMES,
    Cycles,
    lay_out,
    mixes_of,
    projected,
    quantiles,
    usual_regimes,
)
from kronmap.fitting.couplings.regimes.walks import LagProducts, RegimeWalk
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.models.mdmap.couplings.regimes import Regimes

_STEPS = 1200
_TRIAL_STEPS = 60
_JUDGED_LAGS = 20  # Beyond the last given one.
_COSTLY_TRIALS = 250  # Columns.
_SMOOTH_STEPS = 400
_TRIAL_ENOUGH = 2e-3
_GUESS_WEIGHT = 0.1
_EARLY_LAGS = 10
_STRONG = 4.0  # The variance of a factor.
_ROOM = 0.55  # The share of a step's chance that a correlation may need.
_LEAST_STEP = 0.1
_NOISE = 0.008  # A later lag is left alone if a path's noise in it is below this.
_MOST_WORK = 5 * 10**8  # Pairs of columns, times regimes, times lags.
_MOST_GUESSED_LAGS = 4096


class Aims(NamedTuple):
    """The wanted correlations and their weights, as lags x columns x columns, from lag 0."""

    lags: Array
    values: Array
    weights: Array

    @classmethod
    def of(cls, goals: Goals) -> "Aims":
        """Gather goals; what has none is NaN. Those of lag 0 are shared between both triangles."""
        K = len(goals.functions)
        lags, places = np.unique(np.append(0, goals.lag), return_inverse=True)
        require_memory(8 * 8 * len(lags) * K * K, "The correlations at these lags")
        weights, sums = np.zeros((2, len(lags), K, K))
        for table, entries in (weights, goals.weights), (sums, goals.weights * goals.values):
            np.add.at(table, (places[1:], goals.k, goals.l), entries)
            table[0] = (table[0] + table[0].T) / 2
        values = np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > 0)
        np.fill_diagonal(values[0], 1)
        return cls(lags, values, weights)

    def with_guesses(self, horizon: int) -> "Aims":
        """Add light aims for all that is not given, up to a lag. The values must have no gaps."""
        lags = np.union1d(self.lags, np.arange(horizon + 1))
        values = np.empty((len(lags), *self.values.shape[1:]))
        values[: horizon + 1] = continued(self.lags, self.values, horizon)
        weights = np.full_like(values, _GUESS_WEIGHT * self.weights.max())
        weights[0] = 0
        places = np.searchsorted(lags, self.lags)
        values[places] = self.values
        weights[places] = np.where(self.weights > 0, self.weights, weights[places])
        # Late lags are many and alike. At full weight they would keep all steps short.
        return Aims(lags, values, weights / np.maximum(lags / _EARLY_LAGS, 1)[:, None, None])


class _Descent(NamedTuple):
    """The means, whether they settled, and the squared error after each step."""

    means: Array
    settled: bool
    history: list[float]


def _walks(aims: Aims, hidden: float) -> list[RegimeWalk]:
    """Return the walks that may suit. Staying decays without noise, so it does what it can."""
    if len(aims.lags) == 1 or not aims.values[1:].any():
        return [RegimeWalk(0.0, 0.0)]
    variances, axes = np.linalg.eigh(aims.values[0])
    whitening = axes / np.sqrt(np.maximum(variances - hidden, 0.05))
    whitened = whitening.T @ aims.values[1:] @ whitening
    low, high = np.linalg.eigvalsh(whitened[0] + whitened[0].T)[[0, -1]] / 2
    middle = float(np.clip((low + high) / 2, 0, 0.999) ** (1 / aims.lags[1]))
    rest = np.linalg.norm(whitened[0] - middle ** aims.lags[1] * np.eye(len(axes)), 2)
    most = float(np.clip((1 + high) / 2, 0.95, 0.999))  # So that the chain forgets.
    slack = middle * (1 - middle)  # Some of the staying is left to steps, which can be steered.
    step = float(np.clip(rest / _ROOM + slack, _LEAST_STEP, most))
    stay = middle - 0.6 * slack
    lazy = RegimeWalk(min(stay, most - step), step)
    if aims.lags[-1] == 1 and stay + step <= most:
        return [lazy]
    sizes = np.linalg.norm(whitened, 2, axis=(1, 2))
    slowest = (np.minimum(sizes / _ROOM, 0.8) ** (1 / aims.lags[1:])).max()
    going = float(max(slowest, sum(lazy)))
    lasting = 1 - (1 - going) / 16  # Steps both ways forget by themselves.
    wandering = RegimeWalk(lasting / 2, lasting / 4, lasting / 4)
    walks = [lazy, RegimeWalk(0.0, going), RegimeWalk(going / 2, going / 2)]
    return walks if aims.lags[-1] == 1 else [*walks, wandering]


def _horizon(walk: RegimeWalk, K: int, S: int, last: int) -> int:
    """Return the lag from which a path's own noise has died out, if the work allows that."""
    most = int(np.clip(_MOST_WORK // (K * K * S), 1, _MOST_GUESSED_LAGS))
    powers = walk.factors(np.linspace(0, 2 * np.pi, 256, endpoint=False))
    powers = powers ** np.arange(1, min(most, 4 * last + 64) + 1)[:, None]
    noise = np.sqrt(2 * np.log(4 * K * K) / S) * powers.std(axis=1)
    return max(int(np.count_nonzero(noise > _NOISE)), min(last, most))


@dataclass(frozen=True)
class RegimeSearch:
    """The search for at most `size` regimes, until the largest error is below `enough`."""

    ports: Sequence[Ports]
    goals: Goals
    size: int | None
    enough: float
    budget: Budget
    rng: np.random.Generator

    def _first_means(self, R0: Array, cycles: Cycles) -> Array:
        variances, axes = np.linalg.eigh(R0)
        noise = self.rng.standard_normal((len(R0), len(cycles.shares)))
        path = axes * np.sqrt(np.maximum(variances, 0.05)) @ noise
        for rarity, members in enumerate(cycles.members):
            path[:, members] *= 1 + 0.5 * rarity
        return np.array(list(map(quantiles, self.ports, ndtr(path))))

    def _descend(
        self,
        M: Array,
        cycles: Cycles,
        walk: RegimeWalk,
        aims: Aims,
        steps: int,
        enough: float,
        is_exact: bool = False,
    ) -> _Descent:
        """Take projected gradient steps with Nesterov's momentum.

        Errors along factors that many columns share would keep all steps short. So they count
        less, unless `is_exact`.
        """
        lagged = LagProducts(cycles, walk, aims.lags, len(M))
        is_aimed = aims.weights > 0
        roots = np.sqrt(aims.weights)
        variances, axes = np.linalg.eigh(aims.values[0])
        is_strong = (variances > _STRONG) & (not is_exact)
        axes = axes[:, is_strong]
        cuts = axes * (1 - np.sqrt(_STRONG / variances[is_strong]))

        def eased(errors: Array) -> Array:
            if not axes.size:
                return errors
            errors = errors - errors @ axes @ cuts.T
            return np.asarray(errors - cuts @ (axes.T @ errors))

        def errors_at(C: Array) -> Array:
            return np.asarray((lagged.products(C) - aims.values) * is_aimed)

        ahead = M = projected(M, self.ports, cycles)
        history = [float(np.sum(eased(roots * errors_at(lagged.coefficients(M))) ** 2))]
        gain = lagged.largest_gain(aims.weights.max(axis=(1, 2))) or 1.0
        first = length = 1 / (gain * (_STRONG if axes.size else variances[-1]))
        momentum = 1
        for step in range(steps):
            self.budget.report(step / steps, "arranging the regimes")
            if not self.budget.left():
                break
            C = lagged.coefficients(ahead)
            slope = lagged.slope(C, roots * eased(eased(roots * errors_at(C))))
            trial = projected(ahead - length * slope, self.ports, cycles)
            errors = errors_at(lagged.coefficients(trial))
            value = float(np.sum(eased(roots * errors) ** 2))
            if value > history[-1]:  # Restart the momentum; without any, the step was too long.
                length *= 0.5 if momentum == 1 else 0.7
                if (
                    length < 1e-9 * first
                ):  # No step gains: the means are at the edge of their reach.
                    return _Descent(M, True, history)
                ahead = M
                momentum = 1
                continue
            ahead = trial + (momentum - 1) / (momentum + 2) * (trial - M)
            M = trial
            length *= 1.2 if len(history) == momentum else 1.005
            momentum += 1
            history.append(value)
            stalled = len(history) > 40 and value > 0.97 * history[-30]
            if np.abs(errors).max() < enough or stalled:
                return _Descent(M, True, history)
        return _Descent(M, False, history)

    def _cycles(self, walk: RegimeWalk, last: int) -> Cycles:
        """Lay out the cycles, with a regime for each column and each step within the horizon."""
        K = len(self.ports)
        usual = usual_regimes(K)
        steps = _horizon(walk, K, 2 * usual, last) * (walk.forward - walk.back)
        steps += np.sqrt(8 * last * walk.back)
        needed = K * steps * (1.5 if last == 1 else 5)  # Given lags are held more tightly.
        needed = max(min(64 * math.ceil(needed / 64), MOST_REGIMES), usual)
        return lay_out(self.ports, self.size or needed, self.size)

    def _best_walk(self, aims: Aims) -> RegimeWalk:
        walks = _walks(aims, float(np.mean([own.hidden for own in self.ports])))
        if len(walks) == 1 or (aims.lags[-1] == 1 and len(self.ports) > _COSTLY_TRIALS):
            return walks[0]
        last = int(aims.lags[-1])
        judged = _horizon(RegimeWalk(0.0, 0.0), len(self.ports), MOST_REGIMES, last + _JUDGED_LAGS)
        aims = aims.with_guesses(judged)
        errors = []
        for walk in walks:
            cycles = self._cycles(walk, last)
            M = self._first_means(aims.values[0], cycles)
            found = self._descend(M, cycles, walk, aims, _TRIAL_STEPS, _TRIAL_ENOUGH)
            errors.append(found.history[-1])
            if found.settled and len(found.history) <= 40:
                return walk
        return walks[int(np.argmin(errors))]

    def fit(self) -> FittedCoupling:
        """Search, and return the coupling."""
        if not self.goals.is_correlation.all():
            raise InvalidModelError(
                "method='regimes' fits correlations only. Use 'joint', 'als' or 'tt'."
            )
        aims = Aims.of(self.goals)
        aims = aims._replace(values=without_gaps(aims.lags, aims.values))
        last = int(aims.lags[-1])
        walk = self._best_walk(aims)
        cycles = self._cycles(walk, last)
        M = self._first_means(aims.values[0], cycles)
        if any(walk):
            smooth = aims.with_guesses(_horizon(walk, len(M), M.shape[1], last))
            enough = _NOISE if last == 1 else _TRIAL_ENOUGH
            if len(smooth.lags) == 2:  # No later lag is held, so this can go all the way.
                enough = self.enough
            M = self._descend(M, cycles, walk, smooth, _SMOOTH_STEPS, enough).means
        M, settled, history = self._descend(
            M, cycles, walk, aims, _STEPS, self.enough, is_exact=True
        )
        mixes = [mixes_of(own, row, cycles.shares) for own, row in zip(self.ports, M, strict=True)]
        # Goals that disagree about one entry have an error that no model removes.
        given = self.goals
        merged = aims.values[np.searchsorted(aims.lags, given.lag), given.k, given.l]
        discord = float(given.weights @ (given.values - merged) ** 2)
        history = [error + discord for error in history]
        return FittedCoupling(Regimes(walk.transitions(cycles), mixes), settled, history)
