"""Simulating a composed Markovian model."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.compose.component import Component, row_sums
from kronmap.compose.terms import Move
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Seed
from kronmap.linalg.choices import choices, draw_from
from kronmap.linalg.executors import run_all
from kronmap.traces.statistics.replay import half_width
from kronmap_kernels.composed import run_moves

_WARM_UP = 0.2  # Of each run, before it counts.


class Estimate(NamedTuple):
    """A mean over the runs, and half its confidence interval."""

    value: Any
    half_width: Any


class Simulation:
    """The runs of `Composition.simulate`. Each measure is an `Estimate` (`value`, `half_width`)."""

    def __init__(
        self, times: list[Array], counts: Mapping[Any, Array], groups: Sequence[range]
    ) -> None:
        self._times, self._counts, self._groups = times, counts, groups

    def __repr__(self) -> str:
        return f"<Simulation of {len(self._times[0])} runs>"

    def _shares(self, k: int) -> Array:
        if not 0 <= k < len(self._groups) or len(self._groups[k]) > 1:
            raise InvalidModelError(
                f"A simulation has marginals for plain components only, and {k} is none."
            )
        return self._times[self._groups[k].start]

    def marginal(self, k: int, *, confidence: float = 0.95) -> Estimate:
        """Estimate the distribution of the state of component k."""
        return _estimate(self._shares(k), confidence)

    def reward(self, rewards: Mapping[int, ArrayLike], *, confidence: float = 0.95) -> Estimate:
        """Estimate the sum of rewards on the states of some components."""
        return _estimate(
            np.sum([self._shares(k) @ np.asarray(values) for k, values in rewards.items()], axis=0),
            confidence,
        )

    def throughput(self, event: str, *, confidence: float = 0.95) -> Estimate:
        """Estimate how often an event happens in a unit of time."""
        if event is None or event not in self._counts:
            raise InvalidModelError(f"There is no event {event!r}.")
        return _estimate(self._counts[event], confidence)


def _estimate(runs: Array, confidence: float) -> Estimate:
    return Estimate(runs.mean(axis=0)[()], half_width(runs, confidence)[()])


def _run(
    tables: tuple[Any, ...], starts: Sequence[Array], length: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    state = np.array([draw_from(start, 1, rng)[0] for start in starts])
    for count in (int(_WARM_UP * length), length):
        times, fired = np.zeros(sum(map(len, starts))), np.zeros(len(tables[0]))
        elapsed = run_moves(*tables, state, count, rng, times, fired)  # type: ignore[call-arg]
    if elapsed < 0:
        raise InvalidModelError(
            f"The model came to a halt in the state {state.tolist()}, so it has no long run to"
            " simulate."
        )
    return times / elapsed, fired / elapsed


def simulate(
    leaves: Sequence[Component],
    groups: Sequence[range],
    named: Mapping[Any, list[Move]],
    length: int,
    runs: int,
    rng: Seed,
    executor: Any,
) -> Simulation:
    """Run the moves, which are listed by event."""
    moves = [move for part in named.values() for move in part]
    if not moves:
        raise InvalidModelError("The model has no moves to simulate.")
    # A move is ruled out soonest by the factor that is most often zero.
    ordered = [
        sorted(move.matrices.items(), key=lambda item: np.mean(row_sums(item[1]) > 0))
        for move in moves
    ]
    places, matrices = zip(*(factor for factors in ordered for factor in factors), strict=True)
    widest, offsets = (
        max(leaf.order for leaf in leaves),
        np.cumsum([0, *(leaf.order for leaf in leaves)]),
    )
    stacked = sp.vstack(
        [sp.csr_array(M) @ sp.eye_array(M.shape[0], widest) for M in matrices], format="csr"
    )
    tables = (
        np.array([move.weight for move in moves]),
        np.cumsum([0, *map(len, ordered)]),
        np.array(places),
        np.cumsum([0, *(M.shape[0] for M in matrices)]),
        row_sums(stacked),
        choices(stacked),
        offsets,
    )
    job = partial(_run, tables, [leaf.initial for leaf in leaves], length)
    times, fired = map(
        np.array, zip(*run_all(job, np.random.default_rng(rng).spawn(runs), executor), strict=True)
    )
    by_event = np.split(fired, np.cumsum(list(map(len, named.values())))[:-1], axis=1)
    counts = {name: part.sum(axis=1) for name, part in zip(named, by_event, strict=True)}
    return Simulation(np.split(times, offsets[1:-1], axis=1), counts, groups)
