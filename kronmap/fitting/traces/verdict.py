"""From what a method has found to a `Fit`: the clock goes back on, and the trace is the judge."""

from dataclasses import replace

import numpy as np

from kronmap.fitting.bursts import MISSED, Bursts, sampled_envelopes
from kronmap.fitting.comparison import (
    Comparison,
    Pair,
    compare_evidence,
    cycle_pair,
    with_bursts,
    with_cycle,
)
from kronmap.fitting.traces.cycle.finding import FittedCycle
from kronmap.fitting.traces.data import TraceData
from kronmap.fitting.traces.slow.profile import measured_envelope
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.statistics.envelope import LONGEST, Envelope, Load, typical
from kronmap.traces.statistics.estimators import mean_and_error, standardised
from kronmap.traces.statistics.trends import DAILY_CYCLE

_LONGEST_LAG = 64

_CHECKED_LAGS = 2  # Of the strongest autocorrelations beyond lag 1.

_LAG_TOLERANCE = 0.15


def _lag_misses(model: MDMAP, data: TraceData) -> list[str]:
    """Name a strong autocorrelation beyond lag 1 that the model lacks, such as a pattern's."""
    rows = data.sample.values[: LONGEST // 4]
    z = np.nan_to_num(standardised(rows))
    z[:, [column.kind == "category" for column in model.columns]] = 0
    lags = np.arange(2, min(_LONGEST_LAG, len(z) // 10) + 1)
    found = np.array([np.mean(z[:-lag] * z[lag:], axis=0) for lag in lags])
    texts = []
    for place in np.argsort(-np.abs(found), axis=None)[:_CHECKED_LAGS]:
        i, k = np.unravel_index(place, found.shape)
        wanted, error = mean_and_error(z[: -lags[i], k] * z[lags[i] :, k], int(lags[i]))
        allowed = _LAG_TOLERANCE + 2 * error
        if abs(wanted) < allowed:
            break
        own = model.correlation(int(lags[i]))[k, k]
        if abs(own - wanted) > allowed:
            what = f"The autocorrelation of {model.names[k]!r} at lag {lags[i]}"
            texts.append(f"{what} is {own:.2f}, not {wanted:.2f}.")
    return texts[:1]


def sampled_bursts(model: MDMAP, data: TraceData, load: Load | None, seed: int) -> Bursts | None:
    """Measure the envelope of a finished model, if samples can be as long as the trace."""
    rows = data.evidence.rows
    if load is None or len(data.sample) < rows:
        return None
    samples = sampled_envelopes(model, load, rows, data.evidence.values["mean"], seed)
    return Bursts(load, rows, *measured_envelope(data, load), typical(samples))


def judged(
    model: MDMAP, data: TraceData, bursts: Bursts | None, cycle: FittedCycle | None
) -> Comparison:
    """Compare a model with the trace that it was fitted to."""
    comparison = compare_evidence(model, data.evidence, fitted=True)
    comparison.misses.extend(_lag_misses(model, data))
    if bursts is not None:
        errors = bursts.errors
        allowed = Envelope(np.full(errors.buckets.shape, MISSED), MISSED + 2 * errors.windows)
        comparison = with_bursts(comparison, bursts, allowed)
    if cycle is not None:
        comparison = with_cycle(comparison, cycle_pair(cycle.clock, cycle.tally))
        cautions = [text for text in comparison.cautions if not text.startswith(DAILY_CYCLE)]
        comparison = replace(comparison, cautions=cautions)
    return comparison


def reordered(comparison: Comparison, order: list[int]) -> Comparison:
    """Return the comparison with its columns in another order."""
    statistics = dict(comparison.statistics)
    for name in statistics.keys() - {"envelope", "cycle"}:
        places = np.ix_(*[order] * statistics[name].model.ndim)
        statistics[name] = Pair(*(side[places] for side in statistics[name]))
    return replace(
        comparison, names=tuple(comparison.names[k] for k in order), statistics=statistics
    )
