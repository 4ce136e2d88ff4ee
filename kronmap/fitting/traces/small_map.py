"""Fitting under a bound on the order of the gaps' MAP: each regime owns one Erlang branch.

For one column this is the ER-CHMM of Okamura and Dohi (2009).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from kronmap.fitting.traces.em.expectation import Counts, LocalRows, Parameters
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import FLOW_PRIOR, MIX_PRIOR, EMRun, maximise, smoothed
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.fitting.traces.problem import FitProblem, StationaryFit
from kronmap.fitting.univariate.hyper_erlang import shared_orders
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.linalg.executors import run_all
from kronmap.models.mdmap.columns import with_branches
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.model import MDMAP

_TRIAL_PASSES = 40
_FINAL_PASSES = 200
_FINAL_ROWS = 3e7  # Rows times passes that the last run may take.
_SETTLED = 1e-5


def _update(
    shapes: Sequence[ColumnShape], gap: int, order: int, counts: Counts, old: Parameters
) -> Parameters:
    """Make the usual M step, then share the phases among the gap's branches by their gain."""
    new = maximise(shapes, counts, old)
    zero = shapes[gap].constants
    sums = counts.sums[gap].select(slice(zero, None))
    new.orders[gap][zero:] = shared_orders(sums.rows, sums.spreads(), order)
    own = counts.mixes[gap] + 1e-6 * (old.mixes[gap] > 0)
    new.mixes[gap] = own / own.sum(axis=1, keepdims=True)
    return new


def _trial(
    sample: Array, shapes: Sequence[ColumnShape], gap: int, order: int, seed: int, recipe: Labelling
) -> EMRun:
    first = start(sample, shapes, recipe, seed)
    zero = shapes[gap].constants
    zeros = first.mixes[gap][:, :zero]
    timed = first.mixes[gap][:, zero:]
    regime_means = timed @ first.means[gap][zero:] / timed.sum(axis=1)
    first.means[gap] = np.append(np.zeros(zero), regime_means)
    first.orders[gap] = np.append(np.full(zero, np.inf), np.ones(len(timed)))
    first.mixes[gap] = np.hstack([zeros, np.diag(timed.sum(axis=1))])
    first = replace(first, P=0.95 * first.P + 0.05 / len(timed))
    run = EMRun(first, partial(_update, shapes, gap, order))
    rows = LocalRows(sample, shapes)
    while run.passes < _TRIAL_PASSES and abs(run.gain) > _SETTLED:
        run.step(rows)
    return run


def _recipes(most: int) -> list[Labelling]:
    """Return starts with up to `most` regimes: by clusters, by levels, and by both."""
    sizes = sorted({max(1, round(most * share)) for share in (1, 0.85, 0.7, 0.5, 0.3, 0)})
    by_clusters = [Labelling(clusters=size) for size in sizes]
    by_levels = [Labelling(levels=size, window=10) for size in sizes[1:]]
    by_both = [Labelling(levels=2, window=50, clusters=size // 2) for size in sizes if size > 3]
    return by_clusters + by_levels + by_both


def _model(problem: FitProblem, found: Parameters, counts: Counts) -> MDMAP:
    """Return the model in the trace's units, with the regimes' shares as they were counted."""
    sizes = counts.mixes[problem.gap].sum(axis=1) + 1e-9
    shares = sizes / sizes.sum()
    flows = (counts.flows + FLOW_PRIOR * shares) / problem.rows.count
    P = Joint(flows, shares, shares).conditional()
    columns = []
    for shape, means, orders in zip(problem.shapes, found.means, found.orders, strict=True):
        constants = shape.template.means[: shape.constants]
        erlangs = means[shape.constants :] * shape.unit
        columns.append(with_branches(shape.template, np.append(constants, erlangs), orders))
    mixes = [smoothed(mix, MIX_PRIOR / 100) for mix in counts.mixes]
    mixes[problem.gap] = found.mixes[problem.gap]
    return MDMAP(columns, Regimes(P, mixes), names=problem.names)


def fit_small(problem: FitProblem, order: int, regimes: int | None) -> StationaryFit:
    """Try several numbers of regimes, and run the likeliest on."""
    recipes = _recipes(max(1, min(order, regimes or 32, len(problem.sample) // 12)))
    problem.budget.report(0.1, f"trying {len(recipes)} starts")
    job = partial(
        _trial, problem.trial_rows.values, problem.shapes, problem.gap, order, problem.seed
    )
    best = max(run_all(job, recipes, problem.executor), key=lambda trial: trial.history[-1])

    run = EMRun(best.model, best.update)
    counts = run.step(problem.rows)
    most_passes = min(_FINAL_PASSES, 10 + _FINAL_ROWS / problem.rows.count)
    while run.passes < most_passes and abs(run.gain) > _SETTLED and problem.budget.left():
        counts = run.step(problem.rows)
    return problem.found(_model(problem, run.model, counts), run)
