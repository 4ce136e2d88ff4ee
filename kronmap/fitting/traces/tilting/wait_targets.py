"""Waits that a fit is tilted toward: their mean and their tail, over a range of loads.

The model's waits, and their derivatives by the flows between regimes, come from a fluid queue in
which each regime's branches are reduced to a few phases. A simulation corrects what that misses.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.fitting.traces.replayed import TAIL, Replayed, replayed_waits
from kronmap.fitting.traces.tilting.calibration import Linear
from kronmap.fitting.traces.tilting.draft import Draft
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.models.mdmap.columns import Branches
from kronmap.queues.theory.fluid import Fluid, Stage
from kronmap.queues.theory.regime_stages import reduced_stage
from kronmap_kernels.threads import parallel_map


class _Closeness(NamedTuple):
    """How closely the waits at one load are matched.

    Attributes:
        mean: The logarithmic error of the mean that counts as one unit.
        tail: The same for the quantile; None if that is not matched.
        eased: Multiplies both for a second work; None if that is not matched at this load.
        missed: The ratio of the means beyond which the fit reports a miss.
    """

    mean: float
    tail: float | None = None
    eased: float | None = None
    missed: float = 1.5


_CLOSENESS = {
    0.2: _Closeness(0.2),
    0.35: _Closeness(0.15),
    0.5: _Closeness(0.06, tail=0.11, eased=1.4),
    0.65: _Closeness(0.08, eased=1.4),
    0.8: _Closeness(0.045, tail=0.105, eased=1.4),
    0.9: _Closeness(0.15, missed=2.5),  # A finite trace says least about the heaviest load.
}
_SHORT_WAIT = 0.04  # Of the mean work: the ratio of waits below this does not matter.
_SHARPNESS = 24  # The order of the Erlang time that stands for the quantile.
_ORDER = 3  # Phases for each regime while tilting.
_SIMULATED_ROWS = 2**18
_SHUFFLED = 64 / _SIMULATED_ROWS  # The chance that a row of that run draws its regime afresh.


@dataclass(frozen=True)
class WaitTarget:
    """One replayed figure that the model should match, and how closely.

    Attributes:
        case: The place of its work and load in `Replayed.waits`.
        is_tail: Whether it is the quantile, and not the mean.
        unit: The logarithmic error that counts as one.
    """

    case: int
    is_tail: bool
    unit: float

    def value(self, replayed: Replayed) -> float:
        """Return this figure of some replay."""
        wait = replayed.waits[self.case]
        if self.is_tail:
            return wait.quantile
        return wait.mean


class _Linearised(NamedTuple):
    """Each target's value under some flows, and its derivatives by them."""

    flows: Array
    values: Array
    slopes: Array


def _targets(wanted: Replayed) -> list[WaitTarget]:
    targets = []
    for case, wait in enumerate(wanted.waits):
        closeness = _CLOSENESS[wait.utilization]
        factor = 1.0 if wait.work == wanted.works[0] else closeness.eased
        if factor is None:
            continue
        targets.append(WaitTarget(case, False, closeness.mean * factor))
        if closeness.tail is not None:
            targets.append(WaitTarget(case, True, closeness.tail * factor))
    return targets


def _stage(draft: Draft, k: int | None) -> Stage:
    """Return a column, or exponential work, as a stage of mean 1."""
    if k is None:
        return reduced_stage(Branches([1.0], [1]), np.ones((len(draft.flows.rows), 1)), 1, 1.0)
    mean = draft.columns[k].means @ draft.mixes[k].columns
    stage = reduced_stage(draft.columns[k], draft.mixes[k].conditional(), _ORDER, 10 / mean)
    return stage.scaled(1 / mean)


class Waits:
    """The wait targets of one model, as an `Aim` with one residual for each."""

    def __init__(self, draft: Draft, wanted: Replayed) -> None:
        self._replayed = wanted
        self._targets = _targets(wanted)
        self._wanted = np.array([target.value(wanted) for target in self._targets])
        self._units = np.array([target.unit for target in self._targets])
        self._shares = draft.flows.rows
        self._stages = {k: _stage(draft, k) for k in (wanted.gap, *wanted.works)}
        self._last: _Linearised | None = None
        self._correct_by_simulation(draft)

    def _correct_by_simulation(self, draft: Draft) -> None:
        """Measure what the reduction misses, on a chain that forgets within the simulated run.

        Short waits feel the fine shape of the branches, but are quick to simulate; long ones are
        the other way round.
        """
        shares = self._shares
        shuffled = (1 - _SHUFFLED) * draft.flows.matrix + _SHUFFLED * np.outer(shares, shares)
        forgetful = replace(draft, flows=Joint(shuffled, shares, shares))
        solved = self._solve(forgetful.flows.matrix).values
        rows = forgetful.model().sample(_SIMULATED_ROWS, rng=0)
        drawn = replayed_waits(rows, self._replayed.gap, self._replayed.works, 1)
        simulated = np.array([target.value(drawn) for target in self._targets])
        waits = [drawn.waits[target.case] for target in self._targets]
        precise = [wait.error * wait.mean < 0.06 * (wait.mean + _SHORT_WAIT) for wait in waits]
        self._offsets = np.where(precise, simulated - solved, 0.0)
        near = np.abs(self._offsets) < 0.5 * (simulated + _SHORT_WAIT)
        self._usable = np.isfinite(solved) & near
        # What the fluid cannot follow is not tilted, but still counts in the choice of a start.
        self._fixed = np.where(precise, simulated, self._wanted)
        self._simulated = np.array(precise)

    def _solve(self, flows: Array) -> _Linearised:
        if self._last is not None and self._last.flows is flows:
            return self._last
        shares = self._shares[:, None]
        values = np.full(len(self._targets), np.nan)
        slopes = np.zeros((len(self._targets), *flows.shape))

        def solve_case(case: int) -> None:
            wait = self._replayed.waits[case]
            gap = self._stages[self._replayed.gap].scaled(1 / wait.utilization)
            # On failure the values stay NaN, which no step accepts.
            with suppress(ConvergenceError, np.linalg.LinAlgError):
                fluid = Fluid(gap, self._stages[wait.work], flows / shares, self._shares, 1e-6)
                for i, target in enumerate(self._targets):
                    if target.case == case and target.is_tail:
                        guess = wait.quantile + _SHORT_WAIT
                        values[i], slopes[i] = fluid.smooth_quantile(TAIL, guess, _SHARPNESS)
                    elif target.case == case:
                        slopes[i] = fluid.mean_gradient()
                        values[i] = fluid.mean_wait()

        parallel_map(solve_case, sorted({target.case for target in self._targets}))
        self._last = _Linearised(flows, values, (slopes / shares).reshape(len(values), -1))
        return self._last

    def __call__(self, flows: Array, means: Array) -> Linear:
        solved = self._solve(flows)
        corrected = np.maximum(solved.values + self._offsets, 0)
        values = np.where(self._usable, corrected, self._fixed) + _SHORT_WAIT
        slopes = solved.slopes * (self._usable / (values * self._units))[:, None]
        return Linear(
            np.log(values / (self._wanted + _SHORT_WAIT)) / self._units,
            lambda change, _: slopes @ change.ravel(),
            lambda pull: ((pull @ slopes).reshape(flows.shape), np.zeros_like(means)),
        )

    def misses(self, draft: Draft, names: Sequence[str]) -> list[str]:
        """Name the worst mean wait for each kind of work, if it is off."""
        errors = self(draft.flows.matrix, np.zeros(0)).residuals * self._units
        worst = dict.fromkeys(self._replayed.works, 1.0)
        texts = {}
        for target, error in zip(self._targets, errors, strict=True):
            wait = self._replayed.waits[target.case]
            excess = abs(error) / np.log(_CLOSENESS[wait.utilization].missed)
            if target.is_tail or not excess > worst[wait.work]:
                continue
            worst[wait.work] = excess
            if wait.work is None:
                work = "exponential work"
            else:
                work = f"{names[wait.work]!r} as the work"
            texts[wait.work] = (
                f"With {work}, one server at utilization {wait.utilization} has about "
                f"{np.exp(error):.2g} times the mean wait of the replayed trace."
            )
        unknown = ~(np.isfinite(errors) & (self._usable | self._simulated))
        cases = {self._targets[i].case for i in np.flatnonzero(unknown)}
        loads = sorted({self._replayed.waits[case].utilization for case in cases})
        if not loads:
            return list(texts.values())
        unsolved = f"The wait at utilization {loads[0]} could not be solved, so it was not matched."
        return [*texts.values(), unsolved]
