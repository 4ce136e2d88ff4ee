import numpy as np
import pytest
from cases import tandem

import kronmap as km
from kronmap.linalg.markov.passage import Passage


def test_four_machines_are_all_down_after_a_nearly_exponential_time():
    count = km.Component(np.eye(5)[0], {}, np.diag([4e-6, 3e-6, 2e-6, 1e-6], 1) + np.eye(5, k=-1))
    time = km.compose([count]).time_to({0: 4})
    assert time.mean() == pytest.approx(1 / 24e-24, rel=1e-5)
    assert time.std() == pytest.approx(time.mean(), rel=1e-9)
    assert time.median() == pytest.approx(np.log(2) * time.mean(), rel=1e-9)


@pytest.mark.parametrize("capacity", [20, 200])
def test_a_lightly_loaded_queue_fills_after_its_closed_form(capacity):
    model = km.compose([km.Component.queue(capacity, "a", "b")], rates={"a": 0.1})
    exact = sum((capacity - k) * 10 ** (k + 1) for k in range(capacity))
    assert model.time_to({0: capacity}).mean() == pytest.approx(float(exact), rel=1e-11)


def test_what_lies_behind_the_target_does_not_matter():
    moves = np.diag([2, 1, 4], 1) + np.diag([1, 0, 0], -1)
    assert km.compose([km.Component(np.eye(4)[0], {}, moves)]).time_to(
        {0: 2}
    ).mean() == pytest.approx(2)


def test_many_phases_give_the_time_of_the_part_that_matters():
    part = km.Component.queue(30, "a", "b")
    alone = km.compose([part], rates={"a": 0.1}).time_to({0: 30})
    hidden = km.compose([part, tandem(3)], rates={"a": 0.1}).time_to({0: 30})
    assert hidden.order == 30_000
    assert hidden.mean() == pytest.approx(alone.mean(), rel=1e-8)


def test_printing_a_large_time_solves_nothing(monkeypatch):
    monkeypatch.delattr(Passage, "left")
    assert repr(tandem(3).time_to({2: 9})) == "<PH of order 900>"


@pytest.mark.parametrize("law", [km.PH.exponential(1), km.PH.hypo_exponential([1, 3])])
def test_the_hazard_outlasts_the_tail(law):
    assert law.hazard(750) == pytest.approx(1)


def walk():
    return km.compose([km.Component(np.eye(6)[3], {}, np.eye(6, k=1) + 2 * np.eye(6, k=-1))])


@pytest.mark.parametrize(
    "target",
    [{0: np.arange(6) >= 5}, {0: [5]}, {0: lambda k: k >= 5}, lambda states: states[:, 0] >= 5],
)
def test_a_target_is_a_mask_some_indices_or_a_function(target):
    assert walk().time_to(target).mean() == pytest.approx(46)


@pytest.mark.parametrize("reward", [{0: np.arange(6) >= 5}, {0: lambda k: k >= 5}])
def test_a_reward_is_a_mask_or_a_function_too(reward):
    assert walk().reward(reward) == pytest.approx(1 / 63)
