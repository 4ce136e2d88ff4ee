"""The public logs, read with no option, have the means that their sources state."""

import zipfile

import numpy as np
import polars as pl
import pytest
from logs import fewest_servers

import kronmap as km

pytestmark = pytest.mark.filterwarnings("ignore::kronmap.errors.KronmapWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rows", "means"),
    [
        ("bank-calls.txt.gz", 33_343, {"gap": 72.51}),
        ("genai-requests.csv.gz", 26_822, {"gap": 74.17, "exec_time_seconds": 28.67}),
        ("block-io.csv.gz", 113_871, {"gap": 0.06323, "size": 36_936}),
        ("load-balancer-counts.csv", 4_032, {"value": 61.84}),
        ("green-taxi.parquet", 68_207, {"duration": 1085}),
        ("ev-charging.csv.gz", 6_877, {"gap": 5106, "Duration_hours": 41_416 / 3600}),
        ("bike-trips.csv.gz", 23_633, {"gap": 109.7, "Trip Duration": 669.3}),
        ("short-stay.csv.gz", 59_876, {"gap": 394.8, "duration": 4369}),
        ("incidents.zip", 20_768, {"gap": 309.7, "resolved_at_duration": 675_641}),
    ],
)
def test_stated_means(data, name, rows, means):
    trace = km.read_trace(data / name)
    assert len(trace) == rows
    assert {column: trace[column].mean() for column in means} == pytest.approx(means, rel=5e-4)


def test_the_banks_callers_who_hung_up_in_the_queue_get_work(data):
    trace = km.read_trace(data / "bank-calls.txt.gz")
    served = trace["ser_time"][trace["ser_time"] > 0].mean()
    assert trace["ser_time"].mean() == pytest.approx(144.3 + served * 3835 / 33_343, rel=1e-3)


def test_the_call_centres_intervals(data):
    trace = km.read_trace(data / "call-intervals.csv", counts="Call Volume")
    assert (trace.names, trace.interval) == (("Call Volume", "CCT"), 1800)
    assert trace["Call Volume"].sum() == 1_666_595


def test_the_taxis_stated_gap_is_that_of_january(data):
    """One trip starts three hours into February. That is a night's pause, so the row stays."""
    trace = km.read_trace(data / "green-taxi.parquet")
    assert trace.between(end="2023-02-01")["gap"].mean() == pytest.approx(39.27, rel=5e-4)
    assert trace["gap"].mean() == pytest.approx(39.27, rel=5e-3)


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("azure-llm-code.csv", ("gap", "ContextTokens", "GeneratedTokens")),
        ("nasa-ipsc.swf.gz", ("gap", "run_time", "processors")),
        ("bellcore-paug89.txt", ("gap", "c2")),
        ("geyser.csv", ("waiting", "duration")),
        ("block-io.csv.gz", ("gap", "size")),
    ],
)
def test_columns(data, name, names):
    assert km.read_trace(data / name).names == names


def second(name, form):
    return pl.col(name).str.to_datetime(form, strict=False).dt.epoch("s")


def bank(path):
    calls = pl.read_csv(path, separator="\t", schema_overrides={"date": pl.String})
    calls = calls.with_columns(at=pl.col("date") + " " + pl.col("vru_entry"))
    gave_up = (pl.col("outcome") == "HANG") & (pl.col("ser_time") == 0) & (pl.col("q_time") > 0)
    work = pl.when(~gave_up).then("ser_time")
    return calls.select(second("at", "%y%m%d %T"), work)


def taxi(path):
    start, end = pl.col("lpep_pickup_datetime"), pl.col("lpep_dropoff_datetime")
    trips = pl.read_parquet(path).filter(start > pl.datetime(2022, 12, 31))
    return trips.select(start.dt.epoch("s"), work=(end - start).dt.total_seconds())


def genai(path):
    return pl.read_csv(path).select(second("gmt_create", "%F %T"), "exec_time_seconds")


def charging(path):
    sessions = pl.read_csv(path, separator=";", decimal_comma=True, null_values="NA")
    return sessions.select(second("Start_plugin", "%d.%m.%Y %R"), 3600 * pl.col("Duration_hours"))


def bikes(path):
    return pl.read_csv(path).select(second("Start Time", "%m/%d/%Y %R"), "Trip Duration")


def stays(path):
    start, end = (second(name, "%m/%d/%Y %R") for name in ("InRoomTS", "OutRoomTS"))
    return pl.read_csv(path).select(start, work=end - start)


def incidents(path):
    updates = pl.read_csv(zipfile.ZipFile(path).read("incident_event_log.csv"), infer_schema=False)
    start, end = (second(name, "%d/%m/%Y %R") for name in ("opened_at", "resolved_at"))
    return updates.unique("number", keep="last", maintain_order=True).select(
        start, work=end - start
    )


def jobs(path):
    return pl.DataFrame(np.loadtxt(path, comments=";", usecols=(1, 3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "work", "target", "reference", "step"),
    [
        ("bank-calls.txt.gz", "ser_time", 20, bank, 1),
        ("green-taxi.parquet", "duration", 100, taxi, 1),
        ("genai-requests.csv.gz", "exec_time_seconds", 20, genai, 1),
        ("ev-charging.csv.gz", "Duration_hours", 600, charging, 60),
        ("bike-trips.csv.gz", "Trip Duration", 60, bikes, 60),
        ("short-stay.csv.gz", "duration", 60, stays, 60),
        ("incidents.zip", "resolved_at_duration", 3600, incidents, 60),
        ("nasa-ipsc.swf.gz", "run_time", 60, jobs, 1),
    ],
)
def test_the_replay_agrees_with_a_few_independent_lines(data, name, work, target, reference, step):
    rng = np.random.default_rng(0)
    arrivals, lengths = reference(data / name).cast(pl.Float64).to_numpy().T.copy()
    is_unknown = np.isnan(lengths)
    lengths[is_unknown] = rng.choice(lengths[lengths > 0], is_unknown.sum())
    wanted = fewest_servers(arrivals + step * rng.random(len(arrivals)), lengths, target)
    trace = km.read_trace(data / name)
    found = km.size_queue(trace, work=work, target=f"{target}s", metric="wait", quantile=0.95)
    assert found.value == pytest.approx(wanted, abs=1, rel=0.03)
