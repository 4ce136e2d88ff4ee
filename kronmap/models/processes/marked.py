"""Arrival processes whose arrivals come in batches, or carry a class."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, Seed, dense, whole_number
from kronmap.linalg.choices import draw_from
from kronmap.linalg.equations.inverse import Inverse
from kronmap.models.checks import (
    DENSE_ORDER,
    require_ending,
    require_non_negative,
    stochastic,
    stored,
)
from kronmap.models.description import Shown
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.phase_type import PH, passage_table
from kronmap.models.processes.process import MAP, as_process
from kronmap_kernels.sampling import NO_ENDS, draw_passages


def _arrival_matrices(D0: Matrix, named: Mapping[str, Matrix]) -> tuple[Any, list[Any]]:
    hidden = stored(D0, "D0", square=True)
    matrices = [stored(matrix, name, square=True) for name, matrix in named.items()]
    if not matrices or any(matrix.shape != hidden.shape for matrix in matrices):
        raise InvalidModelError(f"There must be arrival matrices, all of order {hidden.shape[0]}.")
    for name, matrix in zip(named, matrices, strict=True):
        require_non_negative(matrix, name)
    return hidden, matrices


class MarkedMAP(Shown):
    """A MAP whose arrivals each carry a label.

    Args:
        D0: The moves without an arrival.
        marks: For each label, the moves with an arrival of that class.
        repair: As for `MAP`.

    Attributes:
        total: The MAP of all arrivals, whatever their label.
    """

    def __init__(self, D0: Matrix, marks: Mapping[str, Matrix], *, repair: bool = False) -> None:
        hidden, matrices = _arrival_matrices(D0, {f"marks[{k!r}]": D for k, D in marks.items()})
        self._marks = dict(zip(map(str, marks), matrices, strict=True))
        self.total = MAP(hidden, sum(matrices[1:], matrices[0]), repair=repair)
        self.D0, self.order = self.total.D0, self.total.order

    def __repr__(self) -> str:
        return (
            f"<MarkedMAP of order {self.order}: {len(self._marks)} classes, rate {self.rate():.6g}>"
        )

    @property
    def marks(self) -> Mapping[str, Any]:
        """The arrival matrix of each label."""
        return MappingProxyType(self._marks)

    def rate(self, label: str | None = None) -> float:
        """Return the rate of all arrivals, or of one class."""
        return (
            self.total.rate()
            if label is None
            else float((self.total._theta @ self._mark(label)).sum())
        )

    def select(self, *labels: str) -> MAP:
        """Return the MAP of the arrivals with these labels."""
        kept = sum(self._mark(label) for label in set(labels))
        return MAP(sum((D for k, D in self._marks.items() if k not in labels), self.D0), kept)

    def sample(self, n: int, *, rng: Seed = None) -> tuple[Array, Array]:
        """Draw `n` consecutive gaps, and the label of the arrival that ends each."""
        generator = np.random.default_rng(rng)
        leaving = sp.hstack([sp.csr_array(D) for D in self._marks.values()])
        gaps, ends = _passages(self.D0, leaving, self.total.alpha, sample_size(n, 2), generator)
        return gaps, np.array(list(self._marks))[ends // self.order]

    def _mark(self, label: str) -> Any:
        if label not in self._marks:
            raise InvalidModelError(
                f"No class is named {label!r}; there are {', '.join(self._marks)}."
            )
        return self._marks[label]


def _passages(D0: Matrix, leaving: Matrix, alpha: Array, n: int, rng: Any) -> tuple[Array, Array]:
    """Draw gaps with the column of `leaving` that ended each; modulo the order, it is a phase."""
    gaps, ends = np.empty(n), np.empty(n, np.int64)
    draw_passages(*passage_table(D0, leaving), draw_from(alpha, 1, rng), True, rng, gaps, ends)
    return gaps, ends


class BatchMAP(Shown):
    """A MAP in which several arrivals may come at once.

    Within a batch the process passes through states that take no time, so batch sizes need no
    bound: a fitted column whose gaps can be zero is held exactly.

    Args:
        D0: The moves without an arrival.
        batches: `batches[k - 1]` holds the moves with k arrivals.
        repair: As for `MAP`.

    Attributes:
        epochs: The MAP of the instants at which batches come.
    """

    def __init__(self, D0: Matrix, batches: Sequence[Matrix], *, repair: bool = False) -> None:
        hidden, matrices = _arrival_matrices(
            D0, {f"batches[{k}]": D for k, D in enumerate(batches)}
        )
        if repair:
            hidden = MAP(hidden, sum(matrices[1:], matrices[0]), repair=True).D0
        n, extra = hidden.shape[0], (len(matrices) - 1) * hidden.shape[0]
        first = sp.hstack([sp.csr_array(D) for D in matrices])
        self._set(hidden, first, sp.eye_array(extra, n + extra))

    @classmethod
    def _from_states(cls, D0: Matrix, first: Matrix, onward: Matrix) -> "BatchMAP":
        """Build from the moves into (phases, instant states), out of the former and the latter."""
        made = object.__new__(cls)
        made._set(stored(D0, "D0", square=True), first, onward)
        return made

    def _set(self, D0: Any, first: Matrix, onward: Matrix) -> None:
        n = self.order = int(D0.shape[0])
        self._first, self._onward = sp.csr_array(first), sp.csr_array(onward)
        size = n + self._onward.shape[0]
        if self._first.shape != (n, size) or self._onward.shape[1] != size:
            raise InvalidModelError("The matrices of the batches do not fit together.")
        require_non_negative(self._first, "The first arrivals")
        total = self._first[:, :n]
        if size > n:
            self._onward = sp.csr_array(stochastic(self._onward, "the moves within a batch"))
            again, leave = self._onward[:, n:], self._onward[:, :n]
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

    @classmethod
    def _of(cls, model: Any) -> "BatchMAP":
        """Return a MAP or a PH as a batch process; mass at zero gives geometric batches."""
        if isinstance(model, BatchMAP):
            return model
        if isinstance(model, PH) and model._zero:
            start = sp.csr_array(np.append(model.alpha, model._zero)[None])
            return cls._from_states(model.A, sp.csr_array(model._exits[:, None]) @ start, start)
        process = as_process(model)
        return cls(process.D0, [process.D1])

    def _merged(self, other: "BatchMAP") -> "BatchMAP":
        """Return the superposition; while one source is inside a batch, the other stands still."""
        m, n = self.order, other.order
        a, b = (sp.vstack([p._first, p._onward]) for p in (self, other))
        size = a.shape[0] * b.shape[0]
        timed = [sp.diags_array((np.arange(M.shape[0]) < k) * 1.0) for M, k in ((a, m), (b, n))]
        moves = sp.csr_array(sp.kron(a, timed[1]) + sp.kron(timed[0], b))
        i, j = np.divmod(np.arange(size), b.shape[0])
        order = np.append(np.flatnonzero((i < m) & (j < n)), np.flatnonzero((i < m) != (j < n)))
        moves = moves[order][:, order]
        return self._from_states(sp.kronsum(other.D0, self.D0), moves[: m * n], moves[m * n :])

    def __repr__(self) -> str:
        return (
            f"<BatchMAP of order {self.order}: rate {self.rate():.6g}, mean batch"
            f" {self.mean_batch():.6g}>"
        )

    def batch(self, size: int) -> Any:
        """Return the matrix of the moves with exactly `size` arrivals."""
        moves = self._first
        for _ in range(whole_number(size, "size", 1) - 1):
            moves = moves[:, self.order :] @ self._onward
        return (
            dense(moves[:, : self.order]) if self.order <= DENSE_ORDER else moves[:, : self.order]
        )

    @cached_property
    def _flows(self) -> Array:
        """The rate of the arrivals that lead into each phase and each instant state."""
        flows = self.epochs._theta @ self._first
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
        return PH._trusted(self._flows[: self.order] / self.rate(), self.D0, self.epochs._exits)  # type: ignore[no-any-return]

    def scaled(self, factor: float) -> "BatchMAP":
        """Return the process with every gap multiplied by `factor`."""
        return self._from_states(self.epochs.scaled(factor).D0, self._first / factor, self._onward)

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` consecutive gaps; those within a batch are zero."""
        generator, extra = np.random.default_rng(rng), self._onward.shape[0]
        hidden = sp.block_diag([self.D0, -sp.eye_array(extra)], format="csr")
        jumps, rates = passage_table(hidden, sp.vstack([self._first, self._onward]))
        rates[self.order :] = np.inf
        gaps = np.empty(sample_size(n))
        draw_passages(
            jumps, rates, draw_from(self._flows, 1, generator), True, generator, gaps, NO_ENDS
        )
        return gaps
