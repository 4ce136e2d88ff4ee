import numpy as np
import polars as pl
import pytest
import scipy.stats

import kronmap as km

ONE = km.PH.exponential(1)


@pytest.mark.parametrize("q", [1e9, 1e12])
def test_very_fast_modulation_is_a_poisson_process(q):
    result = km.queue(km.MAP.mmpp([[-q, q], [q, -q]], [0.1, 1.8998]), ONE)
    assert result.population.mean() == pytest.approx(9999, rel=1e-8)
    assert result.wait.mean() == pytest.approx(9999, rel=1e-8)


def test_a_simulation_that_has_not_settled_says_so():
    with pytest.warns(km.KronmapWarning, match="not settled"):
        km.queue(km.MAP.poisson(1.9998), ONE, servers=2, method="simulated", rng=0)


def test_a_simulation_is_held_to_a_tolerance_that_is_given():
    with pytest.warns(km.KronmapWarning, match="estimated error"):
        km.queue(km.MAP.poisson(0.5), ONE, method="simulated", customers=10_000, tol=1e-3, rng=0)


def test_atoms_of_the_wait_stay_on_their_values():
    columns = [km.Branches([1, 3], [np.inf] * 2), km.Branches([1, 2], [np.inf] * 2)]
    mixes = [[[0.7, 0.3], [0.2, 0.8]], [[0.4, 0.6], [0.8, 0.2]]]
    model = km.MDMAP(columns, km.Regimes([[0.8, 0.2], [0.3, 0.7]], mixes))
    replayed = km.workload_queue(model.sample(10**6, rng=0), work=1).wait
    solved = km.workload_queue(model, work=1).wait
    times = [0, 0.5, 1, 1.5, 2, 5]
    assert solved.sf(times) == pytest.approx(replayed.sf(times), abs=0.004)
    assert solved.ppf(0.9) == replayed.ppf(0.9)


def test_a_result_prints_without_its_distributions():
    text = repr(km.queue(km.MAP.poisson(3), km.PH.erlang(5, 5), servers=4))
    assert "mean wait 0.31" in text
    assert "\n" not in text


@pytest.mark.parametrize(
    ("work", "words"), [(pl.Series([1.0, 2.0]), "not a Series"), (scipy.stats.norm(), "negative")]
)
def test_work_that_is_no_work_is_refused(work, words):
    with pytest.raises(km.InvalidModelError, match=words):
        km.workload_queue(km.example_trace(200), work=work)


def regular_sources(order):
    laws = [km.PH.erlang(order, order * rate) for rate in (1, 1.37, 2.1)]
    return km.superpose(*map(km.MAP.renewal, laws))


@pytest.mark.slow
def test_a_tiny_wait_is_right():
    found = km.queue(regular_sources(8), km.PH.exponential(4.47 / 1.2), servers=8)
    assert found.wait.mean() == pytest.approx(3.1e-11, rel=0.02, abs=0)


def test_the_error_covers_a_tiny_loss():
    sources = regular_sources(5)
    found = km.queue(sources, km.PH.exponential(4.47 / 1.2), servers=8, capacity=10)
    parts = km.Component.from_process(sources, "in"), km.Component.queue(10, "in", "out", servers=8)
    chain = km.compose(parts, sync=["in"], rates={"out": 4.47 / 1.2})
    at_full = chain.stationary().reshape(125, -1)[:, -1]
    loss = at_full @ (sources.D1 @ np.ones(125)) / 4.47
    assert loss < 1e-10
    assert found.loss == pytest.approx(loss, rel=10 * found.error, abs=0)
