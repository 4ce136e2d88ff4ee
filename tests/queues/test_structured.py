import numpy as np
import pytest
import scipy.linalg
from cases import random_map

import kronmap as km

E = km.PH.exponential


def written_out(moves, levels, order):
    """Return the stationary vector of a cut chain, as levels x phases. `moves(k, j)` is a block."""
    Q = np.block([[moves(k, j) for j in range(levels)] for k in range(levels)])
    np.fill_diagonal(Q, 0)
    return km.stationary(Q - np.diag(Q.sum(axis=1))).reshape(levels, order)


@pytest.mark.parametrize("is_discrete", [False, True])
@pytest.mark.parametrize("kind", [km.MG1, km.GM1])
def test_chains_with_jumps_agree_with_their_whole_matrix(rng, kind, is_discrete):
    rises = kind is km.MG1
    A = rng.random((5, 3, 3)) * np.array([12 if rises else 2, 1, 1, 0.7, 0.5])[:, None, None]
    A /= A.sum(axis=(0, 2))[:, None]
    if rises:
        B = rng.dirichlet(np.ones(18), 3).reshape(3, 6, 3).swapaxes(0, 1)
    else:
        B = np.array([A[k:].sum(axis=0)[:, ::-1] for k in range(1, 5)])

    def moves(k, j):
        if not rises:
            k, j = j, k
        blocks, step = (B, j) if k == 0 else (A, j - k + 1)
        return blocks[step] if 0 <= step < len(blocks) else 0 * A[0]

    wanted = written_out(moves, 150, 3)
    blocks, boundary = A.copy(), B.copy()
    blocks[1] -= np.eye(3) * (not is_discrete)
    boundary[0] -= np.eye(3) * (not is_discrete)
    chain = kind(blocks, boundary=boundary)
    masses = wanted.sum(axis=1)
    assert [chain.level(k) for k in range(12)] == pytest.approx(wanted[:12])
    assert chain.distribution.pmf(range(9)) == pytest.approx(masses[:9])
    assert chain.distribution.sf(range(9)) == pytest.approx(1 - np.cumsum(masses[:9]))
    assert chain.distribution.moment([1, 3]) == pytest.approx(np.arange(150) ** [[1], [3]] @ masses)
    if rises:
        assert (
            pytest.approx(sum(M @ np.linalg.matrix_power(chain.G, k) for k, M in enumerate(A)))
            == chain.G
        )
    else:
        assert wanted[4] @ chain.R == pytest.approx(wanted[5])


def test_a_fluid_agrees_with_its_eigenvectors(rng):
    process = random_map(rng, 5)
    Q = process.D0 + process.D1
    rates = np.array([1.5, -3, 0, -6, 0.7])
    theta = km.stationary(Q)
    rates[rates < 0] *= 1.3 * (theta @ rates.clip(0)) / -(theta @ rates.clip(max=0))
    # F(x) = theta + sum a v exp(z x), with z v diag(rates) = v Q; F(0) = 0 where the level rises.
    z, vectors = scipy.linalg.eig(Q.T, np.diag(rates))
    decays = np.isfinite(z) & (z.real < -1e-9)
    weights = np.linalg.solve(vectors[rates > 0][:, decays], -theta[rates > 0])
    x = np.array([0, 0.3, 4])
    tails = -np.exp(np.outer(x, z[decays])) @ (weights * vectors[:, decays].sum(axis=0))
    fluid = km.FluidQueue(Q, np.diag(rates))
    assert fluid.distribution.sf(x) == pytest.approx(tails.real)
    assert fluid.Psi.sum(axis=1) == pytest.approx([1, 1])
    assert km.FluidQueue(Q, -np.abs(rates)).distribution.mean() == 0


def sources(count):
    return km.superpose(*(km.MAP.ipp(1 + k / 10, 0.5, 0.2) for k in range(count)))


@pytest.mark.slow
@pytest.mark.parametrize("levels", [None, 30])
def test_operator_blocks_give_what_the_queue_does(levels):
    arrivals = sources(11)
    speed = arrivals.rate() / 0.8
    down = speed * km.identity(2**11)
    chain = km.QBD(down, arrivals.D0 - down, arrivals.D1, levels=levels, tol=1e-5)
    wanted = km.queue(arrivals, E(speed), capacity=levels).population
    assert chain.distribution.moment([1, 2]) == pytest.approx(wanted.moment([1, 2]), rel=2e-5)
    assert chain.level(3).shape == (2**11,)
    assert chain.level(3).sum() == pytest.approx(wanted.pmf(3), rel=1e-3)


def test_operators_that_are_no_kronecker_sum(rng):
    # The service is faster while the first two sources are both on.
    arrivals = sources(6)
    on = np.diag([1.0, 0])
    down = 2.5 * km.identity(64) + 2 * km.kron(on, np.array([[0, 1.0], [0, 0]]), km.identity(16))
    blocks = down, arrivals.D0 - km.diag(down @ np.ones(64)), arrivals.D1
    whole = km.QBD(*blocks)
    projected = km.QBD(*blocks, method="projected")
    assert (projected.R, whole.R.shape) == (None, (64, 64))
    assert projected.distribution.mean() == pytest.approx(whole.distribution.mean(), rel=1e-6)
    assert projected.level(2) == pytest.approx(whole.level(2), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 11])
def test_blocks_that_depend_on_the_level(count):
    arrivals = sources(count)
    eye = km.identity(2**count)
    chain = km.QBD(lambda k: k * eye, lambda k: arrivals.D0 - k * eye, arrivals.D1)
    # With ample servers, the variance is the mean plus what each source's covariance adds.
    peaks = 1 + np.arange(count) / 10
    variance = arrivals.rate() + (peaks**2 * 0.2 * 0.5 / 0.7**2 / 1.7).sum()
    assert chain.distribution.mean() == pytest.approx(arrivals.rate())
    assert chain.distribution.var() == pytest.approx(variance, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: km.QBD(lambda k: [[k]], lambda k: [[-3]], [[3]]), "Row 0 of level 1 sums to 1"),
        (lambda: km.QBD([[1]], -2 * np.eye(2), np.eye(2)), "down into level 0 has shape"),
        (lambda: km.QBD(lambda k: [[1]], [[-3]], [[2]]), "does not drift down"),
        (lambda: km.MG1([[[1]], [[-2]], [[0]], [[1]]]), r"jumps of blocks\[2:\] outweigh"),
        (lambda: km.MG1([[[3]], [[-2]], [[-1]]]), r"blocks\[2\]\[0, 0\] is -1"),
        (lambda: km.MG1([[[3]], [[-4]], [[1]]], boundary=[[[-1]], [[2]]]), "level 0 sums to 1"),
        (lambda: km.GM1([[[1]], [[-3]], np.eye(2)]), r"blocks\[2\] has shape"),
        (lambda: km.GM1([[[1]], [[-3]], [[2]]], boundary=[[[-1]]]), r"over boundary\[1\]"),
        (lambda: km.FluidQueue([[-1, 1], [1, -1]], [1, -1]), "does not drift down"),
        (lambda: km.FluidQueue([[-1, 1], [1, -2]], [1, -3]), "Row 1 of the generator"),
        (lambda: km.FluidQueue([[-1, 1], [1, -1]], [1, -3, 2]), "3 rates"),
    ],
)
def test_a_fault_is_named_with_its_block(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_chain_that_rises_again_far_up_is_not_cut_below():
    def chain(up):
        def down(k):
            return 10 / (1 + (k / 30) ** 2) * (k > 0)

        return km.QBD(lambda k: [[down(k)]], lambda k: [[-up(k) - down(k)]], lambda k: [[up(k)]])

    levels = np.arange(1001)
    logs = np.cumsum(np.log(0.002 * (1001 - levels) * (1 + (levels / 30) ** 2) / 10))
    exact = np.average(levels, weights=np.exp(logs - logs.max()))
    assert chain(lambda k: 0.002 * max(0, 1000 - k)).distribution.mean() == pytest.approx(exact)
    with pytest.raises(km.UnstableQueueError, match="levels"):
        chain(lambda k: 1.0)
