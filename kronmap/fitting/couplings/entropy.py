"""The flows of greatest entropy that have exact margins and come near some targets.

The flow from i to j is exp(base + u_i + v_j + sum over t of y_t a_t(i) b_t(j)). Newton's method
minimises the convex dual, while a ridge on y, which lets the targets be missed, falls in steps.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from kronmap.linalg.arrays import Array

_NEWTON_STEPS = 25  # For each value of the ridge.
_LOWEST_RIDGE = 1e-10


class FlowProblem(NamedTuple):
    """Flows F with rows' (F 1) + columns' (F' 1) = `exact`, and a_t' F b_t near `values[t]`."""

    base: Array
    rows: Any  # Sparse: rows x constraints.
    columns: Any
    exact: Array
    a: Array  # Rows x targets.
    b: Array
    values: Array
    weights: Array


class Solution(NamedTuple):
    """The flows, whether Newton's method settled, and the squared error after each ridge."""

    flows: Array
    converged: bool
    history: list[float]


def _flows(p: FlowProblem, x: Array) -> Array:
    m = len(p.exact)
    logs = p.base + (p.rows @ x[:m])[:, None] + p.columns @ x[:m] + (p.a * x[m:]) @ p.b.T
    return np.asarray(np.exp(logs.clip(-200, 50)))


def _newton_system(p: FlowProblem, F: Array) -> tuple[Array, Array]:
    """Return the constraints' and the targets' values, and their covariance under F."""
    out, into = F.sum(axis=1), F.sum(axis=0)
    ahead, behind = p.a * (F @ p.b), p.b * (F.T @ p.a)
    across = p.rows.T @ (F @ p.columns)
    hard = (
        (p.rows.T @ (p.rows * out[:, None]) + p.columns.T @ (p.columns * into[:, None])).toarray()
        + across
        + across.T
    )
    mixed = p.rows.T @ ahead + p.columns.T @ behind
    soft = np.array(
        [
            ((p.a * a[:, None]) * (F @ (p.b * b[:, None]))).sum(axis=0)
            for a, b in zip(p.a.T, p.b.T, strict=True)
        ]
    )
    reached = np.append(p.rows.T @ out + p.columns.T @ into, ahead.sum(axis=0))
    return reached, np.block([[hard, mixed], [mixed.T, soft.reshape(len(p.values), len(p.values))]])


def _descend(p: FlowProblem, x: Array, ridge: Array, tol: float) -> tuple[Array, Array, bool]:
    wanted, F = np.append(p.exact, p.values), _flows(p, x)
    for _ in range(_NEWTON_STEPS):
        reached, H = _newton_system(p, F)
        slope = reached - wanted + ridge * x
        if np.abs(slope).max() < tol:
            return x, F, True
        H[np.diag_indices(len(H))] += (
            ridge + 1e-11 * np.diag(H) + 1e-4 * np.abs(slope).max() ** 2 + 1e-16
        )
        try:
            step = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(H, check_finite=False), slope)
        except np.linalg.LinAlgError:
            break
        for length in 0.4 ** np.arange(20):
            trial = _flows(p, x + length * step)
            change = (trial - F).sum() + length * step @ (ridge * (x + length * step / 2) - wanted)
            if change <= 1e-4 * length * (slope @ step) + 1e-16:
                break
        else:
            break
        x, F = x + length * step, trial
    return x, F, False


def solve_flows(
    p: FlowProblem, enough: float, patience: float, lowest: float = _LOWEST_RIDGE
) -> Solution:
    """Lower the ridge until errors are below `enough`, or a step gains under `patience`."""
    x, ridge, history = np.zeros(len(p.exact) + len(p.values)), 0.3, list[float]()
    best = Solution(_flows(p, x), False, history)
    while True:
        ridges = np.append(
            np.zeros(len(p.exact)), ridge / p.weights * p.weights.mean() if len(p.values) else []
        )
        x, F, settled = _descend(p, x, ridges, max(1e-12, min(1e-5, ridge * 1e-3)))
        if not settled and history:
            return best._replace(converged=len(history) > 1 and history[-1] > 0.8 * history[-2])
        errors = np.einsum("it,it->t", p.a, F @ p.b) - p.values
        error = float(p.weights @ errors**2)
        if history and error > history[-1]:  # Only rounding is left; the step is not kept.
            return best
        history.append(error)
        best = Solution(F, settled, history)
        stalled = ridge < 3e-3 and history[-1] > (1 - patience) * history[-2]
        if np.abs(errors).max(initial=0) < enough or stalled or ridge <= max(lowest, _LOWEST_RIDGE):
            return best
        ridge = max(
            ridge / (30 if len(history) > 1 and history[-1] < history[-2] / 8 else 4), lowest
        )
