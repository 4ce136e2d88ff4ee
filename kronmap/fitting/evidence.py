"""Everything about a trace that a model is compared with, and tilted toward."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.description import QUANTILES
from kronmap.traces.statistics import estimators
from kronmap.traces.statistics.trends import cautions
from kronmap.traces.trace import Trace

_SCALES = (8, 64, 512, 4096, 32768)  # Rows over which memory is measured...
_REPEATS = 16  # ...if the trace is this many times as long.
_ERROR_ROWS = 2**21  # Longer traces have their sampling errors scaled from a part.


@dataclass(frozen=True)
class Evidence:
    """The statistics of a trace.

    Attributes:
        values: By name: `mean`, `std`, the quantiles, `R0` and `R1`.
        errors: The block-bootstrap standard error of each.
        memory: For each scale L, the correlations at all lags, summed with a decay of 1 - 1/L.
        cautions: What in the trace makes any prediction doubtful.
    """

    rows: int
    names: tuple[str, ...]
    values: dict[str, Array]
    errors: dict[str, Array]
    memory: dict[int, Array]
    cautions: list[str]

    def plus(self, corrections: Mapping[str, Array]) -> "Evidence":
        """Return the statistics with something added to some."""
        changed = {name: self.values[name] + own for name, own in corrections.items()}
        return replace(self, values=self.values | changed)

    def tolerance(self, name: str, least: float) -> Array:
        """Return `least` for each correlation, or two standard errors if a few rows decide it."""
        errors = np.nan_to_num(self.errors[name])
        return np.where(errors > 2.5 / np.sqrt(self.rows), np.maximum(2 * errors, least), least)


def memory_scales(rows: int) -> list[int]:
    """Return the scales at which a trace of this length shows its memory."""
    return [scale for scale in _SCALES if scale * _REPEATS <= rows]


def stretches(rows: int, wanted: int, length: int = 512) -> Array:
    """Return about `wanted` row numbers, in even runs that keep slow and fast structure."""
    if rows <= 1.25 * wanted:
        return np.arange(rows)
    starts = np.linspace(0, rows - length, max(2, wanted // length)).astype(np.int64)
    return np.ravel(starts[:, None] + np.arange(length))


def gather_evidence(trace: Trace, *, memory: bool = True, joins: Sequence[int] = ()) -> Evidence:
    """Measure a trace that is in memory. A row in `joins` does not follow the one before it."""
    data = trace.values
    levels = list(QUANTILES.values())
    values = {"mean": trace.mean(), "std": np.sqrt(trace.var())}
    quantiles = np.array([np.quantile(x, levels, method="inverted_cdf") for x in data.T]).T
    values |= dict(zip(QUANTILES, quantiles, strict=True))
    values |= {"R0": trace.correlation(0), "R1": trace.correlation(1)}
    chosen = stretches(len(data), _ERROR_ROWS, _ERROR_ROWS // 64)
    part = data if len(chosen) == len(data) else data[chosen]
    errors = estimators.sampling_errors(part)
    errors |= dict(zip(QUANTILES, estimators.quantile_errors(part, levels), strict=True))
    errors = {name: error * np.sqrt(len(part) / len(data)) for name, error in errors.items()}
    del part
    z = np.nan_to_num(estimators.standardised(data), copy=False)
    if len(joins):
        across, pairs = z[np.subtract(joins, 1)].T @ z[joins], len(data) - 2
        values["R1"] = (values["R1"] * pairs - across) / max(pairs - len(joins), 1)
    scales = memory_scales(len(data) // (len(joins) + 1)) if memory else []
    sums = {L: estimators.discounted_correlation(z, 1 - 1 / L) for L in scales}
    return Evidence(len(data), trace.names, values, errors, sums, cautions(trace, errors["mean"]))
