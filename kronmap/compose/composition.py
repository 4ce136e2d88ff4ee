"""Components that run side by side and share events. The joint matrix is never built.

`wiring` says who moves when, `spaces` numbers the joint states, and `solving` and `trains` find the
figures. This file checks the user's questions, and hands them on.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from kronmap.compose.component import Component
from kronmap.compose.dependence import Depends, factors_of
from kronmap.compose.events import event_density, passage_time
from kronmap.compose.measures import Mean, Rewards, StateRewards, Throughput
from kronmap.compose.simulation import Simulation, simulate
from kronmap.compose.solving import Solver
from kronmap.compose.spaces.base import StateSpace
from kronmap.compose.spaces.listed import ListedSpace
from kronmap.compose.spaces.product import ProductSpace
from kronmap.compose.trains import TrainSolver
from kronmap.compose.wiring import Wiring, wire, wire_alone
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Numbers, Seed, frozen, numbers, real_array, whole_number
from kronmap.linalg.markov.sensitivity import Sensitivities, mended
from kronmap.linalg.markov.stationary import StationaryResult, settings_of
from kronmap.linalg.memory import count_text, require_dense
from kronmap.linalg.operators.operator import Operator
from kronmap.models.distributions.phase_type import ME
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.processes.process import MAP, RAP

Part: TypeAlias = "Component | Composition | MDMAP"
Parts: TypeAlias = Sequence[Part] | Mapping[str, Part]


class Composition:
    """The joint chain of some components. Measures take `t=` for times after the start.

    Wherever a method takes a component, it takes its place or its name.

    Attributes:
        components: The parts.
        names: Their names, if they were given any.
        order: The size of the product of their state spaces.
        rates: The rate of each observed event that takes time; under a clock, its mean.
        immediate: The weight of each event that was made immediate here.
        depends: For an event, the table of factors on each tuple of components.
        markovian: Whether all parts are.

    Examples:
        >>> line = km.compose([km.Component.queue(2, "arrive", "leave")], rates={"arrive": 0.5})
        >>> round(line.time_to({0: 2}).mean(), 6)
        8.0
    """

    def __init__(
        self,
        components: Parts,
        sync: Collection[str] = (),
        rates: Mapping[str, Any] | None = None,
        hidden: Collection[str] = (),
        *,
        depends: Depends | None = None,
        immediate: Mapping[str, float] | None = None,
    ) -> None:
        self.names = tuple(components) if isinstance(components, Mapping) else ()
        given = components.values() if isinstance(components, Mapping) else components
        self.components = tuple(
            Component.from_columns(own) if isinstance(own, MDMAP) else own for own in given
        )
        self.sync = _names(sync)
        self.hidden = _names(hidden)
        are_parts = all(isinstance(part, Component | Composition) for part in self.components)
        if not (self.components and are_parts and all(isinstance(own, str) for own in self.names)):
            raise InvalidModelError(
                "compose needs a list of one or more components or compositions, or a mapping from"
                " names to them."
            )

        parts = [wiring_of(part) for part in self.components]
        factors = factors_of(depends or {}, [math.prod(part.sizes) for part in parts], self.names)
        self.depends: dict[str, dict[tuple[int, ...], Array]] = {}
        for event, numbered, values in factors:
            own = self.depends.setdefault(event, {})
            own[numbered] = frozen(own.get(numbered, 1.0) * values)
        self._given_rates = dict(rates or {})
        self._wiring = wiring = wire(
            parts, self.sync, self._given_rates, self.hidden, factors, immediate
        )
        self.immediate = {name: float(weight) for name, weight in (immediate or {}).items()}
        self.rates = wiring.timed_rates
        self.order = wiring.size_of(range(len(wiring.leaves)))
        self.markovian = wiring.is_markovian
        if not self.markovian and (wiring.has_immediate or wiring.is_varying):
            raise InvalidModelError("Immediate events, and rates that vary, need Markovian parts.")
        self._solver = Solver(wiring)

    def __repr__(self) -> str:
        return (
            f"<Composition of {len(self.components)} components: {count_text(self.order)} states,"
            f" {len(self._wiring.events)} events>"
        )

    def _like(self, rates: Mapping[str, Any], hidden: Collection[str]) -> partial["Composition"]:
        parts = dict(zip(self.names, self.components, strict=False)) or self.components
        others: dict[str, Any] = {"depends": self.depends, "immediate": self.immediate}
        return partial(
            Composition, parts, self.sync, self._given_rates | dict(rates), hidden, **others
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the model without its solutions."""
        return self._like({}, self.hidden), ()

    def hide(self, *events: str) -> "Composition":
        """Return the model in which these events still happen, but cannot be observed or shared."""
        return self._like({}, (*self.hidden, *events))()

    def with_rates(self, rates: Mapping[str, Any]) -> "Composition":
        """Return the model with other rates for some events.

        It keeps the states that have been found, and starts from the last few solutions. So in a
        sweep or a search, make each model from the one before.
        """
        for event in rates:
            self._wiring.require_timed(event)
        other = self._like(rates, self.hidden)()
        vars(other)["_solver"] = self._solver.with_rates(wiring_of(other))
        return other

    def _require_constant(self, what: str, *, timed: bool = False) -> None:
        if self._wiring.is_varying or (timed and self._wiring.has_immediate):
            cause = "rates that vary in time" if self._wiring.is_varying else "immediate events"
            raise InvalidModelError(f"A model with {cause} has no {what}.")

    @cached_property
    def generator(self) -> Operator:
        """The generator, as an operator whose diagonal too is held in factors."""
        self._require_constant("generator in factors", timed=True)
        return ProductSpace(self._wiring).generator

    def initial(self) -> Array:
        """Return the distribution of the first state."""
        return ProductSpace(self._wiring).initial()

    def explain(self) -> str:
        """Say on which states the model is solved, how the generator is held there, and why."""
        return self._solver.space.explain()

    def states(self) -> Array:
        """Return the reachable states, as rows, in the order of `to_component` and `to_map`."""
        listed = self._solver.listed
        return np.column_stack([listed.states_of(own)[listed.order] for own in self._wiring.groups])

    def to_component(self) -> Component:
        """Write the model out on its reachable states. Events keep their weights, not `rates`."""
        space = listed_space(self)
        events = {name: space.fired(name) / rate for name, rate in self.rates.items()}
        return Component(space.initial(), events, space.fired(None))

    def to_map(self, event: str) -> RAP:
        """Return the instants of an event as a MAP, or as a RAP if the model is not Markovian."""
        self._wiring.require_timed(event)
        space = listed_space(self)
        D1 = space.fired(event)
        kind = MAP if self.markovian else RAP
        return kind(space.generator - D1, D1, repair=True)

    @cached_property
    def _trains(self) -> TrainSolver:
        return TrainSolver(self._wiring)

    def _solver_for(self, format: str) -> Solver | TrainSolver:
        settings_of(format)
        return self._trains if format == "tt" else self._solver

    def stationary(
        self,
        *,
        format: str = "array",
        tol: float | None = None,
        method: str | None = None,
        full_output: bool = False,
    ) -> StationaryResult:
        """Return the long-run vector over the product space; the options are `km.stationary`'s.

        It is the limit from the start, also where there are several closed classes. Under a clock
        it is the mean over a cycle. The array is read-only.
        """
        settings = settings_of(format, tol, method=method)
        if format == "array":
            ProductSpace(self._wiring).require_vector()
            x, info, _ = self._solver.solution(settings)
            x = frozen(self._solver.space.to_product(x))
            return (x, info) if full_output else x
        train = self._trains.solution(settings)
        train.warn_if_unsure(train.info.error, "Some marginal probabilities")
        return (train.vector, train.info) if full_output else train.vector

    def throughput(
        self, event: str, t: Any = None, *, accumulated: bool = False, format: str = "array"
    ) -> Numbers:
        """Return how often an event happens in a unit of time; if `accumulated`, from 0 to t."""
        self._wiring.require_event(event)
        found = self._solver_for(format).mean(
            Throughput(event), _times(t, accumulated), accumulated
        )
        return numbers(np.maximum(found, 0) if self.markovian else found, np.shape(t))

    def reward(
        self, rewards: Any, t: Any = None, *, accumulated: bool = False, format: str = "array"
    ) -> Numbers:
        """Return the mean of a reward on all states, or of the sum of some components' rewards.

        `rewards` has a value for each state of the product, or is a function of the array of
        `states()`. Or it maps components to values, or to functions of their own states. A mask
        counts as 1 and 0, so its mean is a probability. `accumulated` integrates from 0 to t.
        """
        solver = self._solver_for(format if isinstance(rewards, Mapping) else "array")
        found = solver.mean(self._rewards(rewards), _times(t, accumulated), accumulated)
        return numbers(found, np.shape(t))

    def marginal(self, k: int | str, t: Any = None, *, format: str = "array") -> Array:
        """Return the distribution of the state of component k."""
        found = self._solver_for(format).marginal(self._group(k), _times(t))
        return np.reshape(found, (*np.shape(t), -1))

    def sensitivity(
        self,
        measure: Any = None,
        t: float | None = None,
        *,
        accumulated: bool = False,
        until: Any = None,
        format: str = "array",
    ) -> Sensitivities:
        """Return a figure's derivative by the rate of each event, all from one further solve.

        `measure` is an event, as for `throughput`, or what `reward` takes. With `until`, a target
        of `time_to`, the figure is what is earned until then; without a measure, the mean time.
        """
        self._require_constant("sensitivities")
        if not self.markovian or np.ndim(np.asarray(t)) or (measure is None and until is None):
            raise InvalidModelError(
                "sensitivity needs a Markovian model, a measure and at most one time."
            )
        if isinstance(measure, str):
            self._wiring.require_event(measure)
        mean = Throughput(measure) if isinstance(measure, str) else self._rewards(measure)
        times = _times(t, accumulated)
        if until is not None and (t is not None or format != "array"):
            raise InvalidModelError("until= takes no time t, and needs format='array'.")
        if until is not None:
            return self._solver.until(mean, *self._target(until))

        def figure(event: str, rate: float) -> float:
            other = self.with_rates({event: rate})
            of = other.throughput if isinstance(measure, str) else other.reward
            return float(of(measure, t, accumulated=accumulated))

        time = None if times is None else float(times[0])
        found = self._solver_for(format).sensitivities(mean, time, accumulated)
        return mended(found, self._wiring.timed_rates, figure) if format == "array" else found

    def _group(self, k: int | str) -> range:
        groups = self._wiring.groups
        if isinstance(k, str) and k in self.names:
            return groups[self.names.index(k)]
        if not isinstance(k, int | np.integer) or not -len(groups) <= k < len(groups):
            names = f", and named {', '.join(self.names)}" if self.names else ""
            raise InvalidModelError(
                f"There is no component {k!r}; they are numbered 0 to {len(groups) - 1}{names}."
            )
        return groups[k]

    def _rewards(self, rewards: Any) -> Mean:
        """Check what `reward` takes. None earns the time itself."""
        if rewards is None:
            return StateRewards(lambda space: space.flat(1.0))
        if callable(rewards):
            values = _per_state(rewards(self.states()), self._solver.listed.size, "A reward")
            return StateRewards(partial(self._on_space, values))
        if not isinstance(rewards, Mapping):
            values = _per_state(np.ravel(rewards), self.order, "A reward")
            return StateRewards(lambda space: space.from_product(values))
        by_group: dict[range, Array] = {}
        for k, given in rewards.items():
            group = self._group(k)
            own = _per_state(self._tabulated(k, given), self._wiring.size_of(group), "A reward")
            by_group[group] = by_group.get(group, 0) + own
        return Rewards(by_group)

    def _on_space(self, values: Array, space: StateSpace) -> Array:
        """Return a value for each of `states()` as one for each state of a space."""
        listed = self._solver.listed
        values = values[np.argsort(listed.order)]
        if isinstance(space, ListedSpace) and space.size == listed.size:
            return np.asarray(values[listed.order][np.argsort(space.order)])
        return space.from_product(listed.to_product(values))

    def _tabulated(self, k: int | str, given: Any) -> Any:
        """Return what was given for component k; for a function, its value in each state."""
        size = self._wiring.size_of(self._group(k))
        require_dense([size], f"A list of the states of component {k}")
        return given(np.arange(size)) if callable(given) else given

    def _target(self, target: Any) -> tuple[ListedSpace, Array]:
        """Return the states that can come before a target, with its mask on them."""
        if callable(target):
            hit = _mask(
                np.asarray(target(self.states()), bool), self._solver.listed.size, "The target"
            )
            return self._solver.listed, self._on_space(hit, self._solver.listed)
        if not isinstance(target, Mapping):
            ProductSpace(self._wiring).require_vector()
            hit = _mask(np.ravel(target), self.order, "The target")
            return self._solver.listed, self._solver.listed.from_product(hit)
        masks: dict[range, Array] = {}
        for k, given in target.items():
            group = self._group(k)
            states = np.asarray(self._tabulated(k, given), bool if callable(given) else None)
            own = _mask(states, self._wiring.size_of(group), f"The target of component {k}")
            masks[group] = masks.get(group, True) & own
        wiring = self._wiring
        space = self._solver.listed if wiring.has_immediate else ListedSpace(wiring, stops=masks)
        hit = np.ones(space.size, bool)
        for group, mask in masks.items():
            hit &= mask[space.states_of(group)]
        return space, hit

    def time_to(self, target: Any) -> ME:
        """Return the distribution of the time until a set of states is first reached.

        `target` maps components to their states, which must all hold: as numbers, as a mask, or as
        a function of the states that gives a mask. Or it is a mask of the product's states, or a
        function that takes the array of `states()` and returns a mask. The result's phases are the
        states that can come before the target.
        """
        self._require_constant("phase-type passage time")
        space, hit = self._target(target)
        return passage_time(space, hit[space.order], self.markovian)

    def density(self, events: Sequence[str], gaps: ArrayLike) -> float:
        """Return the density of seeing exactly these events from the start, these gaps apart."""
        return event_density(listed_space(self), events, np.ravel(_times(gaps)))  # type: ignore[arg-type]

    def simulate(
        self, moves: int = 2_000_000, *, runs: int = 20, rng: Seed = None, executor: Any = None
    ) -> Simulation:
        """Simulate `moves` moves in all, in independent runs, keeping only the components' states.

        `executor` is a `concurrent.futures` executor or a Dask client for the runs.
        """
        self._require_constant("simulation")
        if not self.markovian:
            raise InvalidModelError("Only a Markovian model can be simulated.")
        runs = whole_number(runs, "runs", 2)
        length = whole_number(moves, "moves", 10 * runs) // runs
        return simulate(self._wiring, self.names, length, runs, rng, executor)


def wiring_of(part: Component | Composition) -> Wiring:
    """Return the leaves and the moves of a component or a composition."""
    if isinstance(part, Component):
        return wire_alone(part)
    return part._wiring  # noqa: SLF001


def listed_space(model: Composition) -> ListedSpace:
    """Return the reachable states of a composition, with its generator on them."""
    model._require_constant("single matrix")  # noqa: SLF001
    return model._solver.listed  # noqa: SLF001


def given_rates(model: Composition) -> dict[str, Any]:
    """Return the rates that were given to a composition itself, as they were given."""
    return model._given_rates  # noqa: SLF001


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


def _times(t: ArrayLike | None, accumulated: bool = False) -> Array | None:
    if t is None and accumulated:
        raise InvalidModelError("An accumulated measure needs the time t at which it ends.")
    if t is None:
        return None
    times = real_array(np.ravel(t), "t", 1)
    if times.min() < 0:
        raise InvalidModelError("No time may be negative.")
    return times


def compose(
    components: Parts,
    sync: Collection[str] = (),
    rates: Mapping[str, Any] | None = None,
    *,
    depends: Depends | None = None,
    immediate: Mapping[str, float] | None = None,
) -> Composition:
    """Run components, or compositions, side by side.

    Args:
        components: The parts, as a list or by name; the first is the slowest index of the joint
            states. An MDMAP stands for `Component.from_columns`.
        sync: The events that fire together in all parts that have them, with the product of their
            weights. Any other event fires in one part at a time.
        rates: The rate of each event; by default that from an inner composition, or else 1. It
            may be a function of the time, a `Clock`, or a pair of a mean rate and a `Clock`.
        depends: For an event, `{k: factors}` multiplies its rate by `factors[s]` while component k
            is in state s. A factor of 0 is a guard. The key may be a tuple of components, with an
            axis for each. A function of the arrays of their states stands for its table.
        immediate: The events that take no time, and come before all others. Those that can fire
            share the chance by these weights, times their matrices' entries.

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
    return Composition(components, sync, rates, depends=depends, immediate=immediate)
