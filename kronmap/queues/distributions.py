"""The distributions that queues return: of counts, of observed times, and of matrix form."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from kronmap.errors import TooLargeError, warn
from kronmap.linalg.arrays import Array, Matrix, dense, row_sums
from kronmap.linalg.equations.subspaces import to_ones
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.small_chains import restricted
from kronmap.models.checks import DENSE_ORDER
from kronmap.models.distributions.counts import Count
from kronmap.models.distributions.distribution import Distribution, shifted_moment
from kronmap.models.distributions.mixtures import BranchMixture
from kronmap.models.distributions.phase_type import ME, PH, unchecked
from kronmap.queues.solvers.qbd.first_passage import Powers

_MOST_STEPS = 10**6
_LATTICE_NOISE = 1e-8  # What the residual of a lattice leaves of a probability.
_ZERO_TAIL = 1e-14  # Computed tails below this are rounding.


class GeometricCount(Count):
    """P(N = k) is `head[k]` at first, and from there on `start R^j closing` (by default, 1)."""

    def __init__(
        self,
        head: Array,
        start: Array | None = None,
        powers: Powers | None = None,
        closing: Array | None = None,
    ) -> None:
        self._head = head
        self.powers = powers or Powers([np.zeros((1, 1))], complete=True)
        self._start = np.zeros(1) if start is None else start
        self._closing = np.ones(len(self._start)) if closing is None else closing
        self._beyond = self.powers.sum_right(self._closing)
        self._tails = np.append(np.cumsum(head[::-1])[::-1], 0.0) + self._start @ self._beyond

    def level(self, k: int) -> Array:
        """Return `start R^j` for the count k, which is beyond the head."""
        return self.powers.advanced(self._start, k - len(self._head))

    def _mass(self, k: int) -> float:
        return max(
            float(self._head[k] if k < len(self._head) else self.level(k) @ self._closing), 0.0
        )

    def _tail(self, k: int) -> float:
        return float(
            self._tails[k + 1] if k < len(self._head) else self.level(k + 1) @ self._beyond
        )

    def _largest(self) -> float:
        if self._start.any():
            return np.inf
        return float(np.flatnonzero(self._head)[-1])

    def _moment(self, k: int) -> float:
        return self.moment_beyond(0, k)

    def moment_beyond(self, count: int, k: int) -> float:
        """Return E[max(N - count, 0)^k], for a `count` that is at most the length of the head."""
        # With v_j the sum of (first + i)^j R^i 1 over i, shifting i by one gives a recursion.
        first = len(self._head) - count
        sums = [self._beyond]
        for j in range(1, k + 1):
            lower = sum(math.comb(j, i) * sums[i] for i in range(j))
            sums.append(
                self.powers.sum_right(float(first) ** j * self._closing + self.powers.R @ lower)
            )
        return float(
            self._head[count:] @ np.arange(first, dtype=float) ** k + self._start @ sums[k]
        )


class SteppedCount(Count):
    """A count whose tails come one after the other, each at some cost, and whose mean is known."""

    def __init__(self, tails: Callable[[], Iterator[float]], mean: float) -> None:
        self._source = tails()
        self._tails = list[float]()
        self._mean = mean

    def _tail(self, k: int) -> float:
        while len(self._tails) <= k:
            if self._tails and self._tails[-1] < _ZERO_TAIL:
                return 0.0
            if len(self._tails) > _MOST_STEPS:
                raise TooLargeError(
                    f"This needs more than {_MOST_STEPS:,} levels of the population."
                )
            self._tails.append(next(self._source))
        return self._tails[k]

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._mean
        self._tail(2 * _MOST_STEPS)
        return float(np.diff(np.arange(len(self._tails) + 1.0) ** k) @ self._tails)


class Observed(Distribution):
    """The empirical distribution of some times. Its `pdf` is that of a histogram."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def __repr__(self) -> str:
        return f"<Distribution of {len(self.values):,} times: mean {self.mean():.6g}>"

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self.values)

    def _moment(self, k: int) -> float:
        return float(np.mean(self.values**k))

    def _cdf(self, x: Array) -> Array:
        return np.searchsorted(self._sorted, x, side="right") / len(self.values)

    def _sf(self, x: Array) -> Array:
        return 1 - self._cdf(x)

    def _pdf(self, x: Array) -> Array:
        positive = self._sorted[self._sorted > 0]
        if not len(positive):
            return np.zeros(len(x))
        edges = np.unique(
            np.append(
                0, np.quantile(positive, np.linspace(0, 1, 2 + int(len(positive) ** 0.4))[1:])
            )
        )
        heights = np.diff(self._cdf(edges)) / np.diff(edges)
        return np.asarray(np.append(heights, 0)[np.maximum(np.searchsorted(edges, x) - 1, 0)])

    def _quantiles(self, below: Array, above: Array) -> Array:
        valid = (below >= 0) & (above >= 0)
        places = np.ceil(np.where(valid, below, 0) * len(self.values) * (1 - 1e-14)).astype(
            np.int64
        )
        return np.where(valid, self._sorted[np.maximum(places - 1, 0)], np.nan)


def cell_slopes(tails: Array) -> Array:
    """Return each cell's slope from the smoothest three cells that hold it, so corners stay sharp.

    This is the choice of essentially non-oscillatory (ENO) schemes. Each row is one lattice.
    """
    central = np.gradient(tails, axis=1)
    bends = np.pad(np.diff(tails, 2, axis=1), ((0, 0), (2, 2)), constant_values=np.inf)
    central = np.pad(central, ((0, 0), (1, 1)))
    left, middle, right = bends[:, :-2], bends[:, 1:-1], bends[:, 2:]
    choices = [central[:, :-2] + left, central[:, 1:-1], central[:, 2:] - right]
    return np.choose(np.argmin(np.abs([left, middle, right]), axis=0), choices)


class Tabulated(Distribution):
    """A time given by the mean of P(X > x) over each cell of a lattice, and zero beyond it.

    `jumps` is the part of those tails that comes from atoms, which lie on points of the lattice.
    A time within `slack` of a point counts as that point.
    """

    def __init__(self, step: float, tails: Array, jumps: Array, slack: float) -> None:
        self._step = step
        self._tails = tails
        self._slack = slack
        self._jumps = np.append(np.minimum.accumulate(jumps.clip(0, 1)), 0.0)
        self._knots = step * np.arange(len(tails) + 1)
        smooth = tails - jumps
        starts = smooth - cell_slopes(smooth[None])[0] / 2
        self._levels = np.append(np.minimum.accumulate(starts.clip(0, 1)), 0.0)

    def __repr__(self) -> str:
        return f"<Distribution on a lattice of step {self._step:.3g}: mean {self.mean():.6g}>"

    def _moment(self, k: int) -> float:
        return float(np.diff(self._knots**k) @ self._tails)

    def _sf(self, x: Array) -> Array:
        cells = np.minimum((x + self._slack) / self._step, len(self._tails)).astype(np.int64)
        smooth = np.interp(x, self._knots, self._levels)
        return np.asarray(np.minimum(smooth + self._jumps[cells], 1))

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _quantiles(self, below: Array, above: Array) -> Array:
        late = len(self._levels) * 3 // 4
        least = max(self._levels[late] + self._jumps[late], _LATTICE_NOISE)
        if ((above > 0) & (above < least)).any():
            warn(
                "This queue was solved on a lattice, which ends too soon for a tail below"
                f" {least:.0e}. The quantile is only a lower bound; a smaller tol reaches further."
            )
        x = super()._quantiles(below, above)
        points = np.rint(x / self._step) * self._step
        with np.errstate(invalid="ignore"):
            return np.where(np.abs(x - points) <= 2 * self._slack, points, x)

    def _pdf(self, x: Array) -> Array:
        slopes = np.append(-np.diff(self._levels) / self._step, 0.0)
        return np.asarray(slopes[np.maximum(np.searchsorted(self._knots, x) - 1, 0)])


class Delayed(Distribution):
    """A time plus a constant."""

    def __init__(self, time: Distribution, delay: float) -> None:
        self._time = time
        self._delay = delay

    def __repr__(self) -> str:
        return f"<Distribution of a time plus {self._delay:.6g}: mean {self.mean():.6g}>"

    def _moment(self, k: int) -> float:
        return shifted_moment(self._time, self._delay, k)

    def _pdf(self, x: Array) -> Array:
        return np.asarray(self._time.pdf(x - self._delay))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._time.cdf(x - self._delay))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._time.sf(x - self._delay))

    def _quantiles(self, below: Array, above: Array) -> Array:
        times = np.where(below <= 0.5, self._time.ppf(below), self._time.isf(above))
        return times + self._delay


def no_time() -> Distribution:
    """Return the distribution of a time that is always zero."""
    return BranchMixture([1.0], [0.0], [np.inf])


def matrix_tail(left: Array, K: Array, right: Array) -> Distribution:
    """Return the distribution with P(X > x) = left exp(K x) right.

    A reduced model may give a tiny wait the wrong sign; that becomes a wait of zero.
    """
    mass = left @ right
    if not (mass > 0 and left @ np.linalg.solve(-K, right) > 0):
        return no_time()
    B, undo = to_ones(right)
    A = undo @ K @ B
    alpha = left @ B
    return unchecked(ME, alpha / max(mass, 1.0), A, -A.sum(axis=1))


def reversed_tail(left: Array, K: Matrix, right: Array, leak: Array) -> Distribution:
    """Do as `matrix_tail`, where nothing is negative off the diagonal and `leak` is left (-K).

    Scaled by `left`, the transpose of K is a subgenerator whose exits are known apart. So the
    result is a PH, and stiff rates cost it no digits.
    """
    used = np.flatnonzero(left > 0)
    alpha = left[used] * np.maximum(right[used], 0)
    if not alpha.any():
        return no_time()
    moves = restricted(moves_of(K.T), used)
    exits = leak[used] / left[used]
    if len(used) > DENSE_ORDER:
        moves = sp.diags_array(1 / left[used]) @ sp.csr_array(moves) @ sp.diags_array(left[used])
        A = moves - sp.diags_array(row_sums(moves) + exits)
    else:
        moves = dense(moves) * left[used] / left[used, None]
        A = moves - np.diag(row_sums(moves) + exits)
    return unchecked(PH, alpha / max(alpha.sum(), 1.0), A, exits)
