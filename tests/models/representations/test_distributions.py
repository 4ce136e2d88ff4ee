import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km

seeds = st.integers(0, 2**32)


@given(seeds)
def test_the_canonical_form_is_the_same_distribution(seed):
    rng = np.random.default_rng(seed)
    A = np.triu(rng.random((4, 4)), 1)
    ph = km.PH(rng.dirichlet(np.ones(4)), A - np.diag(A.sum(1) + rng.random(4) + 0.1))
    assert km.canonical_form(ph).cdf([0.5, 3]) == pytest.approx(ph.cdf([0.5, 3]))
    assert km.equivalent(ph, km.canonical_form(ph))
    assert not km.equivalent(ph, ph.scaled(1.001))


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


@pytest.mark.parametrize(("size", "valid"), [(1.0, True), (1.0001, False)])
def test_a_density_that_barely_dips_below_zero_is_found(size, valid):
    # The density is a multiple of exp(-x) (1 + size cos(2 x)).
    A, left = np.array([[-1, 0, 0], [0, -1, 2], [0, -2, -1.0]]), np.array([1, size, 0])
    closing = np.linalg.solve(-A, [1, 1, 0])
    me = km.ME(left * closing / (left @ closing), A * closing / closing[:, None])
    point = km.find_negative_density(me)
    assert point is None if valid else me.pdf(point[0]) < 0
