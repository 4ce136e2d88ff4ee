"""Guarded commands as sums of Kronecker products over some groups of their variables.

Each part of an action belongs to the group that it changes. Where parts read variables of other
groups, the action has one *term* for each value of those. In a term, every group then moves by a
matrix on its own states. Those states are found as they are asked for.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from kronmap.compose.guarded.program import Tables, bits_of, first_states, new_scratch
from kronmap.errors import KronmapError
from kronmap.linalg.arrays import Array
from kronmap_kernels.states import moves as stepping
from kronmap_kernels.states.search import term_moves

MOST_TERMS = 2048


class NoFactorsError(KronmapError):
    """The model does not fall into factors over these groups, or not with a gain."""


class Term(NamedTuple):
    """An action, while some variables have given values."""

    action: int
    values: dict[int, int]


class GroupMoves(NamedTuple):
    """Moves between numbered states of one group."""

    terms: Array
    origins: Array
    targets: Array
    rates: Array


def units_of(tables: Tables) -> list[list[int]]:
    """Return the smallest groups, in the order of their variables: no part changes two of them."""
    pairs = [(min(own), k) for own in tables.written if own for k in own]
    rows, columns = np.array(pairs, int).reshape(-1, 2).T
    graph = sp.coo_array((np.ones(len(rows)), (rows, columns)), (len(tables.variables),) * 2)
    count, labels = connected_components(graph, directed=False)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def homes_of(tables: Tables, groups: Sequence[Sequence[int]]) -> list[int]:
    """Return the group of each part."""
    owners = {k: number for number, group in enumerate(groups) for k in group}
    pairs = zip(tables.written, tables.read, strict=True)
    return [owners[min(written or read or {groups[0][0]})] for written, read in pairs]


def terms_of(tables: Tables, groups: Sequence[Sequence[int]]) -> list[Term]:
    """Return the terms of all actions."""
    homes = homes_of(tables, groups)
    terms: list[Term] = []
    bounds = tables.program.actions
    for action in range(len(bounds) - 1):
        parts = range(bounds[action], bounds[action + 1])
        shared = sorted({k for p in parts for k in tables.read[p] - set(groups[homes[p]])})
        ranges = [range(tables.variables[k].low, tables.variables[k].high + 1) for k in shared]
        if len(terms) + math.prod(map(len, ranges)) > MOST_TERMS + len(bounds):
            names = ", ".join(tables.variables[k].name for k in shared[:8])
            raise NoFactorsError(f"its modules read too many values of each other ({names})")
        terms += [Term(action, dict(zip(shared, own, strict=True))) for own in product(*ranges)]
    return terms


class Group:
    """The states of one group that have been met, and their moves in each term.

    Attributes:
        is_idle: The mask of the terms in which the group neither moves nor matters.
        initial: The number of states that it can start in. They come first.
    """

    def __init__(
        self, tables: Tables, groups: Sequence[Sequence[int]], number: int, terms: Sequence[Term]
    ) -> None:
        program = tables.program
        own = set(groups[number])
        is_own = np.array(homes_of(tables, groups)) == number
        bounds = np.append(0, np.cumsum(is_own))[program.actions]
        self._program = program._replace(
            actions=bounds, parts=program.parts[is_own], seen=program.seen[is_own]
        )
        self._scratch = new_scratch(tables, 2**12)
        self._own_bits = bits_of(program.fields, [own])[0]
        has_parts = np.diff(bounds) > 0
        self.is_idle = np.array(
            [not has_parts[term.action] and own.isdisjoint(term.values) for term in terms]
        )
        self._active = np.flatnonzero(~self.is_idle)
        active = [terms[k] for k in self._active.tolist()]
        self._actions = np.array([term.action for term in active], np.int64)
        self._fixed = bits_of(program.fields, [term.values for term in active])
        self._values = np.zeros_like(self._fixed)
        for row, term in zip(self._values, active, strict=True):
            for k, value in term.values.items():
                field = program.fields[k]
                row[field["word"]] |= np.uint64(value - tables.variables[k].low) << field["shift"]
        self._numbers: dict[bytes, int] = {}
        self._keys: list[bytes] = []
        self.initial = len(self._numbered(first_states(tables, sorted(own))))

    def __len__(self) -> int:
        return len(self._keys)

    def _numbered(self, states: Array) -> Array:
        keys = np.ascontiguousarray(states).view(f"V{states.itemsize * states.shape[1]}").ravel()
        known = self._numbers
        keys_found = keys.tolist()
        for key in keys_found:
            if key not in known:
                known[key] = len(known)
                self._keys.append(key)
        return np.array([known[key] for key in keys_found], np.int64)

    def packed(self, states: Sequence[int] | Array) -> Array:
        """Return the words of some states, with no bit of any other group."""
        words = bytearray().join([self._keys[k] for k in states])
        return np.frombuffer(words, np.uint64).reshape(-1, len(self._own_bits))

    def moves_from(self, states: Array) -> GroupMoves:
        """Return the moves of some states, in their order. New targets get the next numbers."""
        scratch = self._scratch
        words = self.packed(states.tolist())
        origins = np.empty(len(scratch.rates), np.int64)
        progress = np.zeros(1, stepping.PROGRESS)
        tables = self._actions, self._fixed, self._values, self._own_bits
        batches: list[Any] = []
        while not batches or progress["done"][0] < len(words):
            count = term_moves(self._program, scratch, *tables, words, origins, progress)
            if progress["status"][0] != stepping.GOING or scratch.rates[:count].min(initial=0) < 0:
                raise NoFactorsError("some command has a fault unless other modules prevent it")
            terms = self._active[scratch.actions[:count]]
            targets = self._numbered(scratch.targets[:count])
            batches.append((terms, states[origins[:count]], targets, scratch.rates[:count].copy()))
        return GroupMoves(*map(np.concatenate, zip(*batches, strict=True)))
