"""Components that run side by side and share events. The joint matrix is never built.

`wiring` says who moves when, `spaces` numbers the joint states, and `measures` reads a
distribution over them. This file checks the user's questions, and hands them on.
"""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import expm_multiply

from kronmap.compose.component import Component
from kronmap.compose.long_run import LongRun, solve_long_run
from kronmap.compose.measures import (
    Occupancy,
    TrainOccupancy,
    VectorOccupancy,
    event_density,
    passage_time,
)
from kronmap.compose.simulation import Simulation, simulate
from kronmap.compose.spaces import ListedSpace, ProductSpace
from kronmap.compose.wiring import Wiring, wire, wire_alone
from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.linalg.arrays import (
    Array,
    Numbers,
    Seed,
    numbers,
    real_array,
    whole_number,
)
from kronmap.linalg.markov.solution import SolverInfo
from kronmap.linalg.markov.stationary import StationaryResult, stationary
from kronmap.linalg.markov.transient import transient
from kronmap.linalg.memory import count_text
from kronmap.linalg.operators.operator import Operator
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.process import MAP, RAP

MOST_LISTED = 2_000_000  # Reachable states that are written out as a sparse matrix.


class Composition:
    """What `compose` returns. Measures take `t=` for a time, or several, after the start.

    Attributes:
        components: The parts, as they were given.
        order: The size of the product of their state spaces.
        rates: The rate of each event that is observed.
        markovian: Whether all parts are.

    Examples:
        >>> line = km.compose([km.Component.queue(2, "arrive", "leave")], rates={"arrive": 0.5})
        >>> round(line.time_to({0: 2}).mean(), 6)
        8.0
    """

    def __init__(
        self,
        components: Sequence["Component | Composition"],
        sync: Collection[str] = (),
        rates: Mapping[str, float] | None = None,
        hidden: Collection[str] = (),
    ) -> None:
        self.components = tuple(components)
        self.sync = _names(sync)
        self.hidden = _names(hidden)
        are_parts = all(isinstance(part, Component | Composition) for part in self.components)
        if not self.components or not are_parts:
            raise InvalidModelError(
                "compose needs a list of one or more components or compositions."
            )

        parts = [wiring_of(part) for part in self.components]
        self._wiring = wire(parts, self.sync, rates or {}, self.hidden)
        self._product = ProductSpace(self._wiring)
        self.rates = {name: self._wiring.known_rates.get(name, 1.0) for name in self._wiring.events}
        self.order = self._product.size
        self.markovian = all(leaf.markovian for leaf in self._wiring.leaves)
        self._long_runs: dict[float | None, LongRun] = {}
        self._trains: dict[tuple[str, float | None], tuple[TensorTrain, SolverInfo]] = {}

    def __repr__(self) -> str:
        return (
            f"<Composition of {len(self.components)} components: {count_text(self.order)} states,"
            f" {len(self.rates)} events>"
        )

    def hide(self, *events: str) -> "Composition":
        """Return the model in which these events still happen, but cannot be observed or shared."""
        hidden = (*self.hidden, *events)
        return Composition(self.components, self.sync, self._wiring.given_rates, hidden)

    @property
    def generator(self) -> Operator:
        """The generator, as an operator whose diagonal too is held in factors."""
        return self._product.generator

    def initial(self) -> Array:
        """Return the distribution of the first state."""
        return self._product.initial()

    @cached_property
    def _listed(self) -> ListedSpace:
        """The initial vector and the generator, on the reachable states."""
        space = ListedSpace.within(self._wiring, MOST_LISTED)
        if space is None:
            raise TooLargeError(
                "This needs the reachable states written out, and there are more than"
                f" {MOST_LISTED:,}."
            )
        return space

    def states(self) -> Array:
        """Return the reachable states, as rows, in the order of `to_component` and `to_map`."""
        return np.column_stack([self._listed.states_of(group) for group in self._wiring.groups])

    def to_component(self) -> Component:
        """Write the model out on its reachable states. Events keep their weights, not `rates`."""
        space = self._listed
        events = {name: space.matrix(moves) for name, moves in self._wiring.events.items()}
        return Component(space.initial(), events, space.matrix(self._wiring.local))

    def to_map(self, event: str) -> RAP:
        """Return the instants of an event as a MAP, or as a RAP if the model is not Markovian."""
        moves = self._wiring.moves(event)
        D1 = self._listed.matrix(moves)
        kind = MAP if self.markovian else RAP
        return kind(self._listed.generator - D1, D1, repair=True)

    def stationary(
        self, *, format: str = "array", tol: float | None = None, full_output: bool = False
    ) -> StationaryResult:
        """Return the stationary vector over the product space; the options are `km.stationary`'s.

        States that the start does not lead to have the probability 0.
        """
        x: Array | TensorTrain
        if format == "array":
            occupancy, info = self._long_run(tol)
            x = occupancy.space.to_product(occupancy.vector)
        else:
            x, info = self._train(format, tol)
        if full_output:
            return x, info
        return x

    def _long_run(self, tol: float | None = None) -> LongRun:
        if tol not in self._long_runs:
            self._long_runs[tol] = solve_long_run(self._product, self.markovian, tol)
        return self._long_runs[tol]

    def _train(self, format: str, tol: float | None = None) -> tuple[TensorTrain, SolverInfo]:
        if (format, tol) not in self._trains:
            solution = stationary(self.generator, format=format, tol=tol, full_output=True)
            self._trains[format, tol] = solution
        return self._trains[format, tol]

    def _vectors(self, t: Any) -> list[VectorOccupancy]:
        """Return the distribution at each time; without times, the stationary one."""
        if t is None:
            return [self._long_run().occupancy]
        if self.markovian:
            vectors = transient(self.generator, self.initial(), np.ravel(t))
            return [VectorOccupancy(self._product, x) for x in vectors]
        space = self._listed
        later = (expm_multiply(space.generator.T * time, space.initial()) for time in _times(t))
        return [VectorOccupancy(space, x) for x in later]

    def _occupancies(self, t: Any, format: str) -> Sequence[Occupancy]:
        if format == "array":
            return self._vectors(t)
        if t is not None:
            raise InvalidModelError("Transient measures need format='array'.")
        train, _ = self._train(format)
        return [TrainOccupancy(self._wiring.sizes, train)]

    def throughput(self, event: str, t: Any = None, *, format: str = "array") -> Numbers:
        """Return how often an event happens in a unit of time."""
        moves = self._wiring.moves(event)
        return numbers([x.rate_of(moves) for x in self._occupancies(t, format)], np.shape(t))

    def _group(self, k: int) -> range:
        groups = self._wiring.groups
        if not isinstance(k, int | np.integer) or not -len(groups) <= k < len(groups):
            raise InvalidModelError(
                f"There is no component {k!r}; they are numbered from 0 to {len(groups) - 1}."
            )
        return groups[k]

    def marginal(self, k: int, t: Any = None, *, format: str = "array") -> Array:
        """Return the distribution of the state of component k."""
        group = self._group(k)
        marginals = [x.marginal(group) for x in self._occupancies(t, format)]
        return np.reshape(marginals, (*np.shape(t), -1))

    def reward(
        self, rewards: Mapping[int, ArrayLike] | ArrayLike, t: Any = None, *, format: str = "array"
    ) -> Numbers:
        """Return the mean of a reward on all states, or of the sum of some components' rewards."""
        if not isinstance(rewards, Mapping):
            values = _reward_vector(np.ravel(rewards), self.order)
            return numbers([x.mean_of(values) for x in self._vectors(t)], np.shape(t))
        total = np.zeros(np.shape(t))
        for k, given in rewards.items():
            marginal = self.marginal(k, t, format=format)
            total += marginal @ _reward_vector(given, marginal.shape[-1])
        return numbers(total, np.shape(t))

    def time_to(self, target: Any) -> ME:
        """Return the distribution of the time until a set of states is first reached.

        `target` maps components to their states, which must all hold; or it is a function that
        takes the array of `states()` and returns a mask.
        """
        if callable(target):
            hit = np.asarray(target(self.states()), bool)
        else:
            hit = np.ones(self._listed.size, bool)
            for k, states in target.items():
                hit &= np.isin(self._listed.states_of(self._group(k)), states)
        return passage_time(self._listed, hit, self.markovian)

    def density(self, events: Sequence[str], gaps: ArrayLike) -> float:
        """Return the density of seeing exactly these events from the start, these gaps apart."""
        return event_density(self._listed, events, _times(gaps))

    def simulate(
        self, moves: int = 2_000_000, *, runs: int = 20, rng: Seed = None, executor: Any = None
    ) -> Simulation:
        """Simulate `moves` moves in all, in independent runs, keeping only the components' states.

        `executor` is a `concurrent.futures` executor or a Dask client for the runs.
        """
        if not self.markovian:
            raise InvalidModelError("Only a Markovian model can be simulated.")
        runs = whole_number(runs, "runs", 2)
        length = whole_number(moves, "moves", 10 * runs) // runs
        return simulate(self._wiring, length, runs, rng, executor)


def wiring_of(part: Component | Composition) -> Wiring:
    """Return the leaves and the moves of a component or a composition."""
    if isinstance(part, Component):
        return wire_alone(part)
    return part._wiring  # noqa: SLF001


def listed_space(model: Composition) -> ListedSpace:
    """Return the reachable states of a composition, with its generator on them."""
    return model._listed  # noqa: SLF001


def _reward_vector(values: ArrayLike, states: int) -> Array:
    if np.shape(values) != (states,):
        raise InvalidModelError(
            f"A reward has shape {np.shape(values)}, but there are {states} states."
        )
    return real_array(values, "A reward", 1)


def _names(events: Collection[str]) -> tuple[str, ...]:
    if isinstance(events, str):
        return (events,)
    return tuple(sorted(set(events)))


def _times(t: ArrayLike) -> Array:
    times = real_array(t, "t", 1)
    if times.min() < 0:
        raise InvalidModelError("No time may be negative.")
    return times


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

    Returns:
        The composition. Nothing is solved until a measure is asked for.

    Raises:
        InvalidModelError: No part has one of the events, or two parts give an event different
            rates.

    Examples:
        >>> first = km.Component.queue(5, "arrive", "pass")
        >>> second = km.Component.queue(5, "pass", "leave")
        >>> line = km.compose([first, second], sync=["pass"], rates={"arrive": 0.5})
        >>> line.marginal(1).round(3)
        array([0.514, 0.255, 0.126, 0.062, 0.029, 0.014])
    """
    return Composition(components, sync, rates)
