"""Sensitivities, other rates, accumulated measures and rates that vary, beside dense matrices."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from cases import tandem
from scipy.integrate import quad, solve_ivp

import kronmap as km


def ring(stations, jobs):
    parts = []
    for k in range(stations):
        events = {f"t{k}": np.eye(jobs + 1, k=1), f"t{(k + 1) % stations}": np.eye(jobs + 1, k=-1)}
        parts.append(km.Component(np.eye(jobs + 1)[0 if k else jobs], events))
    rates = {f"t{k}": 1 + 0.2 * k for k in range(stations)}
    return km.compose(parts, sync=rates, rates=rates)


def fork():
    """It ends up in one of two closed classes."""
    moves = {"t0": [(0, 1)], "t1": [(0, 3), (1, 2)], "t2": [(2, 1), (3, 4), (4, 3)]}
    events = {name: np.zeros((5, 5)) for name in moves}
    for name, pairs in moves.items():
        events[name][tuple(zip(*pairs, strict=True))] = 1
    return km.compose([km.Component(np.eye(5)[0], events)], rates={"t0": 0.7, "t1": 2, "t2": 3})


def differences(model, figure, step=1e-4):
    def at(name, factor):
        rates = model.rates | {name: model.rates[name] * factor}
        return figure(km.compose(model.components, model.sync, rates, immediate=model.immediate))

    return {
        name: (at(name, 1 + step) - at(name, 1 - step)) / (2 * step * rate)
        for name, rate in model.rates.items()
    }


MODELS = {
    "listed": lambda: tandem(3, 4),
    "factors": lambda: tandem(4, 8),
    "merged": lambda: ring(5, 9),
    "classes": fork,
}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("options", [{}, {"t": 3.0}, {"t": 3.0, "accumulated": True}])
def test_derivatives_are_those_of_central_differences(kind, options):
    model = MODELS[kind]()
    for measure, method in ("t2", "throughput"), ({0: lambda n: n * n}, "reward"):
        found = model.sensitivity(measure, **options)
        expected = differences(model, lambda m, a=measure, f=method: getattr(m, f)(a, **options))
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)
        assert found.value == pytest.approx(getattr(model, method)(measure, **options))
        assert max(found.errors.values()) < 1e-5


def test_the_mean_time_to_a_rare_target_has_its_derivatives():
    model = tandem(2, 12, load=0.1)
    found = model.sensitivity(until={1: 11})
    assert found.value == pytest.approx(model.time_to({1: 11}).mean(), rel=1e-9)
    assert found == pytest.approx(differences(model, lambda m: m.time_to({1: 11}).mean(), 1e-5))


def test_a_tiny_probability_has_the_derivative_of_its_closed_form():
    queue = km.Component.queue(14, "in", "out")
    model = km.compose([queue, *tandem(3, 8).components], ["t1", "t2"], {"in": 0.1})
    found = model.sensitivity({0: lambda n: n == 14})
    assert found["in"] == pytest.approx(14 * 0.1**13 - 15 * 0.1**14, rel=1e-5, abs=0)
    assert abs(found["t1"]) < 1e-5 * found["in"]


@pytest.mark.parametrize("options", [{}, {"t": 2.0}, {"t": 2.0, "accumulated": True}])
def test_a_train_has_the_figures_and_the_derivatives_of_the_array(options):
    model = tandem(5, 5)
    exact = model.sensitivity("t2", **options)
    found = model.sensitivity("t2", format="tt", **options)
    assert model.throughput("t2", format="tt", **options) == pytest.approx(exact.value, rel=1e-3)
    assert found == pytest.approx(exact, rel=0.02, abs=1e-3)
    assert all(abs(found[name] - exact[name]) < 3 * found.errors[name] for name in exact)


def test_a_train_stops_when_it_has_settled():
    model = tandem(3, 3)
    found = model.marginal(1, [1.5, 1e9], format="tt")
    assert found == pytest.approx(model.marginal(1, [1.5, 1e9]), abs=1e-3)


@pytest.mark.parametrize("make", [lambda: tandem(5, 8), lambda: ring(5, 9), lambda: ring(9, 10)])
def test_other_rates_give_what_a_fresh_model_gives(make):
    model = make()
    for rate in 0.7, 0.72, 0.74, 5.0:
        model = model.with_rates({"t0": rate})
        fresh = km.compose(model.components, model.sync, model.rates)
        assert model.throughput("t2") == pytest.approx(fresh.throughput("t2"), rel=1e-8)


@pytest.mark.parametrize("before", [1.0, 2e-13])
def test_a_slow_switch_is_not_trusted_to_the_last_solution(before):
    switch = km.Component([1, 0], {"on": [[0, 1], [0, 0]], "off": [[0, 0], [1, 0]]})
    rates = {"on": before, "off": before}
    model = km.compose([switch, *tandem(4, 8).components], ["t1", "t2", "t3"], rates)
    model.reward({0: [0, 1]})
    assert model.with_rates({"on": 1e-13, "off": 3e-13}).reward({0: [0, 1]}) == pytest.approx(0.25)


def test_an_accumulated_reward_is_the_integral_of_the_reward():
    model = tandem(4, 7)
    expected = quad(lambda t: model.reward({3: range(7)}, t), 0, 6)[0]
    assert model.reward({3: range(7)}, [0, 6], accumulated=True) == pytest.approx([0, expected])


def dense_generator(rate):
    return tandem(2, 4, rate).generator.to_dense()


def test_a_rate_may_be_a_function_of_the_time():
    def rate(t):
        return 1 + np.sin(t) + 5 * (4 < t < 4.1)

    def slope(t, y):
        return np.append(y[:-1] @ (once + (rate(t) - 1) * (twice - once)), rate(t))

    once, twice = dense_generator(1), dense_generator(2)

    y = solve_ivp(slope, (0, 6), np.eye(17)[0], rtol=1e-10, atol=1e-12, max_step=0.05).y[:, -1]
    model = tandem(2, 4).with_rates({"t0": rate})
    assert model.marginal(0, 6) == pytest.approx(y[:-1].reshape(4, 4).sum(axis=1), rel=1e-6)
    assert model.throughput("t0", 6, accumulated=True) == pytest.approx(y[-1], rel=1e-6)
    with pytest.raises(km.InvalidModelError, match="no long run"):
        model.throughput("t0")


def test_a_short_peak_into_an_empty_line_is_seen():
    model = tandem(2, 4).with_rates({"t0": lambda t: 100 * (500 < t < 501)})
    assert model.throughput("t0", [500.5, 1000], accumulated=True) == pytest.approx([50, 100])


def test_a_stiff_model_under_a_function_follows_its_quasi_steady_state():
    unit = km.Component([1, 0], {"fail": [[0, 1], [0, 0]], "repair": [[0, 0], [1, 0]]})
    model = km.compose([unit], rates={"fail": lambda t: 1 + t, "repair": 1e7})
    assert model.reward({0: [0, 1]}, 9.0) == pytest.approx(1e-6, rel=1e-5)


@pytest.mark.parametrize("period", [0.01, 6.0])
def test_under_a_clock_the_long_run_is_the_periodic_one(period, tmp_path):
    model = tandem(2, 4).with_rates({"t0": (0.8, km.Clock(period, [1, 4, 1]))})
    rates = 0.4, 1.6, 0.4
    blocks = [np.block([[dense_generator(r), np.eye(16)], [np.zeros((16, 32))]]) for r in rates]
    steps = [scipy.linalg.expm(own * period / 3)[:16] for own in blocks]
    x = km.stationary(steps[0][:, :16] @ steps[1][:, :16] @ steps[2][:, :16], discrete=True)
    late, spent = x @ steps[0][:, :16], 0
    for step in steps:
        x, spent = x @ step[:, :16], spent + x @ step[:, 16:] / period
    km.save(model, tmp_path / "m.json")
    for own in model, km.load(tmp_path / "m.json"), pickle.loads(pickle.dumps(model)):
        assert own.stationary() == pytest.approx(spent, rel=1e-7)
    assert model.throughput("t0") == pytest.approx(0.8)
    if period > 1:
        found = model.marginal(1, period * (10**6 + 1 / 3))
        assert found == pytest.approx(late.reshape(4, 4).sum(axis=0), rel=1e-7)
        assert model.throughput("t0", period * 10**6, accumulated=True) == pytest.approx(4.8e6)


def test_components_go_by_their_names(tmp_path):
    web, disk = (km.Component.queue(3, a, b) for a, b in (("in", "pass"), ("pass", "out")))
    slower = {"pass": {("web", "disk"): lambda a, b: 1 / (1 + a * b)}}
    named = km.compose({"web": web, "disk": disk}, ["pass"], depends=slower)
    plain = km.compose(
        [web, disk], ["pass"], depends={"pass": {(0, 1): slower["pass"]["web", "disk"]}}
    )
    km.save(named, tmp_path / "m.json")
    assert km.load(tmp_path / "m.json").marginal("disk") == pytest.approx(plain.marginal(1))
    assert named.time_to({"disk": 3}).mean() == pytest.approx(plain.time_to({1: 3}).mean())
    value, width = named.simulate(100_000, rng=0).reward({"web": range(4)}, confidence=0.999)
    assert abs(value - named.reward({"web": range(4)})) < width
    with pytest.raises(km.InvalidModelError, match="named web, disk"):
        named.marginal("cpu")


def router(back=1.0):
    """A job goes left or right at once, or is thrown back to be routed again."""
    states = "idle", "routing", "left", "right", "back"
    moves = {"come": (0, 1), "l": (1, 2), "r": (1, 3), "b": (1, 4), "again": (4, 1)}
    moves |= {"done_l": (2, 0), "done_r": (3, 0)}
    eye = np.eye(len(states))
    part = km.Component(eye[1], {name: np.outer(eye[i], eye[j]) for name, (i, j) in moves.items()})
    weights = {"l": 1, "r": 3, "b": back, "again": 1}
    return km.compose([part], rates={"come": 2, "done_l": 0.5}, immediate=weights)


def test_immediate_events_share_a_conflict_by_their_weights():
    model = router(back=2.0)
    cycle = 1 / 2 + 2 / 4 + 3 / 4
    assert model.marginal(0) == pytest.approx(np.array([0.5, 0, 0.5, 0.75, 0]) / cycle)
    assert model.marginal(0, 0) == pytest.approx([0, 0, 0.25, 0.75, 0])
    assert model.throughput("b") == pytest.approx(0.5 / cycle)
    assert model.hide("b").throughput("l") == pytest.approx(0.25 / cycle)
    assert model.time_to({0: 0}).mean() == pytest.approx(1.25)
    assert model.sensitivity("l") == pytest.approx(differences(model, lambda m: m.throughput("l")))
    assert model.with_rates({"come": 1}).throughput("r") == pytest.approx(0.75 / (cycle + 0.5))
    value, width = model.simulate(200_000, rng=1).throughput("b", confidence=0.999)
    assert abs(value - 0.5 / cycle) < width


def test_a_loop_of_immediate_events_is_refused_by_name():
    events = {"go": np.eye(3, k=1) * [0, 1, 0], "to": np.eye(3, k=1) * [0, 0, 1]}
    events["fro"] = np.eye(3, k=-1) * [0, 1, 0]
    model = km.compose([km.Component([1, 0, 0], events)], immediate={"to": 1, "fro": 1})
    with pytest.raises(km.InvalidModelError, match="'fro', 'to' fire in a loop that never ends"):
        model.marginal(0)


def test_a_loop_that_only_rounding_would_leave_is_refused():
    with pytest.raises(km.InvalidModelError, match="less than once"):
        router(back=1e18).marginal(0)
