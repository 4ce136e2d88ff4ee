"""An MDMAP's gap and work as the two stages of a fluid, in the smallest form that applies."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.linalg.markov.small_chains import is_rates, off_diagonal, small_stationary
from kronmap.models.distributions.mixtures import BranchMixture, Erlangs
from kronmap.models.distributions.phase_type import ME
from kronmap.models.mdmap.columns import Branches, Column
from kronmap.models.mdmap.couplings.base import StateChain
from kronmap.models.mdmap.couplings.explicit import explicit_chain
from kronmap.models.mdmap.couplings.regime_form import RegimeForm
from kronmap.models.mdmap.model import MDMAP, chain_of
from kronmap.queues.solvers.fluid.markovian import solve_fluid
from kronmap.queues.solvers.fluid.regime_stages import reduced_stage
from kronmap.queues.solvers.fluid.riccati import Fluid, Stage
from kronmap.queues.solvers.fluid.times import Classes
from kronmap.queues.solvers.lindley.recursion import LindleyWalk, RegimeTime

MOST_PHASES = 3000  # Of a stage; the Riccati equation then takes a few minutes.
_FASTEST = 30  # Over the mean work: the finest detail that a wait feels.


class FluidStages(NamedTuple):
    """The arguments of a `Fluid`, and the classes at its nodes."""

    gap: Stage
    work: Stage
    P: Array
    flow: Array
    classes: Classes

    @property
    def sizes(self) -> tuple[int, int]:
        """The phases of the gap, and those of the work."""
        return len(self.gap.A), len(self.work.A)

    def solve(self) -> Fluid:
        """Return the stationary fluid."""
        return solve_fluid(self.gap, self.work, self.P, self.flow)


def require_phases(count: int) -> None:
    """Refuse a stage that is too large to solve."""
    if count > MOST_PHASES:
        raise TooLargeError(
            f"This queue needs {count:,} phases or more; the solver's limit is {MOST_PHASES:,}."
        )


def renewal_stage(distribution: Any, nodes: int) -> Stage:
    """Return a PH or ME as a stage that leaves each node where it is."""
    require_phases(nodes * distribution.order)
    parts = (
        distribution.alpha[None],
        dense(distribution.A),
        distribution.exit_rates[:, None],
        [[distribution.mass_at_zero]],
    )
    return Stage(*(np.kron(np.eye(nodes), part) for part in parts))


def class_labels(column: Column) -> tuple[list[str], Array]:
    """Return a column's classes, and the class of each state: its constant, or else itself."""
    if not isinstance(column, Branches) or column.kind == "continuous":
        return [str(state) for state in range(column.states)], np.arange(column.states)
    values, codes = np.unique(column.means, return_inverse=True)
    return [column.labels[int(v)] if column.labels else f"{v:.15g}" for v in values], codes


def _backwards(starts: Array, A: Array, ends: Array, zeros: Array) -> Stage:
    """Return the stage from one node to each regime, given each regime's share of the starts."""
    if not is_rates(starts, off_diagonal(A), ends):
        return Stage(ends[None], A.T, starts.T, zeros[None])
    # Scaled by the time in each phase, the reversed phases are a Markov chain again.
    times = Elimination(moves_of(A), ends).left(starts.sum(axis=0))
    used = np.flatnonzero(times > 0)
    times = times[used]
    reverse = A[np.ix_(used, used)].T * times / times[:, None]
    return Stage((ends[used] * times)[None], reverse, starts.T[used] / times[:, None], zeros[None])


def _column_stage(column: Column, order: int) -> Stage:
    """Return a column as a stage from its states to its exits."""
    enter, A, leave = column.compact_phases(order)
    return Stage(enter, A, leave, column.port_moments(0) * (enter.sum(axis=1) < 0.5)[:, None])


class _StageLayout(NamedTuple):
    """The stage of each column before scaling, and what joins them to a fluid.

    `at_arrival` and `at_departure` give, for each node, the state of the column of the classes.
    """

    stages: list[Stage]
    P: Array
    flow: Array
    at_arrival: Array | None = None
    at_departure: Array | None = None


class WorkloadStages(ABC):
    """The stages of one workload, at any order of approximation.

    Args:
        columns: The columns that matter: the gap first.
        weights: The columns that make up the work, with their weights.
        service: In their place, an independent distribution.
        by: The column of the classes.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        weights: Mapping[int, float],
        service: object,
        by: int | None,
    ) -> None:
        if service is not None and not isinstance(service, ME):
            raise TooLargeError(
                "Only a PH, an ME or a mixture of branches can be solved as the work."
            )
        self._columns = columns
        self._weights = weights
        self._service = service
        self._by = by

    @abstractmethod
    def _layout(
        self, order: int, factors: Mapping[int, float], mean_work: float
    ) -> _StageLayout: ...

    def walk(self, gap_factor: float, work_factor: float) -> LindleyWalk:
        """Return the workload for a lattice."""
        raise TooLargeError("A lattice needs regimes, and columns of branches.")

    def exact_at(self, order: int) -> bool:
        """Tell whether no branch needs a stand-in at this order."""
        used = [self._columns[k] for k in (0, *self._weights)]
        orders = [c.orders[c.means > 0].max(initial=0) for c in used if isinstance(c, Branches)]
        return bool(max(orders, default=0) <= order)

    def at(
        self, order: int, gap_factor: float, work_factor: float, mean_work: float
    ) -> FluidStages:
        """Return the stages. `mean_work` is after scaling."""
        factors = self._factors(gap_factor, work_factor)
        layout = self._layout(order, factors, mean_work)
        gap, *parts = map(Stage.scaled, layout.stages, factors.values())
        if self._service is not None:
            parts.append(renewal_stage(self._service, gap.leave.shape[1]).scaled(work_factor))
        require_phases(sum(len(part.A) for part in parts))
        work = reduce(Stage.then, parts)
        classes = {
            label: (layout.at_arrival @ own, layout.at_departure @ own)
            for label, own in self._classes().items()
        }
        return FluidStages(gap, work, layout.P[: work.leave.shape[1]], layout.flow, classes)

    def _factors(self, gap_factor: float, work_factor: float) -> dict[int, float]:
        return {0: gap_factor} | {k: weight * work_factor for k, weight in self._weights.items()}

    def _classes(self) -> dict[str, Array]:
        """Return the states of each class, as a mask."""
        if self._by is None:
            return {}
        labels, codes = class_labels(self._columns[self._by])
        return {label: codes == c for c, label in enumerate(labels)}


class _OnRegimes(WorkloadStages):
    """The stages of a workload whose nodes are its regimes."""

    def __init__(
        self,
        columns: Sequence[Column],
        regimes: RegimeForm,
        weights: Mapping[int, float],
        service: object,
        by: int | None,
    ) -> None:
        require_phases(len(regimes.P) * len(regimes.points))
        self._P, self._mixes, _ = regimes.flat()
        self._shares = small_stationary(self._P, "The regime chain")
        if isinstance(service, BranchMixture):  # It is one more column, alike in all regimes.
            weights = {len(columns): 1.0}
            columns = [*columns, Branches(service.means, service.orders)]
            self._mixes.append(np.tile(service.weights, (len(self._P), 1)))
            service = None
        super().__init__(columns, weights, service, by)

    def walk(self, gap_factor: float, work_factor: float) -> LindleyWalk:
        times = []
        for k, factor in self._factors(gap_factor, work_factor).items():
            column = self._columns[k]
            if self._service is not None or not isinstance(column, Branches):
                return super().walk(gap_factor, work_factor)
            times.append(RegimeTime(Erlangs(column.means * factor, column.orders), self._mixes[k]))
        classes = {
            label: self._mixes[self._by or 0] @ own for label, own in self._classes().items()
        }
        return LindleyWalk(self._P, self._shares, times[0], times[1:], classes)

    def _layout(self, order: int, factors: Mapping[int, float], mean_work: float) -> _StageLayout:
        last = list(factors)[-1]
        stages = [
            self._stage(k, order, k == last, _FASTEST * factor / mean_work)
            for k, factor in factors.items()
        ]
        forgets = len(stages[0].enter) == 1
        onward = np.ones((len(self._P), 1)) if forgets else self._P
        classes = None if self._by is None else self._mixes[self._by]
        return _StageLayout(stages, onward, self._shares, classes, classes)

    def _stage(self, k: int, order: int, is_last: bool, fastest: float) -> Stage:
        P = self._P
        mixes = self._mixes[k]
        enter, A, leave, instant = _column_stage(self._columns[k], 2 * order)
        starts = mixes @ enter
        zeros = mixes @ instant.sum(axis=1)
        ends = leave.sum(axis=1)

        # With independent rows, the regime need not be known before the gap or after the work,
        # so all regimes share one copy of the phases; those of the gap run backwards.
        independent = np.allclose(P, P[0], rtol=1e-13, atol=0)
        shared = independent and len(A) <= max(len(P) * order, 200)
        if shared and k == 0:
            return _backwards(starts * P[0][:, None], A, ends, zeros * P[0])
        if shared and is_last and self._by is None:
            return Stage(starts, A, ends[:, None], zeros[:, None])

        require_phases(len(P) * min(order, len(A)) if mixes.min() > 0 else len(P))
        stage = reduced_stage(self._columns[k], mixes, order, fastest)
        require_phases(len(stage.A))
        return stage


class _OnPorts(WorkloadStages):
    """The columns run one after the other, and the nodes hold the ports of all the others."""

    def __init__(
        self, chain: StateChain, weights: Mapping[int, float], service: object, by: int | None
    ) -> None:
        super().__init__(chain.columns, weights, service, by)
        self._chain = explicit_chain(chain)

    def _layout(self, order: int, factors: Mapping[int, float], mean_work: float) -> _StageLayout:
        coupling = self._chain.coupling
        sizes = [
            coupling.memory,
            *map(len, coupling.entries),
        ]  # Of the nodes' axes, as they change.
        require_phases(math.prod(sizes))

        def spread_over(k: int, matrix: Array) -> Array:
            before = np.eye(math.prod(sizes[: k + 1]))
            after = np.eye(math.prod(sizes[k + 2 :]))
            return np.kron(np.kron(before, matrix), after)

        def states_of(k: int) -> Array:
            axes: list[Array] = [np.ones((n, 1)) for n in sizes]
            axes[k + 1] = np.eye(self._columns[k].states)[coupling.entries[k]]
            return reduce(np.kron, axes)

        stages = []
        classes = []
        for k in factors:
            enter, A, leave, instant = _column_stage(self._columns[k], 2 * order)
            require_phases(math.prod(sizes) // sizes[k + 1] * len(A))
            used = coupling.entries[k]
            stages.append(
                Stage(*(spread_over(k, M) for M in (enter[used], A, leave, instant[used])))
            )
            sizes[k + 1] = leave.shape[1]
            if self._by is not None:
                classes.append(states_of(self._by))

        P = dense(coupling.ports)
        flow = self._chain.vector @ stages[0].moves()
        if self._by is None:
            return _StageLayout(stages, P, flow)
        to_exits = self._columns[self._by].port_moments(0)[coupling.entries[self._by]]
        return _StageLayout(
            stages, spread_over(self._by, to_exits) @ P, flow, classes[0], classes[-1]
        )


def workload_stages(
    model: MDMAP, weights: Mapping[int, float], service: object, by: int | None
) -> WorkloadStages:
    """Return the stages on the model's regimes if it has any, and else on its ports."""
    chain = chain_of(model)
    regimes = chain.as_regimes()
    if by is not None and by in (0, *weights):
        regime_fixes_class = regimes is not None and regimes.mixes[by].max(axis=1).min() == 1
        if not regime_fixes_class:
            raise TooLargeError(
                "Classes of the gap or the work itself cannot be solved for this coupling."
            )
    if regimes is None:
        return _OnPorts(chain, weights, service, by)
    return _OnRegimes(model.columns, regimes, weights, service, by)
