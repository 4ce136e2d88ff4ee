"""What can be read off a distribution over a composition's states, however that is held."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.sparse.linalg import expm_multiply

from kronmap.compose.spaces import ListedSpace, StateSpace
from kronmap.compose.terms import Move
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, row_sums
from kronmap.linalg.trains.formats import TensorTrain
from kronmap.models.distributions.phase_type import ME, PH, unchecked


class Occupancy(Protocol):
    """A distribution over the states of a composition."""

    def rate_of(self, moves: Sequence[Move]) -> float:
        """Return how often some moves happen in a unit of time."""

    def marginal(self, group: range) -> Array:
        """Return the distribution of the joint state of some neighbouring leaves."""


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


class TrainOccupancy:
    """A tensor train over the product space. It has no axis for a leaf with one state."""

    def __init__(self, sizes: Sequence[int], train: TensorTrain) -> None:
        self.train = train
        with_axis = [k for k, size in enumerate(sizes) if size > 1]
        self._axes = {k: axis for axis, k in enumerate(with_axis)}

    def rate_of(self, moves: Sequence[Move]) -> float:
        total = 0.0
        for weight, matrices in moves:
            by_axis = {}
            for k, M in matrices.items():
                if k in self._axes:
                    by_axis[self._axes[k]] = row_sums(M)
                else:
                    weight *= float(M.sum())
            total += weight * self.train.expect(by_axis)
        return total

    def marginal(self, group: range) -> Array:
        return np.ravel(self.train.marginal([self._axes[k] for k in group if k in self._axes]))


def passage_time(space: ListedSpace, hit: Array, markovian: bool) -> ME:
    """Return the distribution of the time until one of the states in the mask `hit` is reached."""
    if hit.shape != (space.size,) or hit.all() or not hit.any():
        raise InvalidModelError("The target must hold some of the reachable states, but not all.")
    before = space.generator[~hit]
    kind = PH if markovian else ME
    checked = kind(space.initial()[~hit], before[:, ~hit])
    return unchecked(kind, checked.alpha, checked.A, row_sums(before[:, hit]))


def event_density(space: ListedSpace, events: Sequence[str], gaps: Array) -> float:
    """Return the density of seeing exactly these events from the start, these gaps apart."""
    if len(gaps) != len(events):
        raise InvalidModelError(f"There are {len(events)} events but {len(gaps)} gaps.")
    wiring = space.wiring
    fired = {name: space.matrix(wiring.moves(name)) for name in {*wiring.events, *events}}
    silent = space.generator
    for matrix in fired.values():
        silent = silent - matrix
    x = space.initial()
    for event, gap in zip(events, gaps, strict=True):
        x = expm_multiply(silent.T * gap, x) @ fired[event]
    return float(x.sum())
