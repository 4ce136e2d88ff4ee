import numpy as np
import pytest
from cases import ARRIVALS, SERVICE, banded, coupled, random_ph

import kronmap as km

X = km.PH.exponential()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["joint", "two-step", "als", "tt", "regimes"])
def test_each_method_meets_targets_and_keeps_marginals(method):
    marginals = [X.scaled(1e-9), km.match_moments([1, 4]), km.PH.erlang(2, 1e-6)]
    R0, R1 = 0.5 * (banded(3) + np.eye(3)), np.where(np.eye(3), 0.15, np.nan)
    fit = km.fit_correlations(marginals, R0, R1, method)
    assert fit.targets_met
    sample = km.Trace(fit.model.sample(400_000, rng=0))
    assert sample.correlation(0) == pytest.approx(R0, abs=0.025)
    assert sample.correlation(1).diagonal() == pytest.approx([0.15] * 3, abs=0.025)
    for k, marginal in enumerate(marginals):
        assert fit.model.marginal(k).moment([1, 2, 4]) == pytest.approx(
            marginal.moment([1, 2, 4]), rel=1e-9, abs=0
        )


@pytest.mark.slow
def test_many_columns_each_leading_the_next():
    R0, R1 = banded(30), np.zeros((30, 30))
    R1[:, 1:] = 0.24 * R0[:, :-1]
    model = km.fit_correlations([X] * 30, R0, R1).model
    assert np.abs([model.correlation(0) - R0, model.correlation(1) - R1]).max() < 0.001
    assert km.Trace(model.sample(200_000, rng=0)).correlation(1) == pytest.approx(R1, abs=0.015)


@pytest.mark.parametrize(("R0", "R1"), [(np.ones((8, 8)), None), (banded(8), 0.999 * banded(8))])
def test_heavy_tails_at_the_edge_of_reach_name_their_misses(R0, R1):
    marginal = km.match_moments([1, 101])
    with pytest.warns(km.KronmapWarning, match=r"R[01]\(c"):
        fit = km.fit_correlations([marginal] * 8, R0, R1)
    assert fit.model.mean() == pytest.approx(np.ones(8), rel=1e-9)
    assert fit.model.var() == pytest.approx(np.full(8, 100), rel=1e-9)


@pytest.mark.parametrize("method", ["joint", "als"])
def test_moments_and_cdf_values_from_a_trace(method):
    trace = km.correlated_exponential(0.3).sample(10**5, rng=0)
    wanted = km.estimate_targets(
        trace,
        [
            km.Target(0, 1),
            km.Target(0, 1, orders=(2, 1)),
            km.Target(0, 1, at=(1, 1), weight=4),
            km.Target(0, 0, lag=1, at=(1, 2)),
        ],
    )
    model = km.fit_targets([X, X], wanted, method=method).model
    assert [t.measure(model) for t in wanted] == pytest.approx([t.value for t in wanted], rel=0.01)


def test_one_column_and_columns_with_cycles(rng):
    assert km.fit_correlations([X], [[1]], [[0.4]]).model.to_map().acf(1) == pytest.approx(
        0.4, abs=1e-5
    )
    marginal = random_ph(rng, 3)
    for expand, rho in (("auto", 0.5), ("paths", 0.01)):
        model = km.fit_correlations([marginal] * 2, [[1, rho], [rho, 1]], expand=expand).model
        assert model.marginal(0).cdf(1) == pytest.approx(marginal.cdf(1), rel=1e-9)


def test_product_forms_can_keep_each_column_s_map():
    fit = km.fit_correlations([SERVICE, SERVICE], [[1, 0.04], [0.04, 1]], penalty=1e-9)
    assert fit.model.correlation(0)[0, 1] == pytest.approx(0.04, abs=1e-3)
    assert fit.model.to_map(1).acf([1, 4]) == pytest.approx(SERVICE.acf([1, 4]))
    with pytest.raises(km.InvalidModelError, match="every column"):
        km.fit_correlations([ARRIVALS, X], np.eye(2))


@pytest.mark.parametrize(
    "R0", [[[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]], np.tri(3), 0.5 * np.eye(3), np.eye(2)]
)
def test_what_is_no_correlation_matrix_is_refused(R0):
    with pytest.raises(km.InvalidModelError, match="R0"):
        km.fit_correlations([X] * 3, R0)


@pytest.mark.parametrize("form", ["cp", "tt"])
def test_compression_recovers_a_product_form_and_reports_a_floor(rng, form):
    _, twin = coupled("product", rng)
    assert km.compress(km.MDMAP(twin.A, twin.G), 3, form=form).error < 0.003
    leading = 0.9 * np.eye(4)[[0, 2, 1, 3]] + 0.025
    assert km.compress(km.MDMAP([np.diag([-1, -9])] * 2, leading), 3, form=form).error > 0.1


@pytest.mark.parametrize("method", ["joint", "two-step", "als", "tt", "regimes"])
def test_the_history_falls_to_the_error_of_the_model(method):
    column = km.PH([0.5, 0.5], np.diag([-4, -1]))  # Its correlations stay below 0.21.
    with pytest.warns(km.KronmapWarning, match="out of reach"):
        fit = km.fit_correlations([column] * 2, [[1, 0.5], [0.5, 1]], None, method, "none")
    assert fit.converged
    assert (np.diff(fit.history) <= 0).all()
    assert fit.history[-1] == pytest.approx((fit.model.correlation()[0, 1] - 0.5) ** 2, rel=0.01)


def test_too_few_sweeps_do_not_converge():
    with pytest.warns(km.KronmapWarning):
        fit = km.fit_correlations([X] * 3, banded(3), method="als", sweeps=2, tol=1e-6)
    assert not fit.converged
    assert len(fit.history) == 2
