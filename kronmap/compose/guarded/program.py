"""A model as variables and guarded commands, and its tables for the search."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from kronmap.compose.guarded.code import Code, Instruction, as_array
from kronmap.linalg.arrays import Array
from kronmap.linalg.executors import long_loop
from kronmap_kernels.states import moves as tables
from kronmap_kernels.states.expressions import END, FIELD, INSTRUCTION, evaluate_all
from kronmap_kernels.states.search import BATCH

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
        read: The variables that each part reads or changes.
        written: Those that it changes.
        places: Where each update is written, if any can be at fault.
        most_moves: Of one state.
        start: What the initial values must meet together.
    """

    variables: Sequence[Variable]
    program: tables.CommandTables
    read: Sequence[set[int]]
    written: Sequence[set[int]]
    places: Sequence[str] = ()
    most_moves: int = MOST_MOVES_OF_A_STATE
    start: Code | None = None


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


def unpacked(model: Tables, index: int, states: Array) -> Array:
    """Return the value of one variable in some packed states."""
    field = model.program.fields[index]
    bits = states[:, field["word"]] >> field["shift"] & field["mask"]
    return np.asarray(bits.view(np.int64) + model.variables[index].low)


def evaluated(model: Tables, code: Code, states: Array, extra: Array | None = None) -> Array:
    """Return an expression's value in some packed states.

    `extra` has a row for each number that it reads beyond the variables.
    """
    used = np.array(sorted(code.variables), np.int64)
    out = np.empty(len(states))
    given = np.zeros((0, 0)) if extra is None else np.ascontiguousarray(extra, float)
    room = np.zeros(used.max(initial=0) + 1), np.empty(len(code.instructions))
    arguments = as_array(code.instructions), model.program.fields, used, states, given, *room, out
    long_loop(len(states), evaluate_all, *arguments)
    return out


def first_states(model: Tables, chosen: Sequence[int]) -> Array:
    """Return each combination of some variables' initial values, packed."""
    states = np.zeros((1, model.program.seen.shape[1]), np.uint64)
    for k in chosen:
        own, field = model.variables[k], model.program.fields[k]
        bits = np.zeros((len(own.initial), states.shape[1]), np.uint64)
        offsets = np.subtract(own.initial, own.low).astype(np.uint64)
        bits[:, field["word"]] = offsets << field["shift"]
        states = (states[:, None] + bits).reshape(-1, states.shape[1])
    return states


def new_scratch(model: Tables, lines: int) -> tables.Scratch:
    """Return room for the moves of a batch of states, and a cache of so many lines."""
    program = model.program
    words = program.seen.shape[1]
    most = 4 * max(model.most_moves, 16 * BATCH)
    room = 4 * lines + len(program.updates)
    offers = tables.Offers(
        lines=np.full((lines, 4), -1, np.int32),
        keys=np.zeros((lines, words), np.uint64),
        changes=np.empty((room, words), np.uint64),
        rates=np.empty(room),
        used=np.zeros(1, np.int64),
    )
    return tables.Scratch(
        values=np.zeros(len(model.variables) + 1),
        stack=np.empty(len(program.code)),
        spans=np.zeros((len(program.parts), 2), np.int64),
        offers=offers,
        targets=np.zeros((most, words), np.uint64),
        rates=np.empty(most),
        actions=np.empty(most, np.int64),
    )


def _written_by(part: Sequence[Command]) -> set[int]:
    return {k for command in part for update in command.updates for k, _ in update.assignments}


def read_by(part: Sequence[Command]) -> set[int]:
    """Return the variables that some commands read or change."""
    updates = [update for command in part for update in command.updates]
    codes = [command.guard for command in part]
    codes += [update.rate for update in updates]
    codes += [value for update in updates for _, value in update.assignments]
    return _written_by(part).union(*(code.variables for code in codes))


def tables_of(
    variables: Sequence[Variable],
    actions: Sequence[Action],
    halt: Code | None = None,
    is_discrete: bool = False,
) -> Tables:
    """Flatten a model, in which no state is left where `halt` holds.

    One value more than it has variables is always zero.
    """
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
    halting = stored(halt.instructions if halt else ())
    fields = fields_of(variables)
    read = [read_by(part) for part in parts]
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
        seen=bits_of(fields, read),
        halt=halting,
        is_discrete=is_discrete,
    )
    return Tables(variables, program, read, [_written_by(part) for part in parts], places)
