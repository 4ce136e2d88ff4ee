"""Starts for EM: each row gets a regime, a level of the moving averages with a cluster of values.

Counting the labelled rows gives the first parameters.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.ndimage import uniform_filter1d

from kronmap.fitting.traces.em.expectation import Parameters
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import FLOW_PRIOR, smoothed
from kronmap.linalg.arrays import Array

_ROUNDING = 1e-9  # A constant has such a deviation. Scaled up, it would keep k-means going.
_CLUSTERED_ROWS = 8192  # From which the centres are found.
_CENTRES_SETTLED = 3e-4  # Of the points' deviation: k-means stops when a step gains less.
_MOST_CLASSES = 16  # Of a category, that the starts look at.
_MOST_FEATURES = 40
_LEADING_AXES = 24
_VALUES_AT_ONCE = 2**21
_BLUR = 0.05  # The share of each regime's mix that starts out as the whole column's.


class Labelling(NamedTuple):
    """How to label the rows for a start. The regimes are all combinations of the labels.

    Attributes:
        levels: The number of levels of the columns' moving averages.
        window: The rows in a moving average.
        clusters: The number of clusters of single rows.
    """

    levels: int = 1
    window: int = 0
    clusters: int = 1


def start(values: Array, shapes: Sequence[ColumnShape], recipe: Labelling, seed: int) -> Parameters:
    """Return the parameters that the labelled rows suggest."""
    rng = np.random.default_rng(seed)
    levels = np.zeros(len(values), np.int64)
    if recipe.levels > 1:
        levels = _levels(values, shapes, recipe, rng)
    return _labelled(values, shapes, levels, recipe.clusters, rng)


def _labelled(
    values: Array,
    shapes: Sequence[ColumnShape],
    levels: Array,
    clusters: int,
    rng: np.random.Generator,
) -> Parameters:
    """Split the levels into clusters, and count."""
    fast = np.zeros_like(levels)
    if clusters > 1:
        fast = _clusters(values, shapes, clusters, rng)
    _, labels = np.unique(levels * clusters + fast, return_inverse=True)
    S = int(labels.max()) + 1
    flows = np.bincount(labels * S + np.roll(labels, -1), minlength=S * S).reshape(S, S)
    mixes = []
    for x, shape in zip(values.T, shapes, strict=True):
        B = shape.template.states
        cells = labels * B + shape.first_branches(x)
        counts = np.bincount(cells, minlength=S * B).reshape(S, B).astype(float)
        overall = counts.sum(axis=0) + 0.01 * len(x) * (counts.sum(axis=0) == 0)
        mixes.append((1 - _BLUR) * smoothed(counts, 1.0) + _BLUR * overall / overall.sum())
    means = [shape.template.means / shape.unit for shape in shapes]
    orders = [shape.template.orders.copy() for shape in shapes]
    return Parameters(smoothed(flows, FLOW_PRIOR), mixes, means, orders)


def _signals(values: Array, shapes: Sequence[ColumnShape]) -> Iterator[Array]:
    """Yield the columns as numbers that can be averaged: a category as one indicator a class."""
    for x, shape in zip(values.T, shapes, strict=True):
        if shape.template.kind != "category":
            yield x / shape.unit
            continue
        for code in shape.template.means[:_MOST_CLASSES]:
            yield (x == code).astype(float)


def _levels(
    values: Array, shapes: Sequence[ColumnShape], recipe: Labelling, rng: np.random.Generator
) -> Array:
    """Cluster the log moving averages, each measured against what chance alone would give."""
    step = max(1, recipe.window // 8)
    drawn = min(recipe.window, 4096)
    features = []
    for signal in _signals(values, shapes):
        floor = 0.01 * signal.mean() + 1e-300
        moving = uniform_filter1d(signal, recipe.window, mode="wrap")[::step]
        logs = np.log(moving.clip(0) + floor)
        shuffled = rng.choice(signal, (64, drawn)).mean(axis=1)
        by_chance = np.log(shuffled + floor).var() * drawn / recipe.window
        excess = max(logs.var() - by_chance, 0.05 * logs.var())
        features.append(logs * np.sqrt(excess / (logs.var() or 1.0)))
    points = np.column_stack(features)
    labels = _nearest(points, cluster_centres(points, recipe.levels, rng))
    return np.repeat(labels, step)[: len(values)]


def _clusters(
    values: Array, shapes: Sequence[ColumnShape], count: int, rng: np.random.Generator
) -> Array:
    """Cluster raw values, which show the tails, together with logarithms, which show the body."""
    sample = values[rng.permutation(len(values))[:_CLUSTERED_ROWS]]

    def features(rows: Array) -> Array:
        signals = list(_signals(rows, shapes))
        return np.column_stack(signals + [np.log(s + 0.01) for s in signals])

    points = features(sample)
    scale = np.where(points.std(axis=0) > _ROUNDING, points.std(axis=0), 1.0)
    axes = np.diag(1 / scale)
    if len(axes) > _MOST_FEATURES:  # The leading principal axes hold what the columns share.
        axes = axes @ np.linalg.eigh(np.cov(points / scale, rowvar=False))[1][:, -_LEADING_AXES:]
    centres = cluster_centres(points @ axes, count, rng)
    step = _VALUES_AT_ONCE // len(axes)
    parts = (values[i : i + step] for i in range(0, len(values), step))
    return np.concatenate([_nearest(features(part) @ axes, centres) for part in parts])


def _nearest(points: Array, centres: Array) -> Array:
    return np.asarray(vq(points, centres, check_finite=False)[0], np.int64)


def cluster_centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Run k-means; repeated points give fewer centres."""
    points = points[:: len(points) // _CLUSTERED_ROWS + 1]
    settled = _CENTRES_SETTLED * np.sqrt(points.var(axis=0).sum())
    centres, _ = kmeans(
        points, _seeds(points, count, rng), thresh=settled + 1e-12, check_finite=False
    )
    return np.asarray(centres)


def _seeds(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw centres far from each other (Arthur and Vassilvitskii, 2007).

    SciPy's own seeding takes time in the square of `count`, and fails on repeated points.
    """
    chosen = [points[rng.integers(len(points))]]
    distances = np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, ((points - chosen[-1]) ** 2).sum(axis=1))
        if not distances.sum() > 1e-12:
            break
        chosen.append(points[rng.choice(len(points), p=distances / distances.sum())])
    return np.array(chosen)
