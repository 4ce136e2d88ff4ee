"""The search for the likeliest hyper-Erlang distribution of a given order.

A *structure* is a way to share the phases among branches, such as 3 + 2 + 1. Many structures run
a few steps of EM side by side, the best run on, and BFGS finishes the winner. Trying all
structures is due to Thümmler, Buchholz and Telek (2006).
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from kronmap.fitting.univariate.hyper_erlang import Values, shared_orders
from kronmap.fitting.univariate.points import Points
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.mixtures import log_terms

_ALL_STRUCTURES = 10  # Up to this order every way to share the phases is tried.
_MOST_BRANCHES = 12
_ROUNDS = 12  # After each round, the structures that choose their own orders do so again.
_STEPS_IN_A_ROUND = 4
_FINALISTS = 8
_FINAL_STEPS = 120


class Mixtures(NamedTuple):
    """Hyper-Erlang distributions, one in each row. A branch of weight 0 only fills its row."""

    weights: Array
    means: Array
    orders: Array

    def select(self, rows: Array) -> "Mixtures":
        """Return some of the distributions."""
        return Mixtures(self.weights[rows], self.means[rows], self.orders[rows])

    def as_vector(self) -> Array:
        """Return the weights and means of the only distribution, as free numbers."""
        return np.log(np.append(self.weights + 1e-14, self.means))

    def from_vector(self, vector: Array) -> "Mixtures":
        """Undo `as_vector`, with the same orders."""
        logits, log_means = np.split(vector[None], 2, axis=1)
        return Mixtures(softmax(logits), np.exp(log_means.clip(-230, 230)), self.orders)


class ImprovedMixtures(NamedTuple):
    """Mixtures after EM, with their branches' spreads and the last step's log-likelihoods."""

    mixtures: Mixtures
    spreads: Array
    logliks: Array


def improve(points: Points, mixtures: Mixtures, steps: int) -> ImprovedMixtures:
    """Make steps of EM on the weights and the means."""
    weights, means, orders = mixtures
    count, branches = weights.shape
    values = Values(points.x, points.logs, np.full(len(points.x), -1))
    densities = np.empty((count, branches, len(points.x)))
    log_scales = np.empty((count, len(points.x)))
    for _ in range(steps):
        terms = log_terms(means.ravel(), orders.ravel()).reshape(count, branches, -1)
        with np.errstate(divide="ignore"):
            terms[..., 0] += np.log(weights)  # The constant term of each log-density.
        for i in range(count):
            values.densities(terms[i], densities[i], log_scales[i])
        totals = densities.sum(axis=1)
        shares = np.repeat(points.weights / totals, branches, axis=0)
        sums = values.sums(densities.reshape(shares.shape), shares)
        weights = sums.rows.reshape(orders.shape)
        means = sums.means().reshape(orders.shape)
    logliks = (np.log(totals) + log_scales) @ points.weights
    return ImprovedMixtures(
        Mixtures(weights, means, orders), sums.spreads().reshape(orders.shape), logliks
    )


def negative_loglik(vector: Array, points: Points, structure: Mixtures) -> tuple[float, Array]:
    """Return the loss at `structure.from_vector(vector)`, and its gradient from one EM step."""
    before = structure.from_vector(vector)
    step = improve(points, before, 1)
    after = step.mixtures
    by_logits = after.weights - before.weights
    by_log_means = after.weights * before.orders * (after.means / before.means - 1)
    return -float(step.logliks[0]), -np.append(by_logits, by_log_means)


def partitions(total: int, largest: int) -> Iterator[list[int]]:
    """Yield each way to write a number as a falling sum, with parts up to `largest`."""
    if total == 0:
        yield []
    for first in range(min(total, largest), 0, -1):
        for rest in partitions(total - first, first):
            yield [first, *rest]


def _fixed_structures(order: int) -> set[tuple[int, ...]]:
    """Return each partition of the order, with its long branches at either end of the axis."""
    structures = set()
    if order <= _ALL_STRUCTURES:
        for parts in partitions(order, order):
            for line in (parts, parts[::-1]):
                structures.add(tuple(line))
                structures.add((line[-1], *line[:-1]))
    return structures


def _starts(points: Points, structures: Sequence[Sequence[int]]) -> Mixtures:
    """Give the branches equal weights, and spread their means over the quantiles."""
    shape = (len(structures), max(map(len, structures)))
    starts = Mixtures(np.zeros(shape), np.ones(shape), np.ones(shape))
    importance = np.cumsum(points.weights * (1 + points.x)) / 2
    for i, structure in enumerate(structures):
        n = len(structure)
        quantiles = np.interp((np.arange(n) + 0.5) / n, importance, points.x)
        starts.weights[i, :n] = 1 / n
        starts.means[i, :n] = quantiles * (1 + 0.01 * np.arange(n))  # No two are the same.
        starts.orders[i, :n] = structure
    return starts


def likeliest(coarse: Points, fine: Points, order: int) -> Mixtures:
    """Return one distribution: chosen on the `coarse` points, and finished on the `fine` ones."""
    growing = [(1,) * n for n in range(1, min(order, _MOST_BRANCHES) + 1)]
    mixtures = _starts(coarse, [*growing, *sorted(_fixed_structures(order))])
    for _ in range(_ROUNDS):
        mixtures, spreads, logliks = improve(coarse, mixtures, _STEPS_IN_A_ROUND)
        for i, structure in enumerate(growing):
            used = np.s_[i, : len(structure)]
            mixtures.orders[used] = shared_orders(mixtures.weights[used], spreads[used], order)

    finalists = mixtures.select(np.argsort(-logliks)[:_FINALISTS])
    finalists, _, logliks = improve(coarse, finalists, _FINAL_STEPS)
    best = logliks.argmax()
    alive = finalists.weights[best] > 1e-14
    winner = Mixtures(*(field[best, alive][None] for field in finalists))

    found = minimize(
        partial(negative_loglik, points=fine, structure=winner),
        winner.as_vector(),
        jac=True,
        method="BFGS",
        options={"maxiter": 60, "gtol": 1e-6},
    )
    return improve(fine, winner.from_vector(found.x), 2).mixtures  # EM makes the mean exact.
