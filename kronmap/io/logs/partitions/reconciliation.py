"""What only all parts of a trace together can show: stray dates, overlaps, unusable columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kronmap.errors import TraceError
from kronmap.io.logs.partitions.parts import Part, PartContents, PartReader
from kronmap.io.logs.rows.arrivals import stray_note
from kronmap.io.logs.rows.strays import without_strays
from kronmap.linalg.memory import require_memory
from kronmap.traces.notes import Loss
from kronmap.traces.trace import GAP

_COPIES = 4  # Of its values that reading and sorting a part takes.
_NOTED_PARTS = 5


def reconciled(
    reader: PartReader, surveys: Mapping[str, PartContents]
) -> tuple[PartReader, dict[str, PartContents], list[str]]:
    """Return the reader that suits all parts, the parts that keep any rows, and notes."""
    if not surveys:
        raise TraceError("No part has a complete row.")
    notes: list[str] = []
    reader = _with_common_columns(reader, list(surveys.values()), notes)
    if reader.keep_strays or not reader.makes_gaps:
        return reader, dict(surveys), notes
    sketches = {name: survey.times for name, survey in surveys.items() if survey.times is not None}
    times = np.sort(np.concatenate(list(sketches.values())))
    kept = without_strays(
        times.view(np.int64) if times.dtype.kind == "M" else times, reader.per_second
    )
    strays = np.delete(times, kept)
    if not len(strays):
        return reader, dict(surveys), notes
    notes.append(stray_note(len(strays), list(map(str, strays[:_NOTED_PARTS]))))
    first, last = times[kept][[0, -1]]
    end = times[kept.stop] if kept.stop < len(times) else None
    inside = {name: own[(first <= own) & (own <= last)] for name, own in sketches.items()}
    remaining = {
        name: replace(surveys[name], times=own) for name, own in inside.items() if len(own)
    }
    return replace(reader, choice=replace(reader.choice, window=(first, end))), remaining, notes


def _with_common_columns(
    reader: PartReader, surveys: Sequence[PartContents], notes: list[str]
) -> PartReader:
    """Leave out the columns that nobody asked for, and that a part lacks or that never change."""
    if reader.choice.columns is not None:
        return reader
    lost = []
    for name in reader.data:
        ranges = [survey.ranges.get(name) for survey in surveys]
        if name in reader.choice.kinds or name == GAP:
            continue
        if None in ranges:
            notes.append(Loss(f"Column {name!r} left out: it cannot be used in every part."))
        elif len({value for own in ranges if own for value in own}) == 1:
            notes.append(f"Column {name!r} left out: it is constant.")
        else:
            continue
        lost.append(name)
    if lost:
        return replace(reader, data=[name for name in reader.data if name not in lost])
    return reader


def merged_parts(parts: Sequence[Part], surveys: Mapping[str, PartContents]) -> list[Part]:
    """Return the surveyed parts in order of time, with those that overlap joined."""
    filled = [part for part in parts if part.name in surveys]
    times = {name: survey.times for name, survey in surveys.items() if survey.times is not None}
    if not times:
        return filled
    groups: list[list[Part]] = []
    reached = None
    for part in sorted(filled, key=lambda part: (times[part.name][0], times[part.name][-1])):
        first, last = times[part.name][[0, -1]]
        if reached is None or first >= reached:
            groups.append([])
        groups[-1].append(part)
        reached = last if reached is None else max(reached, last)
    return [_joined(group, surveys) for group in groups]


def _joined(group: Sequence[Part], surveys: Mapping[str, PartContents]) -> Part:
    if len(group) == 1:
        return group[0]
    name = f"{group[0].name} with {len(group) - 1} more part(s)"
    own = [surveys[part.name] for part in group]
    values = sum(survey.rows * (2 + len(survey.ranges) + len(survey.labels)) for survey in own)
    require_memory(8 * _COPIES * values, f"Sorting {name}, whose times overlap,")
    return Part(name, [piece for part in group for piece in part.pieces])


def part_notes(surveys: Mapping[str, PartContents]) -> list[str]:
    """Return the first few notes on the rows of single parts."""
    said = [(name, note) for name, survey in surveys.items() for note in survey.notes]
    said.sort(key=lambda pair: not isinstance(pair[1], Loss))
    notes = [type(note)(f"{name}: {note}") for name, note in said]
    if len(notes) <= _NOTED_PARTS:
        return notes
    return [*notes[:_NOTED_PARTS], f"{len(notes) - _NOTED_PARTS:,} more such notes."]
