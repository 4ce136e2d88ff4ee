"""The level of each day, holidays, and regimes that keep to their hours."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import kronmap as km

DAY = 86400


def truth(**levels):
    clock = km.Clock(DAY, [1, 3], levels=levels)
    columns = [km.Branches([100], [1]), km.Branches([50], [2])]
    return km.MDMAP(columns, np.ones((1, 1)), names=["gap", "work"], clock=clock)


def with_days(days, seed=0):
    first = int((np.datetime64("2024-03-04") - np.datetime64("1970-01-05")).astype(int))
    model = truth(gap=km.Level(0, days=days, first_day=first))
    return model.generate(duration=len(days) * DAY, start="2024-03-04", rng=seed)


def daily_counts(trace):
    return np.unique(trace.times.astype("M8[D]"), return_counts=True)[1]


def test_days_vary_and_remember_as_their_level_says():
    model = truth(gap=km.Level(0.3, memory=0.6), work=km.Level(0.2))
    drawn = model.generate(duration="700d", start="2030-01-01", rng=0)
    logs = np.log(daily_counts(drawn))
    assert logs.std() == pytest.approx(0.3, rel=0.12)
    assert np.corrcoef(logs[1:], logs[:-1])[0, 1] == pytest.approx(0.6, abs=0.08)
    assert model.mean() == pytest.approx([100, 50])
    assert drawn.mean() == pytest.approx([100, 50], rel=0.06)
    assert drawn.var() == pytest.approx(model.var(), rel=0.15)


def test_a_fit_finds_the_deviation_and_the_memory():
    trace = truth(gap=km.Level(0.25, memory=0.6)).generate(
        duration="84d", start="2024-03-04", rng=3
    )
    levels = km.fit(trace, regimes=2).model.clock.levels
    assert list(levels) == ["gap"]
    assert levels["gap"].deviation == pytest.approx(0.25, rel=0.25)
    assert levels["gap"].memory == pytest.approx(0.6, abs=0.25)


def test_even_days_get_no_level():
    assert not km.fit(with_days(np.ones(21)), regimes=2).model.clock.levels


def test_a_date_follows_the_trend_and_the_long_run_takes_the_latest_level(tmp_path):
    growth = 1.1 ** (np.arange(56) / 7)
    trace = with_days(growth[:42])
    fit = km.fit(trace, regimes=2)
    km.save(fit.model, tmp_path / "m.json")
    model = km.load(tmp_path / "m.json")
    assert fit.targets_met
    assert not km.compare(model, trace).misses
    assert 100 / model.mean()[0] == pytest.approx(growth[41], rel=0.04)
    assert 100 / model.sample(50_000, rng=0)[:, 0].mean() == pytest.approx(growth[41], rel=0.05)
    assert km.workload_queue(
        model, work="work", servers=9, customers=10**5
    ).utilization == pytest.approx(growth[41] / 2 / 9, rel=0.05)
    for start, days in (("2024-03-04", growth[:7]), ("2024-04-22", growth[49:])):
        week = model.generate(duration="7d", start=start, rng=0)
        assert len(week) == pytest.approx(864 * days.sum(), rel=0.05)
    afternoon = np.mean([model.at(f"2024-04-25T{hour}:00").mean()[0] for hour in range(13, 23)])
    assert 100 / afternoon == pytest.approx(1.5 * growth[52], rel=0.08)


def test_a_holiday_is_named_and_shapes_no_other_day():
    days = np.tile([1, 1, 1, 1, 1, 0.02, 0.02], 4)
    days[9] = 0.01
    fit = km.fit(with_days(days), regimes=2)
    (note,) = [text for text in fit.comparison.cautions if "holiday" in text]
    assert "on Wed 2024-03-13, though" in note
    week = daily_counts(fit.model.generate(duration="5d", start="2024-04-01", rng=0))
    assert week == pytest.approx(np.full(5, 864), rel=0.12)


@given(st.integers(0, 10**6), st.floats(0, 1), st.floats(0, 0.9))
def test_the_days_of_a_long_run_have_exactly_the_models_means(seed, deviation, memory):
    from kronmap.models.mdmap.day_paths import fair_path

    level = km.Level(deviation, memory=memory)
    path = fair_path(truth(gap=level, work=level).clock, 10, np.random.default_rng(seed))
    assert path.rate * np.mean(path.clock.rates * path.clock.scales["work"]) == pytest.approx(1)


@pytest.mark.slow
def test_the_bursts_of_the_night_stay_at_night():
    rng = np.random.default_rng(0)
    hours = 24 * np.arange(20)[:, None]
    by_day = (hours + rng.uniform(8, 20, (20, 900))).ravel()
    bursts = (hours + rng.uniform(-4, 8, (20, 30))).ravel()
    at_night = (bursts[:, None] + rng.uniform(0, 0.01, (len(bursts), 10))).ravel()
    seconds = np.sort(3600 * np.append(by_day, at_night))
    stamps = np.datetime64("2024-03-04", "ns") + (1e9 * seconds[1:]).astype("m8[ns]")
    log = km.Trace(np.diff(seconds), ["gap"], times=stamps)
    model = km.fit(log).model
    drawn = model.generate(duration="200d", start="2025-03-03", rng=0)

    def close_ones(trace):
        hour = trace.times.astype("M8[h]").astype(int) % 24
        return [np.mean(trace["gap"][own] < 8) for own in (abs(hour - 14) < 4, abs(hour - 3) < 3)]

    assert close_ones(drawn) == pytest.approx(close_ones(log), abs=0.1)
    assert drawn.var() == pytest.approx(model.var(), rel=0.1)
    assert drawn.mean() == pytest.approx(model.mean(), rel=0.02)


def test_busy_days_with_short_jobs_leave_the_load_as_steady_as_it_was():
    days = np.exp(0.3 * np.random.default_rng(0).normal(size=42))
    first = int((np.datetime64("2024-03-04") - np.datetime64("1970-01-05")).astype(int))
    gap, work = (km.Level(0, days=own, first_day=first) for own in (days, days**-0.5))
    trace = truth(gap=gap, work=work).generate(duration="42d", start="2024-03-04", rng=0)
    levels = km.fit(trace, regimes=2).model.clock.levels
    assert levels["gap"].deviation == pytest.approx(0.3, rel=0.3)
    assert levels["work"].deviation < 0.05


def test_an_outage_of_days_is_one_gap_on_the_log_s_dates():
    trace = with_days([*[1] * 15, 1e-9, 1e-9, 1e-9, *[1] * 10])
    deviation = km.fit(trace, regimes=2).comparison.statistics["std"]
    assert deviation.model[0] == pytest.approx(deviation.wanted[0], rel=0.05)


@pytest.mark.parametrize("options", [{"latest": 1e300}, {"trend": -99}, {"days": [1, 1e-99]}])
def test_a_level_beyond_all_measure_is_refused(options):
    with pytest.raises(km.InvalidModelError, match="within ±30"):
        km.Level(0.1, **options)


def test_regimes_that_meet_only_through_another_band_still_take_turns():
    P = [[0.9, 0, 0.1], [0, 0.9, 0.1], [0.05, 0.05, 0.9]]
    columns = [km.Branches([100], [1]), km.Branches([1, 2, 3], [np.inf] * 3)]
    clock = km.Clock(DAY, [1, 1], bands=([0, 1], [0, 0, 1]))
    regimes = km.Regimes(P, [np.ones((3, 1)), np.eye(3)])
    work = km.MDMAP(columns, regimes, names=["gap", "work"], clock=clock).sample(10**5, rng=0)[:, 1]
    assert np.mean(np.diff(work[work < 3]) != 0) == pytest.approx(0.05, rel=0.1)
