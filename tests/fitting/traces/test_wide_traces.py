import numpy as np
import pytest
from cases import wide_trace

import kronmap as km


@pytest.fixture(scope="module")
def fitted():
    trace = km.Trace(wide_trace(24, 3000, factors=2))
    return trace, km.fit(trace)


def test_a_wide_trace_is_fitted_and_its_samples_agree(fitted):
    trace, fit = fitted
    drawn = km.Trace(fit.model.sample(200_000, rng=0))
    for lag in (0, 1):
        assert fit.model.correlation(lag) == pytest.approx(trace.correlation(lag), abs=0.04)
        assert drawn.correlation(lag) == pytest.approx(fit.model.correlation(lag), abs=0.02)
    assert fit.targets_met
    assert drawn.mean() == pytest.approx(trace.mean(), rel=0.02)


@pytest.mark.slow
def test_a_wide_trace_takes_a_product_form(fitted):
    rows = np.random.default_rng(0).permutation(fitted[0].values)
    fit = km.fit(rows, method="als", regimes=8, time_limit=60)
    assert len(fit.model.coupling.weights) == 8
    assert fit.model.correlation(0) == pytest.approx(np.corrcoef(rows.T), abs=0.06)


@pytest.mark.slow
def test_a_fitted_model_is_compressed_with_its_true_error(fitted):
    model = fitted[1].model
    found = km.compress(model, 6, sweeps=20)
    assert found.model.mean() == pytest.approx(model.mean(), rel=1e-9)
    assert found.correlation_error < 0.5 * np.abs(model.correlation(1)).max()
    differences = [
        found.model.joint_cdf(0, 1, 1, 1, lag) - model.joint_cdf(0, 1, 1, 1, lag) for lag in (0, 1)
    ]
    assert 0 < np.abs(differences).max() <= found.error < 1
