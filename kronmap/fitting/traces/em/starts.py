"""Starts for EM: each row gets a regime, a slow level of load with a fast cluster of values.

Likelihood hardly notices slow changes of load, yet they decide the waiting time. So the first
regimes already follow them. Counting the labelled rows gives the first parameters.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq
from scipy.ndimage import uniform_filter1d

from kronmap.fitting.traces.em.expectation import Anchors, Parameters
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import FLOW_PRIOR, smoothed
from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.replay import replay

_CLUSTERED_ROWS = 8192  # From which the centres are found.
_CENTRES_SETTLED = 3e-4  # Of the points' deviation: k-means stops when a step gains less.
_MOST_CLASSES = 16  # Of a category, that the starts look at.
_BUSY = 0.8  # The utilization of the queue whose backlog a start follows.
_PAUSE = 3  # No gap below so many mean gaps is a pause.
_PAUSE_REGIMES = 4
_BLUR = 0.05  # The share of each regime's mix that starts out as the whole column's.


class Recipe(NamedTuple):
    """How to label the rows for a start. The regimes are all combinations of the labels.

    Attributes:
        levels: The number of levels of the columns' moving averages.
        window: The rows in a moving average.
        stages: Each stay in a level is cut into so many parts, which lets a slow cycle last a
            nearly fixed time. A single level is cut where the load changes.
        clusters: The number of clusters of single rows.
        queue: The columns of a gap and a work. The stages are then those of that queue's backlog.
        anchored: Whether EM must keep the levels and the stages.
    """

    levels: int = 1
    window: int = 0
    stages: int = 1
    clusters: int = 1
    queue: tuple[int, int | None] | None = None
    anchored: bool = False


class Profile(NamedTuple):
    """A whole trace as the means of blocks of `step` rows, and the block of each sampled row."""

    means: Array
    step: int
    sampled: Array


def start(values: Array, shapes: Sequence[ColumnShape], recipe: Recipe, seed: int) -> Parameters:
    """Return the parameters that the labelled rows suggest."""
    rng = np.random.default_rng(seed)
    levels = _slow(values, shapes, recipe, rng)
    model, _ = _labelled(values, shapes, levels, recipe.clusters, rng)
    return model


def anchored_start(
    sample: Array, profile: Profile, shapes: Sequence[ColumnShape], recipe: Recipe, seed: int
) -> tuple[Parameters, Anchors]:
    """Take the slow levels from the whole trace, and have EM keep them.

    Left free, EM spends their regimes on fast structure, which the likelihood rewards more.
    """
    rng = np.random.default_rng(seed)
    # The mean of a category's codes says nothing.
    flat = [profile.step > 1 and shape.template.kind == "category" for shape in shapes]
    levels = _slow(np.where(flat, 0.0, profile.means), shapes, recipe, rng)
    model, owners = _labelled(sample, shapes, levels[profile.sampled], recipe.clusters, rng)
    allowed = np.arange(levels.max() + 1)[:, None] == owners
    allowed[~allowed.any(axis=1)] = True  # The sample missed these levels.
    return model, Anchors(levels.astype(np.int16), allowed, profile.step)


def _slow(
    values: Array, shapes: Sequence[ColumnShape], recipe: Recipe, rng: np.random.Generator
) -> Array:
    if recipe.queue:
        return _backlogs(values, recipe)
    if recipe.levels > 1:
        return _staged(_levels(values, shapes, recipe, rng), recipe.stages)
    if recipe.stages > 1:
        return _periods(values, shapes, recipe.stages)
    return np.zeros(len(values), np.int64)


def _labelled(
    values: Array,
    shapes: Sequence[ColumnShape],
    levels: Array,
    clusters: int,
    rng: np.random.Generator,
) -> tuple[Parameters, Array]:
    """Split the levels into clusters. Returns the parameters, and the level of each regime."""
    fast = np.zeros_like(levels)
    if clusters > 1:
        fast = _clusters(values, shapes, clusters, rng)
    used, labels = np.unique(levels * clusters + fast, return_inverse=True)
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
    return Parameters(smoothed(flows, FLOW_PRIOR), mixes, means, orders), used // clusters


def _signals(values: Array, shapes: Sequence[ColumnShape]) -> Iterator[Array]:
    """Yield the columns as numbers that can be averaged: a category as one indicator a class."""
    for x, shape in zip(values.T, shapes, strict=True):
        if shape.template.kind != "category":
            yield x / shape.unit
            continue
        for code in shape.template.means[:_MOST_CLASSES]:
            yield (x == code).astype(float)


def _levels(
    values: Array, shapes: Sequence[ColumnShape], recipe: Recipe, rng: np.random.Generator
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
    labels = _nearest(points, _centres(points, recipe.levels, rng))
    return np.repeat(labels, step)[: len(values)]


def _staged(levels: Array, stages: int) -> Array:
    """Split each stay in a level into equal stages."""
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    lengths = np.diff(starts, append=len(levels))
    place = np.arange(len(levels)) - np.repeat(starts, lengths)
    return np.asarray(levels * stages + place * stages // np.repeat(lengths, lengths))


def _periods(values: Array, shapes: Sequence[ColumnShape], count: int) -> Array:
    """Cut the trace into periods, each where a running sum strays most from a straight line."""
    step = len(values) // 4096 + 1
    signals = _signals(values, shapes)
    sums = np.column_stack([np.append(0, np.cumsum(signal))[::step] for signal in signals])

    def worst(a: int, b: int) -> tuple[float, int]:
        stray = np.abs(sums[a : b + 1] - np.linspace(sums[a], sums[b], b - a + 1)).sum(axis=1)
        # Long busy periods are split too, or their length would vary too much in the model.
        load = np.clip((b - a) * step / (sums[b, 0] - sums[a, 0] + 1e-300), 0.3, 5)
        places = np.arange(b - a + 1)
        stray += 0.15 * load**2 * step * np.minimum(places, places[::-1])
        return float(stray.max()), a + int(stray.argmax())

    cuts = [0, len(sums) - 1]
    for _ in range(count - 1):
        _, cut = max(worst(a, b) for a, b in itertools.pairwise(cuts))
        cuts = sorted({*cuts, cut})
    return np.searchsorted(np.array(cuts[1:-1]) * step, np.arange(len(values)), side="right")


def _backlogs(values: Array, recipe: Recipe) -> Array:
    """Label rows by the work that waits in a busy queue, and by how dense the arrivals are.

    The pauses that drain it get regimes of their own. So the chain can bring a pause when the
    backlog is high, as the trace did; pauses at random would let it grow without bound.
    """
    assert recipe.queue is not None
    gaps, work = (np.ones(len(values)) if k is None else values[:, k] for k in recipe.queue)
    gaps = gaps / (gaps.mean() or 1.0)
    work = work / (work.mean() or 1.0)
    waits = replay(np.tile(gaps / _BUSY, 2), np.tile(work, 2))[len(gaps) :]  # Around the end.
    density = uniform_filter1d(np.minimum(gaps, _PAUSE), recipe.window, mode="wrap")
    stages = max(1, recipe.stages - -(-_PAUSE_REGIMES // recipe.levels))
    labels = _ranked(waits, stages) * recipe.levels + _ranked(density, recipe.levels, 2)
    pauses = gaps / _BUSY > max(np.quantile(waits, 0.9) / stages, _PAUSE)
    if pauses.any() and (spare := (recipe.stages - stages) * recipe.levels):
        labels[pauses] = stages * recipe.levels + _ranked(gaps[pauses], spare)
    return np.asarray(labels)


def _ranked(x: Array, parts: int, power: float = 1) -> Array:
    """Cut at quantiles; a `power` above 1 makes the low parts smaller."""
    return np.searchsorted(np.quantile(x, (np.arange(1, parts) / parts) ** power), x)


def _clusters(
    values: Array, shapes: Sequence[ColumnShape], count: int, rng: np.random.Generator
) -> Array:
    """Cluster raw values, which show the tails, together with logarithms, which show the body."""
    sample = values[rng.permutation(len(values))[:_CLUSTERED_ROWS]]

    def features(rows: Array) -> Array:
        signals = list(_signals(rows, shapes))
        return np.column_stack(signals + [np.log(s + 0.01) for s in signals])

    points = features(sample)
    scale = np.where(points.std(axis=0) > 0, points.std(axis=0), 1.0)
    centres = _centres(points / scale, count, rng)
    parts = (values[i : i + 2**18] for i in range(0, len(values), 2**18))
    return np.concatenate([_nearest(features(part) / scale, centres) for part in parts])


def _nearest(points: Array, centres: Array) -> Array:
    return np.asarray(vq(points, centres, check_finite=False)[0], np.int64)


def _centres(points: Array, count: int, rng: np.random.Generator) -> Array:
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
