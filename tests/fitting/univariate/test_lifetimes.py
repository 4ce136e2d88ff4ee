import numpy as np
import pytest
from scipy.stats import CensoredData
from slopes import check_gradient

import kronmap as km
from kronmap.fitting.univariate.lifetimes import Terms
from kronmap.fitting.univariate.patterns import Pattern, loglik_and_slopes

LIFE = km.PH.hyper_erlang([0.6, 0.4], [3, 1], [0.06, 0.01])


def test_the_likelihood_and_its_gradient_are_those_of_the_distribution(rng):
    moves = 10 ** rng.uniform(-1, 2, (3, 4)) * (1 - np.eye(3, 4))
    pattern = Pattern.of(np.array([0.2, 0.3, 0.5]), moves)
    terms = Terms(*np.array([[0.3, 0.3, 2], [0.5, np.inf, 1], [0, 0.2, 3], [0.1, 0.9, -1]]).T)
    law = pattern.to_ph(1, 1)
    chances = law.pdf(0.3), law.sf(0.5), law.cdf(0.2), law.cdf(0.9) - law.cdf(0.1)
    assert loglik_and_slopes(pattern, terms)[0] == pytest.approx(terms.weights @ np.log(chances))
    check_gradient(
        lambda x: loglik_and_slopes(pattern._replace(numbers=x), terms), pattern.numbers, rng
    )


def test_one_phase_gives_the_exposure_over_the_events(rng):
    entry, life, end = rng.uniform(0, 2, 500), rng.exponential(3, 500), rng.uniform(2, 30, 500)
    seen, ended, weights = (
        np.minimum(entry + life, end),
        entry + life < end,
        rng.integers(1, 4, 500),
    )
    rows = np.column_stack([seen, np.where(ended, seen, np.inf)])
    fitted = km.fit_ph(rows, 1, weights=weights, truncation=(entry, None))
    assert fitted.mean() == pytest.approx(weights @ (seen - entry) / (weights @ ended), rel=1e-6)


def test_a_censored_sample_is_fitted_as_well_as_by_its_true_distribution(rng):
    life, watch = LIFE.sample(10_000, rng=rng), rng.exponential(60, 10_000)
    seen, is_open = np.minimum(life, watch), watch < life
    fitted, found = km.fit_ph(CensoredData.right_censored(seen, is_open), 4, full_output=True)
    ours, true = (
        np.log(np.where(is_open, own.sf(seen), own.pdf(seen))).sum() for own in (fitted, LIFE)
    )
    assert ours >= true
    assert found.loglik == pytest.approx(ours, abs=0.1)
    assert fitted.mean() == pytest.approx(LIFE.mean(), rel=0.08)


def test_rounded_and_cut_times_give_the_distribution_behind_them(rng):
    life = km.PH.erlang(2, 1.0).sample(20_000, rng=rng)
    days = np.floor(life[life < 4])
    with pytest.warns(km.KronmapWarning, match="extrapolate"):
        fitted = km.fit_ph(np.column_stack([days, days + 1]), 2, truncation=(None, 4))
    assert fitted.mean() == pytest.approx(2, rel=0.05)


@pytest.mark.parametrize("structure", [None, "coxian", "general"])
def test_phases_in_series_are_found(structure):
    true = km.PH.hypo_exponential([1, 5, 25])
    sample = true.sample(10_000, rng=0)
    fitted = km.fit_ph(sample, 3, structure=structure)
    assert np.log(fitted.pdf(sample) / true.pdf(sample)).sum() > 0
    assert fitted.mean() == pytest.approx(sample.mean())


def test_the_intervals_of_one_phase_are_near_the_closed_form(rng):
    sample = rng.exponential(2, 400)
    _, found = km.fit_ph(sample, 1, full_output=True)
    expected = sample.mean() + np.array([-1.96, 1.96]) * sample.std() / 20
    assert found.mean_interval() == pytest.approx(expected, rel=0.03)
    assert found.quantile_interval(0.5) == pytest.approx(np.log(2) * found.mean_interval())


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (CensoredData(right=[1, 2]), {}, "that has ended"),
        (CensoredData([1], right=[2]), {"weights": [1, 2]}, "reorders"),
        ([1, 5], {"truncation": (2, None)}, r"data\[0\] lies"),
        ([1, 5], {"weights": [1, -1]}, "weights must"),
        ([1, 5], {"structure": "erlang"}, "structure must"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(data, options, cause):
    with pytest.raises(km.InvalidModelError, match=cause):
        km.fit_ph(data, 2, **options)
