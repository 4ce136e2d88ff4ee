import numpy as np
import pytest
import scipy.sparse as sp
from cases import tandem
from hard.chains import line, spins
from scipy.special import softmax

import kronmap as km


def birth_death(up, down):
    return km.Component(np.eye(len(up) + 1)[0], {}, line(up, down))


def two_states(away, back):
    return np.array([[-away, away], [back, -back]])


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [1, 2])
def test_a_server_that_slows_under_load_is_seldom_congested(neighbours):
    down = np.where(np.arange(94) < 50, 2, 0.5)
    exact = softmax(np.append(0, np.cumsum(-np.log(down))))
    queues = [km.Component.queue(69, "a", "b")] * neighbours
    model = km.compose([birth_death(np.ones(94), down), *queues], rates={"a": 0.5})
    assert model.marginal(0) == pytest.approx(exact, rel=1e-6)
    assert exact[50:].sum() == pytest.approx(1 / 65, rel=1e-6)


def test_a_slow_switch_inside_a_sparse_matrix_has_its_own_shares():
    fast = [two_states(1e3 + 70 * k, 900) for k in range(11)]
    x, info = km.stationary(km.kronsum(two_states(1e-9, 9e-9), *fast).to_sparse(), full_output=True)
    assert x[2048:].sum() == pytest.approx(0.1, abs=10 * info.error)
    assert info.error < 1e-8


def test_entries_may_span_more_than_doubles_hold():
    up = np.where(np.arange(100) < 45, 1e-9, 1)
    moves = line(up, 1e-9 / up)
    x = km.stationary(moves - np.diag(moves.sum(axis=1)))
    assert x[0] == pytest.approx(1e-90, rel=1e-8, abs=0)
    assert x[-1] == pytest.approx(1)


def test_wells_that_no_component_shows_are_found():
    case = spins(np.random.default_rng(4), 2**12)
    assert case.model.stationary() == pytest.approx(case.vector, rel=1e-6, abs=1e-20)


@pytest.mark.slow
def test_a_tiny_unavailability_is_a_result():
    machine = km.Component([1, 0], {}, two_states(1e-12, 1))
    assert km.compose([machine, tandem(4)]).marginal(0)[1] == pytest.approx(1e-12, rel=1e-6, abs=0)


@pytest.mark.parametrize("time", [1e17, 1e20])
def test_after_a_very_long_time_each_row_is_the_stationary_vector(time):
    P = km.kronsum(two_states(1, 3), two_states(2, 2)).expm(time).to_dense()
    assert pytest.approx(np.tile(np.kron([0.75, 0.25], [0.5, 0.5]), (4, 1))) == P


def burst_failure(*others):
    source = km.Component(
        [1, 0], {"a": np.diag([0.1, 3]), "f": np.diag([0, 1])}, [[0, 0.01], [0.1, 0]]
    )
    plain = km.Component.queue(9, "a", "s")
    queue = km.Component(plain.initial, {**plain.events, "f": np.diag(np.eye(10)[9])})
    machine = km.Component([1, 0], {"f": [[0, 1], [0, 0]], "r": [[0, 0], [1, 0]]})
    return km.compose(
        [source, queue, machine, *others], sync=["a", "f"], rates={"f": 1e-7, "r": 1e-6}
    )


@pytest.mark.parametrize("others", [[], [tandem(3, 6)]])
def test_a_train_sees_a_rare_failure_in_a_burst(others):
    assert burst_failure(*others).marginal(2, format="tt")[1] == pytest.approx(0.00419, rel=0.01)


@pytest.mark.parametrize("others", [[], [tandem(3, 6)]])
def test_a_train_keeps_two_cycles_in_step(others):
    events = {"step": np.roll(np.eye(4), 1, axis=1), "both": sp.diags_array([1.0, 0, 0, 0])}
    cycle = km.Component(np.eye(4)[0], events)
    model = km.compose([cycle, cycle, *others], sync=events)
    assert model.throughput("both", format="tt") == pytest.approx(0.25, rel=1e-4)
