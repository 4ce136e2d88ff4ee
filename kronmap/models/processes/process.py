"""Rational arrival processes, and the Markovian ones among them.

A Markovian arrival process (MAP) is a Markov chain whose moves are split in two: D0 holds those
without an arrival, and D1 those with one (Neuts, 1979). `alpha` is the phase just after an arrival,
and P = inv(-D0) D1 leads from one arrival to the next. A rational arrival process (RAP) has the
same formulas, with entries of any sign (Asmussen and Bladt, 1999).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias, cast

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import (
    Array,
    Matrix,
    Numbers,
    Seed,
    dense,
    formed,
    frozen,
    is_sparse,
    numbers,
    positive_number,
    real_array,
    square_array,
    whole_number,
)
from kronmap.linalg.choices import draw_from
from kronmap.linalg.equations.inverse import Inverse
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.elimination import moves_of
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.passage import Passage, times_of
from kronmap.linalg.markov.small_chains import (
    GTH_STATES,
    closed_class,
    null_vector,
    small_stationary,
)
from kronmap.linalg.markov.storages import MatrixChain
from kronmap.linalg.markov.transient.exponential import Exponential
from kronmap.models.checks import (
    ROUNDING,
    distribution,
    require_ending,
    require_non_negative,
    require_stable,
    similarity,
    stored,
)
from kronmap.models.description import SOLVED_ORDER, NotebookDisplay, arrival_figures, figures_of
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.phase_type import ME, PH, passage_table, unchecked
from kronmap_kernels.filtering import GapRows, forward
from kronmap_kernels.sampling import NO_ENDS, draw_passages, draw_rational

_LONGEST_GAP = 100  # Over the slowest decay rate: no double-precision uniform number goes further.
_SHOWN_LAGS = (1, 2, 3, 10, 100)
_PRINTED_ORDER = 100  # Up to here, the rate costs less than printing it.
_MOST_JUMPS = 10_000  # Of a typical gap that is drawn jump by jump.

#: Draws the next so many gaps of one run.
Sampler: TypeAlias = Callable[[int], Array]


class RAP(NotebookDisplay):
    """The arrival process whose gaps have the joint density alpha prod(exp(D0 x) D1) 1.

    Entries may have any sign, so the density is not known to be non-negative;
    `km.find_negative_density` searches for that.

    Args:
        D0: The matrix between arrivals.
        D1: The matrix at an arrival. The rows of D0 + D1 sum to zero.
        repair: Subtract each row's sum from a diagonal, for matrices printed to a few digits:
            from that of D1 in a RAP, and from that of D0 in a MAP.

    Attributes:
        order: The size of the matrices.

    Raises:
        InvalidModelError: The rows do not sum to zero, D0 is not stable, or the stationary state is
            not unique.

    Examples:
        >>> km.RAP([[-1, 0], [0, -2]], [[1.1, -0.1], [-0.2, 2.2]]).order
        2
    """

    D0: Any
    D1: Any
    _marginal_type: type[ME] = ME

    def __init__(self, D0: Matrix, D1: Matrix, *, repair: bool = False) -> None:
        first = square_array(D0, "D0")
        second = square_array(D1, "D1")
        sums = _row_sums(first, second, repair)
        require_stable(first, "D0")
        self._set(first, second - np.diag(sums) if repair else second)
        self._theta  # noqa: B018  Refuses a process without a unique stationary state.

    def _set(self, D0: Any, D1: Any) -> None:
        self.D0, self.D1 = (frozen(D) if isinstance(D, np.ndarray) else D for D in (D0, D1))
        self.order = int(D0.shape[0])

    def __repr__(self) -> str:
        name = f"{type(self).__name__} of order {self.order}"
        if self.order > _PRINTED_ORDER:
            return f"<{name}>"
        return f"<{name}: rate {self.rate():.6g}>"

    def _repr_html_(self) -> str | None:  # type: ignore[override]
        if self.order > _PRINTED_ORDER:
            return None
        return super()._repr_html_()

    @cached_property
    def _theta(self) -> Array:
        """The stationary vector at an arbitrary time."""
        Q = self.D0 + self.D1
        scale = np.abs(self.D0).max()
        if self.order > 1 and np.linalg.svd(Q, compute_uv=False)[-2] < 1e-14 * scale:
            raise InvalidModelError("D0 + D1 has more than one stationary vector.")
        theta = null_vector(Q)
        if not theta @ self.D1.sum(axis=1) > 0:
            raise InvalidModelError("The stationary rate of arrivals is not positive.")
        return np.asarray(theta / theta.sum())

    @cached_property
    def _exits(self) -> Array:
        return np.asarray(self.D1 @ np.ones(self.order))

    @cached_property
    def _times(self) -> Passage | Inverse:
        return times_of(self.D0, self._exits, isinstance(self, MAP))

    @cached_property
    def alpha(self) -> Array:
        """The stationary vector just after an arrival."""
        flow = self._theta @ self.D1
        return frozen(flow / flow.sum())

    def rate(self) -> float:
        """Return the mean number of arrivals in a unit of time."""
        return float(self._theta @ self._exits)

    @cached_property
    def _marginal(self) -> ME:
        return unchecked(self._marginal_type, self.alpha, self.D0, self._exits)

    def marginal(self) -> ME:
        """Return the distribution of one gap: an `ME`, or a `PH` for a MAP."""
        return self._marginal

    def _later(self, x: Array, steps: int) -> Array:
        """Return P^steps x, where P = inv(-D0) D1 leads from one arrival to the next."""
        if steps > 4 * self.order:
            return np.asarray(np.linalg.matrix_power(self._times.right(dense(self.D1)), steps) @ x)
        for _ in range(steps):
            x = self._times.right(self.D1 @ x)
        return x

    def acf(self, lags: ArrayLike) -> Numbers:
        """Return the autocorrelation of the gaps at one lag, or at each of several."""
        wanted = [whole_number(abs(lag), "A lag") for lag in np.ravel(lags).tolist()]
        left = self._times.left(self.alpha)
        variance = self._marginal.var()
        x = self._times.right(np.ones(self.order)) - left.sum()  # Centred, so nothing cancels.
        values = {0: 1.0}
        done = 0
        for lag in sorted(set(wanted) - {0}):
            x = self._later(x, lag - done)
            done = lag
            values[lag] = left @ x / variance
        return numbers([values[lag] for lag in wanted], np.shape(lags))

    def joint_moment(self, orders: Sequence[int] = (1, 1), lag: int | Sequence[int] = 1) -> float:
        """Return the mean of a product of powers of gaps, each `lag` after the one before.

        There may be any number of `orders`, and one lag for each step between them.
        """
        x = np.ones(self.order)
        steps = lags_between(lag, len(orders), 0)
        power = 0
        for order, step in zip(orders[::-1], [*steps[::-1], 0], strict=True):
            for _ in range(whole_number(order, "An order")):
                power += 1
                x = power * self._times.right(x)
            x = self._later(x, step)
            if step != 0:
                power = 0
        return float(self.alpha @ x)

    @cached_property
    def _exponential(self) -> Exponential:
        return Exponential(dense(self.D0), self._exits[:, None])

    def joint_pdf(self, x: ArrayLike, *, lag: int | Sequence[int] = 1) -> Numbers:
        """Return the joint density of the gaps on the last axis of `x`, `lag` apart."""
        points = real_array(x, "x", max(1, np.ndim(x)))
        flat = points.reshape(-1, points.shape[-1])
        n = self.order
        vectors = np.ones((len(flat), n))
        starts = np.eye(n, n + 1)
        ends = np.vstack([dense(self.D1), np.zeros(n)])
        for times, step in zip(
            flat.T[::-1], [*lags_between(lag, flat.shape[1], 1)[::-1], 1], strict=True
        ):
            unique, place = np.unique(np.maximum(times, 0), return_inverse=True)
            vectors = np.einsum(
                "tij,tj->ti", self._exponential(starts, unique, ends)[place], vectors
            )
            vectors = self._later(vectors.T, step - 1).T
        possible = (flat >= 0).all(axis=1)
        return numbers(vectors @ self.alpha * possible, points.shape[:-1])

    def joint_laplace(self, s: ArrayLike) -> complex:
        """Return E[exp(-s[0] X_0 - s[1] X_1 - ...)] for consecutive gaps."""
        x = np.ones(self.order)
        D0 = dense(self.D0)
        for z in np.ravel(s)[::-1]:
            x = np.linalg.solve(z * np.eye(self.order) - D0, self.D1 @ x)
        return cast(complex, self.alpha @ x)

    def count_mean(self, t: ArrayLike) -> Numbers:
        """Return the mean number of arrivals in a window of length `t`."""
        return numbers(self.rate() * np.asarray(t, float), np.shape(t))

    def count_var(self, t: ArrayLike) -> Numbers:
        """Return the variance of the number of arrivals in a window of length `t`."""
        return self.count_mean(t) * self.dispersion(t)

    def dispersion(self, t: ArrayLike = np.inf) -> Numbers:
        """Return the index of dispersion of the counts in a window; by default, its limit."""
        windows = real_array(t, "t", max(1, np.ndim(t)), infinite=True)
        require_non_negative(windows, "t")
        n = self.order
        rate = self.rate()
        # The excess rate after an arrival is alpha exp(Q u) d; deflating Q does not change it.
        Q = dense(self.D0) + dense(self.D1) - rate * self._theta
        d = self._exits - rate
        values = []
        for window in windows.ravel():
            if window * np.abs(Q).max() < 100:
                block = np.eye(n + 2, k=1)
                block[:n] = np.column_stack([Q * window, d * window, np.zeros(n)])
                excess = scipy.linalg.expm(block)[:n, -1]
            else:
                excess = np.linalg.solve(-Q, d)
                if window < np.inf:
                    decayed = excess - scipy.linalg.expm(Q * window) @ excess
                    excess = excess - np.linalg.solve(-Q, decayed) / window
            values.append(1 + 2 * self.alpha @ excess)
        return np.reshape(values, np.shape(t))[()]

    @property
    def exit_rates(self) -> Array:
        """The vector D1 1: in a MAP, the rate of arrivals in each phase."""
        return frozen(self._exits.view())

    @property
    def time_stationary(self) -> Array:
        """The stationary vector at an arbitrary time, where `alpha` is that after an arrival."""
        return frozen(self._theta.view())

    def loglik(self, gaps: ArrayLike) -> float:
        """Return the log-likelihood of consecutive gaps."""
        times = real_array(gaps, "gaps", 1)
        require_non_negative(times, "gaps")
        U, powers, scales = self._exponential.scaled_ladder(times.max())
        D1 = np.array(dense(self.D1), order="C")
        work = np.empty((2, self.order))
        rows = GapRows(times * self._exponential.rate, U, powers, scales, D1, work)
        return float(long_loop(len(times) * self.order**2, forward, rows, self.alpha.copy()))

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` consecutive gaps."""
        return self._sampler(np.random.default_rng(rng))(sample_size(n))

    def _sampler(self, rng: np.random.Generator) -> Sampler:
        rate = self._exponential.rate
        longest = (_LONGEST_GAP + self.order) / -np.linalg.eigvals(self.D0).real.max()
        ladder = self._exponential.scaled_ladder(longest)
        belief = self.alpha.copy()

        def draw(n: int) -> Array:
            out = np.empty(n)
            levels = -rng.standard_exponential(n)
            arguments = *ladder, self.D1 / rate, belief, levels, out
            drawn = long_loop(n * self.order**2, draw_rational, *arguments)
            if drawn < n:
                raise InvalidModelError(
                    f"The density of gap {drawn} is negative: this RAP is not valid."
                )
            return out / rate

        return draw

    def _with(self, D0: Matrix, D1: Matrix) -> "RAP":
        return (MAP if isinstance(self, MAP) else RAP)(D0, D1)

    def scaled(self, factor: float) -> "RAP":
        """Return the process with every gap multiplied by `factor`."""
        factor = positive_number(factor, "The factor")
        return self._with(self.D0 / factor, self.D1 / factor)

    def similar(self, B: Matrix) -> "RAP":
        """Return the same process as (inv(B) D0 B, inv(B) D1 B); the rows of `B` sum to 1."""
        matrix, undo = similarity(B, self.order)
        return RAP(undo @ dense(self.D0) @ matrix, undo @ dense(self.D1) @ matrix, repair=True)

    def thin(self, keep: ArrayLike) -> "RAP":
        """Keep each arrival with probability `keep`; a list of probabilities is used in a cycle."""
        shares = real_array(keep, "keep", 1)
        if shares.min() < 0 or shares.max() > 1 or not shares.any():
            raise InvalidModelError("keep must hold probabilities, and not only zeros.")
        turn = np.roll(np.eye(len(shares)), 1, axis=1)
        D0 = sp.csr_array(formed(self.D0))
        D1 = sp.csr_array(formed(self.D1))
        dropped = sp.kron(np.eye(len(shares)), D0) + sp.kron((1 - shares[:, None]) * turn, D1)
        return self._with(dropped, sp.kron(shares[:, None] * turn, D1))

    def split(self, shares: ArrayLike) -> list["RAP"]:
        """Send each arrival to one of several streams at random, and return those."""
        return [self.thin(share) for share in distribution(shares, "the shares")]


class MAP(RAP):
    """The Markovian arrival process: a Markov chain whose moves in `D1` are arrivals.

    It has all the methods of `RAP`. The matrices may be sparse.

    Args:
        D0: The rates of the moves without an arrival, with minus each phase's total rate on the
            diagonal.
        D1: The rates of the moves with an arrival.
        repair: Correct the diagonal of D0, for matrices that were printed to a few digits.

    Raises:
        InvalidModelError: A rate is negative, the rows of D0 + D1 do not sum to zero, or there are
            several closed classes.

    Examples:
        >>> bursts = km.MAP.mmpp([[-0.1, 0.1], [0.1, -0.1]], [1, 9])
        >>> round(bursts.rate(), 6), bursts.acf([1, 10]).round(3)
        (5.0, array([0.343, 0.133]))
    """

    _marginal_type = PH

    def __init__(self, D0: Matrix, D1: Matrix, *, repair: bool = False) -> None:
        first = stored(D0, "D0", square=True)
        second = stored(D1, "D1", square=True)
        if is_sparse(first) != is_sparse(second):
            first = sp.csr_array(first)
            second = sp.csr_array(second)
        require_non_negative(first, "D0", diagonal=False)
        require_non_negative(second, "D1")
        if repair:  # The old diagonal goes first, so that it leaves no rounding behind.
            first = first - sp.diags_array(first.diagonal())
        sums = _row_sums(first, second, repair)
        self._set(first - sp.diags_array(sums) if repair else first, second)
        require_ending(self.D0, self._exits, "D0")
        closed_class(self.D0 + self.D1, "D0 + D1")

    @classmethod
    def poisson(cls, rate: float = 1.0) -> "MAP":
        """Return the Poisson process."""
        rate = positive_number(rate, "rate")
        return MAP([[-rate]], [[rate]])

    @classmethod
    def renewal(cls, gap: ME) -> RAP:
        """Return the process with independent gaps: a MAP for a PH, and a RAP for an ME."""
        if not isinstance(gap, ME) or gap.mass_at_zero:
            raise InvalidModelError("renewal needs a PH or ME without mass at zero.")
        restart = sp.csr_array(gap.exit_rates[:, None]) @ sp.csr_array(
            gap.alpha[None] / gap.alpha.sum()
        )
        return (MAP if isinstance(gap, PH) else RAP)(gap.A, restart)

    @classmethod
    def mmpp(cls, Q: Matrix, rates: ArrayLike) -> "MAP":
        """Return the Poisson process whose rate is `rates[i]` while the chain `Q` is in state i."""
        generator = square_array(Q, "Q")
        speeds = real_array(rates, "rates", 1)
        if len(speeds) != len(generator):
            raise InvalidModelError(
                f"Q has order {len(generator)}, but there are {len(speeds)} rates."
            )
        return MAP(generator - np.diag(speeds), np.diag(speeds))

    @classmethod
    def ipp(cls, rate: float, on_to_off: float, off_to_on: float) -> "MAP":
        """Return the interrupted Poisson process, which has this `rate` while it is on."""
        return cls.mmpp([[-on_to_off, on_to_off], [off_to_on, -off_to_on]], [rate, 0])

    @cached_property
    def _theta(self) -> Array:
        Q = self.D0 + self.D1
        if self.order <= GTH_STATES:
            return small_stationary(Q, "D0 + D1")
        return LongRun(MatrixChain(moves_of(Q))).solution().vector

    def _sampler(self, rng: np.random.Generator) -> Sampler:
        jumps = self._theta @ -self.D0.diagonal() / self.rate()
        if jumps > _MOST_JUMPS and self.order <= _PRINTED_ORDER:
            return super()._sampler(rng)
        return partial(next_gaps, self._passages, draw_from(self.alpha, 1, rng), rng)

    @cached_property
    def _passages(self) -> tuple[Any, Array]:
        return passage_table(self.D0, self.D1)

    def overflow(self, service_rate: float, capacity: int, *, servers: int = 1) -> "MAP":
        """Return the arrivals that a queue with exponential service and this `capacity` loses."""
        levels = np.arange(whole_number(capacity, "capacity", 1) + 1)
        busy = np.minimum(levels, whole_number(servers, "servers", 1))
        rates = busy * positive_number(service_rate, "service_rate")
        served = sp.diags_array([-rates, rates[1:]], offsets=[0, -1])  # type: ignore[list-item]
        D0 = formed(self.D0)
        D1 = formed(self.D1)
        hidden = sp.kronsum(D0, served) + sp.kron(sp.eye_array(len(levels), k=1), D1)
        return MAP(hidden, sp.kron(sp.diags_array((levels == capacity) * 1.0), D1))


def sampler_of(process: Any, rng: np.random.Generator) -> Sampler:
    """Return the `Sampler` of a RAP or a `BatchMAP`, in its stationary state."""
    return cast(Sampler, process._sampler(rng))  # noqa: SLF001


def next_gaps(table: tuple[Any, Array], state: Array, rng: np.random.Generator, n: int) -> Array:
    """Draw `n` gaps from a MAP's `passage_table`. The phase `state[0]` is kept up to date."""
    gaps = np.empty(n)
    long_loop(n, draw_passages, *table, state, True, rng, gaps, NO_ENDS)
    return gaps


def remember_marginal(process: MAP, marginal: PH) -> None:
    """Give a process the distribution of its gaps in a form that is cheaper than its phases."""
    process._marginal = marginal  # noqa: SLF001


@figures_of.register
def _figures(process: RAP) -> dict[str, Any]:
    figures = arrival_figures(process)
    if process.order <= SOLVED_ORDER:
        figures["acf"] = {str(lag): process.acf(lag) for lag in _SHOWN_LAGS}
    return figures


def _row_sums(D0: Matrix, D1: Matrix, repair: bool) -> Array:
    if D0.shape != D1.shape:
        raise InvalidModelError(f"D0 has order {D0.shape[0]}, but D1 has order {D1.shape[0]}.")
    sums = np.asarray((D0 + D1).sum(axis=1))
    bad = np.flatnonzero(np.abs(sums) > ROUNDING * np.asarray((abs(D0) + abs(D1)).sum(axis=1)) / 2)
    if len(bad) and not repair:
        raise InvalidModelError(
            f"Row {bad[0]} of D0 + D1 sums to {sums[bad[0]]:.3g}, not 0. "
            "If the entries were rounded, pass repair=True."
        )
    return sums


def lags_between(lag: int | Sequence[int], count: int, least: int) -> list[int]:
    """Return the lag between each two of so many gaps."""
    if np.ndim(lag):
        steps = np.ravel(lag).tolist()
    else:
        steps = [lag] * (count - 1)
    if len(steps) != count - 1:
        raise InvalidModelError(f"{count} gaps need one lag, or {count - 1} of them.")
    return [whole_number(step, "A lag", least) for step in steps]


def as_process(model: Any, name: str = "The model") -> RAP:
    """Return a process as it is, and a distribution as its renewal process."""
    if isinstance(model, RAP):
        return model
    if isinstance(model, ME):
        return MAP.renewal(model)
    raise InvalidModelError(f"{name} must be a PH, ME, MAP or RAP, not a {type(model).__name__}.")
