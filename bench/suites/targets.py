"""Fitting couplings to correlation targets, and the same problem in a general QP solver."""

import numpy as np
import scipy.sparse as sp
from cases import banded
from measuring import alone, table, timed

import kronmap as km
from kronmap.fitting.couplings.goals import CheckedTargets
from kronmap.fitting.couplings.joint_ports import Grid
from kronmap.fitting.couplings.ports import with_paths
from kronmap.fitting.couplings.targets import CorrelationTargets

R0 = np.array([[1, 0.5, 0.1], [0.5, 1, 0.3], [0.1, 0.3, 1]])
R1 = np.array([[0.3, 0.2, 0.1], [0.2, 0.3, 0.2], [0.1, 0.2, 0.3]])
H, X = km.PH.harmonic(5), km.PH.exponential()


CASES = {
    "Section 6.2, joint fit": lambda: (([H] * 3, R0, R1), {"expand": "paths"}),
    "Section 6.2, two steps": lambda: (
        ([H] * 3, R0, R1),
        {"expand": "paths", "method": "two-step"},
    ),
    "The same targets, plain exponentials": lambda: (([X] * 3, R0, R1), {}),
}


def one(name):
    (marginals, within, across), options = CASES[name]()
    km.fit_correlations([X] * 4, banded(4)).model.sample(9)  # Loads the compiled code.
    fit, seconds = timed(lambda: km.fit_correlations(marginals, within, across, **options))
    wanted = np.array(
        [np.where(np.tri(len(within)), np.nan, within), 0 * within if across is None else across]
    )
    sample = km.Trace(fit.model.sample(10**7 // len(within), rng=0))
    errors, drawn = (
        np.array([side.correlation(0), side.correlation(1)]) - wanted
        for side in (fit.model, sample)
    )
    return (
        fit.method,
        float(np.nansum(errors**2)),
        float(np.nanmax(abs(errors))),
        float(np.nanmax(abs(drawn))),
        seconds,
    )


def general_solver():
    import clarabel

    ports = [with_paths(H)] * 3
    goals = CheckedTargets(CorrelationTargets({0: R0, 1: R1}), "abc", [H] * 3).goals(ports)
    grid, n, d = Grid(ports, goals), 125, len(goals.values)
    a, b = grid.features(goals)
    out, into = sp.kron(sp.eye(n), np.ones((1, n))), sp.kron(np.ones((1, n)), sp.eye(n))
    rows = [
        [grid.indicators.T @ out, None],
        [out - into, None],
        [(a[:, None] * b).reshape(n * n, d).T, -sp.eye(d)],
        [-sp.eye(n * n), None],
    ]
    sides, settings = (
        np.concatenate([*grid.margins, np.zeros(n), goals.values, np.zeros(n * n)]),
        clarabel.DefaultSettings(),
    )
    settings.verbose, cones = (
        False,
        [
            clarabel.ZeroConeT(len(sides) - n * n),
            clarabel.NonnegativeConeT(n * n),
        ],
    )
    P = sp.diags(np.append(np.zeros(n * n), np.full(d, 2.0)), format="csc")
    return timed(
        lambda: (
            clarabel.DefaultSolver(
                P, np.zeros(n * n + d), sp.bmat(rows, format="csc"), sides, cones, settings
            )
            .solve()
            .obj_val
        )
    )


def run():
    rows = [[name, *alone(one, name)] for name in CASES]
    error, seconds = general_solver()
    header = [
        "case",
        "method",
        "squared error",
        "largest error",
        "in a sample",
        "seconds",
        "peak MB",
    ]
    return (
        f"{table(header, rows)}\nClarabel takes {seconds:.1f} s for the first case, and reaches"
        f" {error:.5f}. The sample has 10^7 values, and its memory is part of the peak.\n"
    )
