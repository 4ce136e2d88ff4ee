import math

import numpy as np
import pytest
from cases import null

import kronmap as km


def mean_values(means, shares, jobs, delays=()):
    """Mean-value analysis: each station's throughput and sojourn."""
    visits = null(shares - np.eye(len(means)))
    queues = np.ones(len(means))
    queues[list(delays)] = 0
    lengths = np.zeros(len(means))
    for n in range(1, jobs + 1):
        sojourns = means * (1 + queues * lengths)
        flows = visits * n / (visits @ sojourns)
        lengths = flows * sojourns
    return flows, sojourns


@pytest.mark.parametrize(("stations", "jobs"), [(4, 6), (8, 12)])
def test_exponential_stations_and_any_delay_agree_with_mean_value_analysis(rng, stations, jobs):
    shares = rng.dirichlet(np.ones(stations), stations)
    services = {k: km.PH.exponential(rate) for k, rate in enumerate(rng.uniform(1, 3, stations))}
    if stations == 4:
        services[0] = km.PH.hyper_exponential([0.3, 0.7], [0.2, 2])
    routing = {k: dict(enumerate(row)) for k, row in enumerate(shares)}
    found = km.closed_network(services, routing, jobs, servers={0: math.inf}).values()
    means = np.array([law.mean() for law in services.values()])
    flows, sojourns = mean_values(means, shares, jobs, delays=[0])
    assert [own.throughput for own in found] == pytest.approx(flows, rel=1e-9)
    assert [own.sojourn.mean() for own in found] == pytest.approx(sojourns, rel=1e-9)
    assert [own.population.mean() for own in found] == pytest.approx(flows * sojourns, rel=1e-9)


def test_a_cycle_of_two_is_a_queue_with_a_capacity():
    service = km.PH.coxian([2, 0.6], [0.4])
    services = {"source": km.PH.exponential(2.2), "pool": service}
    routing = {"source": {"pool": 1}, "pool": {"source": 1}}
    pool = km.closed_network(services, routing, 7, servers={"pool": 3})["pool"]
    alone = km.queue(km.MAP.poisson(2.2), service, servers=3, capacity=7)
    assert pool.throughput == pytest.approx(2.2 * (1 - alone.loss))
    assert pool.population.pmf(range(8)) == pytest.approx(alone.population.pmf(range(8)))
    assert pool.wait.sf([0, 1, 4]) == pytest.approx(alone.wait.sf([0, 1, 4]))
    assert pool.sojourn.ppf(0.99) == pytest.approx(alone.sojourn.ppf(0.99))


@pytest.mark.parametrize(
    ("routing", "jobs", "message"),
    [
        ({"a": {"b": 1}}, 2, "leave 'b' sum to 0"),
        ({"a": {"b": 1}, "b": {"b": 1}}, 2, "cannot come to 'a'"),
        ({"a": {"c": 1}}, 2, "No station is named 'c'"),
        ({"a": {"b": 1}, "b": {"a": 1}}, 0, "jobs"),
    ],
)
def test_a_network_that_is_not_closed_is_refused(routing, jobs, message):
    with pytest.raises(km.InvalidModelError, match=message):
        km.closed_network(dict.fromkeys("ab", km.PH.exponential()), routing, jobs)
