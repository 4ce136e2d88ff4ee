import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km

seeds = st.integers(0, 10**6)
kinds = st.sampled_from(["real", "symmetric", "complex", "hermitian"])


def factor(rng, n, kind):
    M = rng.standard_normal((n, n))
    if kind in ("complex", "hermitian"):
        M = M + 1j * rng.standard_normal((n, n))
    return M @ M.conj().T + np.eye(n) if kind in ("symmetric", "hermitian") else M


def structures(rng, kind):
    A, B, C = (factor(rng, n, kind) for n in (3, 4, 2))
    product = km.kron(A, km.identity(2), km.diag([1, 2, 3]), B)
    return [
        product,
        -0.5 * product + 2 * km.identity(72),
        km.kronsum(A, B, C),
        km.kronsum(A, np.zeros((2, 2)), np.eye(2), B) + km.identity(48),
        km.kron(A, B) + km.kron(B, A),
    ]


def gaussian_kernel(n):
    x = np.linspace(0, 1, n)
    return np.exp(-(np.subtract.outer(x, x) ** 2) / 0.1)


@pytest.mark.slow
@given(seeds, kinds, st.sampled_from([0, 0.7, 0.3 + 1j]))
def test_trace_determinant_solve_and_inverse_agree_with_numpy(seed, kind, shift):
    rng = np.random.default_rng(seed)
    for A in structures(rng, kind):
        M = A.to_dense()
        shifted = M + shift * np.eye(len(M))
        b = rng.standard_normal((len(M), 2))
        slack = 1e-13 * np.linalg.cond(shifted)
        assert A.trace() == pytest.approx(np.trace(M), abs=1e-9)
        assert A.slogdet(shift=shift) == pytest.approx(np.linalg.slogdet(shifted), abs=100 * slack)
        wanted = np.linalg.solve(shifted, b)
        assert A.solve(b, shift=shift) == pytest.approx(wanted, abs=slack * np.abs(wanted).max())
        assert A.inv() @ M == pytest.approx(np.eye(len(M)), abs=1e-13 * np.linalg.cond(M))


@pytest.mark.slow
@given(seeds, st.sampled_from(["symmetric", "hermitian"]))
def test_the_decompositions_give_the_operator_back(seed, kind):
    operators = structures(np.random.default_rng(seed), kind)
    for A in operators:
        values, vectors = A.eigh()
        V = vectors.to_dense()
        assert V * values @ V.conj().T == pytest.approx(A.to_dense(), abs=1e-9)
        assert pytest.approx(np.eye(len(V)), abs=1e-12) == V.conj().T @ V
    for A in operators[0], operators[2]:
        assert A.cholesky().to_dense() == pytest.approx(np.linalg.cholesky(A.to_dense()), abs=1e-10)


def test_results_stay_in_factors_beyond_any_memory():
    S = np.array([[2.0, 1], [1, 3]])
    A = km.kron(*[-S] * 80)
    assert A.trace() == pytest.approx(5.0**80)
    assert A.slogdet() == pytest.approx((1, 80 * 2.0**79 * np.log(5)))
    assert len(A.inv().factors) == len(A.cholesky().factors) == 80
    assert km.diag(np.full(10**5, 4.0)).cholesky().inv().trace() == pytest.approx(5e4)


def test_the_solve_of_a_gaussian_process_is_direct(rng):
    A = km.kron(*[gaussian_kernel(20)] * 3)
    y = rng.standard_normal(8000)
    for x in (A.solve(y, shift=1e-3), (A + 1e-3 * km.identity(8000)).inv() @ y):
        assert np.linalg.norm(A @ x + 1e-3 * x - y) < 1e-9 * np.linalg.norm(y)
    with pytest.raises(km.InvalidModelError, match="factor 0"):
        A.solve(y)
    with pytest.raises(km.ConvergenceError, match="ill-conditioned"):
        A.solve(y, shift=1e-8, tol=1e-12)
    with pytest.warns(km.KronmapWarning, match="mostly rounding"):
        A.slogdet()


@pytest.mark.parametrize("kind", ["symmetric", "real"])
def test_other_operators_are_iterated_to_their_tolerance(rng, kind):
    A = sum(km.kron(*(factor(rng, 15, kind) for _ in range(3))) for _ in range(2))
    y = rng.standard_normal(15**3)
    for tol in (1e-3, 1e-10):
        x = A.solve(y, shift=200, tol=tol)
        assert tol / 100 < np.linalg.norm(A @ x + 200 * x - y) / np.linalg.norm(y) <= tol


@pytest.mark.parametrize("n", [3, 9])
def test_the_exponential_acts_for_any_operator(rng, n):
    A = km.kron(*rng.standard_normal((3, n, n))) + km.kronsum(*rng.standard_normal((3, n, n)))
    E = pickle.loads(pickle.dumps(A.expm(0.1)))
    x = rng.standard_normal(n**3)
    wanted = scipy.linalg.expm(0.1 * A.to_dense())
    assert E @ x == pytest.approx(wanted @ x)
    assert x @ E == pytest.approx(x @ wanted)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 13])
@pytest.mark.parametrize("join", [km.kron, km.kronsum])
def test_single_precision_is_kept(rng, n, join):
    A = join(*[factor(rng, n, "symmetric").astype(np.float32) / n] * 3)
    x = np.ones(n**3, np.float32)
    results = [A.solve(x), A.solve(x, shift=0.5), A.inv() @ x, A.expm(-0.1) @ x, A.cholesky() @ x]
    results += [A.trace(), *A.slogdet(shift=1.0), *A.eigh()]
    assert {result.dtype for result in results} == {np.dtype(np.float32)}
    assert A.solve(x, shift=1j).dtype == np.complex64


LARGE = np.eye(100) + np.eye(100, k=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: km.kron(np.eye(2), [[1, 2], [2, 4]]).inv(), "factor 1"),
        (lambda: km.kron(np.ones((2, 3)), np.ones((3, 2))).solve(np.ones(6)), "not square"),
        (lambda: km.kron([[1, np.nan], [0, 1]]).solve([1, 1]), "NaN"),
        (lambda: km.kron([[1, 2], [0, 1]]).solve([1, np.inf]), "right side"),
        (lambda: km.kron(np.eye(100), LARGE).eigh(), "its factor 1 is not"),
        (lambda: km.kron([[1, 2], [2, 1]], [[1]]).cholesky(), "factor 0 is not definite"),
        (lambda: (-km.kron([[2, 1], [1, 2]])).cholesky(), "positive definite"),
        (lambda: km.kronsum(LARGE, LARGE).cholesky(), "one Kronecker product"),
        (lambda: (km.kron(LARGE, LARGE) + km.kron(LARGE.T, LARGE)).slogdet(), "product or sum"),
        (lambda: km.kron(LARGE, LARGE).expm(1e9) @ np.ones(10**4), "smaller t"),
        (lambda: km.kron([[1, 2]]).inv(), "square"),
    ],
)
def test_each_message_names_the_cause(call, message):
    with pytest.raises(km.KronmapError, match=message):
        call()
