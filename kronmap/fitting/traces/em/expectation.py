"""The E step of the regime model: expected counts, summed over segments of the trace.

Segments run in parallel. Each takes its two boundary messages from its neighbours' last pass, and
the last is the neighbour of the first. That one transition around the end keeps the chain's
stationary shares equal to the trace's, even if the load changes only once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.mixtures import log_terms
from kronmap.models.mdmap.columns import constant_branches
from kronmap_kernels.densities import branch_densities, branch_sums
from kronmap_kernels.filtering import RegimeRows, backward, forward
from kronmap_kernels.threads import parallel_map

SEGMENT_ROWS = 2048  # The arrays of a segment stay in the cache.
_FAR = 1e100  # Stands for a constant's value, so that no Erlang branch claims it.
_RESCALE_EVERY = 8  # Columns whose densities can be multiplied without underflow.


@dataclass(frozen=True)
class Parameters:
    """A regime model, with each column in units of its mean."""

    P: Array
    mixes: list[Array]
    means: list[Array]
    orders: list[Array]

    @cached_property
    def log_terms(self) -> list[Array]:
        """The coefficients of each branch's log-density."""
        return list(map(log_terms, self.means, self.orders))


class Counts(NamedTuple):
    """Expected counts. `sums[k][b]` holds those of 1, x, log x and x^2 in a branch."""

    loglik: float
    held_loglik: float
    flows: Array
    mixes: list[Array]
    sums: list[Array]

    def plus(self, other: "Counts") -> "Counts":
        """Return the counts of both."""
        mixes = [a + b for a, b in zip(self.mixes, other.mixes, strict=True)]
        sums = [a + b for a, b in zip(self.sums, other.sums, strict=True)]
        logliks = self.loglik + other.loglik, self.held_loglik + other.held_loglik
        return Counts(*logliks, self.flows + other.flows, mixes, sums)


class Messages(NamedTuple):
    """Row i: the distribution of piece i's first regime, and the likelihood of what follows it."""

    before: Array
    after: Array

    @classmethod
    def flat(cls, pieces: int, regimes: int) -> "Messages":
        """Return messages that know nothing."""
        return cls(*np.full((2, pieces, regimes), 1 / regimes))


#: Some segments' counts, and the messages that each sends to the one after and the one before it.
Passed = tuple[Counts, Array, Array]


def _joined(results: Sequence[Passed]) -> Passed:
    counts, onward, back = zip(*results, strict=True)
    return reduce(Counts.plus, counts), np.vstack(onward), np.vstack(back)


def gathered(results: Sequence[Passed]) -> tuple[Counts, Messages]:
    """Sum the counts of all segments, and hand each segment its neighbours' messages."""
    counts, onward, back = _joined(results)
    return counts, Messages(np.roll(onward, 1, axis=0), np.roll(back, -1, axis=0))


class Anchors(NamedTuple):
    """Slow levels that EM takes as known: row t may only be in the regimes of its block's level.

    Attributes:
        levels: The level of each block of `step` rows.
        allowed: Levels x regimes.
        offset: The rows of the first block that come before these.
    """

    levels: Array
    allowed: Array
    step: int = 1
    offset: int = 0

    def part(self, first: int, end: int) -> "Anchors":
        """Return the anchors of these rows."""
        block, offset = divmod(self.offset + first, self.step)
        levels = self.levels[block : (self.offset + end - 1) // self.step + 1]
        return Anchors(levels, self.allowed, self.step, offset)

    def mask(self, rows: slice) -> Array:
        """Return rows x regimes."""
        blocks = (self.offset + np.arange(rows.start, rows.stop)) // self.step
        return np.asarray(self.allowed[self.levels[blocks]])


class Rows(Protocol):
    """A trace that EM can pass over, in one memory or in many."""

    count: int

    def expect(
        self, model: Parameters, messages: Messages | None, anchors: Anchors | None
    ) -> tuple[Counts, Messages]:
        """Return the expected counts, and the messages for the next pass."""


class _Scratch:
    """The large arrays of a segment, which a thread uses again for the next one.

    Dask's workers give freed memory back at once, and taking it anew would double a pass.
    """

    def __init__(self, model: Parameters, rows: int) -> None:
        self._regimes, self._branches = len(model.P), [len(means) for means in model.means]
        self._by_regime = np.empty((len(self._branches) + 3, rows * self._regimes))
        self._by_branch = np.empty((len(self._branches) + 1, rows * max(self._branches)))

    def by_regime(self, rows: int) -> list[Array]:
        """Return rows x regimes for each column, and three more."""
        return [flat[: rows * self._regimes].reshape(rows, -1) for flat in self._by_regime]

    def by_branch(self, rows: int) -> list[Array]:
        """Return branches x rows for each column, and one more that is large enough for any."""
        sizes = zip(self._by_branch, [*self._branches, max(self._branches)], strict=True)
        return [flat[: n * rows].reshape(n, rows) for flat, n in sizes]


class LocalRows:
    """Rows in this process. Those marked `held` are hidden from EM, and predicted instead."""

    def __init__(
        self, values: Array, shapes: Sequence[ColumnShape], held: Array | None = None
    ) -> None:
        self.count, self._held = len(values), held
        self._columns = []
        for x, shape in zip(values.T, shapes, strict=True):
            atoms = constant_branches(shape.template, x)
            scaled = np.where(atoms >= 0, _FAR, np.maximum(x / shape.unit, 1 / _FAR))
            log_atom = float(np.log(shape.unit / (shape.template.resolution or 1.0)))
            self._columns.append((scaled, np.log(scaled), atoms, log_atom))
        edges = np.linspace(0, self.count, self.segment_count(self.count) + 1).astype(np.int64)
        self._segments = [slice(a, b) for a, b in pairwise(edges)]

    @staticmethod
    def segment_count(rows: int) -> int:
        """Return the number of segments; an even one keeps two threads equally busy."""
        count = -(-rows // SEGMENT_ROWS)
        return count + (count > 1 and count % 2)

    def passed(
        self, model: Parameters, messages: Messages | None, anchors: Anchors | None
    ) -> Passed:
        """Run all segments."""
        ends = messages or Messages.flat(len(self._segments), len(model.P))
        spare: list[_Scratch] = []

        def run(job: tuple[slice, Array, Array]) -> Passed:
            try:
                scratch = spare.pop()
            except IndexError:
                scratch = _Scratch(model, min(self.count, SEGMENT_ROWS))
            result = self._segment(model, anchors, scratch, *job)
            spare.append(scratch)
            return result

        return _joined(parallel_map(run, list(zip(self._segments, *ends, strict=True))))

    def expect(
        self, model: Parameters, messages: Messages | None, anchors: Anchors | None
    ) -> tuple[Counts, Messages]:
        return gathered([self.passed(model, messages, anchors)])

    def _segment(
        self,
        model: Parameters,
        anchors: Anchors | None,
        scratch: _Scratch,
        rows: slice,
        belief: Array,
        message: Array,
    ) -> Passed:
        T = rows.stop - rows.start
        *by_column, emissions, filtered, posterior = scratch.by_regime(T)
        *densities, weights = scratch.by_branch(T)
        log_scale, top = np.zeros(T), np.empty(T)
        for k, (x, log_x, atoms, log_atom) in enumerate(self._columns):
            branch_densities(
                x[rows], log_x[rows], atoms[rows], model.log_terms[k], log_atom, densities[k], top
            )
            np.matmul(densities[k].T, model.mixes[k].T + 1e-30, out=by_column[k])
            np.multiply(by_column[k], emissions if k else 1.0, out=emissions)
            log_scale += top
            if k % _RESCALE_EVERY == _RESCALE_EVERY - 1:
                size = emissions.sum(axis=1)
                emissions /= size[:, None]
                log_scale += np.log(size)
        if anchors is not None:
            emissions *= anchors.mask(rows)
        held = None if self._held is None else np.flatnonzero(self._held[rows])
        if held is not None:
            hidden, held_scale = emissions[held], log_scale[held].sum()
            emissions[held], log_scale[held] = 1.0, 0.0
        belief, message = belief.copy(), message.copy()
        loglik = (
            forward(RegimeRows(emissions, np.ascontiguousarray(model.P), filtered), belief)
            + log_scale.sum()
        )
        held_loglik = 0.0
        backward(np.ascontiguousarray(model.P.T), emissions, filtered, message, posterior)
        if held is not None:
            held_loglik = np.log((posterior[held] * hidden).sum(axis=1)).sum() + held_scale
            posterior[held] = 0.0
        mixes, sums = [], []
        for k, (x, log_x, _, _) in enumerate(self._columns):
            ratio = np.divide(posterior, by_column[k], out=by_column[k])
            mixes.append(model.mixes[k] * (densities[k] @ ratio).T)
            sums.append(np.empty((len(densities[k]), 4)))
            own = np.matmul(model.mixes[k].T, ratio.T, out=weights[: len(densities[k])])
            branch_sums(x[rows], log_x[rows], densities[k], own, sums[k])
        counts = Counts(
            float(loglik), float(held_loglik), model.P * (filtered.T @ emissions), mixes, sums
        )
        return counts, belief, message / message.sum()
