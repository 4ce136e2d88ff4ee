"""Which columns of a model or a trace say what about a customer."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kronmap.errors import InvalidModelError, TraceError
from kronmap.linalg.arrays import Array, positive_number
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.columns import Branches
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.mdmap.tenants import SOURCE, Tenants
from kronmap.queues.rules import Rules, label_text
from kronmap.queues.sources.amounts import Amounts, batched_work, find_amounts, require_fitting
from kronmap.queues.sources.customers import (
    Customers,
    Frozen,
    Sampled,
    as_distribution,
    draw_times,
    patience_law,
)
from kronmap.traces.names import is_elapsed, is_wait, words
from kronmap.traces.notes import Patience
from kronmap.traces.trace import GAP, Trace, column_index, gap_column
from kronmap.traces.units import factor, written_length

Rows: TypeAlias = MDMAP | Tenants | Trace

MOST_CLASSES = 1024
_PROCESSORS = re.compile(r"(n|num|alloc|req)?_?(processors|procs|cpus|cores|gpus)", re.IGNORECASE)
_LARGEST_NEED = 0.999  # The quantile that stands for the largest job, if the needs are unbounded.


class NamedColumns(NamedTuple):
    """The columns of the work, the gaps, the classes and the added work, as the user gave them."""

    work: Any
    gap: int | str | None = None
    by: int | str | None = None
    plus: Any = None


@dataclass(frozen=True)
class Roles:
    """The columns, by their places.

    Attributes:
        gap: That of the gaps.
        weights: Those that make up the work, with their weights.
        service: In their place, an independent distribution.
        plus: The part of the work that a target adds to the wait.
        by: That of the classes.
        needs: That of the servers that a job holds.
        largest_need: The most servers that a job holds.
        amounts: Those of what a job takes of one server.
        deadline: That of the patience, with the factor to the unit of the gaps.
        patience: In its place, a number or a distribution.
        assumed: Those of the work that lack a unit, and were taken to be in that of the gaps.
    """

    rows: Rows
    gap: int
    weights: Mapping[int, float]
    service: Sampled | Frozen | None
    plus: Mapping[int, float]
    by: int | None
    needs: int | None
    largest_need: int
    amounts: Amounts | None
    deadline: Mapping[int, float]
    patience: Sampled | Frozen | float | None
    assumed: Sequence[int]

    @property
    def unit(self) -> str | None:
        """The unit of the gaps, and so of every answer, if it is known."""
        return self.rows.units.get(self.rows.names[self.gap])

    @cached_property
    def used(self) -> list[int]:
        """The columns that matter, the gap first."""
        columns = [self.gap, *self.weights, self.by, self.needs, *self.deadline, *self.plus]
        columns += self.amounts.columns if self.amounts else []
        return [k for k in dict.fromkeys(columns) if k is not None]

    @cached_property
    def _class_values(self) -> Array:
        if self.by is None:
            return np.zeros(0)
        name = self.rows.names[self.by]
        if name in labels_of(self.rows):
            return np.arange(len(labels_of(self.rows)[name]), dtype=float)
        values = distinct_values(self.rows, name)
        if values is None or len(values) > MOST_CLASSES:
            raise InvalidModelError(f"Column {name!r} has too many values to be a class.")
        return values

    @property
    def labels(self) -> tuple[str, ...]:
        """The label of each class."""
        if self.by is None:
            return ()
        known = labels_of(self.rows).get(self.rows.names[self.by])
        return tuple(known or map(label_text, self._class_values.tolist()))

    def customers(
        self, values: Array, counted: Array, rngs: Sequence[np.random.Generator]
    ) -> Customers:
        """Make customers of rows with the `used` columns. Work and patience have an `rngs` each."""
        column = dict(zip(self.used, values.T, strict=True))

        def weighted(weights: Mapping[int, float]) -> Array:
            return sum((weight * column[k] for k, weight in weights.items()), np.zeros(len(values)))

        if self.service is None:
            work = weighted(self.weights)
        else:
            work = draw_times(self.service, len(values), rngs[0])
        made = Customers(np.array(column[self.gap]), work, counted)
        if self.by is not None:
            codes = np.searchsorted(self._class_values, column[self.by])
            made = made._replace(codes=codes.clip(max=len(self._class_values) - 1))
        if self.plus:
            made = made._replace(parts=weighted(self.plus))
        if self.amounts is not None:
            made = made._replace(amounts=self.amounts.of(column))
            if self.amounts.reading is not None:
                made = made._replace(parts=weighted(self.amounts.reading))
        if self.needs is not None:
            needs = np.rint(column[self.needs]).clip(1, self.largest_need)
            made = made._replace(needs=needs.astype(np.int64))
        if self.deadline:
            made = made._replace(patience=weighted(self.deadline))
        elif self.patience is not None:
            made = made._replace(patience=draw_times(self.patience, len(values), rngs[1]))
        return made

    def unused_processors(self) -> str | None:
        """Return the name of a column that looks like `needs`, if nothing uses it."""
        for k, name in enumerate(self.rows.names):
            is_free = (
                self.needs is None
                and self.amounts is None
                and k not in self.used
                and name not in labels_of(self.rows)
            )
            if is_free and _PROCESSORS.fullmatch(name) and self.rows.mean()[k] > 1:
                return name
        return None


def models_of(rows: Rows) -> Sequence[MDMAP]:
    """Return the models that the rows come from; none for a trace."""
    if isinstance(rows, Trace):
        return ()
    return rows.models if isinstance(rows, Tenants) else (rows,)


def labels_of(rows: Rows) -> Mapping[str, Sequence[str]]:
    """Return the labels of each category."""
    if isinstance(rows, MDMAP):
        return {column.name: column.labels for column in rows.columns if column.labels}
    return rows.labels


def signed_of(rows: Rows) -> list[str]:
    """Return the columns that may be negative."""
    if isinstance(rows, Trace):
        return list(rows.signed)
    return [name for model in models_of(rows) for name in model.shifts]


def distinct_values(rows: Rows, name: str) -> Array | None:
    """Return the values that a column can have, in order; None if it is continuous."""
    if isinstance(rows, Trace):
        return np.unique(rows[name])
    values = []
    for model in models_of(rows):
        column = model.columns[model.names.index(name)]
        is_scaled = model.clock is not None and name in model.clock.scales
        if not isinstance(column, Branches) or np.isfinite(column.orders).any() or is_scaled:
            return None
        values.append(column.means + column.shift)
    return np.unique(np.concatenate(values))


def _largest_need(rows: Rows, name: str) -> int:
    values = distinct_values(rows, name)
    if values is None:
        values = np.array([model.marginal(name).ppf(_LARGEST_NEED) for model in models_of(rows)])
    return max(round(values.max(initial=1)), 1)


def _default_class(rows: Rows, rules: Rules) -> str | None:
    """Return the category that the priority speaks of; or else the tenant, or the first."""
    categories = dict(labels_of(rows))
    if isinstance(rows, Tenants):
        categories = {SOURCE: categories[SOURCE]} | categories
    wanted = {label_text(label) for label in np.ravel(np.array(rules.priority, object))}
    named = [name for name, labels in categories.items() if wanted <= set(labels)]
    return next(iter(named or categories), None)


def estimated_patience(rows: Rows, patience: Any, gap: int | str | None) -> Any:
    """Return the patience as it is; but for a column of waits, the distribution that those show."""
    if not isinstance(patience, str) or patience not in rows.names:
        return patience
    notes = rows.notes if isinstance(rows, Trace) else ()
    shown = next((n for n in notes if isinstance(n, Patience) and n.wait == patience), None)
    if shown is not None:
        gaps = rows.names[gap_column(rows.names, gap) or 0]
        return PH.exponential(
            1 / (shown.mean * factor(rows.units.get(patience), rows.units.get(gaps)))
        )
    if is_wait(patience) and is_elapsed(patience) and "max" not in words(patience):
        raise InvalidModelError(
            f"Column {patience!r} holds waits, and whoever was served would have waited longer. A"
            " patience can be estimated from them only in a log that says who gave up. Give a time"
            " or a distribution; or, if these are limits, name the column 'patience'."
        )
    return patience


def find_roles(rows: Rows, columns: NamedColumns, rules: Rules) -> Roles:
    """Find the columns that the arguments of `workload_queue` name, and check them."""
    names = rows.names
    error = TraceError if isinstance(rows, Trace) else InvalidModelError

    def place(key: int | str | None) -> int | None:
        return None if key is None else column_index(names, key, error)

    work, gap, by, plus = columns
    gap = 0 if gap is None and isinstance(rows, Tenants) else gap_column(names, gap, error)
    if gap is None:
        raise error(
            f"No column is named 'gap'. Say which of {', '.join(names)} holds the gaps, with gap="
            " or --gap."
        )
    if (work is None) == (rules.batching is None):
        raise InvalidModelError(
            "Give the work: a column, weights of columns, or a distribution. Under batching, give"
            " none, as its costs set the work."
        )
    if rules.batching is not None and plus is not None:
        raise InvalidModelError("Under batching, use metric='first_token' in place of plus.")
    work = work if rules.batching is None else batched_work(rules)
    amounts = find_amounts(
        rules, {name: column_index(names, name, error) for name in rules.columns}
    )
    service = as_distribution(work)
    weights = column_weights(rows, work, gap) if service is None else {}
    parts = {} if plus is None else column_weights(rows, plus, gap)
    needs = place(rules.needs)
    patience = rules.patience
    is_column = isinstance(patience, str) and (patience in names or not written_length(patience))
    deadline = column_weights(rows, patience, gap) if is_column else {}
    for k in {gap, *weights, *parts, needs, *deadline, *(amounts.columns if amounts else ())}:
        if k is not None and names[k] in labels_of(rows):
            raise error(f"Column {names[k]!r} is a category, so it is neither gap nor work.")
        if k is not None and names[k] in signed_of(rows):
            raise error(f"Column {names[k]!r} can be negative, so it is neither gap nor work.")
    if any(model.clock is not None and GAP not in model.names for model in models_of(rows)):
        raise error("This model's cycle runs in rows, not in time, so it feeds no queue.")
    if amounts is not None:
        for source in [rows] if isinstance(rows, Trace) else models_of(rows):
            require_fitting(amounts, names, source)
    return Roles(
        rows,
        gap,
        weights,
        service,
        parts,
        by=place(_default_class(rows, rules) if by is None else by),
        needs=needs,
        largest_need=1 if needs is None else _largest_need(rows, names[needs]),
        amounts=amounts,
        deadline=deadline,
        patience=None if deadline else patience_law(patience, rows.units.get(names[gap])),
        assumed=[] if service is not None else _without_unit(rows, work, gap),
    )


def _written_weights(work: Any) -> Mapping[Any, Any]:
    if isinstance(work, str | int | np.integer):
        return {work: None}
    if not isinstance(work, Mapping):
        raise InvalidModelError(
            "work must be a column, a mapping of columns to weights, or a distribution, not a"
            f" {type(work).__name__}. Add values to the trace with assign, and name that column."
        )
    return work


def column_weights(rows: Rows, work: Any, gap: int | None) -> dict[int, float]:
    """Return the weight of each column that `work` names.

    A weight is taken as it is written. Without one, the column is converted to the gaps' unit.
    """
    names = rows.names
    error = TraceError if isinstance(rows, Trace) else InvalidModelError
    unit = None if gap is None else rows.units.get(names[gap])
    weights: dict[int, float] = {}
    for key, written in _written_weights(work).items():
        k = column_index(names, key, error)
        weight = factor(rows.units.get(names[k]), unit) if written is None else written
        if weight != 0:
            weights[k] = weights.get(k, 0) + positive_number(weight, f"The weight of {key!r}")
    return weights


def _without_unit(rows: Rows, work: Any, gap: int) -> list[int]:
    """Return the columns of the work that have neither a weight, nor units that give one."""
    bare = [key for key, weight in _written_weights(work).items() if weight is None]
    places = [column_index(rows.names, key, InvalidModelError) for key in bare]
    return [k for k in places if not {rows.names[k], rows.names[gap]} <= set(rows.units)]
