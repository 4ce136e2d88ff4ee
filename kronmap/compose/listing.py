"""The states that a composition reaches, found breadth first, and its moves between them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from kronmap.compose.terms import Move
from kronmap.linalg.arrays import Array, Sparse
from kronmap.linalg.memory import require_dense
from kronmap_kernels.listing import MoveMatrices, Stops, fill_rows, fill_slots, search

_WORK_AT_ONCE = 2**21  # Moves that one call of a kernel may make, so that Ctrl-C is heard.
_MOST_TARGETS = 2**25  # Of one state.
_NONE = np.zeros(0, np.int64)
NO_STOPS = Stops(_NONE, _NONE, _NONE, np.zeros(0, bool))


def _strides(sizes: Sequence[int]) -> Array:
    return np.array([math.prod(sizes[k + 1 :]) for k in range(len(sizes))], np.int64)


def move_matrices(moves: Sequence[Move], sizes: Sequence[int]) -> MoveMatrices:
    """Flatten moves for the kernels."""
    factors = [{k: sp.csr_array(M) for k, M in move.matrices.items()} for move in moves]
    matrices = [M for own in factors for M in own.values()]
    ways = [[max(int(np.diff(M.indptr).max()), 1) for M in own.values()] for own in factors]
    most = sum(map(math.prod, ways))
    require_dense([most], "The moves out of one state", _MOST_TARGETS)
    lengths = np.concatenate([[0], *(np.diff(M.indptr) for M in matrices)])
    return MoveMatrices(
        weights=np.array([move.weight for move in moves], float),
        factors=np.cumsum([0, *map(len, factors)]),
        places=np.array([k for own in factors for k in own], np.int64),
        rows=np.cumsum([0, *(M.shape[0] for M in matrices)]),
        indptr=np.cumsum(lengths),
        indices=np.concatenate([np.zeros(0, np.int64), *(M.indices for M in matrices)]),
        values=np.concatenate([np.zeros(0), *(M.data for M in matrices)]),
        sizes=np.array(sizes, np.int64),
        strides=_strides(sizes),
        most=most,
    )


def stops_at(masks: Mapping[range, Array], sizes: Sequence[int]) -> Stops:
    """Return the states in which each of some groups of components is within its mask."""
    strides = np.array([math.prod(sizes[group.stop :]) for group in masks], np.int64)
    lengths = np.array([len(mask) for mask in masks.values()], np.int64)
    joined = np.concatenate([np.zeros(0, bool), *masks.values()])
    return Stops(strides, lengths, np.cumsum(lengths) - lengths, joined)


def table_of(states: Array, room: int) -> Array:
    """Return the hash table of some states, with room for so many in all."""
    slots = np.full(1 << (2 * room).bit_length(), -1, np.int32)
    fill_slots(slots, states)
    return slots


def reachable_states(moves: MoveMatrices, starts: Array, most: int, stops: Stops) -> Array | None:
    """List the states that can be reached, rising, or return None if they are more than `most`."""
    states = starts
    done = 0
    found = len(starts)
    while done < found <= most:
        if found + moves.most > len(states) or not done:
            room = min(max(8 * found, 4096), most + 1) + moves.most
            states = np.append(states[:found], np.empty(room - found, np.int64))
            slots = table_of(states[:found], room)
        until = done + _WORK_AT_ONCE // (moves.most + 1) + 1
        done, found = search(moves, stops, slots, states, done, found, until)
    if found > most:
        return None
    return np.sort(states[:found])


def matrix_on(moves: MoveMatrices, states: Array, slots: Array) -> Sparse:
    """Return the sum of the moves among the listed states, whose hash table is `slots`."""
    step = _WORK_AT_ONCE // (moves.most + 1) + 1
    columns = np.empty(min(step, len(states)) * moves.most, np.int32)
    values = np.empty(len(columns))
    blocks = []
    for first in range(0, len(states), step):
        rows = states[first : first + step]
        indptr = np.zeros(len(rows) + 1, np.int32)
        fill_rows(moves, slots, states, rows, indptr[1:], columns, values)
        parts = values[: indptr[-1]].copy(), columns[: indptr[-1]].copy(), indptr
        block = sp.csr_array(parts, shape=(len(rows), len(states)))
        block.sum_duplicates()
        blocks.append(block)
    return sp.csr_array(sp.vstack(blocks, format="csr"))
