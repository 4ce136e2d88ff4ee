"""What kind each column of a trace is, and the branches that a fit starts from."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.columns import KINDS, Branches, Kind, constant_branches

MOST_VALUES = 64  # A column with no more distinct values than this may be discrete...
_REPEATS = 10  # ...if it has this many rows for each, so that unseen values are rare.
_MOST_CONSTANTS = 1024  # Of a column that the user calls discrete.
_FREQUENT = 0.03  # A value with this share, far above its neighbours', gets a constant branch.
_FINEST_STEP = 1e-9  # Of the mean; differences below this are rounding.


@dataclass(frozen=True)
class ColumnShape:
    """A column's first branches, in units of its mean. Constants come first.

    Attributes:
        template: The branches in the trace's unit, with the column's kind and resolution.
        unit: The column's mean.
        edges: The values at which one Erlang branch gives way to the next.
        width: A typical log(mean) - mean(log) of a branch; it steadies those with few rows.
    """

    template: Branches
    unit: float
    edges: Array
    width: float

    @property
    def constants(self) -> int:
        """The number of constant branches."""
        return int((self.template.orders == np.inf).sum())

    def first_branches(self, x: Array) -> Array:
        """Return the branch that each value starts in."""
        atoms = constant_branches(self.template, x)
        return np.where(atoms >= 0, atoms, self.constants + np.searchsorted(self.edges, x))


class Histogram(NamedTuple):
    """A column's distinct values, rising, and how often each occurs."""

    values: Array
    counts: Array


def column_shape(
    values: Array,
    counts: Array,
    name: str,
    kind: str | None,
    labels: tuple[str, ...] | None,
    branches: int,
    gap: bool,
) -> ColumnShape:
    """Lay out a column from its distinct values. Gaps get no constant but 0, to stay a MAP."""
    if kind is not None and kind not in KINDS:
        raise TraceError(f"The kind of {name!r} must be one of {', '.join(KINDS)}, not {kind!r}.")
    unit = float(np.average(values, weights=counts))
    is_constant = values[-1] - values[0] <= _FINEST_STEP * unit
    if is_constant and kind == "continuous":
        raise TraceError(
            f"Column {name!r} is constant: every row has {values[0]:g}. So it cannot be"
            " continuous, which --kind asks for, and which --order needs of the gaps."
        )
    if is_constant and kind is None:
        raise TraceError(
            f"Column {name!r} is constant: every row has {values[0]:g}. Leave it out with "
            f"--exclude, or keep it with --kind {name}=discrete."
        )
    steps = np.diff(values)
    real_steps = steps > _FINEST_STEP * unit
    resolution = float(np.min(steps, where=real_steps, initial=np.ptp(values)) or 1.0)
    whole = bool(np.array_equal(values, np.rint(values)))

    chosen = kind or _guessed_kind(counts, labels)
    if chosen != "continuous":
        template = _constants(values, name, cast(Kind, chosen), labels, whole)
        return ColumnShape(template, unit or 1.0, np.zeros(0), 0.0)

    constant = values == 0
    if kind is None and not gap:
        constant |= _frequent(counts, whole and resolution == 1, values)
    smooth = Histogram(values[~constant], counts[~constant])
    edges, means, spreads = _cut(*smooth, branches)
    whole_spread = _log_spread(*smooth)
    width = float(np.clip(np.median(spreads), whole_spread / branches**2, 0.5)) + 1e-18
    # The last branch is wide and stays so: it catches values unlike any that were seen.
    spreads = np.append(np.maximum(spreads * 2, width), 2 * whole_spread + width)
    means = np.append(means, np.average(smooth.values, weights=smooth.counts))
    orders = np.maximum(np.rint(0.5 / spreads), 1)
    template = Branches(
        np.append(values[constant], means),
        np.append(np.full(constant.sum(), np.inf), orders),
        resolution=resolution,
        whole=whole,
    )
    return ColumnShape(template, unit, edges, width)


def _guessed_kind(counts: Array, labels: tuple[str, ...] | None) -> Kind:
    if labels:
        return "category"
    if len(counts) <= MOST_VALUES and counts.sum() >= _REPEATS * len(counts):
        return "discrete"
    return "continuous"


def _constants(
    values: Array, name: str, kind: Kind, labels: tuple[str, ...] | None, whole: bool
) -> Branches:
    """Give each value a constant branch."""
    if len(values) > _MOST_CONSTANTS:
        raise TraceError(
            f"Column {name!r} has {len(values):,} different values, too many for a {kind} column."
        )
    step = 1.0
    if kind == "discrete" and len(values) > 1:
        step = float(np.diff(values).min())
    orders = np.full(len(values), np.inf)
    return Branches(values, orders, kind=kind, labels=labels, resolution=step, whole=whole)


def _frequent(counts: Array, counting: bool, values: Array) -> Array:
    """Mark repeated values that no smooth density explains, and the commonest small counts."""
    padded = np.pad(counts, 2, mode="reflect")
    neighbours = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    common = counts >= max(_FREQUENT * counts.sum(), _REPEATS)
    spike = counts >= 4 * neighbours
    small_count = counting & (values <= 2)
    marked = common & (spike | small_count)
    if (values[~marked] > 0).sum() <= 1:  # Nothing would be left for the Erlang branches.
        return np.zeros(len(counts), bool)
    return np.asarray(marked)


def _log_spread(values: Array, counts: Array) -> float:
    return float(-np.average(np.log(values / np.average(values, weights=counts)), weights=counts))


def _cut(values: Array, counts: Array, branches: int) -> tuple[Array, Array, Array]:
    """Cut into pieces of equal importance: for probability, for the mean and for the variance.

    Returns the edges between the pieces, their means, and their spreads.
    """
    mean = np.average(values, weights=counts)
    for_mean = counts * values
    for_variance = counts * (values - mean) ** 2 + 1e-300
    importance = (
        0.6 * counts / counts.sum()
        + 0.2 * for_mean / for_mean.sum()
        + 0.2 * for_variance / for_variance.sum()
    )
    piece_of_value = ((np.cumsum(importance) - importance / 2) * branches).astype(np.int64)
    starts = np.flatnonzero(np.diff(piece_of_value)) + 1
    pieces = list(map(Histogram, np.split(values, starts), np.split(counts, starts)))
    edges = (values[starts - 1] + values[starts]) / 2
    means = np.array([np.average(piece.values, weights=piece.counts) for piece in pieces])
    spreads = np.array([_log_spread(*piece) for piece in pieces])
    return edges, means, spreads
