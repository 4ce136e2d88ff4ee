"""The reachable states of guarded commands, as a list or in blocks, with the chain on them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from kronmap.compose.guarded.code import Code
from kronmap.compose.guarded.groups import NoFactorsError
from kronmap.compose.guarded.halves import Halves, find_halves
from kronmap.compose.guarded.listing import Listing
from kronmap.compose.guarded.program import Tables, evaluated, unpacked
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chain import StepProgress
from kronmap.linalg.markov.swept.blocks import BlockChain
from kronmap.linalg.markov.swept.chain import SweptChain
from kronmap.linalg.memory import allowed_bytes

_LISTED_MOVES = 2**19  # A chain with fewer is listed before its blocks could be found.
_BYTES_PER_STATE = 72  # In blocks: the vectors of a solver.
_ROWS_AT_ONCE = 2**20  # States that are unpacked together.


class States(ABC):
    """Numbered states. Those at the start come first, and are equally likely."""

    chain: SweptChain

    def __init__(self, tables: Tables) -> None:
        self._tables = tables

    @abstractmethod
    def stretches(self) -> Iterator[Array]:
        """Yield the packed variables of all states, some at a time."""

    @cached_property
    def packed(self) -> Array:
        """The packed variables of each state."""
        first, *others = self.stretches()
        return np.concatenate([first, *others]) if others else first

    def variable(self, index: int, packed: Array) -> Array:
        """Return the value of one variable in some packed states."""
        return unpacked(self._tables, index, packed)

    def explain(self) -> str:
        """Say how the generator is held, and why."""
        sizes = (own.high - own.low + 1 for own in self._tables.variables)
        return self.chain.explain(math.prod(sizes))

    def values(self, code: Code, columns: dict[int, Array] | None = None) -> Array:
        """Evaluate in every state. `columns` has values for the numbers after the variables."""
        if code.constant is not None:
            return np.full(self.chain.size, code.constant)
        extra = [
            (columns or {})[k] for k in sorted(code.variables) if k >= len(self._tables.variables)
        ]
        out = np.empty(self.chain.size)
        first = 0
        for packed in self.stretches():
            part = slice(first, first + len(packed))
            given = np.array([own[part] for own in extra]) if extra else None
            out[part] = evaluated(self._tables, code, packed, given)
            first = part.stop
        return out


class ListedStates(States):
    """States that were searched one by one. `reason` says why they are not in blocks."""

    def __init__(self, tables: Tables, listing: Listing, reason: str) -> None:
        super().__init__(tables)
        self.chain, self._states = listing.finish()
        self._reason = reason

    def stretches(self) -> Iterator[Array]:
        yield self._states

    def explain(self) -> str:
        return f"{super().explain()} Factors would not pay: {self._reason}."


class BlockStates(States):
    """States that are pairs of a left and a right state."""

    def __init__(self, tables: Tables, halves: Halves, progress: StepProgress) -> None:
        super().__init__(tables)
        self._halves = halves
        offsets = halves.factors.offsets
        rows, places = halves.initial
        initial = np.zeros(offsets[rows - 1] + places)
        initial[np.add.outer(offsets[:rows], np.arange(places))] = 1 / (rows * places)
        stopped = np.zeros(offsets[-1], bool)
        self.chain = BlockChain(
            factors=halves.factors,
            report=progress,
            initial=initial,
            stopped=stopped,
            is_discrete=tables.program.is_discrete,
        )

    def stretches(self) -> Iterator[Array]:
        factors, left, right, members, _ = self._halves
        by_class = [right[own] for own in members]
        step = max(1, _ROWS_AT_ONCE // int(factors.lengths.max()))
        for first in range(0, len(left), step):
            classes = factors.classes[first : first + step]
            packed = np.concatenate([by_class[kind] for kind in classes])
            packed |= np.repeat(left[first : first + step], factors.lengths[classes], axis=0)
            yield packed


def find_states(
    tables: Tables,
    progress: StepProgress | None = None,
    most: float = math.inf,
    *,
    in_blocks: bool = True,
) -> States:
    """Search from the start. A large model goes into blocks, if those are allowed and pay.

    Raises:
        TooLargeError: There are more than `most` states, or than fit in memory.
    """
    report = progress or (lambda share, doing: None)
    listing = Listing(tables, report, most)
    reason = "this question needs the moves one by one"
    if in_blocks and listing.is_done_within(_LISTED_MOVES):
        reason = "the chain is small"
    elif in_blocks and tables.start is not None:
        reason = "its variables do not start independently"
    elif in_blocks:
        try:
            room = min(most, allowed_bytes() // _BYTES_PER_STATE)
            halves = find_halves(tables, listing.sample(), listing.degree(), room)
            return BlockStates(tables, halves, report)
        except NoFactorsError as error:
            reason = str(error)
    return ListedStates(tables, listing, reason)


def few_states(tables: Tables) -> States | None:
    """Return the states of a model that is searched in a moment, or else None."""
    listing = Listing(tables, lambda share, doing: None, math.inf)
    is_done = listing.is_done_within(_LISTED_MOVES / 16)
    return ListedStates(tables, listing, "the chain is small") if is_done else None
