"""Models that several tests share, and dense computations straight from the definitions."""

import math
import os
import subprocess
import sys
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.linalg

import kronmap as km

ROOT = Path(__file__).parent.parent
ARRIVALS = km.MAP(
    [[-0.542, 0.003, 0], [0.04, -0.23, 0.01], [0, 0.001, -2.269]],
    [[0.021, 0, 0.518], [0, 0.17, 0.01], [0.004, 0.005, 2.259]],
)
SERVICE = km.MAP([[-10, 0], [0, -2.22]], [[7.5, 2.5], [0.4, 1.82]])


def python(*arguments, env=(), **options):
    paths = os.pathsep.join([str(ROOT), str(ROOT / "kernels")])
    full = os.environ | {"PYTHONPATH": paths} | dict(env)
    return subprocess.run(
        [sys.executable, *arguments], env=full, capture_output=True, text=True, **options
    )


def stochastic(rng, m, n):
    return rng.dirichlet(np.full(n, 0.7), m)


def random_map(rng, n, rate=1.0):
    D0, D1 = rng.random((2, n, n)) ** 2 * rng.lognormal(0, 0.7, (2, n, 1))
    process = km.MAP(D0, D1, repair=True)
    return process.scaled(process.rate() / rate)


def random_ph(rng, n):
    return random_map(rng, n).marginal()


def null(Q):
    x = scipy.linalg.null_space(np.asarray(Q).T)[:, 0]
    return x / x.sum()


def kron(*matrices):
    return reduce(np.kron, matrices)


class DenseMDMAP:
    def __init__(self, columns, G):
        self.A, self.G = columns, G
        self.H = [self.moment(k, 0) for k in range(len(columns))]
        self.P = kron(*self.H) @ G
        self.pi = null(self.P - np.eye(len(G)))

    def moment(self, k, m):
        M = np.linalg.inv(-self.A[k])
        return math.factorial(m) * np.linalg.matrix_power(M, m + 1) @ np.diag(-self.A[k].sum(1))

    def cdf(self, k, x):
        return (np.eye(len(self.A[k])) - scipy.linalg.expm(self.A[k] * x)) @ self.H[k]

    def pdf(self, k, x):
        return scipy.linalg.expm(self.A[k] * x) @ np.diag(-self.A[k].sum(1))

    def row(self, ports):
        return kron(*(ports.get(k, H) for k, H in enumerate(self.H))) @ self.G

    def expect(self, k, l, left, right, lag):
        if lag == 0:
            return (self.pi @ self.row({k: left, l: right})).sum()
        between = np.linalg.matrix_power(self.P, lag - 1)
        return (self.pi @ self.row({k: left}) @ between @ self.row({l: right})).sum()

    def loglik(self, rows):
        steps = (self.row({k: self.pdf(k, x) for k, x in enumerate(row)}) for row in rows)
        return np.log(reduce(np.matmul, steps, self.pi).sum())


def coupled(kind, rng, sizes=(2, 3, 2)):
    """Return a small model whose columns have cycles, and its dense twin."""
    A, n = [np.array(random_ph(rng, m).A) for m in sizes], math.prod(sizes)
    if kind == "regimes":  # The twin copies the first column's phases for each regime.
        P, mixes = stochastic(rng, 3, 3), [stochastic(rng, 3, m) for m in sizes]
        G = np.block(
            [
                [P[s, t] * np.tile(kron(*(mix[t] for mix in mixes)), (n, 1)) for t in range(3)]
                for s in range(3)
            ]
        )
        return km.MDMAP(A, km.Regimes(P, mixes)), DenseMDMAP([np.kron(np.eye(3), A[0]), *A[1:]], G)
    factors = [[stochastic(rng, m, m) for m in sizes] for _ in range(2)]
    if kind == "product":
        G, coupling = (
            0.3 * kron(*factors[0]) + 0.7 * kron(*factors[1]),
            km.ProductForm([0.3, 0.7], factors),
        )
    elif kind == "train":
        links = [stochastic(rng, 2 if k else 1, 2) for k in range(len(sizes))]
        G = sum(
            math.prod(link[a, b] for link, a, b in zip(links, (0, *path), path, strict=False))
            * kron(*(factors[r][k] for k, r in enumerate(path)))
            for path in np.ndindex(*[2] * len(sizes))
        )
        coupling = km.TrainForm(links, list(zip(*factors, strict=True)))
    elif kind == "periodic":
        A[0] = np.diag([-1.0, -5.0])
        G = coupling = np.kron([[0, 1], [1, 0]], stochastic(rng, n // 2, n // 2))
    else:
        G = coupling = stochastic(rng, n, n)
    return km.MDMAP(A, coupling), DenseMDMAP(A, G)


COUPLINGS = ["explicit", "periodic", "product", "train", "regimes"]


def tandem(count, size=10, load=0.8):
    queues = [km.Component.queue(size - 1, f"t{k}", f"t{k + 1}") for k in range(count)]
    rates = {"t0": load} | {f"t{k + 1}": 1 + 0.02 * (k % 3 - 1) for k in range(count)}
    return km.compose(queues, sync=[f"t{k}" for k in range(1, count)], rates=rates)


def random_dmap(rng, n):
    rows = rng.dirichlet(np.repeat([2.0, 0.5], n), n)
    return km.DMAP(rows[:, :n], rows[:, n:])


def stiff_units(count):
    """Units that glitch and recover in seconds, or fail. Two slow down all repairs. In hours."""
    events = {"repair": [[0, 0, 0], [0, 0, 0], [1, 0, 0]]}
    units = [
        km.Component([1, 0, 0], events, [[0, 0.5 + 0.1 * k, 1e-4], [600, 0, 1.0], [0, 0, 0]])
        for k in range(count)
    ]
    slower = {"repair": {0: [1, 1, 0.5], 1: [1, 1, 0.5]}}
    return km.compose(units, rates={"repair": 0.25}, depends=slower)


def disk_system(n, k, c):
    """The I/O system of Balbo, Bruell and Ghanta: n requests, k disks and c channels."""
    states = [(0, 0)] + [(q, phase) for q in range(1, n + 1) for phase in range(4)]
    at = {state: i for i, state in enumerate(states)}
    steps = "start", "seek", "claim", "send"
    E = {name: np.zeros((len(at), len(at))) for name in ("arrive", *steps)}
    for (q, phase), i in at.items():
        if q < n:
            E["arrive"][i, at[q + 1, phase]] = 1 / k
        if q:
            E[steps[phase]][i, at[(q, phase + 1) if phase < 3 else (q - 1, 0)]] = 1
    seek = 2.3 * E.pop("seek")
    disks = km.compose([km.Component(np.eye(len(at))[0], E, seek)] * k)
    thinking = {"arrive": np.diag(range(1, n + 1), -1), "send": np.eye(n + 1, k=1)}
    free = {"start": np.diag(np.arange(c + 1) > 0), "claim": np.eye(c + 1, k=-1)}
    free["send"] = np.eye(c + 1, k=1)
    parts = [disks, km.Component(np.eye(n + 1)[n], thinking), km.Component(np.eye(c + 1)[c], free)]
    return km.compose(parts, list(E), {"send": 4.1}, immediate={"start": 1, "claim": 1})


def disk_sizes(n, k, c):
    """Return the slides' columns: all states, two lumpings, and two minimal forms."""
    system = disk_system(n, k, c)
    whole = system.to_component()
    reductions = [("ordinary", ()), ("weak", ()), ("minimal", ()), ("minimal", ("arrive", "send"))]
    found = (km.reduce(whole, rates=system.rates, method=a, sync=b) for a, b in reductions)
    return [whole.order, *(own.component.order for own in found)]


def overflow(count, size):
    """A customer who finds a queue full tries the following ones."""
    up, full = np.eye(size, k=1), np.diag(np.arange(size) == size - 1) * 1.0
    rates = {
        f"{i}>{j}": rate
        for i, rate in enumerate(np.linspace(1.2, 0.7, count))
        for j in range(i, count)
    }
    parts = [
        km.Component(
            np.eye(size)[0],
            {f"{i}>{j}": up if j == k else full for i in range(k + 1) for j in range(k, count)},
            up.T,
        )
        for k in range(count)
    ]
    return km.compose(parts, sync=rates, rates=rates)


def banded(K):
    distance = np.abs(np.subtract.outer(np.arange(K), np.arange(K)))
    return np.where(distance, 0.5 * 0.6 ** (distance - 1.0), 1)


def sharp_product_form(K, rank, seed=0):
    """Return a random product form whose terms all but fix one of five Erlang branches."""
    rng, A = np.random.default_rng(seed), np.diag(np.repeat(-1 / np.arange(1.0, 6) ** 2, 3))
    A -= np.diag(np.diag(A)[:-1] * (np.arange(14) % 3 < 2), 1)
    factors = np.zeros((rank, K, 15, 15))
    sharp = rng.dirichlet([0.05, 0.01, 0.005, 0.005, 0.05], (rank, K, 1))
    factors[..., ::3] = 0.93 * sharp + 0.07 * rng.dirichlet(np.full(5, 0.3), (rank, K, 15))
    return km.MDMAP([A] * K, km.ProductForm(rng.dirichlet(np.full(rank, 3)), factors))


def wide_trace(K, rows, factors=6):
    """Return lognormal columns that share a few autoregressive factors."""
    from scipy.signal import lfilter

    rng = np.random.default_rng(0)
    shared = [
        lfilter([np.sqrt(1 - slope**2)], [1, -slope], rng.standard_normal(rows))
        for slope in np.linspace(0.3, 0.9, factors)
    ]
    loadings = rng.standard_normal((factors, K))
    loadings *= rng.uniform(0.5, 0.85, K) / np.linalg.norm(loadings, axis=0)
    logs = np.column_stack(shared) @ loadings
    logs += rng.standard_normal((rows, K)) * np.sqrt(1 - (loadings**2).sum(axis=0))
    return np.exp(logs / 2)


def run_python(program, **variables):
    """Run a program in a new interpreter, with these environment variables; return its output."""
    ended = python("-c", program, env=variables)
    assert ended.returncode == 0, ended.stderr
    return ended.stdout


def butools_queue(name):
    """Return one of BuTools' queues. Its port of MMAPPH1PRPR counts phases in floats."""
    from line_solver.lib.thirdparty.butools import queues

    whole = SimpleNamespace(**vars(np) | {"empty": lambda size: np.empty(size, int)})
    queues.prprio.np = whole
    return getattr(queues, f"MMAPPH1{name}")


def factor_series(K, rows, seed=0):
    """Return standard normal columns that share two factors, which turn from row to row."""
    rng = np.random.default_rng(seed)
    factors = 0.6 * rng.standard_normal((rows, 2))
    for t in range(1, rows):
        factors[t] += factors[t - 1] @ [[0.7, 0.3], [-0.3, 0.6]]
    values = factors @ (rng.normal(0, 0.6, (2, K)) + np.array([[0.6], [0]]))
    values += 0.5 * rng.standard_normal((rows, K))
    return values / values.std(axis=0)
