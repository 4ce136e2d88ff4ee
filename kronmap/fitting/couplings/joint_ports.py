"""Fits on the product of all ports: the joint fit, the paper's two steps, and the reach of both."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import ConvergenceError, InvalidModelError
from kronmap.fitting.couplings import entropy
from kronmap.fitting.couplings.goals import Goals
from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import round_to_margins
from kronmap.linalg.memory import require_dense
from kronmap.linalg.operators.operator import kron
from kronmap.models.mdmap.couplings.base import Coupling
from kronmap.models.mdmap.couplings.explicit import Explicit
from kronmap.models.mdmap.couplings.regimes import Regimes

MOST_PORTS = 2400  # Of all columns together: each Newton step is cubic in them.
_ENOUGH = 1e-7
_RESTART = 1e-6  # The share of rows that forget the past, so that the chain has one closed class...
_RESTART_AT_EDGE = (
    1e-3  # ...and more where targets are out of reach, which makes it nearly fall apart.
)


class Grid:
    """The joint ports, listed with the first column slowest."""

    def __init__(self, ports: Sequence[Ports], goals: Goals) -> None:
        self.ports, self.goals, self.shape = ports, goals, [len(p.weights) for p in ports]
        require_dense(
            self.shape, "The list of joint ports (method='regimes' needs none)", MOST_PORTS
        )
        self.size = math.prod(self.shape)
        self.digits = np.unravel_index(np.arange(self.size), self.shape)
        self.margins = [p.weights for p in ports]
        self.indicators = sp.hstack(
            [
                sp.eye_array(n, format="csr")[d]
                for n, d in zip(self.shape, self.digits, strict=True)
            ],
            format="csr",
        )
        self.log_product = np.sum(
            [np.log(w)[d] for w, d in zip(self.margins, self.digits, strict=True)], axis=0
        )

    def features(self, goals: Goals) -> tuple[Array, Array]:
        """Return each target's function of a row's ports, and that of the next row's."""
        a, b = np.ones((2, self.size, len(goals.k)))
        for t, (k, l, lag, f, g) in enumerate(zip(*goals[:5], strict=True)):
            a[:, t] = goals.functions[k][f].sum(axis=1)[self.digits[k]]
            (b if lag else a)[:, t] *= goals.functions[l][g].sum(axis=1)[self.digits[l]]
        return a, b

    def shares(self, penalty: float, patience: float) -> entropy.Solution:
        """Solve (21): the distribution of the ports, for the targets within a row."""
        goals, exact = self.goals.select(self.goals.lag == 0), np.concatenate(self.margins)
        a, b = self.features(goals)
        none = sp.csr_array((1, len(exact)))
        problem = entropy.FlowProblem(
            self.log_product[:, None],
            self.indicators,
            none,
            exact,
            a,
            b[:1],
            goals.values,
            goals.weights,
        )
        found = entropy.solve_flows(problem, _ENOUGH, patience, penalty)
        return found._replace(flows=self.exact(found.flows[:, 0]))

    def exact(self, shares: Array) -> Array:
        """Return a distribution over the ports with exactly the columns' margins."""
        return round_to_margins(shares.reshape(self.shape), self.margins).ravel()

    def regimes(self, P: Array, used: Array) -> Regimes:
        """Return the coupling whose regimes are the `used` joint ports."""
        return Regimes(P, [p.mixes[d[used]] for p, d in zip(self.ports, self.digits, strict=True)])

    def explicit(self, G: Any) -> Explicit:
        """Return the coupling with G from all exits to the joint ports."""
        columns, entries = (
            [p.column for p in self.ports],
            [np.flatnonzero(p.mixes.any(axis=0)) for p in self.ports],
        )
        require_dense(
            [G.shape[0], *map(len, entries)],
            "The explicit coupling (method='joint' needs none)",
            2**25,
        )
        entering = kron(
            *(p.mixes[:, used] for p, used in zip(self.ports, entries, strict=True))
        ).to_sparse()
        return Explicit(
            sp.csr_array(G) @ entering,
            [c.states for c in columns],
            entries,
            [c.exits for c in columns],
        )

    def independent_rows(self, shares: Array) -> Coupling:
        """Return the coupling that draws the ports afresh for each row."""
        exits = math.prod(len(p.column.exits) for p in self.ports)
        if all(p.mixes.max(axis=1).min() == 1 for p in self.ports) and exits <= MOST_PORTS:
            return self.explicit(np.tile(shares, (exits, 1)))
        used = np.flatnonzero(shares > 0)
        return self.regimes(np.tile(shares[used], (len(used), 1)), used)


def _onward(solution: entropy.Solution, flows: Array, rows: Array, columns: Array) -> Array:
    """Return the stochastic matrix of some flows, with exact margins and a few restarts."""
    restart = _RESTART if solution.history[-1] < 1e-8 else _RESTART_AT_EDGE
    flows = (1 - restart) * round_to_margins(flows, [rows, columns]) + restart * np.outer(
        rows, columns
    )
    totals = flows.sum(axis=1, keepdims=True)
    return np.where(totals > 1e-250, flows / np.maximum(totals, 1e-250), columns)


def fit_joint(
    ports: Sequence[Ports], goals: Goals, penalty: float
) -> tuple[Coupling, entropy.Solution]:
    """Fit both lags at once: on the flows between joint ports, every target is linear."""
    grid = Grid(ports, goals)
    if not goals.lag.any():
        found = grid.shares(penalty, 1e-3)
        return grid.independent_rows(found.flows), found
    eye = sp.eye_array(grid.size, format="csr")
    rows, columns = (
        sp.hstack([grid.indicators, eye], format="csr"),
        sp.hstack([0 * grid.indicators, -eye], format="csr"),
    )
    exact, base = (
        np.concatenate([*grid.margins, np.zeros(grid.size)]),
        np.add.outer(grid.log_product, grid.log_product),
    )
    found = entropy.solve_flows(
        entropy.FlowProblem(
            base, rows, columns, exact, *grid.features(goals), goals.values, goals.weights
        ),
        _ENOUGH,
        0.03,
        penalty,
    )
    shares = grid.exact(found.flows.sum(axis=1))
    P = _onward(found, found.flows, shares, shares)
    if all(p.fixes_exit and len(p.weights) == len(p.column.exits) for p in ports):
        return (
            grid.explicit(sp.csr_array(reduce(np.kron, (p.H.round() for p in ports)).T @ P)),
            found,
        )
    return grid.regimes(P, np.arange(grid.size)), found


def fit_two_step(
    ports: Sequence[Ports], goals: Goals, penalty: float
) -> tuple[Coupling, entropy.Solution]:
    """Solve (21) for the entries, then (22) for the flows from the exits to them."""
    grid = Grid(ports, goals)
    first, later = grid.shares(penalty, 1e-5), goals.select(goals.lag == 1)
    if not len(later.k):
        return grid.independent_rows(first.flows), first
    require_dense([p.H.shape[1] for p in ports], "The list of joint exits", 4 * MOST_PORTS)
    shares = first.flows
    leaving = shares @ reduce(np.kron, (p.H for p in ports))
    x, e = np.flatnonzero(leaving > 1e-9), np.flatnonzero(shares > 1e-9)
    weighed = (
        shares
        @ reduce(np.kron, (goals.functions[k][f] if j == k else p.H for j, p in enumerate(ports)))
        for k, f in zip(later.k, later.f, strict=True)
    )
    a, b = np.column_stack(list(weighed))[x] / leaving[x, None], grid.features(later)[1][e]
    margins = [leaving[x] / leaving[x].sum(), shares[e] / shares[e].sum()]
    eye = sp.eye_array(len(x) + len(e), format="csr")
    problem = entropy.FlowProblem(
        np.log(np.outer(*margins)),
        eye[: len(x)],
        eye[len(x) :],
        np.concatenate(margins),
        a,
        b,
        later.values,
        later.weights,
    )
    second, flows = (
        entropy.solve_flows(problem, _ENOUGH, 0.003, penalty),
        np.zeros((len(leaving), len(shares))),
    )
    flows[np.ix_(x, e)] = second.flows
    history = [first.history[-1] + error for error in second.history]
    return grid.explicit(_onward(second, flows, leaving, shares)), entropy.Solution(
        flows, first.converged and second.converged, history
    )


def linear_range(ports: Sequence[Ports], goals: Goals, objective: int) -> tuple[float, float]:
    """Return the range of the first `objective` goals, each times its value, the others met."""
    from scipy.optimize import linprog

    grid = Grid(ports, goals)
    (a, b), n = grid.features(goals), grid.size
    equations, exact = grid.indicators.T, np.concatenate(grid.margins)
    if goals.lag.any():
        require_dense([n, n], "The flows between these joint ports", 600**2)
        out, into = (
            sp.kron(sp.eye_array(n), np.ones((1, n))),
            sp.kron(np.ones((1, n)), sp.eye_array(n)),
        )
        equations, exact = sp.vstack([equations @ out, out - into]), np.append(exact, np.zeros(n))  # type: ignore[list-item]
        a = (a[:, None] * b).reshape(n * n, -1)
    equations, exact = (
        sp.vstack([equations, sp.csr_array(a[:, objective:].T)]),  # type: ignore[list-item]
        np.append(exact, goals.values[objective:]),
    )
    ends = []
    for sign in (1, -1):
        result = linprog(  # type: ignore[call-overload]
            sign * a[:, :objective] @ goals.values[:objective], A_eq=equations, b_eq=exact
        )
        if result.status == 2:
            raise InvalidModelError(
                "The fixed values are themselves out of reach for these marginals."
            )
        if result.status != 0:
            raise ConvergenceError(f"The linear program was not solved: {result.message}")
        ends.append(sign * float(result.fun or 0.0))
    return ends[0], ends[1]
