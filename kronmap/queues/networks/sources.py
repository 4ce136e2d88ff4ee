"""What enters an open network: each source's jobs, merged into one stream.

A *row* of that stream has a job's gap, its first station, and its work at each station that takes
that from a column.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.models.description import model_in
from kronmap.models.distributions.phase_type import ME
from kronmap.models.mdmap.clock import Clock, phase_at
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.mdmap.tenants import Tenants, longest_clock, shared_blocks
from kronmap.models.processes.marked import BatchMAP, MarkedMAP
from kronmap.models.processes.process import RAP
from kronmap.queues.rules import Rules
from kronmap.queues.sources.columns import (
    NamedColumns,
    Rows,
    column_weights,
    find_roles,
    labels_of,
    models_of,
)
from kronmap.queues.sources.customers import PIECE
from kronmap.queues.sources.drawn import regime_chains
from kronmap.queues.sources.processes import mean_time, phase_chains, time_sampler
from kronmap.queues.sources.workload import trace_or_model
from kronmap.traces.resolution import dithered
from kronmap.traces.streams import merged_blocks
from kronmap.traces.trace import Trace
from kronmap.traces.units import factor, seconds_in

_NO_STATION = -1


@dataclass(frozen=True)
class Inflow:
    """The jobs that enter at one station.

    Attributes:
        given: A process, or rows of a model or a trace.
        weights: For rows: from their columns to the gap and each own work, in the network's unit.
        means: Those of the gap and of each own work.
    """

    entry: int
    given: BatchMAP | ME | RAP | Rows
    weights: Array
    means: Array

    @property
    def rate(self) -> float:
        """The jobs in a unit of time."""
        return float(1 / self.means[0])

    @property
    def clock(self) -> Clock | None:
        """The longest cycle of its models."""
        is_model = isinstance(self.given, MDMAP | Tenants)
        return longest_clock(models_of(self.given)) if is_model else None  # type: ignore[arg-type]

    @property
    def to_unit(self) -> float:
        """The factor from the unit of its own gaps to that of the network."""
        return float(self.weights[:, 0].sum())

    def chains(self) -> list[Array]:
        """Return the chains of its phases or regimes, which a run must sample well."""
        given = self.given
        return regime_chains(given) if isinstance(given, MDMAP | Tenants) else phase_chains([given])

    def blocks(self, rng: np.random.Generator, start: Any) -> Iterator[Array]:
        """Yield its rows. Those of a model start at a date, or at so many units into its cycle."""
        for values in self._values(rng, start):
            yield np.insert(values, 1, self.entry, axis=1)

    def _values(self, rng: np.random.Generator, start: Any) -> Iterator[Array]:
        given = self.given
        if isinstance(given, Trace):
            yield dithered(given).trace.values @ self.weights
        elif isinstance(given, MDMAP | Tenants):
            used = sorted(
                np.flatnonzero(self.weights.any(axis=1)), key=lambda k: -self.weights[k, 0]
            )
            names = [given.names[k] for k in used]
            clock = self.clock
            phase = 0.0
            if clock is not None:
                phase = start / self.to_unit if isinstance(start, float) else phase_at(clock, start)
            for block in shared_blocks(models_of(given), names, labels_of(given), rng, phase):
                yield block @ self.weights[used]
        else:
            draw = time_sampler(given, rng)
            while True:
                yield np.pad(draw(PIECE)[:, None], ((0, 0), (0, len(self.means) - 1)))


def make_sources(
    arrivals: Mapping[int, Any], own_work: Mapping[int, Any], reaches: Array, names: Sequence[str]
) -> list[Inflow]:
    """Check what enters at each station. The first source that knows its unit gives the network's.

    `own_work` has the columns of each station that takes its work from them.
    """
    given = {entry: _process_or_rows(source) for entry, source in arrivals.items()}
    roles = {
        entry: find_roles(rows, NamedColumns({}), Rules())
        for entry, rows in given.items()
        if isinstance(rows, MDMAP | Tenants | Trace)
    }
    unit = next((own.unit for own in roles.values() if own.unit), None)
    sources = []
    for entry, source in given.items():
        visited = {k: own_work[k] for k in own_work if k == entry or reaches[entry, k]}
        if entry not in roles:
            for k in visited:
                raise InvalidModelError(
                    f"Station {names[k]!r} takes its work from a column, but the jobs that enter at"
                    f" {names[entry]!r} have none. Give it a distribution."
                )
            means = np.eye(1, 1 + len(own_work))[0] * mean_time(source)  # type: ignore[arg-type]
            sources.append(Inflow(entry, source, np.ones((1, 1)), means))
            continue
        rows, gap = roles[entry].rows, roles[entry].gap
        weights = np.zeros((len(rows.names), 1 + len(own_work)))
        weights[gap, 0] = 1
        for place, k in enumerate(own_work, 1):
            find_roles(rows, NamedColumns(visited.get(k, {}), gap), Rules())  # Refuses a category.
            for column, weight in column_weights(rows, visited.get(k, {}), gap).items():
                weights[column, place] = weight
        weights *= factor(roles[entry].unit, unit)
        is_empty = isinstance(rows, Trace) and not len(rows)
        means = np.zeros(1) if is_empty else np.nan_to_num(rows.mean()) @ weights
        if not means[0] > 0:
            raise InvalidModelError(f"The source of {names[entry]!r} has no positive gap.")
        sources.append(Inflow(entry, rows, weights, means))
    return sources


def _process_or_rows(source: Any) -> BatchMAP | ME | RAP | Rows:
    source = model_in(source)
    if isinstance(source, MarkedMAP):
        return source.total
    if isinstance(source, BatchMAP | ME | RAP | Tenants):
        return source
    if isinstance(source, int | float):
        raise InvalidModelError(f"A source is no number. For a rate, use km.MAP.poisson({source}).")
    return trace_or_model(source)


def longest_period(sources: Sequence[Inflow]) -> float:
    """Return that of their cycles, in the network's unit; 0 without one."""
    return max((own.clock.period * own.to_unit for own in sources if own.clock), default=0.0)


def _delays(traces: Sequence[Inflow]) -> tuple[list[float], Any]:
    """Return how long after the earliest each trace starts, and that date, if all have dates."""
    starts, per_second = [], 1.0
    for source in traces:
        trace: Any = source.given
        if trace.times is None or trace.times.dtype.kind != "M":
            return [0.0] * len(traces), 0.0
        gap = int(source.weights[:, 0].argmax())
        seconds = seconds_in(trace.units.get(trace.names[gap]))
        starts.append(
            trace.times[0] - np.timedelta64(round(trace.values[0, gap] * seconds * 1e9), "ns")
        )
        per_second = source.to_unit / seconds
    return [(own - min(starts)) / np.timedelta64(1, "s") * per_second for own in starts], min(
        starts
    )


def merged_rows(sources: Sequence[Inflow], rng: np.random.Generator) -> Iterator[Array]:
    """Yield the rows of all sources in order of time: until the traces end, or else for ever."""
    traces = [own for own in sources if isinstance(own.given, Trace)]
    delays, start = _delays(traces) if traces else ([], rng.random() * longest_period(sources))
    streams = [
        own.blocks(child, start)
        for own, child in zip(sources, rng.spawn(len(sources)), strict=True)
        if not isinstance(own.given, Trace)
    ]
    left = 0
    if traces:
        logs = [next(own.blocks(rng, start)) for own in traces]
        left = sum(map(len, logs))
        filler = np.zeros((1, logs[0].shape[1]))  # It keeps a trace that has ended out of the way.
        filler[0, :2] = 2 * (max(delays) + max(log[:, 0].sum() for log in logs)), _NO_STATION
        for log, delay in zip(logs, delays, strict=True):
            log[0, 0] += delay
            streams.append(chain(np.array_split(log, len(log) // PIECE + 1), repeat(filler)))
    logged = [own.entry for own in traces]
    for rows in streams[0] if len(streams) == 1 else merged_blocks(streams):
        of_traces = np.flatnonzero(np.isin(rows[:, 1], logged)) if traces else ()
        if traces and len(of_traces) >= left:
            yield rows[: of_traces[left - 1] + 1]
            return
        left -= len(of_traces)
        yield rows
