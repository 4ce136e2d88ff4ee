"""What a user asks of a coupling: correlations, joint moments and values of joint distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.traces.trace import Trace, column_index


@dataclass(frozen=True)
class Target:
    """A wanted value for column k of a row and column l, `lag` rows later.

    Attributes:
        value: By default a correlation.
        lag: 0 or 1.
        orders: With (m, n), the value is the joint moment E[X_k^m X_l^n]. Its error is taken
            relative to the standard deviations of the two powers.
        at: With (x, y), the value is P(X_k <= x, X_l <= y).
        weight: Multiplies the squared error.

    Examples:
        >>> trace = km.Trace([[1, 2], [2, 1], [3, 3]])
        >>> km.Target(0, 1, orders=(1, 1)).measure(trace)
        4.333333333333333
    """

    k: int | str
    l: int | str
    value: float = 0.0
    lag: int = 0
    orders: tuple[int, int] | None = None
    at: tuple[float, float] | None = None
    weight: float = 1.0

    def measure(self, source: Any) -> float:
        """Return what an MDMAP or a trace has in place of `value`."""
        if self.orders is not None:
            return float(source.joint_moment(self.k, self.l, self.orders, self.lag))
        if self.at is not None:
            return float(source.joint_cdf(self.k, self.l, *self.at, self.lag))
        k, l = (column_index(source.names, key, InvalidModelError) for key in (self.k, self.l))
        return float(source.correlation(self.lag)[k, l])


def estimate_targets(trace: Trace | ArrayLike, targets: Sequence[Target]) -> list[Target]:
    """Return the targets with their values taken from a trace.

    Args:
        trace: A `Trace`, or an array of rows.
        targets: What to measure. Their values are ignored.

    Returns:
        New targets, in the same order.

    Raises:
        InvalidModelError: A target names a column that the trace lacks.

    Examples:
        >>> km.estimate_targets([[1, 2], [2, 1], [3, 3]], [km.Target(0, 1, at=(2, 2))])[0].value
        0.6666666666666666
    """
    source = trace if isinstance(trace, Trace) else Trace(trace)
    return [replace(target, value=target.measure(source)) for target in targets]


def correlation_matrix(values: ArrayLike, name: str, K: int) -> Array:
    """Check a matrix of target correlations; NaN leaves an entry free."""
    try:
        matrix = np.array(values, float, ndmin=2)
    except (TypeError, ValueError):
        raise InvalidModelError(f"{name} must be a matrix of numbers.") from None
    if matrix.shape != (K, K):
        raise InvalidModelError(
            f"{name} must be {K} x {K}, one row for each marginal, but has shape {matrix.shape}."
        )
    for k, l in np.argwhere(np.abs(matrix) > 1 + 1e-9):
        raise InvalidModelError(
            f"{name}[{k}, {l}] is {matrix[k, l]:g}; a correlation lies between -1 and 1."
        )
    if name == "R0":
        _require_semidefinite(matrix)
    return matrix


def _require_semidefinite(R0: Array) -> None:
    symmetric = np.allclose(R0, R0.T, atol=1e-9, equal_nan=True)
    if not symmetric or (np.abs(np.diag(R0) - 1) > 1e-9).any():
        raise InvalidModelError(
            "R0 is not a correlation matrix: it must be symmetric, with ones on its diagonal."
        )
    if np.isnan(R0).any():
        return
    least = np.linalg.eigvalsh(R0)[0]
    if least < -1e-9 * len(R0):
        raise InvalidModelError(
            f"R0 is not a correlation matrix: it has the negative eigenvalue {least:.3g}."
        )


def correlation_targets(matrices: Sequence[Array]) -> list[Target]:
    """Return the entries of R0 above its diagonal, and those of R1."""
    return [
        Target(int(k), int(l), float(matrix[k, l]), lag)
        for lag, matrix in enumerate(matrices)
        for k, l in np.argwhere(~np.isnan(matrix))
        if lag or k < l
    ]
