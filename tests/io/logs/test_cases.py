import numpy as np
import polars as pl
import pytest
from logs import dates, fewest_servers, notes, poisson

import kronmap as km

TICKETS = """ticket,state,opened_at,resolved_at
A,open,2026-03-02 08:00,
B,held,2026-03-02 08:10,2026-03-02 08:40
A,done,2026-03-02 08:00,2026-03-02 09:00
B,done,2026-03-02 08:10,2026-03-02 08:40
C,new,2026-03-02 09:00,?
C,open,2026-03-02 09:00,2026-03-02 11:00
C,done,2026-03-02 09:00,2026-03-02 12:00
"""
EVENTS = [("A", 0, "08:00"), ("B", 0, "08:10"), ("A", 1, "08:30"), ("C", 0, "09:00"),
          ("B", 1, "09:10"), ("C", 1, "10:30")]  # fmt: skip
JOBS = """{0}|Submit|Start|End|{1}
{2}|2026-03-02T09:00:00|2026-03-02T09:00:00|2026-03-02T09:01:00|{5}
{3}|2026-03-02T09:00:05|2026-03-02T09:00:05|2026-03-02T09:01:00|{6}
{4}|2026-03-02T09:02:00|2026-03-02T09:03:00|2026-03-02T09:03:30|{5}
{3}|2026-03-02T09:03:00|2026-03-02T09:03:00|2026-03-02T09:03:30|{6}
"""


@pytest.fixture
def log(rng):
    arrivals = poisson(rng, 600, 1).round(3)
    frame = pl.DataFrame({"time": dates(arrivals), "took_s": rng.exponential(8, 600).round(3)})
    return frame, np.column_stack([np.diff(arrivals), frame["took_s"][1:]])


def test_the_updates_of_a_ticket_are_one_request(read):
    assert read(TICKETS).values.tolist() == [[600, 1800], [3000, 10_800]]
    assert read(TICKETS, kinds={"state": "category"}).labels["state"] == ("done",)
    assert len(read(TICKETS, case=None)) == 6
    assert len(read(TICKETS.replace("ticket", "Vorgang"), case="Vorgang")) == 2


@pytest.mark.parametrize("key", ["case_id", "patient"])
@pytest.mark.parametrize(
    "words", [("arrive", "leave"), ("check in", "check out"), ("START", "END")]
)
def test_the_events_of_a_case_are_one_request(read, key, words):
    rows = "".join(f"{case},{words[k]},2026-03-02 {time}\n" for case, k, time in EVENTS)
    trace = read(f"{key},activity,timestamp\n{rows}")
    assert trace.names == ("gap", "duration")
    assert trace.values.tolist() == [[600, 3600], [3000, 5400]]


def test_events_with_any_names_and_with_a_clock_beside_the_date(read):
    rows = "".join(f"{case},{'xy'[k]},2026-03-02,{time}\n" for case, k, time in EVENTS)
    assert read(f"case,activity,date,time\n{rows}").values.tolist() == [[600, 3600], [3000, 5400]]


def test_the_work_starts_with_the_service_and_someone_may_come_back(rng):
    arrivals = np.arange(200) * 100 + rng.integers(0, 20, 200)
    wait, work = rng.integers(1, 40, (2, 200))
    events = {"queued": arrivals, "started": arrivals + wait, "finished": arrivals + wait + work}
    frames = [
        pl.DataFrame({"user_id": np.arange(200) % 7, "event": event, "time": dates(times)})
        for event, times in events.items()
    ]
    trace = km.read_trace(pl.concat(frames).sort("time"))
    assert np.array_equal(trace.values.T, [np.diff(arrivals), work[1:]])


def test_cases_that_the_log_cuts(read):
    rows = [("Z", 1, "07:50"), *EVENTS, ("D", 0, "10:40")]
    lines = "".join(f"{case},{('open', 'close')[k]},2026-03-02 {time}\n" for case, k, time in rows)
    trace = read(f"case_id,event,time\n{lines}")
    assert trace["gap"].tolist() == [600, 3000, 6000]
    assert trace["duration"][-1] in (3600, 5400)
    assert "only their end (first: line 2)" in notes(trace)


def test_xes(read):
    def event(name, time):
        return (
            f'<event><string key="concept:name" value="{name}"/>'
            f'<date key="time:timestamp" value="2026-03-02T{time}:00.000+01:00"/></event>'
        )

    cases = "".join(
        f'<trace><string key="concept:name" value="{case}"/><int key="items" value="{k + 2}"/>'
        + "".join(event("xy"[step], time) for own, step, time in EVENTS if own == case)
        + "</trace>"
        for k, case in enumerate("ABC")
    )
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<log xmlns="http://www.xes-standard.org/">'
    defaults = (
        '<global scope="event"><date key="time:timestamp" value="1970-01-01T00:00:00"/></global>'
    )
    trace = read(f"{head}{defaults}{cases}</log>", "t.xes")
    assert trace.names == ("gap", "case:items", "duration")
    assert trace.values.tolist() == [[600, 3, 3600], [3000, 4, 5400]]
    with pytest.raises(km.TraceError, match=r"cut off.*line 2"):
        read(head + cases, "t.xes")
    with pytest.raises(km.TraceError, match=r"root <results>.*--pattern"):
        read('<?xml version="1.0"?><results/>')
    with pytest.raises(km.TooLargeError, match="nesting"):
        read(head + "<list>" * 99)


@pytest.mark.parametrize("layout", ["in pairs", "the file twice"])
def test_a_row_that_is_repeated_with_its_id_counts_once(log, layout):
    frame, wanted = log
    frame = frame.with_columns(request_id=pl.format("r{}", pl.int_range(600)))
    twice = pl.concat([frame, frame])
    trace = km.read_trace(twice.sort("time") if layout == "in pairs" else twice)
    assert trace.values == pytest.approx(wanted)
    needed = fewest_servers(np.cumsum(wanted[:, 0]), wanted[:, 1], 1)
    assert (
        km.size_queue(trace, work="took_s", target=1, metric="wait", quantile=0.95).value == needed
    )


@pytest.mark.parametrize("key", ["user_id", "session_id", "client", "order_id", "case_id"])
def test_rows_with_work_of_their_own_are_requests(log, rng, key):
    frame, wanted = log
    more = {key: rng.integers(0, 150, 600), "action": rng.choice(["view", "buy"], 600)}
    assert km.read_trace(frame.with_columns(**more)).values == pytest.approx(wanted)


def test_the_items_of_a_batch_are_requests(log):
    frame = log[0].with_columns(
        pl.col("time").gather(pl.int_range(600) // 3), job_id=pl.int_range(600) // 3
    )
    assert len(km.read_trace(frame)) == 599


def test_a_case_is_in_use_while_any_of_its_steps_runs():
    steps = [
        ("a", 0, 9, 1),
        ("b", 5, 4, 2),
        ("b", 6, 1, 3),
        ("b", 20, 3, 4),
        ("c", 7, 2, 5),
        ("c", 8, 5, 6),
    ]
    frame = pl.DataFrame(steps, ["flow", "time", "took_s", "bytes"], orient="row")
    trace = km.read_trace(frame.with_columns(time=dates(frame["time"])), case="flow")
    assert trace.values == pytest.approx(np.array([[5, 7, 9], [2, 6, 11]]))


@pytest.mark.parametrize(
    "cells",
    [
        ("JobID", "x", "1234000_10", "1234000_10.+", "1234000_11", "a", "a"),
        ("JobID", "JobName", "12340000_10+", "12340000_10+", "12340000_11+", "run", "batch"),
        ("x", "JobName", "a", "a", "a", "run", "extern"),
        ("x", "Partition", "a", "a", "a", "main", ""),
    ],
)
def test_the_steps_of_a_job_are_left_out(read, cells):
    assert read(JOBS.format(*cells)).values.tolist() == [[120, 30]]


def test_where_keeps_some_rows(log):
    frame = log[0].with_columns(kind=pl.Series(["a", "b", "c"] * 200), status=pl.int_range(600) % 2)
    for where, rows in [({"kind": "a"}, 200), ({"Kind": ["a", "c"], "status": [1.0]}, 200)]:
        assert len(km.read_trace(frame, where=where)) == rows - 1
    with pytest.raises(km.TraceError, match=r"no row has 'd' in column 'kind'.*'a'"):
        km.read_trace(frame, where={"kind": "d"})


def test_a_folder_is_read_as_its_frame_is(log, tmp_path):
    frame = log[0].with_columns(ticket=pl.int_range(600), kind=pl.Series(["a", "b"] * 300))
    frame = pl.concat([frame, frame]).sort("time").rename({"time": "closed_at"})
    for k, part in enumerate(frame.iter_slices(400)):
        part.write_parquet(tmp_path / f"{k}.parquet")
    options = {"where": {"kind": "a"}, "zone": "Asia/Tokyo", "units": {"took_s": "ms"}}
    parts = km.Partitions(tmp_path, **options)
    whole = km.read_trace(frame, **options)
    assert np.array_equal(np.vstack(parts.map(np.asarray)), whole.values)
    assert len(whole) == 299
    assert km.fit(parts, regimes=1).model.units == whole.units == {"gap": "s", "took_s": "ms"}
