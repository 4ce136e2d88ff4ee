"""The errors of a product form or a train, and the ALS step that refits one column's factors.

This is the step (25) of Blume, Buchholz and Scherbaum: with the other columns and each pair's
distribution of exits held fixed, the targets are linear in one column's factors. By their Theorem
2, a pair's exits depend on no third column.

A target at a later lag is one within the row, for a function of the later column that looks ahead:
that column runs on by its mean factor. A *slot* is one function at one lag.
"""

from typing import NamedTuple

import numpy as np

from kronmap.fitting.couplings.factored.layout import ColumnLayout, Terms
from kronmap.fitting.couplings.factored.plans import basis_of, improved
from kronmap.fitting.couplings.goals import Goals
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap_kernels.terms.pairs import partner_rows, settle, term_joints

_MOST_STEPS = 2000  # Toward a pair's stationary exits.
_LONGEST_MEMORY = 0.98
_NO_JOINTS = np.zeros((0, 1, 1))


class _Sides(NamedTuple):
    """The goals that pair one column with another, as that column sees them."""

    goals: Array
    slots: Array
    others: Array
    their_slots: Array
    pairs: Array


def _by_column(columns: Array, K: int) -> list[Array]:
    order = np.argsort(columns, kind="stable").astype(np.int32)
    return np.split(order, np.searchsorted(columns[order], np.arange(1, K)))


class ColumnGoals:
    """The goals by column, and each pair's exits under the terms that were last given.

    Attributes:
        by_factors: Half the squared error's slope by each column's factors, just after their refit.
        by_weights: That by a product form's weights, if the flows from exits to ports stayed.
    """

    def __init__(self, layout: ColumnLayout, goals: Goals, penalty: float) -> None:
        self.layout = layout
        self.goals = goals
        self._penalty = penalty
        K, F, x = layout.by_exit.shape
        self._lags = np.unique(np.append(0, goals.lag))
        first = goals.f
        self._second = np.searchsorted(self._lags, goals.lag) * F + goals.g

        across = np.flatnonzero(goals.k != goals.l)
        k, l = goals.k[across], goals.l[across]
        codes, pairs = np.unique(np.minimum(k, l) * K + np.maximum(k, l), return_inverse=True)
        require_memory(8 * x * x * len(codes), "The exits of all pairs of columns")
        low, high = np.divmod(codes, K)
        self._exits = layout.leaving[low][:, :, None] * layout.leaving[high][:, None]
        slots = first[across], self._second[across]
        ends = (across, across), slots, (l, k), slots[::-1], (pairs, pairs)
        sides = np.array([np.concatenate(both) for both in ends], np.int32)
        self._sides = [_Sides(*sides[:, own].copy()) for own in _by_column(np.append(k, l), K)]
        self._partners = [
            np.array(np.unique(own.others, return_index=True)[1], np.int32) for own in self._sides
        ]
        alone = np.flatnonzero(goals.k == goals.l)
        self._alone = [alone[own] for own in _by_column(goals.k[alone], K)]
        self.tol = 1e-6  # Of a pair's exits.

    def use(self, terms: Terms) -> None:
        """Go on from a copy of these terms."""
        self.terms = terms._replace(factors=terms.factors.copy())
        K, x, R, _ = terms.factors.shape
        F = self.layout.functions.shape[1]
        self._seen = np.empty((K, x + len(self._lags) * F, x, R))
        self._ahead = np.zeros((K, len(self._lags) * F, x))
        self.by_factors = np.zeros_like(terms.factors)
        self.by_weights = np.zeros(R)
        self._memory = np.zeros((K, R))
        self._joints = _NO_JOINTS if terms.links is None else np.empty((K, R, R))
        for k in range(K):
            self._show(k)

    def _mean_factor(self, k: int) -> Array:
        return np.asarray(self.terms.shares[k] @ self.terms.factors[k])

    def _slots(self, k: int) -> Array:
        """Return each slot as a function of the port."""
        F = self.layout.functions.shape[1]
        return np.vstack([self.layout.functions[k], self._ahead[k, F:] @ self.layout.H[k].T])

    def _show(self, k: int) -> None:
        """Work out what the others need to know of a column."""
        layout = self.layout
        G = self.terms.factors[k]
        x = len(G)
        if len(self._lags) > 1:
            mean = self._mean_factor(k)
            step = mean @ layout.H[k]
            ahead = self._ahead[k].reshape(len(self._lags), -1, x)
            later = layout.functions[k] @ mean.T
            for place, steps in enumerate(np.diff(self._lags[1:], prepend=1), 1):
                ahead[place] = later = later @ np.linalg.matrix_power(step.T, steps)
        functions = np.vstack([layout.H[k].T, self._slots(k)])
        self._seen[k] = (functions @ G.reshape(-1, G.shape[2]).T).reshape(-1, *G.shape[:2])
        if x > 1:  # The slope of the next exit's score on that of the last.
            scores = layout.by_exit[k, 0] / layout.leaving[k]
            next_scores = G @ (layout.H[k] @ scores)
            variance = layout.by_exit[k, 0] @ scores
            self._memory[k] = layout.by_exit[k, 0] @ next_scores / (variance + 1e-12)

    def _rows(self, k: int, only_later: bool = False) -> tuple[_Sides, Array]:
        """Return a column's goals with others, and their slopes by its (exit, term) means."""
        sides = self._sides[k]
        partners = self._partners[k]
        others, pairs = sides.others[partners], sides.pairs[partners]
        if only_later:
            sides = _Sides(*(own[sides.others > k] for own in sides))
            others, pairs = others[others > k], pairs[others > k]
        terms = self.terms
        if terms.links is not None and len(others):
            term_joints(terms.links, terms.shares, k, others[0], others[-1], self._joints)
        law = self._seen, terms.shares[k], self._joints, k
        x = self._exits.shape[1]
        if x > 1:
            settle(*law, others, pairs, self._exits, self.tol, _MOST_STEPS)
        rows = partner_rows(*law, sides.others, sides.their_slots + x, sides.pairs, self._exits)
        return sides, rows

    def _values(self, k: int, sides: _Sides, rows: Array) -> Array:
        """Return the values of a column's goals with others, then of those that it has alone."""
        alone = self._alone[k]
        own = self._seen[k, sides.slots + rows.shape[1]]
        before = self.layout.by_exit[k, self.goals.f[alone]]
        later = self._ahead[k, self._second[alone]]
        return np.append(np.einsum("txr,txr->t", own, rows), np.vecdot(before, later))

    def errors(self) -> Array:
        """Return each goal's error."""
        values = np.empty(len(self.goals.values))
        for k in range(len(self._sides)):
            sides, rows = self._rows(k, only_later=True)
            values[np.append(sides.goals, self._alone[k])] = self._values(k, sides, rows)
        return np.asarray(values - self.goals.values)

    def squared(self, errors: Array) -> float:
        """Return the objective."""
        size = np.vdot(self.terms.factors, self.terms.factors)
        return float(self.goals.weights @ errors**2 + self._penalty * size)

    def _persistence(self, k: int, others: Array) -> Array:
        """Return how much a change of a pair's mean product grows, by being remembered."""
        theirs = self._memory[others]
        if self.terms.links is None:
            theirs = theirs * self.terms.shares[k]
        else:
            theirs = np.matvec(self._joints[others], theirs)
        return np.asarray(1 / (1 - (theirs @ self._memory[k]).clip(0, _LONGEST_MEMORY)))

    def _by_mean_factor(self, k: int, basis: Array) -> Array:
        """Return the derivative of each slot after each exit, by the mean factor's coordinates."""
        H = self.layout.H[k]
        mean = self._mean_factor(k)
        step = mean @ H
        x = len(mean)
        later = self.layout.functions[k]
        slopes = np.zeros((len(self._lags), len(later), x, x, len(basis)))
        slope = slopes[0]
        for lag in range(1, self._lags[-1] + 1):
            direct = (
                np.eye(x)[:, :, None] * (later * self.layout.weights[k] @ basis.T)[:, None, None]
            )
            slope = direct + (step @ slope.reshape(len(later), x, -1)).reshape(slope.shape)
            slopes[np.searchsorted(self._lags, lag)] = slope
            later = later @ mean.T @ H.T
        return slopes.reshape(-1, x, x * len(basis))

    def refit(self, k: int, dual: Array, damping: float) -> None:
        """Solve for one column's factors."""
        layout = self.layout
        shares = self.terms.shares[k]
        G = self.terms.factors[k]
        x, R, n = G.shape
        sides, rows = self._rows(k)
        alone = self._alone[k]
        chosen = np.append(sides.goals, alone)
        errors = self._values(k, sides, rows) - self.goals.values[chosen]
        slots = self._slots(k)
        basis = basis_of(slots, layout.weights[k])
        if not (len(basis) and len(chosen)):
            return

        coordinates = (slots * layout.weights[k] @ basis.T)[sides.slots]
        persistence = self._persistence(k, sides.others) if x > 1 else np.ones(1)
        coordinates *= persistence[:, None]
        slopes = np.zeros((len(chosen), x, R, len(basis)))
        slopes[: len(rows)] = rows[..., None] * coordinates[:, None, None]
        if len(self._lags) > 1:
            exits = rows.reshape(len(rows), x * R) @ self._seen[k, :x].reshape(x, -1).T
            before = np.vstack([exits, layout.by_exit[k, self.goals.f[alone]]])
            ahead = self._by_mean_factor(k, basis)[np.append(sides.slots, self._second[alone])]
            by_mean = np.vecmat(before, ahead).reshape(len(chosen), x, 1, len(basis))
            slopes += shares[:, None] * by_mean

        roots = np.sqrt(self.goals.weights[chosen])
        slopes = roots[:, None] * slopes.reshape(len(chosen), x * R * len(basis))
        errors *= roots
        margins = layout.margins(k, shares)
        given = G.reshape(-1, n)
        found = improved(given, margins, basis, slopes, errors, dual, damping, self._penalty)
        errors += slopes @ ((found - given) @ basis.T).ravel()
        given[:] = found
        self._show(k)

        self.by_factors[k] = (errors @ slopes).reshape(x, R, len(basis)) @ basis
        pull = (roots * errors)[: len(rows)] * persistence
        own = self._seen[k, sides.slots + x]
        self.by_weights -= np.einsum("t,txr,txr->r", pull, own, rows) / (2 * shares)
