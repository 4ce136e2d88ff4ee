import numpy as np
import polars as pl
import pytest

import kronmap as km

DAY = 86_400
MONDAY = np.datetime64("2024-03-04T00:00", "ns")


def log(rng, rate, days, per_day=600):
    """Thin a Poisson process. Afternoons have twice the work, and nights are mostly batch jobs."""
    seconds = np.sort(rng.uniform(0, days * DAY, 3 * per_day * days))
    seconds = seconds[3 * rng.random(len(seconds)) < rate(seconds / DAY)]
    hours = seconds % DAY / 3600
    is_batch = rng.random(len(hours)) < np.where(hours < 6, 0.8, 0.1)
    size = rng.gamma(4, 1 + (hours >= 12)) * np.where(is_batch, 5, 1)
    times = MONDAY + (seconds * 1e9).astype("timedelta64[ns]")
    return pl.DataFrame({"time": times, "size": size, "kind": np.where(is_batch, "batch", "web")})


def wave(days):
    return 1 - 0.8 * np.cos(2 * np.pi * days)


def hours_of(trace):
    return (trace.times - MONDAY) / np.timedelta64(1, "h") % 24


@pytest.fixture(scope="module")
def daily():
    trace = km.read_trace(log(np.random.default_rng(1), wave, 8), kinds={"kind": "category"})
    return trace, km.fit(trace, regimes=4)


def test_a_daily_cycle_keeps_its_rate_its_work_and_its_classes(daily):
    _, fit = daily
    assert fit.model.clock.period == DAY
    assert all(text.startswith("Bursts") for text in fit.comparison.misses)
    drawn = fit.model.generate(duration="60d", start="2024-03-04", rng=0)
    hours = hours_of(drawn)
    shares = np.bincount(hours.astype(int)) / len(hours)
    assert np.abs(shares - wave((np.arange(24) + 0.5) / 24) / 24).sum() / 2 < 0.04
    is_batch = drawn["kind"] == 0
    assert is_batch[(hours > 1) & (hours < 4)].mean() == pytest.approx(0.8, abs=0.15)
    web = [drawn["size"][~is_batch & (abs(hours - h) < 1.5)].mean() for h in (8.5, 16)]
    assert web == pytest.approx([4, 8], rel=0.15)


def test_statistics_are_those_of_whole_cycles(daily):
    model = daily[1].model
    drawn = km.Trace(model.sample(10**6, rng=1))
    assert model.mean() == pytest.approx(drawn.mean(), rel=0.01)
    assert model.var() == pytest.approx(drawn.var(), rel=0.05)
    for lag in (0, 1, 100):
        assert model.correlation(lag) == pytest.approx(drawn.correlation(lag), abs=0.02)
    assert model.joint_cdf(0, 1, 100, 6) == pytest.approx(drawn.joint_cdf(0, 1, 100, 6), abs=0.01)
    assert model.project(["size"]).mean() == pytest.approx(model.mean()[1:2], rel=5e-4)
    assert model.initial().sum() == pytest.approx(1)


def test_slow_regimes_do_not_blur_a_correlation_that_the_clock_leaves_alone(daily):
    columns = [km.Branches([60], [1]), km.Branches([1, 30], [9, 9])]
    regimes = km.Regimes([[1 - 1e-6, 1e-6], [1e-4, 1 - 1e-4]], [[[1], [1]], [[0.99, 0.01], [0, 1]]])
    clock = km.Clock(DAY, daily[1].model.clock.rates)
    timed = km.MDMAP(columns, regimes, names=["gap", "size"], clock=clock)
    wanted = km.MDMAP(columns, regimes).correlation(1)[1, 1]
    assert timed.correlation(1)[1, 1] == pytest.approx(wanted, abs=1e-6)


def test_a_rare_slow_regime_does_not_blur_the_gap_s_correlations():
    columns = [km.Branches([60, 600], [1, 1]), km.Branches([1, 30], [9, 9])]
    regimes = km.Regimes([[1 - 1e-6, 1e-6], [1e-4, 1 - 1e-4]], [np.eye(2), [[0.9, 0.1], [0, 1]]])
    almost_flat = km.Clock(DAY, [0.99, 1.01])
    timed = km.MDMAP(columns, regimes, names=["gap", "size"], clock=almost_flat)
    for lag in (0, 1):
        wanted = km.MDMAP(columns, regimes).correlation(lag)
        assert timed.correlation(lag) == pytest.approx(wanted, abs=0.01)


def test_a_model_with_a_clock_gives_a_map_that_a_queue_can_take(daily):
    model = daily[1].model
    with pytest.warns(km.KronmapWarning, match="lacks the peaks"):
        arrivals = model.to_map()
    assert arrivals.marginal().mean() == pytest.approx(model.mean()[0], rel=1e-3)
    assert arrivals.order < 3000
    assert arrivals.marginal().var() == pytest.approx(model.var()[0], rel=0.02)
    points = model.marginal(0).ppf([0.1, 0.5, 0.9, 0.99])
    assert arrivals.marginal().cdf(points) == pytest.approx([0.1, 0.5, 0.9, 0.99], abs=0.02)


def test_compression_keeps_the_clock(daily):
    model = daily[1].model.project(["gap", "size"])
    small = km.compress(model, 2, sweeps=30)
    assert small.model.clock.rates == pytest.approx(model.clock.rates)
    assert small.model.mean() == pytest.approx(model.mean(), rel=1e-3)
    assert small.correlation_error < 0.1


def test_one_hour_is_a_stationary_model(daily):
    model = daily[1].model
    noon = model.at("2024-06-05T12:00")
    assert noon.clock is None
    assert noon.mean()[0] == pytest.approx(DAY / 600 / 1.8, rel=0.1)
    assert model.at("2024-06-05T03:00").marginal("kind").pmf(0) == pytest.approx(0.8, abs=0.15)


def test_a_queue_runs_over_whole_cycles(daily):
    trace, fit = daily
    options = {"work": "size", "utilization": 0.7, "servers": 2}
    simulated = km.workload_queue(fit.model, **options, customers=200_000, rng=0)
    assert simulated.wait.mean() == pytest.approx(
        km.workload_queue(trace, **options).wait.mean(), rel=0.25
    )


@pytest.mark.slow
def test_the_report_shows_the_envelope_and_the_cycle(daily, tmp_path):
    km.write_report(daily[1], daily[0], tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert 'alt="The envelope"' in page
    assert 'alt="The cycle"' in page


def test_quiet_weekends_give_a_weekly_clock(rng):
    frame = log(rng, lambda days: wave(days) * np.where(days % 7 < 5, 1, 0.2), 21, 200)
    clock = km.fit(frame.select("time"), regimes=2).model.clock
    assert clock.period == 7 * DAY
    assert clock.rate("2025-01-04T12:00") / clock.rate("2025-01-06T12:00") == pytest.approx(
        0.2, abs=0.08
    )


@pytest.mark.parametrize("rate", [np.ones_like, lambda days: 0.3 + 0.5 * days])
def test_a_flat_load_and_a_ramp_get_no_clock(rng, rate):
    assert km.fit(log(rng, rate, 5).select("time"), regimes=2).model.clock is None


def test_the_clock_follows_the_file_s_own_time(rng, read):
    stamps = log(rng, wave, 5)["time"].dt.to_string("%Y-%m-%dT%H:%M:%S%.3f+09:00")
    trace = read("time\n" + "\n".join(stamps))
    assert set(hours_of(trace.during(hours=(12, 13))).astype(int)) == {3}
    clock = km.fit(trace, regimes=2).model.clock
    for noon in ("2024-05-01T12:00", "2024-05-01T03:00Z", np.datetime64("2024-05-01T03:00")):
        assert clock.rate(noon) == pytest.approx(1.8, rel=0.15)


def test_no_gap_spans_two_stretches_of_a_window(rng):
    trace = km.read_trace(log(rng, np.ones_like, 14, 2000).select("time"))
    window = trace.during(hours="23-1", days="fri-sat")
    assert window["gap"].sum() == pytest.approx(4 * 2 * 3600, rel=0.01)
    assert window["gap"].max() < 600
    with pytest.raises(km.TraceError, match="no day"):
        trace.during(days="someday")


def counts(rng, mean):
    places = np.delete(np.arange(10 * 288), np.arange(500, 700))
    rates = mean * wave((places + 0.5) / 288) * rng.gamma(20, 1 / 20, len(places))
    return pl.DataFrame(
        {"time": MONDAY + places * np.timedelta64(300, "s"), "n": rng.poisson(rates)}
    )


@pytest.mark.parametrize("mean", [30, 10**7])
def test_counts_give_arrivals_and_missing_intervals_are_not_zero(rng, mean):
    trace = km.read_trace(counts(rng, mean), counts="n")
    assert "Missing intervals (200)" in " ".join(trace.notes)
    fit = km.fit(trace)
    assert 300 / fit.model.at("2024-03-05T12:00").mean()[0] == pytest.approx(1.8 * mean, rel=0.08)
    assert "shorter than the interval" in " ".join(fit.warnings)
    if mean < 100:
        drawn = fit.model.generate(duration="30d", start=MONDAY, rng=0).times
        seen = np.bincount((drawn - MONDAY) // np.timedelta64(300, "s"))
        assert seen.std() == pytest.approx(trace["n"].std(), rel=0.05)


def test_counts_with_fractions_are_doubted(read):
    text = "time;n\n09:00:00;1.415\n09:05:00;1.304\n09:10:00;1.411\n"
    assert "1.415 is no whole number" in read(text, counts="n").notes[-1]
    assert read(text, counts="n", decimal=",")["n"].tolist() == [1415, 1304, 1411]


def test_a_backtest_judges_the_later_part(daily):
    trace = km.Trace(daily[0].values[:, :2], ["gap", "size"], times=daily[0].times)
    result = km.backtest(trace, work="size", regimes=4)
    assert result.factors["model"] < 1.15 * result.factors["bootstrap"]
    assert result.wrong_hour < 0.08
    assert "bootstrap" in repr(result)


@pytest.mark.parametrize("option", [{"method": "als"}, {"branches": 3}, {"gap": 0}, {"work": 0}])
def test_an_option_that_counts_cannot_use_is_refused(rng, option):
    counts = km.Trace(rng.poisson(5, (200, 1)), ["calls"], interval=60)
    with pytest.raises(km.TraceError, match=f"no {next(iter(option))}"):
        km.fit(counts, **option)
