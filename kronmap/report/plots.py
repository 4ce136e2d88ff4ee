"""A model beside a trace. Each function draws on `ax=`, or a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.fitting.evidence import stretches
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.mdmap.model import MDMAP, shown_rows
from kronmap.report.canvas import MODEL, TRACE, Axes, draw_band, labelled, with_legend
from kronmap.traces.statistics import estimators
from kronmap.traces.trace import GAP, column_index

_POINTS = 2500
_ROWS = 2**19  # Of a long trace, for the plots over lags.


class _Series(NamedTuple):
    """One column: its place in the model, its name, and its values in the trace."""

    k: int
    name: str
    x: Array


def _column(model: MDMAP, trace: Any, column: int | str) -> _Series:
    k = column_index(model.names, column, InvalidModelError)
    return _Series(k, model.names[k], shown_rows(model, trace).values[:, k])


def _scale(x: Array) -> Literal["log", "linear"]:
    """Give a column of widely spread values a logarithmic axis."""
    if x.any() and x.min() >= 0 and x.max() > 15 * np.median(x[x > 0]):
        return "log"
    return "linear"


def _standardised(x: Array) -> Array:
    return np.nan_to_num(estimators.standardised(x[:_ROWS, None]))[:, 0]


def _draw_values(ax: Axes, x: Array, marginal: BranchMixture, labels: Sequence[str] | None) -> None:
    values = np.unique(marginal.means)
    places = np.arange(len(values))
    shares = [np.mean(x == value) for value in values]
    ax.bar(places, shares, color=TRACE, alpha=0.25, label="trace")
    ax.plot(places, marginal.pmf(values), "o", color=MODEL, label="model")
    ticks = [labels[int(value)][:12] if labels else f"{value:g}" for value in values]
    step = len(values) // 10 + 1
    ax.set_xticks(places[::step], ticks[::step], parse_math=False)


def _bin_edges(x: Array, resolution: float | None) -> Array:
    count = int(np.clip(len(x) ** 0.42, 12, 60))
    if _scale(x) == "log":
        edges = np.geomspace(np.quantile(x[x > 0], 0.002), x.max(), count)
    else:
        edges = np.linspace(x.min(), x.max(), count)
    if not resolution:
        return edges
    # Edges between the values that the data can take keep both sides comparable.
    steps = np.round(edges / resolution) + 0.5
    steps[0] -= 1
    return np.unique(steps * resolution)


def plot_density(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Axes:
    """Plot the share of the rows in each bin; for a column of few values, at each value.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        column: The column, by name or place.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_density(model, model.generate(500, rng=1)).get_title()
        'Distribution'
    """
    k, name, x = _column(model, trace, column)
    marginal = model.marginal(k)
    own = model.columns[k]
    axes = labelled(ax, "Distribution", name, "share of rows")
    if own.kind != "continuous" and isinstance(marginal, BranchMixture):
        _draw_values(axes, x, marginal, own.labels)
        return with_legend(axes)
    edges = _bin_edges(x, own.resolution)
    counts, _ = np.histogram(x, edges)
    axes.stairs(counts / len(x), edges, fill=True, color=TRACE, alpha=0.25, label="trace")
    axes.stairs(np.diff(marginal.cdf(edges)), edges, color=MODEL, linewidth=1.8, label="model")
    axes.set_xscale(_scale(x))
    if _scale(x) == "log" and not x.all():
        axes.set_title(f"Distribution (zeros: {np.mean(x == 0):.1%}, model {marginal.cdf(0):.1%})")
    return with_legend(axes)


def plot_tail(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Axes:
    """Plot the share of the rows above each value.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        column: The column, by name or place.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_tail(model, model.generate(500, rng=1)).get_title()
        'Tail'
    """
    k, name, x = _column(model, trace, column)
    ordered = np.sort(x)
    ranks_from_top = np.geomspace(1, len(x), 400).astype(int)
    points = np.unique(ordered[-ranks_from_top])
    if _scale(x) == "log":
        points = points[points > 0]
    floor = 0.3 / len(x)  # Just below the picture.
    seen = np.maximum(1 - np.searchsorted(ordered, points, "right") / len(x), floor)
    modelled = np.maximum(model.marginal(k).sf(points), floor)
    if model.columns[k].kind == "continuous":
        style = "default"
    else:
        style = "steps-post"
    axes = labelled(ax, "Tail", name, "share of rows above")
    axes.step(points, seen, where="post", color=TRACE, label="trace")
    axes.plot(points, modelled, color=MODEL, drawstyle=style, label="model")
    axes.set(xscale=_scale(x), yscale="log", ylim=(0.5 / len(x), 1.3))
    return with_legend(axes)


def plot_correlation(source: Any, lag: int = 0, *, ax: Any = None) -> Axes:
    """Draw the correlation matrix of a model or a trace as a heat map.

    Args:
        source: An MDMAP or a `Trace`.
        lag: 0 for the correlations within a row, 1 for those with the next row, and so on.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> km.plot_correlation(km.example_trace(500)).get_title()
        'R0 of the trace'
    """
    R = source.correlation(lag)
    owner = "model" if isinstance(source, MDMAP) else "trace"
    axes = labelled(ax, f"R{lag} of the {owner}", f"{lag} row later" if lag else "")
    image = axes.imshow(R, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    places = range(0, len(R), len(R) // 16 + 1)
    ticks = [source.names[k][:14] for k in places]
    axes.set_xticks(places, ticks, rotation=45, ha="right", parse_math=False)
    axes.set_yticks(places, ticks, parse_math=False)
    if len(R) <= 5:
        for (k, l), value in np.ndenumerate(R):
            color = "white" if abs(value) > 0.6 else "black"
            axes.text(l, k, f"{value:z.2f}", ha="center", va="center", color=color)
    return axes


def _model_acf(model: MDMAP, k: int, longest: int) -> tuple[Array, Array]:
    lags = np.unique(np.geomspace(1, longest, 90).astype(int))
    alone = model.project([k])
    return lags, np.array([alone.correlation(lag)[0, 0] for lag in lags])


def plot_acf(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Axes:
    """Plot a column's autocorrelation against the lag, with two standard errors of the trace's.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        column: The column, by name or place.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_acf(model, model.generate(500, rng=1)).get_title()
        'Autocorrelation of gap'
    """
    k, name, x = _column(model, trace, column)
    z = _standardised(x)
    lags, modelled = _model_acf(model, k, int(np.clip(len(z) // 10, 2, 2000)))
    seen, errors = np.array([estimators.mean_and_error(z[:-lag] * z[lag:]) for lag in lags]).T
    axes = labelled(ax, f"Autocorrelation of {name}", "lag in rows")
    draw_band(axes, lags, seen - 2 * errors, seen + 2 * errors)
    axes.semilogx(lags, seen, color=TRACE, linewidth=1, label="trace")
    axes.semilogx(lags, modelled, color=MODEL, label="model")
    return with_legend(axes)


def plot_variance(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Axes:
    """Plot the variance of sums of consecutive rows, over what independent rows would give.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        column: The column, by name or place.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_variance(model, model.generate(500, rng=1)).get_title()
        'Variance of sums of gap'
    """
    k, name, x = _column(model, trace, column)
    totals = np.cumsum(np.append(0, _standardised(x)))
    longest = int(np.clip(len(totals) // 10, 3, 10_000))
    lengths = np.unique(np.geomspace(1, longest, 25).astype(int))
    estimates = [estimators.mean_and_error((totals[n:] - totals[:-n]) ** 2 / n, n) for n in lengths]
    seen, errors = np.array(estimates).T

    lags = np.arange(1, longest)
    acf = np.nan_to_num(np.interp(lags, *_model_acf(model, k, longest)))
    modelled = [1 + 2 * np.maximum(1 - lags / n, 0) @ acf for n in lengths]

    axes = labelled(ax, f"Variance of sums of {name}", "rows in a sum", "over independent rows")
    draw_band(axes, lengths, np.maximum(seen - 2 * errors, seen / 4), seen + 2 * errors)
    axes.loglog(lengths, seen + 1e-9, color=TRACE, linewidth=1, label="trace")
    axes.loglog(lengths, modelled, color=MODEL, label="model")
    return with_legend(axes)


def plot_scatter(
    model: MDMAP, trace: Any, x: int | str = 0, y: int | str = -1, *, lag: int = 0, ax: Any = None
) -> Axes:
    """Plot column y, `lag` rows later, against column x, for rows of the trace and of a sample.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        x: The column across, by name or place.
        y: The column upward.
        lag: The rows between the two.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_scatter(model, model.generate(500, rng=1), lag=1).get_title()
        'Consecutive rows'
    """
    first = _column(model, trace, x)
    second = _column(model, trace, y)
    if lag:
        axes = labelled(ax, "Consecutive rows", first.name, f"{second.name}, {lag} later")
    else:
        axes = labelled(ax, "Within a row", first.name, second.name)
    drawn = model.sample(min(len(first.x), 200_000), rng=0)
    for label, color, across, up in (
        ("trace", TRACE, first.x, second.x),
        ("model", MODEL, drawn[:, first.k], drawn[:, second.k]),
    ):
        rows = stretches(len(across) - lag, _POINTS, 8)
        size = 5 if len(rows) > 500 else 12
        axes.scatter(across[rows], up[rows + lag], size, color, label=label, alpha=0.35, lw=0)
    axes.set(xscale=_scale(first.x), yscale=_scale(second.x))
    axes.legend(frameon=False, markerscale=3)
    return axes


def _over_time(values: Array, are_gaps: bool) -> tuple[Array, Array]:
    """Return the ends of some intervals, and the arrival rate or the mean value in each."""
    clock = np.cumsum(values) if are_gaps else np.arange(len(values))
    counts, edges = np.histogram(clock, int(np.clip(len(values) // 10, 3, 200)))
    if are_gaps:
        return edges[1:], counts / np.diff(edges)
    sums, _ = np.histogram(clock, edges, weights=values)
    return edges[1:], sums / counts


def plot_series(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Axes:
    """Plot the trace over time, and after it a sample of the same length; gaps as their rate.

    Args:
        model: The model.
        trace: A trace with the model's columns.
        column: The column, by name or place.
        ax: Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Raises:
        TraceError: The trace lacks a column of the model.

    Examples:
        >>> model = km.MDMAP([[[-1.0]]], np.ones((1, 1)), names=["gap"])
        >>> km.plot_series(model, model.generate(500, rng=1)).get_title()
        'The trace, then a sample'
    """
    k, name, x = _column(model, trace, column)
    x = x[: 4 * _ROWS]
    if name == GAP:
        axes = labelled(ax, "The trace, then a sample", "time", "arrivals per unit of time")
    else:
        axes = labelled(ax, "The trace, then a sample", "row", f"mean {name}")
    drawn = model.sample(len(x), rng=0)[:, k]
    start = 0.0
    for label, color, values in (("trace", TRACE, x), ("model", MODEL, drawn)):
        ends, heights = _over_time(values, name == GAP)
        axes.plot(start + ends, heights, color=color, linewidth=0.9, label=label)
        start += 1.03 * ends[-1]
    return with_legend(axes)
