"""EM over partitions on a local Dask cluster."""

import os
import pickle
import tempfile
from functools import partial

import numpy as np
from measuring import alone, table, timed

import kronmap as km
from kronmap.fitting.traces.em.first_branches import column_shape
from kronmap.fitting.traces.em.run import EMRun, maximise
from kronmap.fitting.traces.em.starts import Labelling, start
from kronmap.fitting.traces.partitioned_data import PartitionedData

PART = 250_000


def cluster(workers, **options):
    from distributed import Client

    threads = dict.fromkeys(["NUMBA_NUM_THREADS", "POLARS_MAX_THREADS"], "1")
    return Client(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        env=threads,
        **options,
    )


def write(folder, parts):
    for i in range(parts):
        km.example_trace(PART, rng=i % 40).to_polars().drop("time").write_parquet(
            f"{folder}/{i}.parquet", compression="lz4"
        )


def one_pass(folder, workers):
    with cluster(workers) as client:
        data = PartitionedData(km.Partitions(folder, executor=client))
        shapes = [column_shape(*data.histogram(k), "x", None, None, 24, k == 0) for k in range(3)]
        run, rows = (
            EMRun(
                start(data.sample.values, shapes, Labelling(clusters=32), 0),
                partial(maximise, shapes),
            ),
            data.rows(shapes),
        )
        passes = [timed(lambda: run.step(rows)) for _ in range(3)]
        counts, seconds = passes[-1][0], np.median([seconds for _, seconds in passes])
        moved = (
            len(pickle.dumps((shapes, run.model, counts))) + 2 * np.array(run.messages).nbytes / 40
        )
        return seconds, counts.loglik / rows.count, moved / 1e3


def beyond_memory(folder):
    """Fit 1.32 GB of rows on workers that Dask restarts if one passes 0.6 GB."""
    for i in range(40, 220):
        os.link(f"{folder}/{i % 40}.parquet", f"{folder}/{i}.parquet")
    with cluster(2, memory_limit="600MB") as client:
        fit, seconds = timed(lambda: km.fit(folder, regimes=4, executor=client))
    means = fit.comparison.statistics["mean"]
    return seconds, abs(means[1] / means[0] - 1).max()


def run():
    with tempfile.TemporaryDirectory() as folder:
        write(folder, 40)
        rows = [[workers, *alone(one_pass, folder, workers)[:-1]] for workers in (1, 2)]
        seconds, error, _ = alone(beyond_memory, folder)
    return table(
        [
            "one-thread workers",
            "seconds for an EM pass over 10^7 x 3, 32 regimes",
            "log-likelihood of a row",
            "kB moved for each of the 40 parts",
        ],
        rows,
    ) + (
        f"\nTwo workers are {rows[0][1] / rows[1][1]:.2f} times as fast as one. Two workers with"
        f" 1.2 GB between them fit 4 regimes to 1.32 GB of rows in {seconds:.0f} s, with the means"
        f" within {error:.2%}.\n"
    )
