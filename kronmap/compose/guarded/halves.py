"""The reachable states as blocks of products, found on the two halves of a model.

Each left state holds the set of right states that it can meet, as the bits of one integer. The sets
grow along the left moves until none changes (Miner and Ciardo, 1999). Few of them differ, so the
image of a set under a term is worked out once.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kronmap.compose.guarded.groups import (
    Group,
    GroupMoves,
    NoFactorsError,
    Term,
    terms_of,
    units_of,
)
from kronmap.compose.guarded.program import Tables, bits_of
from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.swept.blocks import Block, Entries, Factors

# The work is counted in looks at one left move. It must stay well below that of a list.
_FREE_WORK = 150_000
_MOVES_PER_WORK = 40
_USUAL_DEGREE = 10  # A list spends as much on a state as on so many moves.
_CALL_WORK = 60  # Of a few calls to NumPy.
_MOST_HALF = 2**19
_SHORTEST_ROW = 24  # In the mean. Shorter rows do not fill the vector registers.
_LEAST_SAVING = 8  # Moves for each entry of the factors.
_MOST_BLOCKS = 5000
# A chain with fewer states than this times the square of its depth is all but a line or a plane.
# The breadth-first order of a list follows its drift, and blocks do not.
_SHALLOW = 60
_SAMPLED = 2048


class Halves(NamedTuple):
    """A chain in blocks, and the packed states of its halves.

    Attributes:
        members: For each class, the right states of its rows.
        initial: The number of left and of right states at the start, which come first.
    """

    factors: Factors
    left: Array
    right: Array
    members: list[Array]
    initial: tuple[int, int]


def _members(bits: int) -> Array:
    packed = np.frombuffer(bits.to_bytes((bits.bit_length() + 7) // 8, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))


def _bits(mask: Array) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _best_cut(tables: Tables, sample: Array) -> tuple[list[list[int]], list[Term]]:
    """Return the two groups that share some states most evenly, and their terms."""
    units = units_of(tables)
    sample = sample[:: max(1, len(sample) // _SAMPLED)]
    words = f"V{8 * sample.shape[1]}"

    def spread(group: Sequence[int]) -> tuple[int, float]:
        seen = np.unique((sample & bits_of(tables.program.fields, [group])[0]).view(words))
        ranges = (tables.variables[k].high - tables.variables[k].low + 1 for k in group)
        return len(seen), sum(map(math.log, ranges))

    places = np.unique(np.linspace(1, len(units) - 1, min(len(units) - 1, 24)).round()).astype(int)
    cuts = [[sum(units[:k], []), sum(units[k:], [])] for k in places]  # noqa: RUF017
    reason = NoFactorsError("it is all one module")
    for groups in sorted(cuts, key=lambda own: _imbalance(*map(spread, own)))[:3]:
        try:
            return groups, terms_of(tables, groups)
        except NoFactorsError as error:
            reason = error
    raise reason


def _imbalance(left: tuple[int, float], right: tuple[int, float]) -> float:
    """Weigh the states that were seen of each half, and those that its ranges allow."""
    return abs(math.log(left[0] / right[0]) + (left[1] - right[1]) / 2)


class _Search:
    """The sets of right states, and the moves of both halves."""

    def __init__(self, left: Group, right: Group, most: float, degree: float) -> None:
        self.left = left
        self.right = right
        self.held: dict[int, int] = {}
        self.left_moves: list[GroupMoves] = []
        self.right_moves = right.moves_from(np.zeros(0, np.int64))
        self._most = most
        self._work_per_state = max(degree, _USUAL_DEGREE) / _MOVES_PER_WORK
        self._onward: dict[int, list[tuple[int, int]]] = {}
        self._is_expanded = np.zeros(0, bool)
        self._images: dict[tuple[int, int], int] = {}
        self._found = 0
        self._work = 0

    def _spend(self, work: int) -> None:
        self._work += work
        is_large = max(len(self.left), len(self.right)) > _MOST_HALF
        if self._found > self._most:
            raise TooLargeError(
                f"The model is too large: the search had reached {self._found:,} states, and there"
                f" is room for {self._most:,}."
            )
        if is_large or self._work > _FREE_WORK + self._found * self._work_per_state:
            raise NoFactorsError("its halves depend on each other too finely")

    def _closed(self, states: Array) -> int:
        """Return the set that some right states lead to, while the left half is idle."""
        reached = np.zeros(len(self.right), bool)
        while len(states):
            self._is_expanded.resize(len(self.right), refcheck=False)
            new = np.unique(states[~self._is_expanded[states]])
            if len(new):
                self._is_expanded[new] = True
                more = self.right.moves_from(new)
                pairs = zip(self.right_moves, more, strict=True)
                self.right_moves = GroupMoves(*map(np.concatenate, pairs))
                self._spend(len(more.terms) // 4)
            reached.resize(len(self.right), refcheck=False)
            reached[states] = True
            terms, origins, targets, _ = self.right_moves
            states = targets[reached[origins] & ~reached[targets] & self.left.is_idle[terms]]
            self._spend(_CALL_WORK + len(terms) // 200)
        return _bits(reached)

    def _image(self, term: int, bits: int) -> int:
        inside = np.zeros(len(self.right), bool)
        inside[_members(bits)] = True
        terms, origins, targets, _ = self.right_moves
        self._images[term, bits] = self._closed(targets[(terms == term) & inside[origins]])
        return self._images[term, bits]

    def _expand(self, states: list[int]) -> None:
        moves = self.left.moves_from(np.array(states))
        self.left_moves.append(moves)
        self._onward |= {state: [] for state in states}
        for term, origin, target in zip(*(own.tolist() for own in moves[:3]), strict=True):
            self._onward[origin].append((term, target))
        self._spend(_CALL_WORK + len(moves.terms) // 4)

    def run(self) -> None:
        """Grow the sets until none changes."""
        held, images = self.held, self._images
        is_idle = self.right.is_idle.tolist()
        self._found = self.left.initial * self.right.initial
        held |= dict.fromkeys(range(self.left.initial), self._closed(np.arange(self.right.initial)))
        self._found = sum(bits.bit_count() for bits in held.values())
        waiting = deque(held)
        is_waiting = set(held)
        while waiting:
            if waiting[0] not in self._onward:
                self._expand([state for state in waiting if state not in self._onward])
            state = waiting.popleft()
            is_waiting.remove(state)
            bits = held[state]
            for term, target in self._onward[state]:
                image = bits if is_idle[term] else images.get((term, bits))
                image = self._image(term, bits) if image is None else image
                before = held.get(target, 0)
                if image is not before and (new := image & ~before):
                    held[target] = image if image | before == image else image | before
                    self._found += new.bit_count()
                    if target not in is_waiting:
                        is_waiting.add(target)
                        waiting.append(target)
            self._spend(1 + len(self._onward[state]) // 2)


def _blocks(
    search: _Search, terms: Sequence[Term], rows: Array, classes: Array, members: list[Array]
) -> Iterator[Block]:
    """Yield the products of each term. `rows` has the row of each left state, or -1."""
    places = np.full((len(members), len(search.right)), -1, np.int32)
    for own, states in zip(places, members, strict=True):
        own[states] = np.arange(len(states))
    left = GroupMoves(*map(np.concatenate, zip(*search.left_moves, strict=True)))
    right = search.right_moves
    for number, term in enumerate(terms):
        own_right = Entries(*right[1:]).where(right.terms == number)

        def between(kind: int, other: int, moves: Entries = own_right) -> Entries:
            origins, targets, rates = moves.where(places[kind, moves.origins] >= 0)
            return Entries(places[kind, origins], places[other, targets], rates)

        if search.left.is_idle[number]:
            yield from (Block(term.action, k, None, between(k, k)) for k in range(len(members)))
            continue
        moves = Entries(rows[left.origins], rows[left.targets], left.rates)
        moves = moves.where((left.terms == number) & (moves.targets >= 0))
        pairs = classes[moves.origins] * len(members) + classes[moves.targets]
        for pair in np.unique(pairs).tolist():
            kind, other = divmod(pair, len(members))
            staying = Entries(members[kind], members[kind], np.ones(len(members[kind])))
            is_idle = search.right.is_idle[number]
            factor = between(kind, other, staying if is_idle else own_right)
            same = is_idle and kind == other
            yield Block(term.action, kind, moves.where(pairs == pair), None if same else factor)


def find_halves(tables: Tables, sample: Array, degree: float, most: float) -> Halves:
    """Find the blocks of a model. `sample` has some packed states, of `degree` moves each.

    Raises:
        NoFactorsError: A list does better.
        TooLargeError: There are more than `most` states.
    """
    groups, terms = _best_cut(tables, sample)
    search = _Search(Group(tables, groups, 0, terms), Group(tables, groups, 1, terms), most, degree)
    search.run()
    states = np.array(sorted(search.held))
    numbers: dict[int, int] = {}
    classes = np.array([numbers.setdefault(search.held[k], len(numbers)) for k in states.tolist()])
    lengths = np.array([bits.bit_count() for bits in numbers])
    if lengths[classes].mean() < _SHORTEST_ROW or len(numbers) * len(search.right) > 2**26:
        raise NoFactorsError("its blocks would be too small")
    if lengths[classes].sum() < min(_SHALLOW * len(search.left_moves) ** 2, most / 4):
        raise NoFactorsError("its paths are so long that a list is solved sooner")
    members = [_members(bits) for bits in numbers]
    rows = np.full(len(search.left), -1)
    rows[states] = np.arange(len(states))
    blocks = []
    for block in _blocks(search, terms, rows, classes, members):
        if block.right is None or len(block.right.rates):
            blocks.append(block)
        if len(blocks) > _MOST_BLOCKS:
            raise NoFactorsError("its blocks would be too many")
    factors = Factors(classes, lengths, blocks)
    if factors.moves <= _LEAST_SAVING * factors.entries:
        raise NoFactorsError("its factors would be nearly as large as the list")
    totals = (
        factors.rates(np.ones(len(tables.program.actions)), loops=True)
        if tables.program.is_discrete
        else 0
    )
    if np.max(totals * np.abs(totals - 1)) > 1e-12:
        raise NoFactorsError("its steps choose among several commands")
    right = search.right.packed(range(len(search.right)))
    initial = search.left.initial, search.right.initial
    return Halves(factors, search.left.packed(states), right, members, initial)
