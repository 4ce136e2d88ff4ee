import mpmath
import numpy as np
import pytest
import scipy.stats
from cases import random_ph
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km

seeds = st.integers(0, 2**32)


@pytest.mark.parametrize("as_matrix", [False, True])
def test_erlang_500_holds_in_both_tails(as_matrix):
    ph = km.PH.erlang(500, 500)
    ph = km.PH(ph.alpha, ph.A) if as_matrix else ph
    for x in (0.32, 0.9, 1.0, 2.2):
        with mpmath.workdps(60):
            cdf, sf = (
                float(mpmath.gammainc(500, *ends, regularized=True))
                for ends in ((0, 500 * x), (500 * x, mpmath.inf))
            )
            pdf = float(
                500 * mpmath.mpf(500 * x) ** 499 * mpmath.exp(-500 * x) / mpmath.factorial(499)
            )
        assert [ph.pdf(x), ph.cdf(x), ph.sf(x)] == pytest.approx([pdf, cdf, sf], rel=1e-9, abs=0)
        assert (ph.ppf(cdf) if cdf < 0.5 else ph.isf(sf)) == pytest.approx(x, rel=1e-9)


def test_rates_over_twelve_decades():
    ph = km.PH.hypo_exponential([1e-6, 1, 1e6])
    for x in (1e-9, 1e-3, 5.0, 2.3e8):
        with mpmath.workdps(150):
            row = mpmath.expm(mpmath.matrix(ph.A.tolist()) * x)[0, :]
            wanted = [float(row[2] * 1e6), float(1 - sum(row)), float(sum(row))]
        assert [ph.pdf(x), ph.cdf(x), ph.sf(x)] == pytest.approx(wanted, rel=1e-9, abs=0)


@given(seeds)
def test_closure_follows_its_laws(seed):
    rng, x = np.random.default_rng(seed), np.array([0, 0.3, 2])
    a, b = (km.PH(0.8 * p.alpha, p.A) for p in (random_ph(rng, 2), random_ph(rng, 3)))
    assert km.convolve(a, b).laplace(x) == pytest.approx(a.laplace(x) * b.laplace(x))
    assert km.minimum(a, b).sf(x) == pytest.approx(a.sf(x) * b.sf(x))
    assert km.maximum(a, b).cdf(x) == pytest.approx(a.cdf(x) * b.cdf(x))
    assert km.mixture([0.2, 0.8], [a, b]).pdf(x) == pytest.approx(0.2 * a.pdf(x) + 0.8 * b.pdf(x))
    assert a.reversed().cdf(x) == pytest.approx(a.cdf(x))
    assert a.scaled(1e-9).ppf(0.9) == pytest.approx(1e-9 * a.ppf(0.9), abs=0, rel=1e-9)


@given(seeds)
def test_the_canonical_form_is_the_same_distribution(seed):
    rng = np.random.default_rng(seed)
    A = np.triu(rng.random((4, 4)), 1)
    ph = km.PH(rng.dirichlet(np.ones(4)), A - np.diag(A.sum(1) + rng.random(4) + 0.1))
    assert km.canonical_form(ph).cdf([0.5, 3]) == pytest.approx(ph.cdf([0.5, 3]))
    assert km.equivalent(ph, km.canonical_form(ph))
    assert not km.equivalent(ph, ph.scaled(1.001))


def test_samples_pass_kstest(rng):
    for law in (
        random_ph(rng, 3),
        km.PH.hyper_erlang([0.4, 0.6], [3, 50], [1, 9]),
        km.concentrated(5),
    ):
        assert scipy.stats.kstest(law.sample(4000, rng=1), law.cdf).pvalue > 0.001
    assert np.mean(km.PH([0.3], [[-1]]).sample(10**5, rng=0) == 0) == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(
    "moments",
    [
        [2],
        [2, 4.4],
        [2, 6],
        [1, 40],
        [1, 3, 20],
        [1, 1.3, 2.1],
        [1, 5, 38],
        scipy.stats.lognorm(0.7).moment,
    ],
)
def test_moments_are_matched(moments):
    moments = [moments(k) for k in range(1, 6)] if callable(moments) else moments
    found = km.match_moments(moments)
    assert isinstance(found, km.PH)
    assert found.moment(np.arange(1, len(moments) + 1)) == pytest.approx(moments, rel=1e-8)


def test_moments_give_back_a_model_of_their_order(rng):
    ph = km.PH.hyper_exponential([0.2, 0.5, 0.3], [0.5, 2, 9])
    for form in ("me", "hyper-exponential", "ph"):
        assert km.match_moments(ph.moment(range(1, 6)), form=form).cdf(1) == pytest.approx(
            ph.cdf(1)
        )
    assert km.match_moments([1, 1.6, 3.6], form="feedback-erlang").moment(3) == pytest.approx(3.6)
    with pytest.raises(km.InvalidModelError):
        km.match_moments([1, 2, 3])


def test_fit_ph_finds_a_known_mixture():
    true = km.PH.hyper_erlang([0.6, 0.4], [1, 4], [5, 1])
    sample = true.sample(20_000, rng=0)
    assert np.log(km.fit_ph(sample, 5).pdf(sample)).sum() >= np.log(true.pdf(sample)).sum()
    assert km.fit_ph([0, 0, 1, 2.5], 2).cdf(0) == pytest.approx(0.5)


def test_each_distance_is_least_for_its_own_fit():
    target, kinds = scipy.stats.lognorm(1), ("entropy", "cdf", "pdf")
    fits = [km.fit_ph(target, 4, distance=kind) for kind in kinds]
    assert [
        np.argmin([km.distribution_distance(target, fit, kind) for fit in fits]) for kind in kinds
    ] == [0, 1, 2]
    a, b = km.PH.exponential(1), km.PH.exponential(2)
    assert [km.distribution_distance(a, b, kind) for kind in kinds] == pytest.approx(
        [1 - np.log(2), 1 / 12, 0.5], rel=1e-3
    )


@pytest.mark.parametrize(("size", "valid"), [(1.0, True), (1.0001, False)])
def test_a_density_that_barely_dips_below_zero_is_found(size, valid):
    # The density is a multiple of exp(-x) (1 + size cos(2 x)).
    A, left = np.array([[-1, 0, 0], [0, -1, 2], [0, -2, -1.0]]), np.array([1, size, 0])
    closing = np.linalg.solve(-A, [1, 1, 0])
    me = km.ME(left * closing / (left @ closing), A * closing / closing[:, None])
    point = km.find_negative_density(me)
    assert point is None if valid else me.pdf(point[0]) < 0
