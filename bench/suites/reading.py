"""Reading long CSV and JSON files, beside Polars reading the same with the same threads."""

import tempfile
from functools import partial

import numpy as np
import polars as pl
from measuring import alone, peak_megabytes, table

import kronmap as km
from kronmap.linalg.benchmark import median_times

SIZES = 10**6, 10**7
REPEATS = 5


def frames(rows):
    frame = km.example_trace(rows).to_polars()
    dates = frame.drop("gap")
    seconds = dates.with_columns(time=frame["gap"].cum_sum().round(6))
    epoch = dates.with_columns(pl.col("time").dt.epoch("ms"))
    by_end = (seconds["time"] + 50 * seconds["service"]).arg_sort()
    shuffled = np.random.default_rng(0).permutation(rows)
    yield "gaps", frame.drop("time")
    for name, ordered in {"dates": dates, "seconds": seconds, "epoch ms": epoch}.items():
        yield name, ordered
        yield f"{name}, in order of their ends", ordered[by_end]
        yield f"{name}, shuffled", ordered[shuffled]


def with_polars(path, has_dates):
    scan = pl.scan_csv(path)
    if has_dates:  # Its quickest way.
        dates = pl.col("time").str.to_datetime("%Y-%m-%dT%H:%M:%S%.f", cache=False)
        scan = scan.with_columns(dates)
    return scan.collect(engine="streaming")


def race(path, has_dates):
    return median_times(
        [partial(km.read_trace, path), partial(with_polars, path, has_dates)], REPEATS
    )


def memory_before(path):
    km.read_trace(km.example_trace(100).to_polars())  # Loads the libraries.
    before = peak_megabytes()
    km.read_trace(path)
    return (before,)


def measured(rows):
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames(rows):
            frame.write_csv(path := f"{folder}/t.csv")
            ours, theirs, _ = alone(race, path, name.startswith("dates"))
            before, after = alone(memory_before, path)
            yield name, (ours, theirs, after - before)


def nested_records(rows):
    """Return requests as a web server logs them, with fields up to three deep."""
    frame = km.example_trace(rows).to_polars().with_row_index()
    address = pl.format("10.0.{}.{}", pl.col("index") % 251, pl.col("index") % 241)
    return frame.select(
        time=pl.col("time").dt.to_string("%Y-%m-%dT%H:%M:%S%.6fZ"),
        request=pl.struct(
            method=pl.lit("GET"),
            path=pl.format("/items/{}", pl.col("index") % 997),
            client=pl.struct(address=address, port=pl.col("index") % 50_000),
        ),
        response=pl.struct(
            status=200, bytes=pl.col("bytes").round(), took_ms=1e3 * pl.col("service")
        ),
    )


def json_race(path, is_lines):
    reader = pl.read_ndjson if is_lines else pl.read_json
    return median_times([partial(km.read_trace, path), partial(reader, path)], REPEATS)


def json_rows():
    records = nested_records(SIZES[0])
    with tempfile.TemporaryDirectory() as folder:
        records.write_ndjson(f"{folder}/JSON Lines")
        records.write_json(f"{folder}/one list")
        wrapped = records.select(data=pl.struct(items=pl.struct(pl.all()).implode()))
        wrapped.write_ndjson(f"{folder}/a list within objects")
        for name in ("JSON Lines", "one list", "a list within objects"):
            ours, theirs, _ = alone(json_race, f"{folder}/{name}", name == "JSON Lines")
            yield [name, ours, ours / theirs]


def run():
    short, long = (dict(measured(rows)) for rows in SIZES)
    header = [
        "times",
        "seconds",
        "our time / Polars'",
        "MB",
        "time, 10^7 / 10^6",
        "MB, 10^7 / 10^6",
    ]
    rows = [
        [name, ours, ours / theirs, memory, ours / short[name][0], memory / short[name][2]]
        for name, (ours, theirs, memory) in long.items()
    ]
    return table(header, rows) + "\n" + table(["10^6 nested records", *header[1:3]], json_rows())
