"""The interface between an MDMAP and its coupling.

A coupling picks the entry states of the next row from the exit states of this one. Bound to some
columns, it gives a `StateChain`, which answers every question that an MDMAP asks.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, whole_number
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.regime_form import RegimeForm

#: Gives the next n rows as each column's entry states, with its exits if they were drawn.
Walker = Callable[[int], list[tuple[Array, Array | None]]]
LOGLIK_ENTRIES = 2**20  # Densities that are held at once.


class PortMatrix(NamedTuple):
    """A coupling written out, from (memory, exits) to (memory, the `entries` of each column)."""

    ports: Matrix
    entries: Sequence[Array]
    memory: int


class Statistics(ABC):
    """How the states of some columns depend on each other, within a row and between rows."""

    columns: Sequence[Column]

    @abstractmethod
    def joint(self, ks: Sequence[int]) -> Array:
        """Return the distribution of the entry states of columns `ks`, with one axis for each."""

    @abstractmethod
    def lagged(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        """Return E[f_t(column k) g_t(column l, `lag` >= 1 rows later)] for each t.

        `left[t]` is the states x exits matrix of f_t, and `right[t]` the vector of g_t.
        """

    def within(self, k: int, l: int, left: Array, right: Array) -> Array:
        """Return the same as `lagged` for two columns of one row, with vectors on both sides."""
        return np.asarray(((left @ self.joint([k, l])) * right).sum(axis=1))

    def next_table(self, k: int, l: int) -> Array:
        """Return the distribution of column k's entry state, and of column l's in the next row."""
        first = np.eye(self.columns[k].states)[:, :, None] * self.columns[k].port_moments(0)
        second = np.eye(self.columns[l].states)
        rows = [self.lagged(k, l, np.array([own] * len(second)), second, 1) for own in first]
        return np.array(rows)

    def cross(self, ports: Sequence[Array], lag: int) -> Array:
        """Return the K x K expectations of one port matrix a column; at lag 0, off the diagonal."""
        vectors = [matrix.sum(axis=1)[None] for matrix in ports]
        out = np.zeros((len(ports),) * 2)
        for k, l in np.ndindex(out.shape):
            if lag:
                out[k, l] = self.lagged(k, l, ports[k][None], vectors[l], lag)[0]
            elif k < l:
                out[k, l] = out[l, k] = self.within(k, l, vectors[k], vectors[l])[0]
        return out

    def crosses(self, ports: Sequence[Array], lags: Sequence[int]) -> Array:
        """Return `cross` for each of some rising lags."""
        return np.array([self.cross(ports, lag) for lag in lags]).reshape(-1, *[len(ports)] * 2)

    def expect(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        """Return the same as `lagged` at any lag, with port matrices on both sides."""
        if lag < 0:
            return self.expect(l, k, right, left, -lag)
        if whole_number(lag, "lag") == 0:
            return self.within(k, l, left.sum(axis=2), right.sum(axis=2))
        return self.lagged(k, l, left, right.sum(axis=2), int(lag))


class Coupling(ABC):
    """The base of the couplings that `MDMAP` takes."""

    @abstractmethod
    def _bind(self, columns: Sequence[Column]) -> "StateChain":
        """Check that the coupling fits these columns, and return the chain that they form."""


class StateChain(Statistics):
    """The stationary Markov chain of entry and exit states that a coupling and columns form."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = columns

    @abstractmethod
    def project(self, ks: Sequence[int]) -> Coupling:
        """Return the coupling of columns `ks` alone, exact at every lag."""

    @abstractmethod
    def walker(self, rng: np.random.Generator) -> Walker:
        """Start a path in the stationary state."""

    def train(self, tol: float) -> TensorTrain:
        """Return the distribution of all entry states as a tensor train."""
        return TensorTrain.from_dense(self.joint(range(len(self.columns))))

    @abstractmethod
    def on_ports(self) -> PortMatrix:
        """Write the coupling as one matrix over memory and ports, if that is small enough."""

    @abstractmethod
    def aggregate(self) -> Coupling:
        """Return the coupling with its hidden memory averaged out."""

    @abstractmethod
    def as_regimes(self) -> RegimeForm | None:
        """Return an equal regime chain, if no entry depends on an exit."""

    @abstractmethod
    def loglik(self, rows: Array) -> float:
        """Return the log-likelihood of consecutive rows."""


def bind(coupling: Coupling, columns: Sequence[Column]) -> StateChain:
    """Check that a coupling fits these columns, and return the chain that they form."""
    return coupling._bind(columns)  # noqa: SLF001


def require_columns(given: int, columns: Sequence[Column], what: str) -> None:
    """Refuse a coupling that was written for another number of columns."""
    if given != len(columns):
        raise InvalidModelError(f"There are {len(columns)} columns, but {what} for {given}.")
