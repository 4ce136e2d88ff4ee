"""The reachable states of guarded commands, breadth first, and the moves between them."""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from kronmap_kernels.compiler import inner_kernel, kernel
from kronmap_kernels.states.expressions import Array
from kronmap_kernels.states.moves import (
    ALL,
    GOING,
    GOLDEN,
    MEMORY_FULL,
    TABLE_FULL,
    TOO_MANY_RATES,
    CommandTables,
    Scratch,
    add_moves,
)

BATCH = 32  # States whose targets are fetched from memory at the same time.
KIND = np.dtype([("rate", "f8"), ("action", "i8")])


class Explored(NamedTuple):
    """What the search has so far. `slots` and `kind_slots` are hash tables, in which -1 is free.

    For the current batch, `homes` has each move's first slot, and `ends` the end of each state's.
    """

    progress: Array
    states: Array
    slots: Array
    starts: Array
    columns: Array
    codes: Array
    leaving: Array
    kinds: Array
    kind_slots: Array
    homes: Array
    ends: Array


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, array: Any, row: Any) -> Any:
    """Ask for the start of an array's row to be brought into the cache."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        parts = context.make_array(array)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(parts.strides, 0))
        address = cgutils.pointer_add(builder, parts.data, offset, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        fetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(fetch, [address, *map(cgutils.int32_t, (0, 3, 1))])
        return context.get_dummy_value()

    return numba.void(array, numba.int64), generate


@inner_kernel
def _home(states: Array, state: int, size: int) -> int:
    mixed = np.uint64(0)
    for word in range(states.shape[1]):
        mixed = (mixed ^ states[state, word]) * GOLDEN
        mixed = (mixed ^ mixed >> np.uint64(32)) * GOLDEN
    return int(np.int64(mixed >> np.uint64(30)) & size - 1)


@inner_kernel
def enter_states(states: Array, count: int, slots: Array) -> None:
    """Fill an empty table."""
    for state in range(count):
        slot = _home(states, state, len(slots))
        while slots[slot] >= 0:
            slot = slot + 1 & len(slots) - 1
        slots[slot] = state


@inner_kernel
def _number(s: Scratch, f: Explored, move: int) -> int:
    """Return the number of a move's target, which is added if it is new."""
    slot = f.homes[move]
    while f.slots[slot] >= 0:
        known: int = f.slots[slot]
        is_same = True
        for word in range(s.targets.shape[1]):
            is_same &= f.states[known, word] == s.targets[move, word]
        if is_same:
            return known
        slot = slot + 1 & len(f.slots) - 1
    new: int = f.progress[0]["found"]
    f.progress[0]["found"] += 1
    f.slots[slot] = new
    for word in range(s.targets.shape[1]):
        f.states[new, word] = s.targets[move, word]
    return new


@inner_kernel
def _kind(f: Explored, rate: float, action: int) -> int:
    """Return the code of a rate and an action, which is added if it is new."""
    bits = np.float64(rate).view(np.uint64)
    mixed = ((bits ^ bits >> np.uint64(32)) + np.uint64(action)) * GOLDEN
    slot = np.int64(mixed >> np.uint64(32)) & len(f.kind_slots) - 1
    while f.kind_slots[slot] >= 0:
        known: int = f.kind_slots[slot]
        if f.kinds[known]["rate"] == rate and f.kinds[known]["action"] == action:
            return known
        slot = slot + 1 & len(f.kind_slots) - 1
    new: int = f.progress[0]["kinds"]
    f.progress[0]["kinds"] += 1
    if 2 * new < len(f.kind_slots):  # Later ones get a code each time that they come.
        f.kind_slots[slot] = new
    f.kinds[new]["rate"] = rate
    f.kinds[new]["action"] = action
    return new


@inner_kernel
def _expand_batch(p: CommandTables, s: Scratch, f: Explored) -> int:
    """Work out the moves of the next states, and return how many states those are."""
    done = f.progress[0]["done"]
    size = count = 0
    while size < min(BATCH, f.progress[0]["found"] - done) and 2 * count < len(s.rates):
        first = count
        count = add_moves(p, s, f.states, done + size, count, f.progress, ALL)
        if f.progress[0]["status"] != GOING:
            f.progress[0]["done"] += size
            return 0
        for move in range(first, count):
            f.homes[move] = _home(s.targets, move, len(f.slots))
            _prefetch(f.slots, f.homes[move])
        f.ends[size] = count
        size += 1
    for move in range(count):
        _prefetch(f.states, max(np.int64(f.slots[f.homes[move]]), 0))
    return size


@inner_kernel
def search(p: CommandTables, s: Scratch, f: Explored, until: int) -> None:
    """Write the moves of the states up to about `until`, or stop with a status."""
    progress = f.progress[0]
    while progress["done"] < min(progress["found"], until):
        size = _expand_batch(p, s, f)
        if not size:
            return
        count = f.ends[size - 1]
        first = f.starts[progress["done"]]
        if progress["found"] + count >= len(f.states) or first + count > len(f.columns):
            progress["status"] = MEMORY_FULL
        elif 2 * (progress["found"] + count) > len(f.slots):
            progress["status"] = TABLE_FULL
        elif progress["kinds"] + count > len(f.kinds):
            progress["status"] = TOO_MANY_RATES
        if progress["status"] != GOING:
            return
        start = 0
        for place in range(size):
            state = progress["done"]
            leaving = 0.0
            for move in range(start, f.ends[place]):
                target = _number(s, f, move)
                f.columns[first + move] = target
                f.codes[first + move] = _kind(f, s.rates[move], s.actions[move])
                leaving += s.rates[move] * (target != state)
            start = f.ends[place]
            f.leaving[state] = leaving
            f.starts[state + 1] = first + start
            progress["done"] += 1


@inner_kernel
def wander(p: CommandTables, s: Scratch, walkers: Array, draws: Array, progress: Array) -> None:
    """Let each walker make a move for each of its uniform draws. All moves are equally likely."""
    for walker in range(len(walkers)):
        for step in range(draws.shape[1]):
            count = add_moves(p, s, walkers, walker, 0, progress, ALL)
            for word in range(s.targets.shape[1] * (count > 0)):
                walkers[walker, word] = s.targets[int(draws[walker, step] * count), word]


@kernel
def term_moves(
    p: CommandTables, s: Scratch, actions: Array, fixed: Array, values: Array, own: Array,
    states: Array, origins: Array, progress: Array,
) -> int:  # fmt: skip
    """Write the moves of the next states of a group, whose bits are `own`. Returns their count.

    Term t is its action while the `fixed` bits have its `values`. It stands in `s.actions`.
    """
    probe = np.empty((1, len(own)), np.uint64)
    count = 0
    while progress[0]["done"] < len(states) and 2 * count < len(s.rates):
        state = progress[0]["done"]
        for term in range(len(actions)):
            fits = True
            for word in range(len(own)):
                probe[0, word] = states[state, word] | values[term, word] & ~own[word]
                fits &= probe[0, word] & fixed[term, word] == values[term, word]
            first = count
            if fits:
                count = add_moves(p, s, probe, 0, count, progress, actions[term])
            for move in range(first, count):
                origins[move] = state
                s.actions[move] = term
                for word in range(len(own)):
                    s.targets[move, word] &= own[word]
        progress[0]["done"] += 1
    return count
