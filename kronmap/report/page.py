"""The report: one HTML page that needs nothing beside it."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import numpy as np

from kronmap.fitting.comparison import Comparison, compare, matching_columns
from kronmap.io.atomic import replacing
from kronmap.io.sources import Location
from kronmap.models.description import number_text
from kronmap.models.mdmap.model import MDMAP
from kronmap.report import plots

_MOST_COLUMNS = 12  # That get plots of their own.
_UTILIZATIONS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9)


def _image(text: str, draw: Callable[..., Any], width: float = 4.4) -> dict[str, str]:
    from matplotlib.figure import Figure

    figure, content = Figure((width, 3.3), layout="constrained"), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|.*no positive values")
        draw(ax=figure.subplots())
        figure.savefig(content, format="png", dpi=110)
    return {"text": text, "data": base64.b64encode(content.getvalue()).decode()}


def _verdict(comparison: Comparison, curves: dict[str, Any] | None) -> tuple[bool, list[str]]:
    good = not comparison.misses
    lines = [
        "The model matches the trace's means, spreads, tails and correlations."
        if good
        else "The model misses part of the trace; see below."
    ]
    if (
        curves is not None
        and (
            counted := (curves["utilization"] <= 0.8)
            & (curves["trace"] > 1e-3 * curves["trace"].max())
        ).any()
    ):
        model, apart = (
            curves[name][counted] / curves["trace"][counted] for name in ("model", "independent")
        )
        close = bool(model.min() > 0.6 and model.max() < 1.6)
        good &= close
        lines.append(
            f"Up to utilization 0.8, its mean waits are {model.min():.2g} to {model.max():.2g}"
            f" times the trace's{'' if close else ', so do not plan with it alone'}. Independent"
            f" draws give {apart.min():.2g} to {apart.max():.2g} times."
        )
    return good, lines


def write_report(
    model: Any, trace: Any, path: Location, *, work: Any = None, gap: int | str | None = None
) -> None:
    """Write the page that compares a model, or a `Fit`, with a trace.

    With `work`, as in `workload_queue`, it also shows the wait against the utilization.
    """
    from jinja2 import Environment

    comparison = (
        model.comparison
        if hasattr(model, "comparison") and "mean" in model.comparison.statistics
        else None
    )
    fitted: MDMAP = getattr(model, "model", model)
    data, comparison = matching_columns(fitted, trace), comparison or compare(fitted, trace)
    numeric = [k for k, column in enumerate(fitted.columns) if column.kind != "category"]
    curves = None if work is None else plots.wait_curves(fitted, data, work, gap, _UTILIZATIONS)
    sections = (
        {}
        if curves is None
        else {
            "Waiting times": [
                _image("Wait against utilization", partial(plots.draw_waits, curves), 6.5)
            ]
        }
    )
    views = {
        "Tail": plots.plot_tail,
        "Autocorrelation": plots.plot_acf,
        "Variance of sums": plots.plot_variance,
    }
    for k, name in enumerate(fitted.names[:_MOST_COLUMNS]):
        own = {"Distribution": plots.plot_density} | (views if k in numeric else {})
        images = [
            _image(f"{text} of {name}", partial(plot, fitted, data, k))
            for text, plot in own.items()
        ]
        over_time = (
            [_image(f"{name} over time", partial(plots.plot_series, fitted, data, k), 8.8)]
            if k in numeric[:3]
            else []
        )
        sections[f"Column {name}"] = images + over_time
    sections["Correlation"] = [
        _image(f"R{lag} of the {text}", partial(plots.plot_correlation, side, lag))
        for lag in (0, 1) for text, side in (("trace", data), ("model", fitted))
        if len(fitted.names) > 1
    ]  # fmt: skip
    pairs = [(k, l, lag) for lag in (0, 1) for k in numeric for l in numeric if lag or k < l]
    strongest = sorted(
        pairs, key=lambda p: -abs(np.nan_to_num(comparison.statistics[f"R{p[2]}"].wanted[p[:2]]))
    )[:4]
    sections["The strongest pairs"] = [
        _image(
            f"{fitted.names[l]} against {fitted.names[k]}",
            partial(plots.plot_scatter, fitted, data, k, l, lag=lag),
        )
        for k, l, lag in strongest
    ]
    template = Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    good, verdict = _verdict(comparison, curves)
    page = template.render(
        model=fitted,
        rows=len(data),
        notes=getattr(trace, "notes", ()),
        comparison=comparison,
        good=good,
        verdict=verdict,
        sections=sections,
        number=number_text,
    )
    with replacing(path) as stream:
        stream.write(page.encode())
