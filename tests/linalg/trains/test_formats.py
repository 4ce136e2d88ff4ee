import numpy as np
import pytest
from cases import tandem

import kronmap as km


def test_trains_equal_their_dense_forms(rng):
    import tensorly

    tensor, Q = rng.random((3, 3, 3)), tandem(3, 3).generator
    x = km.TensorTrain.from_dense(tensor)
    assert ((2 * x - x) @ Q).round().to_dense().ravel() == pytest.approx(tensor.ravel() @ Q)
    assert x.marginal([0, 2]) == pytest.approx(tensor.sum(axis=1))
    assert km.TensorTrain(x.to_tensorly()).norm() == pytest.approx(np.linalg.norm(tensor))
    assert km.TrainOperator(km.TrainOperator.of(Q).to_tensorly()).to_dense() == pytest.approx(
        Q.to_dense()
    )
    cp = km.CP(rng.random(2), rng.random((3, 4, 2)))
    assert km.CP(*cp.to_tensorly()).to_train().to_dense() == pytest.approx(
        tensorly.cp_to_tensor(cp.to_tensorly())
    )
