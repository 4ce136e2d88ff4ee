"""Reading long CSV files, beside Polars reading the same columns with the same threads."""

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
    return table(header, rows)
