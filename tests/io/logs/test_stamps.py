import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logs import START, access_line, dates, fewest_servers, notes, poisson, seconds, waits

import kronmap as km
from kronmap.traces.resolution import dithered

P95 = {"metric": "wait", "quantile": 0.95}


@pytest.fixture
def busy(rng):
    """100 requests a second of 50 ms each, stamped to whole seconds, and their true arrivals."""
    arrivals = poisson(rng, 20_000, 0.01)
    work = rng.exponential(50, 20_000)
    return pl.DataFrame({"time": dates(arrivals, "s"), "latency_ms": work}), arrivals


@pytest.fixture
def bursts(rng):
    """Bursts of 30 requests in 3 s, each of about 20 s."""
    arrivals = np.sort(poisson(rng, 60, 600)[:, None] + 3 * rng.random((60, 30)), axis=None)
    return arrivals, rng.gamma(4, 5, len(arrivals)).round(3)


def test_arrivals_lie_somewhere_within_their_second(busy):
    frame, arrivals = busy
    trace = km.read_trace(frame)
    wanted = fewest_servers(arrivals, frame["latency_ms"] / 1000, 0.05)
    sizings = [km.size_queue(trace, work="latency_ms", target=0.05, **P95) for _ in range(2)]
    assert sizings[0].value == wanted == 7
    assert sizings[0].achieved == sizings[1].achieved
    assert set(trace["gap"]) == {0, 1}
    assert "Nothing is known of shorter bursts" in notes(trace)


def test_a_fit_and_its_samples_do_not_keep_the_steps_of_the_clock(busy):
    trace = km.read_trace(busy[0])
    fit = km.fit(trace, work="latency_ms", regimes=2)
    gaps = fit.model.generate(20_000, rng=0)["gap"]
    assert gaps.min() > 0
    assert gaps.std() / gaps.mean() == pytest.approx(1, abs=0.05)
    waits = km.workload_queue(fit, work="latency_ms", servers=7, customers=10**6, rng=0).wait
    assert waits.sf(0.05) == pytest.approx(0.324 * np.exp(-2), rel=0.25)  # By Erlang C.
    assert fit.model.resolution == 1
    assert any("shorter bursts" in warning for warning in fit.warnings)
    assert np.isfinite(fit.model.loglik(trace))


def test_a_resolution_of_zero_makes_equal_stamps_batches(busy):
    frame, arrivals = busy
    found = km.workload_queue(km.read_trace(frame, resolution=0), work="latency_ms", servers=9)
    wanted = waits(np.floor(arrivals[1:]), frame["latency_ms"][1:] / 1000, 9)
    assert found.wait.mean() == pytest.approx(wanted.mean())
    assert km.read_trace(frame, resolution="2s").resolution == 2


@pytest.mark.parametrize(("gap", "unit", "copies"), [(60, "s", 1), (1, "us", 3), (0.1, "ms", 1)])
def test_fine_stamps_keep_their_answers(rng, gap, unit, copies):
    times = dates(np.repeat(poisson(rng, 3000, gap), copies), unit)
    work = rng.exponential(2 * gap, len(times))
    trace = km.read_trace(pl.DataFrame({"time": times, "work_s": work}))
    wanted = waits(np.cumsum(trace["gap"]), work[1:], 8)
    assert km.workload_queue(trace, work="work_s", servers=8).wait.mean() == pytest.approx(
        wanted.mean()
    )


@pytest.mark.parametrize(("unit", "step"), [("m", 60), ("h", 3600), ("D", 86400)])
def test_the_step_of_the_clock(rng, unit, step):
    assert km.read_trace(dates(poisson(rng, 2000, step / 3), unit)).resolution == step


def test_whole_seconds_that_are_written_as_milliseconds(busy):
    trace = km.read_trace(busy[0].with_columns(pl.col("time").dt.epoch("ms")))
    assert (trace.units["gap"], trace.resolution) == ("ms", 1000)


@given(st.lists(st.sampled_from([0, 0, 0.3, 1, 5]), min_size=1, max_size=40))
def test_each_arrival_stays_within_its_step(gaps):
    times = np.cumsum(gaps)
    rows = np.column_stack([gaps, np.arange(len(gaps))])
    exact = dithered(km.Trace(rows, ["gap", "row"], times=times, resolution=1)).trace
    delays = exact.times - times[exact["row"].astype(int)]
    assert ((delays >= 0) & (delays < 1)).all()
    assert np.diff(exact.times) == pytest.approx(exact["gap"][1:], abs=1e-12)


def test_a_window_of_a_coarse_log_is_replayed_within_it(busy):
    trace = km.read_trace(busy[0])
    cut = START + np.timedelta64(100, "s")
    parts = trace.between(None, cut), trace.between(cut)
    means = [
        km.workload_queue(own, work="latency_ms", servers=7).wait.mean() for own in (trace, *parts)
    ]
    assert np.average(means[1:], weights=list(map(len, parts))) == pytest.approx(means[0])


@pytest.mark.parametrize("server", ["nginx", "Apache", "Apache in ms", "nginx with starts"])
def test_a_server_writes_its_lines_as_requests_end(read, bursts, server):
    arrivals, work = bursts
    stamps = dates(arrivals + work if server == "nginx" else arrivals)
    form = {"Apache": lambda x: f" {1e6 * x:.0f}", "Apache in ms": lambda x: f" {1e3 * x:.0f}"}
    tail = form.get(server, lambda x: f" {x:.3f}")
    lines = (access_line(stamps[k], tail(work[k])) for k in np.argsort(arrivals + work).tolist())
    trace = read("".join(lines), "access.log")
    assert seconds(trace, "response_time").mean() == pytest.approx(work.mean(), rel=0.01)
    assert km.size_queue(trace, work="response_time", target=2, **P95).value == pytest.approx(
        fewest_servers(arrivals, work, 2), abs=1
    )


@pytest.mark.parametrize(
    ("name", "order", "options"),
    [
        ("completed_at", "end", {}),
        ("timestamp", "arrival", {}),
        ("timestamp", "end", {"stamps": "end"}),
    ],
)
def test_ends_are_told_by_the_name_the_order_or_the_user(bursts, name, order, options):
    arrivals, work = bursts
    frame = pl.DataFrame({name: dates(arrivals + work), "took_ms": 1000 * work})
    frame = frame.sort(name) if order == "end" else frame
    assert km.read_trace(frame, **options)["gap"] == pytest.approx(np.diff(arrivals), abs=1e-5)
    as_starts = km.read_trace(frame, stamps="start")["gap"]
    assert as_starts == pytest.approx(np.diff(np.sort(arrivals + work)), abs=1e-5)


def test_a_wait_beside_the_service_is_subtracted_too(bursts, rng):
    arrivals, work = bursts
    wait = rng.exponential(9, len(work))
    frame = pl.DataFrame({"end": dates(arrivals + wait + work), "wait_s": wait, "service_s": work})
    assert km.read_trace(frame)["gap"] == pytest.approx(np.diff(arrivals), abs=1e-5)


def test_the_order_of_the_lines_tells_a_unit(bursts):
    arrivals, work = bursts
    frame = pl.DataFrame({"timestamp": dates(arrivals), "elapsed": np.rint(1000 * work)})
    assert km.read_trace(frame[np.argsort(arrivals + work)]).units["elapsed"] == "ms"
    assert "elapsed" not in km.read_trace(frame).units


def test_ends_need_a_duration(bursts):
    with pytest.raises(km.TraceError, match="needs a duration"):
        km.read_trace(dates(bursts[0]), stamps="end")
    with pytest.raises(km.TraceError, match="'start' or 'end'"):
        km.read_trace(dates(bursts[0]), stamps="middle")


@pytest.mark.parametrize(
    "columns", ["Submit|Start|End", "JobID|Submit|Elapsed", "created|finished"]
)
def test_jobs_from_before_the_window_do_not_lengthen_it(read, rng, columns):
    submitted = np.append(np.sort(-14 * 86400 * rng.random(100)), poisson(rng, 5000, 120))
    started = submitted.clip(0) + rng.exponential(300, 5100)
    run = rng.integers(1, 3000, 5100)
    known = {
        "JobID": np.arange(5100) + 7000,
        "Submit": dates(submitted, "s"),
        "Start": dates(started, "s"),
        "End": dates(started + run, "s"),
        "Elapsed": [f"00:{length // 60:02}:{length % 60:02}" for length in run],
    }
    known |= {"created": known["Submit"], "finished": known["End"]}
    content = pl.DataFrame({name: known[name] for name in columns.split("|")}).write_csv(
        separator="|"
    )
    assert read(content)["gap"].mean() == pytest.approx(120, rel=0.05)
    assert len(read(content)) == pytest.approx(4999, abs=3)
    assert len(read(content, keep_strays=True)) == 5099


def test_a_slow_start_is_kept(rng):
    arrivals = np.append(np.sort(-3 * 86400 * rng.random(100)), poisson(rng, 5000, 120))
    ends = arrivals + rng.exponential(900, 5100)
    assert len(km.read_trace(pl.DataFrame({"start": dates(arrivals), "end": dates(ends)}))) == 5099


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S+01:00[Europe/Paris]",
        "%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)",
        "%b %-d, %Y @ %H:%M:%S%.3f",
        "%B %-dnd %Y, %H:%M:%S%.3f",
    ],
)
def test_dates_of_java_javascript_and_kibana(read, form):
    trace = read(pl.DataFrame({"when": dates([0, 7, 10, 30]).dt.strftime(form)}).write_csv())
    assert trace["gap"].tolist() == [7, 3, 20]
    assert len(trace.during(hours=(8, 9))) == 3


@pytest.mark.parametrize("numbers", [1, 150, 299])
def test_stamps_that_change_from_numbers_to_dates(read, rng, numbers):
    times = dates(poisson(rng, 300, 5), "ms")
    cells = [f"{ms / 1000}" for ms in times.dt.epoch("ms")[:numbers]]
    cells += [f'"{text}"' for text in times.dt.strftime("%FT%T%.3fZ")[numbers:]]
    trace = read("".join(f'{{"ts": {cell}}}\n' for cell in cells))
    assert np.array_equal(trace.times, times[1:])
