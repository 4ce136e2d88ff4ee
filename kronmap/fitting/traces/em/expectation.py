"""The E step of the regime model: expected counts, summed over segments of the trace.

Segments run in parallel. Each takes its two boundary messages from its neighbours' last pass, and
the last is the neighbour of the first. That one transition around the end keeps the chain's
stationary shares equal to the trace's, even if the load changes only once.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from kronmap.errors import ConvergenceError
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.univariate.hyper_erlang import BranchSums
from kronmap.linalg.arrays import Array
from kronmap.linalg.running.program import aligned_empty
from kronmap.models.distributions.mixtures import log_terms
from kronmap.models.mdmap.columns import constant_branches
from kronmap_kernels.emissions import TILE, Mixes, Tiles, count, emit
from kronmap_kernels.filtering import RegimeRows, backward, forward
from kronmap_kernels.threads import parallel_map

SEGMENT_ROWS = 2048  # The arrays of a segment stay in the cache.
_FAR = 1e100  # Stands for a constant's value, so that no Erlang branch claims it.
_KEPT_DENSITIES = 2**21  # Of a segment. More are computed twice, which is quicker than memory.
_KEPT_VALUES = 2**23  # A wide trace with more is prepared afresh in each pass...
_FEW_COLUMNS = 8  # ...but not one with so few columns.
_FEWEST_ROWS = 1e-6
_SEGMENTS_AT_ONCE = 64
_LEAST_DENSITY = 1e-100  # Of the likeliest regime's, where a row would else be impossible.


@dataclass(frozen=True)
class Parameters:
    """A regime model, with each column in units of its mean."""

    P: Array
    mixes: list[Array]
    means: list[Array]
    orders: list[Array]

    @cached_property
    def constants(self) -> list[int]:
        """The number of each column's constants, which come first."""
        return [int(np.isinf(own).sum()) for own in self.orders]

    @cached_property
    def stacked(self) -> Mixes:
        """All columns' branches, as the kernels take them. No value is quite impossible.

        Each column has one more constant, which every regime takes surely. It stands for a blank.
        """
        edges = np.cumsum([0, *map(len, self.means)])
        blanks = edges[:-1] + self.constants
        terms = log_terms(np.concatenate(self.means), np.concatenate(self.orders))
        terms = np.insert(terms, blanks, [-np.inf, 0, 0], axis=0)
        chances = np.ascontiguousarray(np.insert(np.hstack(self.mixes) + 1e-30, blanks, 1, axis=1))
        edges += np.arange(len(edges))
        return Mixes(terms, edges, chances, np.ascontiguousarray(chances.T))


class Counts(NamedTuple):
    """What the E step finds.

    Attributes:
        loglik: The log-likelihood of the rows that EM sees.
        held_loglik: That of the rows which are held out, given all others.
        flows: The expected number of moves between any two regimes.
        mixes: For each column, the expected rows by regime and branch.
        sums: For each column, the sums of each branch.
    """

    loglik: float
    held_loglik: float
    flows: Array
    mixes: list[Array]
    sums: list[BranchSums]


class PooledCounts(NamedTuple):
    """`Counts` that can be added: the branches of all columns stand one after the other."""

    loglik: float
    held_loglik: float
    flows: Array
    shares: Array  # Times the mixes, they are the rows by regime and branch.
    sums: Array

    def plus(self, other: "PooledCounts") -> "PooledCounts":
        """Return the counts of both."""
        return PooledCounts(*map(operator.add, self, other))

    def by_column(self, model: Parameters) -> Counts:
        """Return the counts. A branch that a regime cannot take gets exactly no row.

        A blank counts as a row of each branch, by its regime's mix, and like the branch's others.
        """
        edges = model.stacked.edges[1:-1]
        columns = model.mixes, np.split(self.shares, edges, axis=1), np.split(self.sums, edges)
        mixes, sums = [], []
        for mix, shares, own, blank in zip(*columns, model.constants, strict=True):
            is_real = np.arange(len(own)) != blank
            mixes.append(mix * (shares[:, is_real] + shares[:, blank, None]))
            growth = 1 + shares[:, blank] @ mix / np.maximum(own[is_real, 0], _FEWEST_ROWS)
            sums.append(BranchSums(*own[is_real].T * growth))
        return Counts(self.loglik, self.held_loglik, self.flows, mixes, sums)


class Messages(NamedTuple):
    """Row i: the distribution of piece i's first regime, and the likelihood of what follows it."""

    before: Array
    after: Array

    @classmethod
    def flat(cls, pieces: int, regimes: int) -> "Messages":
        """Return messages that know nothing."""
        return cls(*np.full((2, pieces, regimes), 1 / regimes))


class SegmentPass(NamedTuple):
    """Some segments' counts, and the message that each sends `onward` and `back`."""

    counts: PooledCounts
    onward: Array
    back: Array


def _joined(results: Sequence[SegmentPass]) -> SegmentPass:
    counts = reduce(PooledCounts.plus, [result.counts for result in results])
    onward = np.vstack([result.onward for result in results])
    back = np.vstack([result.back for result in results])
    return SegmentPass(counts, onward, back)


def gathered(results: Sequence[SegmentPass], model: Parameters) -> tuple[Counts, Messages]:
    """Sum the counts of all segments, and hand each segment its neighbours' messages."""
    counts, onward, back = _joined(results)
    messages = Messages(np.roll(onward, 1, axis=0), np.roll(back, -1, axis=0))
    return counts.by_column(model), messages


class EMRows(Protocol):
    """A trace that EM can pass over, in one memory or in many."""

    count: int

    def expect(self, model: Parameters, messages: Messages | None) -> tuple[Counts, Messages]:
        """Return the expected counts, and the messages for the next pass."""


def _aligned(*shape: int) -> Array:
    return aligned_empty(math.prod(shape), np.dtype(float)).reshape(shape)


class _SegmentBuffers:
    """The large arrays of a segment, which a thread uses again for the next one.

    Dask's workers give freed memory back at once, and taking it anew would double a pass.
    """

    def __init__(self, model: Parameters, most_rows: int) -> None:
        regimes = len(model.P)
        height = regimes + max(map(len, model.means)) + 1
        places = -(-most_rows // TILE) * len(model.means)
        is_kept = places * height * TILE <= _KEPT_DENSITIES
        self.work = _aligned(places if is_kept else 1, height, TILE)
        self.spare = _aligned(regimes + 3, TILE)
        self.square = _aligned(regimes, regimes)
        self.by_regime = _aligned(3, most_rows, regimes)


def _prepared(values: Array, shapes: Sequence[ColumnShape]) -> Tiles:
    """Cut rows into tiles, in units of each column's mean. The last row fills up the last tile."""
    columns = np.pad(values.T, [(0, 0), (0, -len(values) % TILE)], mode="edge")
    units = np.array([shape.unit for shape in shapes])
    steps = np.array([shape.template.resolution or 1.0 for shape in shapes])
    pairs = zip(shapes, columns, strict=True)
    atoms = np.array([constant_branches(shape.template, x) for shape, x in pairs])
    atoms = np.where(np.isnan(columns), [[s.constants] for s in shapes], atoms).astype(np.int32)
    scaled = np.where(atoms >= 0, _FAR, np.maximum(columns / units[:, None], 1 / _FAR))
    x, atoms = (own.reshape(len(own), -1, TILE).swapaxes(0, 1).copy() for own in (scaled, atoms))
    return Tiles(x, np.log(x), atoms, np.log(units / steps))


def _filter(chain: RegimeRows, belief: Array) -> float:
    """Run the forward pass to its end, and return the log-likelihood.

    A row that is impossible would leave the rest of the pass unwritten. So then every density and
    every move of the chain is raised a little, in place, and the pass starts again.
    """
    first = belief.copy()
    loglik = forward(chain, belief)
    if loglik > -np.inf:
        return loglik
    emissions = chain.data
    sizes = np.maximum(emissions.max(axis=1), 1e-300)
    np.maximum(emissions / sizes[:, None], _LEAST_DENSITY, out=emissions)
    np.maximum(chain.P, _LEAST_DENSITY, out=chain.P)
    belief[:] = np.maximum(first, _LEAST_DENSITY)
    loglik = forward(chain, belief) + float(np.log(sizes).sum())
    if not np.isfinite(loglik):
        raise ConvergenceError("EM lost all its digits: a column's values lie too far apart.")
    return loglik


class LocalRows:
    """Rows in this process, with NaN for a blank. Those `held` are hidden and predicted."""

    def __init__(
        self,
        values: Array,
        shapes: Sequence[ColumnShape],
        held: Array | None = None,
        *,
        once: bool = False,
    ) -> None:
        self.count = len(values)
        self._held = held
        self._values = values
        self._has_blanks = bool(np.isnan(values.sum()))
        self._shapes = shapes
        edges = np.linspace(0, self.count, self.segment_count(self.count) + 1).astype(np.int64)
        self._segments = [slice(a, b) for a, b in pairwise(edges)]
        self._keeps = not once and (len(shapes) <= _FEW_COLUMNS or values.size <= _KEPT_VALUES)
        self._spare: dict[tuple[int, int], list[_SegmentBuffers]] = {}
        self._tiles: dict[int, Tiles] = {}

    @staticmethod
    def segment_count(rows: int) -> int:
        """Return the number of segments; an even one keeps two threads equally busy."""
        least = -(-rows // SEGMENT_ROWS)
        return least + (least > 1 and least % 2)

    def passed(self, model: Parameters, messages: Messages | None) -> SegmentPass:
        """Run all segments."""
        ends = messages or Messages.flat(len(self._segments), len(model.P))
        size = len(model.P), max(map(len, model.means))
        spare = self._spare.get(size, [])
        self._spare = {size: spare}

        def run(job: tuple[slice, Array, Array]) -> SegmentPass:
            try:
                scratch = spare.pop()
            except IndexError:
                scratch = _SegmentBuffers(model, min(self.count, SEGMENT_ROWS))
            result = self._segment(model, scratch, *job)
            spare.append(scratch)
            return result

        jobs = list(zip(self._segments, *ends, strict=True))
        groups = (jobs[i : i + _SEGMENTS_AT_ONCE] for i in range(0, len(jobs), _SEGMENTS_AT_ONCE))
        return _joined([_joined(parallel_map(run, group)) for group in groups])

    def expect(self, model: Parameters, messages: Messages | None) -> tuple[Counts, Messages]:
        return gathered([self.passed(model, messages)], model)

    def _segment(
        self,
        model: Parameters,
        scratch: _SegmentBuffers,
        rows: slice,
        belief: Array,
        message: Array,
    ) -> SegmentPass:
        tiles = self._tiles.get(rows.start) or _prepared(self._values[rows], self._shapes)
        if self._keeps:
            self._tiles[rows.start] = tiles
        emissions, filtered, posterior = (
            own[: rows.stop - rows.start] for own in scratch.by_regime
        )
        log_scale = np.empty(len(emissions))
        mixes = model.stacked
        emit(tiles, mixes, scratch.work, scratch.spare, emissions, log_scale)
        if self._has_blanks:  # Unlike a constant, a blank has no density.
            log_scale -= np.isnan(self._values[rows]) @ tiles.log_atoms

        if self._held is None:
            held = np.zeros(0, np.int64)
        else:
            held = np.flatnonzero(self._held[rows])
        held_emissions = emissions[held]
        held_scale = log_scale[held].sum()
        emissions[held] = 1.0
        log_scale[held] = 0.0

        belief = belief.copy()
        message = message.copy()
        scratch.square[:] = model.P
        loglik = _filter(RegimeRows(emissions, scratch.square, filtered), belief) + log_scale.sum()
        P = scratch.square.copy()
        scratch.square[:] = P.T
        backward(scratch.square, emissions, filtered, message, posterior, np.empty(len(P)))

        predicted = (posterior[held] * held_emissions).sum(axis=1)
        held_loglik = np.log(predicted).sum() + held_scale
        posterior[held] = 0.0
        flows = P * (filtered.T @ emissions)
        shares = np.zeros((len(flows) + 3, len(mixes.terms)))
        sums = np.zeros((len(mixes.terms), len(BranchSums._fields)))
        count(tiles, mixes, scratch.work, scratch.spare, posterior, shares, sums)
        totals = PooledCounts(float(loglik), float(held_loglik), flows, shares[:-3], sums)
        return SegmentPass(totals, belief, message / message.sum())
