"""Matrix-exponential distributions, and the phase-type distributions among them.

A phase-type (PH) distribution is the time until a Markov chain ends. The row `alpha` holds the
probability of starting in each phase, and the subgenerator A the rates between phases. The exit
rates -A 1 are those of ending (Neuts, 1981). A matrix-exponential (ME) distribution has the same
formulas, with entries of any sign. The lines that represent an exponential are from Buchholz
(2021).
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
    numbers,
    positive_number,
    real_array,
    square_array,
    whole_number,
)
from kronmap.linalg.choices import choices, draw_from
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.passage import Passage, times_of
from kronmap.linalg.markov.transient.absorption_time import AbsorptionTime
from kronmap.linalg.markov.transient.exponential import Exponential
from kronmap.linalg.memory import require_dense
from kronmap.linalg.operators.operator import Operator, as_operator
from kronmap.models.checks import (
    ROUNDING,
    checked_exit_rates,
    require_non_negative,
    require_stable,
    similarity,
    stored,
)
from kronmap.models.description import NotebookDisplay
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.mixtures import BranchMixture, sample_size
from kronmap_kernels.markov import advance
from kronmap_kernels.sampling import NO_ENDS, draw_passages

_SQUARING_ORDER = 2048  # Beyond this, a sparse or lazy matrix is not made dense.
_LONG_LADDER = 32  # Squarings that are too many for a matrix...

_LADDER_PRODUCTS = 2e10  # ...as are those that take more multiplications than this...

_SMALL_ORDER = 300  # ...unless it has at most this order.
_PRINTED_ORDER = 100  # Up to here, the moments cost less than printing them.
_MOST_JUMPS = 10_000  # Of a typical sample that is drawn jump by jump.


class ME(Distribution, NotebookDisplay):
    """The matrix-exponential distribution with P(X > x) = alpha exp(A x) 1.

    If `alpha` sums to less than 1, the rest is a mass at zero. Entries may have any sign, so
    the density is not known to be non-negative; `km.find_negative_density` searches for that.

    Attributes:
        alpha: The initial vector.
        A: The matrix, whose eigenvalues have negative real parts.
        order: The size of `A`.

    Raises:
        InvalidModelError: `A` has an eigenvalue that is not negative, or `alpha` does not sum to
            between 0 and 1.

    Examples:
        >>> km.ME([2, -1], [[-1, 0], [0, -2]]).mean()
        1.5
    """

    alpha: Array
    A: Any
    _exits: Array

    def __init__(self, alpha: ArrayLike, A: Matrix) -> None:
        matrix = square_array(A, "A")
        require_stable(matrix, "A")
        self._set(real_array(alpha, "alpha", 1), matrix, -matrix.sum(axis=1))

    def _set(self, alpha: Array, A: Any, exits: Array) -> None:
        if len(alpha) != A.shape[0]:
            raise InvalidModelError(
                f"alpha has {len(alpha)} entries, but A has order {A.shape[0]}."
            )
        slack = ROUNDING * np.abs(alpha).sum()
        if not -slack <= alpha.sum() <= 1 + slack:
            raise InvalidModelError(
                f"alpha sums to {alpha.sum():.10g}, which is not between 0 and 1."
            )
        self.alpha = frozen(alpha)
        self._exits = exits
        self.A = frozen(A) if isinstance(A, np.ndarray) else A

    def __repr__(self) -> str:
        name = f"{type(self).__name__} of order {self.order}"
        if self.order > _PRINTED_ORDER:
            return f"<{name}>"
        return f"<{name}: mean {self.mean():.6g}, sd {self.std():.6g}>"

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self.alpha)

    @property
    def exit_rates(self) -> Array:
        """The vector -A 1: in a PH, the rate of ending from each phase."""
        return frozen(self._exits.view())

    @property
    def mass_at_zero(self) -> float:
        """The probability of the value 0, which is what `alpha` leaves of 1."""
        rest = 1 - float(self.alpha.sum())
        if rest > 1e-13 * np.abs(self.alpha).sum():
            return rest
        return 0.0

    def laplace(self, s: ArrayLike) -> Numbers:
        """Return E[exp(-s X)]; `s` may be complex."""
        solutions = [self._negated.solve(self._exits, shift=z) for z in np.ravel(s).tolist()]
        return numbers([self.mass_at_zero + self.alpha @ x for x in solutions], np.shape(s))

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` independent values."""
        return np.asarray(self.ppf(np.random.default_rng(rng).random(sample_size(n))))

    def scaled(self, factor: float) -> Self:
        """Return the distribution of `factor` times X."""
        factor = positive_number(factor, "The factor")
        return unchecked(type(self), self.alpha, self.A / factor, self._exits / factor)

    def similar(self, B: Matrix) -> "ME":
        """Return the same distribution as (alpha B, inv(B) A B); the rows of `B` sum to 1."""
        matrix, undo = similarity(B, self.order)
        return ME(self.alpha @ matrix, undo @ dense(self.A) @ matrix)

    @cached_property
    def _negated(self) -> Operator:
        return -as_operator(self.A)

    def _repr_html_(self) -> str | None:  # type: ignore[override]
        if self.order > _PRINTED_ORDER:
            return None
        return super()._repr_html_()

    @cached_property
    def _times(self) -> Passage | Inverse:
        return times_of(self.A, self._exits, isinstance(self, PH))

    @cached_property
    def _occupations(self) -> list[Array]:
        """The rows alpha inv(-A)^k k! / unit^(k - 1) that have been needed so far, from k = 1."""
        return [self._times.left(self.alpha)]

    @cached_property
    def _unit(self) -> float:
        """The mean of the times that are not zero."""
        mean = abs(float(self._occupations[0].sum()))
        return mean / min(float(np.abs(self.alpha).sum()), 1.0) if mean else 1.0

    def _in_units(self, k: int) -> float:
        """Return E[X^k] / unit^(k - 1), which does not overflow where the mean is huge."""
        rows = self._occupations
        while len(rows) < k:
            rows.append((len(rows) + 1) * self._times.left(rows[-1] / self._unit))
        return float(rows[k - 1].sum())

    def _moment(self, k: int) -> float:
        with np.errstate(over="ignore"):
            return float(self._in_units(k) * np.float64(self._unit) ** (k - 1))

    @cached_property
    def _exponential(self) -> Exponential:
        return Exponential(dense(self.A), self._exits[:, None])

    def var(self) -> float:
        """Return the variance."""
        return self._unit * self._variance_in_units()

    def _variance_in_units(self) -> float:
        mean = self.mean()
        return self._in_units(2) - mean / self._unit * mean

    def std(self) -> float:
        """Return the standard deviation."""
        if np.isfinite(variance := self.var()):
            return float(np.sqrt(max(variance, 0.0)))
        return float(np.sqrt(self._unit) * np.sqrt(self._variance_in_units()))

    @cached_property
    def _ending(self) -> AbsorptionTime:
        return AbsorptionTime(self.alpha, self.A, self._exits)

    def _by_squaring(self, x: Array) -> bool:
        if self.order <= _SMALL_ORDER:
            return True
        if not isinstance(self, PH):
            return self.order <= _SQUARING_ORDER or isinstance(self.A, np.ndarray)
        squarings = np.log2(2 + self._ending.rate * float(x.max()))
        return bool(squarings < _LONG_LADDER and squarings * self.order**3 < _LADDER_PRODUCTS)

    def _reward(self, x: Array, on_phases: Array, on_end: float) -> Array:
        """Return the mean at each time of a reward on the phases and on having ended."""
        start = np.append(self.alpha, self.mass_at_zero)
        reward = np.append(on_phases, on_end)
        return self._exponential(start[None], x, reward[:, None])[:, 0, 0]

    def _pdf(self, x: Array) -> Array:
        if self._by_squaring(x):
            return self._reward(x, self._exits, 0.0)
        return self._ending(x).pdf

    def _cdf(self, x: Array) -> Array:
        if self._by_squaring(x):
            return self._reward(x, np.zeros(self.order), 1.0)
        return np.asarray(np.minimum(self._ending(x).cdf + self.mass_at_zero, 1))

    def _sf(self, x: Array) -> Array:
        if self._by_squaring(x):
            return self._reward(x, np.ones(self.order), 0.0)
        return np.asarray(np.minimum(self._ending(x).sf, 1))

    def _far_hazard(self, x: Array) -> Array:
        """Follow the phase, given that the time has not ended, on a scale of its own."""
        ladder = self._exponential.scaled_ladder(x.max())
        work = np.empty((2, self.order))
        rates = np.empty(len(x))
        for i, time in enumerate(x):
            phase = self.alpha.copy()
            advance(phase, time * self._exponential.rate, *ladder, work)
            rates[i] = phase @ self._exits / phase.sum()
        return rates


class PH(ME):
    """The time until a Markov chain with subgenerator `A`, started from `alpha`, ends.

    It has all the methods of `ME` and of `Distribution`. If `alpha` sums to less than 1, the
    rest is a mass at zero.

    Args:
        alpha: The probability of starting in each phase.
        A: The rates between phases, dense or sparse, with minus each phase's total rate on the
            diagonal.

    Raises:
        InvalidModelError: A rate is negative, or the chain may never end.

    Examples:
        >>> time = km.PH([1, 0], [[-2, 2], [0, -2]])
        >>> time.mean(), round(time.median(), 4)
        (1.0, 0.8392)
    """

    def __init__(self, alpha: ArrayLike, A: Matrix) -> None:
        start = real_array(alpha, "alpha", 1)
        matrix = stored(A, "A", square=True)
        require_non_negative(start, "alpha")
        self._set(start, matrix, checked_exit_rates(matrix, "A"))

    @classmethod
    def exponential(cls, rate: float = 1.0) -> "PH":
        """Return the exponential distribution with mean 1 / `rate`."""
        return cls.erlang(1, rate)

    @classmethod
    def erlang(cls, order: int, rate: float = 1.0) -> "PH":
        """Return the sum of `order` exponential phases of this `rate`; its mean is order / rate."""
        return cls.hyper_erlang(
            [1.0], [whole_number(order, "order", 1)], [positive_number(rate, "rate")]
        )

    @classmethod
    def hyper_exponential(cls, weights: ArrayLike, rates: ArrayLike) -> "PH":
        """Return a mixture of exponential distributions."""
        return cls.hyper_erlang(weights, np.ones(np.size(rates)), rates)

    @classmethod
    def hyper_erlang(cls, weights: ArrayLike, orders: ArrayLike, rates: ArrayLike) -> "PH":
        """Return a mixture of Erlang distributions, with these orders and rates of their phases."""
        counts = real_array(orders, "orders", 1)
        speeds = _rates(rates)
        if len(counts) != len(speeds):
            raise InvalidModelError(f"There are {len(counts)} orders but {len(speeds)} rates.")
        return HyperErlang(weights, counts / speeds, counts)

    @classmethod
    def hypo_exponential(cls, rates: ArrayLike) -> "PH":
        """Return the sum of exponential phases with these rates."""
        return cls.canonical(np.eye(1, np.size(rates))[0], rates)

    @classmethod
    def coxian(cls, rates: ArrayLike, onward: ArrayLike) -> "PH":
        """Return a line of phases; after phase i it goes on with probability `onward[i]`."""
        speeds = _rates(rates)
        going = np.ravel(np.asarray(onward, float))
        if len(going) != len(speeds) - 1 or not ((going >= 0) & (going <= 1)).all():
            raise InvalidModelError(f"onward must be {len(speeds) - 1} probabilities.")
        return PH(np.eye(1, len(speeds))[0], np.diag(speeds[:-1] * going, 1) - np.diag(speeds))

    @classmethod
    def canonical(cls, alpha: ArrayLike, rates: ArrayLike) -> "PH":
        """Return the first canonical form: a line of phases, entered anywhere, left at its end."""
        speeds = _rates(rates)
        require_dense([len(speeds)] * 2, "The matrix of these phases")
        return PH(alpha, np.diag(speeds[:-1], 1) - np.diag(speeds))

    @classmethod
    def harmonic(cls, order: int, rate: float = 1.0) -> "PH":
        """Return the exponential distribution as a line of phases with rates 1, 2, ..., `order`.

        All phases are equally likely entries. Their different means let it carry correlation.
        """
        n = whole_number(order, "order", 1)
        return cls.canonical(np.full(n, 1 / n), np.arange(1, n + 1) * positive_number(rate, "rate"))

    @classmethod
    def optimal(cls, order: int, rate: float = 1.0) -> "PH":
        """Return the exponential distribution in the form that carries most positive correlation.

        Each added phase raises the reach from rho to rho + (1 - rho)^2 / 4 (Buchholz).
        """
        rates = [1.0]
        reach = 0.0
        for _ in range(whole_number(order, "order", 1) - 1):
            rates.append(2 / (1 - reach))
            reach += (1 - reach) ** 2 / 4
        return exponential_line(np.array(rates)).scaled(1 / positive_number(rate, "rate"))

    def reversed(self) -> "PH":
        """Return the same distribution with time reversed, so that entries and exits swap.

        The phases are listed backwards, which turns each canonical form into the other.
        """
        visits = self._times.left(self.alpha)
        kept = np.flatnonzero(visits > 0)[::-1]
        visits = visits[kept]
        A = dense(self.A)[np.ix_(kept, kept)]
        backwards = A.T * visits / visits[:, None]
        return unchecked(PH, visits * self._exits[kept], backwards, self.alpha[kept] / visits)

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` independent values."""
        if self._passages is None:
            return super().sample(n, rng=rng)
        generator = np.random.default_rng(rng)
        out = np.empty(sample_size(n))
        starts = draw_from(np.append(self.alpha, self.mass_at_zero), len(out), generator)
        long_loop(len(out), draw_passages, *self._passages, starts, False, generator, out, NO_ENDS)
        return out

    @cached_property
    def _passages(self) -> tuple[Any, Array] | None:
        """What a draw follows, jump by jump; None if inverting the distribution is quicker."""
        if self._occupations[0] @ -self.A.diagonal() > _MOST_JUMPS + 10 * self.order:
            return None
        return passage_table(self.A, self._exits[:, None])


class HyperErlang(BranchMixture, PH):
    """A PH that is a mixture of Erlang branches. Its matrix is formed only when asked for."""

    @cached_property
    def _form(self) -> tuple[Array, Any]:
        A, first, _ = self._branches.phases()
        alpha = np.zeros(A.shape[0])
        alpha[first] = self.weights[~self._branches.constant]
        return frozen(alpha), frozen(A.toarray()) if len(alpha) <= _SQUARING_ORDER else A

    alpha = property(lambda self: self._form[0])
    A = property(lambda self: self._form[1])
    _exits = property(lambda self: -np.asarray(self.A.sum(axis=1)))

    @property
    def order(self) -> int:
        """The number of phases."""
        return int(self.orders[~self._branches.constant].sum())

    def __repr__(self) -> str:
        return (
            f"<PH of order {self.order}, {len(self.means)} branch(es): mean {self.mean():.6g}, sd"
            f" {self.std():.6g}>"
        )

    def scaled(self, factor: float) -> "HyperErlang":
        """Return the distribution of `factor` times X."""
        return HyperErlang(
            self.weights, self.means * positive_number(factor, "The factor"), self.orders
        )


Law = TypeVar("Law", bound=ME)


def unchecked(kind: type[Law], alpha: Array, A: Matrix, exits: Array) -> Law:
    """Build a PH or ME from parts that are known to be valid, with exit rates given apart.

    Taking them from the row sums of A would lose the digits of a rare exit.
    """
    made = object.__new__(kind)
    made._set(alpha, A, exits)
    return made


def _rates(rates: ArrayLike) -> Array:
    speeds = real_array(rates, "rates", 1)
    if speeds.min() <= 0:
        raise InvalidModelError(
            f"rates[{speeds.argmin()}] is {speeds.min():g}, but must be positive."
        )
    return speeds


def exponential_line(rates: Array) -> PH:
    """Return the exponential distribution of mean 1 as a line of phases; `rates[0]` is 1.

    A phase of rate mu, put at the end and entered with probability 1 / mu, changes nothing.
    """
    later = np.append(np.cumprod((1 - 1 / rates[1:])[::-1])[::-1], 1.0)
    return PH.canonical(later / rates, rates)


def passage_table(A: Matrix, leaving: Matrix) -> tuple[Any, Array]:
    """Return the jumps and the rates of a chain, as the kernel `draw_passages` takes them."""
    matrix = sp.csr_array(A.to_sparse() if isinstance(A, Operator) else A)
    rates = -matrix.diagonal()
    return choices(sp.hstack([matrix + sp.diags_array(rates), sp.csr_array(leaving)])), rates
