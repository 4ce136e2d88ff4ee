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


@pytest.mark.slow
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


def test_samples_pass_kstest(rng):
    for law in (
        random_ph(rng, 3),
        km.PH.hyper_erlang([0.4, 0.6], [3, 50], [1, 9]),
        km.concentrated(5),
    ):
        assert scipy.stats.kstest(law.sample(4000, rng=1), law.cdf).pvalue > 0.001
    assert np.mean(km.PH([0.3], [[-1]]).sample(10**5, rng=0) == 0) == pytest.approx(0.7, abs=0.01)
