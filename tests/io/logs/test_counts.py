import json

import numpy as np
import polars as pl
import pytest
from logs import dates, notes

import kronmap as km


@pytest.fixture
def report(rng):
    """Half hours from 30 March on."""
    start = dates(1800 * np.arange(192) + 28 * 86400 - 8 * 3600)
    return pl.DataFrame(
        {"start": start, "Calls": rng.poisson(50, 192), "AHT": rng.integers(250, 350, 192)}
    )


@pytest.mark.parametrize(
    "forms",
    [
        {"start": "%F %R"},
        {"Month": "%B", "Day": "%-d", "Interval": "%R"},
        {"Year": "%Y", "Month": "%b", "Day": "%d", "Time": "%T"},
        {"Date": "%-d-%b", "Interval": "%R - 23:59"},
        {"start": "%B %-d %-I:%M %p"},
    ],
    ids=str,
)
def test_an_interval_report_keeps_its_mean_handling_time(read, report, forms):
    times = {name: pl.col("start").dt.strftime(form) for name, form in forms.items()}
    trace = read(report.select("Calls", "AHT", **times).write_csv(), counts="Calls")
    assert (trace.names, trace.interval) == (("Calls", "AHT"), 1800)
    assert np.array_equal(trace.values, report.drop("start"))
    assert "-03-30T00:00" in str(trace.times[0])


def test_the_means_of_one_interval_are_weighed_and_a_blank_count_is_unknown(read, report):
    other = report.with_columns(Calls=10, AHT=100, queue=pl.lit("b"))
    both = pl.concat([report.with_columns(queue=pl.lit("a")), other], how="vertical_relaxed")
    trace = read(both.write_csv(), counts="Calls")
    assert trace["Calls"] * trace["AHT"] == pytest.approx(report["Calls"] * report["AHT"] + 1000)
    trace = read(
        report.with_columns(report["Calls"].clone().scatter(7, None)).write_csv(), counts="Calls"
    )
    assert np.array_equal(trace["Calls"], np.delete(report["Calls"], 7))
    assert 1800 * km.fit(trace, regimes=1).model.to_map().rate() == pytest.approx(
        trace["Calls"].mean()
    )


@pytest.mark.parametrize("resets", [[], [60, 130]])
def test_a_running_total_is_differenced(report, resets):
    counts = report["Calls"].to_numpy()
    totals = np.concatenate([np.cumsum(own) for own in np.split(counts, resets)])
    trace = km.read_trace(report.select("start", total=totals), counts="total")
    assert np.array_equal(trace["total"], counts[1:])
    assert np.array_equal(trace.times, report["start"][:-1])
    assert "running total" in notes(trace)


def test_counts_that_rise_and_fall_with_the_day_are_no_total(report):
    counts = np.rint(100 - 90 * np.cos(np.arange(192) * np.pi / 24))
    assert np.array_equal(km.read_trace(report.select("start", n=counts), counts="n")["n"], counts)


def test_each_series_of_a_range_query_has_its_own_total(read, rng):
    counts = rng.poisson([[500], [30]], (2, 90))
    totals = np.cumsum(counts, axis=1) + np.array([[10**6], [5000]])
    totals[1, 40:] -= totals[1, 39]
    result = [
        {
            "metric": {"instance": name},
            "values": [[1772438400.5 + 60 * k, str(n)] for k, n in enumerate(own)],
        }
        for name, own in zip("ab", totals, strict=True)
    ]
    content = json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})
    trace = read(content, counts="value")
    assert np.array_equal(trace["value"], counts.sum(axis=0)[1:])
    assert trace.interval == 60
    assert np.array_equal(
        read(content, counts="value", where={"instance": "b"})["value"], counts[1, 1:]
    )
