"""Plans for the time after a log. A replay of what came, or of the log itself, is the judge."""

import csv

import numpy as np
import pytest

import kronmap as km
from kronmap.report.capacity.words import summary

pytestmark = pytest.mark.filterwarnings("ignore::kronmap.KronmapWarning")

DAY = 86400
MONDAY = np.datetime64("2024-03-04T00:00", "ns")
ASKED = {"work": "work", "target": "wait:p95=30s"}
QUICK = ASKED | {"customers": 100_000}


def log_of(levels, seed=0, daily=600, work=600):
    """Poisson arrivals from a Monday on, with busy afternoons and a level for each day."""
    rng = np.random.default_rng(seed)
    shape = np.exp(np.cos((np.arange(24) - 15) * np.pi / 12))
    counts = rng.poisson(np.outer(levels, daily * shape / shape.sum())).ravel()
    times = np.sort(3600 * (np.repeat(np.arange(len(counts)), counts) + rng.random(counts.sum())))
    values = np.column_stack([np.diff(times, prepend=0), rng.exponential(work, len(times))])
    stamps = MONDAY + (1e9 * times).astype("timedelta64[ns]")
    return km.Trace(values, ["gap", "work"], times=stamps, units={"gap": "s", "work": "s"})


def day(number):
    return MONDAY + np.timedelta64(number, "D")


def need(trace, **asked):
    return km.size_queue(trace, **(asked or ASKED)).servers


@pytest.fixture(scope="module")
def steady():
    log = log_of(np.ones(28))
    return log, km.plan(log, **QUICK)


def test_a_steady_log_gets_what_most_weeks_like_it_need(steady):
    log, plan = steady
    needs = [need(log_of(np.ones(7), seed)) for seed in range(1, 21)]
    assert np.quantile(needs, 0.9) - 1 <= plan.servers <= max(needs) + 1
    assert plan.range[0] <= np.median(needs) <= plan.range[1]
    assert plan.replayed == need(log)
    assert plan.horizon.length == 7 * DAY
    assert not plan.backtest.failed
    assert not plan.cautions


def test_growth_is_foreseen_and_said():
    log = log_of(1.15 ** (np.arange(70) / 7), daily=1500)
    past = log.between(None, day(42))
    week, month = (km.plan(past, **QUICK, horizon=horizon) for horizon in (None, "4w"))
    coming = need(log.between(day(42), day(49)))
    assert need(log.between(day(35), day(42))) < coming <= week.servers <= 1.2 * coming
    assert month.servers >= need(log.between(day(42)))
    assert "growing" in week.cautions[0]


def test_the_latest_week_is_a_floor_from_a_confidence_of_90_percent_on():
    log = log_of([*[1] * 23, 3, *[1] * 4])
    latest = need(log.between(log.times[-1] - np.timedelta64(7, "D")))
    plan = km.plan(log, **QUICK, horizon="1d")
    assert plan.servers == latest > plan.horizon.foreseen
    assert "floor decides" in summary(plan)
    assert km.plan(log, **QUICK, horizon="1d", confidence="80%").servers < latest


def test_a_jump_fails_the_backtest_beside_the_headline(command):
    log = log_of([*[1] * 21, *[2] * 7])
    km.write_trace(log, "log.csv")
    line = "log.csv --work work --unit work=s --target wait:p95=30s"
    headline = command(f"plan {line} --customers 100000").split("\n\n")[0]
    assert "The backtest has failed" in headline.replace("\n", " ")
    tested = command(f"backtest {line} --json")
    assert tested["failed"]
    assert tested["replayed"] == pytest.approx(need(log.between(day(21))), abs=1)
    assert len(tested["origins"]) == 2
    assert "--target" in command("backtest log.csv --work work --capacity 9", 2)


def test_a_schedule_holds_in_the_latest_week_and_serves_every_hour_with_arrivals(steady):
    log, plan = steady
    latest = log.between(log.times[-1] - np.timedelta64(7, "D"))
    assert km.workload_queue(latest, work="work", servers=plan.schedule).wait.cdf(30) >= 0.95
    assert plan.schedule.servers.min() >= 1
    assert plan.schedule.servers.mean() < 0.8 * plan.servers


def test_what_is_bought_follows_from_what_is_needed(steady, tmp_path):
    log, plain = steady
    plan = km.plan(log, **QUICK, spare=2, shrinkage="25%", min_servers=9, price=3)
    assert (plan.needed, plan.range) == (plain.servers, plain.range)
    assert plan.servers == np.ceil(plain.servers / 0.75) + 2
    hourly = np.maximum(np.ceil(plain.schedule.servers / 0.75) + 2, 9)
    assert plan.schedule.servers.tolist() == hourly.tolist()
    assert plan.costs["fixed"] == pytest.approx(3 * 168 * plan.servers)
    plan.write_schedule(tmp_path / "roster.csv")
    rows = list(csv.DictReader((tmp_path / "roster.csv").read_text().splitlines()))
    assert plan.costs["schedule"] == pytest.approx(
        3 * sum(int(r["servers"]) for r in rows), rel=0.01
    )
    afternoon = next(row for row in rows if row["start"] == "2024-04-01 15:00:00")
    assert (afternoon["end"], int(afternoon["servers"])) == ("2024-04-01 16:00:00", hourly[15])


@pytest.mark.parametrize("hourly", [40, 40_000])
def test_counts_are_planned_for_as_erlang_c_says(hourly):
    from kronmap.planning.erlang import erlang_servers

    hours = 15 * 24
    counts = np.random.default_rng(0).poisson(hourly, hours)
    stamps = MONDAY + np.arange(hours) * np.timedelta64(1, "h")
    handling = 400_000 / hourly / 10
    values = np.column_stack([counts, np.full(hours, handling)])
    log = km.Trace(
        values, ["calls", "aht"], times=stamps, interval=3600, units={"gap": "s", "aht": "s"}
    )
    plan = km.plan(
        log, work="aht", target=handling / 10, metric="wait", quantile=0.9, customers=10**5
    )
    rate = np.array([hourly / 3600])
    (expected,) = erlang_servers(rate, rate * handling, handling / 10, 0.9)
    assert abs(plan.replayed - expected) <= 1
    assert expected <= plan.servers <= expected + 2


def test_patience_is_estimated_from_censored_waits(tmp_path):
    rng = np.random.default_rng(0)
    offered, patience = rng.exponential(60, 4000), rng.exponential(200, 4000)
    lines = [
        f"{day(0) + np.timedelta64(100 * k + k * k % 89, 's')},{min(w, p):.1f},"
        + ("90,AGENT" if w < p else "0,HANG")
        for k, (w, p) in enumerate(zip(offered, patience, strict=True))
    ]
    (tmp_path / "calls.csv").write_text("\n".join(["time,wait_s,talk_s,outcome", *lines]))
    log = km.read_trace(tmp_path / "calls.csv")
    plan = km.plan(log, work="talk_s", patience="wait_s", target="wait:p80=20s", customers=10**5)
    assert plan.workload.roles.patience.mean() == pytest.approx(200, rel=0.1)
    served = km.read_trace(tmp_path / "calls.csv", where={"outcome": ["AGENT"]})
    with pytest.raises(km.InvalidModelError, match="who gave up"):
        km.workload_queue(served, work="talk_s", patience="wait_s")


def test_a_log_without_dates_is_planned_for_its_own_length():
    values = log_of(np.ones(5)).values
    plan = km.plan(values, work=1, target="wait:p95=30", customers=10**5)
    assert plan.horizon.length == pytest.approx(values[:, 0].sum())
    assert plan.servers >= plan.replayed
    with pytest.raises(km.InvalidModelError, match="unit of the gaps is unknown"):
        km.plan(values, work=1, target="wait:p95=30", horizon="1w")


@pytest.mark.parametrize(
    "option",
    [{"confidence": 90}, {"shrinkage": "100%"}, {"spare": -1}, {"horizon": "9999d"}, {"price": -1}],
)
def test_a_senseless_option_is_refused(steady, option):
    with pytest.raises(km.InvalidModelError, match=next(iter(option))):
        km.plan(steady[0], **QUICK, **option)


@pytest.fixture
def public(data):
    return lambda name: km.read_trace(data / name)


@pytest.mark.slow
def test_two_weeks_of_taxis_give_enough_for_the_next(public):
    past = public("green-taxi.parquet").between(None, "2023-01-15")
    plan = km.plan(past, work="duration", target="wait:p95=108")
    assert plan.replayed == 60
    assert plan.range[0] <= 63 <= plan.servers <= 69


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_no_seed_plans_below_what_the_azure_log_needs(public, seed):
    work = {"ContextTokens": 0.0002, "GeneratedTokens": 0.03}
    asked = {"plus": {"ContextTokens": 0.0002}, "slots": 8, "target": "wait:p99=2"}
    assert km.plan(public("azure-llm-code.csv"), work=work, **asked, rng=seed).servers in (6, 7)


@pytest.mark.slow
def test_short_stays_get_what_nine_of_their_ten_weeks_need(public):
    log = public("short-stay.csv.gz")
    asked = {"work": "duration", "target": "wait:p95=1"}
    plan = km.plan(log, **asked)
    starts = log.times[-1] - np.timedelta64(7, "D") * np.arange(39)
    weeks = [need(log.between(a, b), **asked) for a, b in zip(starts[1:], starts, strict=False)]
    assert plan.replayed == 49
    assert plan.servers == pytest.approx(np.quantile(weeks, 0.9), abs=2)
    assert not any("growing" in text or "falling" in text for text in plan.cautions)


@pytest.mark.slow
def test_the_growth_of_image_requests_is_said_and_their_hours_are_served(public):
    log = public("genai-requests.csv.gz")
    past = log.between(None, "2024-12-02")
    plan = km.plan(past, work="exec_time_seconds", target="wait:p95=20")
    assert "6,402 and 8,9" in plan.cautions[0]
    assert plan.servers > plan.replayed
    latest = past.between("2024-11-25")
    wait = km.workload_queue(latest, work="exec_time_seconds", servers=plan.schedule).wait
    assert wait.cdf(20) >= 0.95
    assert plan.schedule.servers[past.times.astype("M8[h]").astype(int) % 24].min() >= 1


@pytest.mark.slow
def test_the_patience_of_the_banks_callers(public):
    plan = km.plan(public("bank-calls.txt.gz"), work="ser_time", target="abandoned=5%")
    assert plan.workload.roles.patience.mean() == pytest.approx(348, rel=0.03)
