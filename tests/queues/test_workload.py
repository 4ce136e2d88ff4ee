import numpy as np
import pytest
from cases import COUPLINGS, coupled, stochastic

import kronmap as km
from kronmap.queues.problem import workload_problem
from kronmap.queues.solvers.lindley.solver import LatticeSolver
from kronmap.queues.sources.workload import make_workload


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


@pytest.mark.slow
@pytest.mark.parametrize("kind", COUPLINGS)
@pytest.mark.parametrize("work", [1, {1: 0.3, 2: 2}, km.PH.erlang(2)])
def test_every_coupling_is_solved(rng, kind, work):
    solved, simulated = agree(coupled(kind, rng)[0], work=work, utilization=0.6)
    assert solved.population.pmf(range(3)) == pytest.approx(
        simulated.population.pmf(range(3)), abs=0.004
    )


def test_several_servers_are_solved_if_the_work_is_drawn_apart(rng):
    model = coupled("regimes", rng)[0]
    agree(model, work=km.PH.erlang(3), servers=8, arrival_scale=2, utilization=0.8)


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


def on_lattice(model, load, tol=1e-3, **options):
    problem = workload_problem(make_workload(model, **options), utilization=load, tol=tol)
    return LatticeSolver(problem).step().result


def test_the_lattice_agrees_with_the_exact_fluid(rng):
    columns = [km.Branches([0, 1, 3], [np.inf, 2, 4])] * 3 + [km.Branches([0, 1, 2], [np.inf] * 3)]
    model = km.MDMAP(
        columns, km.Regimes(stochastic(rng, 3, 3), stochastic(rng, 12, 3).reshape(4, 3, 3))
    )
    options = {"work": {1: 1, 2: 0.4}, "by": 3}
    found, exact = (
        on_lattice(model, 0.4, 1e-4, **options),
        km.workload_queue(model, utilization=0.4, **options),
    )
    assert exact.method == "exact"
    assert abs(found.wait.mean() / exact.wait.mean() - 1) <= found.error <= 1e-4
    pairs = [(found.wait, exact.wait), (found.sojourn, exact.sojourn)]
    pairs += [(found.sojourn_by_class[k], law) for k, law in exact.sojourn_by_class.items()]
    for ours, wanted in pairs:
        assert ours.moment([1, 2]) == pytest.approx(wanted.moment([1, 2]), rel=1e-3)
        assert ours.sf([0, 0.5, 2]) == pytest.approx(wanted.sf([0, 0.5, 2]), abs=1e-3)
        assert ours.pdf([0.5, 2]) == pytest.approx(wanted.pdf([0.5, 2]), rel=0.02)
        assert ours.ppf([0.9, 0.9999]) == pytest.approx(wanted.ppf([0.9, 0.9999]), rel=1e-3)
    assert found.population.pmf(range(5)) == pytest.approx(exact.population.pmf(range(5)), abs=1e-4)
    assert found.population.mean() == pytest.approx(exact.population.mean(), rel=1e-4)
    with pytest.warns(km.KronmapWarning, match="lower bound"):
        found.wait.isf(1e-30)


@pytest.mark.slow
def test_the_lattice_sees_a_rare_long_work():
    with pytest.raises(km.ConvergenceError):
        on_lattice(renewal(([1], [1]), ([1, 1e6], [3, 1]), [1 - 1e-10, 1e-10]), 0.1, work=1)


def test_constant_work_at_light_load_with_many_regimes(rng):
    # The regimes differ in nothing, so this is M/D/1, but far too large for a fluid.
    columns = [km.Branches([1], [1]), km.Branches([1], [np.inf])]
    model = km.MDMAP(columns, km.Regimes(stochastic(rng, 200, 200), np.ones((2, 200, 1))))
    result = km.workload_queue(model, work=1, utilization=0.1)
    assert abs(result.wait.mean() / (0.1**2 / 2 / 0.9) - 1) <= result.error <= 1e-3
    assert result.sojourn.ppf(0.5) == pytest.approx(0.1, rel=0.005)


def test_constant_work_is_added_to_the_wait_without_blur(example_fit):
    work = km.MDMAP([km.Branches([0.01], [np.inf])], km.Regimes([[1]], [[[1]]])).marginal(0)
    solved, simulated = (
        km.workload_queue(example_fit[1], work=work, method=method, rng=0).sojourn
        for method in (None, "simulated")
    )
    assert solved.median() == pytest.approx(0.01, rel=1e-9)
    assert solved.sf(0.025) == pytest.approx(simulated.sf(0.025), rel=0.02)
    assert solved.moment(2) == pytest.approx(simulated.moment(2), rel=0.03)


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


def test_the_quantiles_of_m_d_1_are_right_up_to_the_corner():
    columns = [km.Branches([1 / 0.3], [1]), km.Branches([1], [np.inf])]
    wait = km.workload_queue(km.MDMAP(columns, km.Regimes([[1]], [[[1]], [[1]]])), work=1).wait
    times = np.array([0.1, 0.5, 0.9, 1])
    assert wait.isf(1 - 0.7 * np.exp(0.3 * times)) == pytest.approx(times, rel=0.005)
