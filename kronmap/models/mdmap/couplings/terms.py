"""Couplings that draw a term for each column, afresh in every row: product form and tensor train.

The terms do not depend on the exits, so any set of columns is a coupling of the same kind, and
a statistic of two columns needs only those two.

The product form, and its Theorem 2 on projections, are from the MDMAP paper (Blume, Buchholz and
Scherbaum). A stationary start is drawn by going back in time, as in Propp and Wilson (1996).
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, frozen, real_array, square_array
from kronmap.linalg.choices import choices, draw, draw_from
from kronmap.linalg.markov.small_chains import GTH_STATES, small_stationary
from kronmap.linalg.markov.stationary import chain_stationary
from kronmap.linalg.markov.trains.amen import stationary_train
from kronmap.linalg.memory import require_dense
from kronmap.linalg.operators.operator import Operator, kron
from kronmap.linalg.trains.formats import TensorTrain, TrainOperator, added
from kronmap.models.checks import distribution, stochastic
from kronmap.models.mdmap.columns import Column
from kronmap.models.mdmap.couplings.all_pairs import Lumped, all_pairs
from kronmap.models.mdmap.couplings.base import (
    Coupling,
    PortMatrix,
    StateChain,
    Walker,
    require_columns,
)
from kronmap.models.mdmap.couplings.explicit import explicit_chain
from kronmap.models.mdmap.couplings.regime_form import RegimeForm, after_steps
from kronmap_kernels.sampling import Choices, walk_column
from kronmap_kernels.threads import single_blas_thread

_FEW_COLUMNS = 10  # Up to here each pair of columns is solved by elimination.
_MOST_TERMS = 4096  # Paths through a tensor train that are written out as a sum.
_FORGOTTEN = 1e-13  # A column has forgotten its start when all starts agree this closely.
_LONGEST_PAST = 2**12  # Rows that the search for a stationary start goes back.


class ProductForm(Coupling):
    """A coupling: the sum over r of `weights[r]` times the Kronecker product of `factors[r]`.

    Args:
        weights: The probability of each term.
        factors: `factors[r][k]` is a square matrix over the states of column k. The rows of its
            exit states are stochastic; other rows are ignored.

    Raises:
        InvalidModelError: The weights are no probabilities, or a factor is not square.

    Examples:
        >>> fast, slow = [[1, 0], [1, 0]], [[0, 1], [0, 1]]
        >>> both_alike = km.ProductForm([0.5, 0.5], [[fast, fast], [slow, slow]])
        >>> km.MDMAP([np.diag([-4, -1])] * 2, both_alike).correlation().round(3)
        array([[1.   , 0.209],
               [0.209, 1.   ]])
    """

    def __init__(self, weights: ArrayLike, factors: Sequence[Sequence[Matrix]]) -> None:
        self.weights = frozen(distribution(weights, "weights"))
        self.factors = tuple(_matrices(term, f"factors[{r}]") for r, term in enumerate(factors))
        if len(self.factors) != len(self.weights):
            raise InvalidModelError(
                f"There are {len(self.weights)} weights but {len(self.factors)} terms."
            )

    def __repr__(self) -> str:
        return f"product form of rank {len(self.weights)}"

    def _bind(self, columns: Sequence[Column]) -> "TermChain":
        for r, term in enumerate(self.factors):
            require_columns(len(term), columns, f"factors[{r}] has factors")
        moves = []
        for k, column in enumerate(columns):
            named = {f"factors[{r}][{k}]": term[k] for r, term in enumerate(self.factors)}
            moves.append(np.array([_leaving(G, column, name) for name, G in named.items()]))
        links = [self.weights[None], *[np.eye(len(self.weights))] * (len(columns) - 1)]
        return TermChain(columns, links, moves, range(len(columns)))


class TrainForm(Coupling):
    """A tensor-train coupling: the term changes from column to column, as a Markov chain.

    G is the sum over all paths r of the product of `links[j][r[j-1], r[j]]`, times the Kronecker
    product of `factors[j][r[j]]`.

    Args:
        links: Stochastic matrices; `links[0]` has one row.
        factors: `factors[j][r]` is a matrix over the states of a column, as in `ProductForm`.
        order: The column at each place j of the train, if that is not column j.

    Raises:
        InvalidModelError: A link is not stochastic, or does not fit the numbers of terms.

    Examples:
        >>> fast, slow = [[1, 0], [1, 0]], [[0, 1], [0, 1]]
        >>> links = [[[0.5, 0.5]], [[0.9, 0.1], [0.1, 0.9]]]
        >>> mostly_alike = km.TrainForm(links, [[fast, slow]] * 2)
        >>> km.MDMAP([np.diag([-4, -1])] * 2, mostly_alike).correlation().round(3)
        array([[1.   , 0.167],
               [0.167, 1.   ]])
    """

    def __init__(
        self,
        links: Sequence[Matrix],
        factors: Sequence[Sequence[Matrix]],
        *,
        order: Sequence[int] | None = None,
    ) -> None:
        named = [(f"links[{j}]", link) for j, link in enumerate(links)]
        self.links = tuple(frozen(stochastic(real_array(m, name, 2), name)) for name, m in named)
        self.factors = tuple(_matrices(terms, f"factors[{j}]") for j, terms in enumerate(factors))
        self.order = tuple(map(int, range(len(named)) if order is None else order))
        ranks = [1, *map(len, self.factors)]
        if [link.shape for link in self.links] != list(itertools.pairwise(ranks)):
            raise InvalidModelError(f"The links must lead through the numbers of terms {ranks}.")
        if sorted(self.order) != list(range(len(named))):
            raise InvalidModelError(f"order must be a permutation of 0 to {len(named) - 1}.")

    def __repr__(self) -> str:
        return f"tensor train of rank {max(map(len, self.factors))}"

    def _bind(self, columns: Sequence[Column]) -> "TermChain":
        require_columns(len(self.links), columns, "links")
        moves = []
        for column, j in zip(columns, np.argsort(self.order), strict=True):
            named = {f"factors[{j}][{r}]": G for r, G in enumerate(self.factors[j])}
            moves.append(np.array([_leaving(G, column, name) for name, G in named.items()]))
        return TermChain(columns, self.links, moves, self.order)


def _matrices(matrices: Sequence[Matrix], name: str) -> tuple[Array, ...]:
    return tuple(frozen(square_array(G, f"{name}[{i}]")) for i, G in enumerate(matrices))


def _leaving(G: Array, column: Column, name: str) -> Array:
    if len(G) != column.states:
        raise InvalidModelError(
            f"{name} has order {len(G)}, but its column has {column.states} states."
        )
    return np.asarray(stochastic(G[column.exits], name, column.exits))


class TermChain(StateChain):
    """The chain of both forms. `moves[k]` is terms x exits x states; `links` follow `order`."""

    def __init__(
        self,
        columns: Sequence[Column],
        links: Sequence[Array],
        moves: list[Array],
        order: Sequence[int],
    ) -> None:
        super().__init__(columns)
        self.links = links
        self.moves = moves
        self.order = list(order)
        self._place = np.argsort(self.order)
        self._H = [column.port_moments(0) for column in columns]
        self._steps = [G @ H for G, H in zip(moves, self._H, strict=True)]  # From exit to exit.
        self._spans: dict[tuple[int, int], Array] = {}
        self._pairs: dict[tuple[int, int], Array] = {}
        self._shares = [self._span(-1, j)[0] for j in self._place]
        self._mean_moves = [np.tensordot(w, G, 1) for w, G in zip(self._shares, moves, strict=True)]
        self._mean_steps = [G @ H for G, H in zip(self._mean_moves, self._H, strict=True)]
        self._exits = [
            small_stationary(P, f"The coupling of column {k}")
            for k, P in enumerate(self._mean_steps)
        ]

    def _span(self, a: int, b: int) -> Array:
        """Return the distribution of the term at place b, given that at place a < b."""
        known = next((j for j in range(b, a, -1) if (a, j) in self._spans), a)
        for j in range(known + 1, b + 1):
            if j == a + 1:
                self._spans[a, j] = self.links[j]
            else:
                self._spans[a, j] = self._spans[a, j - 1] @ self.links[j]
        return self._spans[a, b]

    def _weights(self, k: int, l: int) -> Array:
        """Return the joint distribution of the terms of two columns."""
        if self._place[k] > self._place[l]:
            return self._weights(l, k).T
        return np.asarray(self._shares[k][:, None] * self._span(self._place[k], self._place[l]))

    @cached_property
    def _lumped(self) -> list[Lumped]:
        return list(map(Lumped.of, self.moves, self._H))

    def _pair(self, k: int, l: int) -> Array:
        if k > l:
            return self._pair(l, k).T
        if (k, l) not in self._pairs:
            weights = self._weights(k, l)
            first, second = self._lumped[k], self._lumped[l]
            a = first.moves @ first.H
            b = second.moves @ second.H
            m = a.shape[1]
            n = b.shape[1]
            name = f"The coupling of columns {k} and {l}"
            if m == 1 or n == 1:  # Then only the other's mean exit matters.
                exits = np.outer(self._exits[k] @ first.groups, self._exits[l] @ second.groups)
            elif m * n <= GTH_STATES:
                P = a.reshape(len(a), -1).T @ weights @ b.reshape(len(b), -1)
                exits = small_stationary(
                    P.reshape(m, m, n, n).swapaxes(1, 2).reshape(m * n, -1), name
                )
            else:
                exits = chain_stationary(self._operator([k, l], self._steps), name)
                exits = first.groups.T @ exits.reshape(len(first.groups), -1) @ second.groups
            later = np.tensordot(weights, exits.reshape(m, n) @ second.moves, 1)
            self._pairs[k, l] = np.tensordot(first.moves, later, ([0, 1], [0, 1]))
        return self._pairs[k, l]

    @cached_property
    def _forgets(self) -> list[bool]:
        """Whether each column's entry is independent of its last exit."""
        return [bool((G[:, :1] == G).all()) for G in self.moves]

    def _paths(self, ks: Sequence[int]) -> tuple[Array, Array]:
        """Return the weights of the joint terms of some columns, and their terms by column."""
        weights = np.ones(1)
        paths = np.zeros((1, 1), np.int64)
        last = -1
        places = self._place[list(ks)]
        for place in np.sort(places):
            joint = weights[:, None] * self._span(last, place)[paths[:, -1]]
            before, term = np.nonzero(joint)
            require_dense(
                [len(term)], "The sum of the joint terms", max(_MOST_TERMS, joint.shape[1])
            )
            weights = joint[before, term]
            paths = np.column_stack([paths[before], term])
            last = place
        return weights, paths[:, 1:][:, np.argsort(np.argsort(places))]

    def _operator(self, ks: Sequence[int], factors: Sequence[Array]) -> Operator:
        terms = (
            weight * kron(*(factors[k][r] for k, r in zip(ks, path, strict=True)))
            for weight, path in zip(*self._paths(ks), strict=True)
        )
        return reduce(lambda a, b: a + b, terms)  # type: ignore[no-any-return]

    def joint(self, ks: Sequence[int]) -> Array:
        if len(ks) == 1:
            return np.asarray(self._exits[ks[0]] @ self._mean_moves[ks[0]])
        if len(ks) == 2:
            return self._pair(*ks)
        shape = [self.columns[k].states for k in ks]
        require_dense(shape, "The joint vector of these columns")
        exits = chain_stationary(self._operator(ks, self._steps), "The coupling")
        return np.asarray(exits @ self._operator(ks, self.moves)).reshape(shape)

    def train(self, tol: float) -> TensorTrain:
        if self.order != sorted(self.order) or len(self.order) < 3:
            return super().train(tol)
        step, enter = (self._train(factors) for factors in (self._steps, self.moves))
        less = [np.eye(len(exits))[None, :, :, None] for exits in self._exits]
        Q = TrainOperator(added([step.cores, [-less[0], *less[1:]]]))
        start = TensorTrain([exits[None, :, None] for exits in self._exits])
        with single_blas_thread():
            exits, _, _ = stationary_train(Q, self._exits, start, 1.0, tol, 60, 150)
            return (exits @ enter).round()

    def _train(self, factors: Sequence[Array]) -> TrainOperator:
        cores = [
            np.einsum("ab,bij->aijb", link, G) for link, G in zip(self.links, factors, strict=True)
        ]
        return TrainOperator([*cores[:-1], cores[-1].sum(axis=3, keepdims=True)])

    def lagged(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        # Once column k has been weighed, column l runs on as a chain of its own.
        if k == l:
            x = self.joint([k]) @ left
        else:
            x = left.sum(axis=2) @ self._pair(k, l) @ self._H[l]
        x = after_steps(x, self._mean_steps[l], lag - 1)
        return np.asarray((x @ self._mean_moves[l] * right).sum(axis=1))

    def next_table(self, k: int, l: int) -> Array:
        now = np.diag(self.joint([k])) if k == l else self._pair(k, l)
        return np.asarray(now @ self._H[l] @ self._mean_moves[l])

    def crosses(self, ports: Sequence[Array], lags: Sequence[int]) -> Array:
        found = None
        vectors = [matrix.sum(axis=1) for matrix in ports]
        if len(ports) > _FEW_COLUMNS and lags:
            shares = [self._shares[k] for k in self.order]
            lumped = [self._lumped[k] for k in self.order]
            functions = [vectors[k] for k in self.order]
            found = all_pairs(self.links, shares, lumped, functions, lags)
        if found is None:
            return super().crosses(ports, lags)
        found = found[:, self._place][:, :, self._place]
        for matrix, lag in zip(found, lags, strict=True):
            for k in range(len(ports) if lag else 0):
                matrix[k, k] = self.lagged(k, k, ports[k][None], vectors[k][None], lag)[0]
        return found

    def _factors(self, k: int) -> Array:
        n = self.columns[k].states
        full = np.zeros((len(self.moves[k]), n, n))
        full[:, self.columns[k].exits] = self.moves[k]
        return full

    def project(self, ks: Sequence[int]) -> Coupling:
        order = np.argsort(self._place[list(ks)])
        places = [-1, *self._place[list(ks)][order]]
        links = [self._span(a, b) for a, b in itertools.pairwise(places)]
        factors = [self._factors(k) for k in ks]
        if all(np.array_equal(link, np.eye(links[0].size)) for link in links[1:]):
            return ProductForm(links[0][0], list(zip(*factors, strict=True)))
        return TrainForm(links, [list(factors[i]) for i in order], order=order.tolist())

    def aggregate(self) -> Coupling:
        return self.project(range(len(self.moves)))  # There is no memory (Theorem 2).

    def on_ports(self) -> PortMatrix:
        entries = [np.flatnonzero(G.any(axis=(0, 1))) for G in self.moves]
        require_dense([math.prod(map(len, entries))], "A vector over the joint ports", 2**24)
        moves = [G[:, :, used] for G, used in zip(self.moves, entries, strict=True)]
        ports = self._operator(range(len(moves)), moves).to_sparse()
        return PortMatrix(ports, entries, 1)

    def loglik(self, rows: Array) -> float:
        if not all(self._forgets):
            return explicit_chain(self).loglik(rows)
        total = 0.0  # Rows are independent, and the terms are a hidden chain along each.
        for part in np.array_split(rows, -(-len(rows) // 4096)):
            belief = np.ones((len(part), 1))
            for link, k in zip(self.links, self.order, strict=True):
                densities, log_scale = self.columns[k].state_densities(
                    np.ascontiguousarray(part[:, k])
                )
                belief = belief @ link * (densities @ self.moves[k][:, 0].T)
                size = belief.sum(axis=1)
                if not size.all():
                    return -np.inf
                belief /= size[:, None]
                total += (log_scale + np.log(size)).sum()
        return float(total)

    def as_regimes(self) -> RegimeForm | None:
        if not all(self._forgets):
            return explicit_chain(self).as_regimes()
        weights, paths = self._paths(range(len(self.moves)))
        mixes = [G[terms, 0] for G, terms in zip(self.moves, paths.T, strict=True)]
        return RegimeForm(np.tile(weights, (len(weights), 1)), mixes)

    @cached_property
    def _link_tables(self) -> list[Choices]:
        return [choices(link) for link in self.links]

    @cached_property
    def _column_tables(self) -> list[tuple[Choices, Choices]]:
        """For each column: its entry given (term, last exit), and its exit given the entry."""
        flat = [G.reshape(-1, G.shape[2]) for G in self.moves]
        return [(choices(G), choices(H)) for G, H in zip(flat, self._H, strict=True)]

    def _draw_terms(self, n: int, rng: np.random.Generator) -> list[Array]:
        terms = [np.zeros(n, np.int64)]
        for table in self._link_tables:
            terms.append(draw(table, terms[-1], rng))
        return [terms[place + 1] for place in self._place]

    def _stationary_exits(self, rng: np.random.Generator) -> list[int]:
        """Draw the joint exits exactly, by going back until each column forgets its start.

        Given the past terms, columns are independent. Only those that never forget, such as
        periodic ones, need their joint stationary vector.
        """
        products = [np.eye(len(exits)) for exits in self._exits]
        waiting = list(range(len(products)))
        depth = 0
        while waiting and depth < _LONGEST_PAST:
            terms = self._draw_terms(32, rng)
            depth = depth + 32
            for k in waiting:
                products[k] = reduce(
                    lambda later, step: step @ later, self._steps[k][terms[k]], products[k]
                )
            waiting = [k for k in waiting if np.ptp(products[k], axis=0).max() > _FORGOTTEN]
        starts = np.zeros(len(products), np.int64)
        if waiting:
            shape = [len(products[k]) for k in waiting]
            require_dense(shape, "The joint start of the columns that mix slowly or not at all")
            joint = chain_stationary(self._operator(waiting, self._steps), "The coupling")
            starts[waiting] = np.unravel_index(draw_from(joint, 1, rng)[0], shape)
        return [
            int(draw_from(P[start], 1, rng)[0]) for P, start in zip(products, starts, strict=True)
        ]

    def walker(self, rng: np.random.Generator) -> Walker:
        last = self._stationary_exits(rng)

        def walk(n: int) -> list[tuple[Array, Array | None]]:
            out: list[tuple[Array, Array | None]] = []
            for k, terms in enumerate(self._draw_terms(n, rng)):
                ports = np.empty((2, n), np.int64)
                tables = self._column_tables[k]
                walk_column(*tables, terms, len(self._exits[k]), last[k], rng.random((2, n)), ports)
                last[k] = int(ports[1, -1])
                out.append((ports[0], ports[1]))
            return out

        return walk
