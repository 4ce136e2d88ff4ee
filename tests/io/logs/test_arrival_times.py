import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from logs import notes

import kronmap as km

START = np.datetime64("2024-03-01T08:00:00")


@pytest.fixture
def log(rng):
    """300 requests over five hours, at whole seconds, with their gaps."""
    seconds = np.cumsum(rng.integers(1, 120, 300))
    frame = pl.DataFrame(
        {"when": (START + seconds).astype("M8[ms]"), "size": rng.integers(1, 9999, 300)}
    )
    return frame, np.column_stack([np.diff(seconds), frame["size"][1:]])


def epoch(unit="s"):
    return pl.col("when").dt.epoch(unit)


@pytest.mark.parametrize("order", ["shuffled", "by server", "by end"])
@pytest.mark.parametrize(
    "time",
    [
        pl.col("when"),
        epoch().alias("timeStamp"),
        epoch().alias("c1"),
        (epoch() - 1709280000).alias("time"),
        (epoch() - 1709280000).cast(pl.Float64).alias("submit_time"),
    ],
    ids=range(5),
)
def test_rows_out_of_order_are_sorted(read, log, rng, time, order):
    frame, wanted = log
    keys = {
        "shuffled": rng.random(300),
        "by server": rng.integers(0, 4, 300),
        "by end": np.arange(300) + rng.exponential(2, 300),
    }
    rows = np.argsort(keys[order], kind="stable")
    trace = read(frame.select(time, "size")[rows].write_csv())
    assert np.array_equal(trace.values, wanted)
    assert f"{(rows != np.arange(300)).sum()} of 300 moved" in notes(trace)
    assert "newest" not in notes(trace)


def test_an_explicit_false_still_refuses_disorder(read):
    with pytest.raises(km.TraceError, match=r"line 5.*backwards.*--sort"):
        read("time,size\n0.5,1\n1.25,3\n4.0,4\n3.5,7\n9.75,8\n10.0,1\n", sort=False)


@settings(max_examples=150)
@given(
    st.lists(st.integers(0, 6) | st.integers(-(2**61), 2**61), min_size=4, max_size=60)
    | st.lists(st.integers(-99, 999).map(lambda ticks: ticks / 100), min_size=4, max_size=60)
    | st.lists(st.floats(-1e18, 1e18), min_size=4, max_size=60)
)
def test_sorting_is_stable_and_exact(ticks):
    frame = pl.DataFrame({"t": ticks, "row": range(len(ticks))})
    trace = km.read_trace(frame, ["row"], "t", keep_strays=True)
    assert trace.times.tolist() == sorted(ticks)[1:]
    if "reversed" not in notes(trace):
        assert trace["row"].tolist() == np.argsort(ticks, kind="stable")[1:].tolist()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("240301,23:59:30", "240302,0:00:10"),
        ("010324,23:59:30", "020324,0:00:10"),
        ("45352,23:59:30", "45353,0:00:10"),
        ("20240229,23:59:30", "20240301,00:00:10"),
        ("2024-03-01,23:59:30.250", "2024-03-02,00:00:10.250"),
        ("13/03/2024,11:59:30 PM", "14/03/2024,12:00:10 AM"),
        ("2024-03-01,10:00:00", "2024-03-01,10:00:40"),
    ],
)
def test_a_date_and_a_clock_are_joined(read, first, second):
    content = f"date,entry,size\n{first},5\n{second},7\n"
    options = {"dayfirst": True} if first.startswith("01") else {}
    assert read(content, **options).values.tolist() == [[40, 7]]
    assert read(content, time=("date", "entry"), **options).values.tolist() == [[40, 7]]


@pytest.mark.parametrize("form", ["%H%M%S", "%H:%M:%S"])
def test_a_clock_beside_its_own_date_and_not_a_birthday(read, log, rng, form):
    frame, wanted = log
    late = pl.col("when").dt.offset_by("14h")
    born = (np.datetime64("1980-01-01") + rng.integers(0, 9000, 300)).astype("M8[D]")
    written = frame.select(date=late.dt.date(), born=born, time=late.dt.strftime(form), size="size")
    assert np.array_equal(read(written.write_csv()).values, wanted)


def test_a_clock_alone_passes_midnight(read, log):
    frame, wanted = log
    trace = read(
        frame.with_columns(pl.col("when").dt.offset_by("14h").dt.strftime("%T")).write_csv()
    )
    assert np.array_equal(trace.values, wanted)
    assert "1 midnight" in notes(trace)


@pytest.mark.parametrize(("unit", "zeros"), [("s", 0), ("ms", 3), ("µs", 6), ("ns", 9)])
def test_epoch_numbers_keep_their_unit(read, unit, zeros):
    trace = read(f"timeStamp,elapsed\n{1700000214 * 10**zeros},567\n{1700000089 * 10**zeros},691\n")
    assert trace.values.tolist() == [[125 * 10**zeros, 567]]
    assert f"in {unit}," in trace.notes[0]


@pytest.mark.parametrize("name", ["time", "arrival", "c1", "request_time", "memory", "Open"])
def test_numbers_in_no_order_stay_amounts(read, rng, name):
    values = np.rint(1e9 * rng.gamma(2, size=200))
    assert np.array_equal(read(pl.DataFrame({name: values}).write_csv())[name], values)


@pytest.mark.parametrize(
    "form",
    [
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M%S%3f",
        "%Y%m%d %H:%M:%S",
        "%Y%m%dT%H%M%SZ",
        "%y/%m/%d %H:%M:%S",
        "%d.%m.%y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%a %b %e %H:%M:%S %Y",
        "%a %b %d %H:%M:%S CET %Y",
        "%a, %d %b %Y %H:%M:%S GMT",
        "[%d/%b/%Y:%H:%M:%S -0500]",
        "%Y-%m-%d %H:%M:%S,%3f",
        "%Y-%m-%d %H:%M:%S +0000 UTC",
    ],
)
def test_dates_as_programs_write_them(read, log, form):
    frame, wanted = log
    trace = read(
        frame.with_columns(pl.col("when").dt.offset_by("12d14h").dt.strftime(form)).write_csv()
    )
    assert np.array_equal(trace.values, wanted)
    assert str(trace.times[0]).startswith("2024-03-1")


def test_a_named_zone_shows_the_end_of_summer_time(read):
    stamps = ["01:50:00 EDT", "01:10:00 EST", "01:15:00 EST"]
    content = "time\n" + "".join(f"2024-11-03 {stamp}\n" for stamp in stamps)
    assert read(content)["gap"].tolist() == [1200, 300]


def test_a_guessed_year_is_said_and_can_be_overruled(read):
    content = "time\n24/03/01 10:00\n24/03/02 10:01\n24/03/02 10:05\n"
    assert read(content)["gap"].tolist() == [86460, 240]
    assert "--dayfirst" in notes(read(content))
    assert read(content, dayfirst=True)["gap"][0] == 365 * 86400 + 60
    assert "first" not in notes(read(content, yearfirst=True))


def test_the_earliest_time_that_makes_sense_is_the_arrival(log, rng):
    frame, wanted = log
    later = [
        frame["when"].to_numpy() + rng.integers(0, 900 * k, 300).astype("m8[s]") for k in (1, 2)
    ]
    joined = np.datetime64("2019-01-01", "ms") + rng.integers(0, 10**8, 300).astype("m8[s]")
    frame = frame.select(
        account_created=joined,
        day=pl.col("when").dt.date(),
        exported=pl.col("when").max(),
        b=np.maximum(*later),
        a=later[0],
        when="when",
        size="size",
    ).sort("b")
    assert np.array_equal(km.read_trace(frame).values[:, :2], wanted)


@pytest.mark.parametrize(
    "stray", ["2009-01-01 10:00:00", "1970-01-01 00:00:00", "2031-05-05 00:00:00"]
)
@pytest.mark.parametrize("time", [pl.col("when"), epoch()], ids=["dates", "epoch"])
def test_stray_dates_are_left_out_and_named(read, log, stray, time):
    frame, wanted = log
    strays = pl.DataFrame(
        {"when": [np.datetime64(stray, "ms").item()] * 2, "size": [1, 2]}, frame.schema
    )
    content = pl.concat([frame[:100], strays, frame[100:]]).with_columns(time).write_csv()
    assert np.array_equal(read(content).values, wanted)
    assert "2 stray row(s)" in notes(read(content))
    assert "line 102" in notes(read(content))
    assert len(read(content, keep_strays=True)) == 301


@pytest.mark.parametrize("unset", ["1970-01-01T00:00:00", "0001-01-01T00:00:00", "Unknown"])
def test_a_date_that_was_never_set_may_fill_many_rows(read, log, unset):
    frame, wanted = log
    assert np.array_equal(read(frame.write_csv() + f"{unset},5\n" * 40).values, wanted)


@pytest.mark.parametrize("pause", ["14h", "3d", "4d12h"])
def test_a_night_or_a_holiday_is_no_stray_date(log, pause):
    frame, _ = log
    before = frame[:2].with_columns(pl.col("when").dt.offset_by(f"-{pause}"))
    assert len(km.read_trace(pl.concat([before, frame[2:]]))) == 299


def test_two_weeks_off_after_a_few_rows_of_a_long_log(rng):
    days = np.append([0, 0.01], 14 + np.cumsum(rng.exponential(0.01, 3000)))
    frame = pl.DataFrame({"when": START + np.rint(days * 86400e3).astype("m8[ms]")})
    assert len(km.read_trace(frame)) == 3001


def test_real_stamps_win_over_a_column_that_is_only_called_gap(log, rng):
    frame, wanted = log
    angles = rng.integers(20, 100, 300)
    trace = km.read_trace(frame.with_columns(gap=angles))
    assert trace.names == ("gap", "size", "gap_2")
    assert np.array_equal(trace.values, np.column_stack([wanted, angles[1:]]))
    assert np.array_equal(km.read_trace(frame.with_columns(gap=angles), time=None)["gap"], angles)


@pytest.mark.parametrize("unit", [1, 1000, 1 / 60])
def test_gaps_that_agree_with_the_stamps_are_kept_as_they_are(log, unit):
    frame, wanted = log
    gaps = np.round(unit * np.append(9, wanted[:, 0]), 2)
    trace = km.read_trace(frame.with_columns(gap=gaps))
    assert trace.names == ("size", "gap")
    assert np.array_equal(trace["gap"], gaps)
    assert np.array_equal(trace.times, frame["when"])


@pytest.mark.parametrize("kind", ["holes", "jitter", "hosts", "shuffled", "epoch", "months"])
def test_evenly_spaced_rows_are_not_arrivals(rng, kind):
    seconds = 300 * np.delete(np.arange(200), [17, 18, 90, 150])
    seconds = {
        "jitter": seconds + rng.integers(0, 2, 196),
        "hosts": np.repeat(seconds, 3),
        "shuffled": rng.permutation(seconds),
        "months": (np.datetime64("2000-01") + np.arange(99) - START).astype(int),
    }.get(kind, seconds)
    times = seconds + 1709280000 if kind == "epoch" else (START + seconds).astype("M8[ms]")
    values = rng.poisson(60, len(seconds))
    frame = pl.DataFrame({"timestamp": times, "value": values, "sent": np.cumsum(values)})
    trace = km.read_trace(frame)
    assert "gap" not in trace.names
    assert np.array_equal(trace["value"], values)
    assert "not arrivals" in notes(trace)
    assert "--counts" in notes(trace)


@pytest.mark.parametrize("rate", [0.3, 1, 2, 5, 200])
def test_random_arrivals_on_a_coarse_clock_are_arrivals(rng, rate):
    seconds = np.cumsum(rng.exponential(1 / rate, 100_000)).astype(int)
    trace = km.read_trace(pl.DataFrame({"time": (START + seconds).astype("M8[ms]")}))
    assert np.array_equal(trace["gap"], np.diff(seconds))


def test_a_year_a_month_a_day_and_so_on_in_columns_of_their_own(log):
    frame, wanted = log
    parts = ["year", "month", "day", "hour", "minute", "second"]
    frame = frame.select(
        *(getattr(pl.col("when").dt, part)().alias(part) for part in parts), "size"
    )
    assert np.array_equal(km.read_trace(frame).values, wanted)
    assert np.array_equal(km.read_trace(frame, time=parts).values, wanted)


def test_dates_without_a_year_pass_new_year(read):
    trace = read("time,x\nDec 31 23:59:30,1\nJan  1 00:00:10,5\nJan  1 00:01:00,2\n")
    assert trace["gap"].tolist() == [40, 50]
    assert "no year" in notes(trace)


@pytest.mark.parametrize("kind", ["whole", "decimals", "finer later", "doubles"])
def test_long_logs_sort_as_numpy_does(rng, kind):
    ticks = rng.integers(0, 10**6, 300_000)
    times = {
        "whole": ticks,
        "decimals": ticks / 1000,
        "finer later": ticks / 1000 + 1e-5 * (np.arange(300_000) == 250_000),
        "doubles": np.sqrt(ticks),
    }[kind]
    trace = km.read_trace(pl.DataFrame({"t": times, "row": np.arange(300_000)}), ["row"], "t")
    assert np.array_equal(trace["row"], np.argsort(times, kind="stable")[1:])
    assert trace["gap"] == pytest.approx(np.diff(np.sort(times)), abs=1e-12)
