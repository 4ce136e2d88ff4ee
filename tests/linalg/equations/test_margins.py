import numpy as np
import pytest
from slopes import check_gradient, difference, keeping_margins

from kronmap.linalg.equations.margins import Joint


@pytest.fixture
def joint(rng):
    return Joint(rng.random((4, 3)), rng.dirichlet(np.ones(4)), rng.dirichlet(np.ones(3)))


def test_the_gradient_through_the_scaling(joint, rng):
    weights = rng.standard_normal((4, 3))

    def loss(tilt):
        moved = joint.tilted(tilt)
        return (weights * moved.matrix).sum(), moved.matrix * moved.free(weights)

    check_gradient(loss, rng.standard_normal((4, 3)), rng)


def test_the_gradient_by_the_row_sums(joint, rng):
    weights = rng.standard_normal((4, 3))
    direction = keeping_margins(joint.matrix, rng)[:, 0]
    wanted = difference(
        lambda rows: (weights * Joint(joint.matrix, rows, joint.columns).matrix).sum(),
        joint.rows,
        direction,
    )
    assert joint.split(weights)[1] @ direction == pytest.approx(wanted, rel=1e-6)
