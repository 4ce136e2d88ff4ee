"""A model as variables and guarded commands, and its tables for the search."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from kronmap.compose.guarded.code import Code, Instruction
from kronmap.linalg.arrays import Array
from kronmap_kernels.states import moves as tables
from kronmap_kernels.states.expressions import END, FIELD, INSTRUCTION, VARIABLE

MOST_MOVES_OF_A_STATE = 2**14
_WORD_BITS = 64

Record = tuple[float, ...]


class Variable(NamedTuple):
    """A whole number between two bounds, and the values that it may start with."""

    name: str
    low: int
    high: int
    initial: Sequence[int] | Array


class Update(NamedTuple):
    """A rate, the new value of some variables by their numbers, and where that is written."""

    rate: Code
    assignments: Sequence[tuple[int, Code]]
    place: str = ""


class Command(NamedTuple):
    """The updates that can happen while a guard holds."""

    guard: Code
    updates: Sequence[Update]


#: The commands of each part that must take part in an action.
Action = Sequence[Sequence[Command]]


class Tables(NamedTuple):
    """A model, as the search takes it.

    Attributes:
        places: Where each update is written, if any can be at fault.
        most_moves: Of one state.
    """

    variables: Sequence[Variable]
    program: tables.CommandTables
    places: Sequence[str] = ()
    most_moves: int = MOST_MOVES_OF_A_STATE


def fields_of(variables: Sequence[Variable]) -> Array:
    """Pack the variables into words. The first variable takes the highest bits of the last word."""
    fields = []
    word = shift = 0
    for own in reversed(variables):
        bits = (own.high - own.low).bit_length()
        if shift + bits >= _WORD_BITS:
            word += 1
            shift = 0
        fields.append((word, shift, 2**bits - 1, own.low, own.high))
        shift += bits
    return np.array(fields[::-1], FIELD)


def bits_of(fields: Array, groups: Sequence[Collection[int]]) -> Array:
    """Return the bits that each group of variables takes in the words of a state."""
    bits = np.zeros((len(groups), fields["word"].max(initial=0) + 1), np.uint64)
    for row, group in zip(bits, groups, strict=True):
        own = fields[list(group)]
        np.bitwise_or.at(row, own["word"], own["mask"] << own["shift"])
    return bits


def _variables_of(part: Sequence[Command]) -> set[int]:
    updates = [update for command in part for update in command.updates]
    assignments = [pair for update in updates for pair in update.assignments]
    codes = [command.guard for command in part]
    codes += [update.rate for update in updates]
    codes += [value for _, value in assignments]
    read = {int(k) for code in codes for operation, k in code.instructions if operation == VARIABLE}
    return read | {index for index, _ in assignments}


def tables_of(variables: Sequence[Variable], actions: Sequence[Action]) -> Tables:
    """Flatten a model. One value more than it has variables is always zero."""
    code: list[Instruction] = [(END, 0)]
    commands: list[Record] = []
    tests: list[Record] = []
    updates: list[Record] = []
    assignments: list[Record] = []
    places = []
    zero = len(variables)

    def stored(instructions: Sequence[Instruction]) -> int:
        if not instructions:
            return tables.NO_CODE
        code.extend([*instructions, (END, 0)])
        return len(code) - len(instructions) - 1

    def add_update(update: Update) -> None:
        first = len(assignments)
        places.append(update.place)
        for index, value in update.assignments:
            simple = value.shifted if value.constant is None else (zero, value.constant)
            place = stored(() if simple else value.instructions)
            assignments.append((index, place, *(simple or (zero, 0))))
        place = stored(update.rate.instructions if update.rate.constant is None else ())
        updates.append((place, update.rate.constant or 0, first, len(assignments)))

    parts = [part for action in actions for part in action]
    for command in (command for part in parts for command in part):
        firsts = len(tests), len(updates)
        tests += command.guard.tests
        for update in command.updates:
            add_update(update)
        commands.append(
            (firsts[0], len(tests), stored(command.guard.guard), firsts[1], len(updates))
        )
    fields = fields_of(variables)
    program = tables.CommandTables(
        fields,
        np.array(code, INSTRUCTION),
        actions=np.cumsum([0, *map(len, actions)]),
        parts=np.array([(zero, k) for k in range(len(parts))], tables.PART),
        cases=np.cumsum([0, *map(len, parts)]),
        commands=np.array(commands, tables.COMMAND),
        tests=np.array(tests, tables.TEST),
        updates=np.array(updates, tables.UPDATE),
        assignments=np.array(assignments, tables.ASSIGNMENT),
        seen=bits_of(fields, [_variables_of(part) for part in parts]),
    )
    return Tables(variables, program, places)
