"""Correlations that a fit is tilted toward: within a row, to the next row, and at each scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kronmap.fitting.comparison import CORRELATION_TOLERANCE
from kronmap.fitting.evidence import Evidence
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.traces.tilting.calibration import (
    Aim,
    Linearization,
    branch_scores,
    regime_means,
)
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array

TOLERANCE_UNITS = 4  # A residual of this size is at the edge of its tolerance.

_MEMORY_UNIT = 0.06  # The least unit of a sum of correlations, relative to the variance of sums.
_LEAST_VARIANCE = 0.01  # Within a level, relative to the whole column's.


@dataclass(frozen=True)
class RowCorrelation:
    """The correlations within a row. `weights` is zero on the diagonal."""

    wanted: Array
    weights: Array

    def __call__(self, flows: Array, means: Array) -> Linearization:
        weighted = flows.sum(axis=1)[:, None] * means

        def forward(_: Array, change: Array) -> Array:
            half = weighted.T @ change
            return np.ravel(self.weights * (half + half.T))

        def adjoint(pull: Array) -> tuple[Array, Array]:
            Y = self.weights * pull.reshape(self.weights.shape)
            return np.zeros_like(flows), weighted @ (Y + Y.T)

        residuals = self.weights * (weighted.T @ means - self.wanted)
        return Linearization(np.ravel(residuals), forward, adjoint)


@dataclass(frozen=True)
class Memory:
    """The sum over lags j >= 1 of `decay`^(j - 1) times the correlations; decay 0 gives R1.

    `wanted` and `weights` are matrices, or only their diagonals.
    """

    decay: float
    wanted: Array
    weights: Array

    def __call__(self, flows: Array, means: Array) -> Linearization:
        shares = flows.sum(axis=1)[:, None]
        lasting = np.linalg.inv(np.diag(shares[:, 0]) - self.decay * flows)
        past = lasting.T @ (shares * means)
        future = lasting @ (shares * means)
        early = shares * (lasting.T @ (flows.T @ means))
        late = shares * (lasting @ (flows @ means))

        is_diagonal = self.weights.ndim == 1

        def paired(first: Array, second: Array) -> Array:
            return np.asarray((first * second).sum(axis=0) if is_diagonal else first.T @ second)

        def forward(change: Array, shift: Array) -> Array:
            total = paired(past, change @ future) + paired(shift, late) + paired(early, shift)
            return np.ravel(self.weights * total)

        def adjoint(pull: Array) -> tuple[Array, Array]:
            Y = self.weights * pull.reshape(self.weights.shape)
            if is_diagonal:
                return past * Y @ future.T, (late + early) * Y
            return past @ Y @ future.T, late @ Y.T + early @ Y

        residuals = self.weights * (paired(means, late) - self.wanted)
        return Linearization(np.ravel(residuals), forward, adjoint)


@dataclass(frozen=True)
class LevelMeans:
    """Each column's mean in each slow level. `averages` is levels x regimes."""

    averages: Array
    wanted: Array
    weights: Array

    def __call__(self, flows: Array, means: Array) -> Linearization:
        def adjoint(pull: Array) -> tuple[Array, Array]:
            Y = self.weights * pull.reshape(self.wanted.shape)
            return np.zeros_like(flows), self.averages.T @ Y

        return Linearization(
            np.ravel(self.weights * (self.averages @ means - self.wanted)),
            lambda _, change: np.ravel(self.weights * (self.averages @ change)),
            adjoint,
            lambda errors: (errors, np.ones_like(errors)),
        )


def kept_levels(start: Draft, rows: float) -> list[Aim]:
    """Return the target that each slow level of a start keeps its means, if it has levels.

    Without it, the cheapest way to a correlation is to flatten the busy periods.
    """
    if start.levels is None:
        return []
    weighted = np.eye(start.levels.max() + 1)[:, start.levels] * start.flows.rows
    shares = weighted.sum(axis=1, keepdims=True)
    averages = weighted / shares
    scores = branch_scores(start)
    means = averages @ regime_means(start, scores)
    squares = averages @ regime_means(start, [own**2 for own in scores])
    errors = np.sqrt(np.maximum(squares - means**2, _LEAST_VARIANCE) / (rows * shares))
    return [LevelMeans(averages, means, 1 / errors)]


class MomentTargets(NamedTuple):
    """The correlations of `near` rows, R0 and R1, and the `memory` at each longer scale."""

    near: list[Aim]
    memory: list[Aim]

    @property
    def all(self) -> list[Aim]:
        """Both kinds."""
        return [*self.near, *self.memory]


def moment_targets(
    evidence: Evidence, shapes: Sequence[ColumnShape], across: bool
) -> MomentTargets:
    """Return the targets. Memory is that of all pairs if `across`, else of each column alone."""
    numeric = np.array([shape.template.kind != "category" for shape in shapes])
    numeric &= evidence.values["std"] > 0
    pairs = np.outer(numeric, numeric)

    def wanted(name: str) -> Array:
        return np.nan_to_num(evidence.values[name])

    def weights(name: str) -> Array:
        return np.asarray(TOLERANCE_UNITS * pairs / evidence.tolerance(name, CORRELATION_TOLERANCE))

    within = RowCorrelation(wanted("R0"), weights("R0") * (1 - np.eye(len(shapes))))
    onward = Memory(0.0, wanted("R1"), weights("R1"))
    memory: list[Aim] = []
    for scale, sums in evidence.memory.items():
        sizes = np.sqrt(1 + 2 * np.maximum(np.diag(sums), 0))
        units = np.outer(sizes, sizes) * (_MEMORY_UNIT + 0.5 * np.sqrt(scale / evidence.rows))
        sides = sums, pairs / units
        memory.append(Memory(1 - 1 / scale, *(sides if across else map(np.diag, sides))))
    return MomentTargets([within, onward], memory)
