"""The likeliest DPH or DMAP for some counts, by L-BFGS on the logarithms of its chances.

The likelihood is a product of matrices D0^(k - 1) D1. Its slope by D0 is a corner of the same power
of a block matrix (Van Loan, 1978), so a long gap costs only its logarithm.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import softmax

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Seed, whole_number
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.discrete import DPH, whole_counts
from kronmap.models.processes.discrete import DMAP, matrix_powers
from kronmap_kernels.filtering import forward_by_matrices, slopes_by_matrices
from kronmap_kernels.threads import single_blas_thread

_MOST_ORDER = 50
_TRIAL_STEPS = 40
_FINAL_STEPS = 500
_MOST_VALUES = 400  # More different counts are rounded to so many, evenly in their logarithm.

#: Takes the rows of chances. Gives the mean log-likelihood, and its slope by each chance.
Likelihood = Callable[[Array], tuple[float, Array]]


def _slopes(D0: Array, D1: Array, steps: Array, weights: Array) -> tuple[Array, Array]:
    """Differentiate the sum over k of the entries of weights[k] times D0^steps[k] D1."""
    n = len(D0)
    blocks = np.zeros((len(steps), 2 * n, 2 * n))
    blocks[:, :n, :n] = blocks[:, n:, n:] = D0.T
    blocks[:, :n, n:] = weights @ D1.T
    powers = matrix_powers(blocks, steps)
    return powers[:, :n, n:].sum(axis=0), (powers[:, :n, :n] @ weights).sum(axis=0)


def _climbed(likelihood: Likelihood, starts: list[Array]) -> Array:
    """Return the likeliest rows from any of some starts. A chance of 0 stays so."""

    def run(start: Array, steps: int) -> tuple[float, Array]:
        is_free = start > 0

        def rows_of(x: Array) -> Array:
            logits = np.full(start.shape, -np.inf)
            logits[is_free] = x
            return np.asarray(softmax(logits, axis=1))

        def loss(x: Array) -> tuple[float, Array]:
            rows = rows_of(x)
            value, slopes = likelihood(rows)
            counts = np.nan_to_num(rows * slopes, posinf=0)
            return -max(value, -1e6), (rows * counts.sum(axis=1, keepdims=True) - counts)[is_free]

        options = {"maxiter": steps, "ftol": 1e-11, "gtol": 1e-8, "maxcor": 30}
        found = minimize(loss, np.log(start[is_free]), jac=True, method="L-BFGS-B", options=options)  # type: ignore[call-overload]
        return found.fun, rows_of(found.x)

    with single_blas_thread(), np.errstate(all="ignore"):
        _, best = min((run(own, _TRIAL_STEPS) for own in starts), key=lambda own: own[0])
        return run(best, _FINAL_STEPS)[1]


def _tallied(counts: Array) -> tuple[Array, Array]:
    """Return the different counts, and which of them each is."""
    if len(np.unique(counts)) > _MOST_VALUES:
        step = np.log(counts.max()) / _MOST_VALUES
        counts = np.exp(np.round(np.log(counts) / step) * step).round()
    return np.unique(counts, return_inverse=True)


def _checked_order(order: int) -> int:
    order = whole_number(order, "order", 1)
    require_dense([order], "The order of a fit in discrete time", _MOST_ORDER)
    return order


def _scales(counts: Array, order: int) -> Array:
    """Return a chance of ending for each phase, from the longest counts to the shortest."""
    return 1 / np.geomspace(
        max(counts.max() / 4, counts.mean()) + 0.1, max(np.quantile(counts, 0.2), 1.1), order
    )


def likeliest_dph(data: ArrayLike, order: int) -> DPH:
    """Fit a line of phases that is entered anywhere, which any acyclic DPH can be written as."""
    n = _checked_order(order)
    given = whole_counts(data, "data", 0)
    counts = given[given > 0]
    if not len(counts):
        raise InvalidModelError("The sample has no positive value.")
    values, which = _tallied(counts)
    shares = np.bincount(which) / len(which)

    def likelihood(rows: Array) -> tuple[float, Array]:
        """The last row is alpha, and the last column the chances of ending."""
        A, exits, alpha = rows[:n, :n], rows[:n, n:], rows[n, :n]
        ending = (matrix_powers(A, values - 1) @ exits)[:, :, 0]
        chances = ending @ alpha
        weights = (shares / chances)[:, None, None] * alpha[:, None]
        by_alpha = np.append(shares / chances @ ending, 0)
        return shares @ np.log(chances), np.vstack(
            [np.hstack(_slopes(A, exits, values - 1, weights)), by_alpha]
        )

    def line(onward: Array, alpha: Array) -> Array:
        moves = np.eye(n, n + 1) * (1 - onward[:, None]) + np.eye(n, n + 1, k=1) * onward[:, None]
        return np.vstack([moves, np.append(alpha / alpha.sum(), 0)])

    equal = np.full(n, min(n / counts.mean(), 0.9))
    slow = _scales(counts, n)
    starts = [
        line(equal, 0.1 ** np.arange(n)),
        line(slow, np.ones(n)),
        line(np.sqrt(equal * slow), np.ones(n)),
    ]
    rows = _climbed(likelihood, starts)
    return DPH(rows[n, :n] * len(counts) / len(given), rows[:n, :n])


def fit_dmap(gaps: ArrayLike, order: int, *, rng: Seed = 0) -> DMAP:
    """Fit a DMAP to consecutive gaps by their likelihood.

    Args:
        gaps: The steps from each arrival to the next, from 1.
        order: The number of phases, up to 50.
        rng: Seeds the starts.

    Returns:
        The DMAP.

    Raises:
        InvalidModelError: A gap is no whole number from 1.

    Examples:
        >>> round(km.fit_dmap([1, 2, 3, 2] * 10, 1).rate(), 4)
        0.5
    """
    n = _checked_order(order)
    counts = whole_counts(gaps, "gaps", 1)
    values, which = _tallied(counts)
    require_dense([len(which) + 1, n], "The phases at these gaps")
    beliefs = np.empty((len(which) + 1, n))

    def likelihood(rows: Array) -> tuple[float, Array]:
        matrices = matrix_powers(rows[:, :n], values - 1) @ rows[:, n:]
        beliefs[0] = 1 / n
        total = forward_by_matrices(matrices, which, beliefs)
        weights = np.zeros_like(matrices)
        slopes_by_matrices(matrices, which, beliefs, weights)
        return total / len(which), np.hstack(
            _slopes(rows[:, :n], rows[:, n:], values - 1, weights)
        ) / len(which)

    generator = np.random.default_rng(rng)
    renewal = DMAP.renewal(likeliest_dph(counts, n))
    ending = _scales(counts, n)[:, None]
    lasting = np.hstack([np.eye(n) * (1 - ending), ending * (0.8 * np.eye(n) + 0.2 / n)])
    bases = [np.hstack([renewal.D0, renewal.D1]), lasting]
    starts = [
        own + noise * generator.random((n, 2 * n)) * own[:, n:].sum(axis=1).mean() / n
        for own in bases
        for noise in (0.01, 0.3)
    ]
    rows = _climbed(likelihood, starts)
    return DMAP(rows[:, :n], rows[:, n:])
