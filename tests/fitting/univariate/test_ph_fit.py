import numpy as np
import pytest
import scipy.stats
from slopes import check_gradient

import kronmap as km
from kronmap.fitting.univariate.points import sample_points
from kronmap.fitting.univariate.structures import Mixtures, improve, negative_loglik


def test_fit_ph_finds_a_known_mixture():
    true = km.PH.hyper_erlang([0.6, 0.4], [1, 4], [5, 1])
    sample = true.sample(20_000, rng=0)
    assert np.log(km.fit_ph(sample, 5).pdf(sample)).sum() >= np.log(true.pdf(sample)).sum()
    assert km.fit_ph([0, 0, 1, 2.5], 2).cdf(0) == pytest.approx(0.5)


def test_each_distance_is_least_for_its_own_fit():
    target, kinds = scipy.stats.lognorm(1), ("entropy", "cdf", "pdf")
    fits = [km.fit_ph(target, 4, structure="hyper-erlang", distance=kind) for kind in kinds]
    assert [
        np.argmin([km.distribution_distance(target, fit, kind) for fit in fits]) for kind in kinds
    ] == [0, 1, 2]
    a, b = km.PH.exponential(1), km.PH.exponential(2)
    assert [km.distribution_distance(a, b, kind) for kind in kinds] == pytest.approx(
        [1 - np.log(2), 1 / 12, 0.5], rel=1e-3
    )


def test_one_em_step_gives_the_gradient_of_the_likelihood(rng):
    points = sample_points(np.sort(rng.lognormal(size=500)), 100)
    structure = Mixtures(np.full((1, 3), 1 / 3), np.ones((1, 3)), np.array([[1.0, 2, 5]]))
    check_gradient(lambda x: negative_loglik(x, points, structure), rng.standard_normal(6), rng)


def test_one_em_step_scores_the_density_of_the_mixture(rng):
    x = np.sort(rng.lognormal(size=50))
    parts = [0.3, 0.7], [0.5, 2.0], [1.0, 4.0]
    step = improve(sample_points(x, 50), Mixtures(*np.array(parts)[:, None]), 1)
    density = 0.3 * scipy.stats.expon(scale=0.5).pdf(x) + 0.7 * scipy.stats.gamma(4, scale=0.5).pdf(
        x
    )
    assert step.logliks[0] == pytest.approx(np.log(density).mean())


def test_masked_values_are_left_out(rng):
    data = np.ma.masked_greater(np.append(rng.exponential(1, 500), [1e6] * 50), 100)
    assert km.fit_ph(data, 2).mean() == pytest.approx(data.mean(), rel=1e-3)
    with pytest.raises(km.KronmapError, match="Row 500"):
        km.Trace(data, ["gap"])


def test_a_fit_that_lacks_the_second_moment_says_so():
    law = scipy.stats.lognorm(2)
    with pytest.warns(km.KronmapWarning, match="of the second moment") as caught:
        fitted = km.fit_ph(law, 4)
    assert f"{fitted.moment(2) / law.moment(2):.0%}" in str(caught[0].message)
