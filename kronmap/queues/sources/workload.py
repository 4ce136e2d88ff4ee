"""Gaps and work that come from the rows of one model or one trace."""

from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np

from kronmap.errors import InvalidModelError, TooLargeError, TraceError
from kronmap.linalg.arrays import Array, Seed, dense, positive_number, whole_number
from kronmap.models.description import model_in
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.model import MDMAP, chain_of
from kronmap.queues.customers import CHECKED_STATES, CUSTOMERS, Customers
from kronmap.queues.theory.workload_stages import WorkloadStages, workload_stages
from kronmap.traces.assembly import table_to_trace
from kronmap.traces.frames import frame_table, is_frame
from kronmap.traces.roles.choice import Choice
from kronmap.traces.trace import GAP, Trace, column_index, default_names

_MOST_CLASSES = 1024


@runtime_checkable
class Sampled(Protocol):
    """A distribution of ours, or one of SciPy's newer kind."""

    mean: Callable[[], float]
    sample: Callable[..., Array]


@runtime_checkable
class Frozen(Protocol):
    """A frozen distribution of `scipy.stats`."""

    mean: Callable[[], float]
    rvs: Callable[..., Array]


@runtime_checkable
class HasSupport(Protocol):
    """A distribution of SciPy, of either kind."""

    support: Callable[[], tuple[float, float]]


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
            values = self.rows.project(used).sample(self.count, rng=rng)
        else:
            values = self.rows.values[:, used]

        if isinstance(self.service, Sampled):
            work = self.service.sample(len(values), rng=rng)
        elif self.service is not None:
            work = self.service.rvs(len(values), random_state=rng)
        else:
            parts = values[:, [used.index(k) for k in self.weights]]
            work = parts @ np.array(list(self.weights.values()))

        gaps = np.ascontiguousarray(values[:, 0])
        if self.by is None:
            return Customers(gaps, work)
        distinct, codes = np.unique(values[:, used.index(self.by)], return_inverse=True)
        return Customers(gaps, work, codes, self._labels(self.by, distinct))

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
) -> Workload:
    """Find the columns that the arguments of `workload_queue` name, and check them."""
    rows = _rows(source, [gap, by, *(work if isinstance(work, Mapping) else [work])])
    names = rows.names
    error = InvalidModelError if isinstance(rows, MDMAP) else TraceError
    gap = _gap_column(names, gap, error)
    service = _distribution(work)
    weights = _weights(names, work, error) if service is None else {}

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
        rows, gap, weights, service, by, float(means[gap]), float(mean_work), count, rng
    )


def _distribution(work: object) -> Sampled | Frozen | None:
    """Return the work if it is a distribution. A column of data has a mean and samples too."""
    if not isinstance(work, Sampled | Frozen) or isinstance(work, Sized):
        return None
    if isinstance(work, HasSupport) and np.min(work.support()) < 0:
        raise InvalidModelError("The distribution of the work must not have negative values.")
    if not np.isfinite(work.mean()):
        raise InvalidModelError("The distribution of the work must have a finite mean.")
    return work


def _rows(source: Any, named: Sequence[object]) -> MDMAP | Trace:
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


def _weights(names: Sequence[str], work: Any, error: type[Exception]) -> dict[int, float]:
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
