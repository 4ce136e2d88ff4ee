import numpy as np
import pytest
from cases import random_map
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km


def test_three_moments_take_the_fewest_phases():
    law = km.match_moments([10, 525, 31400])
    assert law.order == 8
    assert law.moment([1, 2, 3]) == pytest.approx([10, 525, 31400], rel=1e-9)


@given(st.integers(0, 10**6))
def test_three_moments_of_a_line_need_no_more_phases_than_it_has(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    law = km.PH.canonical(rng.dirichlet(np.full(n, 0.2)), rng.lognormal(size=n))
    found = km.match_moments(law.moment([1, 2, 3]))
    assert found.order <= n
    assert found.moment([1, 2, 3]) == pytest.approx(law.moment([1, 2, 3]), rel=1e-8)


@pytest.mark.parametrize(
    ("moments", "rho", "most"), [([1.1, 6.05], -0.17, 4), ([2, 8], 0.3, 4), ([1, 1.3], -0.5, 20)]
)
def test_two_moments_reach_a_correlation_with_few_phases(moments, rho, most):
    process = km.correlated_map(km.match_moments(moments), rho)
    assert process.order <= most
    assert process.marginal().moment([1, 2]) == pytest.approx(moments)
    assert process.acf(1) == pytest.approx(rho)


@given(st.integers(0, 10**6))
def test_a_map_of_order_two_comes_back_from_its_statistics(seed):
    process = random_map(np.random.default_rng(seed), 2)
    found = km.correlated_map(
        km.match_moments(process.marginal().moment([1, 2, 3])), process.acf(1)
    )
    assert found.order == 2
    assert km.equivalent(found, process, tol=1e-6)


def test_a_given_shape_is_kept_and_gets_more_paths():
    process = km.correlated_map(km.PH.erlang(2), 0.3)
    assert km.equivalent(process.marginal(), km.PH.erlang(2))
    assert process.acf(1) == pytest.approx(0.3)
