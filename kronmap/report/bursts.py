"""Plots of what decides a capacity: the envelope of the bursts, and the cycle."""

from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError, TraceError
from kronmap.fitting.bursts import FEWEST_ROWS, gap_of, load_of, sampled_envelopes
from kronmap.models.mdmap.clock import tally_under
from kronmap.models.mdmap.model import MDMAP, matching_columns, over_dates
from kronmap.report.canvas import MODEL, TRACE, Axes, labelled, with_legend
from kronmap.traces.calendar import DAYS
from kronmap.traces.instants import DAY_SECONDS, NO_TIMES, WEEK_SECONDS
from kronmap.traces.statistics.envelope import (
    LONGEST,
    envelope_of,
    spans_of,
    typical,
    window_amounts,
)
from kronmap.traces.trace import GAP, Trace, in_units


def plot_envelope(
    model: MDMAP, trace: Any, work: Any = None, *, gap: int | str | None = None, ax: Any = None
) -> Axes:
    """Plot how much work follows an arrival within a span, as a multiple of the fair share.

    The lines are 99th percentiles. The band holds 90 % of the model's samples.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        work: As in `fit`; of several kinds, the first is shown.
        gap: The column of gaps, if it is not named `gap`.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace has no gaps, or fewer than 500 rows.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_envelope(model, model.generate(500, rng=1)).get_title()
        'Bursts of the arrivals'
    """
    data = matching_columns(model, trace)[:LONGEST]
    load = load_of(data, work, gap_of(data.names, gap))
    if load is None:
        raise TraceError(f"An envelope needs a column of gaps, and {FEWEST_ROWS} rows.")
    spans = spans_of(len(data))
    samples = sampled_envelopes(over_dates(model, data), load, len(data), data.mean(), seed=0)
    wanted = envelope_of(*load.series(data.values, data.mean()))
    seen, usual, *drawn = (
        window_amounts(own, spans)[0, :, 1] / spans for own in (wanted, typical(samples), *samples)
    )

    axes = labelled(
        ax, f"Bursts of {load.names[0]}", "span, in the unit of the gaps", "times the fair share"
    )
    lengths = spans * data.mean()[load.gap]
    axes.fill_between(
        lengths, *np.quantile(drawn, [0.05, 0.95], axis=0), color=MODEL, alpha=0.15, linewidth=0
    )
    axes.loglog(lengths, seen, "o-", color=TRACE, markersize=4, label="trace")
    axes.loglog(lengths, usual, "o-", color=MODEL, markersize=4, label="model")
    return with_legend(axes)


def plot_cycle(model: MDMAP, trace: Trace, *, ax: Any = None) -> Axes:
    """Plot the rate of arrivals over the cycle of a model's clock.

    Args:
        model: A model with a clock.
        trace: A trace with times: of single arrivals, or of counts.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        InvalidModelError: The model has no clock.
        TraceError: The trace has no times.

    Examples:
        >>> clock = km.Clock(86400, [1, 3])
        >>> model = km.MDMAP([[[-0.01]]], np.ones((1, 1)), names=["gap"], clock=clock)
        >>> km.plot_cycle(model, model.generate(duration="3d", rng=1)).get_xlabel()
        'hour of the day'
    """
    clock = model.clock
    if clock is None or GAP not in model.names:
        raise InvalidModelError("This model has no clock for its arrivals.")
    if not isinstance(trace, Trace) or trace.times is None:
        raise TraceError(NO_TIMES)
    slots = len(clock.rates)
    counts, exposures = tally_under(clock, in_units(trace, model.units)).folded(slots)
    seconds = round(clock.period * clock.unit)
    length, label = {
        DAY_SECONDS: (24, "hour of the day"),
        WEEK_SECONDS: (7, "day of the week"),
    }.get(seconds, (clock.period, "time in the cycle"))
    edges = np.linspace(0, length, slots + 1)
    seen = counts / np.where(exposures > 0.01, exposures, np.nan) * exposures.sum() / counts.sum()

    axes = labelled(ax, "The cycle", label, "times the mean rate")
    axes.stairs(seen, edges, baseline=None, color=TRACE, linewidth=0.8, label="trace")
    axes.stairs(clock.rates, edges, baseline=None, color=MODEL, linewidth=1.2, label="model")
    if seconds == WEEK_SECONDS:
        axes.set_xticks(np.arange(7) + 0.5, [day[:3].title() for day in DAYS])
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    return with_legend(axes)
