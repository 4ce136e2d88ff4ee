"""The report: one HTML page that needs nothing beside it."""

import itertools
from functools import partial
from typing import Any, cast

import numpy as np

from kronmap.fitting.bursts import FEWEST_ROWS
from kronmap.fitting.comparison import Comparison, compare
from kronmap.fitting.result import Fit
from kronmap.io.sources import Location
from kronmap.models.description import model_in
from kronmap.models.mdmap.model import MDMAP, over_dates, shown_rows
from kronmap.report import plots
from kronmap.report.bursts import plot_cycle, plot_envelope
from kronmap.report.rendering import Image, image, write_page
from kronmap.report.waits import UTILIZATIONS, WaitCurves, wait_curves
from kronmap.traces.trace import GAP, Trace

_MOST_COLUMNS = 12  # That get plots of their own.


def _verdict(comparison: Comparison, curves: WaitCurves | None) -> tuple[bool, list[str]]:
    """Return whether the model is good, and the sentences that say why."""
    good = not comparison.misses
    if good:
        more = {"envelope": "bursts", "cycle": "cycle"}
        others = [word for key, word in more.items() if key in comparison.statistics]
        *firsts, last = "means", "spreads", "tails", "correlations", *others
        lines = [f"The model matches the trace's {', '.join(firsts)} and {last}."]
    else:
        lines = ["The model misses part of the trace; see below."]
    if curves is None:
        return good, lines
    counted = (curves.utilizations <= 0.8) & (curves.trace > 1e-3 * curves.trace.max())
    if not counted.any():
        return good, lines
    model = curves.model[counted] / curves.trace[counted]
    independent = curves.independent[counted] / curves.trace[counted]
    close = bool(model.min() > 0.6 and model.max() < 1.6)
    advice = "" if close else ", so do not plan with it alone"
    lines.append(
        f"Up to utilization 0.8, its mean waits are {model.min():.2g} to {model.max():.2g}"
        f" times the trace's{advice}. Independent draws give {independent.min():.2g} to"
        f" {independent.max():.2g} times."
    )
    return good and close, lines


def _numeric(model: MDMAP) -> list[int]:
    return [k for k, column in enumerate(model.columns) if column.kind != "category"]


def _column_images(model: MDMAP, trace: Trace, k: int) -> list[Image]:
    views = {"Distribution": plots.plot_density}
    if k in _numeric(model):
        views["Tail"] = plots.plot_tail
        views["Autocorrelation"] = plots.plot_acf
        views["Variance of sums"] = plots.plot_variance
    name = model.names[k]
    images = [
        image(f"{text} of {name}", partial(plot, model, trace, k)) for text, plot in views.items()
    ]
    if k in _numeric(model)[:3]:
        images.append(image(f"{name} over time", partial(plots.plot_series, model, trace, k), 8.8))
    return images


def _correlation_images(model: MDMAP, trace: Trace) -> list[Image]:
    if len(model.names) == 1:
        return []
    return [
        image(f"R{lag} of the {text}", partial(plots.plot_correlation, source, lag))
        for lag in (0, 1)
        for text, source in (("trace", trace), ("model", model))
    ]


def _pair_images(model: MDMAP, trace: Trace, comparison: Comparison) -> list[Image]:
    """Plot the four pairs of columns that correlate most."""
    strengths = {}
    for lag in (0, 1):
        R = np.nan_to_num(comparison.statistics[f"R{lag}"].wanted)
        for k, l in itertools.product(_numeric(model), repeat=2):
            if lag or k < l:
                strengths[k, l, lag] = abs(R[k, l])
    images = []
    for k, l, lag in sorted(strengths, key=lambda pair: -strengths[pair])[:4]:
        draw = partial(plots.plot_scatter, model, trace, k, l, lag=lag)
        images.append(image(f"{model.names[l]} against {model.names[k]}", draw))
    return images


def write_report(
    model: Any, trace: Any, path: Location, *, work: Any = None, gap: int | str | None = None
) -> None:
    """Write the page that compares a model with a trace.

    Args:
        model: An MDMAP, or a `Fit`.
        trace: A trace with the model's columns.
        path: The HTML file.
        work: As in `workload_queue`. With it, the page also shows the wait against the utilization.
        gap: The column of gaps, if it is not named `gap`.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.write_report(model, model.generate(500, rng=1), "report.html")
    """
    write_page("fit.html", path, **diagnostics(model, trace, work, gap))


def diagnostics(
    model: Any, trace: Any, work: Any, gap: int | str | None, *, brief: bool = False
) -> dict[str, Any]:
    """Return what the template of that name shows. If `brief`, it has only the main plots."""
    fitted = cast(MDMAP, model_in(model))
    if isinstance(model, Fit) and model.comparison.source == "trace":
        comparison = model.comparison
    else:
        comparison = compare(fitted, trace, work=work, gap=gap)

    sections = {}
    curves = None
    are_counts = isinstance(trace, Trace) and trace.interval is not None
    data = trace if are_counts else shown_rows(fitted, trace)
    dated = over_dates(fitted, data)
    if work is not None and not brief:
        curves = wait_curves(fitted, data, work, gap, UTILIZATIONS)
        sections["Waiting times"] = [image("Wait against utilization", curves.draw, 6.5)]
    if "envelope" in comparison.statistics and len(data) >= FEWEST_ROWS:
        draw = partial(plot_envelope, fitted, data, work, gap=gap)
        sections["Bursts"] = [image("The envelope", draw, 6.5)]
    if fitted.clock is not None and data.times is not None and GAP in fitted.names:
        sections["Cycle"] = [image("The cycle", partial(plot_cycle, fitted, data), 8.8)]
    if brief and not are_counts:
        tails = {name: partial(plots.plot_tail, dated, data, name) for name in fitted.names}
        numeric = [fitted.names[k] for k in _numeric(fitted)]
        sections["Tails"] = [image(f"Tail of {name}", tails[name]) for name in numeric]
    elif not are_counts:
        for k, name in enumerate(fitted.names[:_MOST_COLUMNS]):
            sections[f"Column {name}"] = _column_images(dated, data, k)
        sections["Correlation"] = _correlation_images(dated, data)
        sections["The strongest pairs"] = _pair_images(dated, data, comparison)

    good, verdict = _verdict(comparison, curves)
    return {
        "model": fitted,
        "rows": len(data),
        "notes": trace.notes if isinstance(trace, Trace) else (),
        "comparison": comparison,
        "good": good,
        "verdict": verdict,
        "sections": sections,
    }
