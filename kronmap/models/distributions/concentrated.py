"""The matrix-exponential distributions that vary far less than any PH of their order.

The density is exp(-x) |p(exp(i w x))|^2 for a polynomial p of degree n and a frequency w, so it
cannot be negative; the order is 2n + 1. Source: Horvath, Horvath and Telek (2020).
"""

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, positive_number, whole_number
from kronmap.linalg.equations.subspaces import to_ones
from kronmap.models.distributions.phase_type import ME

_HIGHEST_ORDER = 25  # Beyond this the terms cancel to more than doubles can hold.


def concentrated(order: int, mean: float = 1.0) -> ME:
    """Return the ME with density exp(-x) |p(exp(i w x))|^2 and the least variance.

    The order is odd. The squared coefficient of variation is 0.2009 at 3, and 0.0093 at 15.

    Args:
        order: An odd number from 3 to 25.
        mean: The mean.

    Returns:
        The distribution.

    Raises:
        InvalidModelError: The order is even or out of range.

    Examples:
        >>> round(km.concentrated(3).scv(), 4)
        0.2009
    """
    n = whole_number(order, "order", 3) // 2
    mean = positive_number(mean, "mean")
    if order % 2 == 0 or order > _HIGHEST_ORDER:
        raise InvalidModelError(f"order must be odd and at most {_HIGHEST_ORDER}, not {order}.")
    turns = np.subtract.outer(np.arange(n + 1), np.arange(n + 1))

    def best(x: Array) -> tuple[float, Array]:
        """Minimise E[(X / c - 1)^2], a ratio of Hermitian forms in p, by an eigenvector."""
        w, c = x
        z = 1 / (1 - 1j * w * turns)
        values, vectors = scipy.linalg.eigh(2 * z**3 / c**2 - 2 * z**2 / c + z, z)
        return float(values[0]), vectors[:, 0]

    searches = [
        minimize(lambda x: best(x)[0], [w, 5 / w], method="Nelder-Mead", tol=1e-9)  # type: ignore[call-overload]
        for w in (0.5, 0.8, 1.1)
    ]
    found = min(searches, key=lambda search: search.fun)
    w = found.x[0]
    _, p = best(found.x)

    # The coefficient of exp((i k w - 1) x) in the density, for each k.
    terms = [np.outer(p.conj(), p)[turns == k].sum() for k in range(n + 1)]
    A = scipy.linalg.block_diag([[-1.0]], *([[-1, k * w], [-k * w, -1]] for k in range(1, n + 1)))
    left = np.concatenate([[terms[0].real], *([2 * c.real, 2 * c.imag] for c in terms[1:])])
    B, undo = to_ones(np.linalg.solve(-A, np.append(1.0, np.tile([1.0, 0.0], n))))
    distribution = ME(left @ B / (left @ B).sum(), undo @ A @ B)
    return distribution.scaled(mean / distribution.mean())
