import numpy as np
import pytest
from cases import ARRIVALS, SERVICE, random_map

import kronmap as km

PAIR = km.correlated_exponential(0.3)
CLOCKWORK = km.MDMAP(
    [km.Branches([1, 3], [np.inf, 400]), km.Branches([0.9, 1.1], [np.inf, 400])],
    km.Regimes(np.full((24, 24), 1 / 24), np.random.default_rng(0).dirichlet([1, 1], (2, 24))),
)


def large():
    rng = np.random.default_rng(0)
    return km.queue(random_map(rng, 22, 0.8), random_map(rng, 22), tol=1e-4)


@pytest.mark.slow
def test_a_tight_tolerance_gets_one_basis_for_both_sides():
    rng = np.random.default_rng(0)
    sides = random_map(rng, 20, 0.8), random_map(rng, 40)
    joint, exact = (km.queue(*sides, tol=1e-9, method=method) for method in (None, "exact"))
    assert joint.method == "projected"
    assert joint.population.mean() == pytest.approx(exact.population.mean(), rel=3 * joint.error)
    assert joint.sojourn.mean() == pytest.approx(exact.population.mean() / 0.8, rel=1e-8)
    assert joint.wait.moment(2) == pytest.approx(exact.wait.moment(2))


def workload(source, **options):
    return km.workload_queue(source, **{"work": 1, "utilization": 0.5} | options)


@pytest.mark.parametrize(
    ("ask", "method", "solver"),
    [
        (lambda: km.queue(ARRIVALS.scaled(10), SERVICE), "exact", "cyclic reduction"),
        (large, "projected", "projection"),
        (lambda: workload(PAIR), "exact", "fluid"),
        (lambda: workload(CLOCKWORK), "projected", "lattice"),
        (lambda: workload(PAIR, servers=2, customers=100_000), "simulated", "simulation"),
        (lambda: workload(PAIR.generate(1000, rng=0)), "replayed", "replay"),
        (lambda: workload(PAIR, utilization=0), "exact", "idle"),
    ],
)
def test_a_result_names_its_solver(ask, method, solver):
    result = ask()
    assert (result.method, result.solver) == (method, solver)
