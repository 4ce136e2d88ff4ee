"""From EM's expected counts to a model with the trace's means, variances and tails."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from kronmap.fitting.traces.em.expectation import Counts, Parameters
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.em.run import FLOW_PRIOR, MIX_PRIOR, blurred, highest_orders
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.distributions.mixtures import Erlangs
from kronmap.models.mdmap.clock import Bands
from kronmap.models.mdmap.columns import Branches, with_branches
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.model import MDMAP

_UNUSED = 0.01  # A regime or an Erlang branch with fewer expected rows is dropped.
_VARIANCE_SLACK = 0.01  # Relative error of a variance that is left as EM found it.
_TAIL_SLACK = 0.04  # The same for the 99th percentile.
_LARGEST_SHIFT = 0.3  # Of a branch's weight, to bring that percentile into place.
_ROUNDED_WIDTH = 0.2  # Steps of a whole-number column: nearly all of a branch rounds to its mean.


@dataclass(frozen=True)
class Draft:
    """A regime model as joint distributions, whose margins fix every column's distribution.

    If the regimes are pairs, `levels` holds the slow level of each. With `bands`, they keep to
    their hours once the clock is back on.
    """

    columns: list[Branches]
    flows: Joint
    mixes: list[Joint]
    levels: Array | None = None
    bands: Bands | None = None

    def model(self, names: Sequence[str] | None = None) -> MDMAP:
        """Return the model."""
        coupling = Regimes(self.flows.conditional(), [mix.conditional() for mix in self.mixes])
        return MDMAP(self.columns, coupling, names=names)


def make_draft(
    shapes: Sequence[ColumnShape], model: Parameters, counts: Counts, p99: Array | None
) -> Draft:
    """Drop what is unused, and take every margin from the counts, so that means are exact."""
    sizes = counts.mixes[0].sum(axis=1)
    kept = np.flatnonzero(sizes > _UNUSED)
    shares = sizes[kept] / sizes[kept].sum()
    rows = sizes.sum()
    flows = Joint((counts.flows[np.ix_(kept, kept)] + FLOW_PRIOR * shares) / rows, shares, shares)
    columns = []
    mixes = []
    for k, shape in enumerate(shapes):
        constant = model.orders[k] == np.inf
        used = np.flatnonzero(counts.sums[k].rows > np.where(constant, 0, _UNUSED))
        sums = counts.sums[k].select(used)
        weights = sums.rows / sums.rows.sum()
        free = ~constant[used]
        means = np.where(free, sums.means(), model.means[k][used])
        spreads = np.where(free, np.maximum(sums.squares / sums.rows - means**2, 0), 0)
        means, orders = _match_variance(shape, weights, means, model.orders[k][used], spreads)
        values = np.where(free, means * shape.unit, shape.template.means[used])
        columns.append(with_branches(shape.template, values, orders))
        weights = weights if p99 is None else _match_tail(columns[-1], weights, p99[k])
        seen = blurred(counts.mixes[k], model.means[k], model.orders[k])[np.ix_(kept, used)]
        mixes.append(Joint((seen + MIX_PRIOR * weights) / rows, shares, weights))
    return Draft(columns, flows, mixes)


def _match_tail(column: Branches, weights: Array, p99: float) -> Array:
    """Shift the least weight among the Erlang branches that puts 1 % above `p99`.

    In a flat tail a few rows move the percentile far. The mean and the variance are kept.
    """
    free = column.orders < np.inf
    branches = Erlangs(column.means, column.orders)
    slack = _TAIL_SLACK * p99 + (column.resolution or 0.0)
    if not free.any() or abs(float(column.distribution(weights).ppf(0.99)) - p99) <= slack:
        return weights
    above = branches.sfs(np.array([p99]))[0]
    kept = np.array([moment / (weights @ moment) for moment in map(branches.moments, range(3))])
    root = np.sqrt(weights * free)
    wanted = [0, 0, 0, 0.01 - weights @ above]
    shift = root * np.linalg.lstsq(np.vstack([kept, above]) * root, wanted)[0]
    if np.abs(kept @ shift).max() > 1e-9:  # Too few branches.
        return weights
    return np.asarray(weights + shift / max(1, np.abs(shift / weights).max() / _LARGEST_SHIFT))


def _match_variance(
    shape: ColumnShape, weights: Array, means: Array, orders: Array, spreads: Array
) -> tuple[Array, Array]:
    """Give the worst branches their variance, where EM has fitted their logarithms."""
    free = orders < np.inf
    orders = orders.copy()
    wanted = weights @ ((means - weights @ means) ** 2 + spreads)
    narrowest = highest_orders(shape, means, _ROUNDED_WIDTH)
    matched = np.clip(
        np.rint(means**2 / np.maximum(spreads, 1e-30 * means**2 + 1e-300)),
        1,
        np.minimum(narrowest, 400 * orders),
    )
    if shape.template.whole:  # Rounding would bias a branch that is wider than its data.
        coarse = free & (orders >= highest_orders(shape, means, 2 * _ROUNDED_WIDTH))
        orders[coarse] = np.maximum(matched, orders)[coarse]

    def excess(means: Array) -> float:
        return float(
            weights @ ((means - weights @ means) ** 2 + means**2 / orders) / (wanted or 1.0) - 1
        )

    for b in np.argsort(-np.abs(weights * means**2 * (1 / orders - 1 / matched))):
        if free[b] and abs(excess(means)) > _VARIANCE_SLACK:
            orders[b] = matched[b]

    def spread(power: float) -> Array:
        raised = np.where(free, means, 1.0) ** power
        return np.where(
            free, raised * (weights @ (means * free)) / (weights @ (raised * free)), means
        )

    if (
        free.any()
        and abs(excess(means)) > _VARIANCE_SLACK
        and excess(spread(0.5)) < 0 < excess(spread(1.5))
    ):
        means = spread(brentq(lambda power: excess(spread(power)), 0.5, 1.5))
    return means, orders
