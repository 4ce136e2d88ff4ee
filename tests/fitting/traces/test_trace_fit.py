from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest
from cases import ARRIVALS, stochastic
from scipy.signal import lfilter

import kronmap as km


def fitted(values, **options):
    trace = values if isinstance(values, km.Trace) else km.Trace(values)
    fit = km.fit(trace, **options)
    assert fit.model.mean() == pytest.approx(trace.mean(), rel=0.01)
    assert np.sqrt(fit.model.var()) == pytest.approx(np.sqrt(trace.var()), rel=0.03)
    assert np.isfinite(fit.model.loglik(trace))
    return fit


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bellcore-paug89.txt", "irish-wind.csv", "geyser.csv"])
def test_real_traces(data, name):
    trace = km.read_trace(data / name)
    fit = fitted(trace)
    assert not [text for text in fit.comparison.misses if not text.startswith("Bursts")]
    wanted, found, _ = fit.comparison.statistics["p99"]
    assert found == pytest.approx(wanted, rel=0.1)
    for lag in (0, 1):
        assert fit.model.correlation(lag) == pytest.approx(trace.correlation(lag), abs=0.05)
    for utilization in (0.5, 0.8) if "gap" in trace.names else ():
        solved, replayed = (
            km.workload_queue(side, work=1, utilization=utilization) for side in (fit.model, trace)
        )
        assert 1 / 1.5 < solved.wait.mean() / replayed.wait.mean() < 1.5


@pytest.mark.slow
def test_the_azure_trace_needs_as_many_servers_as_some_of_the_model_s_hours(data):
    trace = km.read_trace(data / "azure-llm-code.csv")
    work = {"ContextTokens": 0.0002, "GeneratedTokens": 0.03}
    model = fitted(trace, work=work).model
    hours = [trace, *(model.generate(duration="1h", rng=seed) for seed in range(30))]
    wanted, *drawn = (
        km.size_queue(hour, work=work, target=2, metric="wait").servers for hour in hours
    )
    assert np.quantile(drawn, 0.05) <= wanted <= np.quantile(drawn, 0.95)


def test_a_known_model_is_learned(rng):
    columns = [km.Branches([0.2, 1, 6], [1, 3, 2]), km.Branches([1, 5], [8, 2])]
    true = km.MDMAP(
        columns,
        km.Regimes(
            0.9 * np.eye(4) + 0.1 * stochastic(rng, 4, 4),
            [stochastic(rng, 4, 3), stochastic(rng, 4, 2)],
        ),
    )
    model, fresh = fitted(true.sample(10**5, rng=0)).model, true.sample(10**5, rng=1)
    assert (true.loglik(fresh) - model.loglik(fresh)) / len(fresh) < 0.01


@pytest.mark.slow
def test_the_result_does_not_depend_on_unit_or_executor(example_fit):
    trace, fit = example_fit
    with ThreadPoolExecutor(2) as pool:
        assert np.array_equal(
            km.fit(trace, regimes=8, executor=pool).model.correlation(1), fit.model.correlation(1)
        )
    rows = np.random.default_rng(0).lognormal(size=(400, 2)).cumsum(axis=1)
    a, b = km.fit(rows).model, km.fit(rows * [1e-9, 1e9]).model
    assert b.correlation(0) == pytest.approx(a.correlation(0), abs=1e-6)


def test_a_coarse_clock_keeps_its_zeros(rng):
    gaps = np.diff(np.floor(np.cumsum(rng.exponential(0.1, 3000))))
    assert fitted(gaps, regimes=4).model.marginal(0).cdf(0) == pytest.approx(np.mean(gaps == 0))
    assert isinstance(
        fitted(gaps * rng.lognormal(size=2999), regimes=4).model.to_map(), km.BatchMAP
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda x: np.append(x, 1e6),
        lambda x: 100 + x,
        lambda x: np.ceil(3 * x) + (x > 3) * np.arange(len(x)),
        lambda x: x[:30],
    ],
)
def test_awkward_columns(rng, change):
    fitted(change(rng.exponential(size=900)), regimes=4)


@pytest.mark.slow
def test_a_copied_column_is_nearly_reached(rng):
    x = rng.lognormal(0, 1.5, 3000)
    fit = fitted(np.column_stack([x, x]))
    assert fit.model.correlation(0)[0, 1] > 0.85
    assert "out of reach" in " ".join(fit.warnings)


@pytest.mark.parametrize("place", [0.5, 0.98])
def test_a_step_in_the_load_is_named(rng, place):
    gaps = rng.exponential(size=5000) * np.where(np.arange(5000) < 5000 * place, 1, 6)
    assert "drifts" in " ".join(fitted(gaps, regimes=8).warnings)


def wait_ratios(trace, loads, **options):
    model = km.fit(trace, **options).model
    solved = [km.workload_queue(model, work=1, utilization=u, tol=0.02) for u in loads]
    replayed = [km.workload_queue(trace, work=1, utilization=u) for u in loads]
    return np.array([a.wait.mean() / b.wait.mean() for a, b in zip(solved, replayed, strict=True)])


@pytest.mark.slow
def test_regular_pauses_bound_the_backlog(rng):
    gaps = rng.exponential(size=6000)
    gaps[::300] = 600
    trace = km.Trace(np.column_stack([gaps, rng.gamma(2, size=6000)]), ["gap", "size"])
    assert np.abs(np.log(wait_ratios(trace, [0.5, 0.8]))).max() < np.log(1.5)


@pytest.mark.slow
def test_a_long_trace_keeps_a_slow_overload_that_its_sample_hardly_shows(rng):
    rate = np.where(np.arange(200_000) // 10_000 == 7, 1.4, 1)
    trace = km.Trace(
        rng.exponential(size=(200_000, 2)) / np.c_[rate, 0 * rate + 1], ["gap", "size"]
    )
    assert np.abs(np.log(wait_ratios(trace, [0.5, 0.8], regimes=16))).max() < np.log(1.5)


def test_a_steady_trace_gets_no_warning(rng):
    assert fitted(rng.gamma(2, size=(5000, 2)), regimes=4).warnings == []


def test_categories_and_whole_numbers(rng):
    who = rng.random(3000) < 0.3
    frame = pl.DataFrame(
        {
            "gap": rng.exponential(size=3000),
            "size": np.ceil(rng.gamma(4, 20 + 60 * who)),
            "who": np.where(who, "big", "small"),
        }
    )
    model = km.fit(frame, kinds={"who": "category"}, regimes=4).model
    sample = model.generate(20_000, rng=0).to_polars()
    assert (sample["size"] % 1 == 0).all()
    assert sample.filter(who="big")["size"].mean() == pytest.approx(320, rel=0.1)
    assert model.to_map(marks="who").rate("big") * model.mean()[0] == pytest.approx(
        who.mean(), abs=1e-3
    )
    solved, simulated = (
        km.workload_queue(model, work="size", utilization=0.6, method=m, rng=0)
        for m in (None, "simulated")
    )
    assert solved.sojourn_by_class["big"].mean() == pytest.approx(
        simulated.sojourn_by_class["big"].mean(), rel=0.03
    )


def test_a_bound_on_the_order():
    gaps = ARRIVALS.sample(20_000, rng=0)
    process = km.fit(gaps, order=3).model.to_map()
    assert process.order <= 3
    assert process.loglik(gaps) > ARRIVALS.loglik(gaps) - 40


@pytest.mark.parametrize("method", ["joint", "two-step", "als", "regimes"])
def test_the_paper_s_methods_fit_a_trace(example_fit, method):
    trace = km.Trace(example_fit[0].values[:, 1:])
    assert fitted(trace, method=method, branches=8).model.correlation(0) == pytest.approx(
        trace.correlation(0), abs=0.06
    )


def test_a_time_limit_and_a_changed_trace_are_reported(example_fit):
    trace, fit = example_fit
    assert "time limit" in " ".join(km.fit(trace, time_limit=1e-3).warnings)
    assert "mean of 'gap'" in " ".join(
        km.compare(fit.model, trace.assign(gap=2 * trace["gap"])).misses
    )


@pytest.mark.parametrize(
    ("rows", "words"),
    [(np.ones(99), "constant"), (np.arange(5.0), "Too few"), ([1, -1] * 40, "Row 1")],
)
def test_what_cannot_be_fitted_is_refused(rows, words):
    with pytest.raises(km.TraceError, match=words):
        km.fit(rows)


def test_em_rises_to_the_likelihood_of_its_model_and_says_that_it_converged():
    gaps = 1000 * ARRIVALS.sample(1500, rng=0)
    fit = km.fit(gaps, order=4)
    assert fit.converged
    assert len(fit.history) > 1
    assert np.diff(fit.history[:-1]).min() > -1e-4
    assert fit.history[-1] == pytest.approx(fit.model.loglik(gaps) / len(gaps), abs=0.005)


def test_a_fit_that_is_cut_short_has_not_converged():
    fit = km.fit(km.example_trace(2000), time_limit=1e-6)
    assert not fit.converged
    assert "The time limit cut the search short." in fit.warnings


def test_the_order_of_the_columns_does_not_matter(example_fit):
    trace, fit = example_fit
    order = [2, 0, 1]
    turned = km.Trace(trace.values[:, order], [trace.names[k] for k in order], times=trace.times)
    found = km.fit(turned, regimes=8)
    assert found.model.correlation(1) == pytest.approx(
        fit.model.correlation(1)[np.ix_(order, order)], abs=1e-9
    )
    assert found.comparison.statistics["mean"].wanted == pytest.approx(turned.mean())


def test_the_work_is_the_duration_unless_it_is_named(example_fit):
    trace, _ = example_fit
    trace = km.Trace(trace.values[:800], ["gap", "bytes", "elapsed"])
    assert km.fit(trace, regimes=2).comparison.works == ["'elapsed'"]
    assert km.fit(trace, regimes=2, work=1).comparison.works == ["'bytes'"]
    with pytest.raises(km.TraceError, match="no column 'typo'"):
        km.fit(trace, work="typo")


def test_a_pattern_at_lag_five_is_matched_or_reported(rng):
    gaps = np.exp(0.3 * lfilter([0.45], [1, 0, 0, 0, 0, -0.9], rng.standard_normal(3000)))
    fit = km.fit(gaps, regimes=8)
    assert fit.model.correlation(5)[0, 0] > 0.7 or "at lag 5" in " ".join(fit.comparison.misses)


def test_a_model_without_the_bursts_is_reported(example_fit):
    trace, _ = example_fit
    assert "too few servers" in " ".join(km.fit(trace, regimes=1).comparison.misses)


def test_the_history_ends_with_the_model_that_is_returned(example_fit):
    trace, fit = example_fit
    assert fit.history[-1] == pytest.approx(fit.model.loglik(trace) / len(trace), rel=1e-12)


@pytest.mark.parametrize("options", [{"order": 6}, {"method": "regimes"}])
def test_the_bound_on_the_regimes_holds_for_every_method(options):
    fit = km.fit(km.example_trace(1000), regimes=2, **options)
    assert len(fit.model.coupling.transitions) <= 2
