"""Fitting under a bound on the order of the gaps' MAP: each regime owns one Erlang branch."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kronmap.fitting.budget import Budget
from kronmap.fitting.traces.em.expectation import Counts, LocalRows, Parameters, Rows
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import (
    FLOW_PRIOR,
    MIX_PRIOR,
    Run,
    maximise,
    shared_orders,
    smoothed,
)
from kronmap.fitting.traces.em.starts import Recipe, start
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.linalg.executors import run_all
from kronmap.models.mdmap.columns import with_branches
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.model import MDMAP

_TRIAL_PASSES, _FINAL_PASSES = 40, 200
_FINAL_ROWS = 3e7  # Rows times passes that the last run may take.
_SETTLED = 1e-5


def _update(
    shapes: Sequence[ColumnShape], gap: int, order: int, counts: Counts, old: Parameters
) -> Parameters:
    """Make the usual M step, then share the phases among the gap's branches by their gain."""
    new, zero = maximise(shapes, counts, old), shapes[gap].constants
    rows, _, logs, _ = counts.sums[gap][zero:].T
    spread = np.log(new.means[gap][zero:]) - logs / np.maximum(rows, 1e-300)
    new.orders[gap][zero:] = shared_orders(rows, spread, order)
    own = counts.mixes[gap] + 1e-6 * (old.mixes[gap] > 0)
    new.mixes[gap] = own / own.sum(axis=1, keepdims=True)
    return new


def _trial(
    sample: Array, shapes: Sequence[ColumnShape], gap: int, order: int, seed: int, recipe: Recipe
) -> Run:
    first, zero = start(sample, shapes, recipe, seed), shapes[gap].constants
    zeros, timed = first.mixes[gap][:, :zero], first.mixes[gap][:, zero:]
    first.means[gap] = np.append(
        np.zeros(zero), timed @ first.means[gap][zero:] / timed.sum(axis=1)
    )
    first.orders[gap] = np.append(np.full(zero, np.inf), np.ones(len(timed)))
    first.mixes[gap] = np.hstack([zeros, np.diag(timed.sum(axis=1))])
    run = Run(
        replace(first, P=0.95 * first.P + 0.05 / len(timed)), partial(_update, shapes, gap, order)
    )
    rows = LocalRows(sample, shapes)
    while run.passes < _TRIAL_PASSES and abs(run.gain) > _SETTLED:
        run.step(rows)
    return run


def fit_small(
    sample: Array,
    rows: Rows,
    shapes: Sequence[ColumnShape],
    gap: int,
    order: int,
    seed: int,
    budget: Budget,
    executor: Any,
) -> tuple[MDMAP, Run]:
    """Try several numbers of regimes, and run the likeliest on."""
    most = max(1, min(order, 32, len(sample) // 12))
    sizes = sorted({max(1, round(most * share)) for share in (1, 0.85, 0.7, 0.5, 0.3, 0)})
    recipes = [Recipe(1, 0, 1, size) for size in sizes]
    recipes += [Recipe(size, 10, 1, 1) for size in sizes[1:]] + [
        Recipe(2, 50, 1, size // 2) for size in sizes if size > 3
    ]
    budget.report(0.1, f"trying {len(recipes)} starts")
    trials = run_all(partial(_trial, sample, shapes, gap, order, seed), recipes, executor)
    best = max(trials, key=lambda trial: trial.history[-1])
    run = Run(best.model, best.update)
    counts = run.step(rows)
    while (
        run.passes < min(_FINAL_PASSES, 10 + _FINAL_ROWS / rows.count)
        and abs(run.gain) > _SETTLED
        and budget.left()
    ):
        counts = run.step(rows)
    sizes_found = counts.mixes[gap].sum(axis=1) + 1e-9
    shares = sizes_found / sizes_found.sum()
    P = Joint((counts.flows + FLOW_PRIOR * shares) / rows.count, shares, shares).conditional()
    columns = [
        with_branches(
            shape.template,
            np.append(
                shape.template.means[: shape.constants], means[shape.constants :] * shape.unit
            ),
            orders,
        )
        for shape, means, orders in zip(shapes, run.model.means, run.model.orders, strict=True)
    ]
    mixes = [
        run.model.mixes[k] if k == gap else smoothed(mix, MIX_PRIOR / 100)
        for k, mix in enumerate(counts.mixes)
    ]
    return MDMAP(columns, Regimes(P, mixes)), run
