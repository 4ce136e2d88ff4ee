"""The plots of a capacity plan."""

from typing import Any

import numpy as np

from kronmap.planning.result import Plan, Shifts
from kronmap.planning.service_levels import SHARES
from kronmap.report.canvas import INDEPENDENT, MODEL, TRACE, Axes, labelled
from kronmap.report.capacity.words import figure_name, unit_text, value_text

_HIGHEST = 4  # Times the target: the axis ends there.


def plot_curve(plan: Plan, ax: Any) -> Axes:
    """Draw the target's figure against the number of servers."""
    from matplotlib.ticker import MaxNLocator

    axes = labelled(ax, "", "servers", f"{figure_name(plan)} ({unit_text(plan)})")
    factor = 100 if plan.goal.metric in SHARES else 1
    target = factor * plan.goal.target
    low, high = np.minimum(plan.range, plan.curve.servers[-1])
    axes.axvspan(low - 0.2, high + 0.2, color=MODEL, alpha=0.12, linewidth=0, label="range")
    for values, label, color, style in (
        (plan.curve.replayed, "the log", TRACE, "s:"),
        (plan.curve.model, "model", MODEL, "o-"),
    ):
        shown = np.minimum(factor * np.array(values), 100 * target)
        if values:
            axes.plot(plan.curve.servers, shown, style, color=color, markersize=4, label=label)
    label = f"target, {value_text(plan, plan.goal.target)}"
    axes.axhline(target, color=INDEPENDENT, linestyle="--", linewidth=1.2, label=label)
    axes.plot(plan.servers, factor * plan.sizing.achieved, "o", color=MODEL, markersize=10)
    highest = factor * max(plan.curve.model + plan.curve.replayed)
    top = np.clip(1.1 * highest, 1.5 * target, _HIGHEST * target)
    axes.set_ylim(-0.03 * top, top)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, loc="upper right")
    return axes


def plot_shifts(shifts: Shifts, ax: Any) -> Axes:
    """Draw the servers of each period, over the work that is under way."""
    from matplotlib.ticker import MaxNLocator

    axes = labelled(ax, "", "", "servers")
    count = len(shifts.servers)
    edges = np.arange(count + 1)
    axes.stairs(shifts.busy, edges, fill=True, color=TRACE, alpha=0.15, label="busy")
    if shifts.erlang_c is not None:
        style = {"color": INDEPENDENT, "linewidth": 0.9, "baseline": None}
        axes.stairs(shifts.erlang_c, edges, label="Erlang C", **style)  # type: ignore[arg-type]
    axes.stairs(shifts.servers, edges, color=MODEL, linewidth=1.6, baseline=None, label="schedule")
    is_week = " " in shifts.starts[0] and ":" in shifts.starts[0]
    ticks = edges[:-1][:: max(1, count // (7 if is_week else 4))]
    axes.set_xticks(ticks, [shifts.starts[k][: 3 if is_week else None] for k in ticks], ha="left")
    axes.set_xlim(0, count)
    axes.set_ylim(0)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return axes
