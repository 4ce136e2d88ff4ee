"""Listing the states that a composition reaches, and its moves between them.

A state is its number in the product space. `slots` is a hash table of places in a list of states:
its length is a power of two, and -1 marks a free slot.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel

Array = NDArray[Any]
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Multiplying by it scatters neighbouring numbers.


class MoveMatrices(NamedTuple):
    """Some moves, as flat arrays.

    Attributes:
        weights: The weight of each move.
        factors: Move m has the factors from `factors[m]` up to `factors[m + 1]`.
        places: The component that each factor acts on.
        rows: Where each factor starts in the stacked CSR matrix (`indptr`, `indices`, `values`).
        sizes: The number of states of each component.
        strides: What one step of each component adds to a state's number.
        most: A bound on the number of targets of one state.
    """

    weights: Array
    factors: Array
    places: Array
    rows: Array
    indptr: Array
    indices: Array
    values: Array
    sizes: Array
    strides: Array
    most: int


class Stops(NamedTuple):
    """States that are not left: for all c, `masks[starts[c] + state // strides[c] % sizes[c]]`."""

    strides: Array
    sizes: Array
    starts: Array
    masks: Array


@kernel
def _slot(slots: Array, states: Array, state: int) -> int:
    """Return the slot that holds this state, or else the free one where it belongs."""
    last = len(slots) - 1
    block = np.int64((np.uint64(state >> 3) * _GOLDEN) >> np.uint64(32))
    slot = (8 * block + (state & 7)) & last  # Eight neighbours share a line of the cache.
    while slots[slot] >= 0 and states[slots[slot]] != state:
        slot = (slot + 9) & last
    return int(slot)


@kernel
def fill_slots(slots: Array, states: Array) -> None:
    """Enter a list of different states into an empty table."""
    for place in range(len(states)):
        slots[_slot(slots, states, states[place])] = place


@kernel
def _successors(
    moves: MoveMatrices, state: int, digits: Array, targets: Array, rates: Array
) -> int:
    """Fill in the targets of one state and their rates, and return how many there are."""
    weights, factors, places, rows, indptr, indices, values, sizes, strides, _ = moves
    rest = np.uint64(state)
    for k in range(len(sizes) - 1, -1, -1):
        digits[k] = rest % np.uint64(sizes[k])
        rest //= np.uint64(sizes[k])
    count = 0
    for m in range(len(weights)):
        first = count
        targets[first] = state
        rates[first] = weights[m]
        ways = 1
        for f in range(factors[m], factors[m + 1]):
            k = places[f]
            start = indptr[rows[f] + digits[k]]
            choices = indptr[rows[f] + digits[k] + 1] - start
            for choice in range(choices - 1, -1, -1):  # The first choice overwrites, so comes last.
                step = (indices[start + choice] - digits[k]) * strides[k]
                for way in range(first, first + ways):
                    targets[way + choice * ways] = targets[way] + step
                    rates[way + choice * ways] = rates[way] * values[start + choice]
            ways *= choices
            if ways == 0:
                break
        count += ways
    return count


@kernel
def _is_stop(stops: Stops, state: int) -> bool:
    for c in range(len(stops.starts)):
        if not stops.masks[stops.starts[c] + state // stops.strides[c] % stops.sizes[c]]:
            return False
    return len(stops.starts) > 0


@kernel
def search(
    moves: MoveMatrices,
    stops: Stops,
    slots: Array,
    states: Array,
    done: int,
    found: int,
    until: int,
) -> tuple[int, int]:
    """Add the targets of the states from `done` on, up to `until` or until the list may fill.

    Returns the new `done`, and the number of states `found`.
    """
    digits = np.empty(len(moves.sizes), np.int64)
    targets = np.empty(moves.most + 1, np.int64)
    rates = np.empty(moves.most + 1)
    while done < min(found, until) and found + moves.most <= len(states):
        if not _is_stop(stops, states[done]):
            for way in range(_successors(moves, states[done], digits, targets, rates)):
                slot = _slot(slots, states, targets[way])
                if slots[slot] < 0:
                    slots[slot] = found
                    states[found] = targets[way]
                    found += 1
        done += 1
    return done, found


@kernel
def fill_rows(
    moves: MoveMatrices, slots: Array, states: Array, rows: Array, ends: Array, columns: Array,
    values: Array,
) -> None:  # fmt: skip
    """Write the rows of some states as a CSR matrix. Moves to unlisted states are left out."""
    digits = np.empty(len(moves.sizes), np.int64)
    targets = np.empty(moves.most + 1, np.int64)
    rates = np.empty(moves.most + 1)
    count = 0
    for row in range(len(rows)):
        for way in range(_successors(moves, rows[row], digits, targets, rates)):
            column = slots[_slot(slots, states, targets[way])]
            if column >= 0:
                columns[count] = column
                values[count] = rates[way]
                count += 1
        ends[row] = count
