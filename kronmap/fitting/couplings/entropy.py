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
    """Flows F with rows' (F 1) + columns' (F' 1) = `exact`, and a_t' F b_t near `values[t]`.

    Attributes:
        base: The logarithm of the flows that would be taken without any constraint.
        rows: Sparse, rows x constraints.
        columns: Sparse, columns x constraints.
        a: Rows x targets.
        b: Columns x targets.
        weights: Of the targets' squared errors.
    """

    base: Array
    rows: Any
    columns: Any
    exact: Array
    a: Array
    b: Array
    values: Array
    weights: Array


class FlowSolution(NamedTuple):
    """The flows, whether Newton's method settled, and the squared error after each ridge."""

    flows: Array
    converged: bool
    history: list[float]


def flows_at(problem: FlowProblem, x: Array) -> Array:
    """Return the flows for the multipliers x: first the constraints', then the targets'."""
    of_exact, of_targets = np.split(x, [len(problem.exact)])
    logs = problem.base + (problem.rows @ of_exact)[:, None] + problem.columns @ of_exact
    logs += (problem.a * of_targets) @ problem.b.T
    return np.asarray(np.exp(logs.clip(-200, 50)))


def newton_system(problem: FlowProblem, F: Array) -> tuple[Array, Array]:
    """Return the constraints' and the targets' values, and their derivatives by the multipliers."""
    rows = problem.rows
    columns = problem.columns
    out = F.sum(axis=1)
    into = F.sum(axis=0)
    ahead = problem.a * (F @ problem.b)
    behind = problem.b * (F.T @ problem.a)
    reached = np.append(rows.T @ out + columns.T @ into, ahead.sum(axis=0))

    same_side = rows.T @ (rows * out[:, None]) + columns.T @ (columns * into[:, None])
    across = rows.T @ (F @ columns)
    of_exact = same_side.toarray() + across + across.T
    mixed = rows.T @ ahead + columns.T @ behind
    of_targets = np.empty((len(problem.values), len(problem.values)))
    for t, (a, b) in enumerate(zip(problem.a.T, problem.b.T, strict=True)):
        of_targets[t] = (problem.a * a[:, None] * (F @ (problem.b * b[:, None]))).sum(axis=0)
    return reached, np.block([[of_exact, mixed], [mixed.T, of_targets]])


def _descend(problem: FlowProblem, x: Array, ridge: Array, tol: float) -> tuple[Array, Array, bool]:
    wanted = np.append(problem.exact, problem.values)
    F = flows_at(problem, x)
    for _ in range(_NEWTON_STEPS):
        reached, H = newton_system(problem, F)
        slope = reached - wanted + ridge * x
        if np.abs(slope).max() < tol:
            return x, F, True
        damping = 1e-11 * np.diag(H) + 1e-4 * np.abs(slope).max() ** 2 + 1e-16
        H[np.diag_indices(len(H))] += ridge + damping
        try:
            step = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(H, check_finite=False), slope)
        except np.linalg.LinAlgError:
            break
        rounding = 1e-16 * (1 + np.abs(x).max())  # The flows' logarithms are sums of multipliers.
        for length in 0.4 ** np.arange(20):
            trial = flows_at(problem, x + length * step)
            change = (trial - F).sum() + length * step @ (ridge * (x + length * step / 2) - wanted)
            if change <= 1e-4 * length * (slope @ step) + rounding:
                break
        else:
            break
        x = x + length * step
        F = trial
    return x, F, False


def solve_flows(
    problem: FlowProblem, enough: float, patience: float, lowest: float = _LOWEST_RIDGE
) -> FlowSolution:
    """Lower the ridge until errors are below `enough`, or a step gains under `patience`."""
    x = np.zeros(len(problem.exact) + len(problem.values))
    ridge = 0.3
    history = list[float]()
    best = FlowSolution(flows_at(problem, x), False, history)
    while True:
        ridges = np.zeros(len(x))
        if len(problem.values):
            ridges[len(problem.exact) :] = ridge / problem.weights * problem.weights.mean()
        x, F, settled = _descend(problem, x, ridges, max(1e-12, min(1e-5, ridge * 1e-3)))
        if not settled and history:
            return best._replace(converged=len(history) > 1 and history[-1] > 0.8 * history[-2])
        errors = np.einsum("it,it->t", problem.a, F @ problem.b) - problem.values
        error = float(problem.weights @ errors**2)
        if history and error > history[-1]:  # Only rounding is left; the step is not kept.
            return best
        history.append(error)
        best = FlowSolution(F, settled, history)
        stalled = ridge < 3e-3 and history[-1] > (1 - patience) * history[-2]
        if np.abs(errors).max(initial=0) < enough or stalled or ridge <= max(lowest, _LOWEST_RIDGE):
            return best
        falling_fast = len(history) > 1 and history[-1] < history[-2] / 8
        ridge = max(ridge / (30 if falling_fast else 4), lowest)
