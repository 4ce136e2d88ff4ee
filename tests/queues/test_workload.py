import numpy as np
import pytest
from cases import COUPLINGS, coupled

import kronmap as km


def renewal(gap, work, weights=(1,)):
    return km.MDMAP([km.Branches(*gap), km.Branches(*work)], km.Regimes([[1]], [[[1]], [weights]]))


def agree(model, **options):
    solved, simulated = (
        km.workload_queue(model, **options, method=m, rng=1, customers=2e6)
        for m in (None, "simulated")
    )
    assert solved.method in ("exact", "projected")
    assert solved.wait.mean() == pytest.approx(simulated.wait.mean(), rel=2.5 * simulated.error)
    assert solved.sojourn.ppf(0.95) == pytest.approx(simulated.sojourn.ppf(0.95), rel=0.04)
    return solved, simulated


@pytest.mark.parametrize("kind", COUPLINGS)
@pytest.mark.parametrize("work", [1, {1: 0.3, 2: 2}, km.PH.erlang(2)])
def test_every_coupling_is_solved(rng, kind, work):
    solved, simulated = agree(coupled(kind, rng)[0], work=work, utilization=0.6)
    assert solved.population.pmf(range(3)) == pytest.approx(
        simulated.population.pmf(range(3)), abs=0.004
    )


def test_a_third_column_carries_the_memory():
    two = np.diag([-0.5, -5])
    G = np.tile([[0, 0, 0.98, 0, 0, 0.02, 0, 0], [0, 0, 0.02, 0, 0, 0.98, 0, 0]], (4, 1))
    model = km.MDMAP([two] * 3, 0.5 * G + 0.125 * np.kron(np.ones((4, 4)), np.eye(2)))
    forgetful = km.workload_queue(model.project([0, 1], aggregate=True), work=1, utilization=0.6)
    assert agree(model, work=1, utilization=0.6)[0].wait.mean() > 2 * forgetful.wait.mean()


def test_a_fitted_model_and_one_with_zeros_and_constants(example_fit):
    agree(example_fit[1].model, work={"service": 1, "bytes": 1e-6}, utilization=0.5)
    columns = [km.Branches([0, 1, 3], [np.inf, np.inf, 4]), km.Branches([0, 1, 2], [np.inf] * 3)]
    mixes = [[[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]], [[0.3, 0.3, 0.4], [0.2, 0.7, 0.1]]]
    agree(km.MDMAP(columns, km.Regimes([[0.9, 0.1], [0.2, 0.8]], mixes)), work=1, utilization=0.7)


@pytest.mark.parametrize(
    ("work", "weights"),
    [(([1], [np.inf]), [1]), (([1], [500]), [1]), (([1, 1e6], [3, 1]), [1 - 1e-10, 1e-10])],
)
def test_the_error_covers_pollaczek_khinchine(work, weights):
    model = renewal(([1.25], [1]), work, weights)
    result, law = km.workload_queue(model, work=1), model.marginal(1)
    wanted = law.moment(2) / 2 / (1.25 - law.mean())
    assert abs(result.wait.mean() / wanted - 1) <= max(result.error, 1e-9) <= 1e-3


def test_nearly_constant_gaps_and_work():
    model = renewal(([1], [500]), ([1], [500]))
    agree(model, work=1, utilization=0.95)
    assert 0 <= km.workload_queue(model, work=1, utilization=0.3).wait.mean() < 1e-6
    assert km.workload_queue(model, work=1, utilization=0).population.mean() == 0
    with pytest.raises(km.UnstableQueueError):
        km.workload_queue(model, work=1)


def test_a_replay_by_hand():
    rows = [[1, 3], [1, 3], [1, 1], [9, 1]]
    assert km.workload_queue(rows, work=1).wait.values.tolist() == [0, 2, 4, 0]
    assert km.workload_queue(rows, work=1, servers=2).wait.values.tolist() == [0, 0, 1, 0]
    assert km.workload_queue(rows, work={1: 0.5}, arrival_scale=2).sojourn.values.tolist() == [
        1.5,
        2.5,
        2.5,
        0.5,
    ]


def test_sizing_agrees_with_m_m_c():
    model, E = renewal(([1], [1]), ([1], [1])), km.PH.exponential
    options = {"work": 1, "customers": 10**6}
    assert km.size_queue(model, target=2, vary="speed", **options).value == pytest.approx(
        1 + np.log(100) / 2, rel=2e-3
    )
    assert km.size_queue(model, target=10, vary="arrival_scale", **options).value == pytest.approx(
        1 - np.log(100) / 10, rel=2e-3
    )
    fewest = next(c for c in range(9, 30) if km.queue(E(8), E(1), servers=c).wait.ppf(0.99) <= 0.6)
    assert (
        km.size_queue(model, target=0.6, metric="wait", arrival_scale=8, **options).value == fewest
    )
    with pytest.raises(km.InvalidModelError, match="alone"):
        km.size_queue(model, target=2, **options)
