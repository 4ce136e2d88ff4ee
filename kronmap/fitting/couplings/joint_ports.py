"""Fits on the product of all ports: the joint fit, the fit in two steps, and the reach of both.

The two steps are equations (21) and (22) of Blume, Buchholz and Scherbaum: first the distribution
of a row's entries, for R0, and then the flows from exits to entries, for R1. The joint fit takes
the flows from one row's entries to the next row's as its unknowns, in which both are linear.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.fitting.couplings import entropy
from kronmap.fitting.couplings.fitted import FittedCoupling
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
_RESTART_AT_EDGE = 1e-3  # ...and more where targets are out of reach, as it then nearly splits.


class Grid:
    """The joint ports, listed with the first column slowest."""

    def __init__(self, ports: Sequence[Ports], goals: Goals) -> None:
        self.ports = ports
        self.goals = goals
        self.shape = [len(p.weights) for p in ports]
        require_dense(
            self.shape, "The list of joint ports (method='regimes' needs none)", MOST_PORTS
        )
        self.size = math.prod(self.shape)
        self.digits = np.unravel_index(np.arange(self.size), self.shape)
        self.margins = [p.weights for p in ports]
        indicators = []
        self.log_product = np.zeros(self.size)
        for margin, digits in zip(self.margins, self.digits, strict=True):
            indicators.append(sp.eye_array(len(margin), format="csr")[digits])
            self.log_product += np.log(margin)[digits]
        self.indicators = sp.hstack(indicators, format="csr")

    def features(self, goals: Goals) -> tuple[Array, Array]:
        """Return each target's function of a row's ports, and that of the next row's."""
        if goals.lag.max(initial=0) > 1:
            raise InvalidModelError(
                "The joint ports hold lags 0 and 1 only. For later ones, fit with method='regimes',"
                " 'als' or 'tt'."
            )
        a, b = np.ones((2, self.size, len(goals.k)))
        for t, goal in enumerate(goals):
            first = goals.functions[goal.k][goal.f].sum(axis=1)[self.digits[goal.k]]
            second = goals.functions[goal.l][goal.g].sum(axis=1)[self.digits[goal.l]]
            a[:, t] = first
            if goal.lag:
                b[:, t] = second
            else:
                a[:, t] *= second
        return a, b

    def shares(self, penalty: float, patience: float) -> entropy.FlowSolution:
        """Solve (21): the distribution of the ports, for the targets within a row."""
        goals = self.goals.at_lag(0)
        exact = np.concatenate(self.margins)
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
        columns = [p.column for p in self.ports]
        entries = [np.flatnonzero(p.mixes.any(axis=0)) for p in self.ports]
        require_dense(
            [G.shape[0], *map(len, entries)],
            "The explicit coupling (method='joint' needs none)",
            2**25,
        )
        mixes = [own.mixes[:, used] for own, used in zip(self.ports, entries, strict=True)]
        to_states = sp.csr_array(G) @ kron(*mixes).to_sparse()
        sizes = [column.states for column in columns]
        return Explicit(to_states, sizes, entries, [column.exits for column in columns])

    def independent_rows(self, shares: Array) -> Coupling:
        """Return the coupling that draws the ports afresh for each row."""
        exits = math.prod(len(p.column.exits) for p in self.ports)
        if all(p.mixes.max(axis=1).min() == 1 for p in self.ports) and exits <= MOST_PORTS:
            return self.explicit(np.tile(shares, (exits, 1)))
        used = np.flatnonzero(shares > 0)
        return self.regimes(np.tile(shares[used], (len(used), 1)), used)


def _onward(solution: entropy.FlowSolution, flows: Array, rows: Array, columns: Array) -> Array:
    """Return the stochastic matrix of some flows, with exact margins and a few restarts."""
    if solution.history[-1] < 1e-8:
        restart = _RESTART
    else:
        restart = _RESTART_AT_EDGE
    flows = round_to_margins(flows, [rows, columns])
    flows = (1 - restart) * flows + restart * np.outer(rows, columns)
    totals = flows.sum(axis=1, keepdims=True)
    return np.where(totals > 1e-250, flows / np.maximum(totals, 1e-250), columns)


def fit_joint(ports: Sequence[Ports], goals: Goals, penalty: float) -> FittedCoupling:
    """Fit both lags at once: on the flows between joint ports, every target is linear."""
    grid = Grid(ports, goals)
    if not goals.lag.any():
        found = grid.shares(penalty, 1e-3)
        return FittedCoupling(grid.independent_rows(found.flows), found.converged, found.history)

    # The flows out of the joint ports have the columns' margins, and equal the flows into them.
    eye = sp.eye_array(grid.size, format="csr")
    a, b = grid.features(goals)
    problem = entropy.FlowProblem(
        base=np.add.outer(grid.log_product, grid.log_product),
        rows=sp.hstack([grid.indicators, eye], format="csr"),
        columns=sp.hstack([0 * grid.indicators, -eye], format="csr"),
        exact=np.concatenate([*grid.margins, np.zeros(grid.size)]),
        a=a,
        b=b,
        values=goals.values,
        weights=goals.weights,
    )
    found = entropy.solve_flows(problem, _ENOUGH, 0.03, penalty)
    shares = grid.exact(found.flows.sum(axis=1))
    P = _onward(found, found.flows, shares, shares)

    coupling: Coupling
    if all(own.fixes_exit and len(own.weights) == len(own.column.exits) for own in ports):
        exit_of_port = reduce(np.kron, (own.H.round() for own in ports))
        coupling = grid.explicit(sp.csr_array(exit_of_port.T @ P))
    else:
        coupling = grid.regimes(P, np.arange(grid.size))
    return FittedCoupling(coupling, found.converged, found.history)


def fit_two_step(ports: Sequence[Ports], goals: Goals, penalty: float) -> FittedCoupling:
    """Solve (21) for the entries, then (22) for the flows from the exits to them."""
    grid = Grid(ports, goals)
    first = grid.shares(penalty, 1e-5)
    shares = first.flows
    if not goals.lag.any():
        return FittedCoupling(grid.independent_rows(shares), first.converged, first.history)

    require_dense([own.H.shape[1] for own in ports], "The list of joint exits", 4 * MOST_PORTS)
    later = goals.chosen(goals.lag > 0)
    leaving = shares @ reduce(np.kron, (own.H for own in ports))
    exits = np.flatnonzero(leaving > 1e-9)
    entries = np.flatnonzero(shares > 1e-9)
    by_exit = []
    for goal in later:
        matrices = [own.H for own in ports]
        matrices[goal.k] = goals.functions[goal.k][goal.f]
        by_exit.append(shares @ reduce(np.kron, matrices))
    _, by_entry = grid.features(later)
    margins = [leaving[exits] / leaving[exits].sum(), shares[entries] / shares[entries].sum()]
    eye = sp.eye_array(len(exits) + len(entries), format="csr")
    problem = entropy.FlowProblem(
        base=np.log(np.outer(*margins)),
        rows=eye[: len(exits)],
        columns=eye[len(exits) :],
        exact=np.concatenate(margins),
        a=np.column_stack(by_exit)[exits] / leaving[exits, None],
        b=by_entry[entries],
        values=later.values,
        weights=later.weights,
    )
    second = entropy.solve_flows(problem, _ENOUGH, 0.003, penalty)

    flows = np.zeros((len(leaving), len(shares)))
    flows[np.ix_(exits, entries)] = second.flows
    coupling = grid.explicit(_onward(second, flows, leaving, shares))
    history = [first.history[-1] + error for error in second.history]
    return FittedCoupling(coupling, first.converged and second.converged, history)
