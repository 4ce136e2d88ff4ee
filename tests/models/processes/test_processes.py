import warnings

import numpy as np
import pytest
import scipy.linalg
from cases import ARRIVALS, SERVICE, random_map, stochastic
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km

seeds = st.integers(0, 2**32)
FORMS = [km.MomentForm, km.LaplaceForm, km.CharacteristicForm, km.JordanForm, km.RealizationForm]


def disguised(process, rng):
    return process.similar(
        2 * np.eye(process.order) - stochastic(rng, process.order, process.order)
    )


def moments(process):
    return [process.joint_moment((i, j), lag) for i in (1, 2, 3) for j in (1, 2) for lag in (1, 2)]


@pytest.mark.parametrize("form", FORMS)
@given(st.integers(2, 5), seeds, st.sampled_from([1e-9, 1, 1e9]))
def test_round_trips_keep_the_joint_moments(form, n, seed, rate):
    process = random_map(np.random.default_rng(seed), n, rate)
    # Nine moments in doubles fix a process of order 5 only to about 1e-8; worse must warn.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        back = form.of(process).to_process()
    assert not caught or n == 5
    allowed = 1e-4 if caught else 1e-7 if n == 5 else 1e-8
    assert moments(back) == pytest.approx(moments(process), rel=allowed, abs=0)


@pytest.mark.parametrize("form", FORMS)
def test_forms_take_defective_matrices_and_report_the_true_order(form, rng):
    erlang, hidden = (
        km.MAP.renewal(km.PH.erlang(3, 2)),
        km.MAP.mmpp(stochastic(rng, 3, 3) - np.eye(3), [2, 2, 2]),
    )
    assert moments(form.of(erlang).to_process()) == pytest.approx(moments(erlang))
    for poisson in (hidden, km.MAP.poisson(2)):
        assert pytest.approx(np.array([[2]])) == form.of(poisson).to_process().D1


def test_a_form_says_when_it_cannot_hold_the_process():
    with pytest.raises((km.ConvergenceError, km.KronmapWarning)):
        km.MomentForm.of(km.correlated_map(km.PH.harmonic(3), 0.3))


@given(seeds)
def test_similar_representations_are_equivalent(seed):
    rng = np.random.default_rng(seed)
    process = random_map(rng, 3)
    other = disguised(process, rng)
    assert km.equivalent(process, other)
    assert km.density_distance(process, other, 3) + km.acf_distance(process, other) < 1e-12
    assert km.minimal(km.superpose(process, process)).order == 6
    assert not km.equivalent(process, km.MAP.renewal(process.marginal()))


def test_a_markovian_form_is_found_again(rng):
    for process in (ARRIVALS, random_map(rng, 2), random_map(rng, 3)):
        found = km.markovian(km.LaplaceForm.of(process).to_process())
        assert isinstance(found, km.MAP)
        assert moments(found) == pytest.approx(moments(process), rel=1e-6)
    with pytest.raises(km.ConvergenceError):
        km.markovian(km.concentrated(3), starts=3)


def test_distances_equal_quadrature_and_sums():
    x, w = np.polynomial.legendre.leggauss(300)
    x, w = 60 * ((x + 1) / 2) ** 3, 90 * w * ((x + 1) / 2) ** 2
    grid = np.stack(np.meshgrid(x, x), axis=-1)
    assert km.density_distance(ARRIVALS, SERVICE, 2) == pytest.approx(
        w @ (ARRIVALS.joint_pdf(grid) - SERVICE.joint_pdf(grid)) ** 2 @ w
    )
    lags = np.arange(1, 500)
    assert km.acf_distance(ARRIVALS, SERVICE) == pytest.approx(
        ((ARRIVALS.acf(lags) - SERVICE.acf(lags)) ** 2).sum()
    )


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
