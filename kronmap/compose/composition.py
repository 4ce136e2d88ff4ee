"""Components that run side by side and share events. The joint matrix is never built.

`wiring` says who moves when, `spaces` numbers the joint states, and `measures` reads a
distribution over them. This file checks the user's questions, and hands them on.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import expm_multiply

from kronmap.compose.component import Component
from kronmap.compose.dependence import Depends, factors_of
from kronmap.compose.long_run import SignedLongRun, best_space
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
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import (
    Array,
    Numbers,
    Seed,
    frozen,
    numbers,
    real_array,
    whole_number,
)
from kronmap.linalg.markov.long_run import LongRun
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.stationary import StationaryResult, settings_of
from kronmap.linalg.markov.trains.solver import MOST_RANK, TrainSolution, solve_in_train_form
from kronmap.linalg.markov.transient.question import Question
from kronmap.linalg.markov.transient.solver import transient_figures
from kronmap.linalg.memory import count_text, require_dense
from kronmap.linalg.operators.operator import Operator
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.process import MAP, RAP

_RAREST = 1e-14  # A smaller probability of a transient marginal may lose its digits.


class Composition:
    """The joint chain of some components. Measures take `t=` for times after the start.

    Attributes:
        components: The parts, as they were given.
        order: The size of the product of their state spaces.
        rates: The rate of each event that is observed.
        depends: For an event, the table of factors on each tuple of components.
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
        *,
        depends: Depends | None = None,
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
        factors = factors_of(depends or {}, [part.order for part in self.components])
        self.depends: dict[str, dict[tuple[int, ...], Array]] = {}
        for event, numbered, values in factors:
            own = self.depends.setdefault(event, {})
            own[numbered] = frozen(own.get(numbered, 1.0) * values)
        self._wiring = wire(parts, self.sync, rates or {}, self.hidden, factors)
        self._product = ProductSpace(self._wiring)
        self.rates = {name: self._wiring.known_rates.get(name, 1.0) for name in self._wiring.events}
        self.order: int = self._product.size
        self.markovian = all(leaf.markovian for leaf in self._wiring.leaves)
        self._long_runs: dict[SolverSettings, LongRun] = {}
        self._trains: dict[SolverSettings, TrainSolution] = {}

    def __repr__(self) -> str:
        return (
            f"<Composition of {len(self.components)} components: {count_text(self.order)} states,"
            f" {len(self.rates)} events>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model without its solutions."""
        arguments = self.components, self.sync, self._wiring.given_rates, self.hidden
        return partial(Composition, depends=self.depends), arguments

    def hide(self, *events: str) -> "Composition":
        """Return the model in which these events still happen, but cannot be observed or shared."""
        hidden = (*self.hidden, *events)
        rates = self._wiring.given_rates
        return Composition(self.components, self.sync, rates, hidden, depends=self.depends)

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
        if isinstance(space := vars(self).get("_space"), ListedSpace):
            return space
        return ListedSpace(self._wiring)

    @cached_property
    def _space(self) -> ProductSpace | ListedSpace:
        return best_space(self._wiring) if self.markovian else self._listed

    def explain(self) -> str:
        """Say on which states the model is solved, how the generator is held there, and why."""
        return self._space.explain()

    def states(self) -> Array:
        """Return the reachable states, as rows, in the order of `to_component` and `to_map`."""
        return np.column_stack([self._listed.states_of(group) for group in self._wiring.groups])

    def to_component(self) -> Component:
        """Write the model out on its reachable states. Events keep their weights, not `rates`."""
        space = self._listed
        events = {name: space.fired(name) / rate for name, rate in self.rates.items()}
        return Component(space.initial(), events, space.fired(None))

    def to_map(self, event: str) -> RAP:
        """Return the instants of an event as a MAP, or as a RAP if the model is not Markovian."""
        self._wiring.require_event(event)
        D1 = self._listed.fired(event)
        kind = MAP if self.markovian else RAP
        return kind(self._listed.generator - D1, D1, repair=True)

    def stationary(
        self,
        *,
        format: str = "array",
        tol: float | None = None,
        method: str | None = None,
        full_output: bool = False,
    ) -> StationaryResult:
        """Return the long-run vector over the product space; the options are `km.stationary`'s.

        It is the limit from the start, also where there are several closed classes. The array is
        read-only.
        """
        settings = settings_of(format, tol, method=method)
        if format == "array":
            self._product.require_vector()
            x, info, _ = self._long_run(settings).solution()
            x = frozen(self._space.to_product(self._space.in_order(x)))
            return (x, info) if full_output else x
        train = self._train(settings)
        train.warn_if_unsure(train.info.error, "Some marginal probabilities")
        return (train.vector, train.info) if full_output else train.vector

    def _long_run(self, settings: SolverSettings) -> LongRun:
        if settings not in self._long_runs and self.markovian:
            self._long_runs[settings] = LongRun(self._space.chain, settings)
        elif settings not in self._long_runs:
            self._long_runs[settings] = SignedLongRun(self._wiring)
        return self._long_runs[settings]

    def _train(self, settings: SolverSettings) -> TrainSolution:
        if settings not in self._trains:
            train = solve_in_train_form(self.generator, settings, MOST_RANK, self.stationary)
            self._trains[settings] = train
        return self._trains[settings]

    def _occupancy(self, x: Array) -> VectorOccupancy:
        return VectorOccupancy(self._space, self._space.in_order(x))

    def _occupancies(self, t: Any, format: str) -> Sequence[Occupancy]:
        """Return the distribution at each time; without times, the stationary one."""
        settings = settings_of(format)
        if format == "tt":
            if t is not None:
                raise InvalidModelError("Transient measures need format='array'.")
            return [TrainOccupancy(self._wiring.sizes, self._train(settings))]
        if t is None:
            return [self._occupancy(self._long_run(settings).solution().vector)]
        space = self._space
        vectors = (expm_multiply(space.generator.T * time, space.initial()) for time in _times(t))
        return [VectorOccupancy(space, x) for x in vectors]

    def _measure(self, of: Callable[[Any], float], largest: float, t: Any, format: str) -> Numbers:
        """Take the mean of a function of the state, which is at most `largest`."""
        if format != "array" or not self.markovian:
            return numbers([of(x) for x in self._occupancies(t, format)], np.shape(t))

        def mean(x: Array) -> float:
            return of(self._occupancy(x))

        if t is not None:
            values = transient_figures(self._space.chain, Question(_times(t), mean, largest))
            return numbers(values, np.shape(t))
        return numbers([self._long_run(settings_of(format)).figure(mean, largest)], ())

    def throughput(self, event: str, t: Any = None, *, format: str = "array") -> Numbers:
        """Return how often an event happens in a unit of time."""
        moves = self._wiring.moves(event)
        largest = sum(move.highest_rate() for move in moves)
        return self._measure(lambda x: x.rate_of(moves), largest, t, format)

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
        if t is not None and format == "array" and self.markovian:
            question = Question(_times(t), lambda x: self._occupancy(x).marginal(group))
            marginals = list(transient_figures(self._space.chain, question, _RAREST).clip(min=0))
        else:
            marginals = [x.marginal(group) for x in self._occupancies(t, format)]
        return np.reshape(marginals, (*np.shape(t), -1))

    def reward(self, rewards: Any, t: Any = None, *, format: str = "array") -> Numbers:
        """Return the mean of a reward on all states, or of the sum of some components' rewards.

        `rewards` has a value for each state of the product, or is a function of the array of
        `states()`. Or it maps components to values, or to functions of their own states. A mask
        counts as 1 and 0, so its mean is a probability.
        """
        if callable(rewards):
            values = _per_state(rewards(self.states()), self._listed.size, "A reward")
            largest = float(abs(values).max())
            return self._measure(partial(self._mean_on_list, values), largest, t, "array")
        if not isinstance(rewards, Mapping):
            values = _per_state(np.ravel(rewards), self.order, "A reward")
            return self._measure(lambda x: x.mean_of(values), np.abs(values).max(), t, "array")
        by_group: dict[range, Array] = {}
        for k, given in rewards.items():
            group = self._group(k)
            own = _per_state(self._tabulated(k, given), self._size_of(group), "A reward")
            by_group[group] = by_group.get(group, 0) + own
        largest = sum(np.abs(values).max() for values in by_group.values())
        return self._measure(lambda x: x.reward(by_group), largest, t, format)

    def _mean_on_list(self, values: Array, x: VectorOccupancy) -> float:
        """Return the mean of a value for each of `states()`."""
        if isinstance(x.space, ListedSpace):
            return float(x.vector @ values)
        return x.mean_of(self._listed.to_product(values))

    def _size_of(self, group: range) -> int:
        return math.prod(self._wiring.sizes[group.start : group.stop])

    def _tabulated(self, k: int, given: Any) -> Any:
        """Return what was given for component k; for a function, its value in each state."""
        size = self._size_of(self._group(k))
        require_dense([size], f"A list of the states of component {k}")
        return given(np.arange(size)) if callable(given) else given

    def time_to(self, target: Any) -> ME:
        """Return the distribution of the time until a set of states is first reached.

        `target` maps components to their states, which must all hold: as numbers, as a mask, or as
        a function of the states that gives a mask. Or it is a mask of the product's states, or a
        function that takes the array of `states()` and returns a mask. The result's phases are the
        states that can come before the target.
        """
        if callable(target):
            hit = np.asarray(target(self.states()), bool)
            return passage_time(self._listed, hit, self.markovian)
        if not isinstance(target, Mapping):
            self._product.require_vector()
            hit = self._listed.from_product(_mask(np.ravel(target), self.order, "The target"))
            return passage_time(self._listed, hit, self.markovian)
        masks: dict[range, Array] = {}
        for k, given in target.items():
            group = self._group(k)
            states = np.asarray(self._tabulated(k, given), bool if callable(given) else None)
            own = _mask(states, self._size_of(group), f"The target of component {k}")
            masks[group] = masks.get(group, True) & own
        space = ListedSpace(self._wiring, stops=masks)
        hit = np.ones(space.size, bool)
        for group, mask in masks.items():
            hit &= mask[space.states_of(group)]
        return passage_time(space, hit, self.markovian)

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


def _per_state(values: ArrayLike, states: int, name: str) -> Array:
    if np.shape(values) != (states,):
        raise InvalidModelError(
            f"{name} has shape {np.shape(values)}, but there are {states} states."
        )
    return real_array(values, name, 1)


def _mask(given: Array, states: int, name: str) -> Array:
    """Return the mask of the states that a mask, or their numbers, give."""
    if given.dtype == bool:
        return np.asarray(_per_state(given, states, name) != 0)
    if given.dtype == object and given.ndim == 0:  # A set.
        given = np.array(list(given.item()))
    return np.isin(np.arange(states), given)


def _names(events: Collection[str]) -> tuple[str, ...]:
    if isinstance(events, str):
        return (events,)
    return tuple(sorted(set(events)))


def _times(t: ArrayLike) -> Array:
    times = real_array(np.ravel(t), "t", 1)
    if times.min() < 0:
        raise InvalidModelError("No time may be negative.")
    return times


def compose(
    components: Sequence[Component | Composition],
    sync: Collection[str] = (),
    rates: Mapping[str, float] | None = None,
    *,
    depends: Depends | None = None,
) -> Composition:
    """Run components, or compositions, side by side.

    Args:
        components: The parts; the first is the slowest index of the joint states.
        sync: The events that fire together in all parts that have them, with the product of their
            weights. Any other event fires in one part at a time.
        rates: The rate of each event; by default that from an inner composition, or else 1.
        depends: For an event, `{k: factors}` multiplies its rate by `factors[s]` while component k
            is in state s. A factor of 0 is a guard. The key may be a tuple of components, with an
            axis for each. A function of the arrays of their states stands for its table.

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
    return Composition(components, sync, rates, depends=depends)
