import numpy as np
import pytest

import kronmap as km
from kronmap.fitting.couplings.regimes.continuation import continued

X = km.PH.exponential()
R0 = 0.4 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
SPEC = """R1 = [[0.3]]
[lags]
2 = [[0.21]]
[decay]
power = 0.5
until = 200
[columns.gap]
distribution = "expon"
"""


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.5, 0.85])
def test_lags_that_are_not_given_decay_without_an_echo(memory):
    model = km.fit_correlations([X] * 8, R0, memory * R0).model
    for lag in (2, 3, 5, 10, 50, 256):
        assert model.correlation(lag) == pytest.approx(memory**lag * R0, abs=0.02)


def test_given_lags_are_met_and_show_in_a_sample():
    lags = {1: 0 * R0, 2: 0.2 * R0, 3: np.where(np.eye(8), -0.1, np.nan)}
    fit = km.fit_correlations([X] * 8, R0, lags=lags)
    assert fit.targets_met
    assert "2 later lag(s)" in fit.summary()
    drawn = km.Trace(fit.model.sample(400_000, rng=0))
    assert drawn.correlation(2) == pytest.approx(0.2 * R0, abs=0.02)
    assert drawn.correlation(3).diagonal() == pytest.approx([-0.1] * 8, abs=0.02)


def test_the_continuation_is_that_of_an_autoregression(rng):
    A = 0.25 * rng.standard_normal((2, 3, 3))
    responses = [np.eye(3), A[0]]
    for _ in range(400):
        responses.append(responses[-1] @ A[0] + responses[-2] @ A[1])
    wanted = [
        sum(a.T @ b for a, b in zip(responses, responses[j:], strict=False)) for j in range(9)
    ]
    assert continued(np.arange(3), np.array(wanted[:3]), 8) == pytest.approx(np.array(wanted))


@pytest.mark.parametrize("method", ["als", "tt"])
def test_factors_take_any_lag_and_any_target(method):
    targets = [
        km.Target(0, 1, 0.3),
        km.Target(0, 0, 0.1, lag=3),
        km.Target(1, 1, 0.42, 2, at=(1, 1)),
    ]
    model = km.fit_targets([X, X], targets, method=method).model
    assert [t.measure(model) for t in targets] == pytest.approx([0.3, 0.1, 0.42], abs=0.002)
    drawn = km.Trace(model.sample(300_000, rng=0))
    assert [t.measure(drawn) for t in targets] == pytest.approx([0.3, 0.1, 0.42], abs=0.015)


def test_a_specification_asks_for_a_power_law(tmp_path):
    (tmp_path / "spec.toml").write_text(SPEC)
    model = km.build(tmp_path / "spec.toml").model
    found = [model.correlation(lag)[0, 0] for lag in (1, 2, 8, 200)]
    assert found == pytest.approx([0.3, 0.21, 0.105, 0.021], abs=0.002)


def test_what_no_process_has_is_named():
    with pytest.warns(km.KronmapWarning, match=r"R2\(c1, c1\)"):
        km.fit_correlations([X], [[1]], [[0.8]], lags={2: [[-0.5]]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": {0: [[1]]}}, "whole number from 1"),
        ({"lags": {1: [[0.1]]}}, "given once"),
        ({"lags": {2.5: [[0.1]]}}, "whole number"),
        ({"lags": {10**6: [[0.1]]}}, "10,000"),
        ({"lags": {2: [[3]]}}, r"R2\[0, 0\]"),
        ({"lags": [[0.1]]}, "must look like"),
        ({"lags": {2: [[0.1]]}, "method": "joint"}, "lags 0 and 1 only"),
        ({"lags": {2: [[0.1]]}, "method": "two-step"}, "lags 0 and 1 only"),
    ],
)
def test_bad_lags_are_refused(options, message):
    with pytest.raises(km.InvalidModelError, match=message):
        km.fit_correlations([X], [[1]], [[0.2]], **options)
