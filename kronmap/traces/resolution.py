"""Arrivals on a coarse clock. Each lies somewhere within the step that its stamp begins."""

from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array, frozen
from kronmap.traces.trace import GAP, Trace, trace_with
from kronmap.traces.units import NANOSECONDS, unit_symbol


class Dithered(NamedTuple):
    """A trace with exact times, and the row of the coarse trace that each of its rows was."""

    trace: Trace
    rows: Array | slice


def dithered(trace: Trace) -> Dithered:
    """Move each arrival to a uniform place within its step; always to the same one.

    Given their number, that is where Poisson arrivals lie. Rows with one stamp keep their order.
    """
    if not trace.resolution or GAP not in trace.names or not len(trace):
        return Dithered(trace, slice(None))
    stamps = np.cumsum(trace[GAP] > 0)
    places = np.sort(stamps + np.random.default_rng(0).random(len(trace))) - stamps
    delays = trace.resolution * places
    gaps = trace[GAP] + np.diff(delays, prepend=0.0)
    rows: Array | slice = slice(None)
    if gaps.min() < 0:  # Arrivals that were worked out from their ends lie on no grid.
        arrivals = np.cumsum(trace[GAP]) + delays
        rows = np.argsort(arrivals, kind="stable")
        gaps = np.diff(arrivals[rows], prepend=0.0)
    # The row before the first is delayed as the last is, so the trace keeps its length.
    excess = gaps.sum() - trace[GAP].sum()
    if gaps[0] > excess:
        gaps[0] -= excess
    values = np.array(trace.values[rows])
    values[:, trace.names.index(GAP)] = gaps
    exact = trace_with(
        trace if isinstance(rows, slice) else trace[rows],
        values=frozen(values),
        times=None if trace.times is None else _delayed(trace, trace.times, delays)[rows],
        utc_offsets=None if trace.utc_offsets is None else trace.utc_offsets[rows],
        resolution=0,
    )
    return Dithered(exact, rows)


def _delayed(trace: Trace, times: Array, delays: Array) -> Array:
    if times.dtype.kind != "M":
        return np.asarray(times + delays)
    nanoseconds = delays * NANOSECONDS[trace.units.get(GAP, "s")]
    return np.asarray(times + nanoseconds.astype("timedelta64[ns]"))


def resolution_note(resolution: float, unit: str | None) -> str:
    """Say what a coarse clock hides."""
    step = f"{resolution:g} {unit_symbol(unit)}" if unit else f"{resolution:g}"
    return (
        f"The stamps have a resolution of {step}, so each arrival is taken to lie somewhere within"
        " its step. Nothing is known of shorter bursts. If equal stamps are real batches, give"
        " --resolution 0."
    )
