"""What a fitted model misses, and what its days show."""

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
from kronmap.models.mdmap.clock import Clock
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.calendar import DAYS
from kronmap.traces.instants import FIRST_MONDAY
from kronmap.traces.statistics.envelope import LONGEST, Envelope, Load, typical
from kronmap.traces.statistics.estimators import mean_and_error, standardised
from kronmap.traces.statistics.trends import DAILY_CYCLE, DRIFT
from kronmap.traces.trace import GAP

_LONGEST_LAG = 64

_CHECKED_LAGS = 2  # Of the strongest autocorrelations beyond lag 1.

_LAG_TOLERANCE = 0.15
_NAMED_DAYS = 8
HOLIDAY = "Little or nothing arrived on"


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


def judged(model: MDMAP, data: TraceData, bursts: Bursts | None) -> Comparison:
    """Compare a model with the trace that it was fitted to."""
    comparison = compare_evidence(model, data.evidence, fitted=not data.sample.blanks)
    comparison.misses.extend(_lag_misses(model, data))
    if bursts is not None:
        errors = bursts.errors
        allowed = Envelope(np.full(errors.buckets.shape, MISSED), MISSED + 2 * errors.windows)
        comparison = with_bursts(comparison, bursts, allowed)
    return comparison


def with_calendar(comparison: Comparison, cycle: FittedCycle) -> Comparison:
    """Add the arrivals in each hour, and say what the days show."""
    settled = (DAILY_CYCLE, DRIFT) if cycle.clock.levels else (DAILY_CYCLE,)
    cautions = [text for text in comparison.cautions if not text.startswith(settled)]
    cautions += holiday_notes(cycle) + drift_notes(cycle)
    return with_cycle(replace(comparison, cautions=cautions), cycle_pair(cycle.clock, cycle.tally))


def day_name(clock: Clock, day: int) -> str:
    """Write the number of a day as its date, if the clock counts dates."""
    if not clock.origin:
        return f"day {day}"
    date = np.datetime64(FIRST_MONDAY, "s").astype("datetime64[D]") + np.timedelta64(day, "D")
    return f"{DAYS[day % len(DAYS)][:3].title()} {date}"


def holiday_notes(cycle: FittedCycle) -> list[str]:
    """Name the days that were all but empty."""
    days = [day_name(cycle.clock, day) for day in cycle.holidays.tolist()]
    if not days:
        return []
    named = ", ".join(days[-_NAMED_DAYS:])
    if len(days) > _NAMED_DAYS:
        named += f" and {len(days) - _NAMED_DAYS} earlier days"
    return [
        f"{HOLIDAY} {named}, though such a weekday is usually busy. That is taken"
        " as a holiday or an outage, and does not shape the ordinary days. If such a day"
        " lies ahead, expect as little of it."
    ]


def drift_notes(cycle: FittedCycle) -> list[str]:
    """Say which levels have moved, so that the long run differs from the trace's mean."""
    return [
        f"{DRIFT}: {'the rate of arrivals' if name == GAP else repr(name)} ends at"
        f" {own.long_run:.2f} times its mean in the trace, with a trend of"
        f" {np.expm1(7 * own.level.trend):+.1%} a week. The model's long run has that latest level."
        " Give a date as the start, to draw the load of that date."
        for name, own in cycle.days.items()
        if own.drifts
    ]


def reordered(comparison: Comparison, order: list[int]) -> Comparison:
    """Return the comparison with its columns in another order."""
    statistics = dict(comparison.statistics)
    for name in statistics.keys() - {"envelope", "cycle"}:
        places = np.ix_(*[order] * statistics[name].model.ndim)
        statistics[name] = Pair(*(side[places] for side in statistics[name]))
    return replace(
        comparison, names=tuple(comparison.names[k] for k in order), statistics=statistics
    )
