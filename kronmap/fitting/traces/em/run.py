"""EM for the regime model: the algorithm of Baum and Welch (Rabiner, 1989), with weak priors.

A hidden chain with the matrix P picks a *regime* for each row. In regime s, column k draws its
Erlang branch from row s of `mixes[k]`. The E step is in `expectation`; the M step is `maximise`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kronmap.fitting.traces.em.expectation import Counts, EMRows, Messages, Parameters
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.univariate.hyper_erlang import HIGHEST_ORDER, BranchSums, best_orders
from kronmap.linalg.arrays import Array

#: Rows that each regime borrows from the whole column, so that no value is impossible.
MIX_PRIOR = 0.5
NEIGHBOUR_PRIOR = 30.0  # Rows that each regime spreads over neighbouring branches.
FLOW_PRIOR = 0.02  # The same for moves. More would open short cuts between slow levels of load.
WIDTH_PRIOR = 1.0  # Rows of typical width that each branch borrows, so that none becomes a spike.
NARROWEST = 0.4  # A branch's deviation in steps of the resolution: its density is then 1 / step.


@dataclass
class EMRun:
    """EM from one start.

    Attributes:
        history: The log-likelihood of a row, before each pass.
    """

    model: Parameters
    update: Callable[[Counts, Parameters], Parameters]
    messages: Messages | None = None
    history: list[float] = field(default_factory=list)

    @property
    def passes(self) -> int:
        """The passes made."""
        return len(self.history)

    @property
    def gain(self) -> float:
        """The last rise of the log-likelihood of a row."""
        if self.passes > 1:
            return self.history[-1] - self.history[-2]
        return np.inf

    def step(self, rows: EMRows) -> Counts:
        """Make one pass over the rows."""
        counts, self.messages = rows.expect(self.model, self.messages)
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
    erlangs = np.flatnonzero(orders[:-1] < np.inf)
    by_mean = erlangs[np.argsort(means[erlangs])]
    lower = by_mean[:-1]
    upper = by_mean[1:]
    sizes = counts.sum(axis=0) + 1e-300
    exchanged = np.zeros((len(means), len(means)))
    exchanged[lower, upper] = np.minimum(sizes[lower], sizes[upper]) / 3
    moves = (exchanged + exchanged.T) / sizes[:, None]
    moves += np.diag(1 - moves.sum(axis=1))
    share = NEIGHBOUR_PRIOR / (NEIGHBOUR_PRIOR + counts.sum(axis=1, keepdims=True))
    return np.asarray((1 - share) * counts + share * (counts @ moves @ moves))


def maximise(shapes: Sequence[ColumnShape], counts: Counts, old: Parameters) -> Parameters:
    """Return the parameters that best explain the expected counts."""
    means = [mean.copy() for mean in old.means]
    orders = [order.copy() for order in old.orders]
    mixes = []
    for k, shape in enumerate(shapes):
        _update_branches(shape, counts.sums[k], means[k], orders[k])
        mixes.append(smoothed(blurred(counts.mixes[k], means[k], orders[k]), MIX_PRIOR))
    return Parameters(smoothed(counts.flows, FLOW_PRIOR), mixes, means, orders)


def _update_branches(shape: ColumnShape, sums: BranchSums, means: Array, orders: Array) -> None:
    """Overwrite the means and the orders of one column's Erlang branches that have rows."""
    free = np.flatnonzero((orders < np.inf) & (sums.rows > 1e-6))
    means[free] = sums.select(free).means()
    narrow = free[free < len(orders) - 1]  # The last, wide branch keeps its order.
    own = sums.select(narrow)
    spreads = (own.rows * own.spreads() + WIDTH_PRIOR * shape.width) / (own.rows + WIDTH_PRIOR)
    highest = highest_orders(shape, means[narrow], NARROWEST)
    orders[narrow] = np.minimum(best_orders(spreads), highest)


def highest_orders(shape: ColumnShape, means: Array, narrowest: float) -> Array:
    """Return the orders at which the deviation is `narrowest` steps of the column's resolution."""
    steps = means * shape.unit / (shape.template.resolution or 1.0)
    return np.asarray(np.clip(np.floor((steps / narrowest) ** 2), 1, HIGHEST_ORDER))
