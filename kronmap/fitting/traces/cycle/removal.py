"""Taking a cycle out of a problem, so that a stationary model can be fitted."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from kronmap.errors import TraceError
from kronmap.fitting.traces.cycle.finding import FittedCycle, in_even_time
from kronmap.fitting.traces.cycle.matching import RemovedClock
from kronmap.fitting.traces.cycle.seasons import find_season, period_in_rows, without_season
from kronmap.fitting.traces.data import LocalData
from kronmap.fitting.traces.problem import FitProblem, lay_out
from kronmap.models.mdmap.clock import Clock
from kronmap.models.mdmap.columns import Branches
from kronmap.models.mdmap.day_paths import span_of
from kronmap.traces.trace import GAP, Trace


def _evened(problem: FitProblem, clock: Clock, change: Callable[[Trace], Trace]) -> FitProblem:
    """Return the problem with a clock taken out. Columns that it scales lose their ties."""
    data = problem.data.changed(change)
    timed = [k for k, name in enumerate(problem.names) if name == GAP or name in clock.scales]
    kinds = {k: shape.template.kind for k, shape in enumerate(problem.shapes)}
    fresh = lay_out(data, kinds | dict.fromkeys(timed, "continuous"), problem.branches)
    shapes = list(problem.shapes)
    for k in timed:
        own = fresh[k].template
        before = shapes[k].template
        template = Branches(own.means, own.orders, resolution=before.resolution, whole=before.whole)
        shapes[k] = replace(fresh[k], template=template)
    return replace(problem, data=data, shapes=shapes, real=problem.data)


def without_cycle(problem: FitProblem, cycle: FittedCycle) -> FitProblem:
    """Return the problem in even time."""
    span = span_of(cycle.clock, problem.data.sample)
    clocked = RemovedClock(cycle.clock, span, problem.data.evidence)
    change = partial(in_even_time, clocked.path(cycle.clock).clock)
    return replace(_evened(problem, cycle.clock, change), clocked=clocked)


def without_row_cycle(problem: FitProblem, cycle: Any) -> FitProblem:
    """Return a plain series with its cycle in rows taken out."""
    if not isinstance(problem.data, LocalData):
        raise TraceError("A cycle in rows needs the whole series in memory. Use km.read_trace.")
    period = period_in_rows(cycle, problem.data.evidence.rows)
    (clock,) = problem.data.pieces.map(
        lambda rows: find_season(rows, period, scalable_columns(problem))
    )
    return replace(_evened(problem, clock, partial(without_season, clock)), season=clock, load=None)


def scalable_columns(problem: FitProblem) -> list[str]:
    """Return the columns that a clock may scale: continuous ones with no constant but 0."""
    return [
        name
        for name, shape in zip(problem.names, problem.shapes, strict=True)
        if name != GAP
        and not (GAP in problem.names and name in problem.data.sample.signed)
        and shape.template.kind == "continuous"
        and not shape.template.means[: shape.constants].any()
    ]
