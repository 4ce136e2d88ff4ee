import pickle

import numpy as np
import pytest
import scipy.linalg
from cases import ARRIVALS, SERVICE, null, overflow, stochastic, tandem
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km

seeds = st.integers(0, 2**32)
RATES = {"a": 2.0, "b": 0.5}


def component(rng, n, signed=False):
    a, b, local = rng.random((3, n, n)) - 0.05 * signed
    return km.Component(stochastic(rng, 1, n)[0], {"a": a, "b": b}, local)


def padded(part, rng):
    """Double every state, and hide the result by a transform that keeps the row sums of `a`."""
    n = part.order
    V = np.kron(np.eye(n), np.ones((2, 1)))
    split = [scipy.linalg.block_diag(*stochastic(rng, n, 2)[:, None]) for _ in range(4)]
    events = {name: V @ E @ W for (name, E), W in zip(part.events.items(), split, strict=False)}
    return km.Component(part.initial @ split[2], events, V @ part.local @ split[3])


@pytest.mark.slow
@given(seeds, st.booleans())
def test_small_compositions_equal_the_dense_chain(seed, signed):
    rng = np.random.default_rng(seed)
    x, y = component(rng, 2, signed), component(rng, 3, signed)
    beside = lambda A, B: np.kron(A, np.eye(3)) + np.kron(np.eye(2), B)  # noqa: E731
    a, b = 2 * np.kron(x.events["a"], y.events["a"]), 0.5 * beside(x.events["b"], y.events["b"])
    Q = a + b + beside(x.local, y.local)
    Q -= np.diag(Q.sum(axis=1))
    model, start = km.compose([x, y], sync=["a"], rates=RATES), np.kron(x.initial, y.initial)
    assert model.generator.to_dense() == pytest.approx(Q, abs=1e-12)
    assert model.throughput("a") == pytest.approx((null(Q) @ a).sum(), rel=1e-10)
    assert model.marginal(1) == pytest.approx(null(Q).reshape(2, 3).sum(axis=0), rel=1e-10)
    assert model.throughput("b", [0.3])[0] == pytest.approx(
        (start @ scipy.linalg.expm(0.3 * Q) @ b).sum(), rel=1e-10
    )
    silent = Q - a - b
    assert model.density("ab", [0.1, 0.4]) == pytest.approx(
        (start @ scipy.linalg.expm(0.1 * silent) @ a @ scipy.linalg.expm(0.4 * silent) @ b).sum(),
        rel=1e-10,
    )
    assert model.hide("b").generator.to_dense() == pytest.approx(Q, abs=1e-12)


@given(seeds)
def test_equivalence_is_a_congruence(seed):
    rng = np.random.default_rng(seed)
    small, other = component(rng, 3), component(rng, 2)
    large = padded(small, rng)
    found = km.reduce(large, sync=["a"], rates=RATES)
    assert found.component.order == 3
    assert large.initial @ found.V == pytest.approx(found.component.initial)
    pair = [km.compose([part, other], sync=["a"], rates=RATES) for part in (large, found.component)]
    assert km.equivalent_components(*pair, sync=["a"])
    assert pair[0].throughput("b") == pytest.approx(pair[1].throughput("b"))
    assert not km.equivalent_components(small, component(rng, 3))


def test_a_hidden_component_is_reduced_where_lumping_fails(rng):
    small = component(rng, 3)
    large, B = padded(small, rng), 2 * np.eye(6) - stochastic(rng, 6, 6)
    silent = large.local - np.diag((large.local + sum(large.events.values())).sum(axis=1))
    turn = lambda M: np.linalg.solve(B, M @ B)  # noqa: E731
    hidden = km.Component(
        large.initial @ B, {name: turn(E) for name, E in large.events.items()}, turn(silent)
    )
    assert [
        km.reduce(hidden, method=m).component.order for m in ("ordinary", "weak", "minimal")
    ] == [6, 6, 3]
    assert km.equivalent_components(km.reduce(hidden).component, small)
    assert not km.equivalent_components(hidden, small, sync=["a"])


@pytest.mark.parametrize("sync", [(), ("a",)])
def test_copies_are_counted(rng, sync):
    part = component(rng, 3)
    whole, counted = km.compose([part] * 4, sync=sync), km.replicate(part, 4, sync=sync)
    assert (
        counted.order
        == 15
        == km.reduce(whole, method="ordinary").component.order
        == km.reduce(whole, method="weak").component.order
    )
    assert km.compose([counted]).marginal(0) @ counted.counts / 4 == pytest.approx(
        whole.marginal(0)
    )


def test_nesting_changes_nothing(rng):
    parts = [component(rng, 2) for _ in range(3)]
    nested = km.compose([km.compose(parts[:2], sync=["a"], rates=RATES), parts[2]], sync=["a"])
    assert nested.generator.to_dense() == pytest.approx(
        km.compose(parts, sync=["a"], rates=RATES).generator.to_dense()
    )
    assert nested.marginal(0).shape == (4,)


def test_converted_parts_make_a_queue():
    parts = [km.Component.from_process(ARRIVALS, "in"), km.Component.queue(5, "in", "out")]
    model, queue = (
        km.compose(parts, sync=["in"], rates={"out": 3}),
        km.queue(ARRIVALS, km.PH.exponential(3), capacity=5),
    )
    assert model.reward({1: range(6)}) == pytest.approx(queue.population.mean())
    assert km.equivalent(model.to_map("in"), ARRIVALS)
    timer = km.compose(
        [km.Component.from_distribution(SERVICE.marginal(), "go", "done")], rates={"go": 2}
    )
    assert 1 / timer.throughput("done") == pytest.approx(0.5 + SERVICE.marginal().mean())
    assert km.compose([parts[1]], rates={"in": 2}).time_to({0: [2]}).mean() == pytest.approx(
        0.5 + 0.75
    )


@pytest.mark.parametrize("count", [2, 5])
def test_unreachable_states_do_not_count(count):
    ring = [
        km.Component(
            np.eye(16)[15 * (k == 0)],
            {f"t{k}": np.eye(16, k=1), f"t{(k + 1) % count}": np.eye(16, k=-1)},
        )
        for k in range(count)
    ]
    model = km.compose(ring, sync=[f"t{k}" for k in range(count)])
    assert model.throughput("t0") == pytest.approx(15 / (15 + count - 1))


@pytest.mark.parametrize("model", [tandem(3, 5), overflow(3, 4)])
def test_simulation_and_trains_agree_with_the_solution(model):
    event, run = list(model.rates)[1], model.simulate(10**6, rng=0)
    for estimate, exact in (
        (run.marginal(2, confidence=0.9999), model.marginal(2)),
        (run.throughput(event, confidence=0.9999), model.throughput(event)),
    ):
        assert np.all(
            (np.abs(estimate.value - exact) < estimate.half_width) & (estimate.half_width < 0.02)
        )
    assert model.throughput(event, format="tt") == pytest.approx(model.throughput(event), rel=1e-3)


@pytest.mark.slow
def test_a_model_with_two_ends_has_the_limit_from_its_start():
    fork = km.Component([1, 0, 0], {"a": [[0, 1, 3], [0, 0, 0], [0, 0, 0]]})
    assert km.compose([fork]).stationary() == pytest.approx([0, 0.25, 0.75])
    beside_a_line = km.compose([fork, tandem(4)])
    assert beside_a_line.marginal(0) == pytest.approx([0, 0.25, 0.75])


def test_an_unknown_event_is_refused():
    with pytest.raises(km.InvalidModelError, match="No component has"):
        km.compose([km.Component([1], {})], sync=["typo"])


def test_the_stationary_vector_cannot_be_overwritten():
    with pytest.raises(ValueError, match="read-only"):
        tandem(2).stationary()[0] = 1


def test_a_solved_model_whose_rates_depend_on_states_can_be_pickled():
    queues = [km.Component.queue(3, f"t{k}", f"t{k + 1}") for k in range(2)]
    model = km.compose(queues, sync=["t1"], depends={"t0": {1: lambda jobs: jobs < 2}})
    rate = model.throughput("t2")
    assert pickle.loads(pickle.dumps(model)).throughput("t2") == pytest.approx(rate)
    assert rate < km.compose(queues, sync=["t1"]).throughput("t2")


def test_a_timer_fires_after_its_distribution():
    time = km.PH.erlang(3, 2)
    timer = km.compose([km.Component.from_distribution(time, "start", "end")], rates={"start": 5})
    assert timer.throughput("end") == pytest.approx(1 / (1 / 5 + 3 / 2))
    density = 5 * np.exp(-5 * 0.1) * time.pdf(0.9)
    assert timer.density(["start", "end"], [0.1, 0.9]) == pytest.approx(density)


def test_a_reward_is_the_same_in_every_form():
    model = tandem(3, 4)
    lengths = np.arange(4.0)
    exact = null(model.generator.to_dense()) @ np.kron(np.ones(16), lengths)
    assert model.reward(np.kron(np.ones(16), lengths)) == pytest.approx(exact)
    assert model.reward(lambda states: states[:, 2]) == pytest.approx(exact)
    assert model.reward({2: lengths}, format="tt") == pytest.approx(exact)
    assert model.simulate(400_000, rng=1).reward({2: lengths}).value == pytest.approx(
        exact, rel=0.05
    )
