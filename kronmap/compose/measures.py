"""What is asked of a composition: a mean of its states, or a marginal."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kronmap.compose.spaces.base import StateSpace
from kronmap.compose.wiring import Wiring
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.trains.formats import TensorTrain, added, rounded


def train_axes(wiring: Wiring) -> dict[int, int]:
    """Return the axis of each leaf in a tensor train, which has none for a leaf of one state."""
    return {k: axis for axis, k in enumerate(k for k, n in enumerate(wiring.sizes) if n > 1)}


class Mean(ABC):
    """The mean of a value for each state."""

    @abstractmethod
    def parts(self, space: StateSpace) -> dict[str | None, Array]:
        """Return vectors that sum to the values. One with an event's name grows with its rate."""

    def values(self, space: StateSpace) -> Array:
        """Return the value of each state."""
        first, *others = self.parts(space).values()
        return sum(others, first)

    def as_train(self, wiring: Wiring) -> TensorTrain:
        """Return the values as a tensor train."""
        raise InvalidModelError("format='tt' takes an event, or rewards for single components.")


@dataclass(frozen=True)
class Throughput(Mean):
    """How often an event happens."""

    event: str

    def parts(self, space: StateSpace) -> dict[str | None, Array]:
        return space.throughputs(self.event)

    def as_train(self, wiring: Wiring) -> TensorTrain:
        trains = []
        for weight, matrices in wiring.moves(self.event):
            rates = [
                row_sums(matrices[k]) if k in matrices else np.ones(n)
                for k, n in enumerate(wiring.sizes)
            ]
            trains.append(
                _train(
                    [weight * rates[0][None, :, None], *(own[None, :, None] for own in rates[1:])]
                )
            )
        return TensorTrain(rounded(added(trains), 1e-14))


@dataclass(frozen=True)
class Rewards(Mean):
    """A sum of rewards, each on the joint state of some neighbouring leaves."""

    by_group: Mapping[range, Array]

    def parts(self, space: StateSpace) -> dict[str | None, Array]:
        terms = (values[space.states_of(group)] for group, values in self.by_group.items())
        return {None: space.flat(sum(terms, np.float64(0)))}

    def as_train(self, wiring: Wiring) -> TensorTrain:
        ones = [np.ones((1, n, 1)) for n in wiring.sizes]
        trains = [_train([0 * ones[0], *ones[1:]])]
        for group, values in self.by_group.items():
            own = [values[None, :, None]]
            if len(group) > 1:
                own = list(
                    TensorTrain.from_dense(
                        values.reshape(wiring.sizes[group.start : group.stop])
                    ).cores
                )
            trains.append(_train([*ones[: group.start], *own, *ones[group.stop :]]))
        return TensorTrain(added(trains))


def _train(cores: Sequence[Array]) -> list[Array]:
    """Return the cores of a train, with those of one state taken into a neighbour."""
    kept: list[Array] = []
    carried = np.ones((1, 1))
    for core in cores:
        core = np.tensordot(carried, core, 1)
        carried = core[:, 0] if core.shape[1] == 1 else np.eye(core.shape[2])
        kept += [core] * (core.shape[1] > 1)
    return [*kept[:-1], kept[-1] @ carried]


@dataclass(frozen=True)
class StateRewards(Mean):
    """A reward that is worked out for a space."""

    on: Callable[[StateSpace], Array]

    def parts(self, space: StateSpace) -> dict[str | None, Array]:
        return {None: self.on(space)}


def train_marginal(wiring: Wiring, group: range, train: TensorTrain) -> Array:
    """Return the distribution of the joint state of some neighbouring leaves."""
    axes = train_axes(wiring)
    return np.ravel(train.marginal([axes[k] for k in group if k in axes])).clip(min=0)


def train_flows(wiring: Wiring, p: TensorTrain, u: TensorTrain) -> Array:
    """Sum rate * p_i * (u_j - u_i) over each of the wiring's moves."""
    axes = train_axes(wiring)
    flows = []
    for weight, matrices in wiring.all_moves():
        weight *= math.prod(float(M.sum()) for k, M in matrices.items() if k not in axes)
        moved, stayed = list(u.cores), list(u.cores)
        for k in matrices.keys() & axes.keys():
            moved[axes[k]] = np.array([matrices[k] @ own for own in u.cores[axes[k]]])
            stayed[axes[k]] = u.cores[axes[k]] * row_sums(matrices[k])[:, None]
        flows.append(weight * (inner(p.cores, moved) - inner(p.cores, stayed)))
    return np.array(flows)


def inner(a: Sequence[Array], b: Sequence[Array]) -> float:
    """Return the inner product of two trains."""
    link = np.ones((1, 1))
    for first, second in zip(a, b, strict=True):
        link = np.tensordot(np.tensordot(link, first, (0, 0)), second, ((0, 1), (0, 1)))
    return float(link.item())
