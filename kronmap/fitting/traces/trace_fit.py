"""The main job: from a trace to an MDMAP.

The data pass through three stages. `_measure` takes their statistics, `lay_out` gives each column
its kind and its first branches, and one of three methods turns that `Study` into a `Fit`.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.fitting.budget import Budget
from kronmap.fitting.result import Fit, Progress
from kronmap.fitting.traces.by_moments import fit_by_moments
from kronmap.fitting.traces.data import Data, LocalData
from kronmap.fitting.traces.partitioned_data import PartitionedData
from kronmap.fitting.traces.search import fit_regimes
from kronmap.fitting.traces.small_map import fit_small
from kronmap.fitting.traces.study import Study, gap_column, lay_out
from kronmap.linalg.arrays import Seed, whole_number
from kronmap.traces.assembly import table_to_trace
from kronmap.traces.frames import computed, frame_table, is_frame
from kronmap.traces.partitions.partitions import Partitions, is_partitioned
from kronmap.traces.roles.choice import Choice
from kronmap.traces.trace import Trace, column_index
from kronmap_kernels.threads import single_blas_thread


def _measure(data: Any, kinds: Mapping[str, str], executor: Any) -> Data:
    if isinstance(data, Partitions):
        return PartitionedData(data)
    if is_partitioned(data):
        return PartitionedData(Partitions(data, kinds=kinds, executor=executor))
    if isinstance(data, str | os.PathLike):
        raise TraceError(
            "fit takes rows or a folder, not a file. Use"
            f" km.fit(km.read_trace({os.fspath(data)!r}))."
        )
    data = computed(data)
    if is_frame(data):
        return LocalData(table_to_trace(frame_table(data), Choice(kinds=kinds, for_fit=True)))
    if isinstance(data, Trace):
        return LocalData(data)
    return LocalData(Trace(data))


def _size(value: int | None, name: str) -> int | None:
    if value is None:
        return None
    return whole_number(value, name, 1)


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
    budget = Budget(time_limit, progress)
    kinds = dict(kinds or {})
    seed = int(np.random.default_rng(0 if rng is None else rng).integers(2**62))
    regimes = _size(regimes, "regimes")
    branches = _size(branches, "branches")
    order = _size(order, "order")

    budget.report(0.0, "measuring the trace")
    with single_blas_thread():
        measured = _measure(data, kinds, executor)
        names = measured.sample.names
        gap = gap_column(names)
        given = {column_index(names, name, TraceError): kind for name, kind in kinds.items()}
        if order is not None:
            given[gap] = "continuous"
        study = Study(measured, lay_out(measured, given, branches), gap, seed, budget, executor)
        if method != "em":
            return fit_by_moments(study, method, regimes, progress)
        if order is None:
            result = fit_regimes(study, regimes)
        else:
            result = fit_small(study, order, regimes)
    budget.report(1.0, "done")
    return result
