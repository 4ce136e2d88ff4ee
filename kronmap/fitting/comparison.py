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
    """

    names: tuple[str, ...]
    statistics: dict[str, Pair]
    misses: list[str]
    cautions: list[str]
    source: str = "trace"

    def __repr__(self) -> str:
        lines = self._columns() if "mean" in self.statistics else []
        for name, meaning in (
            ("R0", "within a row"),
            ("R1", "of a row (down) with the next (across)"),
        ):
            if name in self.statistics and (name == "R1" or len(self.names) > 1):
                lines += [
                    f"{name}: correlation {meaning}",
                    *self._matrices(self.statistics[name]),
                    "",
                ]
        lines += ["Not matched:" if self.misses else "Every target is met."]
        lines += [f"  - {text}" for text in self.misses]
        lines += ["Take care:"] * bool(self.cautions) + [f"  - {text}" for text in self.cautions]
        return "\n".join(lines)

    def _columns(self) -> list[str]:
        keys = ["mean", "std", *QUANTILES]
        rows = [["", "", *keys]]
        for k, name in enumerate(self.names):
            for side, label in enumerate((self.source, "model", "± error")):
                cells = [
                    number_text(self.statistics[key][side][k], 2 if side == 2 else 5)
                    for key in keys
                ]
                rows.append([name * (side == 0), label, *cells])
        return [*aligned(rows, left=2), ""]

    def _matrices(self, pair: Pair) -> list[str]:
        gaps = np.nan_to_num(np.abs(pair.wanted - pair.model))
        k, l = np.unravel_index(gaps.argmax(), gaps.shape)
        error = f" (sampling error {pair.error[k, l]:.3f})" * bool(pair.error[k, l] > 0)
        worst = (
            f"  largest difference {gaps[k, l]:.3g}, at {self.names[k]} / {self.names[l]}{error}"
        )
        if len(self.names) > 2 * _SIDE_BY_SIDE:
            return [worst]
        digits, blank = 3 if len(self.names) <= _SIDE_BY_SIDE else 2, [""] * (len(self.names) - 1)
        rows = [["", self.source, *blank, "", "model", *blank]]
        for name, a, b in zip(self.names, pair.wanted, pair.model, strict=True):
            cells = ["-" if np.isnan(x) else f"{x:z.{digits}f}" for x in (*a, *b)]
            rows.append([f"  {name}", *cells[: len(a)], "|", *cells[len(a) :]])
        return [*aligned(rows), worst]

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
    gaps = np.nan_to_num(np.abs(pair.model - pair.wanted))
    gaps = np.where(gaps > tolerance, np.triu(gaps, 1) if name == "R0" else gaps, 0)
    places = np.argwhere(gaps)[np.argsort(-gaps[gaps > 0])]
    texts = [
        f"{name}({names[k]}, {names[l]}) is {pair.model[k, l]:.4f}, not {pair.wanted[k, l]:.4f}."
        + " A correlation of 1 is out of reach for Markovian columns."
        * bool(abs(pair.wanted[k, l]) > 0.995)
        for k, l in places[:_LISTED]
    ]
    return texts + [f"{len(places) - _LISTED} more entries of {name} are off, by less."] * (
        len(places) > _LISTED
    )


def compare_evidence(model: MDMAP, evidence: Evidence, *, fitted: bool) -> Comparison:
    """Compare. Only a trace that was not `fitted` may differ by its sampling error throughout."""
    statistics, misses = {}, []
    for name, values in model_statistics(model).items():
        mask = np.where(np.isnan(values), np.nan, 1.0)
        statistics[name] = Pair(evidence.values[name] * mask, values, evidence.errors[name] * mask)
    for name, relative in TOLERANCES.items():
        wanted, found, error = statistics[name]
        steps = np.array([column.resolution or 0.0 for column in model.columns]) * (name == "p99")
        allowed = np.maximum(
            relative * wanted + steps / 2, 0 if fitted and name != "p99" else 2 * error
        )
        for k in np.flatnonzero(np.abs(found - wanted) > allowed):
            misses.append(
                f"The {WORDS[name]} of {model.names[k]!r} is {found[k]:.4g}, not {wanted[k]:.4g}."
            )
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
    """Compare a model with a trace, allowing for the trace's own sampling error."""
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
