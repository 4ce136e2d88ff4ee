import numpy as np
import pytest
from scipy import stats

import kronmap as km

E = km.PH.exponential
SIMULATED = {"method": "simulated", "customers": 10**6, "rng": 1}
SERVICE = km.PH.hyper_erlang([0.8, 0.2], [2, 1], [3.2, 0.4])


def bursts(rate):
    return km.MAP.mmpp([[-1, 1], [1, -1]], [0.8 * rate, 1.2 * rate])


def figures(result):
    times = [result.wait.mean(), result.wait.sf(0), result.wait.ppf(0.99), result.sojourn.ppf(0.9)]
    return [*times, result.population.mean(), result.loss, result.abandoned]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"capacity": 24}, {"patience": E(1)}], ids=str)
def test_the_projected_pool_agrees_with_the_whole_one(options):
    projected, exact = (
        km.queue(bursts(9), SERVICE, servers=10, method=method, **options)
        for method in ("projected", "exact")
    )
    assert projected.error <= 1e-6
    assert figures(projected) == pytest.approx(figures(exact), rel=3e-6)


def test_three_hundred_servers_in_disguise_give_erlang_c():
    result = km.queue(E(290), km.PH.harmonic(6, 1), servers=300)
    blocked = stats.poisson(290).pmf(300) / stats.poisson(290).cdf(300)
    waits = blocked / (1 - 290 / 300 * (1 - blocked))
    assert result.solver == "projection"
    assert result.wait.sf([0, 0.3]) == pytest.approx(waits * np.exp([0, -3]), rel=3e-6)


def test_a_loss_system_feels_only_the_mean_service():
    result = km.queue(E(90), km.PH.erlang(5, 5), servers=100, capacity=100)
    assert result.loss == pytest.approx(stats.poisson(90).pmf(100) / stats.poisson(90).cdf(100))


def test_a_lazy_superposition_feeds_a_pool():
    sources = km.superpose(*(km.MAP.ipp(5 + k / 4, 2, 1) for k in range(8)))
    service = SERVICE.scaled(0.85 * 20 / sources.rate() / SERVICE.mean())
    solved = km.queue(sources, service, servers=20, tol=1e-3)
    simulated = km.queue(sources, service, servers=20, **SIMULATED)
    assert figures(solved) == pytest.approx(figures(simulated), rel=2 * simulated.error)


def test_erlang_a():
    # The offered wait of one who finds j waiting is a sum of exponentials; he is served if it is
    # shorter than his patience.
    present = np.arange(150)
    deaths = np.minimum(present, 10) + 0.5 * (present - 10).clip(0)
    chances = np.append(1, np.cumprod(12 / deaths[1:]))
    chances /= chances.sum()
    served = np.append(np.ones(10), np.cumprod(deaths[10:] / (deaths[10:] + 0.5)))
    waits = np.append(np.zeros(10), np.cumsum(1 / (deaths[10:] + 0.5)))

    result = km.queue(E(12), E(1), servers=10, patience=stats.expon(scale=2))
    assert result.method == "exact"
    assert result.abandoned == pytest.approx(1 - chances @ served, rel=1e-9)
    assert result.wait.mean() == pytest.approx(
        chances @ (served * waits) / (chances @ served), 1e-9
    )
    simulated = km.queue(E(12), E(1), servers=10, patience=E(0.5), **SIMULATED)
    assert figures(result) == pytest.approx(figures(simulated), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"servers": 3}, {"servers": 3, "capacity": 5}, {"capacity": 4}, {"servers": 12, "tol": 1e-4}],
    ids=str,
)
def test_batches_are_solved(options):
    source = bursts(0.4 * options.get("servers", 1))
    batches = km.BatchMAP(source.D0, [0.5 * source.D1, 0.2 * source.D1, 0.3 * source.D1])
    solved = km.queue(batches, SERVICE, **options)
    simulated = km.queue(batches, SERVICE, **options | SIMULATED | {"tol": 1})
    assert solved.method != "simulated"
    assert figures(solved) == pytest.approx(figures(simulated), rel=2 * simulated.error)
