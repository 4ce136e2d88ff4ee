"""The largest, the least or the k-th least column of a row.

Given their entry states, the columns are independent. So the chance that j of them have ended is
carried along the tensor train of those states, one column at a time. For two exponentials, this is
equation (11) of Buchholz (2021).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.integrate import tanhsinh

from kronmap.errors import InvalidModelError, warn
from kronmap.linalg.arrays import (
    Array,
    Seed,
    dense,
    frozen,
    positive_number,
    row_sums,
    whole_number,
)
from kronmap.linalg.memory import count_text, require_dense
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.models.checks import DENSE_ORDER
from kronmap.models.distributions import closure
from kronmap.models.distributions.discrete import MG
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.mdmap.columns import require_unshifted
from kronmap.models.mdmap.couplings.regimes import RegimeChain
from kronmap.models.mdmap.model import MDMAP, chain_of
from kronmap.traces.trace import GAP
from kronmap.traces.units import factor

_TRAIN_TOL = 1e-8
_MOST_PHASES = 2**22
_MOST_CUTS = 100  # Of the axis, for the integral of a moment.
_POINTS_AT_ONCE = 256


def time_factors(model: MDMAP) -> list[float]:
    """Return what takes each column to the unit of the gaps, or else to the first that is known."""
    for column in (own for own in model.columns if own.kind == "category"):
        raise InvalidModelError(f"Column {column.name!r} is a category. Leave it out with project.")
    units = model.units
    common = units.get(GAP) or next(iter(units.values()), None)
    return [
        factor(units[name], common) if common and name in units else 1.0 for name in model.names
    ]


class OrderStatistic(Distribution):
    """The k-th least column of a row, from k = 1, times a `scale`."""

    def __init__(self, model: MDMAP, k: int, scale: float = 1.0) -> None:
        self._model = model
        self._scale = scale
        self._k = k
        self._factors = [scale * own for own in time_factors(model)]
        chain = chain_of(model)
        self._columns = chain.columns
        self._chain = chain
        # The cores of a chain of regimes are diagonal, so only their diagonals are held.
        self._has_regimes = isinstance(chain, RegimeChain)
        self._laws = [list(map(own.distribution, np.eye(own.states))) for own in chain.columns]

    def __repr__(self) -> str:
        return f"<Order statistic {self._k} of {len(self._laws)} columns: mean {self.mean():.6g}>"

    @cached_property
    def _train(self) -> TensorTrain:
        return self._chain.train(_TRAIN_TOL)

    @cached_property
    def _start_and_cores(self) -> tuple[Array, Sequence[Array]]:
        if not isinstance(self._chain, RegimeChain):
            return np.ones(1), self._train.cores
        return self._chain.shares, [mix.T[None] for mix in self._chain.as_regimes().mixes]

    def _counts(self, x: Array) -> tuple[Array, Array]:
        """Return the chance that 0, 1, ..., k or more columns are at most x, and the density."""
        start, cores = self._start_and_cores
        times = np.multiply if self._has_regimes else np.matmul
        chances = np.zeros((len(x), self._k + 1, len(start)))
        chances[:, 0] = start
        densities = np.zeros_like(chances)  # That one column is x, and so many others are below.
        for core, laws, unit in zip(cores, self._laws, self._factors, strict=True):

            def link(name: str, core: Array = core, laws: Any = laws, unit: float = unit) -> Array:
                by_state = np.array([getattr(law, name)(x / unit) for law in laws])
                return np.tensordot(by_state, core, (0, 1))

            below, above = link("cdf"), link("sf")
            densities = (
                _counted(densities, below, above, times) + times(chances, link("pdf")) / unit
            )
            chances = _counted(chances, below, above, times)
        chances, densities = (own.sum(axis=2, keepdims=True) for own in (chances, densities))
        total = chances.sum(axis=1)
        return (chances[:, :, 0] / total).clip(0, 1), (densities[:, -2, 0] / total[:, 0]).clip(
            min=0
        )

    def _in_parts(self, x: Array, of: Callable[[Array, Array], Array]) -> Array:
        parts = np.split(x, range(_POINTS_AT_ONCE, len(x), _POINTS_AT_ONCE))
        return np.concatenate([of(*self._counts(own)) for own in parts])

    def _cdf(self, x: Array) -> Array:
        return self._in_parts(x, lambda chances, _: chances[:, -1])

    def _sf(self, x: Array) -> Array:
        return self._in_parts(x, lambda chances, _: chances[:, :-1].sum(axis=1))

    def _pdf(self, x: Array) -> Array:
        return self._in_parts(x, lambda _, densities: densities)

    def _atoms(self) -> Array:
        pairs = zip(self._laws, self._factors, strict=True)
        return np.unique(
            [0, *(law.mean() * unit for laws, unit in pairs for law in laws if not law.var())]
        )

    @cached_property
    def _cuts(self) -> Array:
        """Points between which the tail is smooth, and on about one scale."""
        pairs = zip(self._laws, self._factors, strict=True)
        means = np.unique([law.mean() * unit for laws, unit in pairs for law in laws])
        means = means[means > 0] if means.any() else np.ones(1)
        count = min(int(2 * np.log(means[-1] / means[0])) + 6, _MOST_CUTS)
        return np.append(
            np.union1d(self._atoms(), np.geomspace(means[0] / 4, 4 * means[-1], count)), np.inf
        )

    def _moment(self, k: int) -> float:
        unit = self._cuts[-2]

        def weighted(y: Array) -> Array:
            tails = self.sf(unit * y)
            return np.asarray(k * np.where(tails > 0, y, 0) ** (k - 1) * tails)

        cuts = self._cuts / unit
        least = np.max(cuts[:-1] ** k * self.sf(self._cuts[:-1]))  # Markov's bound from below.
        found = tanhsinh(
            weighted, cuts[:-1], cuts[1:], atol=1e-12 * least + 1e-300, minlevel=3, maxlevel=8
        )
        error = found.error.sum() / (found.integral.sum() or 1.0)
        if not error <= 1e-7:
            warn(f"This moment may be off by a share of {error:.0e}.")
        return float(found.integral.sum() * unit**k)

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` independent values."""
        return np.asarray(self.ppf(np.random.default_rng(rng).random(sample_size(n))))

    def scaled(self, factor: float) -> Self:
        """Return the distribution of `factor` times X."""
        return type(self)(self._model, self._k, self._scale * positive_number(factor, "The factor"))


def _counted(chances: Array, below: Array, above: Array, times: Any) -> Array:
    """Take in one more column. The last count stands for all higher ones too."""
    following = times(chances, above)
    raised = times(chances, below)
    following[:, 1:] += raised[:, :-1]
    following[:, -1] += raised[:, -1]
    return np.asarray(following)


class PhaseOrderStatistic(OrderStatistic, PH):
    """The same as a PH, whose phases are the columns' own while fewer than k have ended.

    Its matrix is formed only when it is asked for.
    """

    var = Distribution.var
    std = Distribution.std
    _far_hazard = Distribution._far_hazard  # noqa: SLF001

    def __repr__(self) -> str:
        return f"<PH of order {count_text(self.order)}, in factors: mean {self.mean():.6g}>"

    @property
    def order(self) -> int:
        """The number of phases."""
        counts = [1, *[0] * (self._k - 1)]  # By the number of columns that have ended.
        for column in self._columns:
            phases = column.phases()[1].shape[0]
            counts = [
                phases * own + fewer for own, fewer in zip(counts, [0, *counts], strict=False)
            ]
        return sum(counts)

    @property
    def mass_at_zero(self) -> float:
        """The probability of the value 0."""
        return float(self._cdf(np.zeros(1))[0])

    @cached_property
    def _form(self) -> tuple[Array, Any, Array]:
        phases = [column.phases() for column in self._columns]
        require_dense(
            [A.shape[0] + 1 for _, A, _ in phases], "The list of these phases", _MOST_PHASES
        )
        cores, generators, ended = [], [], []
        for core, (enter, A, leave), unit in zip(
            self._train.cores, phases, self._factors, strict=True
        ):
            cores.append(np.column_stack([dense(enter), 1 - row_sums(enter)]).T @ core)
            exits = sp.csr_array(row_sums(leave)[:, None])
            generators.append(sp.block_array([[A, exits], [None, sp.csr_array((1, 1))]]) / unit)
            ended.append(np.arange(A.shape[0] + 1) == A.shape[0])
        is_going = reduce(np.add.outer, [1 * own for own in ended]).ravel() < self._k
        alpha = reduce(lambda a, b: np.tensordot(a, b, 1), cores).ravel()[is_going].clip(min=0)
        rows = sp.csr_array(reduce(lambda a, b: sp.kronsum(b, a), generators))[is_going]
        A = rows[:, is_going]
        return (
            frozen(alpha),
            A if len(alpha) > DENSE_ORDER else frozen(dense(A)),
            row_sums(rows[:, ~is_going]),
        )

    alpha = property(lambda self: self._form[0])
    A = property(lambda self: self._form[1])
    _exits = property(lambda self: self._form[2])


def order_statistic(model: MDMAP, k: int) -> Distribution:
    """Return the distribution of the k-th least column of a row.

    If the columns are the lives of n parts, a system that needs m of them lasts for the value with
    k = n - m + 1. Nothing is built on the product of the columns' states.

    Args:
        model: The columns. Those with a known unit are taken in that of the gaps, or of the first.
        k: From 1 for the least, up to the number of columns.

    Returns:
        A `PH`, unless some column has positive constants.

    Raises:
        InvalidModelError: There is no such k, or a column is a category.

    Examples:
        >>> life = km.Branches([1.0], [1])
        >>> parts = km.MDMAP([life] * 3, km.Regimes([[1]], [[[1]]] * 3))
        >>> round(km.order_statistic(parts, 2).mean(), 6)  # 1/3 + 1/2
        0.833333
    """
    if not isinstance(model, MDMAP) or whole_number(k, "k", 1) > len(model.names):
        raise InvalidModelError(
            "order_statistic needs an MDMAP, and a k up to its number of columns."
        )
    require_unshifted(model.columns)
    time_factors(model)
    are_phases = all(isinstance(model.marginal(name), PH) for name in model.names)
    return (PhaseOrderStatistic if are_phases else OrderStatistic)(model, int(k))


def minimum(*distributions: ME | MG | MDMAP) -> Any:
    """Return the distribution of the minimum.

    Args:
        *distributions: Independent PH or ME distributions, or DPH or MG; or one MDMAP.

    Returns:
        A PH if all are PHs, and else an ME. Its order is the product of theirs. For an MDMAP, see
        `order_statistic`.

    Raises:
        InvalidModelError: One of them is neither a PH nor an ME.
        TooLargeError: The product of the orders is too large for a dense matrix.

    Examples:
        >>> km.minimum(km.PH.exponential(1), km.PH.exponential(3)).mean()
        0.25
    """
    if len(distributions) == 1 and isinstance(model := distributions[0], MDMAP):
        return order_statistic(model, 1)
    return closure.earliest(distributions)


def maximum(*distributions: ME | MG | MDMAP) -> Any:
    """Return the distribution of the maximum.

    Args:
        *distributions: Independent PH or ME distributions, or DPH or MG; or one MDMAP.

    Returns:
        A PH if all are PHs, and else an ME. For an MDMAP, see `order_statistic`.

    Raises:
        InvalidModelError: One of them is neither a PH nor an ME.
        TooLargeError: The product of the orders is too large for a dense matrix.

    Examples:
        >>> km.maximum(km.PH.exponential(1), km.PH.exponential(1)).mean()
        1.5
    """
    if len(distributions) == 1 and isinstance(model := distributions[0], MDMAP):
        return order_statistic(model, len(model.names))
    return closure.latest(distributions)
