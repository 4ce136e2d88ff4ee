"""What a run of the usual length would not see."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kronmap as km

E = km.PH.exponential
POISSON = km.MAP.poisson


def erlang_b(load, servers):
    return stats.poisson(load).pmf(servers) / stats.poisson(load).cdf(servers)


@pytest.mark.parametrize("work", [E(1), stats.lognorm(1, scale=math.exp(-0.5))])
def test_a_rare_loss_is_solved(work):
    found = km.size_queue(POISSON(10), work=work, metric="loss", patience=0, target=1e-9)
    assert erlang_b(10, found.servers) <= 1e-9 < erlang_b(10, found.servers - 1)


@pytest.mark.parametrize(("quantile", "target"), [(1 - 1e-8, 0.1), (0.95, 0)])
def test_a_rare_wait_is_solved_and_a_target_may_be_no_wait(quantile, target):
    def beyond(servers):
        blocked = erlang_b(10, servers)
        return blocked / (1 - 10 / servers * (1 - blocked)) * math.exp((10 - servers) * target)

    found = km.size_queue(POISSON(10), work=E(1), metric="wait", quantile=quantile, target=target)
    assert beyond(found.servers) <= 1 - quantile < beyond(found.servers - 1)


def test_a_rare_target_that_no_solver_reaches_is_refused():
    with pytest.raises(km.TooLargeError, match="so rare"):
        km.size_queue(POISSON(10), work=stats.lognorm(1), target=200, quantile=1 - 1e-9)


def test_the_warm_up_outlasts_the_filling_of_a_huge_pool():
    room = {"servers": 49_500, "capacity": 49_500}
    result = km.queue(POISSON(50_000), E(1), **room, method="simulated", customers=1000, rng=0)
    assert result.population.mean() == pytest.approx(49_430, rel=0.005)


def test_one_huge_job_in_a_log_takes_one_server(rng):
    rows = rng.exponential([1, 10], (10_000, 2))
    goal = {"work": "work", "target": 2, "metric": "wait", "quantile": 0.95}
    usual = km.size_queue(km.Trace(rows, ["gap", "work"]), **goal).servers
    rows[0, 1] = 1e6
    with pytest.warns(km.KronmapWarning, match="Row 1 alone"):
        assert km.size_queue(km.Trace(rows, ["gap", "work"]), **goal).servers == usual + 1


def test_a_log_is_never_unstable():
    with pytest.warns(km.KronmapWarning, match="utilization is 2"):
        result = km.workload_queue(km.Trace([[1, 2]] * 3, ["gap", "work"]), work="work")
    assert result.wait.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_heavy_tail_gives_pollaczek_and_khinchine(seed):
    work = stats.pareto(2.2)
    with pytest.warns(km.KronmapWarning, match="simulated instead"):
        result = km.workload_queue(POISSON(0.5 / work.mean()), work=work, rng=seed)
    assert result.error < 0.1
    assert result.wait.mean() == pytest.approx(3.0, rel=result.error)


@pytest.mark.parametrize("load", [0.1, 0.5])
def test_constant_work_is_within_its_error_at_the_corner(load):
    columns = [km.Branches([1 / load], [1]), km.Branches([1], [np.inf])]
    result = km.workload_queue(km.MDMAP(columns, km.Regimes([[1]], [[[1]]] * 2)), work=1)
    assert result.wait.sf(1) == pytest.approx(1 - (1 - load) * math.exp(load), rel=result.error)


@pytest.mark.parametrize("room", [{"capacity": 4}, {"servers": 2}])
def test_poisson_classes_each_wait_as_all_do(room):
    result = km.queue(km.MarkedMAP([[-1.0]], {"a": [[0.4]], "b": [[0.6]]}), E(1), **room)
    waits = [own.mean() for own in result.wait_by_class.values()]
    assert waits == pytest.approx([km.queue(E(1), E(1), **room).wait.mean()] * 2)


def test_infinitely_many_servers_hold_a_poisson_number():
    result = km.queue(POISSON(3), km.PH.erlang(2, 2), servers=math.inf)
    assert result.population.pmf([0, 5]) == pytest.approx(stats.poisson(3).pmf([0, 5]))


@pytest.mark.slow
def test_periods_without_a_length_are_refused(command):
    with pytest.raises(km.InvalidModelError, match="at least"):
        km.Schedule([20, 20], every=1e-9)
    assert "not a positive" in command("plan --example --every 0", status=2)


@settings(max_examples=6)
@given(st.permutations(range(3)), st.floats(-6, 6))
def test_neither_the_order_of_the_columns_nor_the_unit_changes_a_wait(order, exponent):
    def mean_wait(order, unit):
        means = {"gap": [1, 4], "work": [0.5, 3], "other": [2, 9]}
        columns = [km.Branches(np.multiply(own, unit), [1, 2]) for own in means.values()]
        mixes = [[[0.9, 0.1], [0.2, 0.8]], [[0.6, 0.4], [0.9, 0.1]], np.eye(2)]
        regimes = km.Regimes([[0.9, 0.1], [0.2, 0.8]], [mixes[k] for k in order])
        model = km.MDMAP([columns[k] for k in order], regimes, names=[[*means][k] for k in order])
        return km.workload_queue(model, work="work").wait.mean() / unit

    assert mean_wait(order, 10**exponent) == pytest.approx(mean_wait(range(3), 1), rel=1e-6)
