"""The cycle of a plain series, counted in rows: each column's scale in each slot."""

import numpy as np
from scipy.optimize import brentq

from kronmap.errors import TraceError
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Clock
from kronmap.models.mdmap.seasonal import first_row, stretches_from
from kronmap.traces.trace import Trace, trace_with

_SLOTS = 96  # Unless the period is a whole number of rows...
_MOST_SLOTS = 744  # ...up to this many, the hours of a month.
_POWERS = (0.3, 1.5)
_LOWEST = 0.02  # Of the mean.


def period_in_rows(cycle: object, rows: int) -> float:
    """Check the `cycle` that was given for a series of so many rows."""
    try:
        period = float(cycle)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise TraceError(
            f"A cycle of {cycle!r} needs time stamps, and a column named 'gap'. For a plain series,"
            " give the period in rows, such as 365.25 for a year of days."
        ) from None
    if not 2 <= period <= rows / 2:
        raise TraceError(
            f"The period must be from 2 rows to half the trace's {rows:,}, not {cycle}."
        )
    return period


def _profile(x: Array, slots: Array, halves: Array, count: int) -> Array:
    """Return the relative means by slot, with the harmonics that alternate cycles agree on."""
    cells = halves * count + slots
    rows = np.bincount(cells, minlength=2 * count)
    excess = np.bincount(cells, x / x.mean() - 1, 2 * count) / np.maximum(rows, 1)
    first, second = np.fft.rfft(excess.reshape(2, count))
    gains = (first * second.conj()).real - np.abs(first - second) ** 2 / 4
    kept = np.arange(len(gains)) <= np.argmax(np.append(0, np.cumsum(gains[1:])))
    profile = np.maximum(1 + np.fft.irfft(kept * (first + second) / 2, count), _LOWEST)
    return np.asarray(profile / profile.mean())


def find_season(trace: Trace, period: float, scalable: list[str]) -> Clock:
    """Return the clock of a series. Its first cycle starts with row 0."""
    is_whole = period == round(period) and period <= _MOST_SLOTS
    count = round(period) if is_whole else min(_SLOTS, int(period))
    cycles, phases = np.divmod((first_row(trace) or 0) + np.arange(len(trace)) + 0.5, period)
    slots, halves = (phases * count / period).astype(np.int64), (cycles % 2).astype(np.int64)
    scales = {name: _profile(trace[name], slots, halves, count) for name in scalable}
    return Clock(
        period, np.ones(count), scales={k: own for k, own in scales.items() if np.ptp(own)}
    )


def _with_moments_of(x: Array, scales: Array) -> Array:
    """Divide by the scales, and spread the result so that any scale times it has x's two moments.

    Else noise that does not grow with the scale would come back too large.
    """
    even = x / scales / np.mean(x / scales)

    def spread(power: float) -> Array:
        return np.asarray(even**power / np.mean(even**power) * x.mean() / scales.mean())

    def excess(power: float) -> float:
        return float(np.mean(spread(power) ** 2) * np.mean(scales**2) - np.mean(x**2))

    low, high = _POWERS
    return spread(brentq(excess, low, high) if excess(low) < 0 < excess(high) else 1.0)


def without_season(clock: Clock, trace: Trace) -> Trace:
    """Take a clock's scales out of a series."""
    stretches = stretches_from(clock, trace.names, first_row(trace) or 0, len(trace))
    values = np.array(trace.values)
    for k in map(trace.names.index, clock.scales):
        values[:, k] = _with_moments_of(values[:, k], stretches[:, k])
    return trace_with(trace, values=values)
