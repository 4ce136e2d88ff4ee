"""The two steps of EM for a mixture of Erlang branches (Thümmler, Buchholz and Telek, 2006).

The E step shares each value x among the branches, in proportion to weight times density, and
sums 1, x and log x for each branch. The M step needs only those sums: a branch's mean is the mean
of its values, and its best order follows from their *spread*, log(mean of x) - mean of log x.

`fit_ph` gives every value the same weights. The trace fit gives each row those of its regimes.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from kronmap.linalg.arrays import Array
from kronmap_kernels.densities import branch_densities, branch_sums

HIGHEST_ORDER = 1e12


class BranchSums(NamedTuple):
    """For each branch: its expected number of rows, and their sums of x, log x and x^2."""

    rows: Array
    values: Array
    logs: Array
    squares: Array

    def select(self, branches: Array | slice) -> "BranchSums":
        """Return the sums of some branches."""
        return BranchSums(*(field[branches] for field in self))

    def means(self) -> Array:
        """Return the likeliest mean of each branch; that of a branch without rows is 1."""
        return np.asarray((self.values + 1e-300) / (self.rows + 1e-300))

    def spreads(self) -> Array:
        """Return log(mean of x) - mean of log x, which is about 1 / (2 order)."""
        mean_logs = self.logs / (self.rows + 1e-300)
        return np.asarray(np.maximum(np.log(self.means()) - mean_logs, 0))


class Values(NamedTuple):
    """The values of one column, in units of its mean, ready for the E step.

    Attributes:
        x: The values.
        logs: Their logarithms. For a bin of values, that is the mean of the logarithms.
        atoms: The constant branch that each value equals, or -1.
        log_atom: The log-density of a constant at its own value.
    """

    x: Array
    logs: Array
    atoms: Array
    log_atom: float = 0.0

    def densities(self, terms: Array, out: Array, log_scale: Array) -> None:
        """Fill `out`, branches x values, with the densities that `log_terms` describes.

        Those of value t are divided by the largest, whose logarithm becomes `log_scale[t]`.
        """
        branch_densities(self.x, self.logs, self.atoms, terms, self.log_atom, out, log_scale)

    def sums(self, densities: Array, weights: Array) -> BranchSums:
        """Return the sums, where branch b has the share `densities[b, t] weights[b, t]` of x_t."""
        table = np.empty((len(densities), len(BranchSums._fields)))
        branch_sums(self.x, self.logs, densities, weights, table)
        return BranchSums(*table.T)


def order_score(orders: Array, spread: Array) -> Array:
    """Return the log-likelihood of a row, up to a constant, given log(mean) - mean(log)."""
    return np.asarray(orders * (np.log(orders) - 1 - spread) - gammaln(orders))


def best_orders(spread: Array) -> Array:
    """Return the likeliest whole orders, from the approximate gamma shape of Minka (2002)."""
    spread = np.maximum(spread, 0.5 / HIGHEST_ORDER)
    shape = (3 - spread + np.sqrt((spread - 3) ** 2 + 24 * spread)) / (12 * spread)
    lower = np.maximum(np.floor(shape), 1)
    higher_is_better = order_score(lower + 1, spread) > order_score(lower, spread)
    return np.asarray(lower + higher_is_better)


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
