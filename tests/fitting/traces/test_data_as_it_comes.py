"""Fits of rows with blanks, lower bounds and negative values; of several logs; and of seasons."""

import numpy as np
import polars as pl
import pytest
from cases import factor_series

import kronmap as km
from kronmap.fitting.traces.data import LocalData
from kronmap.fitting.traces.em.expectation import LocalRows
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.fitting.traces.problem import lay_out

NAMES = list("abcde")


def frame_of(rows):
    return pl.DataFrame(rows, NAMES[: rows.shape[1]], nan_to_null=True, orient="row")


def test_em_sums_blanks_out_as_the_filter_does(rng):
    rows = rng.gamma(2, size=(400, 2))
    shapes = lay_out(LocalData(km.Trace(rows)), {}, 4)
    first = start(rows, shapes, Labelling(clusters=3), 0)
    rows[rng.random(rows.shape) < 0.3] = np.nan
    units = np.array([shape.unit for shape in shapes])
    columns = list(map(km.Branches, first.means, first.orders))
    model = km.MDMAP(columns, km.Regimes(first.P, first.mixes))
    counts, _ = LocalRows(rows, shapes).expect(first, None)
    assert counts.loglik == pytest.approx(model.loglik(rows / units), abs=1)  # But for the start.
    assert [own.rows.sum() for own in counts.sums] == pytest.approx([400, 400])


def test_many_blanks_do_not_weaken_the_correlations(rng):
    whole = factor_series(5, 8000) + 10
    holed = np.where(rng.random(whole.shape) < 0.3, np.nan, whole)
    with pytest.warns(km.KronmapWarning, match="sums them out"):
        model = km.fit(frame_of(holed)).model
    for lag in (0, 1):
        assert model.correlation(lag) == pytest.approx(km.Trace(whole).correlation(lag), abs=0.05)


def test_blanks_that_depend_on_another_column_do_not_bias_the_mean(rng):
    size = rng.gamma(4, size=6000)
    rows = np.column_stack([rng.exponential(size=6000), size, size * rng.gamma(20, size=6000) / 20])
    wanted = rows[:, 2].mean()
    rows[(size > 4) & (rng.random(6000) < 0.7), 2] = np.nan
    assert np.nanmean(rows[:, 2]) < 0.87 * wanted
    assert km.fit(rows).model.mean()[2] == pytest.approx(wanted, rel=0.03)


def test_nor_do_they_in_a_grid(rng):
    whole = factor_series(6, 6000) + 10
    closest = np.argsort(np.corrcoef(whole.T)[0])[-2]
    is_hidden = (whole[:, closest] > 10) & (rng.random(6000) < 0.7)
    holed = np.where(is_hidden[:, None] & (np.arange(6) == 0), np.nan, whole)
    with pytest.warns(km.KronmapWarning):
        model = km.fit(pl.DataFrame(holed, list("abcdef"), nan_to_null=True)).model
    assert isinstance(model.coupling, km.RegimeGrid)
    assert np.nanmean(holed[:, 0]) < whole[:, 0].mean() - 0.2
    assert model.mean()[0] == pytest.approx(whole[:, 0].mean(), abs=0.06)


def test_a_log_s_blanks_are_summed_out_of_its_likelihood(rng):
    rows = rng.gamma(2, size=(200, 2))
    model = km.fit(km.Trace(rows, NAMES[:2])).model
    rows[5::20, 1] = np.nan
    with pytest.warns(km.KronmapWarning):
        trace = km.read_trace(frame_of(rows))
    assert trace[3:].blanks["b"].nonzero()[0][0] == 2
    assert model.loglik(trace) == pytest.approx(model.loglik(rows))
    assert model.impute(trace) == pytest.approx(model.impute(rows))


def test_blanks_weaken_no_correlation_of_a_trace_or_of_a_comparison(rng):
    import pandas as pd

    whole = factor_series(3, 4000) + 10
    holed = np.where(rng.random(whole.shape) < 0.3, np.nan, whole)
    with pytest.warns(km.KronmapWarning):
        trace = km.read_trace(frame_of(holed))
    assert trace.correlation() == pytest.approx(pd.DataFrame(holed).corr().to_numpy())
    later = pd.Series(holed[:-2, 0]).corr(pd.Series(holed[2:, 1]))
    assert trace.correlation(2)[0, 1] == pytest.approx(later)
    found = km.compare(km.fit(frame_of(whole)).model, trace).statistics["R0"]
    assert found.wanted == pytest.approx(found.model, abs=0.05)


@pytest.mark.parametrize("options", [{"order": 4}, {"method": "joint"}, {"regimes": 4}])
def test_every_method_takes_blanks_beside_zeros(rng, options):
    rows = rng.exponential(size=(3000, 2)) * (rng.random((3000, 2)) < 0.8)
    holed = np.where(rng.random(rows.shape) < 0.2, np.nan, rows)
    assert km.fit(holed, **options).model.mean() == pytest.approx(np.nanmean(holed, 0), rel=0.03)


def test_blanks_and_a_signed_column_go_under_a_clock(rng):
    source = km.MDMAP([[[-0.02]]], np.ones((1, 1)), names=["gap"], clock=km.Clock(86400, [1, 4]))
    log = source.generate(duration="5d", start="2024-05-06", rng=0).to_pandas().drop(columns="gap")
    log["size"] = rng.gamma(3, size=len(log))
    log["change"] = log["size"] - 3 + rng.normal(0, 0.3, len(log))
    log.loc[::15, "size"] = np.nan
    with pytest.warns(km.KronmapWarning):
        trace = km.read_trace(log)
    model = km.fit(trace).model
    assert model.clock is not None
    assert model.mean()[1:] == pytest.approx([3, 0], abs=0.08)
    assert model.generate(20_000, rng=0).correlation()[1, 2] == pytest.approx(0.985, abs=0.04)
    filled = model.impute(trace)[trace.blanks["size"]]
    assert np.std(filled[:, 1] - filled[:, 2]) < 0.5


def test_a_column_without_any_value_is_named(rng):
    with pytest.raises(km.TraceError, match="'c2' has no values"):
        km.fit(np.column_stack([rng.random(100), np.full(100, np.nan)]))


@pytest.mark.parametrize("seed", [0, 1])
def test_censored_durations_get_their_true_mean_and_correlation(seed):
    rng = np.random.default_rng(seed)
    size = rng.gamma(4, size=8000)
    service, limit = size * rng.gamma(5, size=8000), rng.exponential(25, 8000)
    seen = {"size": size, "service": np.minimum(service, limit), "open": service > limit}
    model = km.fit(pl.DataFrame(seen), censored={"service": "open"}).model
    assert seen["open"].mean() > 0.45
    assert model.names == ("size", "service")
    assert model.mean()[1] == pytest.approx(service.mean(), rel=0.04)
    assert model.marginal("service").ppf(0.9) == pytest.approx(np.quantile(service, 0.9), rel=0.06)
    assert model.correlation()[0, 1] == pytest.approx(np.corrcoef(size, service)[0, 1], abs=0.07)


def test_a_time_limit_is_extended_by_the_last_hazard_rate(rng):
    times = rng.exponential(10, 5000)
    model = km.fit(np.minimum(times, 12), censored={0: times > 12}).model
    assert model.mean()[0] == pytest.approx(10, rel=0.08)


def test_jobs_that_still_run_are_lower_bounds(rng):
    starts = np.datetime64("2024-01-01", "s") + np.sort(rng.integers(0, 10**5, 3000)).astype(
        "m8[s]"
    )
    ends = starts + rng.exponential(20_000, 3000).astype("m8[s]")
    ends[ends > starts[-1]] = np.datetime64("NaT", "s")
    log = pl.DataFrame({"start": starts.astype("M8[ms]"), "end": ends.astype("M8[ms]")})
    trace = km.read_trace(log)
    assert trace.censored["duration"].sum() == np.isnat(ends[1:]).sum()
    assert trace["duration"].mean() < 17_000
    assert km.fit(trace, cycle=None).model.mean()[1] == pytest.approx(20_000, rel=0.07)


def test_ends_that_are_missing_all_over_are_blanks(rng):
    starts = np.datetime64("2024-01-01", "ms") + np.sort(rng.integers(0, 10**9, 1000)).astype(
        "m8[ms]"
    )
    ends = starts + rng.integers(1, 10**5, 1000).astype("m8[ms]")
    ends[::20] = np.datetime64("NaT", "s")
    with pytest.warns(km.KronmapWarning):
        trace = km.read_trace(pl.DataFrame({"start": starts, "end": ends}))
    assert (list(trace.blanks), trace.censored) == (["duration"], {})


@pytest.fixture(scope="module")
def signed():
    rows = factor_series(3, 4000) * [5, 1, 100] + [2, 20, -300]
    rows[:, 2] = np.rint(rows[:, 2])
    return rows, km.fit(frame_of(rows))


def test_negative_columns_keep_their_values(signed, tmp_path):
    rows, fit = signed
    km.save(fit, tmp_path / "m.json")
    model = km.load(tmp_path / "m.json")
    assert list(model.shifts) == ["a", "c"]
    assert not [text for text in fit.comparison.misses if not text.startswith("R")]
    assert fit.comparison.statistics["mean"].wanted == pytest.approx(rows.mean(axis=0))
    assert model.mean() == pytest.approx(rows.mean(axis=0), rel=1e-4)
    assert model.var() == pytest.approx(rows.var(axis=0), rel=0.02)
    assert model.correlation(1) == pytest.approx(km.Trace(rows).correlation(1), abs=0.04)
    assert model.marginal("a").ppf([0.1, 0.9]) == pytest.approx(
        np.quantile(rows[:, 0], [0.1, 0.9]), abs=0.3
    )
    assert model.joint_cdf("a", "c", -1, -300) == pytest.approx(
        km.Trace(rows).joint_cdf(0, 2, -1, -300), abs=0.02
    )
    assert model.ranges["c"] == (rows[:, 2].min(), rows[:, 2].max())
    drawn = model.generate(50_000, rng=0)
    assert (drawn.mean() - rows.mean(axis=0)) / rows.std(axis=0) == pytest.approx(0, abs=0.05)
    assert (drawn["c"] % 1 == 0).all()
    assert not km.compare(model, drawn).misses


def test_a_shift_moves_every_answer(signed):
    rows, fit = signed
    model = fit.model
    plain = km.MDMAP([km.Branches(c.means, c.orders) for c in model.columns], model.coupling)
    shifts = np.array([column.shift for column in model.columns])
    holed = np.where(np.eye(50, 3), np.nan, rows[:50])
    assert model.loglik(rows[:50]) == pytest.approx(plain.loglik(rows[:50] - shifts))
    assert model.impute(holed) == pytest.approx(plain.impute(holed - shifts) + shifts)
    assert model.loglik(rows[:5] + np.array([2 * shifts[0], 0, 0])) == -np.inf


def test_a_signed_column_is_no_time(rng):
    trace = km.Trace(
        np.column_stack([rng.exponential(size=900), rng.normal(size=900)]), ["gap", "x"]
    )
    model = km.fit(trace).model
    for rows in (trace, model):
        with pytest.raises(ValueError, match="'x' can be negative"):
            km.workload_queue(rows, work="x")
    with pytest.raises(km.TraceError, match="'x' can be negative"):
        km.fit(trace, work="x")
    with pytest.raises(km.InvalidModelError, match="'x' can be negative"):
        model.to_map("x")
    with pytest.raises(km.TraceError, match="'gap'"):
        km.Trace(trace.values, ["x", "gap"])


def test_the_ends_of_separate_logs_do_not_follow_each_other(rng):
    logs = [np.abs(level + 0.3 * rng.normal(size=(6, 2))) for level in rng.choice([2, 5], 700)]
    pairs = np.vstack([np.column_stack([own[:-1, 0], own[1:, 0]]) for own in logs])
    model = km.fit([km.Trace(own, NAMES[:2]) for own in logs]).model
    assert model.correlation(1)[0, 0] == pytest.approx(np.corrcoef(pairs.T)[0, 1], abs=0.03)


def test_logs_are_matched_by_names_labels_and_units(rng):
    def log(names, kinds, unit):
        rows = km.Trace(
            rng.exponential({"s": 1, "ms": 1000}[unit], (2000, 2)),
            names,
            units={"gap": unit, "time": unit},
        )
        return rows.assign(kind=rng.choice(kinds, 2000))

    model = km.fit(
        [log(["gap", "time"], ["x", "y"], "s"), log(["time", "gap"], ["y", "z"], "ms")]
    ).model
    assert model.mean()[:2] == pytest.approx(1, rel=0.06)
    assert model.columns[2].labels == ("x", "y", "z")
    assert model.marginal("kind").pmf(1) == pytest.approx(0.5, abs=0.03)
    with pytest.raises(km.TraceError, match="Log 2 has the columns c1"):
        km.fit([log(["gap", "time"], ["x"], "s"), np.ones((50, 1))])


def test_logs_that_lie_months_apart_share_their_cycle():
    clock = km.Clock(86400, [1, 4])
    source = km.MDMAP([[[-0.02]]], np.ones((1, 1)), names=["gap"], clock=clock)
    weeks = [
        source.generate(duration="5d", start=day, rng=0) for day in ("2024-05-06", "2024-01-08")
    ]
    model = km.fit(weeks).model
    assert model.mean()[0] == pytest.approx(50, rel=0.05)
    assert model.clock.rate("2024-05-07T18:00") == pytest.approx(1.6, rel=0.1)


@pytest.fixture(scope="module", params=[12, 90.25])
def seasons(request):
    period = request.param
    turn = 2 * np.pi * np.arange(4200) / period
    means = np.column_stack([10 + 4 * np.sin(turn), 3 * np.cos(turn)])
    rows = means + factor_series(2, 4200)
    return period, means, rows, km.fit(rows[:4000], cycle=period).model


def test_a_series_keeps_its_cycle_in_rows(seasons, tmp_path):
    period, means, rows, model = seasons
    km.save(model, tmp_path / "m.json")
    model = km.load(tmp_path / "m.json")
    drawn = model.generate(40_000, rng=0, start=0)
    assert model.clock.period == period
    assert (drawn.values[:4200] - means).std(axis=0) == pytest.approx(1, abs=0.15)
    assert model.mean() == pytest.approx(rows.mean(axis=0), abs=0.1)
    assert model.var() == pytest.approx(drawn.var(), rel=0.04)
    for lag in (0, 3, round(period / 2), round(period)):
        assert model.correlation(lag) == pytest.approx(drawn.correlation(lag), abs=0.025)
    assert model.at(3).mean() == pytest.approx(means[3], abs=0.25)


def test_a_forecast_finds_the_season_from_the_rows(seasons):
    _, means, rows, model = seasons
    ahead = model.forecast(rows[3017:4000], steps=200, paths=400, rng=0).mean(axis=0)
    assert ahead[20:] == pytest.approx(means[4020:], abs=0.5)
    numbered = km.Trace(rows[3995:4000], times=np.arange(3995, 4000), signed=[1])
    ahead = model.forecast(numbered, steps=50, paths=400, rng=0).mean(axis=0)
    assert ahead[20:] == pytest.approx(means[4020:4050], abs=0.5)
    right, wrong = (km.Trace(rows[4000:], times=np.arange(200) + first) for first in (4000, 4005))
    assert model.loglik(rows[4000:]) == pytest.approx(model.loglik(right), abs=10)
    assert model.loglik(wrong) < model.loglik(right) - 50


@pytest.mark.parametrize(("cycle", "cause"), [("year", "period in rows"), (80, "half the trace")])
def test_a_cycle_that_a_series_cannot_have_is_refused(rng, cycle, cause):
    with pytest.raises(km.TraceError, match=cause):
        km.fit(km.Trace(rng.random((100, 2)), NAMES[:2]), cycle=cycle)
