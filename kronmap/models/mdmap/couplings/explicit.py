"""The coupling as one matrix, from all exit ports to all entry ports.

With H_k the probability of each exit of column k given its entry, the entries of consecutive rows
are a Markov chain with the matrix (H_1 x ... x H_K) G. Equation numbers are those of the MDMAP
paper (Blume, Buchholz and Scherbaum).
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, Sparse, dense, frozen, whole_number
from kronmap.linalg.choices import choices, draw_from
from kronmap.linalg.markov.small_chains import GTH_STATES
from kronmap.linalg.markov.stationary import chain_stationary
from kronmap.linalg.memory import count_text, require_dense
from kronmap.linalg.operators.operator import as_operator, identity, kron
from kronmap.models.checks import stochastic, stored
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.base import (
    LOGLIK_ENTRIES,
    Coupling,
    PortMatrix,
    StateChain,
    Walker,
    require_columns,
)
from kronmap.models.mdmap.couplings.regime_form import RegimeForm, after_steps
from kronmap_kernels.filtering import PortRows, forward
from kronmap_kernels.sampling import walk_ports

_MANY_REGIMES = 1000


class Explicit(Coupling):
    """The coupling of an MDMAP that was given a matrix G, kept on its ports.

    `numpy.asarray(coupling)` and `to_sparse()` give G over the product of all states.

    Attributes:
        ports: The stochastic CSR matrix from (memory, exits) to (memory, entries).
        states: The number of states of each column.
        entries: For each column, the states that are entered.
        exits: For each column, the states that are left.
        memory: The number of hidden states that outlive a row, on the slowest axis.
    """

    def __init__(
        self,
        ports: Matrix,
        states: Sequence[int],
        entries: Sequence[Any],
        exits: Sequence[Any],
        memory: int = 1,
    ) -> None:
        self.states = tuple(states)
        self.memory = whole_number(memory, "memory", 1)
        self.entries = tuple(frozen(np.array(e, np.int64)) for e in entries)
        self.exits = tuple(frozen(np.array(x, np.int64)) for x in exits)
        shape = tuple(memory * math.prod(map(len, side)) for side in (self.exits, self.entries))
        if ports.shape != shape or not len(self.states) == len(self.entries) == len(self.exits):
            raise InvalidModelError(
                f"The coupling has shape {ports.shape}, but its ports need {shape}."
            )
        for n, used in zip(self.states, self.entries, strict=True):
            if not len(used) or used[0] < 0 or used[-1] >= n or (np.diff(used) <= 0).any():
                raise InvalidModelError(f"Entry states must rise from 0 to below {n}.")
        self.ports = sp.csr_array(stochastic(sp.csr_array(ports), "the coupling"))
        self.ports.sort_indices()
        frozen(self.ports.data)

    def __repr__(self) -> str:
        exits, entries = self.ports.shape
        text = f"explicit coupling of {exits} x {entries} ports"
        if self.memory > 1:
            return f"{text}, memory {self.memory}"
        return text

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(dense(self.to_sparse()), dtype)

    def to_sparse(self) -> Sparse:
        """Return G over (memory, states), with zero rows for states that cannot exit."""
        sizes = (self.memory, *self.states)
        require_dense(sizes, "A row of the coupling over all states")
        rows, columns = (
            _flat([np.arange(self.memory), *side], sizes) for side in (self.exits, self.entries)
        )
        G = self.ports.tocoo()
        return sp.csr_array((G.data, (rows[G.row], columns[G.col])), shape=(math.prod(sizes),) * 2)

    def _bind(self, columns: Sequence[Column]) -> "PortChain":
        require_columns(len(self.states), columns, "a coupling")
        for k, column in enumerate(columns):
            if column.states != self.states[k] or not np.array_equal(column.exits, self.exits[k]):
                raise InvalidModelError(f"Column {k} has other states or exits than the coupling.")
        return PortChain(self, columns)


def _flat(indices: Sequence[Array], sizes: Sequence[int]) -> Array:
    """Number the product of some states of each column within the product of all."""
    flat = np.zeros(1, np.int64)
    for index, n in zip(indices, sizes, strict=True):
        flat = (flat[:, None] * n + index).ravel()
    return flat


class PortChain(StateChain):
    """Vectors live on (memory, ports), and meet the columns through the Kronecker kernel."""

    def __init__(self, coupling: Explicit, columns: Sequence[Column]) -> None:
        super().__init__(columns)
        self.coupling = coupling
        self._H = [c.port_moments(0)[e] for c, e in zip(columns, coupling.entries, strict=True)]
        self._G = as_operator(coupling.ports)
        self._through = kron(identity(coupling.memory), *self._H)
        # Equation (6), pi (H x ... x H) G = pi, solved on whichever side has fewer ports.
        if self._G.shape[0] < self._G.shape[1]:
            self.vector = chain_stationary(self._G @ self._through, "The coupling") @ self._G
        else:
            self.vector = chain_stationary(self._through @ self._G, "The coupling")

    def _on_entries(self, x: Array, ks: Sequence[int]) -> Array:
        """Sum a batch of vectors over all but the entry ports of the sorted columns `ks`."""
        sizes = [self.coupling.memory, *(len(H) for H in self._H)]
        for axis in reversed(range(len(sizes))):
            if axis - 1 not in ks:
                x = x.reshape(len(x), math.prod(sizes[:axis]), sizes.pop(axis), -1).sum(axis=2)
        return x.reshape(len(x), *sizes)

    def joint(self, ks: Sequence[int]) -> Array:
        shape = [self.columns[k].states for k in ks]
        require_dense(shape, "The joint vector of these columns")
        out = np.zeros(shape)
        ports = self._on_entries(self.vector[None], sorted(ks))[0]
        out[np.ix_(*(self.coupling.entries[k] for k in ks))] = ports.transpose(
            np.argsort(np.argsort(ks))
        )
        return out

    @cached_property
    def _step(self) -> Array:
        """The chain from the exits of one row to those of the next."""
        return np.asarray(dense(self.coupling.ports) @ self._through)

    def _later(self, k: int, left: Array, lag: int) -> Array:
        """Weigh column k by each of `left`, and return the vectors over the entries `lag` later."""
        factors = [identity(self.coupling.memory), *self._H]
        factors[k + 1] = identity(len(self._H[k]))
        after = math.prod(H.shape[1] for H in self._H[k + 1 :])
        others = (self.vector @ kron(*factors)).reshape(-1, len(self._H[k]), after)
        x = np.einsum("aeb,tex->taxb", others, left[:, self.coupling.entries[k]]).reshape(
            len(left), -1
        )
        if lag > 8 and max(self._G.shape) <= GTH_STATES:
            x = after_steps(x, self._step, lag - 1)
        else:
            for _ in range(lag - 1):
                x = x @ self._G @ self._through
        return np.asarray(x @ self._G)

    def _read(self, x: Array, l: int, right: Array) -> Array:
        return np.asarray(
            (self._on_entries(x, [l]) * right[:, self.coupling.entries[l]]).sum(axis=1)
        )

    def lagged(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        return self._read(self._later(k, left, lag), l, right)

    def cross(self, ports: Sequence[Array], lag: int) -> Array:
        if lag == 0:
            return super().cross(ports, lag)
        x = np.vstack([self._later(k, matrix[None], lag) for k, matrix in enumerate(ports)])
        return np.column_stack([self._read(x, l, m.sum(axis=1)[None]) for l, m in enumerate(ports)])

    def project(self, ks: Sequence[int]) -> Explicit:
        """Return the coupling of some columns. The entry ports of the others become memory."""
        dropped = [k for k in range(len(self._H)) if k not in ks]
        sizes = [H.shape[0 if k in dropped else 1] for k, H in enumerate(self._H)]
        factors = [H if k in dropped else identity(sizes[k]) for k, H in enumerate(self._H)]
        ports = kron(identity(self.coupling.memory), *factors).to_sparse() @ self.coupling.ports
        order = [0, *(k + 1 for k in (*dropped, *ks))]
        rows, columns = (
            np.arange(count).reshape(self.coupling.memory, *shape).transpose(order).ravel()
            for count, shape in zip(ports.shape, (sizes, map(len, self._H)), strict=True)
        )
        memory = self.coupling.memory * math.prod(sizes[k] for k in dropped)
        return self._restricted(ports[rows][:, columns], ks, memory)

    def aggregate(self) -> Explicit:
        """Average the memory out under the stationary exits: equation (11) of the MDMAP paper."""
        memory = self.coupling.memory
        exits = (self.vector @ self._through).reshape(memory, -1)
        total = exits.sum(axis=0)
        shares = np.where(total > 0, exits / np.where(total > 0, total, 1), 1 / memory)
        average = sp.hstack([sp.diags_array(row) for row in shares])
        merge = sp.vstack([sp.eye_array(self._G.shape[1] // memory)] * memory)
        return self._restricted(average @ self.coupling.ports @ merge, range(len(self._H)), 1)

    def _restricted(self, ports: Matrix, ks: Sequence[int], memory: int) -> Explicit:
        states = [self.coupling.states[k] for k in ks]
        entries = [self.coupling.entries[k] for k in ks]
        exits = [self.coupling.exits[k] for k in ks]
        return Explicit(ports, states, entries, exits, memory)

    def as_regimes(self) -> RegimeForm | None:
        if any(H.max(axis=1).min() < 1 for H in self._H):
            return None
        used = np.flatnonzero(self.vector > 0)  # Each entry fixes its exit, and is a regime.
        last = len(self._H[-1])
        merged = len(used) > _MANY_REGIMES and self._G.shape[0] == 1
        if merged:  # With one exit, entries that differ only in the last column share a regime.
            used = np.unique(used // last) * last
        require_dense([len(used)] * 2, "The regime chain of this coupling")
        ports = np.unravel_index(used, (self.coupling.memory, *map(len, self._H)))[1:]
        sides = zip(self.columns, self.coupling.entries, ports, strict=True)
        mixes = [np.eye(column.states)[entries[port]] for column, entries, port in sides]
        if not merged:
            P = self._through.to_sparse()[used] @ self.coupling.ports[:, used]
            return RegimeForm(dense(P), mixes)
        flows = self.vector.reshape(-1, last)[used // last]
        shares = flows.sum(axis=1)
        mixes[-1][:, self.coupling.entries[-1]] = flows / shares[:, None]
        return RegimeForm(np.tile(shares, (len(used), 1)), mixes)

    def on_ports(self) -> PortMatrix:
        return PortMatrix(self.coupling.ports, self.coupling.entries, self.coupling.memory)

    def loglik(self, rows: Array) -> float:
        G = self.coupling.ports
        shapes = np.array([H.shape for H in self._H])
        work = np.empty((2, self._longest_product()))
        belief = self.vector.copy()
        total = 0.0
        step = max(1, LOGLIK_ENTRIES // sum(c.states * len(c.exits) for c in self.columns))
        for first in range(0, len(rows), step):
            densities, log_scale = self._densities(rows[first : first + step])
            part = PortRows(densities, shapes, G.indptr, G.indices, G.data, work)
            total += log_scale + forward(part, belief)
        return float(total)

    def _longest_product(self) -> int:
        """Return the longest that a vector gets while the columns take it from entries to exits."""
        sizes = [len(self.vector)]
        for H in self._H:
            sizes.append(sizes[-1] // H.shape[0] * H.shape[1])
        return max(sizes)

    def _densities(self, rows: Array) -> tuple[Array, float]:
        """Return each row's port densities side by side, and the log of the factor taken out."""
        flattened = []
        total = 0.0
        for column, used, x in zip(self.columns, self.coupling.entries, rows.T, strict=True):
            densities, log_scale = column.port_densities(np.ascontiguousarray(x))
            top = np.maximum(densities.max(axis=(1, 2)), 1e-300)
            flattened.append(densities[:, used].reshape(len(x), -1) / top[:, None])
            total += (log_scale + np.log(top)).sum()
        return np.ascontiguousarray(np.hstack(flattened)), total

    @cached_property
    def _tables(self) -> tuple[Any, Any]:
        width = max(H.shape[1] for H in self._H)
        padded = [np.pad(H, ((0, 0), (0, width - H.shape[1]))) for H in self._H]
        return choices(self.coupling.ports), choices(np.vstack(padded))

    def walker(self, rng: np.random.Generator) -> Walker:
        state = int(draw_from(self.vector, 1, rng)[0])
        shapes = np.array([H.shape for H in self._H])

        def walk(n: int) -> list[tuple[Array, Array | None]]:
            nonlocal state
            ports = np.empty((len(shapes), 2, n), np.int64)
            state = walk_ports(*self._tables, shapes, state, rng, ports)
            return [
                (used[p[0]], p[1]) for used, p in zip(self.coupling.entries, ports, strict=True)
            ]

        return walk


def coupling_of_matrix(G: Matrix, columns: Sequence[Column]) -> Explicit:
    """Cut the paper's G, over the product of all states, down to its ports."""
    states = [column.states for column in columns]
    exits = [column.exits for column in columns]
    matrix = stored(G, "The coupling")
    if matrix.shape != (math.prod(states),) * 2:
        raise InvalidModelError(
            f"The coupling has shape {matrix.shape}, but the columns have "
            f"{' x '.join(map(str, states))} = {count_text(math.prod(states))} joint states."
        )
    rows = _flat(exits, states)
    leaving = sp.csr_array(stochastic(matrix[rows], "the coupling", rows))
    used = np.unique(leaving.indices[leaving.data > 0])
    entries = [np.unique(used // math.prod(states[k + 1 :]) % n) for k, n in enumerate(states)]
    return Explicit(leaving[:, _flat(entries, states)], states, entries, exits)


def explicit_coupling(chain: StateChain) -> Explicit:
    """Write the coupling of any chain as one matrix."""
    written = chain.on_ports()
    states = [column.states for column in chain.columns]
    exits = [column.exits for column in chain.columns]
    return Explicit(written.ports, states, written.entries, exits, written.memory)


def explicit_chain(chain: StateChain) -> PortChain:
    """Return the same chain, with its coupling as one matrix."""
    if isinstance(chain, PortChain):
        return chain
    return PortChain(explicit_coupling(chain), chain.columns)
