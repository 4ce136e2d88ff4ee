"""Gaps and work that come from the rows of one model or one trace."""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError, TraceError
from kronmap.linalg.arrays import Array, Seed, dense, positive_number, whole_number
from kronmap.models.description import model_in
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.mdmap.clock import Clock, changed_clock, phase_at
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.model import MDMAP, chain_of, inner_model, without_clock
from kronmap.queues.customers import CHECKED_STATES, CUSTOMERS, WARM_UP, Customers
from kronmap.queues.theory.workload_stages import WorkloadStages, workload_stages
from kronmap.traces.assembly import table_to_trace
from kronmap.traces.frames import frame_table, is_frame
from kronmap.traces.roles.choice import Choice
from kronmap.traces.trace import GAP, Trace, column_index, default_names

_MOST_CLASSES = 1024

_FEWEST_CYCLES = 2
_CONSTANT = 1e-7  # A smaller deviation, relative to the mean, is rounding.


@runtime_checkable
class Sampled(Protocol):
    """A distribution of ours, or one of SciPy's newer kind."""

    def mean(self) -> float: ...

    def sample(self, n: int, /, *, rng: np.random.Generator) -> Array: ...


@runtime_checkable
class Frozen(Protocol):
    """A frozen distribution of `scipy.stats`."""

    mean: Callable[[], float]
    rvs: Callable[..., Array]


@runtime_checkable
class HasSupport(Protocol):
    """A distribution of SciPy, of either kind."""

    support: Callable[[], tuple[float, float]]


def draw_work(service: Sampled | Frozen, count: int, rng: np.random.Generator) -> Array:
    """Draw from a distribution of either kind."""
    if isinstance(service, Sampled):
        return service.sample(count, rng=rng)
    return service.rvs(count, random_state=rng)


@dataclass(frozen=True)
class Workload:
    """The gap, the work and the class of each customer.

    Attributes:
        rows: The model or the trace.
        gap: The column of the gaps.
        weights: The columns that make up the work, with their weights.
        service: In their place, an independent distribution.
        by: The column of the classes.
        count: The customers of a simulation.
        start: The time at which it starts, if the model has a clock.
    """

    rows: MDMAP | Trace
    gap: int
    weights: Mapping[int, float]
    service: Sampled | Frozen | None
    by: int | None
    mean_gap: float
    mean_work: float
    count: int
    rng: Seed
    start: Any = None

    @property
    def is_model(self) -> bool:
        """Whether the rows come from a model."""
        return isinstance(self.rows, MDMAP)

    @property
    def _used(self) -> list[int]:
        """The columns that matter, the gap first."""
        columns = [self.gap, *self.weights]
        if self.by is not None:
            columns.append(self.by)
        return list(dict.fromkeys(columns))

    @cached_property
    def customers(self) -> Customers:
        """The rows, or a sample. Every load and number of servers sees the same, to compare."""
        rng = np.random.default_rng(self.rng)
        used = self._used
        if isinstance(self.rows, MDMAP):
            values = self._sampled(self.rows, rng)
        else:
            values = self.rows.values[:, used]

        if self.service is not None:
            work = draw_work(self.service, len(values), rng)
        else:
            parts = values[:, [used.index(k) for k in self.weights]]
            work = parts @ np.array(list(self.weights.values()))

        gaps = np.ascontiguousarray(values[:, 0])
        if self.by is None:
            return Customers(gaps, work)
        distinct, codes = np.unique(values[:, used.index(self.by)], return_inverse=True)
        return Customers(gaps, work, codes, self._labels(self.by, distinct))

    @property
    def clock(self) -> Clock | None:
        """The model's cycle, if it has one."""
        return self.rows.clock if isinstance(self.rows, MDMAP) else None

    @property
    def is_stationary(self) -> bool:
        """Whether the rows come from a model without a clock, which can be solved."""
        return self.is_model and self.clock is None

    @property
    def has_constant_work(self) -> bool:
        """Whether a model gives every customer the same work."""
        model = cast(MDMAP, self.rows)
        parts: list[object] = [model.marginal(k) for k in self.weights] or [self.service]
        return all(
            isinstance(own, BranchMixture) and own.std() <= _CONSTANT * own.mean() for own in parts
        )

    @property
    def regimes(self) -> int:
        """The number of the model's regimes; 0 if it has none."""
        coupling = self.rows.coupling if isinstance(self.rows, MDMAP) else None
        return len(coupling.transitions) if isinstance(coupling, Regimes) else 0

    @property
    def shortened(self) -> float:
        """The factor by which a cycle is cut, if a simulation would else not cover two."""
        if self.clock is None:
            return 1.0
        return max(1.0, _FEWEST_CYCLES * self.clock.period / self.mean_gap / self.count)

    def _sampled(self, model: MDMAP, rng: np.random.Generator) -> Array:
        """Draw the columns that matter. Under a clock, the warm-up leaves whole cycles."""
        used = self._used
        if model.clock is None:
            return model.project(used).sample(self.count, rng=rng)
        needed = [*used, *(model.names.index(name) for name in (GAP, *model.clock.mixes))]
        part = model.project(list(dict.fromkeys(needed)))
        clock = cast(Clock, part.clock)
        start = None
        if self.start is not None:
            start = clock.origin + phase_at(clock, self.start) / self.shortened
        clock = changed_clock(clock, period=clock.period / self.shortened)
        in_cycle = clock.period / inner_model(part).marginal(GAP).mean()
        count = round(round(self.count / in_cycle) * in_cycle / (1 - WARM_UP))
        timed = MDMAP(part.columns, part.coupling, clock=clock)
        return timed.sample(count, rng=rng, start=start)[:, : len(used)]

    def _labels(self, by: int, values: Array) -> list[str]:
        name = self.rows.names[by]
        if len(values) > _MOST_CLASSES:
            raise InvalidModelError(f"Column {name!r} has too many values to be a class.")
        if isinstance(self.rows, MDMAP):
            known = self.rows.columns[by].labels
        else:
            known = self.rows.labels.get(name)
        if known:
            return [known[int(value)] for value in values]
        return [f"{value:.15g}" for value in values]

    @cached_property
    def stages(self) -> WorkloadStages:
        """A model's gap and work, for the fluid and the lattice."""
        if self.gap in self.weights:
            raise TooLargeError("Work that contains the gap itself cannot be solved.")
        used = self._used
        weights = {used.index(k): weight for k, weight in self.weights.items()}
        by = None if self.by is None else used.index(self.by)
        return workload_stages(cast(MDMAP, self.rows).project(used), weights, self.service, by)

    def independent(self) -> "Workload":
        """Return the workload with the same columns, each drawn alone and afresh for every row."""
        rows = self.rows
        if isinstance(rows, MDMAP):
            rows = without_clock(rows)
            mixes = [chain_of(rows).joint([k])[None] for k in range(len(rows.names))]
            return replace(self, rows=MDMAP(rows.columns, Regimes([[1.0]], mixes)))
        rng = np.random.default_rng(self.rng)
        repeats = self.count // 4 // len(rows) + 1
        shuffled = np.zeros((repeats * len(rows), len(rows.names)))
        for k in self._used:
            shuffled[:, k] = rng.permutation(np.tile(rows.values[:, k], repeats))
        return replace(self, rows=Trace(shuffled, rows.names, labels=rows.labels))

    def chains(self) -> list[Array]:
        """Return the chain of the regimes, if the model has a small one."""
        coupling = self.rows.coupling if isinstance(self.rows, MDMAP) else None
        if isinstance(coupling, Regimes) and len(coupling.transitions) <= CHECKED_STATES:
            return [dense(coupling.transitions)]
        return []


def make_workload(
    source: Any,
    work: Any,
    gap: int | str | None = None,
    by: int | str | None = None,
    *,
    customers: int = CUSTOMERS,
    rng: Seed = None,
    start: Any = None,
) -> Workload:
    """Find the columns that the arguments of `workload_queue` name, and check them."""
    rows = trace_or_model(source, [gap, by, *(work if isinstance(work, Mapping) else [work])])
    names = rows.names
    error = InvalidModelError if isinstance(rows, MDMAP) else TraceError
    gap = _gap_column(names, gap, error)
    service = work_distribution(work)
    weights = column_weights(names, work, error) if service is None else {}

    categories = _categories(rows)
    for k in {gap, *weights}:
        if names[k] in categories:
            raise error(f"Column {names[k]!r} is a category, so it is neither gap nor work.")
    if by is None:
        by = next(iter(categories), None)
    if by is not None:
        by = column_index(names, by, error)

    is_empty = isinstance(rows, Trace) and not len(rows)
    means = np.zeros(len(names)) if is_empty else rows.mean()
    if not means[gap] > 0:
        raise error(f"Column {names[gap]!r} has no positive gap.")
    if service is None:
        mean_work = sum(w * means[k] for k, w in weights.items())
    else:
        mean_work = service.mean()
    count = whole_number(customers, "customers", 100)
    return Workload(
        rows, gap, weights, service, by, float(means[gap]), float(mean_work), count, rng, start
    )


def work_distribution(work: object) -> Sampled | Frozen | None:
    """Return the work if it is a distribution. A column of data has a mean and samples too."""
    if not isinstance(work, Sampled | Frozen) or isinstance(work, Sized):
        return None
    if isinstance(work, HasSupport) and np.min(work.support()) < 0:
        raise InvalidModelError("The distribution of the work must not have negative values.")
    if not np.isfinite(work.mean()):
        raise InvalidModelError("The distribution of the work must have a finite mean.")
    return work


def trace_or_model(source: Any, named: Sequence[object]) -> MDMAP | Trace:
    """Take a frame or an array as a trace, with the `named` columns; and a fit as its model."""
    if is_frame(source):
        needed = [name for name in named if isinstance(name, str)]
        return table_to_trace(frame_table(source), Choice(needed=needed))
    source = model_in(source)
    if isinstance(source, MDMAP | Trace):
        return source
    return Trace(source)


def _categories(rows: MDMAP | Trace) -> list[str]:
    if isinstance(rows, Trace):
        return list(rows.labels)
    return [column.name for column in rows.columns if column.kind == "category"]


def _gap_column(names: Sequence[str], gap: int | str | None, error: type[Exception]) -> int:
    if gap is not None:
        return column_index(names, gap, error)
    if GAP in names:
        return names.index(GAP)
    if list(names) == default_names(len(names)):
        return 0
    raise error(
        f"No column is named 'gap'. Say which of {', '.join(names)} holds the gaps, with gap= or"
        " --gap."
    )


def column_weights(names: Sequence[str], work: Any, error: type[Exception]) -> dict[int, float]:
    """Return the weight of each column that `work` names."""
    if isinstance(work, str | int | np.integer):
        work = {work: 1}
    if not isinstance(work, Mapping):
        raise InvalidModelError(
            "work must be a column, a mapping of columns to weights, or a distribution, not a"
            f" {type(work).__name__}. Add values to the trace with assign, and name that column."
        )
    weights: dict[int, float] = {}
    for key, weight in work.items():
        k = column_index(names, key, error)
        if weight != 0:
            weights[k] = weights.get(k, 0) + positive_number(weight, f"The weight of {key!r}")
    return weights
