import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from cases import kron, null, overflow, random_map, tandem
from scipy.sparse.linalg import expm_multiply

import kronmap as km


def generators(rng, count, n):
    return [
        (p.D0 + p.D1) * 10.0**-k for k, p in enumerate(random_map(rng, n) for _ in range(count))
    ]


@pytest.mark.parametrize(("count", "scale"), [(2, 1e-9), (6, 1e9)])
def test_stiff_independent_chains_have_the_product_vector(rng, count, scale):
    parts = generators(rng, count, 4)
    x, info = km.stationary(scale * km.kronsum(*parts), full_output=True)
    assert x == pytest.approx(kron(*map(null, parts)), rel=1e-6)
    assert info.residual < 1e-12


def test_an_operator_and_its_sparse_matrix_agree():
    Q = tandem(4).generator
    x, info = km.stationary(Q, full_output=True)
    assert "preconditioner" in info.method
    assert x == pytest.approx(km.stationary(Q.to_sparse()), abs=1e-11)
    with pytest.raises(km.ConvergenceError, match="residual"):
        km.stationary(Q, maxiter=4)


@pytest.mark.parametrize("n", [4, 1500])
def test_several_closed_classes_are_refused(n):
    line = sp.diags_array([np.ones(n - 1), np.full(n - 1, 2.0)], offsets=[1, -1])
    line = line - sp.diags_array(line.sum(axis=1))
    with pytest.raises(km.InvalidModelError, match="closed class"):
        km.stationary(sp.block_diag([line, line]))
    with pytest.raises(km.InvalidModelError, match="not a generator"):
        km.stationary(line + sp.eye_array(n))


def test_transients_equal_the_exponential(rng):
    small, p = sum(generators(rng, 1, 5)), np.eye(5)[0]
    assert km.transient(small, p, 0.7) == pytest.approx(p @ scipy.linalg.expm(0.7 * small))
    Q, p = tandem(4, 6).generator, np.eye(6**4)[0]
    assert km.transient(Q, p, [0, 9.0])[1] == pytest.approx(
        expm_multiply(9 * Q.to_sparse().T, p), abs=1e-11
    )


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


@pytest.mark.parametrize("blocking", [False, True])
def test_nested_truncation_takes_over_when_amen_stalls(blocking):
    line = [km.Component.queue(5, f"t{k}", f"t{k + 1}", blocking=True) for k in range(5)]
    model = km.compose(line, sync=["t1", "t2", "t3", "t4"]) if blocking else overflow(5, 6)
    x, info = km.stationary(model.generator, format="tt", maxiter=1, full_output=True)
    assert info.method == "nested truncation"
    for k in range(5):
        assert x.marginal(k) == pytest.approx(model.marginal(k), abs=2e-4)
