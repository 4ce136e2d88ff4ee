"""A trace in parts, which are read afresh for each pass so that it never has to fit in memory."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from kronmap.errors import TraceError
from kronmap.linalg.executors import run_all
from kronmap.traces.frames import frame_table, table_to_trace
from kronmap.traces.trace import Trace


def is_partitioned(data: Any) -> bool:
    """Tell whether `data` is a Dask frame or a folder."""
    return hasattr(data, "npartitions") or (
        isinstance(data, str | os.PathLike) and Path(data).is_dir()
    )


def _frame(part: Any, columns: Sequence[str] | None = None) -> pl.DataFrame:
    if not isinstance(part, Path):
        frame = frame_table(part).frame
        return frame if columns is None else frame.select(columns)
    try:
        return pl.read_parquet(part, columns=None if columns is None else list(columns))
    except (OSError, pl.exceptions.PolarsError) as error:
        raise TraceError(
            f"{part} cannot be read as Parquet: {str(error).partition(chr(10))[0]}"
        ) from None


class _Reader:
    """The choice of columns that the first part gave, applied to any part."""

    def __init__(
        self,
        first: pl.DataFrame,
        columns: Sequence[str] | None,
        time: str | None,
        kinds: Mapping[str, str],
    ) -> None:
        table = frame_table(first)
        self.notes = table_to_trace(table, columns, time, kinds).notes
        self.columns, self.time, self.kinds = list(table.columns or ()), table.time, kinds
        self.used = [*self.columns, *([self.time] if self.time else [])]
        self.labels: dict[str, list[str]] = {}

    def survey(self, part: Any) -> tuple[int, pl.DataFrame, Mapping[str, Sequence[str]]]:
        frame = _frame(part, self.used).fill_nan(None).drop_nulls()
        labels = (
            self.trace(frame.tail(1), frame, "").labels if self.kinds and frame.height > 1 else {}
        )
        return frame.height, frame.tail(1), labels

    def trace(self, before: pl.DataFrame | None, frame: pl.DataFrame, name: str) -> Trace:
        """The last row `before` the part gives its first row a gap."""
        joined = before is not None and bool(name) and self.time is not None
        table = frame_table(pl.concat([before, frame], how="vertical_relaxed") if joined else frame)  # type: ignore[type-var]
        table.source, table.place = name, lambda row: f"{name}, row {row + 1 - joined}"
        return table_to_trace(table, self.columns, self.time, self.kinds)

    def run(self, function: Callable[..., Any], job: tuple[Any, ...]) -> Any:
        part, before, name, *arguments = job
        trace = self.trace(before, _frame(part, self.used), name)
        if self.labels:
            coded = np.column_stack(
                [trace._coded(column, self.labels.get(column)) for column in trace.names]
            )
            trace = Trace(coded, trace.names, times=trace.times, labels=self.labels)
        return function(trace, *arguments)


class Partitions:
    """A Dask frame, or a folder of Parquet files in the order of their names.

    Args:
        source: The frame or the folder.
        columns: As for `read_trace`; they are chosen on the first part.
        time: The same.
        kinds: The same.
        executor: A Dask client, or for a folder also a `concurrent.futures` executor.
    """

    def __init__(
        self,
        source: Any,
        columns: Sequence[str] | None = None,
        time: str | None = "auto",
        *,
        kinds: Mapping[str, str] | None = None,
        executor: Any = None,
    ) -> None:
        self._executor, self._lazy = executor, hasattr(source, "npartitions")
        parts = (
            source.to_delayed()
            if self._lazy
            else sorted(Path(source).resolve().rglob("*.parquet"), key=_natural)
        )
        if not len(parts):
            raise TraceError(f"{source} holds no Parquet files.")
        self._reader = self._map(
            partial(_first_reader, columns, time, dict(kinds or {})), [(parts[0],)]
        )[0]
        heights, tails, labels = zip(
            *self._map(partial(_survey, self._reader), [(part,) for part in parts]), strict=True
        )
        self._reader.labels = {
            name: sorted({text for found in labels for text in found.get(name, ())})
            for name in labels[0]
        }
        filled = [i for i, height in enumerate(heights) if height]
        names = [f"Partition {i}" if self._lazy else str(parts[i]) for i in filled]
        self._jobs = list(
            zip(
                [parts[i] for i in filled], [None, *(tails[i] for i in filled)], names, strict=False
            )
        )
        self.rows = [
            heights[i] - (i == filled[0] and self._reader.time is not None) for i in filled
        ]
        self.notes = self._reader.notes

    def _map(self, function: Callable[[Any], Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
        if not self._lazy:
            return (
                list(map(function, jobs))
                if self._executor is None
                else run_all(function, jobs, self._executor)
            )
        import dask

        # The rest of a job is bound first, so that Dask does not take it apart.
        tasks = [
            dask.delayed(partial(_with_part, function, job[1:]), pure=False)(job[0]) for job in jobs
        ]
        return list(dask.compute(*tasks, scheduler=self._executor))

    def map(self, function: Callable[..., Any], *arguments: Sequence[Any]) -> list[Any]:
        """Return `function(trace, *its arguments)` for each part."""
        jobs = [(*job, *own) for job, *own in zip(self._jobs, *arguments, strict=True)]
        return self._map(partial(self._reader.run, function), jobs)


def _natural(path: Path) -> list[tuple[int, str]]:
    """Sort part.2 before part.10."""
    return [
        (int(piece), "") if piece.isdecimal() else (-1, piece)
        for piece in re.split(r"(\d+)", str(path))
    ]


def _with_part(function: Callable[[Any], Any], rest: tuple[Any, ...], part: Any) -> Any:
    return function((part, *rest))


def _first_reader(
    columns: Sequence[str] | None, time: str | None, kinds: Mapping[str, str], job: tuple[Any]
) -> _Reader:
    return _Reader(_frame(job[0]), columns, time, kinds)


def _survey(reader: _Reader, job: tuple[Any]) -> Any:
    return reader.survey(job[0])
