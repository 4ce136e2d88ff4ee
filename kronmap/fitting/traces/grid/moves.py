"""How a point picks the group of the next row: as freely as its correlations with that row allow.

The chance of group c after point i is proportional to exp(f_i W g_c + b_c), where f_i are the
point's factors, and g_c the mean factors of the group. That is the chain of the most entropy. W and
b solve its convex dual, in which a ridge stands for a price on the errors of the correlations.
"""

import numpy as np
from scipy.optimize import minimize

from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint

_PRICE = 3e-3  # An error e of a correlation is worth e^2 / (2 * this) of the entropy.
_LOWEST = -50.0  # Of an exponent. Single precision is enough here, and three times as quick.
_STEPS = 30
_SETTLED = 2e-3
_JUMPS = 1e-4  # The chance of a move to any group.


def _whitened(means: Array) -> tuple[Array, Array, Array]:
    """Return rows in uncorrelated standard units, the matrix that does so, and the variances."""
    variances, axes = np.linalg.eigh(means.T @ means / len(means))
    kept = variances > 1e-6 * variances.max()
    change = axes[:, kept] / np.sqrt(variances[kept])
    return (means @ change).astype("f4"), change, variances[kept]


class PointMoves:
    """Solves for the points x groups matrix, starting from the last solution.

    Args:
        means: The mean score of each column at each point. The groups are runs of them.
    """

    def __init__(self, means: Array, groups: int) -> None:
        by_group = means.reshape(groups, -1, means.shape[1]).mean(axis=1)
        self._points, self._to_points, of_points = _whitened(means)
        self._groups, self._to_groups, of_groups = _whitened(by_group)
        self._ridge = _PRICE / np.outer(of_points, of_groups)
        self._units = np.append(1 / np.sqrt(0.5 + self._ridge), np.full(groups, np.sqrt(groups)))
        self._last = np.zeros(len(self._units))

    def _chances(self, unknowns: Array) -> tuple[Array, Array, Array, float]:
        """Return W, b, the chances, and the mean logarithm of what they were divided by."""
        W, b = np.split(unknowns * self._units, [self._ridge.size])
        W = W.reshape(self._ridge.shape)
        chances = self._points @ (W @ self._groups.T).astype("f4")
        chances += b.astype("f4")
        largest = chances.max(axis=1, keepdims=True)
        chances -= largest
        np.exp(np.maximum(chances, _LOWEST, out=chances), out=chances)
        totals = chances.sum(axis=1, keepdims=True)
        chances /= totals
        return W, b, chances, float(np.mean(np.log(totals) + largest, dtype=float))

    def toward(self, lagged: Array) -> Array:
        """Return the matrix for these covariances of a row's scores with the next row's."""
        wanted = self._to_points.T @ lagged @ self._to_groups
        count, groups = len(self._points), len(self._groups)

        def dual(unknowns: Array) -> tuple[float, Array]:
            W, b, chances, log_total = self._chances(unknowns)
            found = self._points.T @ (chances @ self._groups) / count
            value = log_total - np.sum(W * wanted) - b.mean() + np.sum(self._ridge * W**2) / 2
            slopes = np.append(found - wanted + self._ridge * W, chances.mean(axis=0) - 1 / groups)
            return float(value), slopes * self._units

        options = {"maxiter": _STEPS, "gtol": _SETTLED}
        self._last = minimize(dual, self._last, jac=True, method="L-BFGS-B", options=options).x  # type: ignore[call-overload]
        flows = self._chances(self._last)[2].astype(float) + _JUMPS / groups
        return Joint(flows, np.full(count, 1 / count), np.full(groups, 1 / groups)).conditional()
