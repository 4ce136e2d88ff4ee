"""The plots of a capacity plan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.planning.course import Course
from kronmap.planning.result import Plan
from kronmap.planning.roster import Shifts
from kronmap.report.canvas import INDEPENDENT, MODEL, TRACE, Axes, labelled
from kronmap.report.capacity.figures import Scale, stretch_names

_DATE_TICKS = 4
_STYLES = {"latest": (TRACE, "s:"), "usual": (INDEPENDENT, "o-"), "busy": (MODEL, "o-")}


def _legend_above(axes: Axes, columns: int) -> Axes:
    axes.legend(frameon=False, ncols=columns, loc="lower center", bbox_to_anchor=(0.5, 1))
    return axes


def _mark_days(axes: Axes, names: Sequence[str]) -> None:
    """Name a few days: by their dates, or by their times within one."""
    are_days = all(name.endswith(" 00:00") for name in names)
    is_one_date = len({name.partition(" ")[0] for name in names}) <= 2 and " " in names[0]
    step = max(1, -(-len(names) // _DATE_TICKS))
    if are_days and step > 4:
        step = 7 * -(-step // 7)
    ticks = range(0, len(names), step)
    texts = [
        names[k][:10] if are_days else names[k][11:] if is_one_date else names[k] for k in ticks
    ]
    axes.set_xticks(ticks, [text.replace(" ", "\n") for text in texts])
    axes.set_xlim(-0.7, len(names) - 0.3)


def plot_load(course: Course, ax: Any) -> Axes:
    """Draw the load of the log's days, and the band of the horizon's."""
    axes = labelled(ax, "", "", "busy servers, on average")
    past = np.arange(len(course.load))
    ahead = len(past) + np.arange(len(course.band) + 1) - 0.5
    low, middle, high = np.array(course.band).T
    axes.bar(past, course.load, 0.8, color=TRACE, alpha=0.45, label="the log")
    axes.stairs(middle, ahead, baseline=None, color=MODEL, linewidth=1.6, label="expected")
    axes.stairs(high, ahead, baseline=low, fill=True, color=MODEL, alpha=0.2, label="nine of ten")
    _mark_days(axes, [*course.starts, *course.ahead])
    axes.set_ylim(0)
    return _legend_above(axes, 3)


def _draw_target(axes: Axes, scale: Scale, penalties: Array) -> None:
    """Draw the target, and choose the part of the axis that matters."""
    axes.axhline(scale.shown(scale.limit), color=TRACE, linestyle="--", linewidth=1, label="target")
    worst = np.clip(1.1 * np.nanmax(penalties), 1.5 * scale.limit, scale.highest)
    axes.set_ylim(*sorted(scale.shown(np.array([-0.04 * worst, worst]))))


def plot_days(plan: Plan, course: Course, ax: Any) -> Axes:
    """Draw how each day of the log would have fared with the plan's servers."""
    scale = Scale.of(plan)
    axes = labelled(ax, "", "", scale.label)
    penalties = np.array(course.penalty, float)
    is_short = penalties > scale.limit
    days = np.arange(len(penalties))
    axes.vlines(days, scale.shown(0.0), scale.shown(penalties), color=TRACE, alpha=0.2)
    for chosen, color, label in ((~is_short, INDEPENDENT, "met"), (is_short, MODEL, "missed")):
        if chosen.any():
            axes.plot(
                days[chosen],
                scale.shown(penalties[chosen]),
                "o",
                color=color,
                markersize=4,
                label=label,
            )
    _draw_target(axes, scale._replace(highest=np.inf), penalties)
    _mark_days(axes, course.starts)
    return _legend_above(axes, 3)


def plot_curve(plan: Plan, ax: Any) -> Axes:
    """Draw the share that is served in time, or the target's figure, against the servers."""
    from matplotlib.ticker import MaxNLocator

    scale = Scale.of(plan)
    axes = labelled(ax, "", "servers at work", scale.label)
    curve = plan.curve
    penalties = {k: np.minimum(own, 100 * scale.highest) for k, own in curve.penalties.items()}
    for name, label in stretch_names(plan).items():
        color, style = _STYLES[name]
        axes.plot(
            curve.servers,
            scale.shown(penalties[name]),
            style,
            color=color,
            markersize=4,
            label=label,
        )
    axes.axvline(plan.needed, color=TRACE, alpha=0.15, linewidth=8)
    _draw_target(axes, scale, np.concatenate(list(penalties.values())))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _legend_above(axes, 2)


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
    return _legend_above(axes, 3)
