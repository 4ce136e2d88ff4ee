import multiprocessing
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from cases import kron, python
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import eigs, gmres

import kronmap as km
from kronmap.linalg.benchmark import numpy_product, numpy_sum

seeds = st.integers(0, 2**32)
orders = st.sampled_from([1, 2, 3, 4, 5, 7, 9])


def factor(rng, m, n, dtype=float):
    M = rng.standard_normal((m, n)) + (1j * rng.standard_normal((m, n)) if dtype is complex else 0)
    form = rng.integers(6)
    if form == 0 and m == n:
        return np.eye(n, dtype=dtype)
    M = (M * (rng.random((m, n)) < 0.25) if form < 3 else M).astype(dtype)
    return sp.csr_array(M) if form == 1 else M


def full(M):
    return M.toarray() if sp.issparse(M) else M


def close(found, wanted, tol=1e-11):
    assert found.shape == wanted.shape
    assert np.abs(found - wanted).max() <= tol * max(np.abs(wanted).max(), 1)


@pytest.mark.slow
@given(
    st.lists(st.tuples(orders, orders), min_size=1, max_size=4),
    st.sampled_from([float, np.float32, complex]),
    seeds,
)
def test_products_equal_numpy_kron(shapes, dtype, seed):
    rng = np.random.default_rng(seed)
    factors = [factor(rng, m, n if seed % 2 else m, dtype) for m, n in shapes]
    A, M = km.kron(*factors), kron(*map(full, factors))
    x, y = (rng.standard_normal((3, 2 * n)).astype(dtype)[:, ::2] for n in M.shape)
    for found, wanted in (
        (x[0] @ A, x[0] @ M),
        (x @ A, x @ M),
        (A @ y[0], M @ y[0]),
        (A @ y.T, M @ y.T),
        (y @ A.H, y @ M.conj().T),
        (y @ A.T, y @ M.T),
    ):
        close(found, wanted, 1e-4 if dtype is np.float32 else 1e-11)
        assert found.dtype == wanted.dtype
    close(A.diagonal(), np.diag(M), 1e-5)


@pytest.mark.slow
@given(st.lists(orders, min_size=1, max_size=4), seeds)
def test_sums_and_their_algebra_equal_the_dense_ones(sizes, seed):
    rng = np.random.default_rng(seed)
    a, b = ([factor(rng, n, n) for n in sizes] for _ in "ab")
    S = sum(
        kron(*(full(M) if j == k else np.eye(M.shape[0]) for j, M in enumerate(a)))
        for k in range(len(a))
    )
    P, v = kron(*map(full, b)), rng.random(len(S))
    A = (km.kronsum(*a) - 2 * km.kron(*b) + km.diag(v)) @ km.kron(*b) + km.identity(len(S))
    M = (S - 2 * P + np.diag(v)) @ P + np.eye(len(S))
    close(v @ A, v @ M)
    close(A @ v, M @ v)
    close(A.to_sparse().toarray(), M)
    close(km.kronsum(*a).expm(0.1).to_dense(), scipy.linalg.expm(0.1 * S))


@pytest.mark.parametrize(
    "sizes",
    [
        [2] * 17,
        [3] * 10,
        [5] * 7,
        [3, 150, 7, 11],
        [300, 200],
        [33, 2, 40, 13],
        [8, 4, 2, 3, 6, 64],
    ],
)
def test_long_vectors_take_several_passes_and_threads(rng, sizes):
    factors, x = [rng.standard_normal((n, n)) for n in sizes], rng.standard_normal(sizes)
    each = [
        lambda x, k=k, M=M: np.moveaxis(np.tensordot(x, M, (k, 0)), -1, k)
        for k, M in enumerate(factors)
    ]
    product = x
    for apply in each:
        product = apply(product)
    close(x.ravel() @ km.kron(*factors), product.ravel())
    close(x.ravel() @ km.kronsum(*factors), sum(apply(x) for apply in each).ravel())


@pytest.mark.parametrize("dtype", [float, np.float32])
def test_a_descriptor_equals_its_sparse_matrix(rng, dtype):
    steps = [np.diag(rng.random(9), 1), np.diag(rng.random(9), -1), np.diag(rng.random(10))]
    eye, x = np.eye(10, dtype=dtype), rng.random(10**5).astype(dtype)
    Q = sum(
        km.kron(*[eye] * k, a.astype(dtype), b.astype(dtype), *[eye] * (3 - k))
        for k in range(4)
        for a, b in ((steps[1], steps[0]), (steps[2], eye), (eye, steps[1]))
    )
    assert "banded" in repr(Q.explain())
    padded = np.concatenate([[np.nan] * 200, x, [np.nan] * 200], dtype=dtype)  # Must not be read.
    for A in (Q, Q.T):
        close(padded[200:-200] @ A, x @ A.to_sparse(), 100 * np.finfo(dtype).eps)


# LLVM splits wide vectors where it must, so the code for AVX-512 runs on any processor.
WIDEST = "import kronmap_kernels.compiler as c; c.vector_unit = lambda: c.VectorUnit(64, 32)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "first"),
    [
        ({"NUMBA_CPU_NAME": "generic", "NUMBA_BOUNDSCHECK": "1"}, ""),
        ({"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}, ""),
        ({}, WIDEST),
    ],
    ids=["generic, with bounds checks", "AVX2", "512 bits"],
)
def test_other_processors(env, first, tmp_path):
    from numba.core.codegen import get_host_cpu_features

    if "haswell" in env.values() and "+avx2" not in get_host_cpu_features():
        pytest.skip("this processor cannot run AVX2")
    run = python(
        "-c",
        f"{first}\nimport pytest; raise SystemExit(pytest.main())",
        *("-q", "-p", "no:cacheprovider", __file__),
        *("-k", "numpy_kron or descriptor or solve_ or long_vectors"),
        env=env | {"NUMBA_CACHE_DIR": str(tmp_path)},
    )
    assert run.returncode == 0, run.stdout


def test_solve_works_with_defective_blocks(rng):
    blocks = [
        np.eye(4, k=1) - np.eye(4),
        rng.random((3, 3)) - 3 * np.eye(3),
        rng.standard_normal((5, 5)) - 6 * np.eye(5),
    ]
    b = rng.random((60, 2))
    for A in (km.kronsum(*blocks), km.kron(*blocks), km.kron(*blocks) + km.kronsum(*blocks).T):
        for shift in (0, -0.7, 0.3j):
            close(
                A.solve(b, shift=shift), np.linalg.solve(A.to_dense() + shift * np.eye(60), b), 1e-9
            )
    with pytest.raises(km.InvalidModelError, match="singular"):
        km.kronsum([[-1, 1], [1, -1]], [[-2, 2], [1, -1]]).solve(np.ones(4))


def test_factors_that_do_not_line_up_multiply_rightly(rng):
    N, I1, I2 = rng.random((3, 3)), np.eye(2), np.eye(4)
    close((km.kron(I1, N, I2) @ km.kron(I2, N, I1)).to_dense(), kron(I1, N, I2) @ kron(I2, N, I1))
    assert [f.shape for f in (km.kron(N, N) @ km.kron(N, N)).factors] == [(3, 3)] * 2


def test_seventy_factors_and_sizes_beyond_64_bits(rng):
    factors = [rng.random((2, 2)) if k % 10 == 0 else np.array([[1.1]]) for k in range(70)]
    close(np.arange(128) @ km.kron(*factors), np.arange(128) @ kron(*factors))
    huge = km.kron(*[rng.random((2, 2))] * 70)
    assert huge.shape == (2**70, 2**70)
    for refused in (
        huge.to_dense,
        huge.diagonal,
        huge.explain,
        lambda: np.ones(1) @ km.kron(*[np.ones((1, 2))] * 50),
    ):
        with pytest.raises(km.TooLargeError):
            refused()
    with pytest.raises(km.InvalidModelError, match="length"):
        np.ones(5) @ huge


def test_promotion_copies_and_overlapping_output(rng):
    M = rng.random((6, 6))
    A, wanted, x = (
        km.kron(M, M.astype(np.float32)),
        np.kron(M, M.astype(np.float32)),
        rng.random(36),
    )
    M[:] = 0
    assert (x.astype(np.float32) @ A).dtype == (np.arange(36) @ A).dtype == float
    before = x @ wanted
    close(A.vecmat(x, out=x), before)
    close(x @ pickle.loads(pickle.dumps(A)), x @ wanted)


def test_out_allocates_nothing_after_the_first_call(rng):
    A, (x, out) = (
        km.kron(*rng.random((9, 4, 4))) + km.kron(*rng.random((9, 4, 4))),
        rng.random((2, 4**9)),
    )
    A.vecmat(x, out=out)
    tracemalloc.start()
    A.vecmat(x, out=out)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4


def _norm(seed):
    rng = np.random.default_rng(seed)
    return np.linalg.norm(rng.random(4**9) @ km.kron(*rng.random((9, 4, 4))))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_threads_and_forks_give_the_same_result():
    wanted = [_norm(seed) for seed in range(6)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(_norm, range(6))) == pytest.approx(wanted, rel=1e-13)
    if "fork" in multiprocessing.get_all_start_methods():
        child = multiprocessing.get_context("fork").Process(
            target=lambda: np.testing.assert_allclose(_norm(0), wanted[0])
        )
        child.start()
        child.join(60)
        assert child.exitcode == 0


def test_operators_work_in_scipy(rng):
    A, b = km.kronsum(*(rng.random((3, 4, 4)) + 2 * np.eye(4))), rng.random(64)
    close(gmres(A, b, rtol=1e-12)[0], np.linalg.solve(A.to_dense(), b), 1e-9)
    assert eigs(A, 1)[0][0].real == pytest.approx(np.linalg.eigvals(A.to_dense()).real.max())


def test_a_very_wide_product_with_one_entry_becomes_sparse():
    row = sp.csr_array(([2.0], ([0], [69_999])), shape=(1, 70_000))
    matrix = km.kron(row, row).to_sparse()
    assert matrix.indices.tolist() == [70_000**2 - 1]
    assert matrix.data.tolist() == [4]


@pytest.mark.parametrize("dtype", ["float16", ">f8", ">f4"])
def test_half_precision_and_big_endian_factors_work(dtype):
    A = np.arange(4).reshape(2, 2)
    assert np.ones(4) @ km.kron(A.astype(dtype), A.astype(dtype)) == pytest.approx([4, 8, 8, 16])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("orders", [(2,) * 19, (3, 5, 2, 4, 4, 3, 7, 5, 3, 3), (6, 15, 15, 15, 15)])
def test_long_vectors_in_pieces_agree_with_numpy(rng, orders, dtype):
    factors = [rng.standard_normal((n, n)).astype(dtype) for n in orders]
    x = rng.standard_normal(np.prod(orders)).astype(dtype)
    slack = 1e3 * np.finfo(dtype).eps
    close(x @ km.kron(*factors), numpy_product(x, factors), slack)
    close(x @ km.kronsum(*factors), numpy_sum(x, factors), slack)
