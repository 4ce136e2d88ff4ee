"""Which components take part in which moves: shared, separate and hidden events."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from kronmap.compose.component import Component
from kronmap.compose.dependence import RateFactor, dependent
from kronmap.compose.terms import Move
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, positive_number
from kronmap.models.mdmap.clock import Clock

IMMEDIATE = "immediate"  # The timing of an event that takes no time.


@dataclass(frozen=True)
class Wiring:
    """A composition as a flat list of components and their moves.

    Attributes:
        leaves: The plain components, with nested compositions opened.
        groups: For each part that was given, its places among the leaves.
        local: The moves that nobody observes, at their rates.
        events: The ways in which each observed event can fire, at the rate 1.
        rates: The rate of some events, the others' being 1; for an immediate one, its weight.
        timings: Those of some events: `IMMEDIATE`, or what the rate follows in time.
        local_timings: The same for some local moves, by their place.
    """

    leaves: list[Component]
    groups: list[range]
    local: list[Move]
    events: dict[str, list[Move]] = field(default_factory=dict)
    rates: dict[str, float] = field(default_factory=dict)
    timings: dict[str, Any] = field(default_factory=dict)
    local_timings: dict[int, Any] = field(default_factory=dict)

    @property
    def is_markovian(self) -> bool:
        """Whether no rate is negative."""
        return all(leaf.markovian for leaf in self.leaves)

    @property
    def has_immediate(self) -> bool:
        """Whether some move takes no time."""
        return any(own is IMMEDIATE for own in self.all_timings())

    @property
    def is_varying(self) -> bool:
        """Whether some rate depends on the time."""
        return any(own not in (None, IMMEDIATE) for own in self.all_timings())

    @property
    def timed_rates(self) -> dict[str, float]:
        """The rate of each observed event that takes time."""
        timed = (name for name in self.events if self.timings.get(name) is not IMMEDIATE)
        return {name: self.rates.get(name, 1.0) for name in timed}

    @property
    def sizes(self) -> list[int]:
        """The number of states of each leaf."""
        return [leaf.order for leaf in self.leaves]

    def size_of(self, group: range) -> int:
        """Return the number of joint states of some neighbouring leaves."""
        return math.prod(self.sizes[group.start : group.stop])

    def require_timed(self, event: str) -> None:
        """Refuse the name of an event that is not observed, or that takes no time."""
        self.require_event(event)
        if event not in self.timed_rates:
            raise InvalidModelError(
                f"The event {event!r} is immediate, so it has no time of its own."
            )

    def require_event(self, event: str) -> None:
        """Refuse the name of an event that is not observed."""
        if event not in self.events:
            raise InvalidModelError(
                f"There is no event {event!r}; there are {', '.join(self.events) or 'none'}."
            )

    def moves(self, event: str) -> list[Move]:
        """Return the moves of an event, at its rate."""
        self.require_event(event)
        return [move.times(self.rates.get(event, 1.0)) for move in self.events[event]]

    def all_moves(self) -> list[Move]:
        """Return the moves of all events, and the local ones."""
        return [*self.local, *(move for event in self.events for move in self.moves(event))]

    def names(self) -> list[str | None]:
        """Return the event of each of `all_moves`; None for a local one."""
        observed = (name for name, moves in self.events.items() for _ in moves)
        return [*[None] * len(self.local), *observed]

    def all_timings(self) -> list[Any]:
        """Return the timing of each of `all_moves`; None for a constant rate."""
        return [
            self.timings.get(name) if name else self.local_timings.get(k)
            for k, name in enumerate(self.names())
        ]

    def weights(self) -> Array:
        """Return the weight of each of `all_moves`."""
        return np.array([move.weight for move in self.all_moves()])

    def by_rate(self) -> Array:
        """Return the matrix that takes the flows of `all_moves` to derivatives by the rates."""
        rates = self.timed_rates
        rows = [[(name == own) / rate for own, rate in rates.items()] for name in self.names()]
        return np.reshape(rows, (len(rows), len(rates)))


def wire_alone(component: Component) -> Wiring:
    """Return the wiring of one component."""
    events = {name: [Move(1.0, {0: E})] for name, E in component.events.items()}
    if abs(component.local).sum():
        local = [Move(1.0, {0: component.local})]
    else:
        local = []
    return Wiring([component], [range(1)], local, events)


def wire(
    parts: Sequence[Wiring],
    sync: Collection[str],
    rates: Mapping[str, Any],
    hidden: Collection[str] = (),
    factors: Sequence[RateFactor] = (),
    immediate: Mapping[str, float] | None = None,
) -> Wiring:
    """Put parts side by side. Events in `sync` fire in all parts that have them at once."""
    given = {name: paced(rate, name) for name, rate in rates.items()}
    for name, weight in (immediate or {}).items():
        if name in given:
            raise InvalidModelError(f"The event {name!r} is immediate, so it can have no rate.")
        given[name] = positive_number(weight, f"The weight of {name!r}"), IMMEDIATE
    paces = _inherited(parts, given) | given
    known = {name: rate for name, (rate, _) in paces.items()}
    timings = {name: timing for name, (_, timing) in paces.items() if timing is not None}

    local_timings: dict[int, Any] = {}
    leaves: list[Component] = []
    groups = []
    local: list[Move] = []
    ways: dict[str, list[list[Move]]] = {}  # For each event, the moves of each part that has it.
    for part in parts:
        first = len(leaves)
        leaves += part.leaves
        groups.append(range(first, len(leaves)))
        local_timings |= {len(local) + k: own for k, own in part.local_timings.items()}
        local += [move.shifted(first) for move in part.local]
        for name, moves in part.events.items():
            ways.setdefault(name, []).append([move.shifted(first) for move in moves])

    if unknown := {*sync, *hidden, *given, *(factor.event for factor in factors)} - set(ways):
        raise InvalidModelError(
            f"No component has the event {min(unknown)!r}; there are {', '.join(ways) or 'none'}."
        )
    events = {}
    for name, by_part in ways.items():
        if name in sync:
            events[name] = [_together(moves) for moves in product(*by_part)]
        else:
            events[name] = [move for moves in by_part for move in moves]
    sizes = [leaf.order for leaf in leaves]
    for factor in factors:
        events[factor.event] = dependent(events[factor.event], factor, groups, sizes)
    for name in hidden:
        places = range(len(local), len(local) + len(events[name]))
        local_timings |= dict.fromkeys(places, timings.pop(name, None))
        local += [move.times(known.get(name, 1.0)) for move in events.pop(name)]
    return Wiring(leaves, groups, local, events, known, timings, local_timings)


def paced(rate: Any, name: str) -> tuple[float, Any]:
    """Return a rate as a number, and what it follows in time."""
    if isinstance(rate, Clock) or callable(rate):
        return 1.0, rate
    if (
        isinstance(rate, tuple)
        and len(rate) == 2
        and (isinstance(rate[1], Clock) or callable(rate[1]))
    ):
        return positive_number(rate[0], f"The rate of {name!r}"), rate[1]
    return positive_number(rate, f"The rate of {name!r}"), None


def _inherited(parts: Sequence[Wiring], given: Collection[str]) -> dict[str, tuple[float, Any]]:
    paces: dict[str, tuple[float, Any]] = {}
    for part in parts:
        for name, rate in part.rates.items():
            pace = rate, part.timings.get(name)
            if name in part.events and name not in given and paces.setdefault(name, pace) != pace:
                raise InvalidModelError(
                    f"Two parts give the event {name!r} different rates. Give one in rates."
                )
    return paces


def _together(moves: Sequence[Move]) -> Move:
    """Return the move in which each part makes one of its own."""
    weight = math.prod(move.weight for move in moves)
    return Move(weight, {k: M for move in moves for k, M in move.matrices.items()})
