"""A model beside a trace. Each function draws on `ax=`, or a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.fitting.comparison import matching_columns
from kronmap.fitting.evidence import stretches
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.mdmap.model import MDMAP
from kronmap.queues.choice import solve
from kronmap.queues.problem import workload_problem
from kronmap.queues.sources.workload import make_workload
from kronmap.traces.statistics import estimators
from kronmap.traces.trace import GAP, column_index

TRACE, MODEL, APART = "#222222", "#d55e00", "#0072b2"  # Apart for the colour-blind, and in grey.
_POINTS = 2500
_ROWS = 2**19  # Of a long trace, for the plots over lags.


def _axes(ax: Any, title: str, x: str = "", y: str = "") -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    for label, text in ((ax.set_title, title), (ax.set_xlabel, x), (ax.set_ylabel, y)):
        label(text[:60], parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _column(model: MDMAP, trace: Any, column: int | str) -> tuple[int, str, Array]:
    k = column_index(model.names, column, InvalidModelError)
    return k, model.names[k], matching_columns(model, trace).values[:, k]


def _wide(x: Array) -> bool:
    """Tell whether a column needs a logarithmic axis."""
    return bool(x.any() and x.max() > 15 * np.median(x[x > 0]))


def _legend(ax: Any) -> Any:
    ax.legend(frameon=False)
    return ax


def plot_density(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Any:
    """Plot the share of the rows in each bin; for a column of few values, at each value."""
    k, name, x = _column(model, trace, column)
    marginal, own = model.marginal(k), model.columns[k]
    ax = _axes(ax, "Distribution", name, "share of rows")
    if own.kind != "continuous" and isinstance(marginal, BranchMixture):
        values = np.unique(marginal.means)
        places, step = np.arange(len(values)), len(values) // 10 + 1
        ax.bar(
            places,
            [np.mean(x == value) for value in values],
            color=TRACE,
            alpha=0.25,
            label="trace",
        )
        ax.plot(places, marginal.pmf(values), "o", color=MODEL, label="model")
        labels = [own.labels[int(v)][:12] if own.labels else f"{v:g}" for v in values]
        ax.set_xticks(places[::step], labels[::step], parse_math=False)
        return _legend(ax)
    count = int(np.clip(len(x) ** 0.42, 12, 60))
    edges = (
        np.geomspace(np.quantile(x[x > 0], 0.002), x.max(), count)
        if _wide(x)
        else np.linspace(x.min(), x.max(), count)
    )
    if (
        own.resolution
    ):  # Edges between the values that the data can take keep both sides comparable.
        edges = np.unique(
            (np.round(edges / own.resolution) + np.where(np.arange(count), 0.5, -0.5))
            * own.resolution
        )
    ax.stairs(
        np.histogram(x, edges)[0] / len(x), edges, fill=True, color=TRACE, alpha=0.25, label="trace"
    )
    ax.stairs(np.diff(marginal.cdf(edges)), edges, color=MODEL, linewidth=1.8, label="model")
    ax.set_xscale("log" if _wide(x) else "linear")
    if _wide(x) and not x.all():
        ax.set_title(f"Distribution (zeros: {np.mean(x == 0):.1%}, model {marginal.cdf(0):.1%})")
    return _legend(ax)


def plot_tail(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Any:
    """Plot the share of the rows above each value."""
    k, name, x = _column(model, trace, column)
    ordered = np.sort(x)
    points = np.unique(ordered[-np.geomspace(1, len(x), 400).astype(int)])
    points = points[points > 0] if _wide(x) else points
    ax = _axes(ax, "Tail", name, "share of rows above")
    ax.step(
        points,
        np.maximum(1 - np.searchsorted(ordered, points, "right") / len(x), 0.3 / len(x)),
        where="post",
        color=TRACE,
        label="trace",
    )
    smooth = "default" if model.columns[k].kind == "continuous" else "steps-post"
    ax.plot(
        points,
        np.maximum(model.marginal(k).sf(points), 0.3 / len(x)),
        color=MODEL,
        drawstyle=smooth,
        label="model",
    )
    ax.set(xscale="log" if _wide(x) else "linear", yscale="log", ylim=(0.5 / len(x), 1.3))
    return _legend(ax)


def plot_correlation(source: Any, lag: int = 0, *, ax: Any = None) -> Any:
    """Draw the correlation matrix of a model or a trace as a heat map."""
    R, names = source.correlation(lag), [name[:14] for name in source.names]
    ax = _axes(
        ax,
        f"R{lag} of the {'model' if isinstance(source, MDMAP) else 'trace'}",
        f"{lag} row later" * bool(lag),
    )
    ax.figure.colorbar(ax.imshow(R, cmap="RdBu_r", vmin=-1, vmax=1), ax=ax, shrink=0.8)
    places = range(0, len(names), len(names) // 16 + 1)
    ax.set_xticks(places, [names[k] for k in places], rotation=45, ha="right", parse_math=False)
    ax.set_yticks(places, [names[k] for k in places], parse_math=False)
    for k, l in np.ndindex(R.shape) if len(R) <= 5 else ():
        ax.text(
            l,
            k,
            f"{R[k, l]:z.2f}",
            ha="center",
            va="center",
            color="white" if abs(R[k, l]) > 0.6 else "black",
        )
    return ax


def _model_acf(model: MDMAP, k: int, longest: int) -> tuple[Array, Array]:
    lags, alone = np.unique(np.geomspace(1, longest, 90).astype(int)), model.project([k])
    return lags, np.array([alone.correlation(lag)[0, 0] for lag in lags])


def plot_acf(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Any:
    """Plot a column's autocorrelation against the lag, with two standard errors of the trace's."""
    k, name, x = _column(model, trace, column)
    z = np.nan_to_num(estimators.standardised(x[:_ROWS, None]))[:, 0]
    lags, wanted = _model_acf(model, k, int(np.clip(len(z) // 10, 2, 2000)))
    found, errors = np.array([estimators.mean_and_error(z[:-lag] * z[lag:]) for lag in lags]).T
    ax = _axes(ax, f"Autocorrelation of {name}", "lag in rows")
    ax.fill_between(
        lags, found - 2 * errors, found + 2 * errors, color=TRACE, alpha=0.15, linewidth=0
    )
    ax.semilogx(lags, found, color=TRACE, linewidth=1, label="trace")
    ax.semilogx(lags, wanted, color=MODEL, label="model")
    return _legend(ax)


def plot_variance(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Any:
    """Plot the variance of sums of consecutive rows, over what independent rows would give."""
    k, name, x = _column(model, trace, column)
    totals = np.cumsum(np.append(0, np.nan_to_num(estimators.standardised(x[:_ROWS, None]))))
    longest = int(np.clip(len(totals) // 10, 3, 10_000))
    lengths, every = np.unique(np.geomspace(1, longest, 25).astype(int)), np.arange(1, longest)
    rho = np.interp(every, *_model_acf(model, k, longest))
    found, errors = np.array(
        [estimators.mean_and_error((totals[n:] - totals[:-n]) ** 2 / n, n) for n in lengths]
    ).T
    ax = _axes(ax, f"Variance of sums of {name}", "rows in a sum", "over independent rows")
    ax.fill_between(
        lengths,
        np.maximum(found - 2 * errors, found / 4),
        found + 2 * errors,
        color=TRACE,
        alpha=0.15,
        linewidth=0,
    )
    ax.loglog(lengths, found + 1e-9, color=TRACE, linewidth=1, label="trace")
    ax.loglog(
        lengths,
        [1 + 2 * np.maximum(1 - every / n, 0) @ np.nan_to_num(rho) for n in lengths],
        color=MODEL,
        label="model",
    )
    return _legend(ax)


def plot_scatter(
    model: MDMAP, trace: Any, x: int | str = 0, y: int | str = -1, *, lag: int = 0, ax: Any = None
) -> Any:
    """Plot column y, `lag` rows later, against column x, for rows of the trace and of a sample."""
    (k, first, a), (l, second, b) = _column(model, trace, x), _column(model, trace, y)
    rows, drawn = stretches(len(a) - lag, _POINTS, 8), model.sample(min(len(a), 200_000), rng=0)
    others = stretches(len(drawn) - lag, _POINTS, 8)
    ax = _axes(
        ax,
        "Consecutive rows" if lag else "Within a row",
        first,
        second + f", {lag} later" * bool(lag),
    )
    style = {"s": 5 if len(rows) > 500 else 12, "alpha": 0.35, "linewidths": 0}
    ax.scatter(a[rows], b[rows + lag], color=TRACE, label="trace", **style)
    ax.scatter(drawn[others, k], drawn[others + lag, l], color=MODEL, label="model", **style)
    ax.set(xscale="log" if _wide(a) else "linear", yscale="log" if _wide(b) else "linear")
    ax.legend(frameon=False, markerscale=3)
    return ax


def plot_series(model: MDMAP, trace: Any, column: int | str = 0, *, ax: Any = None) -> Any:
    """Plot the trace over time, and after it a sample of the same length; gaps as their rate."""
    k, name, x = _column(model, trace, column)
    x, start = x[: 4 * _ROWS], 0.0
    ax = _axes(
        ax,
        "The trace, then a sample",
        "time" if name == GAP else "row",
        "arrivals per unit of time" if name == GAP else f"mean {name}",
    )
    for label, color, values in (
        ("trace", TRACE, x),
        ("model", MODEL, model.sample(len(x), rng=0)[:, k]),
    ):
        clock = np.cumsum(values) if name == GAP else np.arange(len(values))
        counts, edges = np.histogram(clock, int(np.clip(len(x) // 10, 3, 200)))
        heights = (
            counts / np.diff(edges)
            if name == GAP
            else np.histogram(clock, edges, weights=values)[0] / counts
        )
        ax.plot(start + edges[1:], heights, color=color, linewidth=0.9, label=label)
        start += 1.03 * edges[-1]
    return _legend(ax)


def wait_curves(
    model: MDMAP, trace: Any, work: Any, gap: int | str | None, utilizations: Sequence[float]
) -> dict[str, Array]:
    """Return the mean waits of one server, and half the replay's 95 % interval."""
    replayed, solved = (
        make_workload(matching_columns(model, trace), work, gap, rng=0),
        make_workload(model, work, gap, rng=0),
    )
    results = {
        name: [solve(workload_problem(load, utilization=u, tol=0.02)) for u in utilizations]
        for name, load in (
            ("trace", replayed),
            ("model", solved),
            ("independent", solved.independent()),
        )
    }
    curves = {
        name: np.array([result.wait.mean() for result in found]) for name, found in results.items()
    }
    return curves | {
        "error": curves["trace"] * [result.error for result in results["trace"]],
        "utilization": np.array(utilizations),
    }


def draw_waits(curves: dict[str, Array], ax: Any) -> Any:
    """Draw the result of `wait_curves`."""
    ax, u, found = (
        _axes(ax, "Mean wait of one server", "utilization", "in the unit of the gaps"),
        curves["utilization"],
        curves["trace"],
    )
    ax.fill_between(
        u,
        np.maximum(found - curves["error"], found / 4),
        found + curves["error"],
        color=TRACE,
        alpha=0.15,
        linewidth=0,
    )
    for name, label, color in (
        ("trace", "trace, replayed", TRACE),
        ("model", "model", MODEL),
        ("independent", "independent draws", APART),
    ):
        ax.semilogy(
            u,
            np.maximum(curves[name], 1e-6 * found.max() + 1e-300),
            "o-",
            color=color,
            markersize=4,
            label=label,
        )
    return _legend(ax)


def plot_waits(
    model: MDMAP,
    trace: Any,
    work: Any,
    *,
    gap: int | str | None = None,
    utilizations: Sequence[float] = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9),
    ax: Any = None,
) -> Any:
    """Plot the mean wait against the utilization for the trace, the model and independent draws."""
    return draw_waits(wait_curves(model, trace, work, gap, utilizations), ax)
