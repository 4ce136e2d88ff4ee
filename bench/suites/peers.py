"""Dense products beside the other libraries, which is slow; and linear algebra in factors."""

import math
import os
import tempfile
from functools import partial, reduce
from operator import matmul

import numpy as np
from measuring import ROOT, alone, peak_megabytes, table, timed
from scipy.stats import gmean

import kronmap as km
from kronmap.linalg.benchmark import make_case, median_times
from suites.kernel import DENSE

LIBRARIES = ["pykronecker", "PyLops", "TensorLy"]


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


def largest():
    A, x = km.kron(*np.random.default_rng(0).random((14, 4, 4))), np.ones(2**28)
    before = peak_megabytes()
    return timed(lambda: x @ A)[1], (peak_megabytes() - before) / 2048


def first_call():
    np.ones(16) @ km.kron(*np.ones((2, 4, 4)))
    return (timed(lambda: np.ones(19**4) @ km.kron(*np.ones((4, 19, 19))))[1],)


def products():
    """Return each peer's time over ours. Every peer's result is checked."""
    found = {}
    for name, orders in DENSE.items():
        A, x, _, tuned = make_case("product", orders)
        peers = {"NumPy": tuned[0], "NumPy 32": tuned[1]} | timed(partial(libraries, A.factors, x))[
            0
        ]
        wanted = x @ A
        for peer, call in peers.items():
            assert np.abs(np.ravel(call()) - wanted).max() < 1e-10 * np.abs(wanted).max(), peer
        ours, *theirs = median_times([partial(matmul, x, A), *peers.values()], 3)
        found[name] = {peer: own / ours for peer, own in zip(peers, theirs, strict=True)}
        found[name]["NumPy"] = min(found[name]["NumPy"], found[name].pop("NumPy 32"))
    return (found,)


def in_factors(orders):
    """Each program starts from the factors, so nothing that it keeps counts."""
    import cola
    from pykronecker import KroneckerDiag, KroneckerProduct

    rng = np.random.default_rng(0)
    Ks = [np.cov(rng.standard_normal((n, 3 * n))) for n in orders]
    y = rng.standard_normal(math.prod(orders))

    def by_cola():
        return cola.ops.Kronecker(*(cola.PSD(cola.ops.Dense(K)) for K in Ks))

    def shifted(product, diagonal):
        values, vectors = zip(*map(np.linalg.eigh, Ks), strict=True)
        V = product(list(vectors))
        return V @ (
            diagonal(1 / (reduce(np.kron, values) + 0.1)) @ (product([U.T for U in vectors]) @ y)
        )

    tasks = {
        "`solve`": [
            lambda: km.kron(*Ks).solve(y),
            lambda: KroneckerProduct(Ks).inv() @ y,
            lambda: cola.linalg.solve(by_cola(), y),
        ],
        "`solve` with a shift": [
            lambda: km.kron(*Ks).solve(y, shift=0.1),
            lambda: shifted(KroneckerProduct, lambda d: KroneckerDiag(d.reshape(orders))),
            lambda: shifted(
                lambda Vs: cola.ops.Kronecker(*map(cola.ops.Dense, Vs)), cola.ops.Diagonal
            ),
        ],
        "`inv`, applied": [
            lambda: km.kron(*Ks).inv() @ y,
            lambda: KroneckerProduct(Ks).inv() @ y,
            lambda: cola.linalg.inv(by_cola()) @ y,
        ],
        "`cholesky`, applied": [
            lambda: km.kron(*Ks).cholesky() @ y,
            lambda: KroneckerProduct(list(map(np.linalg.cholesky, Ks))) @ y,
            lambda: cola.linalg.decompositions.decompositions.cholesky(by_cola()) @ y,
        ],
        "`slogdet`": [
            lambda: km.kron(*Ks).slogdet()[1],
            None,
            lambda: cola.linalg.slogdet(by_cola())[1],
        ],
        "`trace`": [
            lambda: km.kron(*Ks).trace(),
            lambda: KroneckerProduct(Ks).diag().sum(),
            lambda: cola.linalg.trace(by_cola()),
        ],
    }
    rows = []
    for name, (ours, *peers) in tasks.items():
        wanted = ours()
        row = [name, " x ".join(map(str, orders)), 1e3 * median_times([ours])[0]]
        for peer in peers:
            if peer:
                assert np.abs(timed(peer)[0] - wanted).max() < 1e-8 * np.abs(wanted).max(), name
                mine, theirs = median_times([ours, peer])
            row.append(peer and theirs / mine)
        rows.append(row)
    return (rows,)


def plot(found):
    from matplotlib.figure import Figure

    figure = Figure((8, 3.6), layout="constrained")
    ax = figure.subplots()
    for peer in ["NumPy", *LIBRARIES, "FastKron"]:
        ratios = [found[name].get(peer, np.nan) for name in DENSE]
        ax.semilogy(list(DENSE), ratios, "o", label=peer.replace("NumPy", "tuned NumPy"))
    ax.axhline(1, color="black")
    ax.set(ylabel="peer's time / kronmap's")
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "kernel.png", dpi=90)


def run():
    found, _ = alone(products, threads=1)
    for name, orders in DENSE.items():
        try:
            found[name]["FastKron"] = alone(fastkron, orders, threads=1)[0]
        except Exception as error:
            print(f"FastKron fails on {name}: {error!r}")
    plot(found)
    peers = ["NumPy", *LIBRARIES, "FastKron"]
    rows = [[name, *map(own.get, peers)] for name, own in found.items()]
    fastest = gmean([min(own.get(peer, np.inf) for peer in LIBRARIES) for own in found.values()])
    algebra = [row for own in ([100] * 3, [16] * 5) for row in alone(in_factors, own, threads=1)[0]]
    with tempfile.TemporaryDirectory() as os.environ["NUMBA_CACHE_DIR"]:
        cold, warm = alone(first_call)[0], alone(first_call)[0]
    del os.environ["NUMBA_CACHE_DIR"]
    seconds, vectors, _ = alone(largest)
    return (
        f"{table(['case', *peers], rows)}\nIn the geometric mean, kronmap is {fastest:.1f} times as"
        " fast as the fastest of the three Python libraries.\n\n"
        "![Each peer's time over kronmap's](../images/kernel.png)\n\n"
        f"{table(['task', 'orders', 'ms', 'pykronecker', 'CoLA'], algebra)}\n"
        f"A product with 2^28 entries takes {seconds:.1f} s and {vectors:.2f} vectors of new"
        f" memory, the result included. A new factor order compiles in {cold:.2f} s; a second"
        f" process needs {warm:.2f} s.\n"
    )
