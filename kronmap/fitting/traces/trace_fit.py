"""The main job: from a trace to an MDMAP."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.budget import Budget
from kronmap.fitting.comparison import compare_evidence
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.by_moments import fit_by_moments
from kronmap.fitting.traces.data import Data, LocalData, PartitionedData
from kronmap.fitting.traces.em.first_branches import ColumnShape, column_shape
from kronmap.fitting.traces.search import WORKLOAD_COLUMNS, Search
from kronmap.fitting.traces.small_map import fit_small
from kronmap.fitting.traces.tilting.wait_targets import Replayed, Waits
from kronmap.linalg.arrays import Seed, whole_number
from kronmap.models.mdmap.model import MDMAP
from kronmap.traces.assembly import table_to_trace
from kronmap.traces.frames import computed, frame_table, is_frame
from kronmap.traces.partitions.partitions import Partitions, is_partitioned
from kronmap.traces.roles.choice import Choice
from kronmap.traces.trace import GAP, Trace, column_index
from kronmap_kernels.threads import single_blas_thread

_MOST_WORKS = 2  # Columns whose waits are matched; each costs as much as the rest of the fit.
_CONVERGED = 5e-3  # Gain of the last pass, in log-likelihood for each row.


def _as_data(data: Any, kinds: Mapping[str, str], executor: Any) -> Data:
    if isinstance(data, Partitions) or is_partitioned(data):
        return PartitionedData(
            data
            if isinstance(data, Partitions)
            else Partitions(data, kinds=kinds, executor=executor)
        )
    if isinstance(data, str | os.PathLike):
        raise TraceError(
            "fit takes rows or a folder, not a file. Use"
            f" km.fit(km.read_trace({os.fspath(data)!r}))."
        )
    data = computed(data)
    if is_frame(data):
        data = table_to_trace(frame_table(data), Choice(kinds=kinds, for_fit=True))
    return LocalData(data if isinstance(data, Trace) else Trace(data))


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
) -> Fit:
    """Fit an MDMAP to a trace. No option is needed.

    Args:
        data: A `Trace`; a pandas or Polars frame, read as a file would be; an array; or,
            for a trace too long for one memory, a Dask frame or a folder of Parquet files.
        method: `"em"`; or a method of `fit_targets`, which fits each column alone and then only
            R0 and R1.
        kinds: Maps names to `"continuous"`, `"discrete"` or `"category"`, overriding the guess.
        rng: Seeds the starts. Without it the fit is repeatable.
        regimes: The most regimes.
        branches: The most Erlang branches of a column, beside one wide one.
        order: The most phases of the gaps' MAP, `model.to_map()`, for use in other tools.
        time_limit: Seconds after which the search wraps up with the best model so far.
        executor: A `concurrent.futures` executor or a Dask client that runs the starts, and the
            passes over partitions.
        progress: Called with the share done and a few words.
    """
    budget, kinds = Budget(time_limit, progress), dict(kinds or {})
    seed = int(np.random.default_rng(0 if rng is None else rng).integers(2**62))
    sizes = {"regimes": regimes, "branches": branches, "order": order}
    regimes, branches, order = (
        None if n is None else whole_number(n, name, 1) for name, n in sizes.items()
    )
    budget.report(0.0, "measuring the trace")
    with single_blas_thread():
        source = _as_data(data, kinds, executor)
        names, sample = source.sample.names, source.sample.values
        gap = names.index(GAP) if GAP in names else 0
        given = {column_index(names, name, TraceError): kind for name, kind in kinds.items()}
        if order is not None:
            given[gap] = "continuous"
        count = branches or int(np.clip(2.2 * source.evidence.rows**0.22, 4, 24))
        shapes = _column_shapes(source, given, count, gap)
        misses: list[str] = []
        if method != "em":
            return fit_by_moments(source, shapes, method, seed, progress)
        if order is not None:
            model, run = fit_small(
                sample, source.rows(shapes), shapes, gap, order, seed, budget, executor
            )
            model = MDMAP(model.columns, model.coupling, names=names)
        else:
            waits = _wait_target(source, shapes, gap)
            best = Search(
                sample,
                source.profile,
                source.rows(shapes),
                shapes,
                source.evidence,
                waits,
                regimes,
                seed,
                budget,
                executor,
            ).best()
            model, run = best.draft.model(names), best.run
            misses = [
                text
                for target in best.targets
                if isinstance(target, Waits)
                for text in target.misses(best.draft, names)
            ]
        comparison = compare_evidence(model, source.evidence, fitted=True)
    comparison.misses.extend(misses)
    if budget.cut_short:
        comparison.cautions.append("The time limit cut the search short.")
    budget.report(1.0, "done")
    offset = sum(np.log(shape.unit) for shape in shapes)
    converged = abs(run.gain) < _CONVERGED * len(names) and not budget.cut_short
    return Fit(
        model, bool(converged), comparison, "em", tuple(float(x - offset) for x in run.history)
    )


def _column_shapes(
    source: Data, kinds: Mapping[int, str], branches: int, gap: int
) -> list[ColumnShape]:
    """Lay out every column, or name all those that cannot be fitted."""
    names, labels = source.sample.names, source.sample.labels
    shapes = []
    errors = []
    for k, name in enumerate(names):
        is_gap = k == gap and (GAP in names or len(names) == 1)
        values, counts = source.histogram(k)
        try:
            shape = column_shape(
                values, counts, name, kinds.get(k), labels.get(name), branches, is_gap
            )
            shapes.append(shape)
        except TraceError as error:
            errors.append(str(error))
    if errors:
        raise TraceError("\n".join(errors))
    return shapes


def _wait_target(source: Data, shapes: Sequence[ColumnShape], gap: int) -> Replayed | None:
    """Match waits if the trace may be a workload: it has gaps, or few columns."""
    names, statistics = source.sample.names, source.evidence.values
    numeric = [
        k
        for k, shape in enumerate(shapes)
        if shape.template.kind != "category" and statistics["std"][k] > 0
    ]
    if (
        gap not in numeric
        or len(names) > WORKLOAD_COLUMNS
        or source.evidence.rows < (500 if GAP in names else 1000)
    ):
        return None
    works: Sequence[int | None] = [k for k in numeric if k != gap][:_MOST_WORKS]
    return source.waits(gap, works or [None])
