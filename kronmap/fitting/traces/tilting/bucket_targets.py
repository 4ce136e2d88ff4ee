"""The buckets of the envelope, as targets that a model is tilted toward.

Their values come from samples as long as the trace. Their derivatives by the flows between regimes
come from a fluid queue in which each regime has one phase for its gap, and one for its work.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.fitting.traces.tilting.calibration import Linearization
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.queues.solvers.fluid.riccati import Fluid, Stage
from kronmap.traces.statistics.envelope import BUCKET_FLOOR, DRAINS, LONGEST, TAIL, Load
from kronmap_kernels.threads import parallel_map

_SHARPNESS = 8  # The order of the Erlang time that stands for the percentile.
_SHORTEST = 1e-3  # Of a column's mean: a regime's mean time is at least this.
_SHUFFLED = 32 / LONGEST  # The chance that a row of a forgetful model draws its regime afresh.

_TOO_HIGH = 2.4  # The weight of a figure that is too high...
_TOO_LOW = 3.4  # ...and of one that would ask for too few servers.


def lopsided(errors: Array) -> tuple[Array, Array]:
    """Return the envelope's residuals and slopes. They are too noisy to be cubed."""
    slopes = np.where(errors < 0, _TOO_LOW, _TOO_HIGH)
    return errors * slopes, slopes


def forgetful(draft: Draft) -> Draft:
    """Return the model with its memory cut to well within the longest sample."""
    shares = draft.flows.rows
    shuffled = (1 - _SHUFFLED) * draft.flows.matrix + _SHUFFLED * np.outer(shares, shares)
    return replace(draft, flows=Joint(shuffled, shares, shares))


class _BucketSolution(NamedTuple):
    flows: Array
    values: Array
    slopes: Array


def _stage(means: Array, shares: Array) -> Stage:
    means = np.maximum(means / (shares @ means), _SHORTEST)
    rates = np.diag((shares @ means) / means)
    return Stage(np.eye(len(means)), -rates, rates, 0 * rates)


class RoughFluid:
    """The buckets of a model's regimes, under any flows with the same shares."""

    def __init__(self, draft: Draft, load: Load) -> None:
        self._shares = draft.flows.rows
        pairs = zip(draft.mixes, draft.columns, strict=True)
        means = np.column_stack([mix.conditional() @ column.means for mix, column in pairs])
        gaps, works = load.series(means, self._shares @ means)
        self._gap = _stage(gaps, self._shares)
        self._works = [_stage(work, self._shares) for work in works]
        self._last: _BucketSolution | None = None

    def __call__(self, flows: Array) -> _BucketSolution:
        """Return the logarithmic figures, and their derivatives. A failure gives NaN."""
        if self._last is None or self._last.flows is not flows:
            self._last = self._solve(flows, with_slopes=True)
        return self._last

    def values(self, flows: Array) -> Array:
        """Return the figures alone, which takes half the time."""
        return self._solve(flows, with_slopes=False).values

    def _solve(self, flows: Array, *, with_slopes: bool) -> _BucketSolution:
        shares = self._shares[:, None]
        values = np.full((len(self._works), len(DRAINS), 2), np.nan)
        slopes = np.zeros((*values.shape, *flows.shape))

        def solve(case: tuple[int, ...]) -> None:
            gap = self._gap.scaled(DRAINS[case[1]])
            with suppress(ConvergenceError, np.linalg.LinAlgError):
                fluid = Fluid(gap, self._works[case[0]], flows / shares, self._shares, 1e-6)
                guess = 2 * fluid.wait_norm(3) + BUCKET_FLOOR
                tail, by_tail = fluid.smooth_quantile(TAIL, guess, _SHARPNESS)
                if with_slopes:
                    slopes[case] = fluid.mean_gradient(), by_tail()
                values[case] = max(fluid.mean_wait(), 0), tail

        parallel_map(solve, list(np.ndindex(values.shape[:2])))
        values += BUCKET_FLOOR
        slopes /= values[..., None, None] * shares
        return _BucketSolution(
            flows, np.log(values), np.nan_to_num(slopes).reshape(values.size, -1)
        )


@dataclass(frozen=True)
class Buckets:
    """An `Aim`. The figures are the fluid's, plus the `offsets` that samples have shown."""

    fluid: RoughFluid
    offsets: Array
    wanted: Array
    weights: Array

    def __call__(self, flows: Array, means: Array) -> Linearization:
        solved = self.fluid(flows)
        slopes = solved.slopes * self.weights.reshape(-1, 1)
        return Linearization(
            np.ravel((solved.values + self.offsets - self.wanted) * self.weights),
            lambda change, _: slopes @ change.ravel(),
            lambda pull: ((pull @ slopes).reshape(flows.shape), np.zeros_like(means)),
            lopsided,
        )
