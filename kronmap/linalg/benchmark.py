"""A short benchmark of `x @ A` on this machine, beside NumPy or SciPy, and beside the roofline."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from kronmap.errors import KronmapError
from kronmap.linalg.arrays import Array
from kronmap.linalg.memory import require_memory
from kronmap.linalg.operators.operator import Operator, identity, kron, kronsum, terms_of
from kronmap_kernels.threads import thread_count

_GEMM_ORDER = 800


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


def numpy_sum(x: Array, factors: Sequence[Array]) -> Array:
    """Multiply by a Kronecker sum, with one pass for each factor."""
    y = np.zeros_like(x)
    left = 1
    for factor in factors:
        view = x.reshape(left, len(factor), -1)
        y += (view[:, :, 0] @ factor if view.shape[2] == 1 else factor.T @ view).ravel()
        left *= len(factor)
    return y


def tandem_line(orders: Sequence[int]) -> Operator:
    """Return the generator of queues in a line, of so many states each."""
    eyes = [identity(n) for n in orders]
    terms = []
    for k in range(len(orders) + 1):  # A customer leaves queue k - 1, and joins queue k.
        steps = ((k - 1, -1), (k, 1))
        moves = [np.eye(orders[j], k=step) for j, step in steps if 0 <= j < len(orders)]
        for sign, own in (1, moves), (-1, [np.diag(move.sum(axis=1)) for move in moves]):
            terms.append(sign * kron(*eyes[: max(k - 1, 0)], *own, *eyes[k + 1 :]))
    return Operator(term for own in terms for term in terms_of(own))


class BenchmarkCase(NamedTuple):
    """An operator, a vector, the flops of their product, and other ways to compute it."""

    operator: Operator
    x: Array
    flops: int
    peers: list[Callable[[], Array]]


def make_case(kind: str, orders: Sequence[int]) -> BenchmarkCase:
    """Return a `"product"` or a `"sum"` of random factors, or a `"tandem"` line."""
    size = math.prod(orders)
    each = 48 + 60 * len(orders) * (kind == "tandem")
    require_memory(each * size + 8 * sum(n * n for n in orders), "This benchmark")
    rng = np.random.default_rng(0)
    x = rng.standard_normal(size)
    if kind == "tandem":
        Q = tandem_line(orders)
        matrix = Q.T.to_sparse(max_entries=2**31 - 1)
        return BenchmarkCase(Q, x, 2 * matrix.nnz, [lambda: matrix @ x])
    factors = [rng.standard_normal((n, n)) for n in orders]
    flops = 2 * size * sum(orders)
    if kind == "sum":
        return BenchmarkCase(kronsum(*factors), x, flops, [partial(numpy_sum, x, factors)])
    peers = [partial(numpy_product, x, merged(factors, largest)) for largest in (16, 32)]
    return BenchmarkCase(kron(*factors), x, flops, list(peers))


def measured(case: BenchmarkCase, rounds: int = 3) -> dict[str, float]:
    """Time a product in turn with its peers, a GEMM and a copy of its vector, on equal threads.

    The roofline is the longer of that copy, and of the product's flops at the rate of the GEMM.
    """
    A, x = case.operator, case.x
    found = x @ A
    for peer in case.peers:
        if not np.abs(found - peer()).max() <= 1e-10 * np.abs(found).max():
            raise KronmapError(f"kronmap and its peer disagree for {A!r}.")
    M, product = np.ones((2, _GEMM_ORDER, _GEMM_ORDER), x.dtype)
    calls: list[Callable[[], object]] = [
        lambda: x @ A,
        partial(A.vecmat, x, out=found),
        partial(np.copyto, found, x),
    ]
    calls += [partial(np.matmul, M, M, out=product), *case.peers]
    with threadpool_limits(thread_count(), "blas"):
        ours, reusing, copy, gemm, *theirs = median_times(calls, rounds, idle_pause())
    at_gemm_rate = gemm * case.flops / (2 * _GEMM_ORDER**3)
    return {
        "threads": thread_count(),
        "kronmap": ours,
        "with_out": reusing,
        "numpy": min(theirs, default=np.nan),
        "ratio": min(theirs, default=np.nan) / ours,
        "gflops": 1e-9 * case.flops / ours,
        "of_gemm": at_gemm_rate / ours,
        "copies": ours / copy,
        "of_roofline": max(at_gemm_rate, copy) / ours,
    }


def idle_pause() -> float:
    """Return the seconds in which idle BLAS threads stop spinning."""
    return 0.12 * (thread_count() > 1)
