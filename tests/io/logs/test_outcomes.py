"""Requests that were not served, and logs that do not show the demand."""

import heapq

import numpy as np
import polars as pl
import pytest
from logs import dates, notes, poisson, waits

import kronmap as km


@pytest.fixture
def calls(rng):
    gave_up = rng.random(2000) < 0.2
    frame = pl.DataFrame(
        {
            "time": dates(poisson(rng, 2000, 60)),
            "talk_time": np.where(gave_up, 0, rng.exponential(200, 2000).round() + 1),
        }
    )
    return frame, gave_up


@pytest.mark.parametrize(
    ("name", "words"),
    [("outcome", ("AGENT", "HANG")), ("Result", ("Answered", "Abandoned")), ("abandoned", (0, 1)),
     ("Answered (Y/N)", ("Y", "N"))],
)  # fmt: skip
def test_a_caller_who_gave_up_is_demand(calls, name, words):
    frame, gave_up = calls
    with pytest.warns(km.KronmapWarning, match=f"{gave_up[1:].sum()} request.s. gave up"):
        trace = km.read_trace(
            frame.with_columns(pl.Series(name, np.take(words, gave_up))), ["talk_time"]
        )
    served = frame["talk_time"][1:].filter(~gave_up[1:])
    assert np.array_equal(trace["talk_time"][~gave_up[1:]], served)
    assert trace["talk_time"].mean() == pytest.approx(served.mean(), rel=0.002)


def test_a_caller_who_never_joined_the_queue_is_none(read, calls, rng):
    frame, gave_up = calls
    wait = rng.integers(0, 5, 2000)
    trace = read(
        frame.with_columns(q_time=wait, outcome=np.where(gave_up, "HANG", "OK")).write_csv()
    )
    assert np.array_equal(trace["talk_time"] == 0, (gave_up & (wait == 0))[1:])
    assert np.array_equal(trace["q_time"], wait[1:])


@pytest.mark.parametrize("state", [True, False])
def test_a_job_that_never_started_ran_for_no_time(read, rng, state):
    submitted = np.cumsum(rng.integers(1, 99, 200))
    run = rng.integers(1, 999, 200) * (np.arange(200) % 3 > 0)
    frame = pl.DataFrame(
        {
            "Submit": dates(submitted),
            "Start": dates(submitted + 5),
            "End": dates(submitted + 5 + run),
        }
    )
    frame = frame.with_columns(frame["Start"].set(pl.Series(run == 0), None))
    if state:
        frame = frame.with_columns(State=np.where(run == 0, "CANCELLED by 7", "COMPLETED"))
    assert np.array_equal(read(frame.write_csv(null_value="None"))["duration"], run[1:])


def load_test(rng, think):
    """200 threads, each of which waits for its last answer from 8 servers, and then thinks."""
    ready = [(rng.random(), thread) for thread in range(200)]
    heapq.heapify(ready)
    free = [0.0] * 8
    rows = []
    for _ in range(8000):
        time, thread = heapq.heappop(ready)
        end = max(time, free[0]) + rng.exponential(0.05)
        heapq.heapreplace(free, end)
        heapq.heappush(ready, (end + think(), thread))
        rows.append((1_772_438_400_000 + round(1000 * time), round(1000 * (end - time)), thread))
    return pl.DataFrame(rows, ["timeStamp", "elapsed", "thread"], orient="row")


@pytest.mark.parametrize(
    ("name", "think"),
    [("threadName", "random"), ("user", "random"), ("thread", "fixed"), ("x", "none")],
)
def test_a_load_test_with_fixed_users_is_named(rng, name, think):
    pause = {"random": lambda: rng.exponential(1), "fixed": lambda: 0.5, "none": lambda: 0}[think]
    trace = km.read_trace(load_test(rng, pause).rename({"thread": name}), ["elapsed"])
    assert "load generator and not the demand" in trace.notes[0]
    with pytest.warns(km.KronmapWarning, match="fixed number of users"):
        km.workload_queue(trace, work="elapsed", servers=300)


@pytest.mark.parametrize("load", [3, 60, 170])
@pytest.mark.parametrize("name", ["thread", "user"])
def test_open_traffic_is_no_load_test(rng, name, load):
    arrivals, work = poisson(rng, 9000, 0.01), rng.exponential(load / 100, 9000)
    free = [(0.0, thread) for thread in range(250)]
    threads = [heapq.heapreplace(free, (end, free[0][1]))[1] for end in arrivals + work]
    who = threads if name == "thread" else rng.integers(0, 250, 9000)
    frame = pl.DataFrame({"time": dates(arrivals), "took_s": work, name: who})
    assert "load test" not in notes(km.read_trace(frame))


@pytest.mark.parametrize("shown_by", ["queue_time", "start"])
def test_work_that_holds_the_wait_is_named(rng, shown_by):
    arrivals, work = poisson(rng, 3000, 1), rng.exponential(1.6, 3000)
    wait = waits(arrivals, work, 2)
    frame = pl.DataFrame({"arrival": dates(arrivals), "latency": wait + work, "service": work})
    more = {"start": dates(arrivals + wait), "end": dates(arrivals + wait + work)}
    trace = km.read_trace(frame.with_columns(**(more if shown_by == "start" else {shown_by: wait})))
    with pytest.warns(km.KronmapWarning, match="'latency' holds the wait"):
        km.workload_queue(trace, work="latency", servers=9)
    assert km.workload_queue(trace, work="service", servers=2).wait.mean() == pytest.approx(
        wait.mean(), rel=0.01
    )
