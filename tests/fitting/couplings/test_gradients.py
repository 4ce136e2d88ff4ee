import numpy as np
import pytest
import scipy.sparse as sp
from cases import random_map, random_ph
from slopes import check_gradient, difference, first_call

import kronmap as km
from kronmap.fitting.couplings import cycles, entropy
from kronmap.fitting.couplings.factored import descent


@pytest.mark.parametrize("method", ["als", "tt"])
@pytest.mark.parametrize("make", [random_ph, random_map])
@pytest.mark.parametrize("lags", [(0,), (0, 1)])
def test_the_gradient_by_the_factors_and_their_law(monkeypatch, rng, method, make, lags):
    marginals = [make(rng, n) for n in (2, 3, 2)]
    targets = [km.Target(2, 0, 0.3, at=(1, 1))] + [
        km.Target(k, l, rng.uniform(-0.2, 0.2), lag, weight=1 + k)
        for lag in lags
        for k, l in np.ndindex(3, 3)
        if lag or k < l
    ]
    options = {"method": method, "expand": "none", "rank": 3, "penalty": 1e-4}
    (loss, start), _ = first_call(
        monkeypatch, descent, "minimize", lambda: km.fit_targets(marginals, targets, **options)
    )
    check_gradient(loss, 0.3 * rng.standard_normal(start.shape), rng, step=1e-5)


def test_the_gradient_by_the_means_of_a_cycle(rng):
    shares = np.array([4, 4, 4, 1, 1]) / 14
    layout = cycles.Cycles(shares, np.array([1, 2, 0, 4, 3]), np.array([0, 0, 0, 1, 1]))
    R0, R1, W0, W1 = rng.random((4, 3, 3))
    W0 = (W0 + W0.T) * (1 - np.eye(3))
    objective = cycles.CycleObjective(layout, 0.7, R0 + R0.T, R1, W0, W1)

    def loss(M):
        return objective.value(*objective.errors(M)), 2 * shares * objective.slope(M)

    check_gradient(loss, rng.standard_normal((3, 5)), rng)


def test_the_gradient_and_the_hessian_of_the_entropy_s_dual(rng):
    problem = entropy.FlowProblem(
        base=rng.standard_normal((4, 3)),
        rows=sp.csr_array(rng.random((4, 5))),
        columns=sp.csr_array(-rng.random((3, 5))),
        exact=np.zeros(5),
        a=rng.standard_normal((4, 2)),
        b=rng.standard_normal((3, 2)),
        values=np.zeros(2),
        weights=np.ones(2),
    )

    def system(x):
        return entropy.newton_system(problem, entropy.flows_at(problem, x))

    x, direction = 0.3 * rng.standard_normal((2, 7))
    check_gradient(lambda y: (entropy.flows_at(problem, y).sum(), system(y)[0]), x, rng)
    wanted = difference(lambda y: system(y)[0], x, direction)
    assert system(x)[1] @ direction == pytest.approx(wanted, rel=1e-6)
