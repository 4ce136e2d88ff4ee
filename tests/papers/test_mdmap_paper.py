"""Blume, Buchholz and Scherbaum: multi-dimensional Markovian arrival processes."""

import numpy as np
import pytest
import scipy.stats

import kronmap as km

pytestmark = pytest.mark.filterwarnings("ignore:Targets out of reach")
H = km.PH.harmonic(5)
R0 = np.array([[1, 0.5, 0.1], [0.5, 1, 0.3], [0.1, 0.3, 1]])
R1 = np.array([[0.3, 0.2, 0.1], [0.2, 0.3, 0.2], [0.1, 0.2, 0.3]])
TABLE_1 = {  # R0: the sums of R1(1, 1) and R1(1, 2) with signs ++, -- and +-.
    -0.4: (0.34, 0.34, 0.97), -0.3: (0.46, 0.48, 0.90), -0.2: (0.56, 0.56, 0.84),
    -0.1: (0.64, 0.62, 0.77), 0.0: (0.72, 0.68, 0.70), 0.1: (0.80, 0.72, 0.62),
    0.2: (0.86, 0.76, 0.54), 0.3: (0.94, 0.80, 0.44), 0.4: (0.98, 0.84, 0.32),
    0.54: (1.08, 0.92, 0.01),
}  # fmt: skip


def squared_error(model):
    return (np.triu(model.correlation(0) - R0) ** 2).sum() + (
        (model.correlation(1) - R1) ** 2
    ).sum()


def test_the_joint_fit_beats_section_6_2():
    with pytest.warns(km.KronmapWarning, match=r"R1\(c"):
        fit = km.fit_correlations([H] * 3, R0, R1, expand="paths")
    assert squared_error(fit.model) <= 0.0030
    assert not fit.targets_met
    assert km.Trace(fit.model.sample(10**6, rng=0)).correlation(1) == pytest.approx(
        fit.model.correlation(1), abs=0.02
    )
    assert fit.model.marginal(1).moment([1, 2, 5]) == pytest.approx([1, 2, 120], rel=1e-9)


def test_two_steps_reproduce_section_6_2():
    model = km.fit_correlations([H] * 3, R0, R1, "two-step", "paths").model
    assert model.correlation(0)[[0, 0, 1], [1, 2, 2]].round(4).tolist() == [0.4965, 0.1011, 0.2987]
    assert model.correlation(1).diagonal() == pytest.approx([0.2636, 0.2692, 0.2987], abs=0.001)
    assert squared_error(model) < 0.0049


def test_plain_exponentials_reach_the_targets():
    model = km.fit_correlations([km.PH.exponential()] * 3, R0, R1).model
    assert np.abs([model.correlation(0) - R0, model.correlation(1) - R1]).max() < 1e-5
    assert model.marginal(0).cdf([0.01, 1, 9]) == pytest.approx(
        scipy.stats.expon.cdf([0.01, 1, 9]), rel=1e-9
    )


@pytest.mark.parametrize(
    ("wanted", "rank", "error"), [(0.5 + 0.5 * np.eye(3), 4, 0.005), (R0, 16, 0.01)]
)
def test_product_forms_of_section_6_1(wanted, rank, error):
    fit = km.fit_correlations([H] * 3, wanted, method="als", expand="paths", rank=rank)
    assert np.abs(fit.model.correlation(0) - wanted).max() < error
    assert (np.diff(fit.history) <= 0).all()


def test_the_range_of_five_phases():
    assert km.correlation_range([H, H]) == pytest.approx((-0.463611, 0.543333), abs=1e-6)
    assert km.correlation_range([km.PH.harmonic(4)] * 2)[1] < 0.5


@pytest.mark.parametrize("within", TABLE_1)
def test_table_1_is_reached(within):
    low, high = km.correlation_range([H, H], {(0, 0, 1): 1, (0, 1, 1): 1}, {(0, 1, 0): within})
    apart = km.correlation_range([H, H], {(0, 0, 1): 1, (0, 1, 1): -1}, {(0, 1, 0): within})[1]
    assert (np.array([high, -low, apart]) >= np.array(TABLE_1[within]) - 0.01).all()
    if within == 0.3:
        assert [high, -low, apart] == pytest.approx([0.942903, 0.869286, 0.505833], abs=1e-6)


@pytest.mark.parametrize("rho", [0.4, 0.8])
def test_log_normal_marginals(rho):
    marginal = km.fit_ph(scipy.stats.lognorm(np.sqrt(np.log(2)), scale=0.5**0.5), 9)
    model = km.fit_correlations([marginal] * 2, [[1, rho], [rho, 1]]).model
    assert model.correlation(0)[0, 1] == pytest.approx(rho, abs=1e-5)
    assert model.marginal(1).cdf([0.2, 5]) == pytest.approx(marginal.cdf([0.2, 5]), rel=1e-9)
