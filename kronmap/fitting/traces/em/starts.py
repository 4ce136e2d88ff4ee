"""Starts for EM: each row gets a regime, (slow level of load) x (fast cluster of values).

Likelihood hardly notices slow changes of load, yet they decide the waiting time. So they are put
in from the start, as the slow factor of a Kronecker-structured chain, which EM then sets free.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import vq
from scipy.ndimage import uniform_filter1d

from kronmap.fitting.traces.em.expectation import Anchors, Parameters
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import FLOW_PRIOR, smoothed
from kronmap.linalg.arrays import Array
from kronmap.traces.statistics.replay import replay

_CLUSTERED_ROWS = 8192  # From which the centres are found.
_LLOYD_STEPS = 12
_MOST_CLASSES = 16  # Of a category, that the starts look at.
_BUSY = 0.8  # The utilization of the queue whose backlog a start follows.
_PAUSE, _PAUSE_REGIMES = 3, 4  # No gap below so many mean gaps is a pause; the regimes of pauses.
_BLUR = 0.05  # The share of each regime's mix that starts out as the whole column's.


class Recipe(NamedTuple):
    """How to start: levels of the moving average over `window` rows, times clusters.

    Each stay in a level is cut into `stages`, which lets a slow cycle or trend last a nearly
    fixed time. A single level is cut where the load changes. With a `queue`, the columns of its gap
    and its work, the stages are those of its backlog instead. `anchored` keeps all these in EM.
    """

    levels: int
    window: int
    stages: int
    clusters: int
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
    return _labelled(values, shapes, _slow(values, shapes, recipe, rng), recipe.clusters, rng)[0]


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
    fast = _clusters(values, shapes, clusters, rng) if clusters > 1 else 0
    used, labels = np.unique(levels * clusters + fast, return_inverse=True)
    S = int(labels.max()) + 1
    flows = np.bincount(labels * S + np.roll(labels, -1), minlength=S * S).reshape(S, S)
    mixes = []
    for x, shape in zip(values.T, shapes, strict=True):
        B = shape.template.states
        counts = (
            np.bincount(labels * B + shape.first_branches(x), minlength=S * B).reshape(S, B) * 1.0
        )
        overall = counts.sum(axis=0) + 0.01 * len(x) * (counts.sum(axis=0) == 0)
        mixes.append((1 - _BLUR) * smoothed(counts, 1.0) + _BLUR * overall / overall.sum())
    means = [shape.template.means / shape.unit for shape in shapes]
    orders = [shape.template.orders.copy() for shape in shapes]
    return Parameters(smoothed(flows, FLOW_PRIOR), mixes, means, orders), used // clusters


def _signals(x: Array, shape: ColumnShape) -> list[Array]:
    """Return a column as numbers that can be averaged: a category as one indicator a class."""
    if shape.template.kind != "category":
        return [x / shape.unit]
    return [(x == code) * 1.0 for code in shape.template.means[:_MOST_CLASSES]]


def _levels(
    values: Array, shapes: Sequence[ColumnShape], recipe: Recipe, rng: np.random.Generator
) -> Array:
    """Cluster the log moving averages, each measured against what chance alone would give."""
    step, features = max(1, recipe.window // 8), []
    for signal in (
        s for x, shape in zip(values.T, shapes, strict=True) for s in _signals(x, shape)
    ):
        floor = 0.01 * signal.mean() + 1e-300
        average = np.log(
            uniform_filter1d(signal, recipe.window, mode="wrap")[::step].clip(0) + floor
        )
        chance = np.log(
            rng.choice(signal, (64, min(recipe.window, 4096))).mean(axis=1) + floor
        ).std()
        excess = max(average.var() - chance**2 * min(1, 4096 / recipe.window), 0.05 * average.var())
        features.append(average * np.sqrt(excess / (average.var() or 1.0)))
    points = np.column_stack(features)
    return np.repeat(_nearest(points, _centres(points, recipe.levels, rng)), step)[: len(values)]


def _staged(levels: Array, stages: int) -> Array:
    """Split each stay in a level into equal stages."""
    starts = np.flatnonzero(np.diff(levels, prepend=-1))
    lengths = np.diff(starts, append=len(levels))
    place = np.arange(len(levels)) - np.repeat(starts, lengths)
    return np.asarray(levels * stages + place * stages // np.repeat(lengths, lengths))


def _periods(values: Array, shapes: Sequence[ColumnShape], count: int) -> Array:
    """Cut the trace into periods, each where a running sum strays most from a straight line."""
    step = len(values) // 4096 + 1
    signals = (s for x, shape in zip(values.T, shapes, strict=True) for s in _signals(x, shape))
    sums = np.column_stack([np.append(0, np.cumsum(s))[::step] for s in signals])

    def worst(a: int, b: int) -> tuple[float, int]:
        stray = np.abs(sums[a : b + 1] - np.linspace(sums[a], sums[b], b - a + 1)).sum(axis=1)
        # Long busy periods are split too, or their length would vary too much in the model.
        load = np.clip((b - a) * step / (sums[b, 0] - sums[a, 0] + 1e-300), 0.3, 5)
        stray += (
            0.15 * load**2 * step * np.minimum(np.arange(b - a + 1), np.arange(b - a + 1)[::-1])
        )
        return float(stray.max()), a + int(stray.argmax())

    cuts = [0, len(sums) - 1]
    for _ in range(count - 1):
        cuts = sorted({*cuts, max(worst(a, b) for a, b in itertools.pairwise(cuts))[1]})
    return np.searchsorted(np.array(cuts[1:-1]) * step, np.arange(len(values)), side="right")


def _backlogs(values: Array, recipe: Recipe) -> Array:
    """Label rows by the work that waits in a busy queue, and by how dense the arrivals are.

    The pauses that drain it get regimes of their own. So the chain can bring a pause when the
    backlog is high, as the trace did; pauses at random would let it grow without bound.
    """
    assert recipe.queue is not None
    gaps, work = (np.ones(len(values)) if k is None else values[:, k] for k in recipe.queue)
    gaps, work = gaps / (gaps.mean() or 1.0), work / (work.mean() or 1.0)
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
        signals = [s for x, shape in zip(rows.T, shapes, strict=True) for s in _signals(x, shape)]
        return np.column_stack(signals + [np.log(s + 0.01) for s in signals])

    points = features(sample)
    scale = np.where(points.std(axis=0) > 0, points.std(axis=0), 1.0)
    centres = _centres(points / scale, count, rng)
    parts = (values[i : i + 2**18] for i in range(0, len(values), 2**18))
    return np.concatenate([_nearest(features(part) / scale, centres) for part in parts])


def _nearest(points: Array, centres: Array) -> Array:
    return np.asarray(vq(points, centres, check_finite=False)[0], np.int64)


def _centres(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Run k-means from the seeding of Arthur and Vassilvitskii; repeated points give fewer."""
    points = points[:: len(points) // _CLUSTERED_ROWS + 1]
    chosen, distances = [points[rng.integers(len(points))]], np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, ((points - chosen[-1]) ** 2).sum(axis=1))
        if not distances.sum() > 1e-12:
            break
        chosen.append(points[rng.choice(len(points), p=distances / distances.sum())])
    centres = np.array(chosen)
    for _ in range(_LLOYD_STEPS):
        labels = _nearest(points, centres)
        sizes = np.bincount(labels, minlength=len(centres))
        sums = np.column_stack([np.bincount(labels, x, len(centres)) for x in points.T])
        centres = sums[sizes > 0] / sizes[sizes > 0, None]
    return centres
