import numpy as np
import pytest
import scipy.sparse as sp
from cases import kron, null, random_map, tandem

import kronmap as km
from kronmap.linalg.markov.solution import SolverSettings
from kronmap.linalg.markov.storages import OperatorChain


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


@pytest.mark.parametrize("method", ["gth", "bicgstab", "aggregation"])
@pytest.mark.parametrize("is_written", [False, True])
def test_a_caller_can_name_the_method(method, is_written):
    Q = tandem(3, 5).generator
    x, info = km.stationary(Q.to_sparse() if is_written else Q, method=method, full_output=True)
    assert method in info.method
    assert x == pytest.approx(null(Q.to_dense()), abs=1e-10)


def test_an_unknown_method_is_refused():
    with pytest.raises(km.InvalidModelError, match="'gth' or 'bicgstab'"):
        km.stationary([[-1, 1], [1, -1]], method="lu")


def test_a_chain_that_cannot_be_written_is_solved_on_what_its_start_reaches():
    block = tandem(3, 4).generator
    start = np.eye(1, 2 * 64, 64)[0]
    chain = OperatorChain(km.kron(km.identity(2), block), start)
    found = chain.unwritten_solution(SolverSettings()).vector
    assert found == pytest.approx(np.append(np.zeros(64), null(block.to_dense())), abs=1e-10)
