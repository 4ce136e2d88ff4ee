import numpy as np
import pytest
import scipy.optimize
from cases import random_map
from slopes import check_gradient, difference, first_call

import kronmap as km
from kronmap.models.representations import approximation


@pytest.mark.parametrize(
    ("k", "marginal"), [(1, None), (2, None), (4, None), (3, "moments"), ("acf", "moments")]
)
def test_the_gradient_of_each_distance(monkeypatch, rng, k, marginal):
    target = km.superpose(km.MAP.ipp(5, 1, 0.2), km.MAP.ipp(1, 0.1, 0.3))
    (loss, start), _ = first_call(
        monkeypatch,
        approximation,
        "minimize",
        lambda: km.approximate(target, 2, k, marginal=marginal),
    )
    check_gradient(loss, start, rng)


def test_the_jacobian_of_the_search_for_a_markovian_form(monkeypatch, rng):
    process = random_map(rng, 3)
    B = np.eye(3) + np.array([[1, -2, 1], [0.5, 0.5, -1], [-1, 0, 1]])
    hidden = km.RAP(*(np.linalg.solve(B, D @ B) for D in (process.D0, process.D1)))
    (residuals, _, jacobian), _ = first_call(
        monkeypatch, scipy.optimize, "least_squares", lambda: km.markovian(hidden)
    )
    x = np.eye(3).ravel() + 0.05 * rng.standard_normal(9)
    direction = rng.standard_normal(9)
    wanted = difference(lambda y: residuals(y, 0.01), x, direction)
    assert wanted.any()
    assert jacobian(x, 0.01) @ direction == pytest.approx(wanted, rel=1e-5, abs=1e-7)
