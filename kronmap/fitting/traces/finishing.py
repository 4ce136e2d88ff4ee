"""From the stationary model that a method has found to a `Fit`."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from kronmap.fitting.evidence import stretches
from kronmap.fitting.result import Fit
from kronmap.fitting.traces.cycle.finding import FittedCycle
from kronmap.fitting.traces.data import TraceData, corrected
from kronmap.fitting.traces.problem import FitProblem, StationaryFit
from kronmap.fitting.traces.verdict import judged, sampled_bursts, with_calendar
from kronmap.models.description import QUANTILES
from kronmap.models.mdmap.columns import shifted
from kronmap.models.mdmap.couplings.regimes import RegimeGrid
from kronmap.models.mdmap.model import MDMAP, with_ranges
from kronmap.traces.trace import Trace
from kronmap_kernels.threads import parallel_map

_SCORED_ROWS = 2**18
_GRID_ROWS = 1024


def _loglik(model: MDMAP, trace: Trace) -> float:
    """Sum over long stretches, which run in parallel and copy little."""
    firsts = range(0, len(trace), _SCORED_ROWS)
    return sum(parallel_map(lambda i: model.loglik(trace[i : i + _SCORED_ROWS]), firsts))


def _mean_loglik(model: MDMAP, data: TraceData) -> float:
    """Return that of a row. A grid takes so long for each that some stretches must do."""
    if isinstance(model.coupling, RegimeGrid):
        rows = data.sample[stretches(len(data.sample), _GRID_ROWS)]
        return model.loglik(rows) / len(rows)
    return float(sum(data.pieces.map(partial(_loglik, model)))) / data.evidence.rows


def with_shifts(model: MDMAP, shifts: Mapping[str, float]) -> MDMAP:
    """Return the model with what had been taken off its signed columns."""
    if not shifts:
        return model
    columns = [shifted(column, shifts.get(column.name, 0.0)) for column in model.columns]
    return MDMAP(columns, model.coupling, clock=model.clock)


def finished(
    found: StationaryFit, problem: FitProblem, cycle: FittedCycle | None, method: str
) -> Fit:
    """Put the clock and the shifts back on, and let the trace judge the model."""
    data = problem.real or problem.data
    model = traced = found.model
    if problem.clocked is not None:
        model = problem.clocked.put_back(model, found.bands)
        traced = problem.clocked.as_traced(model)
    if problem.season is not None:
        model = traced = MDMAP(model.columns, model.coupling, clock=problem.season)
    amounts = [
        k
        for k, name in enumerate(problem.names)
        if k != problem.gap and name not in data.sample.labels
    ]
    bursts = found.bursts or sampled_bursts(traced, data, problem.load, problem.seed)
    history = found.history + ((_mean_loglik(traced, data),) if method == "em" else ())
    shifts = np.array([problem.shifts.get(name, 0.0) for name in problem.names])
    model, traced = (with_shifts(own, problem.shifts) for own in (model, traced))
    data = corrected(data, dict.fromkeys(["mean", *QUANTILES], shifts))
    model = with_ranges(
        model, {problem.names[k]: data.histogram(k).values[[0, -1]] + shifts[k] for k in amounts}
    )
    comparison = judged(traced, data, bursts)
    if cycle is not None:
        comparison = with_calendar(comparison, cycle)
    if problem.budget.cut_short:
        comparison.cautions.append("The time limit cut the search short.")
    return Fit(model, found.converged, comparison, method, history)
