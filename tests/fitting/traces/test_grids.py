"""Fits with thousands of regimes, on tables whose best predictions are known."""

import numpy as np
import pytest
from cases import factor_series

import kronmap as km
from kronmap.fitting.traces.grid.moves import PointMoves


def error(found, wanted):
    return np.sqrt(np.mean((found - wanted) ** 2))


def regressed(inputs, outputs, others):
    ones = [np.column_stack([own, np.ones(len(own))]) for own in (inputs, others)]
    return ones[1] @ np.linalg.lstsq(ones[0], outputs)[0]


@pytest.fixture(scope="module")
def series():
    rows = factor_series(8, 6000) + 10
    return rows[:5000], rows[5000:], km.fit(km.Trace(rows[:5000], list("abcdefgh")))


def test_a_gaussian_series_keeps_its_marginals_and_its_correlations(series):
    past, _, fit = series
    assert isinstance(fit.model.coupling, km.RegimeGrid)
    assert fit.targets_met
    assert fit.model.mean() == pytest.approx(past.mean(axis=0), rel=1e-6)
    assert fit.model.var() == pytest.approx(past.var(axis=0), rel=0.011)
    for lag in range(6):
        assert fit.model.correlation(lag) == pytest.approx(
            km.Trace(past).correlation(lag), abs=0.08
        )


def test_it_predicts_as_well_as_least_squares(series):
    past, future, fit = series
    hidden = np.where(np.arange(8) == 2, np.nan, future)
    linear = regressed(np.delete(past, 2, 1), past[:, 2], np.delete(future, 2, 1))
    assert error(fit.model.impute(hidden)[:, 2], future[:, 2]) < error(linear, future[:, 2])
    ends = np.arange(10, 400, 3)
    paths = [fit.model.forecast(future[end - 10 : end], rng=0).mean(axis=(0, 1)) for end in ends]
    linear = regressed(past[:-1], past[1:], future[ends - 1])
    assert error(np.array(paths), future[ends]) < 1.03 * error(linear, future[ends])


def test_the_regimes_that_the_user_allows_are_the_most(series):
    trace = km.Trace(series[0], list("abcdefgh"))
    assert len(km.fit(trace, regimes=300).model.coupling.shares()) <= 300
    assert len(km.fit(trace, regimes=8).model.coupling.shares()) <= 8


def test_columns_with_memories_of_their_own_take_two_halves(rng):
    rows = rng.normal(size=(6000, 1)) + rng.normal(size=(6000, 6))
    for t in range(1, 6000):
        rows[t] += 0.6 * rows[t - 1]
    fit = km.fit(km.Trace(rows[:5000], list("abcdef")))
    assert fit.model.coupling.points.shape == (64, 64)
    assert fit.targets_met
    ends = np.arange(5010, 6000, 5)
    paths = [fit.model.forecast(rows[end - 5 : end], rng=0).mean(axis=(0, 1)) for end in ends]
    assert error(np.array(paths), rows[ends]) < 1.05 * error(0.6 * rows[ends - 1], rows[ends])


def test_independent_columns_keep_a_small_model(rng):
    trace = km.Trace(rng.gamma(2, size=(3000, 4)), list("abcd"))
    assert len(km.fit(trace).model.coupling.shares()) <= 32


@pytest.mark.slow
def test_a_workload_ties_its_other_columns_closely_and_keeps_its_queue(rng, monkeypatch):
    gap, service = rng.exponential(1, 20_000), rng.lognormal(-1, 0.6, 20_000)
    fare = 3 + 20 * service * rng.lognormal(0, 0.3, 20_000)
    columns = [gap, service, fare, fare * rng.uniform(1.05, 1.2, 20_000)]
    trace = km.Trace(np.column_stack(columns), ["gap", "service", "fare", "total"])
    fine = km.fit(trace, work="service").model
    monkeypatch.setattr("kronmap.fitting.traces.search.best_grid", lambda *_: None)
    small = km.fit(trace, work="service").model
    below = [np.mean(np.diff(own.sample(50_000, rng=0)[:, 2:]) < 0) for own in (fine, small)]
    assert below[0] < below[1] / 2
    waits = [km.workload_queue(own, work="service", utilization=0.8) for own in (fine, small)]
    assert waits[0].method == waits[1].method
    assert waits[0].wait.mean() == pytest.approx(waits[1].wait.mean(), rel=1e-4)


@pytest.mark.parametrize("case", ["copies", "few values", "category", "heavy"])
def test_awkward_tables_keep_their_means(rng, case):
    rows = np.abs(factor_series(4, 1500))
    if case == "copies":
        rows[:, 1] = rows[:, 0]
    rows = {"few values": (rows > 1).astype(float), "heavy": np.exp(3 * rows)}.get(case, rows)
    trace = km.Trace(rows, list("abcd"))
    if case == "category":
        trace = trace.assign(e=np.where(rows[:, 0] > 1, "high", "low"))
    assert km.fit(trace).model.mean() == pytest.approx(trace.mean(), rel=0.01)


def test_points_move_with_the_wanted_correlations(rng):
    points = rng.standard_normal((512, 2))
    points = points[np.lexsort([points[:, 1], points[:, 0].argsort().argsort() // 64])]
    points -= points.mean(axis=0)
    wanted = np.array([[0.5, 0.2], [-0.1, 0.3]])
    P = km.RegimeGrid([[1.0]], PointMoves(points, 64).toward(wanted), [np.eye(512)])
    assert P.shares() == pytest.approx(1 / 512)
    assert points.T @ P.transitions @ points / 512 == pytest.approx(wanted, abs=0.01)
