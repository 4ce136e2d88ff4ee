import numpy as np
import pytest
import scipy.sparse as sp
from slopes import check_gradient, difference

from kronmap.fitting.couplings import entropy
from kronmap.fitting.couplings.regimes.cycles import Cycles
from kronmap.fitting.couplings.regimes.walks import LagProducts, RegimeWalk


@pytest.mark.parametrize("lags", [(0, 1), (0, 1, 2, 7, 30)])
def test_the_products_along_cycles_and_their_gradient(rng, lags):
    shares = np.array([4, 4, 4, 4, 1, 1, 1]) / 19
    cycles = Cycles(shares, [slice(0, 4), slice(4, 7)])
    walk = RegimeWalk(0.3, 0.4, 0.2)
    lagged = LagProducts(cycles, walk, np.array(lags), 3)
    M = rng.standard_normal((3, 7))
    M -= (M @ shares)[:, None]
    P = walk.transitions(cycles)
    dense = [M * shares @ np.linalg.matrix_power(P, lag) @ M.T for lag in lags]
    assert lagged.products(lagged.coefficients(M)) == pytest.approx(np.array(dense), abs=1e-10)
    pull = rng.standard_normal((len(lags), 3, 3))

    def loss(M):
        C = lagged.coefficients(M)
        return np.sum(pull * lagged.products(C)), shares * lagged.slope(C, pull)

    check_gradient(loss, M, rng)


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
