"""The unit of each time and duration in a table.

The user's word counts most. Then come the type, the agreement with an end minus a start, the
format, and last the column's name.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from kronmap.errors import TraceError
from kronmap.io.logs.cells.columns import TypedTable
from kronmap.io.logs.choice import Choice
from kronmap.io.logs.times.spans import Span, follows, may_follow
from kronmap.io.logs.times.timing import Timing
from kronmap.traces import names
from kronmap.traces.trace import GAP, column_index
from kronmap.traces.units import checked_unit, seconds_in, unit_of, unit_word

_FEWEST_TICKS = 10  # Lengths that add up to fewer ticks of their clock show no unit.
_MOST_SPANS = 8
ASKED = "as asked"


class Unit(NamedTuple):
    """A unit, and how it is known."""

    name: str
    reason: str

    def __str__(self) -> str:
        return f"{unit_word(self.name)}, {self.reason}"


class TableUnits(NamedTuple):
    """The units that are known: of the arrival times, and of the columns of numbers."""

    time: Unit | None
    columns: dict[str, Unit]

    def of(self, name: str) -> str | None:
        """Return the unit of a column, if it is known."""
        return self.columns[name].name if name in self.columns else None

    @property
    def of_time(self) -> str | None:
        """That of a difference of two arrival times, if it is known."""
        return self.time.name if self.time else None


def find_units(
    typed: TypedTable, timing: Timing, spans: Mapping[str, Span], choice: Choice
) -> TableUnits:
    """Return the units of a table's columns, and of the `spans` that may be made."""
    asked = _asked_units(typed, spans, choice)
    numeric = [
        name
        for name in typed.names
        if name not in timing.columns and (typed[name].as_duration or typed[name]).kind != "text"
    ]
    stated = {name: known for name in numeric if (known := _stated_unit(typed, name))}
    agreements = dict(_agreements(typed, numeric, _known_spans(timing, spans)))
    time = _time_unit(typed, timing, asked) or _unit_by_agreement(agreements, stated | asked)

    columns = dict(stated)
    for name, (span, ratio) in agreements.items():
        own = span.start.unit or (time and time.name)
        is_typed = (
            typed[name].kind != "number" and not (typed[name].as_duration or typed[name]).doubt
        )
        if own and not is_typed and (unit := unit_of(ratio * seconds_in(own))):
            columns[name] = Unit(unit, f"as it equals {span.formula}")
    for name, span in spans.items():
        if own := span.start.unit or (time and time.name):
            columns[name] = Unit(own, "as its times are")
    return TableUnits(time, columns | asked)


def _asked_units(typed: TypedTable, spans: Mapping[str, Span], choice: Choice) -> dict[str, Unit]:
    known = list(dict.fromkeys([*typed.names, *spans, GAP]))
    try:
        return {
            known[column_index(known, name, TraceError)]: Unit(checked_unit(u, TraceError), ASKED)
            for name, u in choice.units.items()
        }
    except TraceError as error:
        raise TraceError(f"{typed.table.source}, --unit: {error}") from None


def _stated_unit(typed: TypedTable, name: str) -> Unit | None:
    """Return the unit that a column's type, its format or its name gives."""
    convention = typed.table.format
    if (typed[name].as_duration or typed[name]).kind == "duration":
        return Unit("s", "as it is written as a duration")
    if unit := convention.unit(name):
        return Unit(unit, f"as in a log of {convention.name}")
    unit = names.unit(name, typed.names)
    return Unit(unit, "by its name") if unit else None


def _time_unit(typed: TypedTable, timing: Timing, asked: Mapping[str, Unit]) -> Unit | None:
    arrival = timing.arrival
    if arrival is None:
        return None
    given = asked.get(arrival.name) or (None if GAP in typed.names else asked.get(GAP))
    if arrival.cells.kind != "number":
        if given is not None and given.name != "s":
            raise TraceError(
                f"{typed.table.source}: column {arrival.name!r} holds dates or times, so the gaps"
                f" are in seconds, not in {unit_word(given.name)}. Leave that --unit out."
            )
        return Unit("s", "")
    if given is None and arrival.unit is not None:
        return Unit(arrival.unit, "as they count from 1970")
    return given or _stated_unit(typed, arrival.name)


def _known_spans(timing: Timing, spans: Mapping[str, Span]) -> list[Span]:
    """Return the differences of times that a column may hold: the work, the wait, or both."""
    arrival = timing.arrival
    later = [times for times in timing.others if arrival and may_follow(times, arrival)]
    from_arrival = [Span(arrival, times) for times in later if arrival]
    found = dict.fromkeys([*spans.values(), *timing.spans, *from_arrival])
    return [span for span in found if follows(span)][:_MOST_SPANS]


def _agreements(
    typed: TypedTable, numeric: Sequence[str], spans: Sequence[Span]
) -> Iterator[tuple[str, tuple[Span, float]]]:
    """Yield the columns that hold a span, each with the length of its unit in the span's."""
    telling = [span for span in spans if span.glimpse.sum() >= _FEWEST_TICKS * span.start.tick]
    for name in numeric:
        if typed[name].kind == "date" or names.hint(name) in ("identifier", "code", "calendar"):
            continue
        ratios = ((span, span.stated_by(typed[name])) for span in telling)
        found = next(((span, ratio) for span, ratio in ratios if ratio), None)
        if found is not None:
            yield name, found


def _unit_by_agreement(
    agreements: Mapping[str, tuple[Span, float]], known: Mapping[str, Unit]
) -> Unit | None:
    """Return the unit of plain numbers as times, if a duration of a known unit spans them."""
    for name, (span, ratio) in agreements.items():
        if name in known and (unit := unit_of(seconds_in(known[name].name) / ratio)):
            return Unit(unit, f"as {name!r} equals {span.formula}")
    return None
