"""The public logs, read with no option, have the means that their sources state."""

import pytest

import kronmap as km


@pytest.mark.parametrize(
    ("name", "rows", "means"),
    [
        ("bank-calls.txt.gz", 33_343, {"gap": 72.51, "ser_time": 144.3}),
        ("genai-requests.csv.gz", 26_822, {"gap": 74.17, "exec_time_seconds": 28.67}),
        ("block-io.csv.gz", 113_871, {"gap": 0.06323, "size": 36_936}),
        ("load-balancer-counts.csv", 4_032, {"value": 61.84}),
        ("green-taxi.parquet", 68_207, {"duration": 1085}),
    ],
)
def test_stated_means(data, name, rows, means):
    trace = km.read_trace(data / name)
    assert len(trace) == rows
    assert {column: trace[column].mean() for column in means} == pytest.approx(means, rel=5e-4)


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
