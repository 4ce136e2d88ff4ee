import pickle

import numpy as np
import pytest
import scipy
import scipy.sparse.linalg as sla
from scipy.sparse.linalg import aslinearoperator

import kronmap as km

STACKS = tuple(map(int, scipy.__version__.split(".")[:2])) >= (1, 18)


@pytest.fixture(params=["product", "sum", "nested"])
def A(request, rng):
    a, b = (rng.random((n, n)) + n * np.eye(n) for n in (3, 4))
    return {
        "product": km.kron(a, b),
        "sum": km.kronsum(a, b),
        "nested": km.kron(a, b) @ km.kron(b, a),
    }[request.param]


@pytest.mark.parametrize("solver", [sla.gmres, sla.bicg, sla.bicgstab, sla.qmr, sla.lgmres])
def test_scipys_solvers_take_operators(A, solver, rng):
    b = rng.random(12)
    x, status = solver(A, b, rtol=1e-11)
    assert status == 0
    assert x == pytest.approx(np.linalg.solve(A.to_dense(), b), abs=1e-8)


def test_scipys_own_methods_agree_with_the_dense_matrix(A, rng):
    M, X = A.to_dense(), rng.random((12, 12))
    mixed = pickle.loads(pickle.dumps(sla.aslinearoperator(X) + A))
    assert A.dot(X) == pytest.approx(M @ X)
    assert A.rmatmat(X) == pytest.approx(M.T @ X)
    assert A.rmatvec(X[0]) == pytest.approx(X[0] @ M)
    assert (A**2) @ X[0] == pytest.approx(M @ M @ X[0])
    assert pytest.approx((X + M).T @ X) == mixed.T @ X
    assert sla.svds(A, 1)[1] == pytest.approx(np.linalg.norm(M, 2))


@pytest.mark.skipif(not STACKS, reason="SciPy has stacks of operands from 1.18")
def test_stacks_of_operands(A, rng):
    M, X = A.to_dense(), rng.random((2, 12, 12))
    assert A.matmat(X) == pytest.approx(M @ X)
    assert A.rmatvec(X[0]) == pytest.approx(X[0] @ M)


def test_a_shape_may_exceed_64_bits():
    assert km.kron(*[np.eye(4)] * 40).T.shape == (4**40, 4**40)


def test_a_square_array_means_to_matvec_what_it_means_to_scipy(rng):
    A, X = rng.random((2, 4, 4))
    theirs = aslinearoperator(A)
    try:
        wanted = theirs.matvec(X)
    except ValueError:
        pytest.skip("this SciPy takes no batch of vectors")
    ours = km.kron(A, np.eye(1))
    assert np.allclose(ours.matvec(X), wanted)
    assert np.allclose((theirs + ours).matvec(X), 2 * wanted)
