import datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logs import dates, fewest_servers, notes, poisson, waits

import kronmap as km

STAYS = """start,end,{name}
2026-03-02 08:00,2026-03-02 11:00,{0}
2026-03-02 08:30,2026-03-02 10:30,{1}
2026-03-02 08:40,2026-03-02 12:40,{2}
2026-03-02 09:30,2026-03-02 14:30,{3}
"""
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
P95 = {"metric": "wait", "quantile": 0.95}


@pytest.fixture
def requests(rng):
    """Arrivals and work in seconds, at a load of 3."""
    return poisson(rng, 3000, 0.5).round(3), rng.exponential(1.5, 3000).round(3)


@pytest.fixture
def epoch_log(requests):
    arrivals, work = requests
    stamps = 1_772_438_400_000 + np.rint(1000 * arrivals).astype(int)
    return km.read_trace(pl.DataFrame({"time": stamps, "exec_seconds": work}))


@pytest.mark.parametrize("name", ["duration_hours", "x", "duration_ms"])
@pytest.mark.parametrize("unit", ["h", "min", "s"])
def test_end_minus_start_tells_the_unit_whatever_the_name_says(read, name, unit):
    trace = read(STAYS.format(*np.array([3, 2, 4, 5]) * 3600 // SECONDS[unit], name=name))
    assert trace.units == {"gap": "s", name: unit}
    assert trace[name].tolist() == [hours * 3600 / SECONDS[unit] for hours in (2, 4, 5)]
    assert km.workload_queue(trace, work=name, servers=10).utilization == pytest.approx(11 / 15)


@pytest.mark.parametrize(
    ("name", "unit"),
    [("duration_ms", "ms"), ("Stay (min)", "min"), ("latencyMs", "ms"), ("Zeit [µs]", "us"),
     ("hours_open", "h"), ("los_days", "d"), ("service_s", "s"), ("wait_min", "min"),
     ("tookNanos", "ns"), ("seconds", "s"), ("Duration (h)", "h"), ("time_us", "us"),
     ("service", None), ("min_latency", None), ("bytes/s", None), ("tokens_per_second", None),
     ("distance_m", None), ("sales_us", None), ("speed (km/h)", None)],
)  # fmt: skip
def test_the_unit_in_a_name(requests, name, unit):
    arrivals, work = requests
    assert km.read_trace(pl.DataFrame({"at": dates(arrivals), name: work})).units.get(name) == unit


def test_a_least_value_beside_a_greatest_is_not_in_minutes(requests):
    arrivals, work = requests
    frame = pl.DataFrame({"at": dates(arrivals), "latency_min": work, "latency_max": 2 * work})
    assert km.read_trace(frame).units == {"gap": "s"}


def test_the_type_wins_over_the_name_and_the_user_over_both(requests):
    arrivals, work = requests
    took = pl.Series((work * 1e6).round().astype("m8[us]"))
    frame = pl.DataFrame({"at": dates(arrivals), "took_ms": took})
    assert km.read_trace(frame).units["took_ms"] == "s"
    assert km.read_trace(frame, units={"TOOK_MS": "minutes"}).units["took_ms"] == "min"


def test_a_duration_between_plain_numbers_tells_their_unit(requests):
    arrivals, work = requests
    frame = pl.DataFrame({"start": arrivals, "end": arrivals + work, "took_ms": 1000 * work})
    assert km.read_trace(frame).units == {"gap": "s", "took_ms": "ms"}


@pytest.mark.parametrize(
    ("units", "words"),
    [
        ({"x": "fortnight"}, "no unit of time"),
        ({"y": "s"}, "no column 'y'"),
        ({"gap": "ms"}, "dates"),
    ],
)
def test_a_wrong_unit_is_named(read, units, words):
    with pytest.raises(km.TraceError, match=words):
        read(STAYS.format(3, 2, 4, 5, name="x"), units=units)


@given(*[st.sampled_from(sorted(SECONDS))] * 3)
def test_the_answer_is_the_same_in_any_units(gap, work, patience):
    rng = np.random.default_rng(0)
    values = rng.exponential([0.5, 1.5, 4], (500, 3))
    units = {"gap": gap, "work": work, "patience": patience}
    trace = km.Trace(values / [SECONDS[unit] for unit in units.values()], list(units), units=units)
    question = {"work": "work", "patience": "patience", "metric": "wait", "quantile": 0.8}
    found = km.size_queue(trace, target="500ms", **question)
    wanted = km.size_queue(km.Trace(values, list(units)), target=0.5, **question)
    assert (found.value, found.queue.abandoned) == (wanted.value, wanted.queue.abandoned)
    assert found.achieved * SECONDS[gap] == pytest.approx(wanted.achieved)


def test_work_is_converted_but_weights_and_bare_targets_are_as_written(epoch_log, requests):
    arrivals, work = requests
    wanted = fewest_servers(arrivals[1:], work[1:], 0.2)
    assert epoch_log.units == {"gap": "ms", "exec_seconds": "s"}
    for target in ("0.2s", "200 ms", 200, "200", datetime.timedelta(seconds=0.2)):
        assert km.size_queue(epoch_log, work="exec_seconds", target=target, **P95).value == wanted
    assert km.size_queue(epoch_log, work={"exec_seconds": 1000}, target=200, **P95).value == wanted
    assert km.size_queue(epoch_log, work={"exec_seconds": 1}, target=200, **P95).value == 1


def test_a_column_that_is_computed_anew_loses_its_unit(epoch_log, requests):
    converted = epoch_log.assign(exec_seconds=1000 * epoch_log["exec_seconds"])
    assert converted.units == {"gap": "ms"}
    wanted = 1000 * waits(requests[0][1:], requests[1][1:], 4).mean()
    found = km.workload_queue(converted, work="exec_seconds", servers=4)
    assert found.wait.mean() == pytest.approx(wanted)
    assert epoch_log[5:].units == epoch_log.during(hours=(8, 9)).units == epoch_log.units


def test_a_patience_and_a_schedule_follow_the_unit(epoch_log, requests):
    in_seconds = km.read_trace(pl.DataFrame({"t": dates(requests[0]), "exec_seconds": requests[1]}))
    question = {"work": "exec_seconds", "servers": km.Schedule([3, 6] * 144, "5min")}
    found = km.workload_queue(epoch_log, patience="2s", **question)
    wanted = km.workload_queue(in_seconds, patience=2, **question)
    assert found.abandoned == pytest.approx(wanted.abandoned, abs=1e-3)
    assert found.abandoned > 0.02


def test_a_time_with_a_unit_needs_that_of_the_gaps():
    trace = km.Trace(np.ones((9, 2)), ["gap", "work"])
    with pytest.raises(km.InvalidModelError, match="--unit gap=s"):
        km.size_queue(trace, work="work", target="2s")
    with pytest.raises(km.InvalidModelError, match="such as 20s"):
        km.size_queue(trace, work="work", target="2 parsecs")


def test_a_model_keeps_the_units_and_draws_by_them(epoch_log, tmp_path):
    km.save(km.fit(epoch_log, regimes=1), tmp_path / "m.json")
    model = km.load(tmp_path / "m.json")
    assert model.units == model.project([1, 0]).units == {"gap": "ms", "exec_seconds": "s"}
    drawn = model.generate(duration="1h", start="2026-06-01T09:00", rng=0)
    assert len(drawn) == pytest.approx(7200, rel=0.08)
    assert np.diff(drawn.times) / np.timedelta64(1, "ms") == pytest.approx(drawn["gap"][1:])
    km.write_trace(drawn, tmp_path / "drawn.csv")
    assert km.read_trace(tmp_path / "drawn.csv").units == model.units
    load = km.workload_queue(model, work="exec_seconds", servers=6, customers=10**5).utilization
    assert load == pytest.approx(0.5, rel=0.06)


def test_a_model_meets_a_trace_or_a_tenant_in_other_units(epoch_log, requests):
    in_seconds = km.read_trace(pl.DataFrame({"t": dates(requests[0]), "exec_seconds": requests[1]}))
    model, other = (km.fit(trace, regimes=1).model for trace in (epoch_log, in_seconds))
    assert model.loglik(in_seconds) == pytest.approx(model.loglik(epoch_log))
    assert km.compare(model, in_seconds).statistics["mean"].wanted == pytest.approx(
        epoch_log.mean()
    )
    question = {"work": "exec_seconds", "target": 200, "customers": 10**5, **P95}
    replayed = km.size_queue(epoch_log, **question).value
    assert km.size_queue(model, trace=in_seconds, **question).replayed == replayed
    assert km.superpose(model, other).rate() == pytest.approx(2 / model.mean()[0], rel=0.01)


def test_the_standard_workload_format_is_written_in_seconds(tmp_path):
    units = {"gap": "ms", "run_time": "min"}
    km.write_trace(km.Trace([[0, 1], [500, 2]], list(units), units=units), tmp_path / "t.swf")
    assert km.read_trace(tmp_path / "t.swf").values[:, :2].tolist() == [[0.5, 120]]


@pytest.mark.parametrize("decimals", [5, 8, 11])
@pytest.mark.parametrize("name", ["time", "Arrival Date"])
def test_a_spreadsheets_day_numbers_are_dates(read, rng, name, decimals):
    arrivals = np.cumsum(rng.integers(1, 99, 300))
    days = (45365.375 + arrivals / 86400).round(decimals)
    content = pl.DataFrame({name: days, "service": rng.random(300)}).write_csv()
    trace = read(content)
    assert np.array_equal(trace["gap"], np.diff(arrivals))
    assert trace.times[0] == np.datetime64("2024-03-14T09:00") + np.timedelta64(arrivals[1], "s")
    assert read(content, units={"gap": "s"})["gap"] == pytest.approx(np.diff(days))
    assert "--unit gap=s" in notes(trace)


def test_seconds_since_midnight_are_no_day_numbers(read, rng):
    times = (45365 + poisson(rng, 300, 1)).round(3)
    assert read(pl.DataFrame({"time": times}).write_csv())["gap"] == pytest.approx(np.diff(times))
