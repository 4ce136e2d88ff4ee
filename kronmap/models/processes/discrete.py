"""Arrival processes in discrete time: in each step there is one arrival, or none (Blondia, 1992).

D0 holds the steps without an arrival, and D1 those with one. If each step took an exponential time
of mean 1, the process would be its *continuous twin* (D0 - I, D1), with the same phases.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import (
    Array,
    Matrix,
    Numbers,
    Seed,
    dense,
    frozen,
    numbers,
    row_sums,
    square_array,
    whole_number,
)
from kronmap.linalg.choices import draw_from
from kronmap.linalg.executors import long_loop
from kronmap.linalg.memory import require_dense
from kronmap.models.checks import ROUNDING, require_non_negative, stored
from kronmap.models.description import NotebookDisplay, arrival_figures, figures_of
from kronmap.models.distributions import discrete as steps
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.moments import weights_of_rising
from kronmap.models.processes.process import MAP, RAP, lags_between
from kronmap_kernels.filtering import forward_by_matrices
from kronmap_kernels.sampling import draw_steps


def matrix_powers(M: Array, exponents: Array) -> Array:
    """Return a power of a matrix, or of each of a stack of matrices, for each exponent."""
    require_dense([len(exponents), *M.shape[-2:]], "The matrices of these different gaps")
    powers = np.tile(np.eye(M.shape[-1]), (len(exponents), 1, 1))
    left = exponents.astype(np.int64)
    while left.any():
        is_odd = left % 2 == 1
        powers[is_odd] = powers[is_odd] @ (M if M.ndim == 2 else M[is_odd])
        left, M = left // 2, M @ M
    return powers


def _require_unit_sums(D0: Matrix, D1: Matrix, repair: bool) -> Array:
    if D0.shape != D1.shape:
        raise InvalidModelError(f"D0 has order {D0.shape[0]}, but D1 has order {D1.shape[0]}.")
    sums = row_sums(D0) + row_sums(D1)
    allowed = 0.01 if repair else ROUNDING * (row_sums(abs(D0)) + row_sums(abs(D1)))
    for i in np.flatnonzero(np.abs(sums - 1) > allowed)[:1]:
        cure = "" if repair else " If the entries were rounded, pass repair=True."
        raise InvalidModelError(f"Row {i} of D0 + D1 sums to {sums[i]:.10g}, not 1.{cure}")
    return np.where(np.abs(sums - 1) < 1e-14, 1.0, sums)[:, None]


class DRAP(NotebookDisplay):
    """The process whose gaps k have the joint probability alpha prod(D0^(k - 1) D1) 1.

    Entries may have any sign. The rows of D0 + D1 sum to 1; `repair` scales rounded ones.

    Attributes:
        order: The size of the matrices.
        continuous: The RAP that it would be, if each step took an exponential time of mean 1.

    Raises:
        InvalidModelError: A row does not sum to 1, or the powers of D0 do not die out.

    Examples:
        >>> km.DRAP([[0.5, 0], [0, 0.2]], [[0.55, -0.05], [-0.1, 0.9]]).order
        2
    """

    def __init__(self, D0: Matrix, D1: Matrix, *, repair: bool = False) -> None:
        first, second = square_array(D0, "D0"), square_array(D1, "D1")
        sums = _require_unit_sums(first, second, repair)
        self.D0, self.D1 = frozen(first / sums), frozen(second / sums)
        steps.require_contracting(self.D0, "D0")
        self.continuous = RAP(self.D0 - np.eye(len(first)), self.D1, repair=True)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of order {self.order}: rate {self.rate():.6g}>"

    @property
    def order(self) -> int:
        """The number of phases."""
        return self.continuous.order

    @property
    def alpha(self) -> Array:
        """The stationary vector just after an arrival."""
        return self.continuous.alpha

    @property
    def time_stationary(self) -> Array:
        """The stationary vector at an arbitrary step."""
        return self.continuous.time_stationary

    def rate(self) -> float:
        """Return the chance of an arrival in a step."""
        return self.continuous.rate()

    def marginal(self) -> steps.MG:
        """Return the distribution of one gap: an `MG`, or a `DPH` for a DMAP."""
        kind = steps.DPH if isinstance(self, DMAP) else steps.MG
        return steps.with_twin(kind, self.D0, self.continuous.marginal())

    def acf(self, lags: ArrayLike) -> Numbers:
        """Return the autocorrelation of the gaps. Their covariances are those of the twin."""
        with np.errstate(invalid="ignore", divide="ignore"):
            ratio = self.continuous.marginal().var() / np.float64(self.marginal().var())
            return np.where(np.equal(lags, 0), 1.0, self.continuous.acf(lags) * ratio)[()]

    def joint_moment(self, orders: Sequence[int] = (1, 1), lag: int | Sequence[int] = 1) -> float:
        """Return the mean of a product of powers of gaps, each `lag` after the one before."""
        powers, lags = [0], list[int]()
        for order, step in zip(orders, [0, *lags_between(lag, len(orders), 0)], strict=True):
            powers, lags = ([*powers, 0], [*lags, step]) if step else (powers, lags)
            powers[-1] += whole_number(order, "An order")
        weights = [weights_of_rising(k)[k] for k in powers]
        total = 0.0
        for rising in product(*(np.flatnonzero(own).tolist() for own in weights)):
            weight = math.prod(own[k] for own, k in zip(weights, rising, strict=True))
            total += weight * self.continuous.joint_moment(rising, lags)
        return total

    def joint_pmf(self, gaps: ArrayLike) -> Numbers:
        """Return the joint probability of the consecutive gaps on the last axis."""
        points = np.asarray(gaps, float)
        chances = [
            math.exp(self.loglik(own)) if own.min() >= 1 and not (own % 1).any() else 0.0
            for own in points.reshape(-1, points.shape[-1])
        ]
        return numbers(chances, points.shape[:-1])

    def loglik(self, gaps: ArrayLike) -> float:
        """Return the log-likelihood of consecutive gaps, which count steps from 1."""
        values, which = np.unique(steps.whole_counts(gaps, "gaps", 1), return_inverse=True)
        radius = np.abs(np.linalg.eigvals(dense(self.D0))).max()
        decay = radius if 0 < radius < 1 and radius ** values[-1] < 1e-100 else 1.0  # Taken out.
        matrices = matrix_powers(dense(self.D0) / decay, values - 1) @ dense(self.D1)
        beliefs = np.tile(self.alpha, (2, 1))
        found = long_loop(len(which) * self.order**2, forward_by_matrices, matrices, which, beliefs)
        return float(found + math.log(decay) * (values[which] - 1).sum())

    def count_mean(self, t: ArrayLike) -> Numbers:
        """Return the mean number of arrivals in `t` steps."""
        return self.continuous.count_mean(t)

    def count_var(self, t: ArrayLike) -> Numbers:
        """Return the variance of the number of arrivals in `t` steps."""
        return self.count_mean(t) * self.dispersion(t)

    def dispersion(self, t: ArrayLike = np.inf) -> Numbers:
        """Return the index of dispersion of the counts in `t` steps; by default, its limit."""
        windows = np.ravel(np.asarray(t, float))
        finite = steps.whole_counts(np.where(windows == np.inf, 0, windows), "t", 0)
        P = dense(self.D0 + self.D1) - self.time_stationary  # Its powers die out.
        excess = np.linalg.solve(np.eye(self.order) - P, row_sums(self.D1) - self.rate())
        twice = np.linalg.solve(np.eye(self.order) - P, excess)
        lost = (twice - matrix_powers(P, finite) @ twice) @ self.alpha / np.maximum(finite, 1)
        beyond = np.where(windows == 0, 0, self.alpha @ excess - lost)
        return numbers(1 - self.rate() + 2 * beyond, np.shape(t))

    def thin(self, keep: ArrayLike) -> "DRAP":
        """Keep each arrival with probability `keep`; a list of probabilities is used in a cycle."""
        return process_from_twin(self.continuous.thin(keep))

    def split(self, shares: ArrayLike) -> list["DRAP"]:
        """Send each arrival to one of several streams at random, and return those."""
        return list(map(process_from_twin, self.continuous.split(shares)))


class DMAP(DRAP):
    """A Markov chain in discrete time, whose steps in `D1` are arrivals.

    It has all the methods of `DRAP`, which are those of `MAP` with `joint_pmf` for `joint_pdf`.

    Args:
        D0: The chances of the steps without an arrival.
        D1: Those of the steps with one.
        repair: Scale the rows, for matrices that were printed to a few digits.

    Raises:
        InvalidModelError: A chance is negative, the rows of D0 + D1 do not sum to 1, or there are
            several closed classes.

    Examples:
        >>> bursts = km.DMAP([[0.9, 0.05], [0.05, 0.15]], [[0.05, 0], [0, 0.8]])
        >>> round(bursts.rate(), 6), round(bursts.acf(1), 3)
        (0.425, 0.207)
    """

    def __init__(self, D0: Matrix, D1: Matrix, *, repair: bool = False) -> None:
        first, second = stored(D0, "D0", square=True), stored(D1, "D1", square=True)
        require_non_negative(first, "D0")
        require_non_negative(second, "D1")
        sums = _require_unit_sums(first, second, repair)
        first, second = (stored(D / sums, "D") for D in (first, second))
        self.continuous = MAP(steps.less_identity(first, row_sums(second)), second)
        self.D0 = frozen(first) if isinstance(first, np.ndarray) else first
        self.D1 = self.continuous.D1

    @classmethod
    def renewal(cls, gap: steps.MG) -> DRAP:
        """Return the process with independent gaps: a DMAP for a DPH, and a DRAP for an MG."""
        if not isinstance(gap, steps.MG):
            raise InvalidModelError("renewal needs a DPH or an MG without mass at zero.")
        return process_from_twin(MAP.renewal(gap.continuous))

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` consecutive gaps."""
        generator = np.random.default_rng(rng)
        out = np.empty(sample_size(n), np.int64)
        start = draw_from(self.alpha, 1, generator)
        long_loop(
            len(out), draw_steps, *steps.step_table(self.D0, self.D1), start, True, generator, out
        )
        return out


def process_from_twin(continuous: RAP) -> DRAP:
    """Return the steps of a continuous twin: a DMAP if that is a MAP with no rate above 1."""
    D0 = steps.plus_identity(continuous.D0)
    is_markovian = isinstance(continuous, MAP) and D0.diagonal().min() >= 0
    return (DMAP if is_markovian else DRAP)(D0, continuous.D1)


@figures_of.register
def _figures(process: DRAP) -> dict[str, object]:
    return arrival_figures(process) | {"acf": {str(lag): process.acf(lag) for lag in (1, 2, 3, 10)}}
