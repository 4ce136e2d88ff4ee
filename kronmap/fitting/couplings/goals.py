"""What a coupling is fitted to: correlations, joint moments and values of joint distributions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array, positive_number, whole_number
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
    """Return the targets with their values taken from a trace."""
    source = trace if isinstance(trace, Trace) else Trace(trace)
    return [replace(target, value=target.measure(source)) for target in targets]


class Goals(NamedTuple):
    """Targets as arrays: value t is E[f(column k) g(column l)], with f and g among `functions`.

    `functions[k]` holds column k's, each as a ports x exits matrix.
    """

    k: Array
    l: Array
    lag: Array
    f: Array
    g: Array
    values: Array
    weights: Array
    functions: list[Array]

    @classmethod
    def of(cls, table: Array, functions: list[Array]) -> "Goals":
        """Take a table with one row for each of the first seven fields."""
        k, l, lag, f, g = table[:5].astype(np.int64)
        return cls(k, l, lag, f, g, table[5], table[6], functions)

    def select(self, mask: Array) -> "Goals":
        """Return some of the targets."""
        return self.of(np.array(self[:-1])[:, mask], self.functions)

    def matrices(self) -> tuple[Array, Array]:
        """Return the correlations and their weights, each as 2 x K x K."""
        values, weights = np.zeros((2, 2, *[len(self.functions)] * 2))
        for out, field in ((values, self.values), (weights, self.weights)):
            plain = (self.f == 0) & (self.g == 0)
            out[self.lag[plain], self.k[plain], self.l[plain]] = field[plain]
            out[0] = np.where(out[0] == 0, out[0].T, out[0])
        return values, weights


class Wanted:
    """Checked targets, apart from any representation of the marginals."""

    def __init__(
        self, targets: Sequence[Target], names: Sequence[str], marginals: Sequence[Any]
    ) -> None:
        self._kinds: list[dict[tuple[str, float], int]] = [{("moment", 1): 0} for _ in names]
        self._marginals, rows = marginals, []
        #: The columns, lag, functions, standardised value and weight of each target.
        for target in targets:
            k, l = (column_index(names, key, InvalidModelError) for key in (target.k, target.l))
            if (
                target.lag not in (0, 1)
                or (k == l and target.lag == 0)
                or (target.orders and target.at)
                or not np.isfinite(target.value)
            ):
                raise InvalidModelError(
                    f"{target} needs a finite value, lag 0 (two columns) or 1, and at most one of"
                    " orders and at."
                )
            kinds = (
                [("cdf", float(x)) for x in target.at]
                if target.at
                else [("moment", whole_number(n, "An order", 1)) for n in target.orders or (1, 1)]
            )
            f, g = (
                self._kinds[j].setdefault(kind, len(self._kinds[j]))
                for j, kind in zip((k, l), kinds, strict=True)
            )
            value = target.value
            if target.at or target.orders:
                (a, s), (b, t) = self._standard(k, kinds[0]), self._standard(l, kinds[1])
                value = (value - a * b) / (s * t)
            if target.weight != 0:
                rows.append(
                    (k, l, target.lag, f, g, value, positive_number(target.weight, "A weight"))
                )
        self.targets = [target for target in targets if target.weight != 0]
        self._table = np.array(rows).reshape(-1, 7).T

    def _standard(self, k: int, kind: tuple[str, float]) -> tuple[float, float]:
        """Return the mean of a function of column k, and the unit of its errors."""
        marginal = self._marginals[k]
        if kind[0] == "cdf":
            return float(marginal.cdf(kind[1])), 1.0
        mean = float(marginal.moment(kind[1]))
        return (
            mean,
            float(
                marginal.std() if kind[1] == 1 else np.sqrt(marginal.moment(2 * kind[1]) - mean**2)
            )
            or 1.0,
        )

    def goals(self, ports: Sequence[Ports]) -> Goals:
        """Return the targets on these ports, with every function centred and scaled."""
        functions = []
        for k, (own, kinds) in enumerate(zip(ports, self._kinds, strict=True)):
            column, matrices = own.column, []
            for kind in kinds:
                raw = (
                    column.port_cdfs(np.array([max(kind[1], 0)]))[0]
                    if kind[0] == "cdf"
                    else column.port_moments(int(kind[1]))
                )
                mean, unit = self._standard(k, kind)
                matrices.append((own.mixes @ raw - mean * own.H) / unit)
            functions.append(np.array(matrices))
        return Goals.of(self._table, functions)

    def errors(self, model: Any) -> Array:
        """Return each target's error in the returned model, in the unit of the fit."""
        k, l, lag, f, g = self._table[:5].astype(np.int64)
        found = np.nan_to_num(np.array([model.correlation(0), model.correlation(1)]))[lag, k, l]
        errors = found - self._table[5]
        for t in np.flatnonzero(f + g):
            target, units = (
                self.targets[t],
                [
                    self._standard(j, list(self._kinds[j])[i])[1]
                    for j, i in ((k[t], f[t]), (l[t], g[t]))
                ],
            )
            errors[t] = (target.measure(model) - target.value) / (units[0] * units[1])
        return np.asarray(errors)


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
    if name != "R0":
        return matrix
    if (
        not np.allclose(matrix, matrix.T, atol=1e-9, equal_nan=True)
        or (np.abs(np.diag(matrix) - 1) > 1e-9).any()
    ):
        raise InvalidModelError(
            "R0 is not a correlation matrix: it must be symmetric, with ones on its diagonal."
        )
    if not np.isnan(matrix).any() and (least := np.linalg.eigvalsh(matrix)[0]) < -1e-9 * K:
        raise InvalidModelError(
            f"R0 is not a correlation matrix: it has the negative eigenvalue {least:.3g}."
        )
    return matrix


def correlation_targets(matrices: Sequence[Array]) -> list[Target]:
    """Return the entries of R0 above its diagonal, and those of R1."""
    return [
        Target(int(k), int(l), float(matrix[k, l]), lag)
        for lag, matrix in enumerate(matrices)
        for k, l in np.argwhere(~np.isnan(matrix))
        if lag or k < l
    ]
