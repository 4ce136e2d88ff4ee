"""A trace in parts, which are read afresh for each pass so that it never has to fit in memory."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kronmap.errors import TraceError
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.formats.parquet import parquet_files
from kronmap.io.logs.partitions.parts import Part, PartContents, PartReader
from kronmap.io.logs.partitions.reconciliation import merged_parts, part_notes, reconciled
from kronmap.linalg.executors import run_all
from kronmap.traces.notes import warn_of_losses
from kronmap.traces.partitioned import Partitioned
from kronmap.traces.trace import recoded, trace_with

_TELLING_ROWS = 100  # The columns are chosen on the first part that has this many rows...
_TRIED_PARTS = 20  # ...or else on the longest of the first few.


class Partitions(Partitioned):
    """A Dask frame, or a folder of Parquet files.

    Parts are put in order of time. Those whose times overlap are read together, and so must fit
    in memory together.

    Args:
        source: The frame or the folder.
        columns: As for `read_trace`; they are chosen on the first part.
        time: The same.
        kinds: The same.
        executor: A Dask client, or for a folder also a `concurrent.futures` executor.
        durations: As for `read_trace`.
        exclude: The same.
        keep_strays: The same.
        units: The same.
        stamps: The same.
        resolution: The same.
        zone: The same.
        case: The same. Only updates can be merged part by part, not events.
        where: The same.

    Attributes:
        rows: The number of rows in each part.
        notes: What was guessed or left out.

    Raises:
        TraceError: A part cannot be read, or the parts' columns do not agree.

    Examples:
        >>> import pathlib
        >>> pathlib.Path("parts").mkdir()
        >>> rows = km.example_trace(1000).to_polars().drop("gap")
        >>> rows.head(600).write_parquet("parts/0.parquet")
        >>> rows.tail(400).write_parquet("parts/1.parquet")
        >>> km.Partitions("parts").rows
        [599, 400]
    """

    def __init__(
        self,
        source: Any,
        columns: Sequence[str] | None = None,
        time: str | Sequence[str] | None = "auto",
        *,
        kinds: Mapping[str, str] | None = None,
        executor: Any = None,
        durations: Mapping[str, Sequence[str]] | None = None,
        exclude: Sequence[str] = (),
        keep_strays: bool = False,
        units: Mapping[str, str] | None = None,
        stamps: str | None = None,
        resolution: float | str | None = None,
        zone: str | None = None,
        case: str | None = "auto",
        where: Mapping[str, Any] | None = None,
    ) -> None:
        self._executor = executor
        self._is_lazy = hasattr(source, "npartitions")
        if self._is_lazy:
            parts = [Part(f"Partition {k}", [lazy]) for k, lazy in enumerate(source.to_delayed())]
        else:
            parts = [Part(str(file), [file]) for file in parquet_files(Path(source))]
        choice = Choice(
            columns,
            time,
            kinds or {},
            exclude,
            durations or {},
            keep_strays=keep_strays,
            units=units or {},
            stamps=stamps,
            resolution=resolution,
            zone=zone,
            case=case,
            where=where or {},
        )
        reader = self._first_reader(parts, choice)
        surveys = self._surveys(reader, parts)
        self._reader, surveys, notes = reconciled(reader, surveys)
        self._parts = merged_parts(parts, surveys)
        if self._reader is not reader or len(self._parts) < len(surveys):
            surveys = self._surveys(self._reader, self._parts)
        self._arrange(surveys)
        self.names = self._reader.names
        self.units = {k: unit for k, unit in reader.units.items() if k in self.names}
        self.resolution = reader.choice.resolution
        self.notes = (*reader.notes, *notes, *part_notes(surveys))
        warn_of_losses(self.notes)

    def _first_reader(self, parts: Sequence[Part], choice: Choice) -> PartReader:
        heights = []
        for tried, part in enumerate(parts):
            heights += self._map(Part.height, [(part,)])
            if heights[-1] >= _TELLING_ROWS or (tried >= _TRIED_PARTS and any(heights)):
                break
        if not any(heights):
            raise TraceError(f"{parts[0].name} has no rows of data, nor has any other part.")
        telling = parts[heights.index(max(heights))]
        reader: PartReader = self._map(PartReader.for_first, [(telling, choice)])[0]
        return reader

    def _surveys(self, reader: PartReader, parts: Sequence[Part]) -> dict[str, PartContents]:
        """Return the survey of each part that has rows."""
        found = self._map(reader.survey, [(part,) for part in parts])
        return {part.name: survey for part, survey in zip(parts, found, strict=True) if survey}

    def _arrange(self, surveys: Mapping[str, PartContents]) -> None:
        """Give each part the time of the row before it, and all parts the same labels."""
        self._parts = [part for part in self._parts if part.name in surveys]
        ordered = [surveys[part.name] for part in self._parts]
        self._previous = [None, *(survey.last_time for survey in ordered[:-1])]
        self._labels = {
            name: sorted({label for survey in ordered for label in survey.labels[name]})
            for name in ordered[0].labels
        }
        self.rows = [survey.rows for survey in ordered]
        if self._reader.makes_gaps:
            self.rows[0] -= 1
        if self.rows[0] == 0:
            del self._parts[0], self._previous[0], self.rows[0]

    def _map(self, function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Return `function(part, *arguments)` for each job."""
        if not self._is_lazy:
            call = partial(_call, function)
            if self._executor is None:  # One part at a time, so that only one is in memory.
                return list(map(call, jobs))
            return run_all(call, jobs, self._executor)
        import dask

        # The rest of a job is bound first, so that Dask does not take it apart.
        tasks = []
        for part, *rest in jobs:
            call = partial(_call_on_frames, function, part.name, rest)
            tasks.append(dask.delayed(call, pure=False)(part.pieces))
        return list(dask.compute(*tasks, scheduler=self._executor))

    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        """Return `function(trace, *its arguments)` for each part."""
        jobs = list(zip(self._parts, self._previous, *arguments, strict=True))
        return self._map(partial(_on_trace, self._reader, self._labels, function), jobs)


def _call(function: Callable[..., Any], job: tuple[Any, ...]) -> object:
    return function(*job)


def _call_on_frames(
    function: Callable[..., Any], name: str, rest: list[Any], frames: list[Any]
) -> object:
    return function(Part(name, frames), *rest)


def _on_trace(
    reader: PartReader,
    labels: Mapping[str, Sequence[str]],
    function: Callable[..., Any],
    part: Part,
    previous: Any,
    *arguments: Any,
) -> object:
    trace = reader.trace(part, previous)
    if labels:
        coded = [recoded(trace, name, labels.get(name)) for name in trace.names]
        trace = trace_with(trace, values=np.column_stack(coded), labels=labels)
    return function(trace, *arguments)
