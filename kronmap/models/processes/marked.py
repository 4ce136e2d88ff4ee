"""Arrival processes whose arrivals come in batches, or carry a class."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, Seed, dense, whole_number
from kronmap.linalg.choices import draw_from
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.executors import long_loop
from kronmap.linalg.memory import require_dense
from kronmap.models.checks import (
    DENSE_ORDER,
    require_ending,
    require_non_negative,
    stochastic,
    stored,
)
from kronmap.models.description import NotebookDisplay, arrival_figures, figures_of
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.phase_type import PH, passage_table, unchecked
from kronmap.models.processes.process import MAP, RAP, Sampler, as_process, next_gaps
from kronmap_kernels.sampling import draw_passages


def _arrival_matrices(
    D0: Matrix, named: Mapping[str, Matrix], are_rates: bool = True
) -> tuple[Any, list[Any]]:
    hidden = stored(D0, "D0", square=True)
    matrices = [stored(matrix, name, square=True) for name, matrix in named.items()]
    if not matrices or any(matrix.shape != hidden.shape for matrix in matrices):
        raise InvalidModelError(f"There must be arrival matrices, all of order {hidden.shape[0]}.")
    for name, matrix in zip(named, matrices, strict=True):
        if are_rates:
            require_non_negative(matrix, name)
    return hidden, matrices


class MarkedRAP(NotebookDisplay):
    """A RAP whose arrivals each carry a label. The arguments are those of `MarkedMAP`.

    Attributes:
        total: The RAP of all arrivals, whatever their label.

    Raises:
        InvalidModelError: The matrices do not form a RAP.

    Examples:
        >>> marks = {"read": [[0.6, -0.1], [0, 1]], "write": [[0.5, 0], [0.5, 0.5]]}
        >>> round(km.MarkedRAP([[-1, 0], [0, -2]], marks).rate("read"), 6)
        0.375
    """

    total: RAP
    _kind: type[RAP] = RAP

    def __init__(self, D0: Matrix, marks: Mapping[str, Matrix], *, repair: bool = False) -> None:
        hidden, matrices = _arrival_matrices(
            D0, {f"marks[{k!r}]": D for k, D in marks.items()}, self._kind is MAP
        )
        self._marks = dict(zip(map(str, marks), matrices, strict=True))
        self.total = self._kind(hidden, sum(matrices[1:], matrices[0]), repair=repair)
        if repair and self._kind is RAP:  # That mends the matrix of the arrivals.
            self._marks[next(iter(self._marks))] = matrices[0] + self.total.D1 - sum(matrices)
        self.D0 = self.total.D0
        self.order = self.total.order

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} of order {self.order}: {len(self._marks)} classes,"
            f" rate {self.rate():.6g}>"
        )

    @property
    def marks(self) -> Mapping[str, Any]:
        """The arrival matrix of each label."""
        return MappingProxyType(self._marks)

    def rate(self, label: str | None = None) -> float:
        """Return the rate of all arrivals, or of one class."""
        if label is None:
            return self.total.rate()
        return float((self.total.time_stationary @ self._mark(label)).sum())

    def select(self, *labels: str) -> Any:
        """Return the MAP or the RAP of the arrivals with these labels."""
        kept = sum(self._mark(label) for label in set(labels))
        return self._kind(
            sum((D for k, D in self._marks.items() if k not in labels), self.D0), kept
        )

    def joint_moment(self, label: str, orders: Sequence[int] = (1, 1), lag: int = 1) -> float:
        """Return E[X^i Y^j; label], where X ends in that class, and Y is the gap `lag` later."""
        i, j = (whole_number(own, "An order") for own in orders)
        times, marked = Inverse(-self.D0), self._mark(label)
        x = np.ones(self.order)
        for k in range(1, j + 1):
            x = k * times.right(x)
        for _ in range(whole_number(lag, "lag", 1) - 1):
            x = times.right(self.total.D1 @ x)
        x = times.right(marked @ x)
        for k in range(1, i + 1):
            x = k * times.right(x)
        return float(self.total.alpha @ x)

    def _mark(self, label: str) -> Matrix:
        if label not in self._marks:
            raise InvalidModelError(
                f"No class is named {label!r}; there are {', '.join(self._marks)}."
            )
        return self._marks[label]


class MarkedMAP(MarkedRAP):
    """A MAP whose arrivals each carry a label.

    Args:
        D0: The moves without an arrival.
        marks: For each label, the moves with an arrival of that class.
        repair: As for `MAP`.

    Attributes:
        total: The MAP of all arrivals, whatever their label.

    Raises:
        InvalidModelError: The matrices do not form a MAP.

    Examples:
        >>> km.MarkedMAP([[-3]], {"read": [[2]], "write": [[1]]}).rate("read")
        2.0
    """

    total: MAP
    _kind = MAP

    def sample(self, n: int, *, rng: Seed = None) -> tuple[Array, Array]:
        """Draw `n` consecutive gaps, and the label of the arrival that ends each."""
        gaps, codes = marked_sampler(self, np.random.default_rng(rng))(sample_size(n, 2))
        return gaps, np.array(list(self._marks))[codes]


def merged_marks(a: MarkedMAP, b: MarkedMAP) -> MarkedMAP:
    """Return the superposition of two processes with the same marks."""
    require_dense([a.order, b.order, 256], "The phases of these marked processes")

    def both(first: Matrix, second: Matrix) -> Matrix:
        return sp.kronsum(sp.csr_array(second), sp.csr_array(first))

    return MarkedMAP(both(a.D0, b.D0), {k: both(D, b.marks[k]) for k, D in a.marks.items()})


def marked_sampler(
    process: MarkedMAP, rng: np.random.Generator
) -> Callable[[int], tuple[Array, Array]]:
    """Return what draws the next so many gaps of one run, with the number of each one's mark."""
    table = passage_table(process.D0, sp.hstack([sp.csr_array(D) for D in process.marks.values()]))
    state = draw_from(process.total.alpha, 1, rng)

    def draw(n: int) -> tuple[Array, Array]:
        gaps = np.empty(n)
        ends = np.empty(n, np.int64)
        long_loop(n, draw_passages, *table, state, True, rng, gaps, ends)
        return gaps, ends // process.order

    return draw


class BatchMAP(NotebookDisplay):
    """A MAP in which several arrivals may come at once.

    Within a batch the process passes through states that take no time, so batch sizes need no
    bound: a fitted column whose gaps can be zero is held exactly.

    Args:
        D0: The moves without an arrival.
        batches: `batches[k - 1]` holds the moves with k arrivals.
        repair: As for `MAP`.

    Attributes:
        epochs: The MAP of the instants at which batches come.

    Raises:
        InvalidModelError: The matrices do not form a MAP.

    Examples:
        >>> km.BatchMAP([[-2]], [[[1]], [[1]]]).mean_batch()
        1.5
    """

    def __init__(self, D0: Matrix, batches: Sequence[Matrix], *, repair: bool = False) -> None:
        hidden, matrices = _arrival_matrices(
            D0, {f"batches[{k}]": D for k, D in enumerate(batches)}
        )
        if repair:
            hidden = MAP(hidden, sum(matrices[1:], matrices[0]), repair=True).D0
        n = hidden.shape[0]
        extra = (len(matrices) - 1) * hidden.shape[0]
        first = sp.hstack([sp.csr_array(D) for D in matrices])
        self._set(hidden, first, sp.eye_array(extra, n + extra))

    def _set(self, D0: Any, first: Matrix, onward: Matrix) -> None:
        n = self.order = int(D0.shape[0])
        self._first = sp.csr_array(first)
        self._onward = sp.csr_array(onward)
        size = n + self._onward.shape[0]
        if self._first.shape != (n, size) or self._onward.shape[1] != size:
            raise InvalidModelError("The matrices of the batches do not fit together.")
        require_non_negative(self._first, "The first arrivals")
        total = self._first[:, :n]
        if size > n:
            self._onward = sp.csr_array(stochastic(self._onward, "the moves within a batch"))
            again = self._onward[:, n:]
            leave = self._onward[:, :n]
            require_ending(again, np.asarray(leave.sum(axis=1)), "a batch")
            self._inverse = Inverse(sp.eye_array(size - n) - again)
            targets = np.unique(leave.indices)
            ends = np.maximum(self._inverse.right(dense(leave[:, targets])), 0)
            total = (
                total
                + self._first[:, n:] @ sp.csr_array(ends) @ sp.eye_array(n, format="csr")[targets]
            )
        self.epochs = MAP(D0, total)
        self.D0 = self.epochs.D0

    def __repr__(self) -> str:
        return (
            f"<BatchMAP of order {self.order}: rate {self.rate():.6g}, mean batch"
            f" {self.mean_batch():.6g}>"
        )

    def batch(self, size: int) -> Matrix:
        """Return the matrix of the moves with exactly `size` arrivals."""
        moves = self._first
        for _ in range(whole_number(size, "size", 1) - 1):
            moves = moves[:, self.order :] @ self._onward
        if self.order <= DENSE_ORDER:
            return dense(moves[:, : self.order])
        return moves[:, : self.order]

    @cached_property
    def _flows(self) -> Array:
        """The rate of the arrivals that lead into each phase and each instant state."""
        flows = self.epochs.time_stationary @ self._first
        if self._onward.shape[0]:
            flows = flows + self._inverse.left(flows[self.order :]) @ self._onward
        return np.asarray(np.maximum(flows, 0))

    def rate(self) -> float:
        """Return the mean number of arrivals in a unit of time."""
        return float(self._flows.sum())

    def mean_batch(self) -> float:
        """Return the mean size of a batch."""
        return self.rate() / self.epochs.rate()

    def marginal(self) -> PH:
        """Return the distribution of one gap, with its mass at zero."""
        return unchecked(
            PH, self._flows[: self.order] / self.rate(), self.D0, self.epochs.exit_rates
        )

    def scaled(self, factor: float) -> "BatchMAP":
        """Return the process with every gap multiplied by `factor`."""
        return from_batch_moves(self.epochs.scaled(factor).D0, self._first / factor, self._onward)

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` consecutive gaps; those within a batch are zero."""
        return self._sampler(np.random.default_rng(rng))(sample_size(n))

    def _sampler(self, rng: np.random.Generator) -> Sampler:
        extra = self._onward.shape[0]
        hidden = sp.block_diag([self.D0, -sp.eye_array(extra)], format="csr")
        jumps, rates = passage_table(hidden, sp.vstack([self._first, self._onward]))
        rates[self.order :] = np.inf
        return partial(next_gaps, (jumps, rates), draw_from(self._flows, 1, rng), rng)


class BatchMoves(NamedTuple):
    """The moves with one arrival, into (phases, instant states within a batch).

    Attributes:
        first: Their rates from the phases.
        onward: Their probabilities from the instant states.
    """

    first: Matrix
    onward: Matrix


def batch_moves(process: BatchMAP) -> BatchMoves:
    """Return the matrices that hold batches of any size."""
    return BatchMoves(process._first, process._onward)  # noqa: SLF001


def from_batch_moves(D0: Matrix, first: Matrix, onward: Matrix) -> BatchMAP:
    """Build a process from its moves without an arrival, and its `BatchMoves`."""
    made = object.__new__(BatchMAP)
    made._set(stored(D0, "D0", square=True), first, onward)
    return made


def as_batches(model: Any) -> BatchMAP:
    """Return a MAP or a PH as a batch process; mass at zero gives geometric batches."""
    if isinstance(model, BatchMAP):
        return model
    if isinstance(model, PH) and model.mass_at_zero:
        start = sp.csr_array(np.append(model.alpha, model.mass_at_zero)[None])
        return from_batch_moves(model.A, sp.csr_array(model.exit_rates[:, None]) @ start, start)
    process = as_process(model)
    return BatchMAP(process.D0, [process.D1])


def merged_batches(a: BatchMAP, b: BatchMAP) -> BatchMAP:
    """Return the superposition; while one source is inside a batch, the other stands still."""
    moves_a = sp.vstack(batch_moves(a))
    moves_b = sp.vstack(batch_moves(b))
    is_phase_a = np.arange(moves_a.shape[0]) < a.order
    is_phase_b = np.arange(moves_b.shape[0]) < b.order
    a_moves = sp.kron(moves_a, sp.diags_array(is_phase_b * 1.0))
    b_moves = sp.kron(sp.diags_array(is_phase_a * 1.0), moves_b)

    phases = np.flatnonzero(np.logical_and.outer(is_phase_a, is_phase_b))
    instants = np.flatnonzero(np.logical_xor.outer(is_phase_a, is_phase_b))
    kept = np.append(phases, instants)
    moves = sp.csr_array(a_moves + b_moves)[kept][:, kept]
    return from_batch_moves(
        sp.kronsum(sp.csr_array(b.D0), a.D0), moves[: len(phases)], moves[len(phases) :]
    )


figures_of.register(BatchMAP, arrival_figures)
figures_of.register(MarkedRAP, lambda process: figures_of(process.total))
