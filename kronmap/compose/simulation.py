"""Simulating a composed Markovian model.

Each step picks the next move by its rate (Gillespie, 1977). The time in a state counts with its
mean, which varies less than a draw (Hordijk, Iglehart and Schassberger, 1976).
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from kronmap.compose.terms import Move
from kronmap.compose.wiring import IMMEDIATE, Wiring
from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Matrix, Seed, row_sums
from kronmap.linalg.choices import choices, draw_from
from kronmap.linalg.executors import run_all
from kronmap.traces.statistics.replay import half_width
from kronmap_kernels.composed import run_moves
from kronmap_kernels.sampling import Choices
from kronmap_kernels.threads import stop_if_abandoned

_WARM_UP = 0.2  # Of each run, before it counts.

_RATES_AT_ONCE = 2**23  # That one call of the kernel may work out, so that Ctrl-C is heard.


class Estimate(NamedTuple):
    """A mean over the runs, and half its confidence interval."""

    value: Any
    half_width: Any


class Simulation:
    """The runs of `Composition.simulate`. Each measure is an `Estimate` (`value`, `half_width`)."""

    def __init__(
        self, times: list[Array], counts: Mapping[Any, Array], groups: Mapping[Any, range]
    ) -> None:
        self._times = times
        self._counts = counts
        self._groups = groups

    def __repr__(self) -> str:
        return f"<Simulation of {len(self._times[0])} runs>"

    def _shares(self, k: int | str) -> Array:
        if k not in self._groups or len(self._groups[k]) > 1:
            raise InvalidModelError(
                f"A simulation has marginals for plain components only, and {k} is none."
            )
        return self._times[self._groups[k].start]

    def marginal(self, k: int | str, *, confidence: float = 0.95) -> Estimate:
        """Estimate the distribution of the state of component k."""
        return _estimate(self._shares(k), confidence)

    def reward(self, rewards: Mapping[Any, ArrayLike], *, confidence: float = 0.95) -> Estimate:
        """Estimate the sum of rewards on the states of some components."""
        by_component = [self._shares(k) @ np.asarray(values) for k, values in rewards.items()]
        return _estimate(np.sum(by_component, axis=0), confidence)

    def throughput(self, event: str, *, confidence: float = 0.95) -> Estimate:
        """Estimate how often an event happens in a unit of time."""
        if event not in self._counts:
            raise InvalidModelError(f"There is no event {event!r}.")
        return _estimate(self._counts[event], confidence)


def _estimate(runs: Array, confidence: float) -> Estimate:
    return Estimate(runs.mean(axis=0)[()], half_width(runs, confidence)[()])


def _run(
    tables: "_MoveTables", starts: Sequence[Array], length: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    state = np.array([draw_from(start, 1, rng)[0] for start in starts])
    _advance(tables, state, int(_WARM_UP * length), rng)
    return _advance(tables, state, length, rng)


def _advance(
    tables: "_MoveTables", state: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Make `count` moves. Returns the share of time in each state, and each move's throughput."""
    times = np.zeros(tables.offsets[-1])
    fired = np.zeros(len(tables.weights))
    elapsed = 0.0
    step = _RATES_AT_ONCE // (len(tables.places) + 8) + 1
    for done in range(0, count, step):
        stop_if_abandoned()
        taken = run_moves(*tables, state, min(step, count - done), rng, times, fired)
        if taken < 0:
            raise InvalidModelError(
                f"The model came to a halt in the state {state.tolist()}, so it has no long run to"
                " simulate."
            )
        elapsed += taken
    if not elapsed:
        raise InvalidModelError(
            "No time passed: the immediate events fire in a loop that never ends."
        )
    return times / elapsed, fired / elapsed


class _MoveTables(NamedTuple):
    """The moves as flat arrays; `run_moves` describes them."""

    weights: Array
    urgent: Array
    factors: Array
    places: Array
    rows: Array
    sums: Array
    table: Choices
    offsets: Array


def _tables(moves: Sequence[Move], sizes: Sequence[int], urgent: Sequence[bool]) -> _MoveTables:
    def share_enabled(factor: tuple[int, Matrix]) -> float:
        return float(np.mean(row_sums(factor[1]) > 0))

    # A move is ruled out soonest by the factor that is most often zero.
    ordered = [sorted(move.matrices.items(), key=share_enabled) for move in moves]
    places, matrices = zip(*(factor for factors in ordered for factor in factors), strict=True)
    padded = [sp.csr_array(M) @ sp.eye_array(M.shape[0], max(sizes)) for M in matrices]
    stacked = sp.vstack(padded, format="csr")
    return _MoveTables(
        weights=np.array([move.weight for move in moves]),
        urgent=np.array(urgent),
        factors=np.cumsum([0, *map(len, ordered)]),
        places=np.array(places),
        rows=np.cumsum([0, *(M.shape[0] for M in matrices)]),
        sums=row_sums(stacked),
        table=choices(stacked),
        offsets=np.cumsum([0, *sizes]),
    )


def simulate(
    wiring: Wiring, names: Sequence[str], length: int, runs: int, rng: Seed, executor: Any
) -> Simulation:
    """Make independent runs of `length` moves each."""
    moves = wiring.all_moves()
    if not moves:
        raise InvalidModelError("The model has no moves to simulate.")
    tables = _tables(moves, wiring.sizes, [own is IMMEDIATE for own in wiring.all_timings()])
    job = partial(_run, tables, [leaf.initial for leaf in wiring.leaves], length)
    results = run_all(job, np.random.default_rng(rng).spawn(runs), executor)
    times = np.array([shares for shares, _ in results])
    fired = np.array([rates for _, rates in results])

    throughputs = {}
    first = len(wiring.local)
    for name, ways in wiring.events.items():
        throughputs[name] = fired[:, first : first + len(ways)].sum(axis=1)
        first += len(ways)
    groups = dict(enumerate(wiring.groups)) | dict(zip(names, wiring.groups, strict=False))
    return Simulation(np.split(times, tables.offsets[1:-1], axis=1), throughputs, groups)
