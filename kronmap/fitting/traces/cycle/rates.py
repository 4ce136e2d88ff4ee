"""The rate of arrivals in each slot of a day or a week.

A day's arrivals are its own level times a shape. Each choice (how much to smooth the shape, and how
far a weekday has its own) is made by how well it predicts a day that is left out.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d
from scipy.special import fdtrc, xlogy

from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.tally import SlotCounts

_WIDTHS = (0.1, 0.7, 1.5, 3, 6)  # Of the smoothing, in slots.
_OWN_SHARES = (0.0, 0.3, 0.6, 0.85, 1.0)  # Of a weekday's own shape beside the common one.
_SIGNIFICANT = 2.0  # Standard errors of the mean gain over the days.
_CHANCE = 0.01  # That weekdays differ so much by chance.
_NOTABLE = 0.03  # A cycle that moves a smaller share of the arrivals is left out.
_PRIOR = 0.2  # Arrivals that each day's shape spreads evenly, so that no slot is impossible.
_WEEK = 7


class Days(NamedTuple):
    """Counts and exposures as days x slots, and the weekday of each day."""

    counts: Array
    exposures: Array
    weekdays: Array

    @classmethod
    def of(cls, tally: SlotCounts, slots: int) -> "Days":
        """Cut a tally into days of so many slots."""
        counts = tally.counts.reshape(-1, slots)
        weekdays = (tally.grid.first // slots + np.arange(len(counts))) % _WEEK
        return cls(counts, tally.exposures.reshape(-1, slots), weekdays)

    def by_weekday(self, values: Array) -> Array:
        """Return the sums over each weekday."""
        return np.asarray((np.arange(_WEEK)[:, None] == self.weekdays) @ values)


def _shape(counts: Array, exposures: Array, width: float) -> Array:
    """Return smoothed rates of mean 1 along the last axis."""
    smooth = [gaussian_filter1d(x.clip(0), width, mode="wrap") for x in (counts, exposures)]
    level = (counts.sum(axis=-1, keepdims=True) + 1e-9) / (
        exposures.sum(axis=-1, keepdims=True) + 1e-9
    )
    rates = (smooth[0] + _PRIOR / counts.shape[-1] + 1e-3 * level * (smooth[1] < 1e-3)) / (
        smooth[1] + 1e-3
    )
    return np.asarray(rates / rates.mean(axis=-1, keepdims=True))


def _scores(days: Days, shapes: Array) -> Array:
    """Return the log-likelihood of where each day's arrivals fall, given their number."""
    totals = (shapes * days.exposures).sum(axis=1, keepdims=True) + 1e-300
    means = days.exposures.sum(axis=1, keepdims=True) + 1e-300
    return np.asarray(xlogy(days.counts, shapes * means / totals).sum(axis=1))


def _left_out(days: Days, width: float) -> Array:
    """Return for each day the shape of all the others."""
    return _shape(
        days.counts.sum(axis=0) - days.counts, days.exposures.sum(axis=0) - days.exposures, width
    )


def _is_gain(days: Days, gains: Array) -> bool:
    """Tell whether most days gain, beyond chance. Roots keep one busy day from deciding."""
    arrivals = days.counts.sum(axis=1)
    used = arrivals > 0.05 * arrivals.mean()
    each = np.sign(gains[used]) * np.sqrt(np.abs(gains[used]) / arrivals[used])
    return bool(
        len(each) > 2 and each.mean() > _SIGNIFICANT * each.std(ddof=1) / np.sqrt(len(each))
    )


def _without_trend(days: Days) -> Days:
    """Weigh the exposures by the moving mean over a day, so that a ramp is no cycle."""
    slots = days.counts.shape[1]
    counts, exposures = (uniform_filter1d(x.ravel(), slots, mode="constant") for x in days[:2])
    full = np.flatnonzero(exposures > 0.9 * exposures.max())
    places = np.arange(len(counts))
    levels = counts[full] / exposures[full]
    slope = np.polyfit(full, levels, 1)[0] if len(full) > 1 else 0.0
    trend = np.interp(places, full, levels) + slope * (places - places.clip(full[0], full[-1]))
    weights = (trend / levels.mean()).clip(0.05)
    return days._replace(exposures=days.exposures * weights.reshape(-1, slots))


def has_daily_cycle(days: Days) -> bool:
    """Tell whether the other days say when a day's arrivals come."""
    steady = _without_trend(days)
    gains = _scores(steady, _left_out(steady, _WIDTHS[-2]))
    shape = _shape(steady.counts.sum(axis=0), steady.exposures.sum(axis=0), _WIDTHS[-2])
    return _is_gain(steady, gains) and bool(np.abs(shape - 1).mean() / 2 > _NOTABLE)


def _best_width(days: Days) -> float:
    return max(_WIDTHS, key=lambda width: _scores(days, _left_out(days, width)).sum())


def daily_rates(days: Days) -> Array:
    """Return the shape of a day."""
    return _shape(days.counts.sum(axis=0), days.exposures.sum(axis=0), _best_width(days))


def _weekday_levels(days: Days, common: Array) -> tuple[Array, bool]:
    """Return each weekday's level, shrunk by an analysis of variance, and whether they differ."""
    expected = days.exposures @ common
    totals = days.counts.sum(axis=1)
    levels = days.by_weekday(totals) / (days.by_weekday(expected) + 1e-300)
    levels = np.where(days.by_weekday(expected) > 0, levels * expected.sum() / totals.sum(), 1.0)

    whole = np.flatnonzero(expected > 0.5 * expected.max())
    if len(whole) < _WEEK + 4:
        return levels, False
    roots = np.sqrt(totals[whole] / expected[whole])
    drift = np.vander(whole / len(totals), 2)
    both = np.hstack([drift, days.weekdays[whole, None] == np.arange(1, _WEEK)])
    without, within = (
        np.sum((roots - X @ np.linalg.lstsq(X, roots)[0]) ** 2) for X in (drift, both)
    )
    freedom = len(whole) - _WEEK - 1
    ratio = (without - within) / (_WEEK - 1) / (within / freedom + 1e-300)
    differ = (
        fdtrc(_WEEK - 1, freedom, max(ratio, 0)) < _CHANCE
        and np.abs(levels - 1).mean() / 2 > _NOTABLE / 2
    )
    return (1 + (np.sqrt(levels) - 1) * (1 - 1 / max(ratio, 1))) ** 2, bool(differ)


def weekly_rates(days: Days, has_days: bool) -> tuple[Array, bool]:
    """Return the rates of a week from Monday, and whether the weekdays differ beyond chance."""
    width = _best_width(days)
    common = daily_rates(days) if has_days else np.ones(days.counts.shape[1])
    levels, differ = _weekday_levels(days, common)
    if not has_days:
        return np.outer(levels, common).ravel(), differ

    sums = days.by_weekday(days.counts), days.by_weekday(days.exposures)
    alike = [total[days.weekdays] - own for total, own in zip(sums, days[:2], strict=True)]
    others = _left_out(days, width)
    scores = {
        (share, own): _scores(days, share * _shape(alike[0], alike[1], own) + (1 - share) * others)
        for share in _OWN_SHARES
        for own in _WIDTHS
    }
    # A weekday keeps its own shape where that is better for it; and all share one smoothing.
    by_weekday = {key: days.by_weekday(score) for key, score in scores.items()}
    own = max(_WIDTHS, key=lambda w: np.max([by_weekday[s, w] for s in _OWN_SHARES], axis=0).sum())
    shares = np.array(_OWN_SHARES)[np.argmax([by_weekday[s, own] for s in _OWN_SHARES], axis=0)]
    shapes = shares[:, None] * _shape(*sums, own) + (1 - shares[:, None]) * common
    differ |= (
        _is_gain(days, scores[_OWN_SHARES[1], _WIDTHS[-2]] - scores[0.0, own])
        and shares.mean() > 0.5
    )
    return (levels[:, None] * shapes).ravel(), differ
