"""Which components take part in which moves: shared, separate and hidden events."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from kronmap.compose.component import Component
from kronmap.compose.dependence import RateFactor, dependent
from kronmap.compose.terms import Move
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import positive_number


@dataclass(frozen=True)
class Wiring:
    """A composition as a flat list of components and their moves.

    Attributes:
        leaves: The plain components, with nested compositions opened.
        groups: For each part that was given, its places among the leaves.
        local: The moves that nobody observes, at their rates.
        events: The ways in which each observed event can fire, at the rate 1.
        given_rates: The rates that were given to this composition itself.
        known_rates: Those, and the rates that its parts bring.
    """

    leaves: list[Component]
    groups: list[range]
    local: list[Move]
    events: dict[str, list[Move]]
    given_rates: dict[str, float]
    known_rates: dict[str, float]

    @property
    def sizes(self) -> list[int]:
        """The number of states of each leaf."""
        return [leaf.order for leaf in self.leaves]

    def require_event(self, event: str) -> None:
        """Refuse the name of an event that is not observed."""
        if event not in self.events:
            raise InvalidModelError(
                f"There is no event {event!r}; there are {', '.join(self.events) or 'none'}."
            )

    def moves(self, event: str) -> list[Move]:
        """Return the moves of an event, at its rate."""
        self.require_event(event)
        return [move.times(self.known_rates.get(event, 1.0)) for move in self.events[event]]

    def all_moves(self) -> list[Move]:
        """Return the moves of all events, and the local ones."""
        return [*self.local, *(move for event in self.events for move in self.moves(event))]

    def names(self) -> list[str | None]:
        """Return the event of each of `all_moves`; None for a local one."""
        observed = (name for name, moves in self.events.items() for _ in moves)
        return [*[None] * len(self.local), *observed]


def wire_alone(component: Component) -> Wiring:
    """Return the wiring of one component."""
    events = {name: [Move(1.0, {0: E})] for name, E in component.events.items()}
    if abs(component.local).sum():
        local = [Move(1.0, {0: component.local})]
    else:
        local = []
    return Wiring([component], [range(1)], local, events, {}, {})


def wire(
    parts: Sequence[Wiring],
    sync: Collection[str],
    rates: Mapping[str, float],
    hidden: Collection[str] = (),
    factors: Sequence[RateFactor] = (),
) -> Wiring:
    """Put parts side by side. Events in `sync` fire in all parts that have them at once."""
    given = {name: positive_number(rate, f"The rate of {name!r}") for name, rate in rates.items()}
    known = _inherited_rates(parts, given) | given

    leaves: list[Component] = []
    groups = []
    local = []
    ways: dict[str, list[list[Move]]] = {}  # For each event, the moves of each part that has it.
    for part in parts:
        first = len(leaves)
        leaves += part.leaves
        groups.append(range(first, len(leaves)))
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
        local += [move.times(known.get(name, 1.0)) for move in events.pop(name)]
    return Wiring(leaves, groups, local, events, given, known)


def _inherited_rates(parts: Sequence[Wiring], given: Collection[str]) -> dict[str, float]:
    rates: dict[str, float] = {}
    for part in parts:
        for name, rate in part.known_rates.items():
            open_to_parts = name in part.events and name not in given
            if open_to_parts and rates.setdefault(name, rate) != rate:
                raise InvalidModelError(
                    f"Two parts give the event {name!r} different rates. Give one in rates."
                )
    return rates


def _together(moves: Sequence[Move]) -> Move:
    """Return the move in which each part makes one of its own."""
    weight = math.prod(move.weight for move in moves)
    return Move(weight, {k: M for move in moves for k, M in move.matrices.items()})
