"""Searching an ME or a RAP for a point where its density is negative.

A history of gaps leaves the process in a state, a row vector. The search extends each history by
every time of a grid, looks for a negative density, and keeps the most extreme states for the next
gap.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array, dense, whole_number
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.process import MAP, RAP, as_process
from kronmap.models.representations.similarity import minimal

_NOISE = 1e-10  # Of the terms that make up a density: a value above minus this is zero.
_BEAM = 60  # Histories that are carried from one gap to the next.


class _Beam(NamedTuple):
    """Histories of gaps, as rows, and the state that each leaves."""

    histories: Array
    states: Array


class _DensityGrid:
    """The densities of one more gap, on a grid of times."""

    def __init__(self, D0: Array, D1: Array) -> None:
        self.D0 = D0
        self.D1 = D1
        eigenvalues = np.linalg.eigvals(D0)
        self.grid = _grid(eigenvalues)
        self.decay = eigenvalues.real.max()
        # Taking out the slowest decay keeps the far tail, where a wrong sign may hide, in range.
        self.level = D0 - self.decay * np.eye(len(D0))
        self.steps = _exponentials(self.level, self.grid) @ D1

    def run(self, start: Array, gaps: int) -> Array | None:
        beam = _Beam(np.zeros((1, 0)), start[None])
        for _ in range(gaps):
            after = np.einsum("hi,tij->htj", beam.states, self.steps)
            sizes = np.abs(beam.states) @ np.abs(self.steps).sum(axis=2).T + 1e-300
            values = after.sum(axis=2) / sizes
            if values.min() < -_NOISE:
                return self._earliest(beam, values)
            h = int(values.min(axis=1).argmin())
            gap = self._narrow_dip(beam.states[h], values[h], sizes[h])
            if gap is not None:
                return np.append(beam.histories[h], gap)
            beam = self._extremes(beam, after, values)
        return None

    def _earliest(self, beam: _Beam, values: Array) -> Array:
        """Prefer an early negative point, which is the most likely to be met."""
        elapsed = self.grid + beam.histories.sum(axis=1)[:, None]
        weighted = values * (np.exp(self.decay * elapsed / 20) + 1e-300)
        h, t = np.unravel_index(np.argmin(np.where(values < -_NOISE, weighted, 0)), values.shape)
        return np.append(beam.histories[h], self.grid[t])

    def _narrow_dip(self, state: Array, values: Array, sizes: Array) -> float | None:
        """Look between the points of the grid, around each low local minimum."""
        from scipy.optimize import minimize_scalar

        def density(x: float, start: Array) -> float:
            return float((start @ _exponentials(self.D0, np.array([x]))[0] @ self.D1).sum())

        neighbours = np.minimum(values[:-2], values[2:])
        dips = 1 + np.flatnonzero(values[1:-1] < np.minimum(neighbours, 0.05))
        for t in dips[:50]:
            start = state @ _exponentials(self.level, self.grid[t - 1 : t])[0]
            width = self.grid[t + 1] - self.grid[t - 1]
            found = minimize_scalar(
                partial(density, start=start), bounds=(0, width), options={"xatol": 1e-9 * width}
            )
            if found.fun < -_NOISE * sizes[t]:
                return float(self.grid[t - 1] + found.x)
        return None

    def _extremes(self, beam: _Beam, after: Array, values: Array) -> _Beam:
        """Return the extreme states. The next density is linear, so it is least in one of those."""
        h, t = np.nonzero(values > _NOISE)
        states = after[h, t] / after[h, t].sum(axis=1, keepdims=True)
        at_random = np.random.default_rng(0).standard_normal((len(self.D0), _BEAM))
        densities = self.steps[:: len(self.grid) // _BEAM].sum(axis=2).T
        chosen = np.unique((states @ np.hstack([at_random, densities])).argmin(axis=0))
        histories = np.column_stack([beam.histories[h[chosen]], self.grid[t[chosen]]])
        return _Beam(histories, states[chosen])


def find_negative_density(model: ME | RAP, *, gaps: int = 4) -> Array | None:
    """Return consecutive gaps at which the joint density is negative, or None if none is found.

    For a distribution the result has one entry. Up to order 3 its density has no more turning
    points than the search visits, so None proves it valid. Otherwise None is only evidence.

    Args:
        model: An ME or a RAP.
        gaps: The longest run of gaps to try.

    Returns:
        The gaps, or None.

    Raises:
        InvalidModelError: `model` is no distribution or process.

    Examples:
        >>> invalid = km.ME([1.5, -0.5], [[-3, 0], [0, -1]])
        >>> bool(invalid.pdf(km.find_negative_density(invalid)[0]) < 0)
        True
    """
    if isinstance(model, PH | MAP):
        return None
    smallest = minimal(model if isinstance(model, ME) else as_process(model))
    if isinstance(smallest, ME):
        A = dense(smallest.A)
        ending = np.outer(-A.sum(axis=1), np.eye(len(A))[0])
        return _DensityGrid(A, ending).run(smallest.alpha, 1)
    search = _DensityGrid(dense(smallest.D0), dense(smallest.D1))
    return search.run(smallest.alpha, whole_number(gaps, "gaps", 1))


def _exponentials(A: Array, times: Array) -> Array:
    from scipy.linalg import expm

    return np.asarray(expm(A * times[:, None, None]))


def _grid(eigenvalues: Array) -> Array:
    """Return times that resolve every rate and the first turns of every oscillation."""
    slowest = -eigenvalues.real.max()
    fastest = np.abs(eigenvalues).max()
    parts = [np.zeros(1), np.geomspace(1e-4 / fastest, 600 / slowest, 400)]
    parts += [
        np.linspace(0, 8 * np.pi / turn, 100) for turn in eigenvalues.imag if turn > slowest / 20
    ]
    return np.unique(np.concatenate(parts))
