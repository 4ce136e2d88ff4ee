"""Narrow branches, as thousands of regimes need them to tie the columns closely.

They stand at even steps of the normal score, so the tails get as many as the body. Each takes the
values between its neighbours with weights that fall off linearly, which gives a smooth density.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from kronmap.fitting.traces.em.expectation import Parameters
from kronmap.fitting.traces.em.first_branches import ColumnShape, Histogram
from kronmap.fitting.traces.em.run import NARROWEST, highest_orders
from kronmap.fitting.traces.problem import FitProblem
from kronmap.fitting.traces.tilting.draft import Draft, make_draft
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.columns import constant_branches, with_branches
from kronmap.traces.trace import trace_with

_OUTER_ROWS = 1.5  # That lie beyond the highest branch.
_LOWER_REACH = 0.8  # Of that branch's normal score: the lowest one's.
_WIDE_ROWS = 2.0  # That the last, wide branch starts with.
_SPAN = 7.5  # Of the normal scores, about.
_ROWS_PER_BRANCH = 150
_MOST = 80


def _narrowed(shape: ColumnShape, histogram: Histogram, count: int) -> tuple[ColumnShape, Array]:
    """Return a column's shape with about so many narrow branches, and the rows of each."""
    template, constants = shape.template, shape.constants
    atoms = constant_branches(template, histogram.values)
    of_constants = np.bincount(atoms[atoms >= 0], histogram.counts[atoms >= 0], constants)
    values, counts = (own[atoms < 0] for own in histogram)
    if constants == template.states or not len(values):
        return shape, np.append(of_constants, np.ones(template.states - constants))

    reach = ndtri(1 - _OUTER_ROWS / max(counts.sum(), 10))
    shares = ndtr(np.linspace(-_LOWER_REACH * reach, reach, count))
    knots = np.unique(np.quantile(values, shares, weights=counts, method="inverted_cdf"))
    places = np.interp(values, knots, np.arange(len(knots)))
    taken = counts * np.maximum(1 - np.abs(places - np.arange(len(knots))[:, None]), 0)
    rows = taken.sum(axis=1)
    means = taken @ values / rows
    variances = taken @ values**2 / rows - means**2
    orders = np.rint(means**2 / np.maximum(variances, 1e-12 * means**2))
    orders = orders.clip(1, highest_orders(shape, means / shape.unit, NARROWEST))
    narrow = with_branches(
        template,
        np.concatenate([template.means[:constants], means, template.means[-1:]]),
        np.concatenate([template.orders[:constants], orders, template.orders[-1:]]),
    )
    return replace(shape, template=narrow), np.concatenate([of_constants, rows, [_WIDE_ROWS]])


def narrow_columns(problem: FitProblem, noise: Array) -> Draft:
    """Return a model of one regime with narrow branches, whose weights come from all rows.

    A column gets more of them if the others leave little `noise` in its normal score.
    """
    evidence = problem.data.evidence
    usual = 1.6 * evidence.rows ** (1 / 3)
    for_ties = np.minimum(_SPAN / np.sqrt(noise), evidence.rows / _ROWS_PER_BRANCH)
    most = problem.branches or _MOST
    counts = np.minimum(np.maximum(for_ties, usual), most).astype(int)
    histograms = map(problem.data.histogram, range(len(counts)))
    pairs = list(map(_narrowed, problem.shapes, histograms, counts))
    shapes = [shape for shape, _ in pairs]
    first = Parameters(
        np.ones((1, 1)),
        [rows[None] / rows.sum() for _, rows in pairs],
        [shape.template.means / shape.unit for shape in shapes],
        [shape.template.orders for shape in shapes],
    )
    data = problem.data
    if data.sample.blanks:  # One regime knows nothing of them, so their drawn values count.
        data = data.changed(partial(trace_with, blanks={}))
    expected, _ = data.rows(shapes, once=True).expect(first, None)
    return make_draft(shapes, first, expected, evidence.values["p99"])
