"""What a user asks of a coupling: correlations, joint moments and values of joint distributions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.traces.trace import Trace, column_index

LONGEST_LAG = 10_000


@dataclass(frozen=True)
class Target:
    """A wanted value for column k of a row and column l, `lag` rows later.

    Attributes:
        value: By default a correlation.
        lag: From 0 to 10,000.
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


def matrices_by_lag(
    R0: ArrayLike, R1: ArrayLike | None, lags: Mapping[int, ArrayLike], K: int
) -> dict[int, Array]:
    """Check the target correlations of all lags."""
    given = {0: R0} if R1 is None else {0: R0, 1: R1}
    if not isinstance(lags, Mapping):
        raise InvalidModelError("lags must look like {2: R2, 3: R3}.")
    for lag, matrix in lags.items():
        if lag not in range(1, LONGEST_LAG + 1) or lag in given:
            raise InvalidModelError(
                f"lags has {lag!r}. A lag is a whole number from 1 to {LONGEST_LAG:,}, given once."
            )
        given[int(lag)] = matrix
    return {lag: correlation_matrix(given[lag], f"R{lag}", K) for lag in sorted(given)}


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


class CorrelationTargets(Sequence[Target]):
    """The entries of correlation matrices by lag, which may be millions; of R0, the upper ones."""

    def __init__(self, matrices: Mapping[int, Array]) -> None:
        stack = np.array(list(matrices.values()))
        lags = np.array(list(matrices))
        is_given = ~np.isnan(stack)
        is_given[lags == 0] &= ~np.tri(stack.shape[1], dtype=bool)
        places, self.k, self.l = np.nonzero(is_given)
        self.lag = lags[places]
        self.values = stack[is_given]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, t: Any) -> Any:
        return Target(int(self.k[t]), int(self.l[t]), float(self.values[t]), int(self.lag[t]))
