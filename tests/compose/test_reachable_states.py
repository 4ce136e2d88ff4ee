import numpy as np
import pytest
from cases import null, tandem

import kronmap as km
from kronmap.compose.guarded import listing


def ring(stations, jobs):
    parts = []
    for k in range(stations):
        events = {f"t{k}": np.eye(jobs + 1, k=1), f"t{(k + 1) % stations}": np.eye(jobs + 1, k=-1)}
        parts.append(km.Component(np.eye(jobs + 1)[jobs if k == 0 else 0], events))
    rates = {f"t{k}": 1 + k / stations for k in range(stations)}
    return km.compose(parts, sync=rates, rates=rates)


def normalisers(model, jobs):
    """Buzen's convolution."""
    G = np.eye(1, jobs + 1)[0]
    for rate in model.rates.values():
        G = np.convolve(G, rate ** -np.arange(jobs + 1.0))[: jobs + 1]
    return G


@pytest.mark.parametrize(("stations", "jobs"), [(22, 2), (6, 25), (45, 2)])
def test_a_ring_is_solved_on_its_reachable_states(stations, jobs):
    model = ring(stations, jobs)
    G = normalisers(model, jobs)
    assert model.throughput("t0") == pytest.approx(G[-2] / G[-1], rel=1e-9)
    rarest = model.rates[f"t{stations - 1}"] ** -jobs / G[-1]
    assert model.marginal(stations - 2)[-1] == pytest.approx(rarest, rel=1e-6)
    assert "listed" in model.explain()


def test_a_ring_has_transient_measures_too():
    model = ring(22, 2)
    assert model.marginal(0, t=0.5)[2] == pytest.approx(np.exp(-0.5 * model.rates["t1"]), rel=1e-6)


def twins():
    """Components 1 and 3 always hold the same number, and 0 and 2 sway them."""
    twin = km.Component.queue(39, "in", "out", blocking=True)
    sway = km.Component([1, *[0] * 8], {"in": np.diag(np.arange(1, 10))}, np.roll(np.eye(9), 1, 1))
    last = km.Component.queue(8, "out", "gone")
    return km.compose([sway, twin, last, twin], sync=["in", "out"], rates={"in": 0.15})


@pytest.mark.parametrize("method", [None, "gth", "aggregation"])
def test_merged_components_give_what_the_list_gives(method):
    merged = twins()
    assert "1 and 3 move together" in merged.explain()
    reached = np.ravel_multi_index(merged.states().T, (9, 40, 9, 40))
    Q = merged.generator.to_sparse()[reached][:, reached]
    expected = np.zeros(merged.order)
    expected[reached] = km.stationary(Q, method="gth")
    found, info = merged.stationary(method=method, full_output=True)
    assert found == pytest.approx(expected, abs=1e-10)
    assert method is None or method in info.method
    values = np.sin(np.arange(merged.order))
    assert merged.reward(values) == pytest.approx(expected @ values, abs=1e-9)
    assert merged.throughput("out") == pytest.approx(merged.throughput("in"))
    later = km.transient(merged.generator, merged.initial(), 2).reshape(-1, 40).sum(axis=0)
    assert merged.marginal(3, t=2) == pytest.approx(later)


def test_a_product_that_is_all_reachable_stays_in_factors():
    assert "Kronecker factors, on all 100,000" in tandem(5).explain()


def dependent():
    queues = [km.Component.queue(3, f"in{k}", f"out{k}") for k in range(3)]
    depends = {
        "in0": {(1, 2): lambda a, b: a + b < 4},
        "out1": {0: [1, 2, 3, 4], (2, 1): lambda b, a: 1 / (1 + a * b)},
    }
    return km.compose(queues, rates={"in2": 0.5}, depends=depends)


def test_dependent_rates_give_the_chain_that_is_written_by_hand():
    Q = np.zeros((4, 4, 4) * 2)
    for state in np.ndindex(4, 4, 4):
        c, a, b = state
        ups = [a + b < 4, 1, 0.5]
        downs = [1, (c + 1) / (1 + a * b), 1]
        for k, step in enumerate(np.eye(3, dtype=int)):
            if state[k] < 3:
                Q[(*state, *(state + step))] = ups[k]
            if state[k] > 0:
                Q[(*state, *(state - step))] = downs[k]
    Q = Q.reshape(64, 64)
    Q -= np.diag(Q.sum(axis=1))
    model = dependent()
    assert model.generator.to_dense() == pytest.approx(Q)
    assert model.stationary() == pytest.approx(null(Q))
    value, half_width = model.simulate(400_000, rng=0).throughput("out1")
    assert abs(value - model.throughput("out1")) < 2 * half_width


def test_dependent_rates_survive_a_file_hiding_and_nesting(tmp_path):
    model = dependent()
    km.save(km.compose([model.hide("in0")]), tmp_path / "m.json")
    assert km.load(tmp_path / "m.json").stationary() == pytest.approx(model.stationary())


@pytest.mark.parametrize(
    ("depends", "message"),
    [
        ({"x": {0: [1, 1]}}, "No component has the event 'x'"),
        ({"a": {1: [1, 1]}}, "numbered 0 to 0"),
        ({"a": {0: [1]}}, "has shape"),
        ({"a": {0: [1, -1]}}, "negative"),
        ({"a": [1, 1]}, "must look like"),
    ],
)
def test_a_wrong_dependence_is_refused(depends, message):
    with pytest.raises(km.InvalidModelError, match=message):
        km.compose([km.Component.queue(1, "a", "b")], depends=depends)


@pytest.mark.slow
def test_twelve_queues_are_refused_before_their_states_are_listed(monkeypatch):
    monkeypatch.setattr(listing, "allowed_bytes", lambda: 2**31)
    with pytest.raises(km.TooLargeError, match=r"had reached [\d,]+ states.*format='tt'"):
        tandem(12, 10).throughput("t0")
