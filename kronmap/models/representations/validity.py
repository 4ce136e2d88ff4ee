"""Searching an ME or a RAP for a point where its density is negative."""

from typing import Any

import numpy as np

from kronmap.linalg.arrays import Array, dense, whole_number
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.process import MAP, as_process
from kronmap.models.representations.similarity import minimal

_NOISE = 1e-10  # Of the terms that make up a density: a value above minus this is zero.
_BEAM = 60  # Histories that are carried from one gap to the next.


def find_negative_density(model: Any, *, gaps: int = 4) -> Array | None:
    """Return consecutive gaps at which the joint density is negative, or None if none is found.

    For a distribution the result has one entry. Up to order 3 its density has no more turning
    points than the search visits, so None proves it valid. Otherwise None is only evidence.
    """
    from scipy.optimize import minimize_scalar

    if isinstance(model, PH | MAP):
        return None
    single = isinstance(model, ME)
    model = minimal(model if single else as_process(model))
    D0 = dense(model.A if single else model.D0)
    D1 = np.outer(-D0.sum(axis=1), np.eye(len(D0))[0]) if single else dense(model.D1)
    eigenvalues = np.linalg.eigvals(D0)
    grid = _grid(eigenvalues)
    # Taking out the slowest decay keeps the far tail, where a wrong sign may hide, in range.
    steps = _exponentials(D0 - eigenvalues.real.max() * np.eye(len(D0)), grid) @ D1
    states, histories = model.alpha[None], np.zeros((1, 0))
    for _ in range(1 if single else whole_number(gaps, "gaps", 1)):
        after = np.einsum("hi,tij->htj", states, steps)
        sizes = np.abs(states) @ np.abs(steps).sum(axis=2).T + 1e-300
        values = after.sum(axis=2) / sizes
        if values.min() < -_NOISE:  # The earliest is the most likely to be met.
            weights = np.exp(eigenvalues.real.max() * (grid + histories.sum(axis=1)[:, None]) / 20)
            h, t = np.unravel_index(
                np.argmin(np.where(values < -_NOISE, values * (weights + 1e-300), 0)), values.shape
            )
            return np.append(histories[h], grid[t])
        h = int(values.min(axis=1).argmin())  # type: ignore[assignment]
        dips = [
            t
            for t in range(1, len(grid) - 1)
            if values[h, t] < min(values[h, t - 1], values[h, t + 1], 0.05)
        ]
        for t in dips[:50]:  # type: ignore[assignment]  # A narrow dip can fall between two points of the grid.
            start = (
                states[h]
                @ _exponentials(D0 - eigenvalues.real.max() * np.eye(len(D0)), grid[t - 1 : t])[0]
            )

            def density(x: float, start: Array = start) -> float:
                return float((start @ _exponentials(D0, np.array([x]))[0] @ D1).sum())

            width = grid[t + 1] - grid[t - 1]
            found = minimize_scalar(density, bounds=(0, width), options={"xatol": 1e-9 * width})
            if found.fun < -_NOISE * sizes[h, t]:
                return np.append(histories[h], grid[t - 1] + found.x)
        h_kept, t_kept = np.nonzero(values > _NOISE)
        following = after[h_kept, t_kept] / after[h_kept, t_kept].sum(axis=1, keepdims=True)
        # The next density is linear in the state, so only extreme states can make it negative.
        directions = np.random.default_rng(0).standard_normal((len(D0), _BEAM))
        chosen = np.unique(
            (
                following @ np.hstack([directions, steps[:: len(grid) // _BEAM].sum(axis=2).T])
            ).argmin(axis=0)
        )
        states, histories = (
            following[chosen],
            np.column_stack([histories[h_kept[chosen]], grid[t_kept[chosen]]]),
        )
    return None


def _exponentials(A: Array, times: Array) -> Array:
    from scipy.linalg import expm

    return np.asarray(expm(A * times[:, None, None]))


def _grid(eigenvalues: Array) -> Array:
    """Return times that resolve every rate and the first turns of every oscillation."""
    slowest, fastest = -eigenvalues.real.max(), np.abs(eigenvalues).max()
    parts = [np.zeros(1), np.geomspace(1e-4 / fastest, 600 / slowest, 400)]
    parts += [
        np.linspace(0, 8 * np.pi / turn, 100) for turn in eigenvalues.imag if turn > slowest / 20
    ]
    return np.unique(np.concatenate(parts))
