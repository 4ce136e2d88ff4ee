"""The moves out of one state of guarded commands.

An *action* fires if each of its *parts* has an enabled command. Each way to choose one update from
every part is a move, at the product of their rates. A state is a few words of packed variables.

A part sees only a few variables. So what it *offers*, a rate and a change of the words for each
enabled update, is worked out once for their values, and then remembered.
"""

from typing import NamedTuple

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.states.expressions import Array, decode, evaluate

NO_CODE = -1
ALL = -1
GOING, TABLE_FULL, MEMORY_FULL, TOO_MANY_RATES, TOO_MANY_MOVES = range(5)
BAD_GUARD, BAD_RATE, OUT_OF_RANGE, BAD_SUM = range(5, 9)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by it scatters neighbouring numbers.
_FAULTY = -1
_SUM_TOLERANCE = 1e-5  # As in PRISM, so that three times 0.333333 passes.

SPAN = [("first", "i8"), ("end", "i8")]
# While its variable is v, a part's commands are from `cases[first_case + v]` up to the next case.
PART = np.dtype([("variable", "i8"), ("first_case", "i8")])
TEST = np.dtype([("variable", "i8"), ("low", "f8"), ("high", "f8")])
# The guard is that some tests hold, and the rest of its code. Its updates are `first` to `end`.
COMMAND = np.dtype([("first_test", "i8"), ("end_test", "i8"), ("code", "i8"), *SPAN])
# Without code, a rate is `constant`, and a new value that plus the variable `source`.
UPDATE = np.dtype([("code", "i8"), ("constant", "f8"), *SPAN])
ASSIGNMENT = np.dtype([("variable", "i8"), ("code", "i8"), ("source", "i8"), ("constant", "f8")])
PROGRESS = np.dtype(
    [
        ("done", "i8"),
        ("found", "i8"),
        ("kinds", "i8"),
        ("status", "i8"),
        ("kind of fault", "i8"),
        ("fault", "i8"),
        ("value", "f8"),
    ]
)


class CommandTables(NamedTuple):
    """Action a has the parts from `actions[a]` up to `actions[a + 1]`.

    `seen` has, for each part, the bits of the variables that it reads or writes.
    A state in which the code at `halt` holds has no move. A rate below `least_rate` is a fault.
    In discrete time, the rates are chances, and all ways to move are equally likely. While one of
    the first `urgent` actions can fire, no later one does.
    """

    fields: Array
    code: Array
    actions: Array
    parts: Array
    cases: Array
    commands: Array
    tests: Array
    updates: Array
    assignments: Array
    seen: Array
    halt: int = NO_CODE
    least_rate: float = 0.0
    is_discrete: bool = False
    urgent: int = 0


class Offers(NamedTuple):
    """A cache. Its line for a part and the bits in `keys` has a span of `changes` and `rates`.

    A line holds the part, the span's first offer, and its end. `used` counts the offers.
    """

    lines: Array
    keys: Array
    changes: Array
    rates: Array
    used: Array


class Scratch(NamedTuple):
    """Room for one state's values and the spans of its parts, and for the moves of some states."""

    values: Array
    stack: Array
    spans: Array
    offers: Offers
    targets: Array
    rates: Array
    actions: Array


@inner_kernel
def _guard(p: CommandTables, s: Scratch, index: int) -> float:
    """Return 1 if a command is enabled, 0 if not, and NaN if its guard is undefined."""
    command = p.commands[index]
    for t in range(command["first_test"], command["end_test"]):
        if not p.tests[t]["low"] <= s.values[p.tests[t]["variable"]] <= p.tests[t]["high"]:
            return 0.0
    if command["code"] == NO_CODE:
        return 1.0
    return evaluate(p.code, command["code"], s.values, s.stack)


@inner_kernel
def _note_fault(progress: Array, status: int, fault: int, value: float) -> int:
    progress[0]["kind of fault"] = status
    progress[0]["fault"] = fault
    progress[0]["value"] = value
    return _FAULTY


@inner_kernel
def _add_offer(p: CommandTables, s: Scratch, index: int, end: int, progress: Array) -> int:
    """Write an update's offer at `end`, unless its rate is zero, and return the new end."""
    update = p.updates[index]
    rate: float = update["constant"]
    if update["code"] != NO_CODE:
        rate = evaluate(p.code, update["code"], s.values, s.stack)
    if not p.least_rate <= rate < np.inf:
        return _note_fault(progress, BAD_RATE, index, rate)
    if rate == 0:
        return end
    s.offers.rates[end] = rate
    for word in range(p.seen.shape[1]):
        s.offers.changes[end, word] = 0
    for a in range(update["first"], update["end"]):
        assignment = p.assignments[a]
        field = p.fields[assignment["variable"]]
        value = s.values[assignment["source"]] + assignment["constant"]
        if assignment["code"] != NO_CODE:
            value = evaluate(p.code, assignment["code"], s.values, s.stack)
        if not field["low"] <= value <= field["high"]:
            return _note_fault(progress, OUT_OF_RANGE, a, value)
        step = np.int64(value - s.values[assignment["variable"]])
        s.offers.changes[end, field["word"]] += np.uint64(step) << field["shift"]
    return end + 1


@inner_kernel
def _work_out(p: CommandTables, s: Scratch, part: int, progress: Array) -> int:
    """Write a part's offers after the used ones, and return their end."""
    end: int = s.offers.used[0]
    case = p.parts[part]["first_case"] + np.int64(s.values[p.parts[part]["variable"]])
    for command in range(p.cases[case], p.cases[case + 1]):
        holds = _guard(p, s, command)
        if np.isnan(holds):
            return _note_fault(progress, BAD_GUARD, p.commands[command]["first"], holds)
        if holds:
            first = end
            for update in range(p.commands[command]["first"], p.commands[command]["end"]):
                end = _add_offer(p, s, update, end, progress)
                if end == _FAULTY:
                    return end
            total = 0.0
            for offer in range(first, end if p.is_discrete else 0):
                total += s.offers.rates[offer]
            if p.is_discrete and not abs(total - 1) <= _SUM_TOLERANCE:
                return _note_fault(progress, BAD_SUM, p.commands[command]["first"], total)
    return end


@inner_kernel
def _line_of(p: CommandTables, o: Offers, part: int, states: Array, state: int) -> tuple[int, bool]:
    """Return the line of the cache for a part in a state, and whether it holds their offers."""
    mixed = np.uint64(part) * GOLDEN
    for word in range(p.seen.shape[1]):
        mixed = (mixed ^ mixed >> np.uint64(32) ^ states[state, word] & p.seen[part, word]) * GOLDEN
    line = (mixed ^ mixed >> np.uint64(32)) * GOLDEN >> np.uint64(40) & np.uint64(len(o.lines) - 1)
    holds = o.lines[line, 0] == part
    for word in range(p.seen.shape[1]):
        holds &= o.keys[line, word] == states[state, word] & p.seen[part, word]
    return line, holds  # type: ignore[return-value]


@inner_kernel
def _combine(s: Scratch, part: int, first: int, ways: int) -> int:
    """Combine the `ways` moves from `first` on with each offer of a part. Return their number."""
    start = s.spans[part, 0]
    choices: int = s.spans[part, 1] - start
    for choice in range(choices - 1, -1, -1):  # The first choice overwrites, so it comes last.
        offer = np.uint64(start + choice)
        for way in range(np.uint64(first), np.uint64(first + ways)):
            move = way + np.uint64(choice * ways)
            s.rates[move] = s.rates[way] * s.offers.rates[offer]
            for word in range(s.targets.shape[1]):
                s.targets[move, word] = s.targets[way, word] + s.offers.changes[offer, word]
    return ways * choices


@inner_kernel
def add_moves(
    p: CommandTables, s: Scratch, states: Array, state: int, count: int, progress: Array,
    only: int,
) -> int:  # fmt: skip
    """Add a state's moves by one action, or by `ALL`, to the `count` so far. Returns the sum."""
    o = s.offers
    first = count
    if o.used[0] + len(p.updates) > len(o.rates):
        o.used[0] = 0
        for line in range(len(o.lines)):
            o.lines[line, 0] = -1
    is_decoded = p.halt != NO_CODE
    if is_decoded:
        decode(p.fields, states, state, s.values)
        if evaluate(p.code, p.halt, s.values, s.stack) != 0:
            return count

    for action in range(max(only, 0), len(p.actions) - 1 if only == ALL else only + 1):
        if action == p.urgent and count > first:
            break
        ways = 1
        is_faulty = False
        for part in range(np.uint64(p.actions[action]), np.uint64(p.actions[action + 1])):
            line, holds = _line_of(p, o, part, states, state)
            if not holds:
                if not is_decoded:
                    decode(p.fields, states, state, s.values)
                    is_decoded = True
                end = _work_out(p, s, part, progress)
                if end == _FAULTY:  # It counts only if the other parts let the action fire.
                    is_faulty = True
                    continue
                o.lines[line, 0] = part
                o.lines[line, 1] = o.used[0]
                o.lines[line, 2] = o.used[0] = end
                for word in range(p.seen.shape[1]):
                    o.keys[line, word] = states[state, word] & p.seen[part, word]
            s.spans[part, 0] = o.lines[line, 1]
            s.spans[part, 1] = o.lines[line, 2]
            ways = min(ways * (o.lines[line, 2] - o.lines[line, 1]), len(s.rates))
            if not ways:
                break
        if not ways:
            continue
        if is_faulty or count + ways >= len(s.rates):
            progress[0]["status"] = progress[0]["kind of fault"] if is_faulty else TOO_MANY_MOVES
            return count
        s.rates[count] = 1.0
        for word in range(p.seen.shape[1]):
            s.targets[count, word] = states[state, word]
        ways = 1
        for part in range(np.uint64(p.actions[action]), np.uint64(p.actions[action + 1])):
            ways = _combine(s, part, count, ways)
        for way in range(count, count + ways):
            s.actions[way] = action
        count += ways
    total = 0.0
    for move in range(first, count if p.is_discrete and only == ALL else 0):
        total += s.rates[move]
    for move in range(first, count if abs(total - 1) > 1e-15 and total else 0):
        s.rates[move] /= total
    return count
