"""Each public method of a distribution, beside SciPy, quadrature or a closed form."""

import numpy as np
import pytest
import scipy.stats
from cases import random_ph
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import kronmap as km

X = np.array([0.05, 0.7, 3.0])
LAWS = {
    "exponential": (lambda: km.PH.exponential(2), scipy.stats.expon(scale=0.5)),
    "erlang": (lambda: km.PH.erlang(3, 2), scipy.stats.gamma(3, scale=0.5)),
    "coxian": (lambda: km.PH.coxian([2, 2, 2], [1, 1]), scipy.stats.gamma(3, scale=0.5)),
    "reversed": (lambda: km.PH.erlang(3, 2).reversed(), scipy.stats.gamma(3, scale=0.5)),
    "scaled": (lambda: km.PH.erlang(3, 1).scaled(0.5), scipy.stats.gamma(3, scale=0.5)),
    "similar": (
        lambda: km.PH.erlang(2, 2).similar([[1.5, -0.5], [0.2, 0.8]]),
        scipy.stats.gamma(2, scale=0.5),
    ),
    "branches": (
        lambda: km.Branches([1.5], [3]).distribution([1.0]),
        scipy.stats.gamma(3, scale=0.5),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_distribution_speaks_scipy(name):
    make, peer = LAWS[name]
    law = make()
    for method in ("mean", "var", "std", "median"):
        assert getattr(law, method)() == pytest.approx(getattr(peer, method)())
    for method in ("pdf", "cdf", "sf"):
        assert getattr(law, method)(X) == pytest.approx(getattr(peer, method)(X))
    for method in ("ppf", "isf"):
        assert getattr(law, method)([0.01, 0.6]) == pytest.approx(
            getattr(peer, method)([0.01, 0.6])
        )
    assert law.moment(3) == pytest.approx(peer.moment(3))
    assert law.scv() == pytest.approx(peer.var() / peer.mean() ** 2)
    assert law.hazard(X) == pytest.approx(peer.pdf(X) / peer.sf(X))
    assert law.laplace(0.8) == pytest.approx(peer.expect(lambda x: np.exp(-0.8 * x)))


def test_the_hazard_far_out_is_the_slowest_rate():
    assert km.PH.hypo_exponential([3, 0.5]).hazard(5000) == pytest.approx(0.5)


def test_a_coxian_may_end_after_each_phase():
    assert km.PH.coxian([1, 4], [0.3]).mean() == pytest.approx(1 + 0.3 / 4)


def test_a_mixture_with_a_constant_has_its_mass_and_its_transform():
    law = km.Branches([2.0, 1.0], [np.inf, 1]).distribution([0.25, 0.75])
    assert law.pmf([1.0, 2.0]) == pytest.approx([0, 0.25])
    assert law.laplace(0.5) == pytest.approx(0.25 * np.exp(-1) + 0.75 / 1.5)


@given(st.integers(0, 2**32))
def test_the_minimum_and_the_maximum_multiply_the_tails(seed):
    rng = np.random.default_rng(seed)
    a, b = random_ph(rng, 2), random_ph(rng, 3)
    assert km.minimum(a, b).sf(X) == pytest.approx(a.sf(X) * b.sf(X))
    assert km.maximum(a, b).cdf(X) == pytest.approx(a.cdf(X) * b.cdf(X))


def test_the_transform_is_the_integral_of_the_density(rng):
    law = random_ph(rng, 4)
    integral, _ = quad(lambda x: law.pdf(x) * np.exp(-1.3 * x), 0, np.inf)
    assert law.laplace(1.3) == pytest.approx(integral + law.mass_at_zero)
