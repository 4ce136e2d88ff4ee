"""The regime chain: a hidden Markov chain that gives each column a mix of its states.

With P the regimes' matrix, s their stationary shares and m_k the mean of column k in each regime,
E[X_k X_l, j rows later] = (s * m_k) P^j m_l. Every other statistic has the same form.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, frozen, real_array, square_array
from kronmap.linalg.choices import choices, draw, draw_from
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.linalg.memory import require_dense
from kronmap.linalg.trains.formats import CP, TensorTrain
from kronmap.models.checks import stochastic
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.base import (
    LOGLIK_ENTRIES,
    Coupling,
    PortMatrix,
    RegimeForm,
    StateChain,
    Walker,
    after_steps,
    require_columns,
)
from kronmap.models.mdmap.couplings.explicit import explicit_chain
from kronmap_kernels.densities import absorb
from kronmap_kernels.filtering import RegimeRows, forward
from kronmap_kernels.sampling import walk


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
        self.transitions = frozen(
            stochastic(square_array(transitions, "transitions"), "transitions")
        )
        named = [(f"mixes[{k}]", mix) for k, mix in enumerate(mixes)]
        self.mixes = tuple(frozen(stochastic(real_array(m, name, 2), name)) for name, m in named)
        for k, mix in enumerate(self.mixes):
            if len(mix) != len(self.transitions):
                raise InvalidModelError(
                    f"mixes[{k}] has {len(mix)} rows, but there are {len(self.transitions)}"
                    " regimes."
                )
        self._shares = frozen(small_stationary(self.transitions, "The regime chain"))

    def __repr__(self) -> str:
        count = len(self.transitions)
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
        return RegimeChain(self, columns)


def khatri_rao(matrices: Sequence[Array], what: str) -> Array:
    """Return the Kronecker product of each row with the same row of the others."""
    require_dense([len(matrices[0]), *(m.shape[1] for m in matrices)], what)
    out = matrices[0]
    for matrix in matrices[1:]:
        out = (out[:, :, None] * matrix[:, None, :]).reshape(len(out), -1)
    return out


class RegimeChain(StateChain):
    """Every statistic is a product with the regimes' small matrix; exits play no part."""

    def __init__(self, coupling: Regimes, columns: Sequence[Column]) -> None:
        super().__init__(columns)
        self._P = coupling.transitions
        self._mixes = coupling.mixes
        self._shares = coupling.shares()

    def joint(self, ks: Sequence[int]) -> Array:
        mixes = [self._mixes[k] for k in ks]
        what = "The joint vector of these columns"
        shape = [mix.shape[1] for mix in mixes]
        half = len(ks) // 2
        require_dense(shape, what)
        first = khatri_rao([self._shares[:, None], *mixes[:half]], what)
        return np.asarray(first.T @ khatri_rao(mixes[half:], what)).reshape(shape)

    def train(self, tol: float) -> TensorTrain:
        return CP(self._shares, [mix.T for mix in self._mixes]).to_train()

    def lagged(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        x = after_steps(left.sum(axis=2) @ self._mixes[k].T * self._shares, self._P, lag)
        return np.asarray((x * (right @ self._mixes[l].T)).sum(axis=1))

    @cached_property
    def _onward(self) -> list[Array]:
        return [mix.T * self._shares @ self._P for mix in self._mixes]

    def next_table(self, k: int, l: int) -> Array:
        return np.asarray(self._onward[k] @ self._mixes[l])

    def cross(self, ports: Sequence[Array], lag: int) -> Array:
        return np.asarray(self.crosses(ports, [lag])[0])

    def crosses(self, ports: Sequence[Array], lags: Sequence[int]) -> Array:
        means = np.array([mix @ m.sum(axis=1) for mix, m in zip(self._mixes, ports, strict=True)])
        found = np.empty((len(lags), len(means), len(means)))
        weighted = means * self._shares
        for matrix, (before, lag) in zip(found, itertools.pairwise([0, *lags]), strict=True):
            weighted = after_steps(weighted, self._P, lag - before)
            matrix[:] = weighted @ means.T
        return found

    def project(self, ks: Sequence[int]) -> Regimes:
        return Regimes(self._P, [self._mixes[k] for k in ks])

    def as_regimes(self) -> RegimeForm:
        return RegimeForm(self._P, list(self._mixes))

    def aggregate(self) -> Coupling:
        return explicit_chain(self).aggregate()

    def on_ports(self) -> PortMatrix:
        what = "The explicit form of these regimes"
        exits = math.prod(len(column.exits) for column in self.columns)
        entering = khatri_rao(self._mixes, what)
        require_dense([np.count_nonzero(self._P), exits, entering.shape[1]], what)  # type: ignore[list-item]
        by_regime = sp.block_diag([sp.csr_array(row[None]) for row in entering], format="csr")
        onward = sp.csr_array(self._P) @ by_regime
        ports = sp.csr_array(onward)[np.repeat(np.arange(len(self._P)), exits)]
        entries = [np.arange(column.states) for column in self.columns]
        return PortMatrix(ports, entries, len(self._P))

    def loglik(self, rows: Array) -> float:
        belief = self._shares.copy()
        total = 0.0
        widest = max(len(belief), *(c.states * len(c.exits) // 8 for c in self.columns))
        step = max(1, LOGLIK_ENTRIES // 8 // widest)
        for first in range(0, len(rows), step):
            part = rows[first : first + step]
            emissions = np.ones((len(part), len(belief)))
            for column, mix, x in zip(self.columns, self._mixes, part.T, strict=True):
                densities, log_scale = column.state_densities(np.ascontiguousarray(x))
                total += log_scale.sum() + absorb(emissions, densities @ mix.T, True)
            total += forward(RegimeRows(emissions, self._P.copy(), emissions), belief)
        return float(total)

    @cached_property
    def _tables(self) -> list[Any]:
        return [choices(matrix) for matrix in (self._P, *self._mixes)]

    def walker(self, rng: np.random.Generator) -> Walker:
        regime = int(draw_from(self._shares, 1, rng)[0])

        def next_rows(n: int) -> list[tuple[Array, Array | None]]:
            nonlocal regime
            path = np.empty(n, np.int64)
            walk(self._tables[0], regime, rng.random(n), path)
            regime = int(path[-1])
            return [(draw(table, path, rng), None) for table in self._tables[1:]]

        return next_rows
