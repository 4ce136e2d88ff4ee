"""The likeliest PH with a given pattern of moves, by L-BFGS on the logarithms of its rates.

The vector alpha exp(A x) at all times comes from one ladder of squares, and the gradient from going
back down that ladder. So a step costs the logarithm of the stiffness, where EM's costs all of it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from kronmap.fitting.univariate.lifetimes import Terms
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.transient.uniformization import poisson_chances
from kronmap.models.distributions.phase_type import PH, HyperErlang, unchecked

_STEP = 0.5  # The ladder's first rung, in mean times of the quickest phase.
_SERIES = 14  # Terms of uniformization within it, beyond the order.
_LEAST = 1e-280
_RANGE = 1e3  # A rate lies within this factor of those that the times can show.
_MOST_STIFF = 1e12
_RAREST = 30.0  # The logarithm of the least chance, and of a move's least share.


class Pattern(NamedTuple):
    """A PH whose entries are the exponentials of some numbers, which they may share.

    Attributes:
        places: The number of each entry, or -1 for a 0. The last row is alpha before it is scaled,
            and the last column the exits.
    """

    places: Array
    numbers: Array

    @classmethod
    def of(cls, alpha: Array, moves: Array) -> "Pattern":
        """Give each positive entry its own number. `moves` ends with the column of the exits."""
        table = np.vstack([moves, np.append(alpha, 0)])
        places = np.where(table > 0, np.cumsum(table > 0).reshape(table.shape) - 1, -1)
        return cls(places, np.log(table[table > 0]))

    @classmethod
    def of_branches(cls, weights: Array, means: Array, orders: Array) -> "Pattern":
        """Return a hyper-Erlang distribution, in which the phases of a branch share their rate."""
        lengths = orders.astype(int)
        n, ends, branches = lengths.sum(), np.cumsum(lengths), np.arange(len(lengths))
        onward = np.arange(1, n + 1)
        onward[ends - 1] = n
        places = np.full((n + 1, n + 1), -1)
        places[np.arange(n), onward] = np.repeat(branches, lengths)
        places[n, ends - lengths] = len(branches) + branches
        return cls(places, np.log(np.append(orders / means, weights)))

    def parts(self) -> tuple[Array, Array, Array]:
        """Return alpha, A and the exit rates."""
        table = np.where(self.places < 0, 0.0, np.exp(self.numbers[self.places]))
        moves = table[:-1]
        return table[-1, :-1] / table[-1].sum(), moves[:, :-1] - np.diag(moves.sum(1)), moves[:, -1]

    def to_ph(self, unit: float, positive: float) -> PH:
        """Return the distribution in another unit, with the chance `positive` of not being 0."""
        alpha, A, exits = self.parts()
        return unchecked(PH, positive * alpha, A / unit, exits / unit)

    def to_branches(self, unit: float, positive: float) -> HyperErlang:
        """Do the same for a pattern from `of_branches`."""
        log_rates, logits = np.split(self.numbers, 2)
        orders = np.bincount(self.places[:-1].max(axis=1)).astype(float)
        return branches_with_zero(
            softmax(logits), orders * unit / np.exp(log_rates), orders, positive
        )


def branches_with_zero(weights: Array, means: Array, orders: Array, positive: float) -> HyperErlang:
    """Return a hyper-Erlang distribution that is 0 with the chance 1 - `positive`."""
    if positive == 1:
        return HyperErlang(weights, means, orders)
    shares = np.append(weights * positive, 1 - positive)
    return HyperErlang(shares, np.append(means, 0), np.append(orders, np.inf))


def _phases_at(
    alpha: Array, A: Array, times: Array
) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """Return alpha exp(A t) for each time, and what turns slopes by these into those by both."""
    n, rate = len(A), -A.diagonal().min()
    jump = np.eye(n) + A / rate
    powers = [np.eye(n)]
    for _ in range(n + _SERIES - 1):
        powers.append(powers[-1] @ jump)
    steps, rest = np.divmod(rate * times, _STEP)
    jumps = np.arange(len(powers))
    in_rest, in_step = poisson_chances(jumps, rest[:, None]), poisson_chances(jumps, _STEP)
    rows, square = in_rest @ (alpha @ powers), np.tensordot(in_step, powers, 1)
    rungs = []
    for bit in range(int(steps.max()).bit_length()):
        chosen = np.flatnonzero(steps.astype(np.int64) >> bit & 1)
        rungs.append((chosen, before := rows[chosen], square))
        rows[chosen], square = before @ square, square @ square

    def backward(by_rows: Array) -> tuple[Array, Array]:
        by_square, by_power, by_jump = np.zeros((3, n, n))
        for chosen, before, square in reversed(rungs):
            own = by_rows[chosen]
            by_square = by_square @ square.T + square.T @ by_square + before.T @ own
            by_rows[chosen] = own @ square.T
        by_start = in_rest.T @ by_rows
        direct = in_step[:, None, None] * by_square + alpha[:, None] * by_start[:, None]
        for k in range(len(powers) - 1, 0, -1):
            by_power = by_power @ jump.T + direct[k]
            by_jump += powers[k - 1].T @ by_power
        return np.einsum("kij,kj->i", powers, by_start), by_jump / rate

    return rows, backward


def loglik_and_slopes(pattern: Pattern, terms: Terms) -> tuple[float, Array]:
    """Return the log-likelihood, and its gradient by the pattern's numbers."""
    alpha, A, exits = pattern.parts()
    is_exact = terms.low == terms.high
    bounded = np.flatnonzero(~is_exact & (terms.high < np.inf))
    rows, backward = _phases_at(alpha, A, np.append(terms.low, terms.high[bounded]))
    at_low, at_high = np.split(rows, [len(is_exact)])
    closings = np.where(is_exact[:, None], exits, 1.0)
    chances = np.sum(at_low * closings, axis=1)
    chances[bounded] -= at_high.sum(axis=1)
    chances = np.maximum(chances, _LEAST)

    ratios = terms.weights / chances
    by_alpha, by_A = backward(
        np.vstack([ratios[:, None] * closings, -ratios[bounded, None] + 0 * at_high])
    )
    by_moves = np.column_stack([by_A, (ratios * is_exact) @ at_low]) - by_A.diagonal()[:, None]
    by_start = np.append(alpha * (by_alpha - alpha @ by_alpha), 0)
    by_logs = np.vstack([by_moves * np.column_stack([A, exits]), by_start])
    is_free = pattern.places >= 0
    return float(terms.weights @ np.log(chances)), np.bincount(
        pattern.places[is_free], by_logs[is_free]
    )


class Climbed(NamedTuple):
    """A pattern and its log-likelihood."""

    loglik: float
    pattern: Pattern


def climbed(starts: Sequence[Pattern], terms: Terms, steps: int) -> Climbed:
    """Return the likeliest pattern that so many steps reach from any of some starts."""
    ends = np.concatenate([terms.low, terms.high])
    ends = ends[(ends > 0) & (ends < np.inf)]
    quickest = np.log(min(_RANGE / ends.min(), _MOST_STIFF / ends.max()))
    slowest = -np.log(_RANGE * ends.max())
    count = terms.weights.clip(min=0).sum()

    def run(start: Pattern) -> Climbed:
        def loss(numbers: Array) -> tuple[float, Array]:
            value, slopes = loglik_and_slopes(start._replace(numbers=numbers), terms)
            return -value / count, np.nan_to_num(-slopes / count, posinf=0, neginf=0)

        bounds = np.tile([slowest, quickest], (len(start.numbers), 1))
        bounds[start.places[-1][start.places[-1] >= 0]] = -_RAREST, _RAREST
        is_choice = (start.places[:-1] >= 0).sum(axis=1) > 1
        choices = start.places[:-1][is_choice]
        bounds[choices[choices >= 0], 0] -= _RAREST / 3
        options = {"maxiter": steps, "ftol": 1e-11, "gtol": 1e-7, "maxcor": 30}
        first = start.numbers.clip(*bounds.T)
        found = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)  # type: ignore[call-overload]
        return Climbed(-found.fun * count, start._replace(numbers=found.x))

    with np.errstate(all="ignore"):
        return max(map(run, starts), key=lambda own: own.loglik)
