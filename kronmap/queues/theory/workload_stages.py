"""An MDMAP's gap and work as the two stages of a fluid, in the smallest form that applies."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.markov.chains import small_stationary
from kronmap.models.distributions.mixtures import Erlangs
from kronmap.models.mdmap.columns import Branches, Column
from kronmap.models.mdmap.model import MDMAP
from kronmap.queues.fluid_queue import Classes
from kronmap.queues.theory.fluid import Stage
from kronmap.queues.theory.lindley import Timing, Walk
from kronmap.queues.theory.regime_stages import reduced_stage

MOST_PHASES = 3000  # Of a stage; the Riccati equation then takes a few minutes.
_FASTEST = 30  # Over the mean work: the finest detail that a wait feels.


class Staged(NamedTuple):
    """The arguments of a `Fluid`, and the classes at its nodes."""

    gap: Stage
    work: Stage
    P: Array
    flow: Array
    classes: Classes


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
        distribution._exits[:, None],
        [[distribution._zero]],
    )
    return Stage(*(np.kron(np.eye(nodes), part) for part in parts))


def class_labels(column: Column) -> tuple[list[str], Array]:
    """Return a column's classes, and the class of each state: its constant, or else itself."""
    if not isinstance(column, Branches) or column.kind == "continuous":
        return [str(state) for state in range(column.states)], np.arange(column.states)
    values, codes = np.unique(column.means, return_inverse=True)
    return [column.labels[int(v)] if column.labels else f"{v:.15g}" for v in values], codes


def _column_stage(column: Column, order: int) -> Stage:
    """Return a column as a stage from its states to its exits."""
    enter, A, leave = column.compact_phases(order)
    return Stage(enter, A, leave, column.port_moments(0) * (enter.sum(axis=1) < 0.5)[:, None])


class WorkloadStages:
    """The stages of one workload, at any order of approximation.

    Args:
        model: The columns that matter: the gap first.
        weights: The columns that make up the work, with their weights.
        service: In their place, an independent distribution.
        by: The column of the classes.
    """

    def __init__(
        self, model: MDMAP, weights: Mapping[int, float], service: Any, by: int | None
    ) -> None:
        self._model, self._weights, self._service, self._by = model, dict(weights), service, by
        self._columns, self._regimes = list(model.columns), model._chain.as_regimes()
        if self._regimes is not None:
            P, mixes = self._regimes
            require_phases(len(P))
            self._shares = small_stationary(P, "The regime chain")
            if hasattr(service, "means"):  # A mixture is one more column, alike in all regimes.
                self._weights, self._service = {len(mixes): 1.0}, None
                self._columns.append(Branches(service.means, service.orders))
                mixes.append(np.tile(service.weights, (len(P), 1)))
        if self._service is not None and not hasattr(service, "alpha"):
            raise TooLargeError(
                "Only a PH, an ME or a mixture of branches can be solved as the work."
            )
        if by in (0, *weights) and (
            self._regimes is None or self._regimes[1][by].max(axis=1).min() < 1
        ):
            raise TooLargeError(
                "Classes of the gap or the work itself cannot be solved for this coupling."
            )

    def exact_at(self, order: int) -> bool:
        """Tell whether no branch needs a stand-in at this order."""
        used: list[Any] = [self._columns[k] for k in (0, *self._weights)]
        return all(
            c.orders[c.means > 0].max(initial=0) <= order for c in used if isinstance(c, Branches)
        )

    def walk(self, gap_factor: float, work_factor: float) -> Walk | None:
        """Return the workload for a lattice, if it has regimes and its columns have branches."""
        factors = self._factors(gap_factor, work_factor)
        columns: list[Any] = [self._columns[k] for k in factors]
        if (
            self._regimes is None
            or self._service is not None
            or not all(isinstance(c, Branches) for c in columns)
        ):
            return None
        P, mixes = self._regimes
        gap, *works = (
            Timing(Erlangs(column.means * factor, column.orders), mixes[k])
            for column, (k, factor) in zip(columns, factors.items(), strict=True)
        )
        classes = {label: mixes[self._by or 0] @ own for label, own in self._classes().items()}
        return Walk(P, self._shares, gap, works, classes)

    def _factors(self, gap_factor: float, work_factor: float) -> dict[int, float]:
        return {0: gap_factor} | {k: weight * work_factor for k, weight in self._weights.items()}

    def _classes(self) -> dict[str, Array]:
        """Return the states of each class, as a mask."""
        if self._by is None:
            return {}
        labels, codes = class_labels(self._columns[self._by])
        return {label: codes == c for c, label in enumerate(labels)}

    def at(self, order: int, gap_factor: float, work_factor: float, mean_work: float) -> Staged:
        """Return the stages. `mean_work` is after scaling."""
        factors = self._factors(gap_factor, work_factor)
        stages, P, flow, states = (
            self._on_ports(order)
            if self._regimes is None
            else self._on_regimes(order, factors, mean_work)
        )
        stages = [
            stage.scaled(factor) for stage, factor in zip(stages, factors.values(), strict=True)
        ]
        if self._service is not None:
            stages.append(
                renewal_stage(self._service, stages[0].leave.shape[1]).scaled(work_factor)
            )
        require_phases(sum(len(stage.A) for stage in stages[1:]))
        classes = {k: (states[0] @ own, states[1] @ own) for k, own in self._classes().items()}
        work = reduce(Stage.then, stages[1:])
        return Staged(stages[0], work, P[: work.leave.shape[1]], flow, classes)

    def _on_regimes(
        self, order: int, factors: Mapping[int, float], mean_work: float
    ) -> tuple[list[Stage], Array, Array, Sequence[Array]]:
        assert self._regimes is not None
        (P, mixes), stages = self._regimes, []
        S, last = len(P), list(factors)[-1]
        # With independent rows, the regime need not be known before the gap or after the work,
        # so all regimes share one copy of the phases; those of the gap run backwards.
        independent = bool(np.allclose(P, P[0], rtol=1e-13, atol=0))
        for k, factor in factors.items():
            enter, A, leave, instant = _column_stage(self._columns[k], 2 * order)
            starts, zeros, ends = (
                mixes[k] @ enter,
                mixes[k] @ instant.sum(axis=1),
                leave.sum(axis=1),
            )
            shared = independent and len(A) <= max(S * order, 200)
            if shared and k == 0:
                stages.append(Stage(ends[None], A.T, starts.T * P[0], (zeros * P[0])[None]))
            elif shared and k == last and self._by is None:
                stages.append(Stage(starts, A, ends[:, None], zeros[:, None]))
            else:
                require_phases(S * min(order, len(A)) if mixes[k].min() > 0 else S)
                stages.append(
                    reduced_stage(self._columns[k], mixes[k], order, _FASTEST * factor / mean_work)
                )
                require_phases(len(stages[-1].A))
        onward = np.ones((S, 1)) if len(stages[0].enter) == 1 else P
        return stages, onward, self._shares, [] if self._by is None else [mixes[self._by]] * 2

    def _on_ports(self, order: int) -> tuple[list[Stage], Array, Array, Sequence[Array]]:
        """Run the columns one after the other; the nodes hold the ports of all the others."""
        chain = self._model._chain.explicit()._bind(self._model.columns)
        coupling, stages = chain.coupling, []
        sizes = [coupling.memory, *map(len, coupling.entries)]
        require_phases(math.prod(sizes))

        def spread(k: int, matrix: Array) -> Array:
            return np.kron(
                np.kron(np.eye(math.prod(sizes[: k + 1])), matrix),
                np.eye(math.prod(sizes[k + 2 :])),
            )

        def states(k: int) -> Array:
            others = [np.ones((n, 1)) for n in sizes]
            others[k + 1] = np.eye(self._columns[k].states)[coupling.entries[k]]
            return reduce(np.kron, others)  # type: ignore[arg-type]

        found = []
        for k in (0, *self._weights):
            enter, A, leave, instant = _column_stage(self._columns[k], 2 * order)
            require_phases(math.prod(sizes) // sizes[k + 1] * len(A))
            used = coupling.entries[k]
            stages.append(
                Stage(*(spread(k, part) for part in (enter[used], A, leave, instant[used])))
            )
            sizes[k + 1] = leave.shape[1]
            found += [] if self._by is None else [states(self._by)]
        P = dense(coupling.ports)
        if self._by is not None:
            P = (
                spread(
                    self._by, self._columns[self._by].port_moments(0)[coupling.entries[self._by]]
                )
                @ P
            )
        return stages, P, chain.vector @ stages[0].moves(), found[:1] + found[-1:]
