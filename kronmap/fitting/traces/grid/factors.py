"""What the columns share, in normal scores: slow levels, and common factors around them.

    scores of a row = offset of its level + loadings @ factors + noise of each column's own

The factors are standard. The noise is as large as the correlations at lags 0 and 1 allow, since
the less the factors must tell, the fewer points can stand for them.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d

from kronmap.fitting.traces.em.starts import cluster_centres
from kronmap.linalg.arrays import Array

_LONGEST_WINDOW = 64  # Rows of a moving average.
_SLOW = 1.3  # Averages that vary more, beside those of a first-order process, show slow levels.
_RIDGE = 1e-3
_LEAST_NOISE = 0.01
_WEAKEST = 0.1  # The least signal of a factor, relative to the noise.
_MOST_FACTORS = 12
_STRONGEST_MEMORY = 0.85  # A factor's correlation with the row before, that points carry well.
_MOST_NATS = 4.5  # That a row may tell of its factors, for a thousand points to stand for them.
_LEFT_OVER = 0.03  # Of a correlation, that the factors need not explain.
_WORST = 0.8  # Columns with this share of the largest error lose noise in a round.
_GAIN = 0.85  # A round that leaves more of the error than this is not worth its factor.
_ROUNDS = 20
_TURNS = 8


class Factors(NamedTuple):
    """The columns x factors `loadings`, strongest first, and the variance of each one's noise."""

    loadings: Array
    noise: Array

    @property
    def signals(self) -> Array:
        """What a row tells of each factor: its variance over that of the noise."""
        return np.asarray((self.loadings**2 / self.noise[:, None]).sum(axis=0))

    def drawn(self, scores: Array, rng: np.random.Generator) -> Array:
        """Draw the factors of each row, given that row."""
        left = 1 / (1 + self.signals)
        means = scores / self.noise @ self.loadings * left
        return np.asarray(means + np.sqrt(left) * rng.standard_normal(means.shape))

    def memory(self, lagged: Array) -> Array:
        """Return the factors' correlations with the next row, given those of the scores."""
        inverse = np.linalg.pinv(self.loadings)
        return np.asarray(inverse @ lagged @ inverse.T)


def covariances(scores: Array) -> tuple[Array, Array]:
    """Return the mean products within a row, and of a row (down) with the next (across)."""
    return scores.T @ scores / len(scores), scores[:-1].T @ scores[1:] / len(scores)


def own_variances(within: Array) -> Array:
    """Return the variance of each column that the others do not explain."""
    precision = np.linalg.inv(within + _RIDGE * np.eye(len(within)))
    return np.asarray(np.maximum(1 / np.diag(precision), _LEAST_NOISE))


def slow_levels(scores: Array, count: int, rng: np.random.Generator) -> Array:
    """Cluster the moving averages, along the axes on which they vary more than lag 1 explains."""
    rows, K = scores.shape
    window = min(_LONGEST_WINDOW, int(np.sqrt(rows)))
    within, lagged = covariances(scores)
    within += _RIDGE * np.eye(K)
    step = np.linalg.solve(within, lagged)
    later = sum((1 - j / window) * np.linalg.matrix_power(step, j) for j in range(1, window))
    expected = (within + within @ later + (within @ later).T) / window
    averages = uniform_filter1d(scores, window, axis=0, mode="wrap")
    ratios, axes = scipy.linalg.eigh(covariances(averages)[0], expected)
    is_slow = ratios > _SLOW * (1 + np.sqrt(K * window / rows)) ** 2
    if count == 1 or not is_slow.any():
        return np.zeros(rows, np.int64)
    points = averages @ axes[:, is_slow]
    return np.unique(vq(points, cluster_centres(points, count, rng))[0], return_inverse=True)[1]


def _analysed(within: Array, noise: Array, most_noise: Array, count: int) -> Factors:
    """Find the loadings and the noise in turns, toward their maximum likelihood (Lawley, 1940)."""
    for _ in range(_TURNS):
        deviations = np.sqrt(noise)
        ratios, axes = np.linalg.eigh(within / np.outer(deviations, deviations))
        signals = np.maximum(ratios[::-1][:count] - 1, _WEAKEST)
        factors = Factors(deviations[:, None] * axes[:, ::-1][:, :count] * np.sqrt(signals), noise)
        unexplained = np.diag(within) - (factors.loadings**2).sum(axis=1)
        noise = np.maximum(np.minimum(unexplained, most_noise), _LEAST_NOISE)
    return factors


def _memory_errors(factors: Factors, lagged: Array, later: Array) -> list[Array]:
    """Return each column's largest error at lag 1, and its largest excess at lag 2.

    With too much noise, the factors must remember more than they do, and so overshoot at lag 2.
    """
    before, strengths, after = np.linalg.svd(factors.memory(lagged))
    strongest = max(_STRONGEST_MEMORY, np.abs(np.diag(lagged)).max() / _STRONGEST_MEMORY)
    step = before * np.minimum(strengths, min(strongest, 1)) @ after
    first, second = (factors.loadings @ own @ factors.loadings.T for own in (step, step @ step))
    errors = np.abs(lagged - first), (second - later) * np.sign(second)
    return [np.maximum(own, own.T).max(axis=1) for own in errors]


def common_factors(scores: Array) -> Factors:
    """Add factors, and take noise off the columns that remember more, until little is left over.

    Lag 2 counts once the nearer ones are met, and only as long as the points are enough.
    """
    rows, K = scores.shape
    within, lagged = covariances(scores)
    later = scores[:-2].T @ scores[2:] / rows
    allowed = max(_LEFT_OVER, 1 / np.sqrt(rows))
    most_noise = own_variances(within)
    noise, count, least = most_noise, 1, np.inf
    for _ in range(_ROUNDS):
        factors = _analysed(within, noise, most_noise, count)
        same_row = np.max(np.abs(within - factors.loadings @ factors.loadings.T) * (1 - np.eye(K)))
        errors, overshoots = _memory_errors(factors, lagged, later)
        worst = max(same_row, errors.max())
        if worst < max(allowed, _GAIN * least):
            best, least = factors, worst
        if worst < allowed:
            if overshoots.max() < allowed or np.log1p(factors.signals).sum() / 2 > _MOST_NATS:
                break
            errors = overshoots
        is_worst = errors > max(allowed, same_row, _WORST * errors.max())
        lowered = factors.noise - np.minimum(errors - allowed / 2, factors.noise / 2)
        most_noise = np.where(is_worst, lowered, most_noise)
        noise, count = np.minimum(factors.noise, most_noise), min(count + 1, K, _MOST_FACTORS)
    return best
