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

from kronmap.errors import ConvergenceError
from kronmap.fitting.traces.em.first_branches import ColumnShape
from kronmap.fitting.univariate.hyper_erlang import BranchSums, Values
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.mixtures import log_terms
from kronmap.models.mdmap.columns import constant_branches
from kronmap_kernels.filtering import RegimeRows, backward, forward
from kronmap_kernels.threads import parallel_map

SEGMENT_ROWS = 2048  # The arrays of a segment stay in the cache.
_FAR = 1e100  # Stands for a constant's value, so that no Erlang branch claims it.
_RESCALE_EVERY = 8  # Columns whose densities can be multiplied without underflow.

_LEAST_DENSITY = 1e-100  # Of the likeliest regime's, where a row would else be impossible.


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

    def plus(self, other: "Counts") -> "Counts":
        """Return the counts of both."""
        return Counts(
            self.loglik + other.loglik,
            self.held_loglik + other.held_loglik,
            self.flows + other.flows,
            list(map(np.add, self.mixes, other.mixes)),
            list(map(BranchSums.plus, self.sums, other.sums)),
        )


class Messages(NamedTuple):
    """Row i: the distribution of piece i's first regime, and the likelihood of what follows it."""

    before: Array
    after: Array

    @classmethod
    def flat(cls, pieces: int, regimes: int) -> "Messages":
        """Return messages that know nothing."""
        return cls(*np.full((2, pieces, regimes), 1 / regimes))


class Passed(NamedTuple):
    """Some segments' counts, and the message that each sends `onward` and `back`."""

    counts: Counts
    onward: Array
    back: Array


def _joined(results: Sequence[Passed]) -> Passed:
    counts = reduce(Counts.plus, [result.counts for result in results])
    onward = np.vstack([result.onward for result in results])
    back = np.vstack([result.back for result in results])
    return Passed(counts, onward, back)


def gathered(results: Sequence[Passed]) -> tuple[Counts, Messages]:
    """Sum the counts of all segments, and hand each segment its neighbours' messages."""
    counts, onward, back = _joined(results)
    return counts, Messages(np.roll(onward, 1, axis=0), np.roll(back, -1, axis=0))


class Rows(Protocol):
    """A trace that EM can pass over, in one memory or in many."""

    count: int

    def expect(self, model: Parameters, messages: Messages | None) -> tuple[Counts, Messages]:
        """Return the expected counts, and the messages for the next pass."""


class _Scratch:
    """The large arrays of a segment, which a thread uses again for the next one.

    Dask's workers give freed memory back at once, and taking it anew would double a pass.
    """

    def __init__(self, model: Parameters, most_rows: int) -> None:
        self._regimes = len(model.P)
        self._branches = [len(means) for means in model.means]
        columns = len(self._branches)
        self._by_regime = np.empty((columns + 3, most_rows * self._regimes))
        self._by_branch = np.empty((columns + 1, most_rows * max(self._branches)))

    def shape_for(self, rows: int) -> None:
        """Lay out the arrays: rows x regimes, but `densities` and `weights` branches x rows."""
        by_regime = [flat[: rows * self._regimes].reshape(rows, -1) for flat in self._by_regime]
        *self.by_column, self.emissions, self.filtered, self.posterior = by_regime
        sizes = zip(self._by_branch, [*self._branches, max(self._branches)], strict=True)
        *self.densities, self.weights = [flat[: n * rows].reshape(n, rows) for flat, n in sizes]


def _prepared(x: Array, shape: ColumnShape) -> Values:
    atoms = constant_branches(shape.template, x)
    scaled = np.where(atoms >= 0, _FAR, np.maximum(x / shape.unit, 1 / _FAR))
    log_atom = float(np.log(shape.unit / (shape.template.resolution or 1.0)))
    return Values(scaled, np.log(scaled), atoms, log_atom)


def _emit(model: Parameters, columns: Sequence[Values], scratch: _Scratch) -> Array:
    """Fill in each row's density under each regime. Returns the log of what was divided out."""
    emissions = scratch.emissions
    log_scale = np.zeros(len(emissions))
    column_scale = np.empty(len(emissions))
    for k, values in enumerate(columns):
        values.densities(model.log_terms[k], scratch.densities[k], column_scale)
        np.matmul(scratch.densities[k].T, model.mixes[k].T + 1e-30, out=scratch.by_column[k])
        np.multiply(scratch.by_column[k], emissions if k else 1.0, out=emissions)
        log_scale += column_scale
        if k % _RESCALE_EVERY == _RESCALE_EVERY - 1:
            size = emissions.sum(axis=1)
            emissions /= size[:, None]
            log_scale += np.log(size)
    return log_scale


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


def _count_branches(
    model: Parameters, columns: Sequence[Values], scratch: _Scratch
) -> tuple[list[Array], list[BranchSums]]:
    """Share the rows among the branches, given the posterior of their regimes."""
    mixes = []
    sums = []
    for k, values in enumerate(columns):
        densities = scratch.densities[k]
        ratio = np.divide(scratch.posterior, scratch.by_column[k], out=scratch.by_column[k])
        mixes.append(model.mixes[k] * (densities @ ratio).T)
        weights = np.matmul(model.mixes[k].T, ratio.T, out=scratch.weights[: len(densities)])
        sums.append(values.sums(densities, weights))
    return mixes, sums


class LocalRows:
    """Rows in this process. Those marked `held` are hidden from EM, and predicted instead."""

    def __init__(
        self, values: Array, shapes: Sequence[ColumnShape], held: Array | None = None
    ) -> None:
        self.count = len(values)
        self._held = held
        self._columns = [_prepared(x, shape) for x, shape in zip(values.T, shapes, strict=True)]
        edges = np.linspace(0, self.count, self.segment_count(self.count) + 1).astype(np.int64)
        self._segments = [slice(a, b) for a, b in pairwise(edges)]

    @staticmethod
    def segment_count(rows: int) -> int:
        """Return the number of segments; an even one keeps two threads equally busy."""
        count = -(-rows // SEGMENT_ROWS)
        return count + (count > 1 and count % 2)

    def passed(self, model: Parameters, messages: Messages | None) -> Passed:
        """Run all segments."""
        ends = messages or Messages.flat(len(self._segments), len(model.P))
        spare: list[_Scratch] = []

        def run(job: tuple[slice, Array, Array]) -> Passed:
            try:
                scratch = spare.pop()
            except IndexError:
                scratch = _Scratch(model, min(self.count, SEGMENT_ROWS))
            result = self._segment(model, scratch, *job)
            spare.append(scratch)
            return result

        return _joined(parallel_map(run, list(zip(self._segments, *ends, strict=True))))

    def expect(self, model: Parameters, messages: Messages | None) -> tuple[Counts, Messages]:
        return gathered([self.passed(model, messages)])

    def _segment(
        self,
        model: Parameters,
        scratch: _Scratch,
        rows: slice,
        belief: Array,
        message: Array,
    ) -> Passed:
        scratch.shape_for(rows.stop - rows.start)
        columns = [values.select(rows) for values in self._columns]
        log_scale = _emit(model, columns, scratch)
        emissions = scratch.emissions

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
        chain = RegimeRows(emissions, np.array(model.P, order="C"), scratch.filtered)
        loglik = _filter(chain, belief) + log_scale.sum()
        transposed = np.ascontiguousarray(chain.P.T)
        backward(transposed, emissions, scratch.filtered, message, scratch.posterior)

        predicted = (scratch.posterior[held] * held_emissions).sum(axis=1)
        held_loglik = np.log(predicted).sum() + held_scale
        scratch.posterior[held] = 0.0
        flows = chain.P * (scratch.filtered.T @ emissions)
        mixes, sums = _count_branches(model, columns, scratch)
        counts = Counts(float(loglik), float(held_loglik), flows, mixes, sums)
        return Passed(counts, belief, message / message.sum())
