"""What can be read off a distribution over a composition's states, however that is held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from kronmap.compose.spaces import ListedSpace, StateSpace
from kronmap.compose.terms import Move
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense, row_sums
from kronmap.linalg.markov.small_chains import reachable
from kronmap.linalg.markov.trains.solver import TrainSolution
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.models.checks import DENSE_ORDER
from kronmap.models.distributions.phase_type import ME, PH, unchecked


class Occupancy(Protocol):
    """A distribution over the states of a composition."""

    def rate_of(self, moves: Sequence[Move]) -> float:
        """Return how often some moves happen in a unit of time."""

    def marginal(self, group: range) -> Array:
        """Return the distribution of the joint state of some neighbouring leaves."""

    def reward(self, rewards: Mapping[range, Array]) -> float:
        """Return the mean of a sum of rewards, each on the joint state of some leaves."""


@dataclass(frozen=True)
class VectorOccupancy:
    """One probability for each state of a space."""

    space: StateSpace
    vector: Array

    def rate_of(self, moves: Sequence[Move]) -> float:
        return self.space.rate_of(moves, self.vector)

    def marginal(self, group: range) -> Array:
        return self.space.marginal(group, self.vector)

    def mean_of(self, values: Array) -> float:
        """Return the mean of a reward that is given for every state of the product."""
        return float(self.vector @ self.space.from_product(values))

    def reward(self, rewards: Mapping[range, Array]) -> float:
        return float(sum(self.marginal(group) @ values for group, values in rewards.items()))


class TrainOccupancy:
    """A tensor train over the product space. It has no axis for a leaf with one state."""

    def __init__(self, sizes: Sequence[int], solution: TrainSolution) -> None:
        self._solution = solution
        with_axis = [k for k, size in enumerate(sizes) if size > 1]
        self._axes = {k: axis for axis, k in enumerate(with_axis)}

    def rate_of(self, moves: Sequence[Move]) -> float:
        return float(self._solution.figure(partial(self._rate, moves), "This throughput"))

    def _rate(self, moves: Sequence[Move], train: TensorTrain) -> float:
        total = 0.0
        for weight, matrices in moves:
            by_axis = {}
            for k, M in matrices.items():
                if k in self._axes:
                    by_axis[self._axes[k]] = row_sums(M)
                else:
                    weight *= float(M.sum())
            total += weight * train.expect(by_axis)
        return max(total, 0.0)

    def _marginal(self, group: range, train: TensorTrain) -> Array:
        axes = [self._axes[k] for k in group if k in self._axes]
        return np.ravel(train.marginal(axes)).clip(min=0)

    def marginal(self, group: range) -> Array:
        return self._solution.figure(partial(self._marginal, group), "Some of these probabilities")

    def reward(self, rewards: Mapping[range, Array]) -> float:
        def mean(train: TensorTrain) -> float:
            means = [self._marginal(group, train) @ values for group, values in rewards.items()]
            return float(np.sum(means))

        return float(self._solution.figure(mean, "This reward"))


def passage_time(space: ListedSpace, hit: Array, markovian: bool) -> ME:
    """Return the distribution of the time until one of the states in the mask `hit` is reached."""
    if hit.shape != (space.size,) or not hit.any():
        raise InvalidModelError("The target must hold some of the reachable states.")
    start = np.where(hit, 0.0, space.initial())
    if not start.any():
        raise InvalidModelError("The model starts in the target, so there is no time to wait.")
    moves = space.moves()
    before = reachable(sp.diags_array(~hit * 1.0) @ moves, start != 0) & ~hit
    leaving = moves[before]
    exits = leaving @ (hit * 1.0)
    A = sp.csr_array(leaving[:, before] - sp.diags_array(row_sums(leaving)))
    if not markovian:
        return ME(start[before], A)
    if not reachable(A.T, exits > 0).all():
        raise InvalidModelError(
            "The model may never reach the target: it can come to states that do not lead there."
        )
    return unchecked(PH, start[before], A if len(exits) > DENSE_ORDER else dense(A), exits)


def event_density(space: ListedSpace, events: Sequence[str], gaps: Array) -> float:
    """Return the density of seeing exactly these events from the start, these gaps apart."""
    if len(gaps) != len(events):
        raise InvalidModelError(f"There are {len(events)} events but {len(gaps)} gaps.")
    for name in events:
        space.wiring.require_event(name)
    fired = {name: space.fired(name) for name in space.wiring.events}
    silent = space.generator
    for matrix in fired.values():
        silent = silent - matrix
    x = space.initial()
    for event, gap in zip(events, gaps, strict=True):
        x = expm_multiply(silent.T * gap, x) @ fired[event]
    return float(x.sum())
