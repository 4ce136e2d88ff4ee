import numpy as np
import pytest
from cases import overflow, tandem

import kronmap as km


@pytest.mark.parametrize("model", [tandem(5, 6), overflow(5, 6)])
def test_the_train_solver_agrees_with_the_exact_one(model):
    x, info = km.stationary(model.generator, format="tt", tol=1e-7, full_output=True)
    assert info.residual < 1e-7
    assert info.ranks == x.ranks
    assert np.abs(x.to_dense().ravel() - model.stationary()).sum() < 1e-5


def test_the_train_solver_refuses_several_classes():
    moving, frozen = np.array([[-1.0, 1], [2, -2]]), np.kron(np.eye(2), [[-1.0, 1], [1, -1]])
    with pytest.raises(km.KronmapError):
        km.stationary(km.kronsum(moving, frozen, moving), format="tt")


@pytest.mark.slow
@pytest.mark.parametrize("blocking", [False, True])
def test_nested_truncation_takes_over_when_amen_stalls(blocking):
    line = [km.Component.queue(5, f"t{k}", f"t{k + 1}", blocking=True) for k in range(5)]
    model = km.compose(line, sync=["t1", "t2", "t3", "t4"]) if blocking else overflow(5, 6)
    x, info = km.stationary(
        model.generator, format="tt", method="amen", maxiter=1, full_output=True
    )
    assert info.method == "nested truncation"
    for k in range(5):
        assert x.marginal(k) == pytest.approx(model.marginal(k), abs=2e-4)
