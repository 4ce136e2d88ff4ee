"""Components that run side by side and share events. The joint matrix is never built."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.compose.component import Component, row_sums
from kronmap.compose.simulation import Simulation, simulate
from kronmap.compose.terms import Move, as_lazy, on_states, reachable_states
from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import Array, Seed, dense, positive_number, real_array, whole_number
from kronmap.linalg.equations.subspaces import invariant_span
from kronmap.linalg.markov.chains import GTH_STATES
from kronmap.linalg.markov.stationary import SolverInfo, iterate, leaving_rates, stationary
from kronmap.linalg.markov.transient import transient
from kronmap.linalg.memory import count_text, require_memory
from kronmap.linalg.operators.operator import Operator
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.process import MAP, RAP

MOST_LISTED = 2_000_000  # Reachable states that are written out as a sparse matrix.


class Composition:
    """What `compose` returns. Measures take `t=` for a time, or several, after the start.

    Attributes:
        components: The parts, as they were given.
        order: The size of the product of their state spaces.
        rates: The rate of each event that is observed.
        markovian: Whether all parts are.
    """

    def __init__(
        self,
        components: Sequence["Component | Composition"],
        sync: Collection[str] = (),
        rates: Mapping[str, float] | None = None,
        hidden: Collection[str] = (),
    ) -> None:
        self.components, self.sync, self.hidden = tuple(components), _names(sync), _names(hidden)
        if not self.components or not all(
            isinstance(c, Component | Composition) for c in self.components
        ):
            raise InvalidModelError(
                "compose needs a list of one or more components or compositions."
            )
        self._leaves: list[Component] = []
        self._groups: list[range] = []
        self._local: list[Move] = []
        self._events: dict[str, list[Move]]
        shares: dict[str, list[list[Move]]] = {}
        self._given_rates = {
            name: positive_number(rate, f"The rate of {name!r}")
            for name, rate in (rates or {}).items()
        }
        self._set_rates = dict(self._given_rates)
        for part in self.components:
            first = len(self._leaves)
            if isinstance(part, Component):
                leaves, events = (
                    [part],
                    {name: [Move(1.0, {0: E})] for name, E in part.events.items()},
                )
                local = [Move(1.0, {0: part.local})] * bool(abs(part.local).sum())
            else:
                leaves, events, local = part._leaves, part._events, part._local
                for name, rate in part._set_rates.items():
                    if (
                        name in events
                        and name not in self._given_rates
                        and self._set_rates.setdefault(name, rate) != rate
                    ):
                        raise InvalidModelError(
                            f"Two parts give the event {name!r} different rates. Give one in rates."
                        )
            self._leaves += leaves
            self._groups.append(range(first, len(self._leaves)))
            self._local += [move.shifted(first) for move in local]
            for name, moves in events.items():
                shares.setdefault(name, []).append([move.shifted(first) for move in moves])
        for name in sorted({*self.sync, *self.hidden, *self._given_rates} - set(shares)):
            raise InvalidModelError(
                f"No component has the event {name!r}; there are {', '.join(shares) or 'none'}."
            )
        self._events = {
            name: _together(parts) if name in self.sync else [m for part in parts for m in part]
            for name, parts in shares.items()
        }
        for name in self.hidden:
            self._local += [
                move.times(self._set_rates.get(name, 1.0)) for move in self._events.pop(name)
            ]
        self.rates = {name: self._set_rates.get(name, 1.0) for name in self._events}
        self._sizes = [leaf.order for leaf in self._leaves]
        self.order, self.markovian = (
            math.prod(self._sizes),
            all(leaf.markovian for leaf in self._leaves),
        )
        self._solved: dict[tuple[str, float | None], tuple[Any, SolverInfo]] = {}

    def __repr__(self) -> str:
        return (
            f"<Composition of {len(self.components)} components: {count_text(self.order)} states,"
            f" {len(self.rates)} events>"
        )

    def hide(self, *events: str) -> "Composition":
        """Return the model in which these events still happen, but cannot be observed or shared."""
        return Composition(self.components, self.sync, self._given_rates, (*self.hidden, *events))

    def _moves(self, event: str) -> list[Move]:
        if event not in self._events:
            raise InvalidModelError(
                f"There is no event {event!r}; there are {', '.join(self._events) or 'none'}."
            )
        return [move.times(self.rates[event]) for move in self._events[event]]

    @cached_property
    def _all_moves(self) -> list[Move]:
        return [*self._local, *(move for event in self._events for move in self._moves(event))]

    @cached_property
    def generator(self) -> Operator:
        """The generator, as an operator whose diagonal too is held in factors."""
        return as_lazy(
            [*self._all_moves, *(move.staying() for move in self._all_moves)], self._sizes
        )

    def initial(self) -> Array:
        """Return the distribution of the first state."""
        require_memory(8 * self.order, "A vector over these states (format='tt' needs none)")
        return reduce(np.kron, (leaf.initial for leaf in self._leaves))

    def _reachable(self, most: int) -> Array | None:
        supports = [np.flatnonzero(leaf.initial) for leaf in self._leaves]
        if math.prod(map(len, supports)) > most or self.order >= 2**62:
            return None
        start = reduce(
            lambda a, b: np.add.outer(a * b[0], b[1]).ravel(),
            zip(self._sizes, supports, strict=True),
            np.zeros(1, np.int64),
        )
        return reachable_states(self._all_moves, self._sizes, start, most)

    @cached_property
    def _states(self) -> Array:
        states = self._reachable(MOST_LISTED)
        if states is None:
            raise TooLargeError(
                "This needs the reachable states written out, and there are more than"
                f" {MOST_LISTED:,}."
            )
        return states

    def _matrix(self, moves: Sequence[Move]) -> Any:
        """Return moves on the reachable states."""
        full, n = on_states(moves, self._sizes, self._states), len(self._states)
        used = full.data != 0
        return sp.csr_array(
            (full.data[used], (full.row[used], np.searchsorted(self._states, full.col[used]))),
            shape=(n, n),
        )

    @cached_property
    def _listed(self) -> tuple[Array, Any]:
        """The initial vector and the generator, on the reachable states."""
        digits, moves = np.unravel_index(self._states, self._sizes), self._matrix(self._all_moves)
        start = np.prod(
            [leaf.initial[d] for leaf, d in zip(self._leaves, digits, strict=True)], axis=0
        )
        moves = moves - sp.diags_array(moves.diagonal())
        return start, moves - sp.diags_array(row_sums(moves))

    def states(self) -> Array:
        """Return the reachable states, as rows, in the order of `to_component` and `to_map`."""
        return np.column_stack(
            np.unravel_index(
                self._states, [math.prod(self._sizes[j] for j in g) for g in self._groups]
            )
        )

    def to_component(self) -> Component:
        """Write the model out on its reachable states. Events keep their weights, not `rates`."""
        events = {name: self._matrix(moves) for name, moves in self._events.items()}
        return Component(self._listed[0], events, self._matrix(self._local))

    def to_map(self, event: str) -> Any:
        """Return the instants of an event as a MAP, or as a RAP if the model is not Markovian."""
        D1 = self._matrix(self._moves(event))
        return (MAP if self.markovian else RAP)(self._listed[1] - D1, D1, repair=True)

    def stationary(
        self, *, format: str = "array", tol: float | None = None, full_output: bool = False
    ) -> Any:
        """Return the stationary vector on the reachable states; see `km.stationary`."""
        if (format, tol) not in self._solved:
            array = format == "array"
            self._solved[format, tol] = (
                self._solve(tol)
                if array
                else stationary(self.generator, format=format, tol=tol, full_output=True)
            )
        return self._solved[format, tol] if full_output else self._solved[format, tol][0]

    def _solve(self, tol: float | None) -> tuple[Array, SolverInfo]:
        require_memory(8 * self.order, "A vector over these states (format='tt' needs none)")
        if self._reachable(GTH_STATES) is not None:
            x, (start, Q) = np.zeros(self.order), self._listed
            x[self._states], info = (
                stationary(Q, full_output=True)
                if self.markovian
                else _signed_stationary(start, dense(Q))
            )
            return x, info
        if not self.markovian:
            raise TooLargeError(
                f"A model that is not Markovian is solved up to {GTH_STATES:,} reachable states."
                " Reduce its parts first."
            )
        Q, origin = self.generator, self.initial() > 0
        return iterate(Q, leaving_rates(Q), None, tol or 1e-12, 20_000, origin)

    def _vectors(self, t: Any) -> Array:
        if t is None:
            return np.asarray(self.stationary()[None])
        if self.markovian:
            return transient(self.generator, self.initial(), np.ravel(t))
        from scipy.sparse.linalg import expm_multiply

        out, (start, Q) = np.zeros((np.size(t), self.order)), self._listed
        out[:, self._states] = [expm_multiply(Q.T * time, start) for time in _times(t)]
        return out

    def throughput(self, event: str, t: Any = None, *, format: str = "array") -> Any:
        """Return how often an event happens in a unit of time."""
        moves = self._moves(event)
        if self._in_train(format, t):
            train = self.stationary(format=format)
            return sum(
                m.weight
                * train.expect(self._on_axes({k: row_sums(M) for k, M in m.matrices.items()}))
                * self._constant(m)
                for m in moves
            )
        return np.reshape(
            [sum(move.rate_under(x, self._sizes) for move in moves) for x in self._vectors(t)],
            np.shape(t),
        )[()]

    def _on_axes(self, by_leaf: Mapping[int, Any]) -> dict[int, Any]:
        """A train has no axis for a component with one state."""
        axes = np.cumsum(np.array(self._sizes) > 1) - 1
        return {int(axes[k]): value for k, value in by_leaf.items() if self._sizes[k] > 1}

    def _constant(self, move: Move) -> float:
        return math.prod(float(M.sum()) for k, M in move.matrices.items() if self._sizes[k] == 1)

    def _in_train(self, format: str, t: Any) -> bool:
        if format != "array" and t is not None:
            raise InvalidModelError("Transient measures need format='array'.")
        return format != "array"

    def _group(self, k: int) -> range:
        if not isinstance(k, int | np.integer) or not -len(self._groups) <= k < len(self._groups):
            raise InvalidModelError(
                f"There is no component {k!r}; they are numbered from 0 to {len(self._groups) - 1}."
            )
        return self._groups[k]

    def marginal(self, k: int, t: Any = None, *, format: str = "array") -> Array:
        """Return the distribution of the state of component k."""
        group = self._group(k)
        if self._in_train(format, t):
            return np.ravel(
                self.stationary(format=format).marginal(list(self._on_axes(dict.fromkeys(group))))
            )
        before, size = (
            math.prod(self._sizes[: group.start]),
            math.prod(self._sizes[group.start : group.stop]),
        )
        return np.asarray(
            self._vectors(t).reshape(np.size(t), before, size, -1).sum(axis=(1, 3))
        ).reshape(*np.shape(t), size)

    def reward(
        self,
        rewards: Mapping[int, ArrayLike] | ArrayLike,
        t: Any = None,
        *,
        format: str = "array",
    ) -> Any:
        """Return the mean of a reward on all states, or of the sum of some components' rewards."""
        if isinstance(rewards, Mapping):
            parts = [(self.marginal(k, t, format=format), values) for k, values in rewards.items()]
        else:
            parts = [(self._vectors(t).reshape(*np.shape(t), -1), np.ravel(rewards))]
        for x, values in parts:
            if np.shape(values) != x.shape[-1:]:
                raise InvalidModelError(
                    f"A reward has shape {np.shape(values)}, but there are {x.shape[-1]} states."
                )
        return sum(x @ real_array(values, "A reward", 1) for x, values in parts)

    def time_to(self, target: Any) -> Any:
        """Return the distribution of the time until a set of states is first reached.

        `target` maps components to their states, which must all hold; or it is a function that
        takes the array of `states()` and returns a mask.
        """
        listed, (start, Q) = self.states(), self._listed
        if callable(target):
            hit = np.asarray(target(listed), bool)
        else:
            hit = np.all(
                [
                    np.isin(listed[:, self._groups.index(self._group(k))], states)
                    for k, states in target.items()
                ],
                axis=0,
            )
        if hit.shape != start.shape or hit.all() or not hit.any():
            raise InvalidModelError(
                "The target must hold some of the reachable states, but not all."
            )
        inside, into = Q[~hit][:, ~hit], row_sums(Q[~hit][:, hit])
        checked = (PH if self.markovian else ME)(start[~hit], inside)
        return checked._trusted(checked.alpha, checked.A, into)

    def density(self, events: Sequence[str], gaps: ArrayLike) -> float:
        """Return the density of seeing exactly these events from the start, these gaps apart."""
        from scipy.sparse.linalg import expm_multiply

        times, (x, Q) = _times(gaps), self._listed
        if len(times) != len(events):
            raise InvalidModelError(f"There are {len(events)} events but {len(times)} gaps.")
        fired = {name: self._matrix(self._moves(name)) for name in {*self._events, *events}}
        silent = sp.csr_array((Q - sum(fired.values())).T)
        for event, time in zip(events, times, strict=True):
            x = expm_multiply(silent * time, x) @ fired[event]
        return float(x.sum())

    def simulate(
        self, moves: int = 2_000_000, *, runs: int = 20, rng: Seed = None, executor: Any = None
    ) -> Simulation:
        """Simulate `moves` moves in all, in independent runs, keeping only the components' states.

        `executor` is a `concurrent.futures` executor or a Dask client for the runs.
        """
        if not self.markovian:
            raise InvalidModelError("Only a Markovian model can be simulated.")
        runs = whole_number(runs, "runs", 2)
        named = {None: self._local} | {name: self._moves(name) for name in self._events}
        return simulate(
            self._leaves,
            self._groups,
            named,
            whole_number(moves, "moves", 10 * runs) // runs,
            runs,
            rng,
            executor,
        )


def _names(events: Collection[str]) -> tuple[str, ...]:
    return (events,) if isinstance(events, str) else tuple(sorted(set(events)))


def _times(t: ArrayLike) -> Array:
    times = real_array(t, "t", 1)
    if times.min() < 0:
        raise InvalidModelError("No time may be negative.")
    return times


def _together(parts: list[list[Move]]) -> list[Move]:
    """Each part takes one of its own ways to fire the event."""
    return [
        Move(math.prod(m.weight for m in ways), {k: M for m in ways for k, M in m.matrices.items()})
        for ways in product(*parts)
    ]


def _signed_stationary(start: Array, Q: Array) -> tuple[Array, SolverInfo]:
    """Solve within the space that the start reaches."""
    span = invariant_span(start[:, None], [Q.T], 1e-12)
    _, values, right = np.linalg.svd(span.T @ Q.T @ span)
    x = span @ right[-1]
    if (len(values) > 1 and values[-2] < 1e-12 * values[0]) or abs(x.sum()) < 1e-12:
        raise InvalidModelError("The generator has no unique stationary vector.")
    x /= x.sum()
    return x, SolverInfo(
        "svd", float(np.abs(x @ Q).sum() / (np.abs(x * np.diag(Q)).sum() or 1.0)), 0
    )


def compose(
    components: Sequence[Component | Composition],
    sync: Collection[str] = (),
    rates: Mapping[str, float] | None = None,
) -> Composition:
    """Run components, or compositions, side by side.

    Args:
        components: The parts; the first is the slowest index of the joint states.
        sync: The events that fire together in all parts that have them, with the product of their
            weights. Any other event fires in one part at a time.
        rates: The rate of each event; by default that from an inner composition, or else 1.
    """
    return Composition(components, sync, rates)
