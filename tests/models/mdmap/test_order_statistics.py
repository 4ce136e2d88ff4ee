import numpy as np
import pytest

import kronmap as km


def lives():
    columns = [km.Branches([0.5, 3.0], [2, 1]), km.Branches([1, 4], [1, 3]), [[-2, 1], [0, -0.5]]]
    mixes = [[[0.9, 0.1], [0.2, 0.8]]] * 3
    return km.MDMAP(columns, km.Regimes([[0.7, 0.3], [0.4, 0.6]], mixes), names=["a", "b", "c"])


@pytest.mark.parametrize("k", [1, 2, 3])
def test_an_order_statistic_is_that_of_its_matrix_and_of_drawn_rows(k):
    found = km.order_statistic(lives(), k)
    plain = km.PH(found.alpha, found.A)
    x = np.array([1e-4, 0.3, 2, 90])
    assert found.order == plain.order
    assert found.moment([1, 2, 3]) == pytest.approx(plain.moment([1, 2, 3]), rel=1e-8)
    for name in "cdf", "sf", "pdf":
        assert getattr(found, name)(x) == pytest.approx(getattr(plain, name)(x), rel=1e-8, abs=0)
    drawn = np.sort(np.asarray(lives().sample(200_000, rng=0)), axis=1)[:, k - 1]
    assert found.ppf(0.9) == pytest.approx(np.quantile(drawn, 0.9), rel=0.02)
    assert found.scaled(2).std() == pytest.approx(2 * plain.std())


def test_the_least_and_the_largest_of_a_pair_add_up_to_the_pair():
    pair = km.correlated_pair(km.PH.optimal(5), km.PH.optimal(5, 2), 0.4)
    assert km.minimum(pair).mean() + km.maximum(pair).mean() == pytest.approx(1.5)
    assert km.maximum(pair).mean() < km.maximum(km.PH.exponential(1), km.PH.exponential(2)).mean()


def test_constants_and_units_are_respected():
    columns = [km.Branches([60.0], [1]), km.Branches([1.0], [np.inf])]
    model = km.MDMAP(
        columns,
        km.Regimes([[1]], [[[1]]] * 2),
        names=["gap", "stay"],
        units={"gap": "s", "stay": "min"},
    )
    assert km.maximum(model).mean() == pytest.approx(60 + 60 / np.e)
    assert km.maximum(model).median() == 60


def test_as_a_component_each_column_ends_once_in_the_time_of_the_largest():
    model = km.compose([lives()])
    rate = 1 / km.maximum(lives()).mean()
    assert [model.throughput(name) for name in "abc"] == pytest.approx([rate] * 3)


def test_a_component_that_waits_for_its_restart_ends_at_the_order_statistic():
    parts = km.Component.from_columns(lives(), restart="renew")
    is_down = parts.ended.sum(axis=1) >= 2
    system = km.compose([parts], rates={"renew": 5}, depends={"renew": {0: is_down}})
    life = km.order_statistic(lives(), 2).mean()
    assert system.time_to({0: is_down}).mean() == pytest.approx(life)
    assert system.reward({0: ~is_down}) == pytest.approx(life / (life + 0.2))
