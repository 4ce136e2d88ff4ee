"""Targets in the form that the solvers take: each is E[f(column k) g(column l)].

The functions f and g are powers or indicators, centred and scaled, so that the goal for the first
powers is a correlation, and all errors are in comparable units.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.fitting.couplings.ports import Ports
from kronmap.fitting.couplings.targets import LONGEST_LAG, CorrelationTargets, Target
from kronmap.linalg.arrays import Array, positive_number, whole_number
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.model import MDMAP, correlations_at
from kronmap.traces.trace import column_index

SCORE = 0  # The number of the first power among a column's functions.


class Goal(NamedTuple):
    """Function f of column k times function g of column l, `lag` rows on, has the mean `value`."""

    k: int
    l: int
    lag: int
    f: int
    g: int
    value: float
    weight: float


@dataclass(frozen=True)
class Goals:
    """Each field of many goals as an array.

    Attributes:
        functions: For each column, its functions, each as a ports x exits matrix.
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
    def of(cls, goals: Sequence[Goal], functions: list[Array]) -> "Goals":
        """Gather single goals."""
        *numbers, values, weights = np.array(goals, float).reshape(-1, len(Goal._fields)).T
        k, l, lag, f, g = np.array(numbers, np.int64)
        return cls(k, l, lag, f, g, values, weights, functions)

    def __iter__(self) -> Iterator[Goal]:
        return map(Goal, self.k, self.l, self.lag, self.f, self.g, self.values, self.weights)

    def at_lag(self, lag: int) -> "Goals":
        """Return the goals of one lag."""
        return self.chosen(self.lag == lag)

    def chosen(self, which: Array) -> "Goals":
        """Return some of the goals."""
        k, l, lag, f, g = (own[which] for own in (self.k, self.l, self.lag, self.f, self.g))
        return Goals(k, l, lag, f, g, self.values[which], self.weights[which], self.functions)

    def memory(self) -> Array:
        """Return each column's autocorrelation at lag 1, as its nearest lag with a goal suggests.

        A column without one is given its largest correlation with the row before.
        """
        found = np.full(len(self.functions), np.nan)
        own = self.chosen(self.is_correlation & (self.k == self.l))
        order = np.argsort(-own.lag)
        found[own.k[order]] = (np.sign(own.values) * np.abs(own.values) ** (1 / own.lag))[order]
        led = np.abs(self.correlations(1)).max(axis=0)
        return np.where(np.isnan(found), led, found)

    @property
    def is_correlation(self) -> Array:
        """Whether each goal is a plain correlation."""
        return np.asarray((self.f == SCORE) & (self.g == SCORE))

    def correlations(self, lag: int) -> Array:
        """Return the wanted correlations as a matrix, with 0 where none is wanted."""
        used = self.is_correlation & (self.lag == lag)
        matrix = np.zeros((len(self.functions), len(self.functions)))
        matrix[self.k[used], self.l[used]] = self.values[used]
        if lag == 0:
            return np.where(matrix == 0, matrix.T, matrix)
        return matrix


class _ColumnFunction(NamedTuple):
    """A column's value to a `power`; without one, whether it is at most `bound`."""

    power: int | None
    bound: float = 0.0

    def on_ports(self, column: Column) -> Array:
        if self.power is None:
            return np.asarray(column.port_cdfs(np.array([max(self.bound, 0)]))[0])
        return column.port_moments(self.power)

    def mean(self, marginal: Distribution) -> float:
        if self.power is None:
            return float(marginal.cdf(self.bound))
        return float(marginal.moment(self.power))

    def unit(self, marginal: Distribution) -> float:
        """Return the unit of errors: a power's standard deviation, or 1 for a probability."""
        if self.power is None:
            return 1.0
        if self.power == 1:
            return marginal.std() or 1.0
        variance = marginal.moment(2 * self.power) - self.mean(marginal) ** 2
        return float(np.sqrt(variance)) or 1.0


_FIRST_POWER = _ColumnFunction(1)


def _functions_of(target: Target) -> list[_ColumnFunction]:
    if target.at:
        return [_ColumnFunction(None, float(bound)) for bound in target.at]
    if target.orders:
        return [_ColumnFunction(whole_number(order, "An order", 1)) for order in target.orders]
    return [_FIRST_POWER, _FIRST_POWER]


class CheckedTargets:
    """Checked targets, apart from any representation of the marginals.

    Attributes:
        targets: Those of a weight above 0.
        plain: Their goals, without the functions.
    """

    def __init__(
        self, targets: Sequence[Target], names: Sequence[str], marginals: Sequence[Distribution]
    ) -> None:
        self._names = names
        self._marginals = marginals
        #: Numbers the functions that are needed of each column.
        self._functions = [{_FIRST_POWER: SCORE} for _ in names]
        self.targets = targets
        if isinstance(targets, CorrelationTargets):
            scores = np.full(len(targets), SCORE)
            pairs = targets.k, targets.l, targets.lag
            self.plain = Goals(*pairs, scores, scores, targets.values, np.ones(len(targets)), [])
        else:
            goals = [self._goal(target) for target in targets]
            self.targets = [target for target in targets if target.weight != 0]
            self.plain = Goals.of([goal for goal in goals if goal.weight != 0], [])

    def _goal(self, target: Target) -> Goal:
        k = column_index(self._names, target.k, InvalidModelError)
        l = column_index(self._names, target.l, InvalidModelError)
        two_values = target.lag in range(k == l, LONGEST_LAG + 1)
        if not two_values or (target.orders and target.at) or not math.isfinite(target.value):
            raise InvalidModelError(
                f"{target} needs a finite value, a lag of 0 (two columns) to {LONGEST_LAG:,}, and"
                " at most one of orders and at."
            )
        first, second = _functions_of(target)
        f = self._functions[k].setdefault(first, len(self._functions[k]))
        g = self._functions[l].setdefault(second, len(self._functions[l]))
        value = target.value
        if target.at or target.orders:
            if_independent = first.mean(self._marginals[k]) * second.mean(self._marginals[l])
            value = (value - if_independent) / self._unit(target, k, l)
        weight = target.weight and positive_number(target.weight, "A weight")
        return Goal(k, l, target.lag, f, g, value, weight)

    def _unit(self, target: Target, k: int, l: int) -> float:
        first, second = _functions_of(target)
        return first.unit(self._marginals[k]) * second.unit(self._marginals[l])

    def goals(self, ports: Sequence[Ports]) -> Goals:
        """Return the targets on these ports, with every function centred and scaled."""
        matrices = []
        for own, marginal, functions in zip(ports, self._marginals, self._functions, strict=True):
            scaled = []
            for function in functions:
                raw = own.mixes @ function.on_ports(own.column)
                scaled.append((raw - function.mean(marginal) * own.H) / function.unit(marginal))
            matrices.append(np.array(scaled))
        return replace(self.plain, functions=matrices)

    def errors(self, model: MDMAP) -> Array:
        """Return each target's error in the returned model, in the unit of the fit."""
        goals = self.plain
        lags, places = np.unique(goals.lag, return_inverse=True)
        correlations = np.nan_to_num(correlations_at(model, lags.tolist()))
        errors = correlations[places, goals.k, goals.l] - goals.values
        for t in np.flatnonzero(~goals.is_correlation).tolist():
            target = self.targets[t]
            unit = self._unit(target, goals.k[t], goals.l[t])
            errors[t] = (target.measure(model) - target.value) / unit
        return np.asarray(errors)
