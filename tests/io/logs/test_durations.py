import datetime

import numpy as np
import polars as pl
import pytest
from logs import notes

import kronmap as km

LENGTHS = [datetime.timedelta(seconds=s) for s in (1, 754, 619_200, 0.5, 0)]
SECONDS = [754, 619_200, 0.5, 0]
TIMES = [f"2024-03-01T10:{minute:02}:00" for minute in (0, 1, 5, 7, 20)]
SACCT = """JobID|Submit|Start|End|Elapsed|Timelimit|NCPUS|State|ExitCode
7|2024-03-01T10:00:00|2024-03-01T12:00:00|2024-03-01T12:00:05|00:00:05|01:00:00|1|COMPLETED|0:0
7.batch|2024-03-01T12:00:00|2024-03-01T12:00:00|2024-03-01T12:00:05|00:00:05||1|COMPLETED|0:0
8|2024-03-01T10:01:00|2024-03-01T11:00:00|2024-03-01T11:12:34|00:12:34|UNLIMITED|4|FAILED|1:0
9_1|2024-03-01T10:05:00|2024-03-01T10:05:00|2024-03-08T14:05:00|7-04:00:00|8-00:00:00|2|TIMEOUT|0:0
9_1.0|2024-03-01T10:05:01|2024-03-01T10:05:01|2024-03-08T14:05:00|7-03:59:59||2|CANCELLED|0:15
10|2024-03-01T10:07:00|None|Unknown|00:00:00|02:00:00|8|PENDING|0:0
"""
pytestmark = pytest.mark.filterwarnings("ignore:.*lacks a value")


@pytest.mark.parametrize(
    "cells",
    [
        ["00:00:01", "00:12:34", "7-04:00:00", "00:00.500", "00:00:00"],
        ["0:00:01", "0:12:34", "172:00:00", "0:00:00.5", "0:00:00"],
        ["00:00:01", "00:12:34", "7.04:00:00", "00:00:00.5000000", "00:00:00"],
        ["0 days 00:00:01", "0 days 00:12:34", "7 days 04:00:00", "0 days 00:00:00.5", "0 days"],
        list(map(str, LENGTHS)),
        pl.Series(LENGTHS).dt.to_string("polars").to_list(),
        pl.Series(LENGTHS).dt.to_string("iso").to_list(),
        ["1s", "12m34s", "172h0m0s", "500ms", "0"],
    ],
    ids=lambda cells: cells[2],
)
def test_written_durations_follow_the_numbers_in_seconds(read, cells):
    frame = pl.DataFrame({"time": TIMES, "took": cells, "size": [3, 1, 4, 1, 5]})
    trace = read(frame.write_csv())
    assert trace.names == ("gap", "size", "took")
    assert trace["took"].tolist() == SECONDS


@pytest.mark.parametrize("kind", ["polars", "pandas", "objects", "excel"])
def test_typed_durations(tmp_path, kind):
    pandas, openpyxl = pytest.importorskip("pandas"), pytest.importorskip("openpyxl")
    columns = {"time": list(map(datetime.datetime.fromisoformat, TIMES)), "took": LENGTHS}
    book = openpyxl.Workbook()
    for row in (list(columns), *zip(*columns.values(), strict=True)):
        book.active.append(row)
    book.active["B3"] = datetime.time(0, 12, 34)
    book.save(tmp_path / "t.xlsx")
    source = {
        "polars": pl.DataFrame(columns),
        "pandas": pandas.DataFrame(columns),
        "objects": pandas.DataFrame(columns).astype(object),
        "excel": tmp_path / "t.xlsx",
    }
    assert km.read_trace(source[kind])["took"].tolist() == SECONDS


def test_memory_and_hexadecimal_codes_are_no_durations(read):
    rows = zip(
        TIMES, ["500M", "250M", "4M", "9M", "1M"], ["2d", "1d", "3d", "2d", "9d"], strict=True
    )
    assert read("time,mem,op\n" + "".join(",".join(row) + "\n" for row in rows)).names == ("gap",)


def test_two_fields_are_minutes_and_seconds_with_a_note(read):
    trace = read("time,Talk\n" + "".join(f"{t},{k * 7 % 5}:30\n" for k, t in enumerate(TIMES)))
    assert trace["Talk"].tolist() == [150, 270, 90, 210]
    assert "--unit Talk=min" in notes(trace)


@pytest.mark.parametrize("layout", ["bars", "bars at the ends", "fixed widths"])
def test_slurms_accounting(read, layout):
    rows = [line.split("|") for line in SACCT.splitlines()]
    rows.insert(1, ["-" * 19] * 9)
    content = {
        "bars": SACCT,
        "bars at the ends": SACCT.replace("\n", "|\n"),
        "fixed widths": "".join(" ".join(f"{cell:>19}" for cell in row) + " \n" for row in rows),
    }
    trace = read(content[layout], exclude=["Timelimit"])
    assert trace.names == ("gap", "NCPUS", "Elapsed")
    assert trace.values.tolist() == [[60, 4, 754], [240, 2, 619_200], [120, 8, 0]]
    assert "'Elapsed' holds it already" in notes(trace)


def test_the_work_is_end_minus_start_and_not_minus_submit(read):
    trace = read(SACCT, exclude=["Elapsed"])
    assert trace["duration"].tolist()[:2] == [754, 619_200]
    assert "--between wait=Submit,Start" in notes(trace)


@pytest.mark.parametrize(
    "content",
    [
        "opened,closed\n3/1/2024 7:40,3/1/2024 7:41\n3/1/2024 7:44,3/1/2024 8:50\n",
        "closed,opened\n3/13/2024 7:41,3/1/2024 7:40\n3/1/2024 8:50,3/1/2024 7:44\n",
        "creation_time,deletion_time\n0,9000\n240,4200\n",
        "start,end\n1700000000.1,1700000001.3\n1700000240.1,1700004200.1\n",
        "date,in,exit\n240301,23:40:00,23:41:00\n240301,23:44:00,0:50:00\n",
        "start_date,start_time,end_date,end_time\n"
        "2024-03-01,23:40,2024-03-01,23:41\n2024-03-01,23:44,2024-03-02,00:50\n",
    ],
)
def test_an_end_gives_a_further_column(read, content):
    trace = read(content)
    assert trace.names == ("gap", "duration")
    assert trace.values.tolist() == [[240, 3960]]


def test_no_duration_is_made_from_days_that_may_be_months(read):
    content = "opened,closed\n3/1/2024 7:40,3/2/2024 7:41\n3/1/2024 7:44,3/2/2024 7:44\n"
    assert read(content).names == ("gap",)
    assert "--monthfirst" in notes(read(content))
    assert read(content, dayfirst=False)["duration"].tolist() == [86_400]


@pytest.fixture
def calls(rng):
    arrive = np.cumsum(rng.integers(1, 90, 200))
    waits, talks, wraps = rng.integers(0, 300, (3, 200))
    names = ["arrival_time", "talk_start", "talk_end", "wrap_start", "wrap_end"]
    times = np.cumsum([arrive, waits, talks, 0 * waits + 2, wraps], axis=0)
    return pl.DataFrame(dict(zip(names, times, strict=True))), waits, talks, wraps


def test_each_of_several_ends_gets_its_own_start(calls):
    frame, _, talks, wraps = calls
    trace = km.read_trace(frame)
    assert trace.names == ("gap", "talk_end_duration", "wrap_end_duration")
    assert np.array_equal(trace.values[:, 1:].T, [talks[1:], wraps[1:]])
    assert "'wrap_end' minus 'wrap_start'" in notes(trace)


def test_asked_durations_replace_the_guessed_ones(calls):
    frame, waits, *_ = calls
    trace = km.read_trace(frame, durations={"wait": ("arrival_time", "talk_start")})
    assert trace.names == ("gap", "wait")
    assert np.array_equal(trace["wait"], waits[1:])
    with pytest.raises(km.TraceError, match="start first"):
        km.read_trace(frame, durations={"x": ("talk_end", "talk_start")})


def test_an_end_that_is_missing_or_too_early_costs_no_arrival(calls):
    frame, _, talks, _ = calls
    ends = frame["talk_end"].scatter([5, 50], None).scatter(70, 0)
    trace = km.read_trace(frame.select("arrival_time", "talk_start", talk_end=ends))
    assert np.array_equal(
        np.delete(trace["duration"], [4, 49, 69]), np.delete(talks, [0, 5, 50, 70])
    )
    assert "3 of 200 rows" in notes(trace)


@pytest.mark.parametrize(("column", "unset"), [("talk_start", 0), ("talk_end", 2**32 - 1)])
def test_a_time_that_was_never_set_makes_no_duration_of_decades(calls, column, unset):
    frame, _, talks, _ = calls
    frame = frame[:, :3] + 1_700_000_000
    trace = km.read_trace(frame.with_columns(frame[column].scatter(range(0, 200, 20), unset)))
    assert trace["duration"].max() <= talks.max()
    assert trace["duration"].mean() == pytest.approx(talks.mean(), rel=0.05)
