import warnings

import numpy as np
import pytest
from cases import ARRIVALS, SERVICE, random_map, stochastic
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km

seeds = st.integers(0, 2**32)
FORMS = [km.MomentForm, km.LaplaceForm, km.CharacteristicForm, km.JordanForm, km.RealizationForm]


def disguised(process, rng):
    return process.similar(
        2 * np.eye(process.order) - stochastic(rng, process.order, process.order)
    )


def moments(process):
    return [process.joint_moment((i, j), lag) for i in (1, 2, 3) for j in (1, 2) for lag in (1, 2)]


@pytest.mark.parametrize("form", FORMS)
@given(st.integers(2, 5), seeds, st.sampled_from([1e-9, 1, 1e9]))
def test_round_trips_keep_the_joint_moments(form, n, seed, rate):
    process = random_map(np.random.default_rng(seed), n, rate)
    # Nine moments in doubles fix a process of order 5 only to about 1e-8; worse must warn.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        back = form.of(process).to_process()

    allowed = 1e-4 if caught else 1e-7 if n == 5 else 1e-8
    assert moments(back) == pytest.approx(moments(process), rel=allowed, abs=0)


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_processes_convert_without_a_warning(form, rng):
    for n in (2, 2, 3, 3, 4):
        process = random_map(rng, n)
        assert moments(form.of(process).to_process()) == pytest.approx(moments(process), rel=1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_forms_take_defective_matrices_and_report_the_true_order(form, rng):
    erlang, hidden = (
        km.MAP.renewal(km.PH.erlang(3, 2)),
        km.MAP.mmpp(stochastic(rng, 3, 3) - np.eye(3), [2, 2, 2]),
    )
    assert moments(form.of(erlang).to_process()) == pytest.approx(moments(erlang))
    for poisson in (hidden, km.MAP.poisson(2)):
        assert pytest.approx(np.array([[2]])) == form.of(poisson).to_process().D1


def test_a_form_says_when_it_cannot_hold_the_process():
    with pytest.raises((km.ConvergenceError, km.KronmapWarning)):
        km.MomentForm.of(km.correlated_map(km.PH.harmonic(3), 0.3))


@given(seeds)
def test_similar_representations_are_equivalent(seed):
    rng = np.random.default_rng(seed)
    process = random_map(rng, 3)
    other = disguised(process, rng)
    assert km.equivalent(process, other)
    assert km.density_distance(process, other, 3) + km.acf_distance(process, other) < 1e-12
    assert km.minimal(km.superpose(process, process)).order == 6
    assert not km.equivalent(process, km.MAP.renewal(process.marginal()))


def test_a_markovian_form_is_found_again(rng):
    for process in (ARRIVALS, random_map(rng, 2), random_map(rng, 3)):
        found = km.markovian(km.LaplaceForm.of(process).to_process())
        assert isinstance(found, km.MAP)
        assert moments(found) == pytest.approx(moments(process), rel=1e-6)
    with pytest.raises(km.ConvergenceError):
        km.markovian(km.concentrated(3), starts=3)


def test_distances_equal_quadrature_and_sums():
    x, w = np.polynomial.legendre.leggauss(300)
    x, w = 60 * ((x + 1) / 2) ** 3, 90 * w * ((x + 1) / 2) ** 2
    grid = np.stack(np.meshgrid(x, x), axis=-1)
    assert km.density_distance(ARRIVALS, SERVICE, 2) == pytest.approx(
        w @ (ARRIVALS.joint_pdf(grid) - SERVICE.joint_pdf(grid)) ** 2 @ w
    )
    lags = np.arange(1, 500)
    assert km.acf_distance(ARRIVALS, SERVICE) == pytest.approx(
        ((ARRIVALS.acf(lags) - SERVICE.acf(lags)) ** 2).sum()
    )
