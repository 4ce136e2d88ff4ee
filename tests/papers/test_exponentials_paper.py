"""Buchholz: correlated exponential distributions. And the slides of Reinecke, Telek and Wolter."""

import numpy as np
import pytest

import kronmap as km

POPULATIONS = {
    ("harmonic", 10): [0.2630259859, 1.2147365829, 5.6428785780, 13.3166871328, 28.7766594275],
    ("harmonic", 5): [0.2599548265, 1.1747677856, 5.3712082998, 12.6229635348, 27.2257023569],
    ("harmonic", 2): [0.2543615348, 1.0862003364, 4.7195928410, 10.9291931247, 23.4087647626],
    ("optimal", 2): [0.2460237522, 0.9199889974, 3.3003853149, 7.0967995126, 14.6204395605],
    ("optimal", 5): [0.2435522657, 0.8551278225, 2.5772732698, 4.9729614919, 9.5484901732],
    ("optimal", 10): [0.2426098780, 0.8308831999, 2.2514752424, 3.9040236761, 6.8296035059],
    ("optimal", 393): [0.2414265044, 0.8041743460, 1.9200066963, 2.7352452192, 3.5391298530],
}


def extreme(form, n):
    line = getattr(km.PH, form)(n)
    means = np.linalg.solve(-line.A, np.ones(n))
    return km.correlated_pair(
        line, line, line.alpha @ (means * (means if form == "optimal" else means[::-1])) - 1
    )


@pytest.mark.parametrize(
    ("rho", "phases"),
    [
        (0, 1),
        (0.25, 2),
        (0.8, 16),
        (0.9, 35),
        (0.95, 74),
        (0.99, 393),
        (-0.25, 2),
        (-0.361535, 3),
        (-0.3616, 4),
        (-0.46, 5),
    ],
)
def test_the_fewest_phases(rho, phases):
    model = km.correlated_exponential(rho, means=(2, 3))
    assert model.columns[0].states == phases
    assert model.correlation(0)[0, 1] == pytest.approx(rho, abs=1e-10)
    assert model.correlation(1) == pytest.approx(np.zeros((2, 2)), abs=1e-10)
    assert model.marginal(1).sf(2) == pytest.approx(np.exp(-2 / 3))


def test_the_three_rates_and_the_harmonic_counts():
    assert -np.diag(km.correlated_exponential(-0.361535).columns[0].A) == pytest.approx(
        [1, 1.912996, 3.09529], rel=1e-5
    )
    three = km.correlated_exponential(-0.361535).marginal(0)
    assert round(km.correlation_range([three] * 2)[0], 5) == -0.36154
    for n, rho in ((18, 0.8), (44, 0.9), (105, 0.95)):
        km.correlated_pair(*[km.PH.harmonic(n)] * 2, rho)
        with pytest.raises(km.InvalidModelError, match="reach"):
            km.correlated_pair(*[km.PH.harmonic(n - 1)] * 2, rho)


@pytest.mark.parametrize("rho", [-0.7, -0.6449, 0.9999, 1, np.nan])
def test_correlations_near_a_limit_are_refused(rho):
    with pytest.raises(km.InvalidModelError, match="between"):
        km.correlated_exponential(rho)


@pytest.mark.slow
@pytest.mark.parametrize(("form", "n"), POPULATIONS)
def test_the_correlated_queue(form, n):
    model = extreme(form, n)
    found = [
        km.workload_queue(model, work=1, utilization=u).population.mean()
        for u in (0.2, 0.5, 0.8, 0.9, 0.95)
    ]
    assert found == pytest.approx(POPULATIONS[form, n], rel=1e-8)


def test_a_correlation_below_the_extreme_of_many_phases():
    """Its plan is dense: 393^2 pairs of entries. 0.99 is within 2e-5 of the extreme."""
    result = km.workload_queue(km.correlated_exponential(0.99), work=1, utilization=0.8)
    assert result.method == "exact"
    assert 0 < result.population.mean() - POPULATIONS["optimal", 393][2] < 1e-3


def test_its_population_and_its_classes():
    model = extreme("harmonic", 5)
    result = km.workload_queue(model, work=1, utilization=0.8, by=0)
    simulated = km.workload_queue(model, work=1, utilization=0.8, method="simulated", rng=0)
    assert result.population.pmf(range(6)) == pytest.approx(
        simulated.population.pmf(range(6)), abs=0.003
    )
    assert result.population.sf(np.arange(300)).sum() == pytest.approx(5.3712082998)
    assert np.mean([law.pdf(2) for law in result.sojourn_by_class.values()]) == pytest.approx(
        result.sojourn.pdf(2)
    )
    assert result.sojourn_by_class["0"].mean() < result.sojourn_by_class["4"].mean()


@pytest.mark.parametrize("rho", [-0.4, 0.5])
def test_two_tasks_follow_pollaczek_khinchine(rho):
    line = km.PH.harmonic(5)
    wanted = 0.4 * (6 + 2 * rho) / (2 * 0.2)
    assert km.queue(
        km.MAP.poisson(0.4), km.correlated_sum(line.reversed(), line, rho)
    ).wait.mean() == pytest.approx(wanted)
    R0 = [[1, 0, 0], [0, 1, rho], [0, rho, 1]]
    model = km.fit_correlations([km.PH.exponential(0.4), line, line], R0, expand="none").model
    assert km.workload_queue(model, work={1: 1, 2: 1}).wait.mean() == pytest.approx(
        wanted, rel=1e-5
    )


def test_paths_make_a_map():
    process = km.correlated_map(km.PH.optimal(5), 0.55)
    assert (process.order, process.acf(1)) == (15, pytest.approx(0.55))
    assert km.equivalent(process.marginal(), km.PH.exponential())


def test_hyper_exponential_and_erlang_expansions():
    h2, erlang = km.match_moments([1, 5]), km.PH.erlang(2, 2)
    assert km.correlation_range([h2, h2])[1] == pytest.approx((4 - 1) / 4 / 2)  # Equation (30).
    assert km.correlation_range([km.expand(h2, 2)] * 2)[1] == pytest.approx(
        (2.5 * 0.25 + 1.5) / 4
    )  # (32).
    wider = km.expand_for(h2, 0.8)
    assert km.correlated_pair(wider, wider, 0.8).marginal(0).cdf(1) == pytest.approx(h2.cdf(1))
    assert (km.expand(erlang, 2, separate=True).order, km.expand(erlang, 2).order) == (9, 4)
    assert km.equivalent(km.expand(erlang, 3), erlang)


def test_the_slides_concentrated_distributions():
    assert [km.concentrated(n).scv() for n in (3, 15)] == pytest.approx([0.2009, 0.0093], abs=1e-4)
    assert km.find_negative_density(km.concentrated(3)) is None
