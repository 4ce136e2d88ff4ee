"""Arrivals from counts for each interval, at a cost that depends on the intervals alone.

The clock is taken out of the counts. Each interval then gets a level, from its own rate and from
its neighbours'. Counting the changes of level gives a Markov-modulated Poisson process, whose
rates are spread until the counts of an interval have the trace's variance. Its levels change
faster, until neighbouring intervals also have the trace's correlation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.ndimage import uniform_filter1d
from scipy.optimize import brentq

from kronmap.errors import TraceError
from kronmap.fitting.comparison import (
    WORDS,
    Comparison,
    Pair,
    correlation_misses,
)
from kronmap.fitting.result import Fit
from kronmap.fitting.traces.cycle.finding import find_cycle
from kronmap.fitting.traces.data import SinglePart, require_rows
from kronmap.fitting.traces.verdict import with_calendar
from kronmap.linalg.arrays import Array
from kronmap.linalg.choices import choices
from kronmap.linalg.equations.margins import Joint
from kronmap.models.description import QUANTILES
from kronmap.models.mdmap.clock import Clock, TimeChange, phases_of
from kronmap.models.mdmap.columns import Branches
from kronmap.models.mdmap.day_paths import dated_path, span_of
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.counts import interval_numbers
from kronmap.traces.statistics.estimators import mean_and_error
from kronmap.traces.statistics.trends import cautions
from kronmap.traces.trace import GAP, Trace, picked
from kronmap_kernels.sampling import walk

_LEVELS = 32
_SLOW_LEVELS = 4
_INTERVALS_PER_LEVEL = 15
_TOLERANCE = 0.15  # Of a deviation or a percentile of the counts.
_CORRELATION_TOLERANCE = 0.1
_QUIET = 0.1  # An interval with less of the mean rate says too little about its level.
_STEPS = 8  # In each interval, of the simulation that judges the model.
_SIMULATED = 40_000
_POWERS = (0.0, 3.0)

_FASTEST = 10.0  # Further changes of level in an interval.


def _classes(values: Array, count: int) -> Array:
    """Cut at quantiles, which lie closer together toward the top."""
    return np.searchsorted(np.quantile(values, 1 - np.linspace(1, 0, count + 1)[1:-1] ** 2), values)


def _levels(counts: Array, expected: Array, most: int) -> tuple[Array, Array]:
    """Pair the class of a moving average with that of the interval's own rate.

    Returns each interval's level, and each level's class of the moving average.
    """
    most = max(1, min(most, len(counts) // _INTERVALS_PER_LEVEL))
    slow = min(_SLOW_LEVELS, max(1, most // 4))
    window = max(3, round(len(counts) ** 0.4))
    around = _classes(uniform_filter1d(counts, window) / uniform_filter1d(expected, window), slow)
    # Where arrivals are few, an interval's own count is mostly chance.
    own = max(1, round(5 / expected.mean()))
    rates = uniform_filter1d(counts, own) / uniform_filter1d(expected, own)
    pairs = around * most
    for level in np.unique(around):
        pairs[around == level] += _classes(rates[around == level], most // slow)
    used, levels = np.unique(pairs, return_inverse=True)
    return levels, used // most


def _covariances(Q: Array, shares: Array) -> tuple[Array, Array]:
    """Return the joint shares of the levels at two times: in one interval, and in two in a row."""
    n = len(Q)
    blocks = np.kron(np.eye(3, k=1), np.eye(n))
    blocks[:n, :n] = Q
    _, once, twice = np.hsplit(scipy.linalg.expm(blocks)[:n], 3)
    return 2 * shares[:, None] * twice, shares[:, None] * (once @ once)


def _root(excess: Callable[[float], float], low: float, high: float) -> float:
    """Return where a rising function passes zero, or else the nearer end."""
    if excess(low) >= 0:
        return low
    return high if excess(high) <= 0 else float(brentq(excess, low, high, xtol=1e-3))


def _modulation(counts: Array, expected: Array, numbers: Array, most: int) -> tuple[Array, Array]:
    """Return the generator for each interval, and each level's rate relative to the mean."""
    levels, slow = _levels(counts, expected, most)
    follows = np.diff(numbers) == 1
    extra = counts - expected
    variance = (extra @ extra - expected.sum()) / (expected @ expected)
    if (
        len(slow) == 1
        or not follows.any()
        or variance < 2 * np.sqrt(2 / len(counts)) / expected.mean()
    ):
        return np.zeros((1, 1)), np.ones(1)
    onward = (extra[1:] * extra[:-1])[follows].sum() / (expected[1:] * expected[:-1])[follows].sum()

    shares = np.bincount(levels) / len(levels)
    moves = 0.02 * len(shares) * np.outer(shares, shares)
    np.add.at(moves, (levels[:-1][follows], levels[1:][follows]), 1)
    counted = Joint(moves, shares, shares).conditional() - np.eye(len(shares))
    alike = (slow[:, None] == slow) * shares
    redraw = alike / alike.sum(axis=1, keepdims=True) - np.eye(len(shares))
    means = (np.bincount(levels, counts) + 0.01) / np.bincount(levels, expected)
    centres = (alike @ means) / alike.sum(axis=1)

    def spread(power: float) -> Array:
        """Spread the levels around the mean of their slow class."""
        raised = (means / centres) ** power
        rates = centres ** min(power, 1) * raised * alike.sum(axis=1) / (alike @ raised)
        return np.asarray(rates / (shares @ rates))

    def matched(speed: float) -> tuple[Array, float]:
        within, between = _covariances(counted + speed * redraw, shares)
        rates = spread(_root(lambda p: spread(p) @ within @ spread(p) - 1 - variance, *_POWERS))
        return rates, float(rates @ between @ rates - 1)

    # A level that lasts a random time spills over into the next interval, unless it is short.
    slack = _CORRELATION_TOLERANCE / 2 * variance
    speed = _root(lambda speed: onward + slack - matched(speed)[1], 0.0, _FASTEST)
    return counted + speed * redraw, matched(speed)[0]


def _figures(counts: Array, numbers: Array) -> dict[str, float]:
    follows = np.diff(numbers) == 1
    z = (counts - counts.mean()) / (counts.std() or 1.0)
    figures = {
        "mean": counts.mean(),
        "std": counts.std(),
        "R1": np.mean((z[1:] * z[:-1])[follows]) if follows.any() else 0.0,
    }
    return figures | dict(
        zip(QUANTILES, np.quantile(counts, list(QUANTILES.values())), strict=True)
    )


def _simulated(Q: Array, rates: Array, expected: Array) -> Array:
    """Draw the counts of intervals with these expectations, again and again."""
    rng = np.random.default_rng(0)
    means = np.tile(expected, _SIMULATED // len(expected) + 1)
    path = np.empty(_STEPS * len(means), np.int64)
    walk(choices(scipy.linalg.expm(Q / _STEPS).clip(0)), 0, rng.random(len(path)), path)
    return np.asarray(rng.poisson(means * rates[path].reshape(-1, _STEPS).mean(axis=1)) * 1.0)


def _comparison(trace: Trace, drawn: Array) -> Comparison:
    """Compare the counts of an interval."""
    name = trace.names[0]
    counts = trace.values[:, 0]
    wanted = _figures(counts, interval_numbers(trace))
    found = _figures(drawn, np.arange(len(drawn))) | {"mean": wanted["mean"]}
    errors = dict.fromkeys(wanted, np.nan) | {"mean": mean_and_error(counts)[1]}
    shapes = dict.fromkeys(wanted, (1,)) | {"R1": (1, 1)}
    statistics = {
        key: Pair(*(np.full(shapes[key], own[key]) for own in (wanted, found, errors)))
        for key in wanted
    }
    misses = [
        f"The {WORDS[key]} of {name!r} is {found[key]:.4g}, not {wanted[key]:.4g}."
        for key in ("std", "p99")
        if abs(found[key] - wanted[key]) > _TOLERANCE * wanted[key] + (key == "p99")
    ]
    misses += correlation_misses("R1", statistics["R1"], trace.names, _CORRELATION_TOLERANCE)
    length = f"{trace.interval:g} {trace.units.get(GAP, '')}".rstrip()
    unknown = (
        f"Nothing is known about bursts shorter than the interval of {length}, so real waits may"
        " be far longer. If you can, use a log of single arrivals."
    )
    return Comparison(
        trace.names, statistics, misses, [unknown, *cautions(trace, np.array([errors["mean"]]))]
    )


def _mean_works(trace: Trace, path: Clock | None) -> list[Branches]:
    """Return an exponential column for each mean beside the counts, with the clock taken out."""
    counts = trace.values[:, 0]
    columns = []
    for name in trace.names[1:]:
        weights = counts
        if path is not None and name in path.scales:
            assert trace.times is not None
            middles = phases_of(path, trace.times, trace.utc_offsets) + (trace.interval or 0) / 2
            weights = counts * path.scales[name][TimeChange(path).slots(middles)]
        columns.append(Branches([counts @ trace[name] / weights.sum()], [1]))
    return columns


def fit_counts(trace: Trace, cycle: Any, regimes: int | None) -> Fit:
    """Return a model with the column `gap`, and one for each mean beside the counts."""
    assert trace.interval is not None
    require_rows(len(trace))
    counts = trace.values[:, 0]
    if not counts.any():
        raise TraceError(f"Column {trace.names[0]!r} counts no arrival.")
    found = find_cycle(SinglePart(trace), trace, cycle, trace.names[1:])
    shape = np.ones(len(counts))
    path, rate = None, 1.0
    if found is not None:
        assert trace.times is not None
        path = found.clock
        if path.levels:
            path, rate = dated_path(path, span_of(path, trace))
        ends = phases_of(path, trace.times, trace.utc_offsets) + trace.interval
        shape = (
            TimeChange(path).even_gaps(ends, np.full(len(ends), trace.interval)) / trace.interval
        )
        rate *= shape.mean() if found.clock.levels else 1.0
    expected = shape * counts.sum() / shape.sum()
    used = shape > _QUIET
    numbers = interval_numbers(trace)
    Q, rates = _modulation(counts[used], expected[used], numbers[used], regimes or _LEVELS)

    D0 = (Q - np.diag(rates * counts.mean() / rate)) / trace.interval
    columns = [D0, *_mean_works(trace, path)]
    names = [GAP, *trace.names[1:]]
    model = MDMAP(columns, np.eye(len(D0)), names=names, clock=found and found.clock)
    comparison = _comparison(picked(trace, trace.names[:1]), _simulated(Q, rates, expected))
    if found is not None:
        comparison = with_calendar(comparison, found)
    return Fit(model, True, comparison, "counts")
