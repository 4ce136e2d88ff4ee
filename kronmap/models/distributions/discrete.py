"""The number of steps until a chain in discrete time ends (Neuts, 1981).

If each step took an exponential time of mean 1, their sum would be the ME (alpha, A - I), the
*continuous twin*. Its moments are the rising factorial moments of the steps. Moments, closure,
minimal and canonical forms all come from the twin.
"""

from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import (
    Array,
    Matrix,
    Numbers,
    Seed,
    dense,
    frozen,
    is_sparse,
    real_array,
    row_sums,
    square_array,
)
from kronmap.linalg.choices import choices, draw_from
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.chain import Direction
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.small_chains import reachable
from kronmap.linalg.markov.storages import StochasticChain
from kronmap.linalg.markov.transient.question import Question
from kronmap.linalg.markov.transient.steps import by_squaring, stepped
from kronmap.linalg.operators.operator import as_operator
from kronmap.models.checks import ROUNDING, require_ending, require_non_negative, stochastic, stored
from kronmap.models.description import NotebookDisplay
from kronmap.models.distributions.counts import Count
from kronmap.models.distributions.distribution import on_axis
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.moments import weights_of_rising
from kronmap.models.distributions.phase_type import ME, PH, unchecked
from kronmap_kernels.sampling import draw_steps

_CANCELLED = 4 * np.finfo(float).eps  # A chance of ending this small is the rounding of a sum.


def less_identity(A: Matrix, exits: Array) -> Matrix:
    """Return A - I for a substochastic A. Its diagonal is summed, so that nothing cancels."""
    moves = moves_of(A)
    totals = row_sums(moves) + exits
    return moves - (sp.diags_array(totals) if is_sparse(moves) else np.diag(totals))


def plus_identity(A: Matrix) -> Matrix:
    """Return A + I, in which rounding leaves no negative chance of staying."""
    stays = A.diagonal() + 1
    shift = np.where((stays < 0) & (stays > -ROUNDING), 0.0, stays) - A.diagonal()
    return A + (sp.diags_array(shift) if is_sparse(A) else np.diag(shift))


def require_contracting(A: Array, name: str) -> None:
    """Refuse a matrix whose powers do not die out."""
    radius = np.abs(np.linalg.eigvals(A)).max()
    if not radius < 1:
        raise InvalidModelError(
            f"{name} has an eigenvalue of size {radius:.6g}; all must be below 1."
        )


class MG(Count, NotebookDisplay):
    """The matrix-geometric distribution with P(N > k) = alpha A^k 1. Entries may have any sign.

    If `alpha` sums to less than 1, the rest is a mass at zero.

    Attributes:
        alpha: The initial vector.
        A: The matrix of one step.
        order: Its size.
        continuous: The ME of the time, if each step took an exponential one of mean 1.

    Raises:
        InvalidModelError: The powers of `A` do not die out.

    Examples:
        >>> km.MG([2, -1], [[0.5, 0], [0, 0.25]]).pmf([1, 2])
        array([0.25  , 0.3125])
    """

    def __init__(self, alpha: ArrayLike, A: Matrix) -> None:
        matrix = square_array(A, "A")
        require_contracting(matrix, "A")
        twin = matrix - np.eye(len(matrix))
        self._set(matrix, unchecked(ME, real_array(alpha, "alpha", 1), twin, -twin.sum(axis=1)))

    def _set(self, A: Matrix, continuous: ME) -> None:
        self.A = A if is_sparse(A) else frozen(A)
        self.continuous = continuous
        self.alpha = continuous.alpha
        self.order = continuous.order
        self.mass_at_zero = continuous.mass_at_zero

    def __repr__(self) -> str:
        name = f"{type(self).__name__} of order {self.order}"
        return (
            f"<{name}>"
            if is_sparse(self.A)
            else f"<{name}: mean {self.mean():.6g}, sd {self.std():.6g}>"
        )

    def _moment(self, k: int) -> float:
        return float(weights_of_rising(k)[k, 1:] @ self.continuous.moment(np.arange(1, k + 1)))

    def var(self) -> float:
        """Return the variance."""
        return max(self.continuous.var() - self.mean(), 0.0)

    def pgf(self, z: ArrayLike) -> Numbers:
        """Return the generating function E[z^N]."""
        points = np.asarray(z)
        values = self.continuous.laplace(1 / np.where(points == 0, 1, points) - 1)
        return np.where(points == 0, self.mass_at_zero, values)[()]

    @cached_property
    def with_end(self) -> Matrix:
        """The matrix with one more state, for having ended."""
        exits = self.continuous.exit_rates[:, None]
        if is_sparse(self.A):
            blocks: list[Any] = [[self.A, sp.csr_array(exits)], [None, sp.eye_array(1)]]
            return sp.block_array(blocks)
        return np.block([[self.A, exits], [np.zeros(self.order), 1]])

    def _after(self, steps: Array, on_phases: Array, on_end: float) -> Array:
        """Return the mean of a reward on the phases and on having ended, after some steps."""
        start, reward = np.append(self.alpha, self.mass_at_zero), np.append(on_phases, on_end)
        if not is_sparse(self.A):
            return np.asarray(by_squaring(self.with_end, start, np.floor(steps), False) @ reward)
        chain = StochasticChain(as_operator(self.with_end), start)
        return stepped(Direction(chain), start, Question(np.floor(steps), reward.dot)).values

    def _sf(self, x: Array) -> Array:
        return self._after(x, np.ones(self.order), 0.0)

    def _cdf(self, x: Array) -> Array:
        return self._after(x, np.zeros(self.order), 1.0)

    def _tail(self, k: int) -> float:
        return float(self._sf(np.array([k], float))[0])

    def pmf(self, k: ArrayLike) -> Numbers:
        """Return P(N = k)."""

        def chances(x: Array) -> Array:
            ending = self._after(np.maximum(x - 1, 0), self.continuous.exit_rates, 0.0)
            return np.where(x == 0, self.mass_at_zero, ending * (x % 1 == 0))

        return on_axis(chances, k, 0.0, 0.0)

    def _hazard(self, x: Array) -> Array:
        """The chance of ending at a step, given that it has not ended before."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.asarray(self.pmf(x) / self.sf(x - 1))

    def loglik(self, counts: ArrayLike) -> float:
        """Return the log-likelihood of independent values."""
        values, times = np.unique(whole_counts(counts, "counts", 0), return_counts=True)
        with np.errstate(divide="ignore"):
            return float(times @ np.log(np.maximum(self.pmf(values), 0)))

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` independent values."""
        levels = np.random.default_rng(rng).random(sample_size(n))
        table = self.cdf(np.arange(float(self.ppf(levels.max(initial=0))) + 1))
        return np.asarray(np.searchsorted(np.maximum.accumulate(table), levels))


class DPH(MG):
    """The number of steps until a chain with the substochastic matrix `A` ends.

    It has all the methods of `MG`, which are those of `PH` with `pmf` for `pdf`.

    Args:
        alpha: The probability of starting in each phase. What it leaves of 1 is a mass at zero.
        A: The chances of one step, dense, sparse or as an operator. What a row leaves of 1 is the
            chance of ending.

    Raises:
        InvalidModelError: A chance is negative, a row sums to over 1, or the chain may never end.

    Examples:
        >>> tries = km.DPH([1, 0], [[0.5, 0.5], [0, 0.5]])
        >>> tries.mean(), tries.pmf([1, 2, 3])
        (4.0, array([0.  , 0.25, 0.25]))
    """

    def __init__(self, alpha: ArrayLike, A: Matrix) -> None:
        start, matrix = real_array(alpha, "alpha", 1), stored(A, "A", square=True)
        require_non_negative(start, "alpha")
        require_non_negative(matrix, "A")
        exits = 1 - row_sums(matrix)
        for i in np.flatnonzero(exits < -ROUNDING)[:1]:
            raise InvalidModelError(
                f"Row {i} of A sums to {1 - exits[i]:.10g}, which is more than 1."
            )
        exits[exits <= _CANCELLED] = 0
        require_ending(matrix, exits, "A")
        self._set(matrix, unchecked(PH, start, less_identity(matrix, exits), exits))

    @classmethod
    def geometric(cls, p: float) -> Self:
        """Return the number of tries up to the first success, each with the chance `p`."""
        if not 0 < p <= 1:
            raise InvalidModelError(f"p must be above 0 and at most 1, not {p!r}.")
        twin = unchecked(PH, np.ones(1), np.full((1, 1), -1.0 * p), np.full(1, 1.0 * p))
        return with_twin(cls, np.full((1, 1), 1.0 - p), twin)

    @classmethod
    def until(cls, P: Matrix, p0: ArrayLike, target: ArrayLike) -> "DPH":
        """Return the steps until a chain with the stochastic matrix `P` first is in some states.

        It starts by the distribution `p0`. `target` has the states' numbers, or is their mask.
        """
        moves = sp.csr_array(stochastic(stored(P, "P", square=True), "P"))
        start, states = real_array(p0, "p0", 1), np.ravel(target)
        hit = states if states.dtype == bool else np.isin(np.arange(len(start)), states)
        if not len(start) == len(hit) == moves.shape[0] or not hit.any() or not start[~hit].any():
            raise InvalidModelError(
                "p0 must fit P, and the target must hold some states, but not all of the start."
            )
        require_non_negative(start, "p0")
        before = reachable(sp.diags_array(1.0 * ~hit) @ moves, start * ~hit > 0) & ~hit
        A, exits = stored(moves[before][:, before], "P"), row_sums(moves[before][:, hit])
        if not reachable(A.T, exits > 0).all():
            raise InvalidModelError("The chain may never reach the target.")
        return with_twin(DPH, A, unchecked(PH, start[before], less_identity(A, exits), exits))

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` independent values."""
        generator = np.random.default_rng(rng)
        out = np.empty(sample_size(n), np.int64)
        starts = draw_from(np.append(self.alpha, self.mass_at_zero), len(out), generator)
        table = step_table(self.A, self.continuous.exit_rates[:, None])
        long_loop(len(out), draw_steps, *table, starts, False, generator, out)
        return out


def step_table(A: Matrix, ending: Matrix) -> tuple[object, Array]:
    """Return the jumps of a chain, and the chance of one in each step, for `draw_steps`."""
    jumps = sp.hstack([sp.csr_array(moves_of(A)), sp.csr_array(ending)])
    return choices(jumps), np.minimum(row_sums(jumps), 1)


Law = TypeVar("Law", bound=MG)


def with_twin(kind: type[Law], A: Matrix, continuous: ME) -> Law:
    """Build a distribution from parts that are known to be valid."""
    made = object.__new__(kind)
    made._set(A, continuous)
    return made


def from_twin(continuous: ME) -> MG:
    """Return the steps of a continuous twin: a DPH if that is a PH with no rate above 1."""
    A = plus_identity(continuous.A)
    if isinstance(continuous, PH) and A.diagonal().min() >= 0:
        return with_twin(DPH, A, continuous)
    return MG(continuous.alpha, dense(A))


def whole_counts(values: ArrayLike, name: str, least: int) -> Array:
    """Check that values are whole numbers from `least`."""
    counts = real_array(values, name, 1)
    for i in np.flatnonzero((counts < least) | (counts % 1 != 0))[:1]:
        raise InvalidModelError(f"{name}[{i}] is {counts[i]:g}, not a whole number from {least}.")
    return counts
