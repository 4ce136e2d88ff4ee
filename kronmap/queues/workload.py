"""Queues whose gaps and work come from one model or one trace."""

import copy
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from kronmap.errors import (
    InvalidModelError,
    KronmapWarning,
    TooLargeError,
    TraceError,
)
from kronmap.linalg.arrays import Array, Seed, positive_number, whole_number
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.models.mdmap.model import MDMAP
from kronmap.queues.distributions import GeometricCount, Observed, no_time
from kronmap.queues.observed import CUSTOMERS, observe
from kronmap.queues.one_server import solve
from kronmap.queues.result import QueueResult, require_stable
from kronmap.queues.theory.workload_stages import WorkloadStages
from kronmap.traces.assembly import table_to_trace
from kronmap.traces.frames import frame_table, is_frame
from kronmap.traces.roles.choice import Choice
from kronmap.traces.trace import GAP, Trace, column_index, default_names
from kronmap_kernels.threads import single_blas_thread


class Workload:
    """The gap, the work and the class of each customer, from a model or a trace."""

    def __init__(
        self,
        source: Any,
        work: Any,
        gap: int | str | None = None,
        by: int | str | None = None,
        *,
        customers: int = CUSTOMERS,
        rng: Seed = None,
    ) -> None:
        if is_frame(source):
            named = [gap, by, *(work if isinstance(work, Mapping) else [work])]
            needed = [name for name in named if isinstance(name, str)]
            source = table_to_trace(frame_table(source), Choice(needed=needed))
        source = getattr(source, "model", source)
        self.source = source if isinstance(source, MDMAP | Trace) else Trace(source)
        self.is_model = isinstance(source, MDMAP)
        names, error = self.source.names, InvalidModelError if self.is_model else TraceError
        if gap is None and GAP not in names and list(names) != default_names(len(names)):
            raise error(
                f"No column is named 'gap'. Say which of {', '.join(names)} holds the gaps, with"
                " gap= or --gap."
            )
        self.gap = column_index(
            names, gap if gap is not None else GAP if GAP in names else 0, error
        )
        self.service = (
            work
            if hasattr(work, "mean") and (hasattr(work, "sample") or hasattr(work, "rvs"))
            else None
        )
        self.weights: dict[int, float] = {}
        for key, weight in (
            {}
            if self.service is not None
            else work
            if isinstance(work, Mapping)
            else {_hashable(work): 1}
        ).items():
            k = column_index(names, key, error)
            self.weights[k] = self.weights.get(k, 0) + (
                0 if weight == 0 else positive_number(weight, f"The weight of {key!r}")
            )
        self.weights = {k: weight for k, weight in self.weights.items() if weight}
        categories = (
            [c.name for c in source.columns if c.kind == "category"]
            if self.is_model
            else list(self.source.labels)  # type: ignore[union-attr]
        )
        for k in {self.gap, *self.weights}:
            if names[k] in categories:
                raise error(f"Column {names[k]!r} is a category, so it is neither gap nor work.")
        by = next(iter(categories), None) if by is None else by
        self.by = None if by is None else column_index(names, by, error)
        means = self.source.mean() if self.is_model or len(self.source) else np.zeros(len(names))  # type: ignore[arg-type]
        self.mean_gap = float(means[self.gap])
        self.mean_work = float(
            sum(w * means[k] for k, w in self.weights.items())
            if self.service is None
            else self.service.mean()
        )
        if not self.mean_gap > 0:
            raise error(f"Column {names[self.gap]!r} has no positive gap.")
        self._customers, self._rng = whole_number(customers, "customers", 100), rng

    @cached_property
    def _sequence(self) -> tuple[Array, Array, tuple[Array, list[str]] | None]:
        """Every load and number of servers sees the same customers, so that they compare."""
        rng, source, used = np.random.default_rng(self._rng), self.source, self._used
        rows = (
            source.project(used).sample(self._customers, rng=rng)
            if isinstance(source, MDMAP)
            else source.values[:, used]
        )
        work = rows[:, [used.index(k) for k in self.weights]] @ np.array(
            list(self.weights.values())
        )
        if self.service is not None:
            own = hasattr(self.service, "sample")
            work = (
                self.service.sample(len(rows), rng=rng)
                if own
                else self.service.rvs(len(rows), random_state=rng)
            )
        if self.by is None:
            return np.ascontiguousarray(rows[:, 0]), work, None
        values, codes = np.unique(rows[:, used.index(self.by)], return_inverse=True)
        if len(values) > 1024:
            raise InvalidModelError(
                f"Column {source.names[self.by]!r} has too many values to be a class."
            )
        known = (
            source.columns[self.by].labels
            if isinstance(source, MDMAP)
            else source.labels.get(source.names[self.by])
        )
        return (
            np.ascontiguousarray(rows[:, 0]),
            work,
            (codes, [known[int(v)] if known else f"{v:.15g}" for v in values]),
        )

    def work_alone(self) -> Observed:
        """Return the distribution of the work, which is the sojourn with servers to spare."""
        return Observed(self._sequence[1])

    def independent(self) -> "Workload":
        """Return the workload with the same columns, each drawn alone and afresh for every row."""
        source, twin = self.source, copy.copy(self)
        twin.__dict__ = {
            name: value
            for name, value in vars(self).items()
            if name not in ("_sequence", "_stages")
        }
        if isinstance(source, MDMAP):
            mixes = [source._chain.joint([k])[None] for k in range(len(source.names))]
            twin.source = MDMAP(source.columns, Regimes([[1.0]], mixes))
        else:
            rng, repeats = np.random.default_rng(self._rng), self._customers // 4 // len(source) + 1
            drawn = np.zeros((repeats * len(source), len(source.names)))
            for k in self._used:
                drawn[:, k] = rng.permutation(np.tile(source.values[:, k], repeats))
            twin.source = Trace(drawn, source.names, labels=source.labels)
        return twin

    @property
    def _used(self) -> list[int]:
        return list(
            dict.fromkeys([self.gap, *self.weights, *([] if self.by is None else [self.by])])
        )

    @cached_property
    def _stages(self) -> WorkloadStages:
        assert isinstance(self.source, MDMAP)
        if self.gap in self.weights:
            raise TooLargeError("Work that contains the gap itself cannot be solved.")
        used = self._used
        weights = {used.index(k): weight for k, weight in self.weights.items()}
        return WorkloadStages(
            self.source.project(used),
            weights,
            self.service,
            None if self.by is None else used.index(self.by),
        )

    def queue(
        self,
        servers: int = 1,
        arrival_scale: float = 1.0,
        utilization: float | None = None,
        speed: float = 1.0,
        tol: float = 1e-3,
        method: str | None = None,
    ) -> QueueResult:
        """Solve, simulate or replay one case."""
        if method not in (None, "simulated"):
            raise InvalidModelError(f"method must be None or 'simulated', not {method!r}.")
        servers, rate = (
            whole_number(servers, "servers", 1),
            positive_number(arrival_scale, "arrival_scale") / self.mean_gap,
        )
        load = rate * self.mean_work / servers
        factor = 1 / positive_number(speed, "speed")
        if utilization is not None and utilization != 0 and not load:
            raise InvalidModelError(
                "The work is always zero, so it cannot be scaled to a utilization."
            )
        if utilization is not None:
            factor = 0.0 if utilization == 0 else positive_number(utilization, "utilization") / load
        load = load * factor if utilization is None else float(utilization)
        require_stable(load, servers)
        if load == 0:
            empty = GeometricCount(np.ones(1))
            return QueueResult(
                wait=no_time,
                sojourn=no_time,
                population=lambda: empty,
                utilization=0,
                method="exact",
                error=0,
                servers=servers,
            )
        if self.is_model and servers == 1 and method is None:
            try:
                with single_blas_thread():  # More gain little here, and crawl on a busy machine.
                    scales = 1 / (rate * self.mean_gap), factor
                    return solve(self._stages, *scales, rate, load, positive_number(tol, "tol"))
            except TooLargeError as reason:
                warnings.warn(f"{reason} It is simulated instead.", KronmapWarning, stacklevel=3)
        gaps, work, classes = self._sequence
        return observe(
            gaps / arrival_scale,
            work * factor,
            load,
            servers,
            "simulated" if self.is_model else "replayed",
            classes=classes,
        )


def _hashable(work: Any) -> Any:
    if not isinstance(work, str | int | np.integer):
        raise InvalidModelError(
            "work must be a column, a mapping of columns to weights, or a distribution, not a"
            f" {type(work).__name__}."
        )
    return work


def workload_queue(
    source: Any,
    *,
    work: Any,
    gap: int | str | None = None,
    servers: int = 1,
    arrival_scale: float = 1.0,
    utilization: float | None = None,
    speed: float = 1.0,
    by: int | str | None = None,
    tol: float = 1e-3,
    method: str | None = None,
    customers: int = CUSTOMERS,
    rng: Seed = None,
) -> QueueResult:
    """Return the queue in which each row holds the gap before an arrival and that customer's work.

    A model is solved for one server and simulated for several. A trace is replayed from empty.

    Args:
        source: An `MDMAP`, a `Trace` or an array.
        work: A column; a mapping of columns to weights; or an independent distribution.
        gap: The column of gaps; by default `gap`, or the first if columns have no names.
        servers: The number of servers.
        arrival_scale: Multiplies the rate of arrivals.
        utilization: Rescales the work to this load on each server.
        speed: Divides the work.
        by: The column whose values (or phases) are the classes; by default the first category.
        tol: The relative error of the mean wait that a solution must reach.
        method: `"simulated"` to simulate a model that could be solved.
        customers: The length of a simulation.
        rng: Seeds a simulation, and the draws of an independent work.

    Raises:
        UnstableQueueError: The utilization is 1 or more.
    """
    workload = Workload(source, work, gap, by, customers=customers, rng=rng)
    return workload.queue(servers, arrival_scale, utilization, speed, tol, method)
