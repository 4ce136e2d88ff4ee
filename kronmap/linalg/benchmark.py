"""A short benchmark of `x @ kron(...)` on this machine, with tuned NumPy as the peer."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from threadpoolctl import threadpool_limits

from kronmap.errors import KronmapError
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import kron
from kronmap_kernels.threads import thread_count


def merged(factors: Sequence[Array], largest: int) -> list[Array]:
    """Form the products of neighbouring factors, up to this order."""
    groups = [[factors[0]]]
    for factor in factors[1:]:
        if math.prod(map(len, groups[-1])) * len(factor) <= largest:
            groups[-1].append(factor)
        else:
            groups.append([factor])
    return [reduce(np.kron, group) for group in groups]


def numpy_product(x: Array, factors: Sequence[Array]) -> Array:
    """Multiply with one GEMM for each factor, and no copy."""
    for factor in factors:
        x = x.reshape(len(factor), -1).T @ factor
    return x.ravel()


def median_times(
    calls: Sequence[Callable[[], object]], rounds: int = 5, pause: float = 0.0
) -> list[float]:
    """Time calls in turn, so that noise treats them alike. `pause` lets idle threads sleep."""
    times = np.empty((rounds, len(calls)))
    for i, j in np.ndindex(times.shape):
        time.sleep(pause)
        start = time.perf_counter()
        calls[j]()
        repeats = max(1, min(20_000, int(0.03 / (time.perf_counter() - start))))
        start = time.perf_counter()
        for _ in range(repeats):
            calls[j]()
        times[i, j] = (time.perf_counter() - start) / repeats
    return list(map(float, np.median(times, axis=0)))


def compare_with_numpy(orders: Sequence[int]) -> dict[str, float]:
    """Return the seconds that kronmap and NumPy take at equal threads, and kronmap's flop rate."""
    require_memory(48 * math.prod(orders) + 8 * sum(n * n for n in orders), "This benchmark")
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((n, n)) for n in orders]
    x = rng.standard_normal(math.prod(orders))
    A = kron(*factors)
    peers = [partial(numpy_product, x, merged(factors, largest)) for largest in (16, 32)]
    if not np.abs(x @ A - peers[0]()).max() <= 1e-10 * np.abs(peers[0]()).max():
        raise KronmapError(f"kronmap and NumPy disagree for the orders {list(orders)}.")
    with threadpool_limits(thread_count(), "blas"):
        ours, *theirs = median_times([lambda: x @ A, *peers], 3, 0.15 * (thread_count() > 1))
    return {
        "threads": thread_count(),
        "kronmap": ours,
        "numpy": min(theirs),
        "ratio": min(theirs) / ours,
        "gflops": 2e-9 * len(x) * sum(orders) / ours,
    }
