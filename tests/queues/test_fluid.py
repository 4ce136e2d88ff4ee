import numpy as np
import pytest
from cases import stochastic
from slopes import difference, keeping_margins

import kronmap as km
from kronmap.linalg.equations.margins import Joint
from kronmap.queues.solvers.fluid.regime_stages import reduced_stage
from kronmap.queues.solvers.fluid.riccati import Fluid


@pytest.mark.parametrize("figure", ["mean", "quantile"])
def test_the_gradient_of_the_wait_by_the_regimes_chain(rng, figure):
    column = km.Branches([0, 0.5, 3], [np.inf, 2, 1])
    gap, work = (reduced_stage(column, stochastic(rng, 3, 3), 3, 10) for _ in range(2))
    shares = np.array([0.5, 0.3, 0.2])
    flows = Joint(np.eye(3) + rng.random((3, 3)), shares, shares).matrix
    change = keeping_margins(flows, rng) / shares[:, None]
    P = flows / shares[:, None]

    def solved(P):
        fluid = Fluid(gap.scaled(2.5), work, P, shares)
        if figure == "mean":
            return fluid.mean_wait(), fluid.mean_gradient()
        quantile = 3.0
        for _ in range(4):  # Each call starts nearer, so the last takes its slope at the root.
            quantile, slope = fluid.smooth_quantile(0.05, quantile, 8)
        return quantile, slope()

    wanted = difference(lambda P: solved(P)[0], P, change)
    assert abs(wanted) > 1e-3
    assert np.vdot(solved(P)[1], change) == pytest.approx(wanted, rel=1e-5)
