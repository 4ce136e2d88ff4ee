"""Cycles with more arrivals than a run follows."""

from dataclasses import replace

import numpy as np
import pytest

import kronmap as km
from kronmap.queues.choice import best_answer
from kronmap.queues.problem import workload_problem
from kronmap.queues.sources.workload import make_workload

E = km.PH.exponential
DAY = 1 + 0.6 * np.sin(np.arange(24) / 24 * 2 * np.pi)


def poisson(rate, profile, period=86400):
    return km.MDMAP([[[-rate]]], np.ones((1, 1)), names=["gap"], clock=km.Clock(period, profile))


def followed_whole(model, work, servers, **options):
    problem = workload_problem(make_workload(model, work, rng=9, **options), servers=servers)
    return best_answer(replace(problem, may_condense=False)).result


def fluid_waits(model, rate, work, servers):
    """Return the wait and the arrivals of each second, with a backlog that flows."""
    rates = np.repeat(model.clock.rates, 86400 // len(model.clock.rates)) * rate
    busy, queued, waits = rates[-1] * work, 0.0, []
    for arriving in np.tile(rates, 2):
        present = busy + queued + arriving - busy / work
        busy, queued = min(present, servers), max(present - servers, 0)
        waits.append(queued * work / servers)
    return np.array(waits[86400:]), rates


def test_a_sharp_peak_keeps_its_length():
    model = poisson(500, [1] * 95 + [4])
    waits, rates = fluid_waits(model, 500, 20, 34_000)
    result = km.workload_queue(model, work=E(1 / 20), servers=34_000, rng=0)
    exact = np.quantile(waits, 0.99, weights=rates, method="inverted_cdf")
    assert result.wait.ppf(0.99) == pytest.approx(exact, rel=0.05)
    assert result.wait.mean() == pytest.approx(np.average(waits, weights=rates), rel=0.05)


@pytest.mark.slow
def test_a_peak_of_five_minutes_is_sized():
    model = poisson(100, [1] * 287 + [4])
    found = km.size_queue(model, work=E(1 / 20), target=2, metric="wait").servers
    for factor, meets in (0.98, False), (1.02, True):
        waits, rates = fluid_waits(model, 100, 20, factor * found)
        assert (np.average(waits > 2, weights=rates) < 0.01) == meets


def test_short_work_gives_erlang_c_in_each_hour():
    model = poisson(1000, DAY)
    result = km.workload_queue(model, work=E(200), servers=10, rng=0)
    hours = [km.queue(E(1000 * rate), E(200), servers=10).wait for rate in DAY]
    exact = np.average([own.mean() for own in hours], weights=DAY)
    assert result.error < 0.15
    assert result.wait.mean() == pytest.approx(exact, rel=result.error)


@pytest.mark.slow
def test_tiles_follow_bursts_and_the_clocks_scales_and_classes():
    columns = [
        km.Branches([0.008, 0.024], [1, 1]),
        km.Branches([0.02, 0.06], [1, 2]),
        km.Branches([0, 1], [np.inf] * 2, labels=["short", "long"]),
    ]
    shares = [[0.8, 0.2], [0.3, 0.7]]
    regimes = km.Regimes([[0.99, 0.01], [0.01, 0.99]], [np.eye(2), shares, np.eye(2)])
    clock = km.Clock(
        86400, [1, 2, 1.5], scales={"work": [1, 0.8, 1.3]}, mixes={"kind": [*shares, [0.5, 0.5]]}
    )
    model = km.MDMAP(columns, regimes, names=["gap", "work", "kind"], clock=clock)
    found = km.workload_queue(model, work="work", servers=6, rng=0)
    whole = followed_whole(model, "work", 6)
    for figure in (
        lambda own: own.sojourn.mean(),
        lambda own: own.sojourn_by_class["long"].ppf(0.9),
    ):
        assert figure(found) == pytest.approx(figure(whole), rel=0.03)


@pytest.mark.slow
def test_a_schedule_for_a_large_call_centre_meets_its_target():
    week = np.concatenate([np.repeat(DAY, 2) * day for day in (1.1, 1, 1, 1, 1, 0.8, 0.7)])
    model = poisson(15_000 / 1800, week, 7 * 86400)
    schedule = km.staff(model, work=E(1 / 180), target=20, quantile=0.8, every="30m")
    assert schedule.servers.mean() < 1.02 * 1500
    assert 0.77 < followed_whole(model, E(1 / 180), schedule).wait.cdf(20) < 0.93
