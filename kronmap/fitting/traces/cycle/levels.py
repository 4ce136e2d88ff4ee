"""The level of each day of a log, and what that says about the days to come.

The logarithm of a day's amount, over what the cycle expects, is taken as the sum of

- a random walk, and the integral of a damped slope: the *slow level*;
- an AR(1) process: the day's own level;
- noise, which the bursts within a day make. The parts of each day show its size.

That is a structural time series (Harvey, 1989), here written as one Gaussian vector. A few weeks do
not fix its four parameters, so forecasts are averaged over a grid of them, by their posterior.
"""

import itertools
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, toeplitz

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.levels import DAMPING, Level

PARTS = 4  # Of a day, each with as many expected arrivals.
_RECENT_DAYS = 84  # That the parameters and the forecast rest on.
_DEVIATIONS = np.append(0, np.geomspace(0.02, 1.28, 10))
_MEMORIES = (0.0, 0.35, 0.7)
_STEPS = np.append(0, np.geomspace(0.004, 0.128, 6))  # Of the random walk, in a day.
_SLOPES = (0.0, 0.002, 0.006, 0.018)  # The deviation of the slope.
# Their priors. With these, the level of a week differs from that of the last by about 8 %.
_STEP_PRIOR = (0.1, 0.1, 0.15, 0.27, 0.25, 0.1, 0.03)
_SLOPE_PRIOR = (0.55, 0.2, 0.18, 0.07)
_UNKNOWN_MEAN = 25.0  # A variance that stands for no knowledge.
_LEAST_NOISE = 1e-6  # A variance. It keeps the matrices regular where a column is constant.
_WEEKEND = 0.3**2  # The variance of a weekend's own level, where the cycle has none.
_QUIET = 0.1**2  # The further variance of a day with half the load, which says less of the others.
_OUTLIER = 3.0  # Robust deviations from the days around, at which a day is cut off.
_AROUND = 7
_SURELY_SOME = 5  # Expected arrivals. If none of them came, the day was closed...
_OUTAGE = 1e-5  # ...and has this level, so that a gap can span it.
_SURE = 0.02  # A level that is constant, or does not drift, with a smaller chance is taken as real.
_NOTABLE = 0.02  # A smaller deviation of the days changes no plan.
_NOTABLE_DRIFT = 0.04


class DailyAmounts(NamedTuple):
    """As days x parts: what came, what the cycle expects, and the rows that stand behind that."""

    amounts: Array
    expected: Array
    rows: Array | None = None  # For arrivals, these are the amounts themselves.

    def logarithms(self) -> tuple[Array, Array]:
        """Return each day's log-ratio of the two, and the variance of its noise."""
        amounts, expected = self.amounts.sum(axis=1), self.expected.sum(axis=1)
        one_row = 1.0 if self.rows is None else self.expected.sum() / self.rows.sum()
        ratios = (amounts + one_row / 2) / (expected + one_row / 2)
        fitted = ratios[:, None] * self.expected
        rows = fitted if self.rows is None else self.rows
        is_seen = (rows >= 1) & (fitted > 0)
        misfit = rows[is_seen] * (self.amounts[is_seen] / fitted[is_seen] - 1) ** 2
        freedom = is_seen.sum() - is_seen.any(axis=1).sum()
        dispersion = misfit.sum() / freedom if freedom else 1.0
        if self.rows is None:
            rows = np.sqrt(fitted * self.expected)  # An empty day is no surer than a full one.
            dispersion = max(dispersion, 1.0)
        return np.log(ratios), dispersion / (rows.sum(axis=1) + 1e-3) + _LEAST_NOISE


class DailyLevels(NamedTuple):
    """What the days show. All factors are relative to the long run.

    Attributes:
        slow: The slow level of each day.
        long_run: The level of the long run, relative to what the cycle expects.
        drifts: Whether that is the latest slow level, and not the mean of the ordinary days.
        varies: Whether the days differ by more than their bursts explain.
    """

    level: Level
    slow: Array
    long_run: float
    drifts: bool
    varies: bool


class _Covariances(NamedTuple):
    """Those of the days, for a step and a slope of deviation 1. Days count back from the last."""

    walk: Array
    sloped: Array
    with_slope: Array  # Of each day with the last day's slope.

    @classmethod
    def of(cls, count: int) -> "_Covariances":
        back = np.arange(count)[::-1]
        slopes = toeplitz(DAMPING ** np.arange(count))
        sums = np.zeros((count + 1, count + 1))
        sums[1:, 1:] = slopes.cumsum(axis=0).cumsum(axis=1)
        with_slope = -np.append(0, np.cumsum(slopes[0]))[back]
        return cls(np.minimum.outer(back, back) * 1.0, sums[np.ix_(back, back)], with_slope)

    def slow(self, step: float, slope: float) -> Array:
        return _UNKNOWN_MEAN + step**2 * self.walk + slope**2 * self.sloped


class _Posterior(NamedTuple):
    """For each row (deviation, memory, step, slope) of the `grid`: its chance, and the last day.

    `means` and `covariances` are those of that day's slow level and slope.
    """

    grid: Array
    chances: Array
    means: Array
    covariances: Array


def _own(count: int, deviation: float, memory: float) -> Array:
    return np.asarray(deviation**2 * toeplitz(memory ** np.arange(count)))


def _posterior(logs: Array, noise: Array, calm: float) -> _Posterior:
    """Weigh the grid. `noise` is a covariance matrix; `calm` scales the steps and the slopes."""
    count = len(logs)
    unit = _Covariances.of(count)
    own = [(d, m) for d in _DEVIATIONS for m in (_MEMORIES if d else _MEMORIES[:1])]
    fast = np.array([noise + _own(count, *pair) for pair in own])
    own_prior = np.array([0.2 if d == 0 else 0.8 / (len(own) - 1) for d, _ in own])
    slow_grid = itertools.product(
        zip(calm * _STEPS, _STEP_PRIOR, strict=True),
        zip(calm * np.array(_SLOPES), _SLOPE_PRIOR, strict=True),
    )
    found = []
    for (step, step_prior), (slope, slope_prior) in slow_grid:
        K = fast + unit.slow(step, slope)
        sides = np.column_stack([logs, np.full(count, _UNKNOWN_MEAN), slope**2 * unit.with_slope])
        products = sides.T @ np.linalg.solve(K, sides)
        likelihood = -(products[:, 0, 0] + np.linalg.slogdet(K)[1]) / 2
        found.append((
            np.array([(*pair, step, slope) for pair in own]),
            likelihood + np.log(own_prior * step_prior * slope_prior),
            products[:, 0, 1:],
            np.diag([_UNKNOWN_MEAN, slope**2]) - products[:, 1:, 1:],
        ))  # fmt: skip
    grid, scores, means, covariances = map(np.concatenate, zip(*found, strict=True))
    chances = np.exp(scores - scores.max())
    return _Posterior(grid, chances / chances.sum(), means, covariances)


def _without_outliers(logs: Array, noise: Array, is_ordinary: Array) -> Array:
    """Cut off the days that lie far from the median of those around them."""
    days = np.flatnonzero(is_ordinary & (noise < 1))
    if len(days) < _AROUND:
        return logs
    places = np.abs(days - np.arange(len(logs))[:, None]).argsort(axis=1, kind="stable")
    around = np.median(logs[days[places[:, :_AROUND]]], axis=1)
    spread = np.sqrt(np.median(np.diff(logs[days]) ** 2) / 0.91 + noise)  # 0.91 = 2 * 0.6745^2
    return np.asarray(logs.clip(around - _OUTLIER * spread, around + _OUTLIER * spread))


def _doubt(posterior: _Posterior, centre: Array) -> tuple[float, float, float]:
    """Return the deviations of a `Level`'s doubt, from the moments of the mixture."""
    off = posterior.means - centre
    V = np.tensordot(posterior.chances, posterior.covariances + off[:, None] * off[..., None], 1)
    step_variance = posterior.chances @ posterior.grid[:, 2] ** 2
    now, daily, trend = np.sqrt(np.maximum([V[0, 0], step_variance + 2 * V[0, 1], V[1, 1]], 0))
    return float(now), float(daily), float(trend)


def daily_levels(
    daily: DailyAmounts, first_day: int, is_ordinary: Array, weekend: Array, calm: float = 1.0
) -> DailyLevels:
    """Measure the days. Those of the `weekend` may have a level of their own."""
    logs, noise = daily.logarithms()
    count = len(logs)
    trusted = _without_outliers(logs, noise, is_ordinary)
    expected = daily.expected.sum(axis=1)
    quiet = _QUIET * (expected.mean() / expected.clip(1e-9) - 1).clip(0, 100)
    unexplained = np.diag(noise + quiet + _UNKNOWN_MEAN * ~is_ordinary)
    weekends = _WEEKEND * np.outer(weekend, weekend)
    recent = slice(-_RECENT_DAYS, None)
    posterior = _posterior(trusted[recent], (unexplained + weekends)[recent, recent], calm)
    deviation, step, slope = np.sqrt(posterior.chances @ posterior.grid[:, [0, 2, 3]] ** 2)
    memory = float(posterior.chances @ posterior.grid[:, 1])

    slow_part = _Covariances.of(count).slow(step, slope)
    factor = cho_factor(slow_part + _own(count, deviation, memory) + weekends + unexplained)
    weights = cho_solve(factor, trusted)
    slow = slow_part @ weights
    # A day keeps all but its noise. An outlier keeps what was cut off.
    days = np.exp(np.where(is_ordinary, logs - noise * weights, logs))
    if daily.rows is None:
        days[(expected > _SURELY_SOME) & ~daily.amounts.any(axis=1)] = _OUTAGE
    days *= daily.amounts.sum() / (days @ expected)

    used = expected * is_ordinary
    mean = days @ used / used.sum()
    lift = mean / (np.exp(slow) @ used / used.sum())  # From the median of a day to its mean.
    last, trend = centre = posterior.chances @ posterior.means
    latest = lift * np.exp(last)
    moved = np.sqrt(np.average(np.log(lift * np.exp(slow) / latest) ** 2, weights=used))
    is_steady = ~posterior.grid[:, 2:].any(axis=1)
    steady = posterior.chances @ is_steady / (_STEP_PRIOR[0] * _SLOPE_PRIOR[0])
    drifts = bool(moved > _NOTABLE_DRIFT and (steady < _SURE or abs(np.log(latest / mean)) > 0.3))
    long_run = float(latest if drifts else mean)
    spread = np.sqrt(deviation**2 + np.var(weekends @ weights))
    is_even = posterior.chances @ (posterior.grid[:, 0] == 0) > 5 * _SURE
    level = Level(
        float(spread),
        memory=memory,
        days=days / long_run,
        first_day=first_day,
        latest=float(latest / long_run),
        trend=float(trend),
        doubt=_doubt(posterior, centre),
    )
    varies = drifts or not is_ordinary.all() or (spread > _NOTABLE and not is_even)
    return DailyLevels(level, lift * np.exp(slow) / long_run, long_run, drifts, bool(varies))


def beside_arrivals(work: DailyLevels, arrivals: DailyLevels, is_ordinary: Array) -> DailyLevels:
    """Give the work the deviation at which the load varies as it did.

    A model draws the two levels apart, but busy days often have shorter jobs, or longer ones.
    """
    x, y = (np.log(own.level.days / own.slow)[is_ordinary] for own in (arrivals, work))
    if len(x) < 2 * _AROUND or not (arrivals.varies and x.std() and y.std()):
        return work
    measured = np.corrcoef(x.argsort().argsort(), y.argsort().argsort())[0, 1]  # Of the ranks.
    correlation = measured * max(1 - 1 / (len(x) * measured**2 + 1e-9), 0)  # Less its noise.
    level = copy(work.level)
    variance = level.deviation * (level.deviation + 2 * correlation * arrivals.level.deviation)
    level.deviation = float(np.sqrt(max(variance, 0)))
    return work._replace(level=level)
