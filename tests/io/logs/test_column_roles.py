import decimal

import numpy as np
import polars as pl
import pytest
from logs import notes

import kronmap as km


@pytest.fixture
def frame(rng):
    return pl.DataFrame(
        {"time": np.cumsum(rng.integers(1, 99, 200)), "size": rng.integers(1, 9999, 200)}
    )


@pytest.fixture
def awkward(frame, rng):
    numbers = pl.Series(rng.integers(1, 500, 200))
    return frame.with_columns(
        constant=7,
        refund=numbers.clone().scatter(range(10, 200), -3),
        empty=pl.lit(None, pl.Float64),
        cap=numbers.cast(pl.String).scatter(range(20, 200, 5), "UNLIMITED"),
        overflow=numbers.cast(pl.Float64).scatter(range(30, 200), np.inf),
    )


def test_no_unasked_column_stops_a_fit(read, awkward):
    trace = read(awkward.write_csv())
    assert trace.names == ("gap", "size")
    assert len(trace) == 199
    for name in awkward.columns[2:]:
        assert f"{name!r} left out" in notes(trace)


def test_all_asked_columns_that_cannot_be_used_are_named_at_once(read, awkward):
    with pytest.raises(km.TraceError) as raised:
        read(awkward.write_csv(), columns=["size", "refund", "empty", "cap", "overflow", "sizes"])
    lines = str(raised.value).splitlines()
    assert len(lines) == 5
    assert "Did you mean 'size'" in lines[0]
    assert "line 12, column 'refund': -3 is negative. Correct it" in lines[1]
    assert "line 22, column 'cap': 'UNLIMITED' is not a number" in lines[3]


@pytest.mark.filterwarnings("ignore:Column .* left out")
def test_a_constant_that_is_asked_for_is_kept(awkward):
    assert set(km.read_trace(awkward, ["constant"])["constant"]) == {7}
    assert km.workload_queue(awkward, work="constant").sojourn.ppf(0.01) == pytest.approx(7)


def test_a_fit_names_all_its_constant_columns(rng):
    with pytest.raises(km.TraceError, match=r"(?s)'c2' is constant.*'c3' is constant"):
        km.fit(np.column_stack([rng.random(99), np.ones((99, 2))]))


@pytest.mark.parametrize("time", ["time", "gap"])
def test_blanks_in_an_optional_column_cost_no_arrival(read, frame, time):
    frame = frame.with_columns(extra=frame["size"].reverse().scatter(range(0, 200, 4), None))
    frame = frame.with_columns(pl.col("time").diff().fill_null(1)) if time == "gap" else frame
    content = frame.rename({"time": time}).write_csv()
    assert np.array_equal(read(content).values, read(content, exclude=["extra"]).values)
    assert len(read(content)) >= 199
    assert len(read(content, kinds={"extra": "continuous"})) == len(read(content))


def test_a_few_blanks_are_filled_and_keep_the_distribution(frame):
    sizes = frame["size"].clone().scatter(range(5, 200, 13), None)
    with pytest.warns(km.KronmapWarning, match="15 of 200 rows"):
        trace = km.read_trace(frame.with_columns(sizes))
    known = sizes.is_not_null().to_numpy()[1:]
    assert np.array_equal(trace["size"][known], sizes[1:].drop_nulls())
    assert trace["size"].mean() == pytest.approx(sizes[1:].mean(), rel=0.002)


@pytest.mark.parametrize(
    "name",
    ["uid", "GID", "JobID", "userid", "id_group", "PULocationID", "lbn", "block_address", "offset",
     "responseCode", "statuscode", "pickup_zone", "zip", "dst_port", "user", "Unique Key",
     "ticket_number", "start_lat", "hour", "bikeid", "Zipcode of Incident",
     "__index_level_0__"],
)  # fmt: skip
def test_identifiers_addresses_and_codes_are_not_amounts(frame, rng, name):
    frame = frame.with_columns(pl.Series(name, rng.integers(1, 400, 200)))
    assert km.read_trace(frame).names == ("gap", "size")
    assert km.read_trace(frame, kinds={name: "continuous"}).names == ("gap", "size", name)


@pytest.mark.parametrize(
    "name",
    ["paid", "grid", "valid", "gpu_num", "num_users", "bytes_to_server", "block_size", "allThreads",
     "cost_per_user", "ReqNodes", "time_ms", "start_time", "cold_start_time", "received", "MID",
     "Number of Alarms", "hybrid"],
)  # fmt: skip
def test_names_that_only_look_so_stay_amounts(frame, rng, name):
    frame = frame.with_columns(pl.Series(name, rng.integers(1, 400, 200)))
    assert km.read_trace(frame).names == ("gap", "size", name)


def test_codes_are_also_known_by_their_values(read, frame, rng):
    frame = frame.with_columns(
        a=rng.choice([200, 304, 404], 200),
        b=rng.permutation(200) + 5000,
        c=pl.Series([f"10.0.{k % 7}.{k}" for k in range(200)]),
        d=pl.Series([f"192.168.100.{100 + k % 99}" for k in range(200)]),
        e=rng.choice([100, 200, 500], 200),
        f=4096 * rng.integers(0, 2**24, 200),
    )
    assert read(frame.write_csv(include_header=False)).names == ("gap", "c2", "c7")


def test_a_number_with_two_readings_names_the_option(read):
    content = "time;size\n1;3.180\n4;110\n5;7.433\n9;1.200\n"
    assert "--decimal" in notes(read(content))
    assert read(content, decimal=",")["size"].tolist() == [110, 7433, 1200]


def test_typed_columns_are_kept_exactly(read, tmp_path):
    clocks = pl.Series([10**9 + 1, 2 * 10**9 + 250, 5 * 10**9]).cast(pl.Time)
    prices = [decimal.Decimal(text) for text in ("1.250", "2.125", "3.500")]
    wide = pl.Series([5, 2**70, 7], dtype=pl.Int128)
    frame = pl.DataFrame({"time": clocks, "price": prices, "wide": wide, "tags": [[1], [2], []]})
    frame.write_parquet(tmp_path / "t.parquet")
    wanted = [[1.000000249, 2.125, 2.0**70], [2.99999975, 3.5, 7]]
    with pytest.warns(km.KronmapWarning, match="'tags' left out"):
        assert km.read_trace(tmp_path / "t.parquet", decimal=",").values.tolist() == wanted
    assert read('{"x": 1.250}\n{"x": 2.125}\n', decimal=",")["x"].tolist() == [1.25, 2.125]


@pytest.mark.parametrize(
    "kind", ["floats", "named", "epoch", "periods", "deltas", "zoned", "levels"]
)
def test_a_pandas_index_holds_the_times(kind):
    pd = pytest.importorskip("pandas")
    seconds = np.array([0, 3, 4, 10, 12])
    dates = pd.Timestamp("2024-03-01") + pd.to_timedelta(seconds, "s")
    index = {
        "floats": pd.Index(seconds + 0.25),
        "named": pd.Index(seconds, name="t"),
        "epoch": pd.Index(seconds + 1_700_000_000),
        "periods": dates.to_period("s"),
        "deltas": pd.to_timedelta(seconds, "s"),
        "zoned": dates.tz_localize("UTC"),
        "levels": pd.MultiIndex.from_arrays([list("ababa"), dates]),
    }
    sizes = pd.array([2.125, 1.5, 4.25, 1.125, 5.5], "Float64")
    trace = km.read_trace(pd.DataFrame({"size": sizes}, index[kind]), decimal=",")
    assert trace.values.tolist() == [[3, 1.5], [1, 4.25], [6, 1.125], [2, 5.5]]


def test_what_a_filter_leaves_of_row_numbers_is_no_time(rng):
    whole = pytest.importorskip("pandas").DataFrame({"x": rng.random(99)})
    assert km.read_trace(whole[whole["x"] > 0.5]).names == ("x",)


def test_one_columns_decimal_mark_settles_the_others(read):
    rows = [(1, "57,051", "1.5"), (4, "40,514", "2.25"), (5, "99,663", "7.5"), (9, "1,200", "3")]
    english = pl.DataFrame(rows, ["time", "size", "cost"], orient="row")
    german = english.with_columns(pl.col("size", "cost").str.replace_many({",": ".", ".": ","}))
    for frame in (english, german):
        assert km.read_trace(frame)["size"].tolist() == [40_514, 99_663, 1_200]
        assert read(frame.write_csv(separator="\t"))["size"].tolist() == [40_514, 99_663, 1_200]


@pytest.mark.parametrize("line", ["Total,123456", "inf,7", ",$"])
def test_a_row_without_a_time_spoils_no_column(read, frame, line):
    trace = read(frame.write_csv() + line + "\n")
    assert np.array_equal(trace.values, read(frame.write_csv()).values)
    assert "line 202" in notes(trace)


def test_a_category_of_257_numbers_is_refused(read):
    lines = "".join(f"{1 + k % 7},{k % 257}\n" for k in range(1028))
    with pytest.raises(km.TraceError, match="may have 256"):
        read(f"gap,user\n{lines}", kinds={"user": "category"})
