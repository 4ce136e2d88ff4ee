"""The columns of a fit of factors as arrays of one size, and the factors on them.

Axes: K columns, x exits, R terms, n ports. Ports and exits are split into copies until all columns
have equally many. Exits may be merged; the factors then treat those of a group alike.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kronmap.fitting.couplings.factored.plans import Margins
from kronmap.fitting.couplings.goals import SCORE
from kronmap.fitting.couplings.ports import Ports, best_cuts
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.models.mdmap.couplings.base import Coupling
from kronmap.models.mdmap.couplings.terms import ProductForm, TrainForm

_RESTART = 1e-6  # The share of rows that forget their exit, so that no column gets stuck.


class Terms(NamedTuple):
    """A product form or a train.

    Attributes:
        factors: (K, x, R, n), the distribution of the port after each exit, under each term.
        shares: (K, R), the distribution of each column's term.
        links: For a train, (K, R, R): the distribution of a term, given the one before.
    """

    factors: Array
    shares: Array
    links: Array | None = None

    @property
    def rank(self) -> int:
        """The number of terms."""
        return int(self.shares.shape[1])


def _splitter(count: int, size: int) -> Array:
    """Return the stochastic matrix that splits `count` things evenly into `size` copies."""
    copies = np.eye(count)[:, np.arange(size) % count]
    return np.asarray(copies / copies.sum(axis=1, keepdims=True))


def _merged_exits(ports: Ports, most: int) -> Array:
    """Map the exits in use to at most `most` groups, of exits that follow similar values."""
    leaving = ports.weights @ ports.H
    used = np.flatnonzero(leaving > 0)
    if len(used) <= most:
        return np.asarray(np.eye(len(leaving))[:, used])
    scores = (ports.weights * ports.scores) @ ports.H[:, used] / leaving[used]
    order = np.argsort(scores)
    cuts = best_cuts(scores[order], leaving[used][order], most)
    groups = [group for group in np.split(used[order], cuts) if len(group)]
    return np.column_stack([np.isin(np.arange(len(leaving)), group) for group in groups]) * 1.0


class ColumnLayout:
    """The columns, with at most `most_exits` exits each.

    Args:
        functions: For each column, its functions as ports x exits matrices.
        kept: For each column, the flows from exits to ports that its own MAP must keep.

    Attributes:
        weights: (K, n), the distribution of the ports.
        H: (K, n, x), the chance of each exit from each port.
        leaving: (K, x), the distribution of the exits.
        functions: (K, F, n), the mean of each function from each port.
        by_exit: (K, F, x), the part of each function's mean that ends by each exit.
    """

    def __init__(
        self,
        ports: Sequence[Ports],
        functions: Sequence[Array],
        most_exits: int,
        kept: Sequence[Array] | None = None,
    ) -> None:
        self.ports = ports
        merges = [_merged_exits(own, most_exits) for own in ports]
        K = len(ports)
        n = max(len(own.weights) for own in ports)
        x = max(merge.shape[1] for merge in merges)
        splits = [_splitter(len(own.weights), n) for own in ports]
        self._exits = [merge @ _splitter(merge.shape[1], x) for merge in merges]
        self.copies = [(split.T > 0) * 1.0 for split in splits]

        self.weights = np.empty((K, n))
        self.H = np.empty((K, n, x))
        matrices = np.zeros((K, max(map(len, functions)), n, x))
        for k, own in enumerate(ports):
            self.weights[k] = own.weights @ splits[k]
            self.H[k] = self.copies[k] @ own.H @ self._exits[k]
            matrices[k, : len(functions[k])] = self.copies[k] @ functions[k] @ self._exits[k]
        self.functions = matrices.sum(axis=3)
        self.by_exit = np.vecmat(self.weights[:, None], matrices)
        self.leaving = np.vecmat(self.weights, self.H)
        self.kept = None
        if kept is not None:
            self.kept = np.array([self._exits[k].T @ kept[k] @ splits[k] for k in range(K)])

    @property
    def scores(self) -> Array:
        """(K, n), the standardised mean of each port."""
        return self.functions[:, SCORE]

    def margins(self, k: int, shares: Array) -> Margins:
        """Return what the flows from (exit, term) to port must sum to, for an exact marginal."""
        cells = np.outer(self.leaving[k], shares)
        if self.kept is None:
            return Margins(cells.reshape(1, -1), self.weights[k : k + 1], self.weights[k])
        return Margins(cells, self.kept[k], self.weights[k])

    def exact(self, factors: Array, shares: Array) -> Array:
        """Return stochastic factors near some numbers, under which the marginals are exact."""
        flows = factors * self.leaving[:, :, None, None] * shares[:, None, :, None]
        for k, own in enumerate(flows):
            flows[k] = self.margins(k, shares[k]).rounded(own)
        return np.asarray(flows / flows.sum(axis=3, keepdims=True))

    def coupling(self, terms: Terms) -> Coupling:
        """Return the coupling, on the columns' own states."""
        entries = terms.rank * sum(own.column.states**2 for own in self.ports)
        require_memory(3 * 8 * entries, "The factors of these columns")
        mixed = terms.factors
        if mixed.shape[1] > 1 and self.kept is None:
            mixed = (1 - _RESTART) * mixed + _RESTART * self.weights[:, None, None]
        factors = []
        for G, own, exits, copies in zip(
            mixed.swapaxes(1, 2), self.ports, self._exits, self.copies, strict=True
        ):
            full = np.zeros((len(G), own.column.states, own.column.states))
            is_used = exits.any(axis=1)[:, None]
            fitted = exits @ G @ copies @ own.mixes
            full[:, own.column.exits] = np.where(is_used, fitted, own.weights @ own.mixes)
            factors.append(list(full))
        if terms.links is None:
            return ProductForm(terms.shares[0], list(zip(*factors, strict=True)))
        return TrainForm([terms.shares[:1], *terms.links[1:]], factors)
