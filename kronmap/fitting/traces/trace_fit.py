"""The main job: from a trace to an MDMAP.

The columns are put in a fixed order, and measured. If they follow a cycle, it is taken out. One of
three methods then fits a stationary model, the clock goes back on, and the trace judges the result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.budget import Budget
from kronmap.fitting.bursts import gap_of, load_of
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.by_moments import fit_by_moments
from kronmap.fitting.traces.completion import completed
from kronmap.fitting.traces.cycle.finding import FLAT, find_cycle
from kronmap.fitting.traces.cycle.removal import scalable_columns, without_cycle, without_row_cycle
from kronmap.fitting.traces.data import TraceData
from kronmap.fitting.traces.finishing import finished, with_shifts
from kronmap.fitting.traces.from_counts import fit_counts
from kronmap.fitting.traces.problem import FitProblem
from kronmap.fitting.traces.search import fit_regimes, sketch_regimes
from kronmap.fitting.traces.small_map import fit_small
from kronmap.fitting.traces.source import Source, fixed_order, source_of
from kronmap.fitting.traces.verdict import reordered
from kronmap.linalg.arrays import Seed, whole_number
from kronmap.models.mdmap.model import MDMAP, fitted_to
from kronmap.queues.sources.columns import column_weights
from kronmap.queues.sources.customers import as_distribution
from kronmap.traces.notes import caveats, losses
from kronmap.traces.partitioned import Partitioned
from kronmap.traces.resolution import resolution_note
from kronmap.traces.trace import GAP, Trace, column_index, picked
from kronmap_kernels.threads import single_blas_thread

_BUSY_INTERVAL = 2000  # Arrivals. Regimes that last for more of them take long to simulate.


@dataclass(frozen=True)
class FitOptions:
    """What to fit and how: the arguments of those names in `fit`."""

    kinds: Mapping[str, str] | None = None
    rng: Seed = None
    method: str = "em"
    regimes: int | None = None
    branches: int | None = None
    order: int | None = None
    executor: Any = None
    work: Any = None
    gap: int | str | None = None
    cycle: Any = "auto"
    needs: Any = None
    censored: Mapping[Any, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("regimes", "branches", "order"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(getattr(self, name), name, 1))


def by_name(names: Sequence[str], work: Any) -> Any:
    """Replace the places of columns by their names, which outlast a change of order."""
    if isinstance(work, int | np.integer):
        return names[column_index(names, work, TraceError)]
    if isinstance(work, Mapping):
        return {by_name(names, key): weight for key, weight in work.items()}
    return work


def _constant_work(data: TraceData, work: Any) -> list[int]:
    """Return the columns of the work that never change. They are fitted as the constant."""
    if work is None or as_distribution(work) is not None:
        return []
    return [
        k for k in column_weights(data.sample, work, None) if len(data.histogram(k).values) == 1
    ]


def _with_facts_of(source: Trace | Partitioned, fitted: Fit, rows: int, work: Any) -> Fit:
    """Give the model its trace's units, and pass on what the reading of the log has warned of."""
    model = fitted_to(fitted.model, rows, source.units, source.resolution)
    is_in_columns = work is not None and as_distribution(work) is None
    places = column_weights(model, work, None) if is_in_columns else {}
    cautions = caveats(source.notes, [model.names[k] for k in places])
    if source.resolution:
        cautions.append(resolution_note(source.resolution, source.units.get(GAP)))
    comparison = replace(fitted.comparison, cautions=[*cautions, *fitted.comparison.cautions])
    return replace(fitted, model=model, comparison=comparison, losses=losses(source.notes))


def fit(
    data: Any,
    *,
    kinds: Mapping[str, str] | None = None,
    rng: Seed = None,
    method: str = "em",
    regimes: int | None = None,
    branches: int | None = None,
    order: int | None = None,
    time_limit: float | None = None,
    executor: Any = None,
    progress: Progress | None = None,
    work: Any = None,
    gap: int | str | None = None,
    cycle: Any = "auto",
    needs: Any = None,
    censored: Mapping[Any, Any] | None = None,
) -> Fit:
    """Fit an MDMAP to a trace. No option is needed.

    Args:
        data: A `Trace`; a pandas or Polars frame, read as a file would be; an array; or,
            for a trace too long for one memory, a Dask frame or a folder of Parquet files. NaN
            is a blank cell. A list of traces or frames holds separate logs of one source.
        method: `"em"`; or a method of `fit_targets`, which fits each column alone and then only
            R0 and R1.
        kinds: Maps names to `"continuous"`, `"discrete"` or `"category"`, overriding the guess.
        rng: Seeds the starts. Without it the fit is repeatable.
        regimes: The most regimes; for `"als"` and `"tt"`, the terms.
        branches: The most Erlang branches of a column, beside one wide one.
        order: The most phases of the gaps' MAP, `model.to_map()`, for use in other tools.
        time_limit: Seconds after which the search wraps up with the best model so far.
        executor: A `concurrent.futures` executor or a Dask client that runs the starts, and the
            passes over partitions.
        progress: Called with the share done and a few words.
        work: The work whose bursts are kept, as in `workload_queue`. By default each duration; or,
            without one, each amount. At most the first three by name are taken. For counts, a
            mean duration, which becomes an exponential column.
        gap: The column of gaps, if it is not named `gap`.
        cycle: `"auto"` gives the model a clock if the times show a daily or a weekly cycle.
            `"day"`, `"week"` or a period asks for one, and None for none. With `order` or another
            `method`, `"auto"` gives none. For a series without gaps, give the period in rows.
        needs: The columns of what a job holds, such as its cores. The bursts of the work times each
            are kept too. By default, up to two that are named like cores or memory.
        censored: For a column whose values may be only lower bounds, the column that flags those
            rows as true, which is then not fitted; or, beside a trace or an array, their mask.

    Returns:
        The model, with its statistics beside the trace's, and a list of what it misses.

    Raises:
        TraceError: The trace has fewer than 30 rows, or a column is constant or cannot be of its
            kind.

    Examples:
        >>> fit = km.fit(km.example_trace(2000), regimes=4)
        >>> fit.model.names
        ('gap', 'bytes', 'service')
    """
    options = FitOptions(
        kinds, rng, method, regimes, branches, order, executor, work, gap, cycle, needs, censored
    )
    return fit_within(Budget(time_limit, progress), data, options)


def fit_within(budget: Budget, data: Any, options: FitOptions) -> Fit:
    """Return the fit of a trace or of counts, within a budget of time."""
    budget.report(0.0, "measuring the trace")
    with single_blas_thread():
        given = source_of(data, options.censored)
        are_counts = isinstance(given.rows, Trace) and given.rows.interval is not None
        result = _of_counts(given.rows, options) if are_counts else _of_rows(given, options, budget)
    budget.report(1.0, "done")
    return result


def _of_counts(source: Trace | Partitioned, options: FitOptions) -> Fit:
    """Fit a trace of counts. That is quick, and draws no random number."""
    unfit = [name for name in ("kinds", "branches", "censored") if getattr(options, name)]
    unfit += ["method"] * (options.method != "em") + ["gap"] * (options.gap is not None)
    if unfit:
        raise TraceError(f"A trace of counts is fitted in one way, so it takes no {unfit[0]}.")
    counts = cast(Trace, source)
    work = by_name(counts.names, options.work)
    in_columns = [] if work is None or as_distribution(work) else column_weights(counts, work, None)
    if 0 in in_columns:
        raise TraceError(f"Column {counts.names[0]!r} counts the arrivals, so it is no work.")
    counts = picked(counts, [counts.names[k] for k in (0, *in_columns)])
    levels = min(filter(None, (options.regimes, options.order)), default=None)
    fitted = fit_counts(counts, options.cycle, levels)
    return _with_facts_of(source, fitted, int(np.ceil(counts.values[:, 0].sum())), work)


def _fit_problem(
    given: Source, options: FitOptions, budget: Budget
) -> tuple[FitProblem, list[int]]:
    """Measure the trace with its columns in a fixed order, and return that order too."""
    source = given.rows
    gap = gap_of(source.names, options.gap)
    places = fixed_order(source, gap)
    measured = given.measured(places)
    work = by_name(source.names, options.work)
    load = load_of(
        measured.sample, work, None if gap is None else 0, by_name(source.names, options.needs)
    )
    kinds = dict.fromkeys(_constant_work(measured, work), "discrete") | {
        column_index(measured.sample.names, by_name(source.names, key), TraceError): kind
        for key, kind in (options.kinds or {}).items()
    }
    first = places.index(gap or 0)
    if options.order is not None:
        kinds[first] = "continuous"
    seed = int(np.random.default_rng(0 if options.rng is None else options.rng).integers(2**62))
    measured, shapes = completed(measured, kinds, options.branches, seed)
    has_gaps = GAP in source.names or options.gap is not None or options.work is not None
    problem = FitProblem(
        measured, shapes, first, load, seed, budget, options.executor, has_gaps, options.branches
    )
    return replace(problem, shifts=given.shifts), places


def sketch(trace: Trace, options: FitOptions) -> tuple[MDMAP, list[str]]:
    """Return a rough model at once, which nothing has judged; and the cautions on its trace."""
    if trace.interval is not None:
        is_busy = trace.values[:, 0].mean() > _BUSY_INTERVAL
        fitted = fit_within(Budget(), trace, replace(options, regimes=1) if is_busy else options)
        return fitted.model, fitted.comparison.cautions
    with single_blas_thread():
        problem, _ = _fit_problem(source_of(trace, None), options, Budget())
        cycle = find_cycle(
            problem.data.pieces, problem.data.sample, options.cycle, scalable_columns(problem)
        )
        even = problem if cycle is None else without_cycle(problem, cycle)
        draft = sketch_regimes(even)
        model = draft.model(problem.names)
        if even.clocked is not None:
            model = even.clocked.put_back(model, draft.bands, deviations=False)
    model = with_shifts(model, problem.shifts)
    cautions = list(problem.data.evidence.cautions)
    if trace.resolution:
        cautions.append(resolution_note(trace.resolution, trace.units.get(GAP)))
    return fitted_to(model, len(trace), trace.units, trace.resolution), cautions


def _of_rows(given: Source, options: FitOptions, budget: Budget) -> Fit:
    source = given.rows
    problem, places = _fit_problem(given, options, budget)
    is_plain = options.order is not None or options.method != "em"
    wanted = None if options.cycle == "auto" and is_plain else options.cycle
    if wanted not in (None, "auto", FLAT) and not problem.has_gaps and not is_plain:
        if len(given.joins):
            raise TraceError("A cycle in rows needs one series, as separate ones start anywhere.")
        problem, wanted = without_row_cycle(problem, wanted), None
    data, logs = problem.data, len(given.joins) + 1
    cycle = find_cycle(data.pieces, data.sample, wanted, scalable_columns(problem), logs)
    even = problem if cycle is None else without_cycle(problem, cycle)
    if options.method != "em":
        found = fit_by_moments(even, options.method, options.regimes, budget.report)
    elif options.order is None:
        found = fit_regimes(even, options.regimes)
    else:
        found = fit_small(even, options.order, options.regimes)
    fitted = finished(found, even, cycle, options.method)
    work = by_name(source.names, options.work)
    result = _with_facts_of(source, fitted, problem.data.evidence.rows, work)

    back = np.argsort(places).tolist()
    if back == sorted(back):
        return result
    return replace(
        result, model=result.model.project(back), comparison=reordered(result.comparison, back)
    )
