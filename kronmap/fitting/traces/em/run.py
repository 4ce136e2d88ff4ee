"""Expectation-maximisation for the regime model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import gammaln

from kronmap.fitting.traces.em.expectation import Anchors, Counts, Messages, Parameters, Rows
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.linalg.arrays import Array

MIX_PRIOR = (
    0.5  # Rows that each regime borrows from the whole column, so that no value is impossible.
)
NEIGHBOUR_PRIOR = 30.0  # Rows that each regime spreads over neighbouring branches.
FLOW_PRIOR = 0.02  # The same for moves. More would open short cuts between slow levels of load.
WIDTH_PRIOR = 1.0  # Rows of typical width that each branch borrows, so that none becomes a spike.
_NARROWEST = 0.4  # A branch's deviation in steps of the resolution: its density is then 1 / step.
_HIGHEST_ORDER = 1e12


@dataclass
class Run:
    """EM from one start.

    Attributes:
        history: The log-likelihood of a row, before each pass.
    """

    model: Parameters
    update: Callable[[Counts, Parameters], Parameters]
    anchors: Anchors | None = None
    messages: Messages | None = None
    history: list[float] = field(default_factory=list)

    @property
    def passes(self) -> int:
        """The passes made."""
        return len(self.history)

    @property
    def gain(self) -> float:
        """The last rise of the log-likelihood of a row."""
        return self.history[-1] - self.history[-2] if self.passes > 1 else np.inf

    def step(self, rows: Rows) -> Counts:
        """Make one pass over the rows."""
        counts, self.messages = rows.expect(self.model, self.messages, self.anchors)
        self.history.append(counts.loglik / rows.count)
        self.model = self.update(counts, self.model)
        return counts


def smoothed(counts: Array, prior: float) -> Array:
    """Return stochastic rows, each drawn toward the mean row by `prior` counts."""
    overall = counts.sum(axis=0) + 0.1
    rows = counts + prior * overall / overall.sum()
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))


def blurred(counts: Array, means: Array, orders: Array) -> Array:
    """Let each regime spread a few of its rows over the neighbouring Erlang branches.

    The exchange is symmetric, so no branch gains or loses overall. It keeps a regime with few
    rows from learning them by heart.
    """
    line = np.flatnonzero(orders[:-1] < np.inf)
    line, sizes = line[np.argsort(means[line])], counts.sum(axis=0) + 1e-300
    moves = np.zeros((len(means),) * 2)
    moves[line[:-1], line[1:]] = np.minimum(sizes[line[:-1]], sizes[line[1:]]) / 3
    moves = (moves + moves.T) / sizes[:, None]
    moves += np.diag(1 - moves.sum(axis=1))
    share = NEIGHBOUR_PRIOR / (NEIGHBOUR_PRIOR + counts.sum(axis=1, keepdims=True))
    return np.asarray((1 - share) * counts + share * (counts @ moves @ moves))


def maximise(shapes: Sequence[ColumnShape], counts: Counts, old: Parameters) -> Parameters:
    """Return the parameters that best explain the expected counts."""
    means, orders = [mean.copy() for mean in old.means], [order.copy() for order in old.orders]
    for shape, sums, mean, order in zip(shapes, counts.sums, means, orders, strict=True):
        free = np.flatnonzero((order < np.inf) & (sums[:, 0] > 1e-6))
        mean[free] = sums[free, 1] / sums[free, 0]
        free = free[free < len(order) - 1]  # The wide branch keeps its order.
        rows = sums[free, 0]
        spread = np.maximum(np.log(mean[free]) - sums[free, 2] / rows, 0)
        spread = (rows * spread + WIDTH_PRIOR * shape.width) / (rows + WIDTH_PRIOR)
        order[free] = np.minimum(best_orders(spread), highest_orders(shape, mean[free], _NARROWEST))
    mixes = [
        smoothed(blurred(*parts), MIX_PRIOR)
        for parts in zip(counts.mixes, means, orders, strict=True)
    ]
    return Parameters(smoothed(counts.flows, FLOW_PRIOR), mixes, means, orders)


def highest_orders(shape: ColumnShape, means: Array, narrowest: float) -> Array:
    """Return the orders at which the deviation is `narrowest` steps of the column's resolution."""
    steps = means * shape.unit / (shape.template.resolution or 1.0)
    return np.asarray(np.clip(np.floor((steps / narrowest) ** 2), 1, _HIGHEST_ORDER))


def order_score(orders: Array, spread: Array) -> Array:
    """Return the log-likelihood of a row, up to a constant, given log(mean) - mean(log)."""
    return np.asarray(orders * (np.log(orders) - 1 - spread) - gammaln(orders))


def best_orders(spread: Array) -> Array:
    """Return the likeliest whole orders, from Minka's approximation of the gamma shape."""
    spread = np.maximum(spread, 0.5 / _HIGHEST_ORDER)
    lower = np.maximum(
        np.floor((3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)), 1
    )
    return np.asarray(lower + (order_score(lower + 1, spread) > order_score(lower, spread)))


def shared_orders(rows: Array, spread: Array, phases: int) -> Array:
    """Share at most `phases` phases among branches, each time to the one that gains most."""
    orders = np.ones(len(rows))
    while (spare := phases - orders.sum()) > 0:
        step = max(1, min(spare // 16, orders.max() // 4))
        gains = rows * (order_score(orders + step, spread) - order_score(orders, spread))
        if gains.max() <= 0:
            break
        orders[gains.argmax()] += step
    return orders
