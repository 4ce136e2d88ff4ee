import pytest
from cases import run_python

# Neither job can pass the barrier unless the other runs at the same time.
MEETING = """
import threading
from kronmap_kernels.threads import parallel_map

barrier = threading.Barrier(2, timeout=30)
print(sorted(parallel_map(lambda _: barrier.wait(), range(2))))
"""

WORK = """
import hashlib, threading
import numpy as np
import kronmap as km

rng = np.random.default_rng(0)
product = rng.random(4**10) @ km.kron(*rng.random((10, 4, 4)))
model = km.fit(km.example_trace(5000), regimes=4).model
results = [product, model.correlation(1), model.sample(200_000, rng=1)]
print(threading.active_count(), *(hashlib.sha256(x.tobytes()).hexdigest() for x in results))
"""


def test_jobs_run_side_by_side():
    assert run_python(MEETING, NUMBA_NUM_THREADS="2").strip() == "[0, 1]"


@pytest.mark.slow
def test_products_fits_and_samples_are_the_same_on_one_thread_and_on_two():
    alone, *first = run_python(WORK, NUMBA_NUM_THREADS="1").split()
    together, *second = run_python(WORK, NUMBA_NUM_THREADS="2").split()
    assert (alone, together) == ("1", "2")
    assert first == second
