"""A model beside the figures that it should have, and what it misses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.evidence import Evidence, gather_evidence
from kronmap.linalg.arrays import Array
from kronmap.models.description import QUANTILES, aligned, model_statistics, number_text
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.trace import Trace, recoded

CORRELATION_TOLERANCE = 0.03
TOLERANCES = {"mean": 0.01, "std": 0.03, "p99": 0.10}  # Relative.
WORDS = {"mean": "mean", "std": "standard deviation", "p99": "99th percentile"}
_SIDE_BY_SIDE = 6  # Columns up to which two matrices fit in a terminal.
_LISTED = 5


class Pair(NamedTuple):
    """One statistic: what is wanted, what the model has, and the former's standard error."""

    wanted: Array
    model: Array
    error: Array


@dataclass(frozen=True, repr=False)
class Comparison:
    """A model beside a trace or beside targets. `print` shows the tables.

    Attributes:
        names: The columns.
        statistics: For `mean`, `std`, `median`, `p90`, `p99`, `R0` and `R1`, a named tuple of
            arrays (`wanted`, `model`, `error`). NaN marks what does not apply.
        misses: What the model does not match, in words.
        cautions: What in the trace makes any prediction doubtful.
        source: Where the wanted values come from: `"trace"` or `"target"`.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)))
        >>> km.compare(model, model.sample(5000, rng=1)).statistics["mean"].model
        array([1.])
    """

    names: tuple[str, ...]
    statistics: dict[str, Pair]
    misses: list[str]
    cautions: list[str]
    source: str = "trace"

    def __repr__(self) -> str:
        lines = []
        if "mean" in self.statistics:
            lines += self._columns()
        if "R0" in self.statistics and len(self.names) > 1:
            lines += self._matrices("R0", "within a row")
        if "R1" in self.statistics:
            lines += self._matrices("R1", "of a row (down) with the next (across)")
        lines.append("Not matched:" if self.misses else "Every target is met.")
        lines += [f"  - {text}" for text in self.misses]
        if self.cautions:
            lines.append("Take care:")
            lines += [f"  - {text}" for text in self.cautions]
        return "\n".join(lines)

    def _columns(self) -> list[str]:
        keys = ["mean", "std", *QUANTILES]
        pairs = [self.statistics[key] for key in keys]
        rows = [["", "", *keys]]
        for k, name in enumerate(self.names):
            rows.append([name, self.source, *(number_text(pair.wanted[k], 5) for pair in pairs)])
            rows.append(["", "model", *(number_text(pair.model[k], 5) for pair in pairs)])
            rows.append(["", "± error", *(number_text(pair.error[k], 2) for pair in pairs)])
        return [*aligned(rows, left=2), ""]

    def _matrices(self, statistic: str, meaning: str) -> list[str]:
        pair = self.statistics[statistic]
        lines = [f"{statistic}: correlation {meaning}"]
        if len(self.names) <= 2 * _SIDE_BY_SIDE:
            lines += self._side_by_side(pair)
        differences = np.nan_to_num(np.abs(pair.wanted - pair.model))
        k, l = np.unravel_index(differences.argmax(), differences.shape)
        worst = f"largest difference {differences[k, l]:.3g}, at {self.names[k]} / {self.names[l]}"
        if pair.error[k, l] > 0:
            worst += f" (sampling error {pair.error[k, l]:.3f})"
        return [*lines, f"  {worst}", ""]

    def _side_by_side(self, pair: Pair) -> list[str]:
        digits = 3 if len(self.names) <= _SIDE_BY_SIDE else 2

        def cells(row: Array) -> list[str]:
            return ["-" if np.isnan(x) else f"{x:z.{digits}f}" for x in row]

        blank = [""] * (len(self.names) - 1)
        rows = [["", self.source, *blank, "", "model", *blank]]
        for name, wanted, found in zip(self.names, pair.wanted, pair.model, strict=True):
            rows.append([f"  {name}", *cells(wanted), "|", *cells(found)])
        return aligned(rows)

    def to_dict(self) -> dict[str, Any]:
        """Return everything as lists and dictionaries."""
        sides = (self.source, "model", "error")
        tables = {
            name: dict(zip(sides, (a.tolist() for a in pair), strict=True))
            for name, pair in self.statistics.items()
        }
        return {
            "names": list(self.names),
            **tables,
            "misses": self.misses,
            "cautions": self.cautions,
        }


def correlation_misses(
    name: str, pair: Pair, names: Sequence[str], tolerance: Array | float
) -> list[str]:
    """Name the entries of a correlation matrix that are off, the worst first."""
    differences = np.nan_to_num(np.abs(pair.model - pair.wanted))
    missed = differences > tolerance
    if name == "R0":
        missed = np.triu(missed, 1)
    places = np.argwhere(missed)[np.argsort(-differences[missed])]
    texts = []
    for k, l in places[:_LISTED]:
        entry = f"{name}({names[k]}, {names[l]})"
        text = f"{entry} is {pair.model[k, l]:.4f}, not {pair.wanted[k, l]:.4f}."
        if abs(pair.wanted[k, l]) > 0.995:
            text += " A correlation of 1 is out of reach for Markovian columns."
        texts.append(text)
    if len(places) > _LISTED:
        texts.append(f"{len(places) - _LISTED} more entries of {name} are off, by less.")
    return texts


def _column_misses(model: MDMAP, name: str, pair: Pair, fitted: bool) -> list[str]:
    """Name the columns whose mean, standard deviation or 99th percentile is off."""
    allowed = TOLERANCES[name] * pair.wanted
    if name == "p99":
        allowed += np.array([column.resolution or 0.0 for column in model.columns]) / 2
    if name == "p99" or not fitted:
        allowed = np.maximum(allowed, 2 * pair.error)
    return [
        f"The {WORDS[name]} of {model.names[k]!r} is {pair.model[k]:.4g}, not {pair.wanted[k]:.4g}."
        for k in np.flatnonzero(np.abs(pair.model - pair.wanted) > allowed)
    ]


def compare_evidence(model: MDMAP, evidence: Evidence, *, fitted: bool) -> Comparison:
    """Compare. Only a trace that was not `fitted` may differ by its sampling error throughout."""
    statistics = {}
    for name, values in model_statistics(model).items():
        applies = np.where(np.isnan(values), np.nan, 1.0)
        wanted = evidence.values[name] * applies
        statistics[name] = Pair(wanted, values, evidence.errors[name] * applies)
    misses = []
    for name in TOLERANCES:
        misses += _column_misses(model, name, statistics[name], fitted)
    for name in ("R0", "R1"):
        allowed = np.maximum(CORRELATION_TOLERANCE, 2 * np.nan_to_num(statistics[name].error))
        misses += correlation_misses(name, statistics[name], model.names, allowed)
    return Comparison(model.names, statistics, misses, evidence.cautions)


def matching_columns(model: MDMAP, trace: Trace | Any) -> Trace:
    """Return the trace's columns in the model's order: by name, or by place if it has no names."""
    if not isinstance(trace, Trace):
        return Trace(trace, model.names)
    values = np.column_stack(
        [recoded(trace, column.name, column.labels) for column in model.columns]
    )
    labels = {c.name: (*c.labels, "(other)") for c in model.columns if c.labels}
    return Trace(values, model.names, times=trace.times, labels=labels)


def compare(model: MDMAP, trace: Trace | Any) -> Comparison:
    """Compare a model with a trace, allowing for the trace's own sampling error.

    Args:
        model: The model.
        trace: A `Trace`, whose columns are found by name, or an array with the model's columns.

    Returns:
        Both sets of statistics, and a list of those that differ.

    Raises:
        TraceError: The trace lacks a column of the model, or has fewer than 10 rows.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)))
        >>> km.compare(model, 2 * model.sample(5000, rng=1)).misses[0]
        "The mean of 'c1' is 1, not 1.988."
    """
    trace = matching_columns(model, trace)
    if len(trace) < 10:
        raise TraceError(f"A comparison needs at least 10 rows, but there are {len(trace)}.")
    result = compare_evidence(model, gather_evidence(trace, memory=False), fitted=False)
    for column in (c for c in model.columns if c.labels):
        labels = trace.labels[column.name]
        shares = np.bincount(trace[column.name].astype(int), minlength=len(labels)) / len(trace)
        classes = cast(BranchMixture, model.marginal(column.name))
        expected = np.asarray(classes.pmf(np.arange(len(labels))))
        for code in np.flatnonzero(np.abs(shares - expected) > 0.03 + 1 / np.sqrt(len(trace))):
            result.misses.append(
                f"The share of {labels[code]!r} in {column.name!r} is {expected[code]:.3f}, not"
                f" {shares[code]:.3f}."
            )
    return result
