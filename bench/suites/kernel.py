"""The vector-Kronecker product beside its peers, and as a share of the machine's roofline."""

import math
import os
import tempfile
import time
from functools import partial, reduce
from operator import matmul
from typing import NamedTuple

import numba
import numpy as np
from measuring import ROOT, alone, peak_megabytes, table, timed
from scipy.stats import gmean

import kronmap as km
from kronmap.linalg.benchmark import median_times, merged, numpy_product

DENSE = {
    f"{n}^{k}": [n] * k
    for n, k in ((2, 20), (3, 13), (4, 10), (5, 8), (8, 7), (15, 5), (32, 4), (128, 3), (4, 12))
} | {"2,3,...,17": [2, 3, 5, 7, 11, 13, 17]}
SMALL = {"4^5": [4] * 5, "5^3": [5] * 3, "3^4": [3] * 4}
LIBRARIES = ["pykronecker", "PyLops", "TensorLy"]
GEMM_ORDER = 800


class Timing(NamedTuple):
    seconds: float
    ratios: dict
    gemm: float
    share: float | None
    gain: float | None


def libraries(factors, x):
    import pylops
    from pykronecker import KroneckerProduct
    from tensorly.tenalg import multi_mode_dot

    turned = [np.ascontiguousarray(f.T) for f in factors]
    product, tensor = KroneckerProduct(turned), x.reshape([len(f) for f in factors])
    calls = {
        "pykronecker": lambda: product @ x,
        "TensorLy": lambda: multi_mode_dot(tensor, turned).ravel(),
    }
    # PyLops takes two factors and loops over fibres in Python, so nesting it takes minutes.
    halves = min(
        ([turned[:k], turned[k:]] for k in range(1, len(turned))),
        key=lambda h: max(math.prod(map(len, side)) for side in h),
    )
    if max(math.prod(map(len, side)) for side in halves) <= 1100:
        pair = pylops.Kronecker(*(pylops.MatrixMult(reduce(np.kron, side)) for side in halves))
        calls["PyLops"] = lambda: pair @ x
    return calls


def fastkron(orders):
    """Run apart, as it ends the process on some shapes."""
    from pyfastkron import fastkronnumpy

    rng = np.random.default_rng(0)
    factors, x = (
        [rng.standard_normal((n, n)) for n in orders],
        rng.standard_normal((1, math.prod(orders))),
    )
    A, call = km.kron(*factors), partial(fastkronnumpy.gemkm, x, factors)
    assert np.allclose(call(), x @ A, atol=1e-9 * np.abs(x @ A).max())
    ours, theirs = median_times([lambda: x[0] @ A, call], 3, 0.05)
    return (theirs / ours,)


def on_threads(threads, call):
    numba.set_num_threads(threads)
    return call()


def race(ours, peers, threads, flops=None):
    """Return our time, each peer's over ours, our share of GEMM, and our gain over one thread.

    Every peer's result is checked. The machine's speed drifts, so all are timed in turn.
    """
    wanted, (M, product) = ours(), np.ones((2, GEMM_ORDER, GEMM_ORDER))
    for name, call in peers.items():
        assert np.abs(np.ravel(call()) - wanted).max() < 1e-10 * np.abs(wanted).max(), name
    calls = {"GEMM": partial(np.matmul, M, M, out=product), "ours": ours}
    close = {name: call for name, call in peers.items() if name not in LIBRARIES}
    times = dict(
        zip(
            calls | close, median_times([*(calls | close).values()], 9, pause(threads)), strict=True
        )
    )
    ratios = {name: times[name] / times["ours"] for name in close}
    if others := {name: call for name, call in peers.items() if name in LIBRARIES}:
        mine, *theirs = median_times([ours, *others.values()], 3, pause(threads))
        ratios |= {name: other / mine for name, other in zip(others, theirs, strict=True)}
    ratios["NumPy"] = min((r for name, r in ratios.items() if "NumPy" in name), default=None)
    gain = None
    if threads > 1 and len(wanted) >= 10**5:
        time.sleep(pause(threads))
        one, all_ = median_times([partial(on_threads, n, ours) for n in (1, threads)], 15)
        gain = one / all_
    gemm = 2 * GEMM_ORDER**3 / times["GEMM"]
    return Timing(times["ours"], ratios, gemm, flops and flops / times["ours"] / gemm, gain)


def pause(threads):
    """Return the seconds in which idle BLAS threads stop spinning."""
    return 0.12 * (threads > 1)


def tuned(x, terms):
    def total(groups):
        return sum(numpy_product(x, group) for group in groups)

    calls = {}
    for n in (16, 32):
        groups = [merged(term, n) for term in terms]
        calls[f"NumPy {n}"] = (
            partial(total, groups) if len(groups) > 1 else partial(numpy_product, x, groups[0])
        )
    return calls


def one_pass_each(x, factors):
    y, left = np.zeros_like(x), 1
    for f in factors:
        view = x.reshape(left, len(f), -1)
        y += (view[:, :, 0] @ f if view.shape[2] == 1 else f.T @ view).ravel()
        left *= len(f)
    return y


def all_cases(threads):
    from cases import tandem

    rng, found = np.random.default_rng(0), {}
    big = rng.random((2, 2**24))
    copy = 2 * big[0].nbytes / median_times([lambda: np.copyto(big[0], big[1])])[0]
    for name, orders in (DENSE | SMALL).items():
        factors = [rng.standard_normal((n, n)) for n in orders]
        A, x = km.kron(*factors), rng.standard_normal(math.prod(orders))
        peers = tuned(x, [factors]) | timed(partial(libraries, factors, x))[0]
        if name in SMALL:
            peers["CSR"] = partial(A.T.to_sparse().__matmul__, x)
        found[name] = race(partial(matmul, x, A), peers, threads, 2 * len(x) * sum(orders))
    for n, k in ((2, 20), (4, 10), (10, 6)):
        factors, x = list(rng.standard_normal((k, n, n))), rng.standard_normal(n**k)
        A = km.kronsum(*factors)
        peers = {
            "NumPy": partial(one_pass_each, x, factors),
            "CSR": partial(A.T.to_sparse().__matmul__, x),
        }
        found[f"sum {n}^{k}"] = race(partial(matmul, x, A), peers, threads, 2 * len(x) * n * k)
    terms, x = [list(t) for t in rng.standard_normal((8, 8, 5, 5))], rng.standard_normal(5**8)
    A = sum(km.kron(*t) for t in terms)
    found["8 products 5^8"] = race(partial(matmul, x, A), tuned(x, terms), threads, 640 * len(x))
    Q, x = tandem(7).generator, rng.random(10**7)
    matrix = Q.T.to_sparse(max_entries=10**9)
    peers, y = {"CSR": partial(matrix.__matmul__, x)}, np.empty_like(x)
    found["7 tandem queues"] = race(partial(matmul, x, Q), peers, threads)
    found["the same, `out=`"] = race(partial(Q.vecmat, x, out=y), peers, threads)
    share = (Q.nbytes + Q.explain().table_bytes) / (
        matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    )
    return found, np.median([case.gemm for case in found.values()]), copy, share


def largest():
    A, x = km.kron(*np.random.default_rng(0).random((14, 4, 4))), np.ones(2**28)
    before = peak_megabytes()
    return timed(lambda: x @ A)[1], (peak_megabytes() - before) / 2048


def first_call():
    np.ones(16) @ km.kron(*np.ones((2, 4, 4)))
    return (timed(lambda: np.ones(19**4) @ km.kron(*np.ones((4, 19, 19))))[1],)


def plot(results):
    from matplotlib.figure import Figure

    figure = Figure((9, 3.6), layout="constrained")
    for ax, (threads, (found, *_)) in zip(
        figure.subplots(1, 2, sharey=True), results.items(), strict=True
    ):
        for peer in ["NumPy", *LIBRARIES, "FastKron"]:
            ax.semilogy(
                list(DENSE),
                [found[name].ratios.get(peer) or np.nan for name in DENSE],
                "o",
                label=peer.replace("NumPy", "tuned NumPy"),
            )
        ax.axhline(1, color="black")
        ax.set(title=f"{threads} thread(s)", ylabel="peer's time / kronmap's" * (threads == 1))
        ax.tick_params("x", rotation=45)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "kernel.png", dpi=90)


def run():
    results, text = {threads: alone(all_cases, threads, threads=threads) for threads in (1, 2)}, ""
    for threads, (found, gemm, copy, _, _) in results.items():
        for name, orders in DENSE.items():
            try:
                found[name].ratios["FastKron"] = alone(fastkron, orders, threads=threads)[0]
            except Exception as error:
                print(f"FastKron fails on {name}: {error!r}")
        peers = ["NumPy", *LIBRARIES, "FastKron", "CSR"]
        rows = [
            [
                name,
                1e3 * case.seconds,
                *(case.ratios.get(peer) for peer in peers),
                case.share and f"{case.share:.0%}",
                case.gain,
            ]
            for name, case in found.items()
        ]
        fastest = gmean(
            [min(found[name].ratios.get(peer, np.inf) for peer in LIBRARIES) for name in DENSE]
        )
        text += (
            f"**{threads} thread(s).** GEMM runs at {gemm / 1e9:.0f} GFLOP/s, and one thread copies"
            f" {copy / 1e9:.0f} GB/s. On the ten dense cases, the geometric mean is"
            f" {gmean([found[name].ratios['NumPy'] for name in DENSE]):.2f} times tuned NumPy, and"
            f" {fastest:.1f} times the fastest of the three Python"
            f" libraries.\n\n{table(['case', 'ms', *peers, 'of GEMM', 'over 1 thread'], rows)}\n"
        )
    plot(results)
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        cold, warm = alone(first_call)[0], alone(first_call)[0]
    del os.environ["NUMBA_CACHE_DIR"]
    seconds, vectors, _ = alone(largest)
    return (
        f"{text}![Each peer's time over kronmap's](../images/kernel.png)\n\nThe tandem descriptor"
        f" takes {results[1][3]:.2%} of the memory of its CSR matrix. A product with 2^28 entries"
        f" takes {seconds:.1f} s and {vectors:.2f} vectors of new memory, the result included. A"
        f" new factor order compiles in {cold:.2f} s; a second process needs {warm:.2f} s.\n"
    )
