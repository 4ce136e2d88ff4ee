"""Gaps and work that come from the rows of a model, of several tenants, or of a trace."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError, TraceError, warn
from kronmap.linalg.arrays import Array, Seed, dense
from kronmap.linalg.memory import require_dense
from kronmap.models.description import model_in
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.clock import Clock
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.model import MDMAP, chain_of, without_clock
from kronmap.models.mdmap.tenants import Tenants, longest_clock, mean_gap
from kronmap.models.processes.process import MAP, as_process
from kronmap.queues.rules import Rules
from kronmap.queues.solvers.fluid.workload_stages import WorkloadStages, workload_stages
from kronmap.queues.sources.columns import (
    NamedColumns,
    Roles,
    Rows,
    estimated_patience,
    find_roles,
    models_of,
)
from kronmap.queues.sources.customers import (
    CUSTOMERS,
    Customers,
    Run,
    Setting,
    checked_count,
    mean_square,
)
from kronmap.queues.sources.drawn import CustomerSampler, Draw, Extent, needed_parts, regime_chains
from kronmap.queues.sources.replayed import Replayed, replayed_run, what_to_replay
from kronmap.traces.notes import caveats
from kronmap.traces.resolution import dithered
from kronmap.traces.trace import GAP, Trace, gap_column

_CONSTANT = 1e-7  # A smaller deviation, relative to the mean, is rounding.
_MOST_HELD = 2**23  # Customers that a search keeps, so as not to draw them again.


@dataclass(frozen=True)
class Workload:
    """A source of customers. Every load and number of servers sees the same ones, to compare.

    Attributes:
        columns: Those that the user named.
        roles: The rows, and what their columns mean.
        rules: How the queue treats them.
        parts: The models that are drawn from, or else...
        replayed: ...the trace that is served.
        mean_gap: That of all copies together.
        mean_load: The mean of the work times the servers that it holds.
        held: If it is not None, the last run is kept here.
    """

    columns: NamedColumns
    roles: Roles
    rules: Rules
    draw: Draw
    parts: Sequence[MDMAP]
    replayed: Replayed | None
    mean_gap: float
    mean_work: float
    mean_load: float
    held: dict[Extent | None, Run] | None = field(default=None, compare=False)

    @property
    def rows(self) -> Rows:
        """The model, the tenants or the trace."""
        return self.roles.rows

    @property
    def count(self) -> int:
        """The customers of a simulation."""
        return self.draw.customers

    @property
    def labels(self) -> tuple[str, ...]:
        """The classes."""
        return self.roles.labels

    @property
    def is_model(self) -> bool:
        """Whether the rows are drawn."""
        return self.replayed is None

    @property
    def is_endless(self) -> bool:
        """Whether customers come for ever, and not only for the length of a trace."""
        return self.is_model and not self.draw.is_stretch

    @property
    def clock(self) -> Clock | None:
        """The longest cycle, if a model has one."""
        return longest_clock(self.parts)

    @property
    def is_stationary(self) -> bool:
        """Whether the rows come from one model without a clock, which can be solved."""
        return isinstance(self.rows, MDMAP) and self.clock is None

    def holding(self, **changes: Any) -> "Workload":
        """Return the workload for a search, which runs it many times. `changes` alter its draw."""
        return replace(self, draw=self.draw._replace(**changes), held={})

    def from_source(self, source: Any, users: float = 1) -> "Workload":
        """Return the same columns of another model or trace, for so many times the users."""
        work, gap, by, plus = self.columns
        rules = replace(self.rules, copies=self.rules.copies * users)
        return replace(make_workload(source, work, gap, by, plus=plus, rules=rules), draw=self.draw)

    @cached_property
    def _drawn(self) -> CustomerSampler:
        return CustomerSampler(self.roles, self.rules, self.parts, self.mean_gap)

    @property
    def probe(self) -> Customers:
        """A few of a model's customers."""
        return self._drawn.probe

    def run(self, setting: Setting) -> Run:
        """Return the customers for a queue."""
        extent = self._drawn.extent(self.draw, setting) if self.is_model else None
        run = (self.held or {}).get(extent)
        if run is not None:
            return run
        if extent is not None:
            run = self._drawn.run(self.draw, extent)
        else:
            replayed = cast(Replayed, self.replayed)
            run = replayed_run(self.roles, replayed, self.rules.copies, self.draw.seed)
        if self.held is not None and (run.counted <= _MOST_HELD or run.condensed):
            run = run._replace(pieces=list(run.pieces))
            self.held.clear()
            self.held[extent] = run
        return run

    @cached_property
    def mean_square_work(self) -> float | None:
        """The second moment of the work, if a distribution or one column of a model tells it."""
        roles = self.roles
        if roles.service is not None:
            return mean_square(roles.service)
        if len(roles.weights) != 1 or not isinstance(roles.rows, MDMAP):
            return None
        ((column, weight),) = roles.weights.items()
        return float(weight**2 * roles.rows.marginal(column).moment(2))

    @property
    def has_constant_work(self) -> bool:
        """Whether a model gives every customer the same work."""
        model = cast(MDMAP, self.rows)
        laws: list[object] = [model.marginal(k) for k in self.roles.weights] or [self.roles.service]
        return all(
            isinstance(own, BranchMixture) and own.std() <= _CONSTANT * own.mean() for own in laws
        )

    @property
    def regimes(self) -> int:
        """The number of the model's regimes; 0 if it has none."""
        coupling = self.rows.coupling if isinstance(self.rows, MDMAP) else None
        return len(coupling.shares()) if isinstance(coupling, Regimes) else 0

    @cached_property
    def stages(self) -> WorkloadStages:
        """A model's gap and work, for the fluid and the lattice."""
        roles = self.roles
        if roles.gap in roles.weights:
            raise TooLargeError("Work that contains the gap itself cannot be solved.")
        weights = {roles.used.index(k): weight for k, weight in roles.weights.items()}
        by = None if roles.by is None else roles.used.index(roles.by)
        return workload_stages(self.parts[0], weights, roles.service, by)

    def independent(self) -> "Workload":
        """Return one model or trace with the same columns, each drawn alone for every row."""
        rows = cast(MDMAP | Trace, self.rows)
        if isinstance(rows, MDMAP):
            rows = without_clock(rows)
            mixes = [chain_of(rows).joint([k])[None] for k in range(len(rows.names))]
            rows = MDMAP(rows.columns, Regimes([[1.0]], mixes), units=rows.units)
        else:
            rows = dithered(rows).trace
            rng = np.random.default_rng(self.draw.seed)
            repeats = self.count // 4 // len(rows) + 1
            shuffled = np.zeros((repeats * len(rows), len(rows.names)))
            for k in self.roles.used:
                shuffled[:, k] = rng.permutation(np.tile(rows.values[:, k], repeats))
            rows = Trace(
                shuffled, rows.names, labels=rows.labels, units=rows.units, signed=rows.signed
            )
        roles = replace(self.roles, rows=rows)
        return replace(self, roles=roles, parts=needed_parts(roles), replayed=_replayed(roles))

    def chains(self) -> list[Array]:
        """Return the chains of the regimes, which a run must sample well."""
        return regime_chains(self.rows)


def _replayed(roles: Roles) -> Replayed | None:
    if not isinstance(roles.rows, Trace):
        return None
    return what_to_replay(roles.rows, {roles.rows.names[k] for k in roles.used})


def caveats_on(roles: Roles) -> list[str]:
    """Return what a log itself says against an answer with this work."""
    rows = roles.rows
    notes = rows.notes if isinstance(rows, Trace) else ()
    return caveats(notes, [rows.names[k] for k in roles.weights])


def _mean_product(roles: Roles, means: Array, mean_work: float, column: int) -> float:
    """Return the mean of the work times a column."""
    rows = roles.rows
    if roles.service is not None:
        return float(mean_work * means[column])
    sources: Sequence[MDMAP | Trace] = [rows] if isinstance(rows, Trace) else models_of(rows)
    rates = [1 / mean_gap(m, m.names.index(rows.names[roles.gap])) for m in models_of(rows)]
    loads = [
        sum(
            w * source.joint_moment(rows.names[k], rows.names[column])
            for k, w in roles.weights.items()
        )
        for source in sources
    ]
    return float(np.average(loads, weights=rates or None))


def _mean_load(roles: Roles, rules: Rules, means: Array, mean_work: float) -> float:
    """Return the mean of the work times the servers that it holds, or its share of one."""
    product = partial(_mean_product, roles, means, mean_work)
    if roles.needs is not None:
        return max(product(roles.needs), mean_work)
    if rules.resources is None or roles.amounts is None or rules.shares:
        return mean_work
    loads = [
        w * product(k) for weights in roles.amounts.shares.values() for k, w in weights.items()
    ]
    return max(*loads, mean_work / (rules.slots or np.inf))


def make_workload(
    source: Any,
    work: Any,
    gap: int | str | None = None,
    by: int | str | None = None,
    *,
    customers: int = CUSTOMERS,
    rng: Seed = None,
    start: Any = None,
    plus: Any = None,
    rules: Rules | None = None,
) -> Workload:
    """Turn the arguments of `workload_queue` into a source of customers."""
    rules = rules or Rules()
    rows = source if isinstance(source, Tenants) else trace_or_model(source)
    if isinstance(rows, Trace) and rows.interval is not None:
        raise TraceError("Counts cannot be replayed here. Make a plan for them, or fit a model.")
    error = TraceError if isinstance(rows, Trace) else InvalidModelError
    rules = replace(rules, patience=estimated_patience(rows, rules.patience, gap))
    rules = rules.in_unit(rows.units.get(rows.names[gap_column(rows.names, gap, error) or 0]))
    columns = NamedColumns(work, gap, by, plus)
    roles = find_roles(rows, columns, rules)
    if rules.priority is not None:
        rules.ranks(roles.labels)
    if unused := roles.unused_processors():
        warn(
            f"Column {unused!r} is not used, so each job holds one server. If it holds that many,"
            f" pass needs={unused!r} or --needs {unused}."
        )

    for caveat in caveats_on(roles):
        warn(caveat)

    is_empty = isinstance(rows, Trace) and not len(rows)
    means = np.zeros(len(rows.names)) if is_empty else rows.mean()
    if not means[roles.gap] > 0:
        raise error(f"Column {rows.names[roles.gap]!r} has no positive gap.")
    if roles.service is None:
        mean_work = float(sum(weight * means[k] for k, weight in roles.weights.items()))
    else:
        mean_work = float(roles.service.mean())
    draw = Draw(checked_count(customers), fixed_seed(rng), start)
    return Workload(
        columns,
        roles,
        rules,
        draw,
        needed_parts(roles),
        _replayed(roles),
        mean_gap=float(means[roles.gap]) / rules.copies,
        mean_work=mean_work,
        mean_load=_mean_load(roles, rules, means, mean_work),
    )


def fixed_seed(rng: Seed) -> int:
    """Return a seed from which the same numbers can be drawn again."""
    return int(np.random.default_rng(rng).integers(2**62))


def trace_or_model(source: Any) -> MDMAP | Trace:
    """Take an array as a trace, a fit as its model, and a MAP or a PH as a model of gaps."""
    source = model_in(source)
    if isinstance(source, PH):
        source = as_process(source)
    if isinstance(source, MAP):
        require_dense(source.D0.shape, "A MAP as a workload")
        arriving = dense(source.D1)[source.exit_rates > 0]
        coupling = arriving / arriving.sum(axis=1, keepdims=True)
        return MDMAP([dense(source.D0)], coupling, names=[GAP])
    if isinstance(source, MDMAP | Trace):
        return source
    return Trace(source)
