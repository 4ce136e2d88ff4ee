"""The page of a capacity plan."""

from functools import partial
from typing import Any

from kronmap.io.sources import Location
from kronmap.models.description import TextRows
from kronmap.planning.result import Plan, Shifts
from kronmap.report.capacity import words
from kronmap.report.capacity.plots import plot_curve, plot_shifts
from kronmap.report.page import diagnostics
from kronmap.report.rendering import image, write_page

_WIDTH = 5.2  # Inches, at which a plot's text can still be read on a phone.
_SHARP = 200  # Dots in an inch.
_DAYS = 7


def _timetable(shifts: Shifts) -> TextRows:
    """Lay out a week with a column for each day, and anything else as one list."""
    if " " in shifts.starts[0] and ":" in shifts.starts[0] and len(shifts.starts) % _DAYS == 0:
        daily = len(shifts.starts) // _DAYS
        rows = [["from", *(start[:3] for start in shifts.starts[::daily])]]
        for k, start in enumerate(shifts.starts[:daily]):
            rows.append([start[4:], *map(str, shifts.servers[k::daily])])
        return rows
    columns = {"from": shifts.starts, "busy": [f"{busy:.1f}" for busy in shifts.busy]}
    columns["schedule"] = list(map(str, shifts.servers))
    if shifts.erlang_c is not None:
        columns["Erlang C"] = list(map(str, shifts.erlang_c))
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def write_plan(plan: Plan, path: Location) -> None:
    """Write the page, which needs nothing beside it."""
    shifts = plan.shifts
    roles = plan.workload.roles
    title = f"The {words.figure_name(plan)} against the number of servers"
    fitted: dict[str, Any] = {}
    if plan.fit is not None and plan.trace is not None:
        work = roles.service or roles.weights
        fitted = diagnostics(plan.fit, plan.trace, work, roles.gap, brief=True)
    write_page(
        "plan.html",
        path,
        answer=words.answer(plan).replace(" %", "\N{NO-BREAK SPACE}%"),
        reasons=words.reasons(plan),
        preface=plan.preface,
        cautions=plan.cautions,
        curve=image(title, partial(plot_curve, plan), _WIDTH, _SHARP),
        hours=shifts and image("The servers by hour", partial(plot_shifts, shifts), _WIDTH, _SHARP),
        shift_table=words.shift_table(plan),
        timetable=shifts and _timetable(shifts),
        closed=shifts and shifts.servers.count(0),
        growth=words.growth_table(plan),
        backtest=words.backtest_text(plan),
        assumptions=words.assumptions(plan),
        has_log=bool(fitted),
        **fitted,
    )
