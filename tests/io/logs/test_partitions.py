import numpy as np
import polars as pl
import pytest

import kronmap as km


@pytest.fixture
def frame(rng):
    start = np.datetime64("2024-03-01", "ms") + np.cumsum(rng.integers(1, 600_000, 900))
    return pl.DataFrame(
        {
            "start": start,
            "end": start + rng.integers(1, 9000, 900),
            "size": rng.integers(1, 999, 900),
            "class": rng.choice(["a", "b"], 900),
        }
    )


def write(folder, files):
    for name, part in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        part.write_parquet(folder / name)


def joined(parts):
    traces = parts.map(lambda trace: trace)
    assert list(map(len, traces)) == parts.rows
    return traces[0].names, np.vstack([trace.values for trace in traces])


def test_a_folder_as_spark_writes_it(tmp_path, frame):
    folder = tmp_path / "x.parquet"
    a, b = (frame.filter(pl.col("class") == key).drop("class") for key in "ab")
    files = {
        "class=a/part-0.parquet": a.clear(),
        "class=a/part-1.parquet": a[:200],
        "class=a/part-2.PARQUET": a[200:].cast({"size": pl.Int32}),
        "class=b/part-0.parquet": b,
        "_temporary/0/class=b/part-0.parquet": b,
        "class=b/.part-0.parquet": b,
    }
    write(folder, files)
    (folder / "_SUCCESS").touch()
    kinds = {"class": "category"}
    whole = km.read_trace(frame, kinds=kinds)
    assert np.array_equal(km.read_trace(folder, kinds=kinds).values, whole.values)
    names, values = joined(km.Partitions(folder, kinds=kinds))
    assert names == whole.names == ("gap", "size", "class", "duration")
    assert np.array_equal(values, whole.values)


def test_parts_are_put_in_order_and_only_overlaps_are_joined(tmp_path, frame):
    files = {
        "0": frame[600:],
        "1": frame[:300].reverse(),
        "2": frame[300:600:2],
        "3": frame[301:600:2],
    }
    write(tmp_path, {f"{name}.parquet": part for name, part in files.items()})
    parts = km.Partitions(tmp_path)
    assert parts.rows == [299, 300, 300]
    assert np.array_equal(joined(parts)[1], km.read_trace(frame).values)


@pytest.mark.filterwarnings("ignore:2 stray row")
def test_strays_are_found_across_parts(tmp_path, frame):
    early, late = (
        frame[:1].with_columns(pl.col("start", "end").dt.offset_by(by)) for by in ("-9y", "1y")
    )
    files = {"0": early, "1": pl.concat([frame[:400], late]), "2": frame[400:]}
    write(tmp_path, {f"{name}.parquet": part for name, part in files.items()})
    parts = km.Partitions(tmp_path)
    assert "2 stray row(s)" in " ".join(parts.notes)
    assert parts.rows == [399, 500]
    assert np.array_equal(joined(parts)[1], km.read_trace(frame).values)


@pytest.mark.filterwarnings("ignore:Column .fails_later. left out")
def test_a_column_is_judged_on_all_parts(tmp_path, frame):
    row = pl.int_range(900)
    frame = frame.with_columns(
        constant=1,
        varies_later=(row > 600) * pl.col("size"),
        fails_later=pl.when(row > 800).then(-1).otherwise("size"),
    )
    write(tmp_path, {f"{k}.parquet": part for k, part in enumerate(frame.iter_slices(300))})
    names, values = joined(km.Partitions(tmp_path))
    assert names == ("gap", "size", "varies_later", "duration")
    assert np.array_equal(values, km.read_trace(frame).values)


def test_decimal_times_have_exact_gaps_between_parts(tmp_path, rng):
    steps = rng.integers(1, 999, 600)
    frame = pl.DataFrame({"time": (1_700_000_000_000 + np.cumsum(steps)) / 1000})
    write(tmp_path, {f"{k}.parquet": part for k, part in enumerate(frame.iter_slices(150))})
    assert np.array_equal(joined(km.Partitions(tmp_path))[1][:, 0], steps[1:] / 1000)
