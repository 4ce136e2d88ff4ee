"""Fitting couplings to correlation targets, and the same problem in a general QP solver."""

import time

import numpy as np
import scipy.sparse as sp
from cases import banded
from measuring import alone, table, timed

import kronmap as km
from kronmap.fitting.couplings.goals import Wanted
from kronmap.fitting.couplings.joint_ports import Grid
from kronmap.fitting.couplings.ports import with_paths
from kronmap.fitting.couplings.targets import correlation_targets

R0 = np.array([[1, 0.5, 0.1], [0.5, 1, 0.3], [0.1, 0.3, 1]])
R1 = np.array([[0.3, 0.2, 0.1], [0.2, 0.3, 0.2], [0.1, 0.2, 0.3]])
H, X = km.PH.harmonic(5), km.PH.exponential()


def leading(K):
    return np.column_stack([np.zeros(K), 0.24 * banded(K)[:, :-1]])


def sharp_product_form(K):
    """Return the marginals, R0 and the diagonal of R1 of a random product form of rank 8."""
    rng, A = np.random.default_rng(0), np.diag(np.repeat(-1 / np.arange(1.0, 6) ** 2, 3))
    A -= np.diag(np.diag(A)[:-1] * (np.arange(14) % 3 < 2), 1)  # Five Erlang branches.
    factors = np.zeros((8, K, 15, 15))
    sharp = rng.dirichlet([0.05, 0.01, 0.005, 0.005, 0.05], (8, K, 1))
    factors[..., ::3] = 0.93 * sharp + 0.07 * rng.dirichlet(np.full(5, 0.3), (8, K, 15))
    model = km.MDMAP([A] * K, km.ProductForm(rng.dirichlet(np.full(8, 3)), factors))
    return (
        [model.marginal(k) for k in range(K)],
        model.correlation(0),
        np.where(np.eye(K), model.correlation(1), np.nan),
    )


CASES = {
    "Section 6.2, joint fit": lambda: (([H] * 3, R0, R1), {"expand": "paths"}),
    "Section 6.2, two steps": lambda: (
        ([H] * 3, R0, R1),
        {"expand": "paths", "method": "two-step"},
    ),
    "The same targets, plain exponentials": lambda: (([X] * 3, R0, R1), {}),
    "`als`, 50 columns from a rank-8 model": lambda: (sharp_product_form(50), {"method": "als"}),
    "`tt`, 50 banded columns": lambda: (([X] * 50, banded(50), None), {"method": "tt"}),
    "50 banded columns, R1 = 0.2 R0": lambda: (([X] * 50, banded(50), 0.2 * banded(50)), {}),
    "50 columns, each leading the next": lambda: (([X] * 50, banded(50), leading(50)), {}),
    "200 banded columns, R1 = 0.2 R0": lambda: (([X] * 200, banded(200), 0.2 * banded(200)), {}),
    "200 columns, each leading the next": lambda: (([X] * 200, banded(200), leading(200)), {}),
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
    goals = Wanted(correlation_targets([R0, R1]), "abc", [H] * 3).goals(ports)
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


def sweep_time(K):
    arguments, marks = sharp_product_form(K), []
    timed(
        lambda: km.fit_correlations(
            *arguments,
            method="als",
            expand="none",
            rank=8,
            sweeps=8,
            progress=lambda *_: marks.append(time.perf_counter()),
        )
    )
    return float(np.median(np.diff(marks[1:-1])))


def run():
    rows = [[name, *alone(one, name)] for name in CASES]
    error, seconds = general_solver()
    sweeps = {K: 1e6 * sweep_time(K) / (K * (K - 1) / 2) for K in (20, 50, 200)}
    return (
        table(
            [
                "case",
                "method",
                "squared error",
                "largest error",
                "in a sample",
                "seconds",
                "peak MB",
            ],
            rows,
        )
        + f"\nClarabel takes {seconds:.1f} s for the first case, and reaches {error:.5f}. In the"
        " `als` case,"
        f" {np.mean(abs(sharp_product_form(50)[1][np.triu_indices(50, 1)]) > 0.2):.0%} of R0's"
        " entries exceed 0.2 in size. A sweep takes "
        + ", ".join(f"{t:.0f} µs a pair at {K} columns" for K, t in sweeps.items())
        + ". The sample has 10^7 values, and its memory is part of the peak.\n"
    )
