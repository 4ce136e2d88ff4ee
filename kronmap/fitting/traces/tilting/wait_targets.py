"""Waits that a fit is tilted toward: their mean and their tail, over a range of loads."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.fitting.traces.tilting.calibration import Linear
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.columns import Branches
from kronmap.queues.theory.fluid import Fluid, Stage
from kronmap.queues.theory.regime_stages import reduced_stage
from kronmap.traces.statistics.replay import relative_error, replay
from kronmap_kernels.threads import parallel_map

UTILIZATIONS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9)
# The logarithmic errors that count as one unit. A finite trace says least about the heaviest load.
_MEAN_UNITS = np.array([0.2, 0.15, 0.06, 0.08, 0.045, 0.15])
_TAIL_UNITS = np.array([np.inf, np.inf, 0.11, np.inf, 0.105, np.inf])
_OTHER_WORK = np.array([np.inf, np.inf, 1.4, 1.4, 1.4, np.inf])  # Eases them for further works.
_MISSED = np.log([1.5] * 5 + [2.5])  # Beyond these a fit reports that it missed a mean.
_SHORT_WAIT = 0.04  # Of the mean work: the ratio of waits below this does not matter.
TAIL = 0.05
_SHARPNESS = 24  # The order of the Erlang time that stands for the quantile.
_ORDER = 3  # Phases for each regime while tilting; a simulation corrects what they miss.
_SIMULATED_ROWS = 2**18
_SHUFFLED = 64 / _SIMULATED_ROWS  # The chance that a row of that run draws its regime afresh.
_DRAWN_WORK = 2**23


class Replayed(NamedTuple):
    """For each work and utilization, in units of the mean work: the waits of one server."""

    gap: int
    works: Sequence[int | None]  # None stands for exponential work.
    means: Array
    errors: Array  # Relative, of the means.
    quantiles: Array  # At `1 - TAIL`.


def replayed_waits(
    values: Array, gap: int, works: Sequence[int | None], most: int = 16
) -> Replayed:
    """Replay rows. Exponential work is drawn up to `most` times, as one draw can be 30 % off."""
    gaps, rng, found = values[:, gap] / values[:, gap].mean(), np.random.default_rng(0), []
    for k in works:
        draws = (
            values[None, :, k]
            if k is not None
            else rng.exponential(size=(min(most, _DRAWN_WORK // len(gaps) + 1), len(gaps)))
        )
        draws = draws / draws.mean(axis=1, keepdims=True)
        for utilization in UTILIZATIONS:
            waits = np.concatenate([replay(gaps / utilization, work) for work in draws])
            found.append(
                (
                    waits.mean(),
                    relative_error(waits),
                    np.quantile(waits[:: len(waits) // 2**15 + 1], 1 - TAIL),
                )
            )
    return Replayed(gap, works, *map(np.array, zip(*found, strict=True)))


class Waits:
    """The target of one model. Residuals are those of all means, then those of all tails."""

    def __init__(self, draft: Draft, wanted: Replayed) -> None:
        gap, works = wanted.gap, wanted.works
        self._shares, self._works = draft.flows.rows, works
        self._guesses = wanted.quantiles + _SHORT_WAIT
        self._wanted = np.append(wanted.means, wanted.quantiles)
        eased = np.concatenate([np.ones(len(UTILIZATIONS)), np.tile(_OTHER_WORK, len(works) - 1)])
        self._units = np.append(
            np.resize(_MEAN_UNITS, len(eased)), np.resize(_TAIL_UNITS, len(eased))
        ) * np.tile(eased, 2)
        stages = {k: self._stage(draft, k) for k in (gap, *works)}
        self._cases = [(stages[gap].scaled(1 / u), stages[k]) for k in works for u in UTILIZATIONS]
        self._last: tuple[Array, Array, Array] | None = None
        # Short waits feel the fine shape of the branches, but are quick to simulate; long ones
        # are the other way round. The two are compared on a chain that forgets within the run.
        flows = draft.flows
        shuffled = (1 - _SHUFFLED) * flows.matrix + _SHUFFLED * np.outer(flows.rows, flows.rows)
        quick = replace(draft, flows=Joint(shuffled, flows.rows, flows.rows))
        solved = self._solve(quick.flows.matrix)[0]
        drawn = replayed_waits(quick.model().sample(_SIMULATED_ROWS, rng=0), gap, works, 1)
        simulated = np.append(drawn.means, drawn.quantiles)
        precise = np.tile(drawn.errors * drawn.means < 0.06 * (drawn.means + _SHORT_WAIT), 2)
        self._offsets = np.where(precise, simulated - solved, 0.0)
        self._usable = np.isfinite(solved) & (
            np.abs(self._offsets) < 0.5 * (simulated + _SHORT_WAIT)
        )
        # What the fluid cannot follow is not tilted, but still counts in the choice of a start.
        self._fixed = np.where(precise, simulated, self._wanted)

    def _stage(self, draft: Draft, k: int | None) -> Stage:
        if k is None:
            return reduced_stage(Branches([1.0], [1]), np.ones((len(self._shares), 1)), 1, 1.0)
        mean = draft.columns[k].means @ draft.mixes[k].columns
        return reduced_stage(
            draft.columns[k], draft.mixes[k].conditional(), _ORDER, 10 / mean
        ).scaled(1 / mean)

    def _solve(self, flows: Array) -> tuple[Array, Array]:
        """Return the means and tails, and their derivatives by the flows."""
        cases, shares = len(self._cases), self._shares[:, None]
        values, slopes = np.full(2 * cases, np.nan), np.zeros((2 * cases, *flows.shape))

        def one(i: int) -> None:
            try:
                fluid = Fluid(*self._cases[i], flows / shares, self._shares, 1e-6)
                values[i], slopes[i] = fluid.mean_wait(), fluid.mean_gradient()
                if self._units[cases + i] < np.inf:
                    values[cases + i], slopes[cases + i] = fluid.smooth_quantile(
                        TAIL, self._guesses[i], _SHARPNESS
                    )
            except (ConvergenceError, np.linalg.LinAlgError):
                return  # The values stay NaN, which no step accepts.

        if self._last is None or self._last[0] is not flows:
            parallel_map(one, np.flatnonzero(self._units[:cases] < np.inf).tolist())
            self._last = flows, values, (slopes / shares).reshape(2 * cases, -1)
        return self._last[1:]

    def __call__(self, flows: Array, means: Array) -> Linear:
        values, slopes = self._solve(flows)
        values = (
            np.where(self._usable, np.maximum(values + self._offsets, 0), self._fixed) + _SHORT_WAIT
        )
        slopes = slopes * (self._usable / (values * self._units))[:, None]
        return Linear(
            np.log(values / (self._wanted + _SHORT_WAIT)) / self._units,
            lambda change, _: slopes @ change.ravel(),
            lambda pull: ((pull @ slopes).reshape(flows.shape), np.zeros_like(means)),
        )

    def misses(self, draft: Draft, names: Sequence[str]) -> list[str]:
        """Name the worst mean wait for each kind of work, if it is off."""
        units = np.where(self._units < np.inf, self._units, 0)
        errors, texts = (
            (self(draft.flows.matrix, np.zeros(0)).residuals * units)[: len(self._cases)],
            [],
        )
        for k, logs in zip(self._works, errors.reshape(len(self._works), -1), strict=True):
            i = int(np.argmax(np.abs(logs) / _MISSED))
            if abs(logs[i]) > _MISSED[i]:
                work = "exponential work" if k is None else f"{names[k]!r} as the work"
                texts.append(
                    f"With {work}, one server at utilization {UTILIZATIONS[i]} has about "
                    f"{np.exp(logs[i]):.2g} times the mean wait of the replayed trace."
                )
        return texts
