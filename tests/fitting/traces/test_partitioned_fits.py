import os
import signal

import numpy as np
import pytest
from cases import ROOT, tandem

import kronmap as km
from kronmap.fitting.bursts import load_of
from kronmap.fitting.traces.data import LocalData
from kronmap.fitting.traces.partitioned_data import PartitionedData
from kronmap.fitting.traces.slow.profile import measured_envelope, profile_of
from kronmap.traces.statistics.envelope import BUCKET_FLOOR, DRAINS
from kronmap.traces.statistics.replay import replay


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    frame, folder = (
        km.example_trace(12_001).to_polars().drop("gap", "bytes"),
        tmp_path_factory.mktemp("parts"),
    )
    for i, (first, rows) in enumerate([(0, 4001), (4001, 4000), (8001, 4000)]):
        frame.slice(first, rows).write_parquet(folder / f"part.{i + 9}.parquet")
    trace = km.read_trace(frame)
    return folder, trace, km.fit(trace, regimes=4).model.loglik(trace) / len(trace)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.run(exec, f"import sys; sys.path += {[str(ROOT), str(ROOT / 'kernels')]!r}")
        yield client


def test_a_folder_gives_the_fit_of_one_memory(stored):
    folder, trace, wanted = stored
    assert km.fit(folder, regimes=4).model.loglik(trace) / len(trace) == pytest.approx(
        wanted, abs=5e-3
    )


@pytest.mark.slow
def test_a_dask_frame_survives_the_loss_of_a_worker(stored, client):
    import dask.dataframe

    folder, trace, wanted = stored
    frame, killed = dask.dataframe.read_parquet(folder), []

    def kill_one(share, _):
        if share > 0.3 and not killed:
            killed.append(min(client.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGTERM)

    model = km.fit(frame, regimes=4, executor=client, progress=kill_one).model
    assert killed
    assert model.loglik(trace) / len(trace) == pytest.approx(wanted, abs=5e-3)


@pytest.mark.slow
def test_sweeps_and_simulations_run_on_a_cluster(client):
    model, options = km.correlated_exponential(0.3), {"work": 1, "utilization": [0.5, 0.7]}
    assert [
        r["wait"]["mean"] for r in km.sweep_queue(model, **options, executor=client)
    ] == pytest.approx([r["wait"]["mean"] for r in km.sweep_queue(model, **options)])
    assert tandem(2).simulate(10**4, rng=0, executor=client).throughput("t2") == tandem(2).simulate(
        10**4, rng=0
    ).throughput("t2")


@pytest.mark.slow
def test_products_with_dask_arrays(client, rng):
    import dask.array

    factors = [rng.random((n, n)) for n in (3, 4, 5, 6)]
    for A in (
        km.kron(*factors),
        km.kronsum(*factors),
        km.kron(factors[0][:, :2], km.identity(60), rng.random((2, 5))),
        tandem(3, 6).generator,
    ):
        x = rng.random((2, A.shape[0]))
        for part in (x[0], x):
            assert (dask.array.from_array(part, chunks=50) @ A).compute() == pytest.approx(part @ A)


@pytest.mark.slow
def test_the_profile_and_the_buckets_are_the_same_in_partitions(tmp_path):
    frame = km.example_trace(200_001).to_polars().drop("time")
    for i, (first, rows) in enumerate([(0, 70_001), (70_001, 100_002), (170_003, 29_998)]):
        frame.slice(first, rows).write_parquet(tmp_path / f"{i}.parquet")
    whole = LocalData(km.read_trace(frame))
    load = load_of(whole.sample, "service", 0)
    gaps, (work,) = load.series(frame.to_numpy(), whole.evidence.values["mean"])
    for data in (whole, PartitionedData(km.Partitions(tmp_path))):
        assert profile_of(data, load).work[:-1] == pytest.approx(work[:-1].reshape(-1, 2).mean(1))
        mean = np.exp(measured_envelope(data, load)[0].buckets[0, 0, 0]) - BUCKET_FLOOR
        assert mean == pytest.approx(replay(DRAINS[0] * gaps, work).mean(), rel=0.02)
