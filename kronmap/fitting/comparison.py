"""A model beside the figures that it should have, and what it misses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.bursts import MISSED, Bursts, gap_of, load_of, sampled_envelopes
from kronmap.fitting.evidence import Evidence, gather_evidence
from kronmap.linalg.arrays import Array
from kronmap.models.description import QUANTILES, aligned, model_statistics, number_text
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.mdmap.clock import Clock, tally_under
from kronmap.models.mdmap.model import MDMAP, matching_columns, over_dates
from kronmap.traces.statistics.envelope import (
    BUCKET_FLOOR,
    DRAINS,
    LONGEST,
    Envelope,
    Load,
    envelope_errors,
    envelope_of,
    typical,
)
from kronmap.traces.statistics.tally import SlotCounts
from kronmap.traces.trace import GAP, Trace

CORRELATION_TOLERANCE = 0.03
TOLERANCES = {"mean": 0.01, "std": 0.03, "p99": 0.10}  # Relative.
WORDS = {"mean": "mean", "std": "standard deviation", "p99": "99th percentile"}
_SIDE_BY_SIDE = 6  # Columns up to which two matrices fit in a terminal.
_LISTED = 5
_MISPLACED = 0.1  # A clock that puts more of the arrivals in another hour is reported.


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
            arrays (`wanted`, `model`, `error`). NaN marks what does not apply. A workload has
            `envelope` too: the backlog in mean works, by kind of work, utilization and (mean, 99th
            percentile). Under a clock, `cycle` is the share of the arrivals in each hour.
            Targets at later lags are `R2`, `R3` and so on.
        misses: What the model does not match, in words.
        cautions: What in the trace makes any prediction doubtful.
        source: Where the wanted values come from: `"trace"` or `"target"`.
        works: The kinds of work in the envelope.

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
    works: Sequence[str] = ()

    def __repr__(self) -> str:
        lines = []
        if "mean" in self.statistics:
            lines += self._columns()
        if "R0" in self.statistics and len(self.names) > 1:
            lines += self._matrices("R0", "within a row")
        if "R1" in self.statistics:
            lines += self._matrices("R1", "of a row (down) with the next (across)")
        lines += self._later_lags()
        if "envelope" in self.statistics:
            lines += self._envelope()
        if "cycle" in self.statistics:
            wrong = misplaced(self.statistics["cycle"])
            lines += [
                f"The clock puts {wrong:.1%} of the arrivals in another hour of the cycle.",
                "",
            ]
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

    def _later_lags(self) -> list[str]:
        worst = {
            int(name[1:]): np.nan_to_num(np.abs(pair.wanted - pair.model)).max()
            for name, pair in self.statistics.items()
            if name[1:].isdigit() and name[0] == "R" and int(name[1:]) > 1
        }
        if not worst:
            return []
        lag = max(worst, key=worst.__getitem__)
        title = f"{len(worst):,} later lag(s), up to {max(worst):,}"
        return [title, f"  largest difference {worst[lag]:.3g}, at lag {lag}", ""]

    def _envelope(self) -> list[str]:
        pair = self.statistics["envelope"]
        rows = [["  at utilization", "", *(f"{1 / drain:.2f}" for drain in DRAINS)]]
        for name, wanted, found in zip(self.works, pair.wanted, pair.model, strict=True):
            rows.append([f"  {name}", self.source, *(number_text(x, 3) for x in wanted[:, 1])])
            rows.append(["", "model", *(number_text(x, 3) for x in found[:, 1])])
        title = "Bursts: the 99th percentile of the backlog, in mean works"
        return [title, *aligned(rows, left=2), ""]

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
            "works": list(self.works),
        }


def allowed_errors(sampling_errors: Array) -> Array:
    """Return how far correlations with these standard errors may be off before they are named."""
    return np.asarray(np.maximum(CORRELATION_TOLERANCE, 2 * np.nan_to_num(sampling_errors)))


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
    shifts = np.array([column.shift for column in model.columns]) * (name != "std")
    allowed = TOLERANCES[name] * (pair.wanted - shifts)
    if name == "p99":
        allowed += np.array([column.resolution or 0.0 for column in model.columns]) / 2
    # Under a clock, the deviation rests on a few nights and on where the outliers fall.
    if name == "p99" or not fitted or (name == "std" and model.clock is not None):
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
        allowed = allowed_errors(statistics[name].error)
        misses += correlation_misses(name, statistics[name], model.names, allowed)
    return Comparison(model.names, statistics, misses, evidence.cautions)


def with_bursts(comparison: Comparison, bursts: Bursts, allowed: Envelope) -> Comparison:
    """Add the envelope, and the figures that are further off than `allowed`."""
    wanted, found = (np.exp(own.buckets) - BUCKET_FLOOR for own in (bursts.wanted, bursts.found))
    errors = bursts.errors.buckets * (wanted + BUCKET_FLOOR)
    return replace(
        comparison,
        statistics=comparison.statistics
        | {"envelope": Pair(wanted.clip(0), found.clip(0), errors)},
        misses=comparison.misses + bursts.misses(allowed),
        works=bursts.load.names,
    )


def misplaced(pair: Pair) -> float:
    """Return the share of the arrivals that a model puts in another hour."""
    return float(np.abs(pair.wanted - pair.model).sum() / 2)


def with_cycle(comparison: Comparison, pair: Pair) -> Comparison:
    """Add the arrivals in each hour. Chance alone misplaces some."""
    misses = list(comparison.misses)
    if misplaced(pair) > _MISPLACED + pair.error.sum() / 2:
        misses.append(f"The clock puts {misplaced(pair):.0%} of the arrivals in the wrong hour.")
    return replace(comparison, statistics=comparison.statistics | {"cycle": pair}, misses=misses)


def cycle_pair(clock: Clock, tally: SlotCounts) -> Pair:
    """Return the share of the arrivals in each hour, over the times that were observed."""
    slots = len(clock.rates)
    hours = max(1, min(slots, round(clock.period * clock.unit / 3600)))
    hour = np.arange(slots) * (hours if hours >= 24 else min(slots, 24)) // slots
    counts, exposures = tally.folded(slots)
    seen = np.bincount(hour, counts)
    expected = np.bincount(hour, exposures * clock.rates)
    return Pair(seen / seen.sum(), expected / expected.sum(), np.sqrt(seen) / seen.sum())


def _with_sampled_bursts(
    comparison: Comparison, model: MDMAP, trace: Trace, load: Load
) -> Comparison:
    """Add the envelope. A figure within the range of the model's own samples is no miss."""
    values = trace.values[:LONGEST]
    series = load.series(values, trace.mean())
    wanted = envelope_of(*series)
    samples = sampled_envelopes(model, load, len(values), trace.mean(), seed=0)
    spreads = (np.std(kind, axis=0) for kind in zip(*samples, strict=True))
    allowed = Envelope(*(np.maximum(MISSED, 4 * spread) for spread in spreads))
    bursts = Bursts(load, len(values), wanted, envelope_errors(*series), typical(samples))
    return with_bursts(comparison, bursts, allowed)


def compare(
    model: MDMAP, trace: Trace | Any, *, work: Any = None, gap: int | str | None = None
) -> Comparison:
    """Compare a model with a trace, allowing for the trace's own sampling error.

    Args:
        model: The model. If its days have levels, it is taken on the trace's dates.
        trace: A `Trace`, whose columns are found by name, or an array with the model's columns.
        work: Whose bursts are compared, as in `fit`.
        gap: The column of gaps, if it is not named `gap`.

    Returns:
        Both sets of statistics, and a list of those that differ.

    Raises:
        TraceError: The trace lacks a column of the model, or has fewer than 10 rows.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)))
        >>> km.compare(model, 2 * model.sample(5000, rng=1)).misses[0]
        "The mean of 'c1' is 1, not 1.988."
    """
    if isinstance(trace, Trace) and trace.interval is not None:
        raise TraceError("A model is compared with single arrivals, but this trace has counts.")
    trace = matching_columns(model, trace)
    if len(trace) < 10:
        raise TraceError(f"A comparison needs at least 10 rows, but there are {len(trace)}.")
    clock = model.clock
    model = over_dates(model, trace)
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
    if load := load_of(trace, work, gap_of(trace.names, gap)):
        result = _with_sampled_bursts(result, model, trace, load)
    if clock is not None and trace.times is not None and GAP in model.names:
        result = with_cycle(result, cycle_pair(clock, tally_under(clock, trace)))
    return result
