from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.stats import gamma

import kronmap as km
from kronmap.fitting.surprises import unlike_stretches

P, SHARES = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.75, 0.25])
MEANS = np.array([[0.5, 3.0], [8.0, 1.0]])  # Columns x regimes.
ROWS = np.array([[0.4, 7.0], [np.nan, 1.2], [2.5, np.nan], [np.nan, np.nan], [3.1, 0.7]])


def model(**options):
    columns = [km.Branches(own, [2, 2]) for own in MEANS]
    return km.MDMAP(columns, km.Regimes(P, [np.eye(2)] * 2), names=["gap", "size"], **options)


def every_path(rows):
    """Return all sequences of regimes, and the joint density of each with the rows."""
    paths = np.array(list(product([0, 1], repeat=len(rows))))
    densities = np.nan_to_num(gamma(2, scale=MEANS.T[paths] / 2).pdf(rows), nan=1).prod(axis=(1, 2))
    return paths, SHARES[paths[:, 0]] * P[paths[:, :-1], paths[:, 1:]].prod(axis=1) * densities


def test_the_filter_is_the_sum_over_all_paths():
    found = model().filter(ROWS)
    for t in range(len(ROWS)):
        paths, weights = every_path(ROWS[: t + 1])
        assert found.loglik[: t + 1].sum() == pytest.approx(np.log(weights.sum()))
        assert found.regimes[t, 1] == pytest.approx(np.average(paths[:, -1], weights=weights))
    assert model().loglik(ROWS) == pytest.approx(found.loglik.sum())


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_blanks_get_their_means_given_all_rows(frame):
    paths, weights = every_path(ROWS)
    expected = np.where(np.isnan(ROWS), np.average(MEANS.T[paths], 0, weights), ROWS)
    assert model().impute(frame({"size": ROWS[:, 1], "gap": ROWS[:, 0]})) == pytest.approx(expected)
    drawn = np.mean([model().impute(ROWS, rng=seed) for seed in range(400)], axis=0)
    assert drawn == pytest.approx(expected, rel=0.25)
    alone = np.column_stack([ROWS[:, 0], np.full(5, np.nan)])
    assert model().impute(frame({"gap": ROWS[:, 0]})) == pytest.approx(model().impute(alone))


def test_a_forecast_goes_on_from_the_filtered_regime():
    belief = model().filter(ROWS).regimes[-1]
    expected = np.array([MEANS @ (belief @ np.linalg.matrix_power(P, k)) for k in (1, 2, 3)])
    assert model().forecast(ROWS, 3, 100_000, rng=0).mean(0) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(("hour", "rate", "scale"), [(3, 0.5, 1), (15, 1.5, 4)])
def test_under_a_clock_the_hour_counts(hour, rate, scale):
    clocked = model(clock=km.Clock(86_400, [1, 3], scales={"size": [1, 4]}))
    history = clocked.generate(50, start=3600 * hour, rng=0)
    stretches = np.array([1 / rate, clocked.clock.scales["size"][int(scale > 1)]])
    even = history.values / stretches
    found = clocked.filter(history)
    assert found.regimes == pytest.approx(model().filter(even).regimes)
    assert found.loglik.sum() == pytest.approx(clocked.loglik(history))
    expected = MEANS @ (found.regimes[-1] @ P) * stretches
    assert clocked.forecast(history, 1, 10**5, rng=0).mean((0, 1)) == pytest.approx(
        expected, rel=0.02
    )


def test_an_impossible_row_does_not_stop_the_filter():
    coin = km.MDMAP([km.Branches([1, 2], [np.inf] * 2)], km.Regimes(P, [np.eye(2)]))
    assert np.exp(coin.filter([1, 7, 2]).loglik) == pytest.approx([0.75, 0, (P @ P)[0, 1]])


def test_only_the_stretch_that_was_changed_is_unlike_the_model():
    rows = model().sample(10_000, rng=1)
    assert unlike_stretches(model(), km.Trace(rows, ["gap", "size"])) == []
    rows[4000:4500, 1] *= 5
    ((first, end, _),) = unlike_stretches(model(), km.Trace(rows, ["gap", "size"]))
    assert (first, end) == (4000, 4500)
