import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kronmap as km

E = km.PH.exponential
WITH_FEEDBACK = {"a": {"b": 0.5, "a": 0.1}, "b": {"a": 0.3}}


def bursts(slow, fast):
    return km.MAP.mmpp([[-0.01, 0.01], [0.01, -0.01]], [slow, fast])


def means(results):
    return [own.sojourn.mean() for own in results.values()] + [results.sojourn.mean()]


def test_a_jackson_network():
    results = km.network(
        {"a": E(2), "b": E(1), "c": E(3)},
        {"a": E(1), "c": E(0.5)},
        {"a": {"b": 0.4, "c": 0.6}, "b": {"c": 1}},
    )
    assert [r.population.mean() for r in results.values()] == pytest.approx([1, 2 / 3, 1])
    assert (results.solver, results.error) == ("product form", pytest.approx(0, abs=1e-9))


def test_the_way_through_a_tandem_is_a_sum_of_exponentials():
    results = km.network({"a": E(2), "b": E(2)}, {"a": E(1)}, {"a": {"b": 1}})
    assert results.sojourn.ppf(0.99) == pytest.approx(stats.gamma(2).ppf(0.99))


def test_a_simulation_with_feedback_and_pools_agrees_with_the_product_form():
    parts = {"a": E(1), "b": E(0.2)}, {"a": E(1)}, WITH_FEEDBACK
    servers = {"a": 2, "b": math.inf}
    exact = km.network(*parts, servers=servers)
    found = km.network(*parts, servers=servers, method="simulated")
    assert found.error < 0.05
    assert means(found) == pytest.approx(means(exact), rel=found.error)
    assert found["a"].population.pmf(0) == pytest.approx(exact["a"].population.pmf(0), rel=0.02)
    assert exact.sojourn.ppf(0.9) == pytest.approx(found.sojourn.ppf(0.9))
    assert exact.error < 1e-9 < exact.sojourn_error


def test_the_chain_with_losses_and_feedback_agrees_with_a_simulation():
    services = {"a": km.PH.erlang(2, 2), "b": km.PH.hyper_erlang([0.8, 0.2], [1, 1], [2, 0.3])}
    parts = services, {"a": bursts(0.5, 2)}, WITH_FEEDBACK
    options = {"servers": {"a": 2}, "capacity": {"a": 6, "b": 4}}
    exact, found = (km.network(*parts, **options, method=m) for m in (None, "simulated"))
    assert (exact.solver, found.solver) == ("reachable states", "simulation")
    assert found.loss == pytest.approx(exact.loss, rel=0.02)
    for name in services:
        for figure in (
            lambda own: own.wait.mean(),
            lambda own: own.sojourn.ppf(0.95),
            lambda own: own.population.mean(),
            lambda own: own.loss,
            lambda own: own.throughput,
        ):
            assert figure(found[name]) == pytest.approx(figure(exact[name]), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rates", "speeds", "sojourn"), [((0.1, 1.5), (30, 1), 116.14), ((0.3, 1.7), (2, 1.4), 30.07)]
)
def test_bursts_pass_through_a_station(rates, speeds, sojourn):
    services = {"a": E(speeds[0]), "b": E(speeds[1])}
    results = km.network(services, {"a": bursts(*rates)}, {"a": {"b": 1}})
    assert results["b"].sojourn.mean() == pytest.approx(sojourn, rel=1e-3)
    gaps = km.departures(bursts(*rates), services["a"])
    assert gaps.acf([10, 10**6]) == pytest.approx([bursts(*rates).acf(10), 0], abs=0.01)
    assert km.queue(gaps, services["b"]).sojourn.mean() == pytest.approx(sojourn, rel=0.05)


@pytest.mark.slow
def test_a_split_and_a_merge_over_fast_stations_change_nothing():
    first, last = km.PH.erlang(10, 10 / 0.9), E(1.25)
    forked = km.network(
        {"a": first, "b": E(1e4), "c": E(1e4), "d": last},
        {"a": E(1)},
        {"a": {"b": 0.5, "c": 0.5}, "b": {"d": 1}, "c": {"d": 1}},
    )
    deep = km.queue(km.departures(E(1), first, method="etaqa", level=60), last)
    assert forked.error < 0.05
    assert forked["d"].wait.mean() == pytest.approx(deep.wait.mean(), rel=forked.error)


def test_a_trace_is_replayed_with_the_work_of_its_columns(rng):
    rows = rng.exponential([1, 0.7, 0.5], (3000, 3))
    trace = km.Trace(rows, ["gap", "cpu", "disk"])
    results = km.network({"a": "cpu", "b": {"disk": 1.5}}, {"a": trace}, {"a": {"b": 1}})
    free_a = free_b = 0.0
    ways = []
    for arrival, cpu, disk in zip(rows[:, 0].cumsum(), rows[:, 1], rows[:, 2], strict=True):
        free_a = max(free_a, arrival) + cpu
        free_b = max(free_b, free_a) + 1.5 * disk
        ways.append(free_b - arrival)
    assert results.solver == "replay"
    assert results.sojourn.values == pytest.approx(ways)


@pytest.mark.slow
def test_a_fitted_model_enters_with_its_clock(example_fit):
    model = example_fit[1].model
    clocked = km.MDMAP(model.columns, model.coupling, clock=km.Clock(5000, [1, 1.5]))
    alone = km.workload_queue(clocked, work="service", rng=1)
    results = km.network({"a": "service", "b": E(1e3)}, {"a": clocked}, {"a": {"b": 1}})
    allowed = alone.error + results.error
    assert results["a"].wait.mean() == pytest.approx(alone.wait.mean(), rel=allowed)
    assert alone.wait.mean() > (1 + allowed) * km.workload_queue(model, work="service").wait.mean()


@settings(max_examples=5)
@given(st.floats(-9, 9), st.sampled_from([None, "simulated"]))
def test_the_unit_of_time_changes_nothing(exponent, method):
    def solved(unit):
        services = {"a": km.PH.erlang(2, 6 / unit), "b": E(1.5 / unit)}
        source = km.MAP.mmpp(np.array([[-1, 1], [1, -1]]) / unit, np.array([0.5, 1.5]) / unit)
        options = {"method": method, "customers": 50_000, "capacity": {"a": 8, "b": 8}}
        return np.divide(means(km.network(services, {"a": source}, WITH_FEEDBACK, **options)), unit)

    assert solved(10**exponent) == pytest.approx(solved(1), rel=1e-6)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (({"a": E(2)}, {"a": E(1)}, {"a": {"a": 0.5}}), "Station 'a': The queue is unstable"),
        (({"a": E(2)}, {"a": E(1)}, {"a": {"a": 1}}), "never leaves"),
        (({"a": E(2)}, {"a": E(1)}, {"a": {"z": 1}}), "No station is named 'z'"),
        (({"a": E(2), "b": E(2)}, {"a": E(1)}, {}), "Nothing arrives at station 'b'"),
        (({"a": "cpu"}, {"a": E(1)}, {}), "takes its work from a column"),
    ],
)
def test_a_faulty_network_is_refused(parts, message):
    with pytest.raises(km.KronmapError, match=message):
        km.network(*parts)


@pytest.mark.slow
def test_an_overload_behind_losses_is_found():
    with pytest.raises(km.UnstableQueueError, match="'b'"):
        km.network({"a": E(1), "b": E(0.5)}, {"a": E(5)}, {"a": {"b": 1}}, capacity={"a": 3})


@pytest.mark.parametrize("seed", range(3))
def test_a_heavy_tail_counts_at_its_station_and_makes_the_next_unsure(seed):
    work = stats.pareto(2.2)
    services = {"a": E(1e4), "b": work, "c": E(0.35)}
    source = {"a": km.MAP.poisson(0.5 / work.mean())}
    results = km.network(
        services, source, {"a": {"b": 1}, "b": {"c": 1}}, customers=10**6, rng=seed
    )
    assert results["b"].wait.mean() == pytest.approx(3, rel=0.05)  # Pollaczek and Khinchine.
    assert results["c"].error > 0.1
    visits = sum(own.sojourn.mean() for own in results.values())
    assert results.sojourn.mean() == pytest.approx(visits, rel=1e-3)
