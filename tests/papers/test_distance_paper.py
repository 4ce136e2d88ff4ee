"""Horvath: the distance between two MAPs. And Kim: a minimal Laplace representation."""

import itertools

import numpy as np
import pytest
from cases import ARRIVALS, SERVICE

import kronmap as km

RAP = km.RAP(
    [
        [-0.579, -0.402, -0.364, -0.348],
        [-0.368, -0.205, -0.315, -0.36],
        [1.32, -0.845, 0.701, 1.13],
        [-1.7, 0.3, -1.14, -1.52],
    ],
    [
        [0.576, 0.262, 0.41, 0.446],
        [0.168, 0.501, 0.313, 0.266],
        [0.29, -1.69, -0.598, -0.302],
        [0.292, 1.94, 1.03, 0.786],
    ],
    repair=True,
)


def second_queue(arrivals):
    return km.queue(arrivals, km.PH.erlang(2, 6)).population.mean()


def test_the_tandem_example_s_processes():
    assert ARRIVALS.marginal().moment([1, 2, 3]) == pytest.approx(
        [0.486472324066, 0.823286934329, 6.220538436430]
    )
    assert ARRIVALS.acf([1, 2, 3]) == pytest.approx(
        [0.210624387115, 0.154975745275, 0.114271628391]
    )
    assert round(SERVICE.acf(1), 3) == 0.112
    assert [km.density_distance(ARRIVALS, SERVICE, k) for k in (1, 2, 3)] == pytest.approx(
        [0.424498690955, 2.621095408090, 10.997123217512]
    )
    assert km.acf_distance(ARRIVALS, SERVICE) == pytest.approx(0.034256456665)
    first = km.queue(ARRIVALS, SERVICE)
    assert [first.utilization, first.population.mean()] == pytest.approx(
        [0.624218288366, 2.740734757468], rel=1e-10
    )


def test_kim_s_parameters():
    form = km.LaplaceForm.of(ARRIVALS)
    assert form.a == pytest.approx([0.28257584, 1.876198, 3.041])
    assert form.b == pytest.approx([1.738732674390, 2.244602097046])
    assert form.c.ravel() == pytest.approx(
        [3.033057382515, 3.920037639984, 3.920953072871, 5.070109491254]
    )
    assert [form.transform(0.7, 1.3), ARRIVALS.joint_laplace([0.7, 1.3])] == pytest.approx(
        [0.479545913695] * 2
    )


def test_the_rap_of_order_four_is_invalid():
    assert RAP.joint_pdf([0.5, 8]) == pytest.approx(-0.000262, abs=1e-6)
    assert RAP.joint_pdf(km.find_negative_density(RAP)) < 0


@pytest.mark.slow
@pytest.mark.parametrize(("k", "bound"), [(2, 1.05e-4), (11, 5.76e-5)])
def test_a_valid_map_comes_as_close_as_the_paper_s(k, bound):
    found = km.approximate(RAP, 3, k)
    assert isinstance(found, km.MAP)
    assert km.density_distance(RAP, found, k) <= bound


def test_a_fixed_marginal_finds_the_true_arrival_matrix():
    marginal = ARRIVALS.marginal()
    assert km.density_distance(km.approximate(ARRIVALS, 3, marginal=marginal), ARRIVALS, 2) < 1e-8
    assert km.acf_distance(km.approximate(ARRIVALS, 3, "acf", marginal=marginal), ARRIVALS) < 1e-6


@pytest.mark.parametrize(("options", "states", "mean"), [
    ({"method": "etaqa", "level": 2}, 18, 2.3379), ({"method": "etaqa", "level": 6}, 42, 2.5405),
    ({"method": "moments", "order": 2}, 2, 2.3255), ({"method": "moments", "order": 3}, 3, 2.7550),
    ({"order": 2, "level": 2}, 2, 2.4266), ({"order": 2, "level": 6}, 2, 2.4266),
])  # fmt: skip
def test_table_1(options, states, mean):
    process = km.departures(ARRIVALS, SERVICE, **options)
    assert (process.order, round(second_queue(process), 4)) == (states, mean)


@pytest.mark.parametrize(("states", "order", "mean"), [(2, 2, 2.3255), (3, 2, 2.4266)])
def test_table_1_s_rows_from_joint_moments(states, order, mean):
    target = km.departures(ARRIVALS, SERVICE, method="moments", order=states)
    assert round(second_queue(km.approximate(target, order, marginal="moments")), 4) == mean


@pytest.mark.parametrize(("options", "mean"), [
    ({"method": "etaqa", "level": 2}, 2.5722), ({"method": "moments", "order": 3}, 2.7489),
])  # fmt: skip
def test_table_1_s_rows_of_three_states_reach_the_least_distance(options, mean):
    """The program is convex, so a point that no exchange of flow improves is its optimum."""
    target = km.departures(ARRIVALS, SERVICE, **options)
    found = km.approximate(target, 3, marginal="moments")
    assert second_queue(found) == pytest.approx(mean, abs=0.01)
    least, visits = km.density_distance(found, target, 2), found.alpha @ np.linalg.inv(-found.D0)
    moves = [a - b for a, b in itertools.permutations(np.eye(3), 2)]
    others = [found.D1 + 1e-4 * np.outer(a / visits, b) for a in moves for b in moves]
    valid = [km.MAP(found.D0, D1) for D1 in others if D1.min() >= 0]
    assert min(km.density_distance(other, target, 2) for other in valid) > least


def test_the_default_departures():
    process = km.departures(ARRIVALS, SERVICE)
    assert process.dispersion() == pytest.approx(ARRIVALS.dispersion(), rel=0.01)
    assert second_queue(km.departures(ARRIVALS, SERVICE, order=3)) == pytest.approx(2.679, abs=2e-3)
    assert abs(second_queue(process) - 2.6591508) < 2.6805 - 2.6591508
    assert second_queue(
        km.departures(ARRIVALS, SERVICE, method="etaqa", level=20)
    ) == pytest.approx(2.655947666)


def test_theorem_6():
    assert km.minimal(km.departures(ARRIVALS, SERVICE, method="etaqa").marginal()).order == 3 + 2
    assert np.isclose(km.departures(ARRIVALS, SERVICE).rate(), ARRIVALS.rate())
