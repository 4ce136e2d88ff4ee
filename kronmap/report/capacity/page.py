"""The page of a capacity plan."""

from collections.abc import Callable
from functools import partial
from typing import Any

from kronmap.io.sources import Location
from kronmap.models.description import TextRows
from kronmap.planning.result import Plan
from kronmap.planning.roster import Shifts
from kronmap.report.capacity import plots, words
from kronmap.report.page import diagnostics
from kronmap.report.rendering import Image, image, write_page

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
    course = plan.course

    def drawn(text: str, plot: Callable[..., object], *arguments: object) -> Image:
        return image(text, partial(plot, *arguments), _WIDTH, _SHARP)

    fitted: dict[str, Any] = {}
    if plan.fit is not None and plan.trace is not None:
        names = plan.workload.rows.names
        work = roles.service or {names[k]: weight for k, weight in roles.weights.items()}
        fitted = diagnostics(plan.fit, plan.trace, work, names[roles.gap], brief=True)
    write_page(
        "plan.html",
        path,
        answer=words.answer(plan).replace(" %", "\N{NO-BREAK SPACE}%"),
        reasons=words.reasons(plan),
        preface=plan.preface,
        cautions=plan.cautions,
        failure=words.failure(plan),
        load=course and drawn("The load of each day", plots.plot_load, course),
        days=course
        and course.penalty
        and drawn("How each day fares", plots.plot_days, plan, course),
        day="day" if course and course.are_days else "part",
        at_work=plan.purchase.at_work(plan.servers),
        curve=drawn("What each number of servers achieves", plots.plot_curve, plan),
        loss_of_one=words.loss_of_one(plan),
        cost=words.cost_text(plan),
        hours=shifts and drawn("The servers by hour", plots.plot_shifts, shifts),
        shift_table=words.shift_table(plan),
        timetable=shifts and _timetable(shifts),
        growth=words.growth_table(plan),
        backtest=words.backtest_text(plan),
        origins=plan.backtest and plan.backtest.table(),
        assumptions=words.assumptions(plan),
        has_log=bool(fitted),
        **fitted,
    )
