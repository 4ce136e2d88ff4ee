import numpy as np
import pytest
import scipy.linalg
from cases import ARRIVALS, SERVICE, random_map, stochastic

import kronmap as km


def disguised(process, rng):
    return process.similar(
        2 * np.eye(process.order) - stochastic(rng, process.order, process.order)
    )


def moments(process):
    return [process.joint_moment((i, j), lag) for i in (1, 2, 3) for j in (1, 2) for lag in (1, 2)]


def test_two_gaps_that_alternate():
    process = km.MAP([[-1, 0], [0, -5]], [[0, 1], [5, 0]])
    assert process.acf([1, 2, 1001]) == pytest.approx(np.array([-1, 1, -1]) * 0.16 / 0.68)
    with pytest.raises(km.ConvergenceError, match="diverges"):
        km.acf_distance(process, km.MAP.poisson())


def test_likelihood_is_the_joint_density_even_far_out(rng):
    gaps = ARRIVALS.sample(6, rng=0)
    wanted = np.log(
        (
            ARRIVALS.alpha
            @ np.linalg.multi_dot([scipy.linalg.expm(ARRIVALS.D0 * x) @ ARRIVALS.D1 for x in gaps])
        ).sum()
    )
    assert [ARRIVALS.loglik(gaps), disguised(ARRIVALS, rng).loglik(gaps)] == pytest.approx(
        [wanted] * 2
    )
    assert km.MAP.poisson(2).loglik([1e6]) == pytest.approx(np.log(2) - 2e6)


def test_samples_and_counts_match_the_formulas(rng):
    for process in (SERVICE, disguised(SERVICE, rng), km.superpose(SERVICE, km.MAP.ipp(3, 1, 2))):
        gaps = process.sample(200_000, rng=1)
        assert km.Trace(gaps).correlation(1)[0, 0] == pytest.approx(process.acf(1), abs=0.01)
        assert np.bincount((np.cumsum(gaps) // 2).astype(int)).var() == pytest.approx(
            process.count_var(2), rel=0.05
        )


def test_filters_and_overflow_have_their_known_rates():
    poisson = km.MAP.poisson(2)
    assert [p.rate() for p in poisson.split([0.25, 0.75])] == pytest.approx([0.5, 1.5])
    assert km.equivalent(poisson.thin([0, 1]), km.PH.erlang(2, 2))
    assert poisson.overflow(1, 2).rate() == pytest.approx(2 * 4 / 7)
    batches = km.superpose(km.BatchMAP([[-3]], [[[1]], [[2]]]), poisson)
    assert [batches.rate(), batches.batch(2)[0, 0]] == pytest.approx([7, 2])
    assert km.MarkedMAP([[-3]], {"a": [[1]], "b": [[2]]}).select("b").rate() == pytest.approx(2)


def test_a_lazy_superposition_equals_the_dense_one(rng):
    lazy = km.superpose(*(random_map(rng, 2) for _ in range(5)))
    assert moments(lazy) == pytest.approx(moments(km.MAP(lazy.D0.to_dense(), lazy.D1.to_dense())))
