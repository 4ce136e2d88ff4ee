"""The regime chain: a hidden Markov chain that gives each column a mix of its states.

With P the regimes' matrix, s their stationary shares and m_k the mean of column k in each regime,
E[X_k X_l, j rows later] = (s * m_k) P^j m_l. Every other statistic has the same form.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, frozen, real_array, square_array
from kronmap.linalg.choices import choices, draw, draw_from
from kronmap.linalg.executors import long_loop
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.linalg.memory import require_dense
from kronmap.linalg.trains.formats import CP, TensorTrain
from kronmap.models.checks import stochastic
from kronmap.models.mdmap.columns import Branches, Column
from kronmap.models.mdmap.couplings.base import (
    LOGLIK_ENTRIES,
    Coupling,
    PortMatrix,
    StateChain,
    Walker,
    require_columns,
)
from kronmap.models.mdmap.couplings.explicit import explicit_chain
from kronmap.models.mdmap.couplings.regime_form import ONE_POINT, RegimeForm, distinct_rows
from kronmap_kernels.grids import absorb, filter_rows
from kronmap_kernels.sampling import Choices, walk

_WIDEST = 128  # Regimes. With more, the rows that are filtered at once get fewer only slowly.


class Regimes(Coupling):
    """A regime follows a Markov chain from row to row; within it, the columns are independent.

    Args:
        transitions: The stochastic matrix of the regimes.
        mixes: `mixes[k]` is regimes x branches (or phases) of column k, with stochastic rows.

    Raises:
        InvalidModelError: A row is not a distribution, or the chain has several closed classes.

    Examples:
        >>> mixes = [[[1, 0], [0.2, 0.8]]]  # One column, with two branches.
        >>> km.Regimes([[0.9, 0.1], [0.3, 0.7]], mixes).shares()
        array([0.75, 0.25])
    """

    def __init__(self, transitions: Matrix, mixes: Sequence[Matrix]) -> None:
        self._set_up(_checked_chain(transitions, "transitions"), ONE_POINT, mixes)

    def _set_up(self, P: Array, points: Array, mixes: Sequence[Matrix]) -> None:
        named = [(f"mixes[{k}]", mix) for k, mix in enumerate(mixes)]
        self.mixes = tuple(frozen(stochastic(real_array(m, name, 2), name)) for name, m in named)
        count = len(P) * len(points)
        for k, mix in enumerate(self.mixes):
            if len(mix) != count:
                raise InvalidModelError(
                    f"mixes[{k}] has {len(mix)} rows, but there are {count} regimes."
                )
        self._form = form = RegimeForm(P, list(self.mixes), points)
        shares = small_stationary(P, "The regime chain")
        if len(points) > 1:
            groups = small_stationary(form.between_groups, "The chain of the points")
            shares = np.outer(shares, form.within_groups(groups)).ravel()
        self._shares = frozen(shares)

    @cached_property
    def transitions(self) -> Array:
        """The stochastic matrix of the regimes."""
        return frozen(self._form.flat().P)

    def __repr__(self) -> str:
        count = len(self._shares)
        if count == 1:
            return "1 regime"
        return f"{count} regimes"

    def shares(self) -> Array:
        """Return the stationary share of each regime."""
        return self._shares

    def _bind(self, columns: Sequence[Column]) -> "RegimeChain":
        require_columns(len(self.mixes), columns, "mixes")
        for k, (mix, column) in enumerate(zip(self.mixes, columns, strict=True)):
            if mix.shape[1] != column.states:
                raise InvalidModelError(
                    f"mixes[{k}] has {mix.shape[1]} columns, but column {k} has {column.states}"
                    " states."
                )
        return RegimeChain(self._form, self._shares, columns)


class RegimeGrid(Regimes):
    """Thousands of regimes with a chain in factors. Each is a pair of a *level* and a *point*.

    Levels and points move independently. A point picks a *group*, and the next point is any of
    that group. The groups are equal runs of the points. `transitions` is formed only if asked for.

    Args:
        levels: The stochastic matrix of the levels.
        points: Points x groups, with stochastic rows.
        mixes: As in `Regimes`. Regime s has the level `s // len(points)`.

    Raises:
        InvalidModelError: A row is not a distribution, or the groups do not divide the points.

    Examples:
        >>> points = [[0.9, 0.1], [0.7, 0.3], [0.3, 0.7], [0.1, 0.9]]  # In two groups.
        >>> km.RegimeGrid([[1.0]], points, [np.eye(4)]).transitions[0]
        array([0.45, 0.45, 0.05, 0.05])
    """

    def __init__(self, levels: Matrix, points: Matrix, mixes: Sequence[Matrix]) -> None:
        self.levels = _checked_chain(levels, "levels")
        self.points = frozen(stochastic(real_array(points, "points", 2), "points"))
        if len(self.points) % self.points.shape[1]:
            raise InvalidModelError(
                f"{len(self.points)} points do not make {self.points.shape[1]} equal groups."
            )
        self._set_up(self.levels, self.points, mixes)


def _checked_chain(matrix: Matrix, name: str) -> Array:
    return frozen(stochastic(square_array(matrix, name), name))


def regimes_from(form: RegimeForm) -> Regimes:
    """Return the coupling of a form."""
    if len(form.points) == 1:
        return Regimes(form.P, form.mixes)
    return RegimeGrid(form.P, form.points, form.mixes)


def khatri_rao(matrices: Sequence[Array], what: str) -> Array:
    """Return the Kronecker product of each row with the same row of the others."""
    require_dense([len(matrices[0]), *(m.shape[1] for m in matrices)], what)
    out = matrices[0]
    for matrix in matrices[1:]:
        out = (out[:, :, None] * matrix[:, None, :]).reshape(len(out), -1)
    return out


class FilteredRows(NamedTuple):
    """Some rows' places, chances of the regimes and log-likelihoods; and the belief before."""

    places: slice
    regimes: Array
    loglik: Array
    belief: Array


class RegimeChain(StateChain):
    """Every statistic is a product with the regimes' matrix; exits play no part."""

    def __init__(self, form: RegimeForm, shares: Array, columns: Sequence[Column]) -> None:
        super().__init__(columns)
        self._form = form
        self._mixes = form.mixes
        self.shares = shares

    def joint(self, ks: Sequence[int]) -> Array:
        mixes = [self._mixes[k] for k in ks]
        what = "The joint vector of these columns"
        shape = [mix.shape[1] for mix in mixes]
        half = len(ks) // 2
        require_dense(shape, what)
        first = khatri_rao([self.shares[:, None], *mixes[:half]], what)
        return np.asarray(first.T @ khatri_rao(mixes[half:], what)).reshape(shape)

    def train(self, tol: float) -> TensorTrain:
        return CP(self.shares, [mix.T for mix in self._mixes]).to_train()

    def lagged(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        x = self._form.after(left.sum(axis=2) @ self._mixes[k].T * self.shares, lag)
        return np.asarray((x * (right @ self._mixes[l].T)).sum(axis=1))

    @cached_property
    def _onward(self) -> list[Array]:
        return [self._form.after(mix.T * self.shares, 1) for mix in self._mixes]

    def next_table(self, k: int, l: int) -> Array:
        return np.asarray(self._onward[k] @ self._mixes[l])

    def cross(self, ports: Sequence[Array], lag: int) -> Array:
        return np.asarray(self.crosses(ports, [lag])[0])

    def crosses(self, ports: Sequence[Array], lags: Sequence[int]) -> Array:
        means = np.array([mix @ m.sum(axis=1) for mix, m in zip(self._mixes, ports, strict=True)])
        found = np.empty((len(lags), len(means), len(means)))
        weighted = means * self.shares
        for matrix, (before, lag) in zip(found, itertools.pairwise([0, *lags]), strict=True):
            weighted = self._form.after(weighted, lag - before)
            matrix[:] = weighted @ means.T
        return found

    def project(self, ks: Sequence[int]) -> Regimes:
        return regimes_from(self._form._replace(mixes=[self._mixes[k] for k in ks]).lumped())

    def as_regimes(self) -> RegimeForm:
        return self._form._replace(mixes=list(self._mixes))

    def aggregate(self) -> Coupling:
        return explicit_chain(self).aggregate()

    def on_ports(self) -> PortMatrix:
        what = "The explicit form of these regimes (km.fit makes fewer with regimes=)"
        exits = math.prod(len(column.exits) for column in self.columns)
        entering = khatri_rao(self._mixes, what)
        P = self._form.flat().P
        require_dense([np.count_nonzero(P), exits, entering.shape[1]], what)  # type: ignore[list-item]
        by_regime = sp.block_diag([sp.csr_array(row[None]) for row in entering], format="csr")
        onward = sp.csr_array(P) @ by_regime
        ports = sp.csr_array(onward)[np.repeat(np.arange(len(P)), exits)]
        entries = [np.arange(column.states) for column in self.columns]
        return PortMatrix(ports, entries, len(P))

    def loglik(self, rows: Array) -> float:
        return float(sum(part.loglik.sum() for part in self.filtered(rows)))

    @cached_property
    def _distinct(self) -> list[tuple[Array, Array]]:
        """Each column's different mixes, and that of each regime. A grid has far fewer."""
        if len(self._form.points) == 1:
            return [(mix, np.arange(len(mix), dtype=np.uint32)) for mix in self._mixes]
        return list(map(distinct_rows, self._mixes))

    def _emit(self, rows: Array, is_censored: Array | None, emissions: Array) -> Array:
        """Set each row's density in each regime, and return the log of a factor taken out."""
        emissions[:], logs = 1.0, np.zeros(len(rows))
        for k, (column, (mixes, mix_of)) in enumerate(
            zip(self.columns, self._distinct, strict=True)
        ):
            x = np.ascontiguousarray(rows[:, k])
            is_blank = np.isnan(x)
            has_blanks = is_blank.any()
            densities, log_scale = column.state_densities(np.nan_to_num(x) if has_blanks else x)
            if has_blanks:
                densities[is_blank], log_scale[is_blank] = 1.0, 0.0
            if is_censored is not None and (is_bound := is_censored[:, k]).any():
                densities[is_bound] = cast(Branches, column).tails(x[is_bound])
                log_scale[is_bound] = 0.0
            logs += log_scale
            absorb(emissions, densities @ mixes.T, mix_of, logs)
        logs[logs < -1e100] = -np.inf  # The kernels' stand-in for a density of zero.
        return logs

    def filtered(
        self,
        rows: Array,
        is_censored: Array | None = None,
        belief: Array | None = None,
        out: Array | None = None,
    ) -> Iterator[FilteredRows]:
        """Filter rows, some at a time. NaN is a blank, and a censored cell is a lower bound.

        If `out` is given, the chances of the regimes are written there.
        """
        belief = np.array(self.shares if belief is None else belief)
        grid, shares = self._form.grid(), self.shares.copy()
        widest = max(c.states * len(c.exits) // 8 for c in self.columns)
        step = max(
            1, LOGLIK_ENTRIES // 8 // max(widest, min(len(belief), _WIDEST), len(belief) // 8)
        )
        for first in range(0, len(rows), step):
            places, before = slice(first, first + step), belief.copy()
            bounds = None if is_censored is None else is_censored[places]
            regimes = np.empty((len(rows[places]), len(belief))) if out is None else out[places]
            logs = self._emit(rows[places], bounds, regimes)
            work = regimes.size * len(grid.levels) // 64
            long_loop(work, filter_rows, grid, shares, belief, regimes, logs)
            yield FilteredRows(places, regimes, logs, before)

    @cached_property
    def _tables(self) -> list[Choices]:
        return [choices(matrix) for matrix in (self._form.P, self._form.half_steps())]

    @cached_property
    def _mix_tables(self) -> list[Choices]:
        return [choices(mixes) for mixes, _ in self._distinct]

    def states_in(self, regimes: Array, rng: np.random.Generator) -> list[Array]:
        """Draw each column's state in each of some regimes."""
        has_points = len(self._form.points) > 1
        return [
            draw(table, mix_of[regimes].astype(np.int64) if has_points else regimes, rng)
            for table, (_, mix_of) in zip(self._mix_tables, self._distinct, strict=True)
        ]

    def following(self, regimes: Array, rng: np.random.Generator) -> Array:
        """Draw the next regime of each."""
        by_levels, by_points = self._tables
        levels, points = np.divmod(regimes, len(self._form.points))
        points = draw(by_points, draw(by_points, points, rng), rng)
        return np.asarray(draw(by_levels, levels, rng) * len(self._form.points) + points)

    def walker(self, rng: np.random.Generator) -> Walker:
        regime = int(draw_from(self.shares, 1, rng)[0])
        by_levels, by_points = self._tables
        points = len(self._form.points)

        def next_rows(n: int) -> list[tuple[Array, Array | None]]:
            nonlocal regime
            path = np.empty(n, np.int64)
            walk(by_levels, regime // points, rng.random(n), path)
            if points > 1:
                halves = np.empty(2 * n, np.int64)
                walk(by_points, regime % points, rng.random(2 * n), halves)
                path = path * points + halves[1::2]
            regime = int(path[-1])
            return [(states, None) for states in self.states_in(path, rng)]

        return next_rows
