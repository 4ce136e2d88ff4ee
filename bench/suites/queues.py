"""Queues: correlated M/M/1, large blocks beside BuTools, fitted models, and sizing."""

from functools import partial

import numpy as np
from cases import random_map
from measuring import DATA, alone, table, timed

import kronmap as km

E = km.PH.exponential


def uniform_map(rng, n, rate):
    process = km.MAP(*rng.random((2, n, n)), repair=True)
    return process.scaled(process.rate() / rate)


def solve(arrivals, service, **options):
    result, seconds = timed(lambda: km.queue(arrivals, service, **options))
    tails, more = timed(lambda: (result.population.sf(10), result.wait.sf(1)))
    assert all(0 < tail < 1 for tail in tails), tails
    return result.population.mean(), result.method, result.error, seconds + more


def two_maps(make, n, tol):
    rng = np.random.default_rng(0)
    return solve(make(rng, n, 0.8), make(rng, n, 1.0), tol=tol)


def sources(load, alike):
    rng = np.random.default_rng(0)
    rates = np.tile([1.0, 0.3, 0.1], (20, 1)) * (1 if alike else rng.uniform(0.4, 2, (20, 3)))
    arrivals = km.superpose(*(km.MAP.ipp(*row) for row in rates))
    return solve(arrivals, E(arrivals.rate() / load), tol=1e-4)


def lumped(load):
    on = np.arange(21)
    Q = np.diag(0.3 * on[1:], -1) + np.diag(0.1 * on[:0:-1], 1)
    return km.queue(km.MAP.mmpp(Q - np.diag(Q.sum(axis=1)), on), E(5 / load)).population.mean()


def against_butools(make):
    from line_solver.lib.thirdparty.butools.mam import QBDSolve

    rng, eye = np.random.default_rng(0), np.eye(40)
    a, s = make(rng, 40, 0.8), make(rng, 40, 1.0)
    blocks = (
        np.kron(eye, s.D1),
        np.kron(a.D0, eye) + np.kron(eye, s.D0),
        np.kron(a.D1, eye),
        np.kron(a.D0, eye),
    )
    (first, R), theirs = timed(lambda: QBDSolve(*map(np.matrix, blocks)))
    wanted = float((first @ R @ np.linalg.matrix_power(np.eye(1600) - R, -2)).sum())
    for tol in (1e-6, 1e-10):
        result, ours = timed(lambda tol=tol: km.queue(a, s, tol=tol))
        yield [
            make.__name__.replace("_", " "),
            tol,
            result.method,
            abs(result.population.mean() / wanted - 1),
            ours,
            theirs / ours,
        ]


def fitted():
    for name in ("azure-llm-code.csv", "bellcore-paug89.txt", "nasa-ipsc.swf.gz"):
        model = km.fit(km.read_trace(DATA / name), cycle=None).model
        for seed, load in enumerate((0.05, 0.2, 0.5, 0.8, 0.95)):
            solved, seconds = timed(
                lambda m=model, u=load: km.workload_queue(m, work=1, utilization=u)
            )
            drawn = km.workload_queue(
                model, work=1, utilization=load, method="simulated", customers=10**7, rng=seed
            )
            yield [
                name,
                load,
                solved.error,
                seconds,
                f"{drawn.wait.mean() / solved.wait.mean():.3f} ± {drawn.error:.3f}",
            ]


def sizing():
    trace, work = km.read_trace(DATA / "azure-llm-code.csv"), {1: 0.0002, 2: 0.03}
    for name, source in (
        ("The model, simulated", km.fit(trace).model),
        ("The trace, replayed", trace),
    ):
        size = partial(km.size_queue, source, work=work, target=20, rng=0)
        found = [timed(partial(size, arrival_scale=scale)) for scale in (1, 2)]
        yield [name, *(result.value for result, _ in found), max(seconds for _, seconds in found)]


def run():
    small = [
        (km.correlated_exponential(rho), u)
        for rho, u in ((0.1, 0.5), (-0.549767, 0.95), (0.99, 0.95))
    ]
    times = [
        timed(lambda m=m, u=u: km.workload_queue(m, work=1, utilization=u).population.mean())[1]
        for m, u in small
    ]
    large = [
        ["two uniform MAPs of order 100", *alone(two_maps, uniform_map, 100, 1e-5)],
        ["two uneven MAPs of order 100", *alone(two_maps, random_map, 100, 1e-5)],
    ]
    large += [
        [f"20 different on/off sources at {load}", *alone(sources, load, False)]
        for load in (0.8, 0.95)
    ]
    large += [["20 identical ones at 0.9", *alone(sources, 0.9, True)]]
    return (
        f"The correlated M/M/1 queue that took the paper 15,609 s takes {times[1]:.3f} s, and"
        f" correlation 0.99 takes {times[2]:.1f} s.\n\nMAP/MAP/1 with block 1,600, beside BuTools'"
        " `QBDSolve`. A uniform map has uniform entries; a random map has rows on uneven"
        " scales.\n\n"
        + table(
            ["MAPs", "tol", "method", "true error", "seconds", "times faster"],
            [*against_butools(uniform_map), *against_butools(random_map)],
        )
        + "\nHuge blocks, with one tail probability each of the population and the wait:\n\n"
        + table(["case", "mean population", "method", "`.error`", "seconds", "peak MB"], large)
        + "\nThe identical sources lump to 21 states; against that, the true error is"
        f" {abs(large[-1][1] / lumped(0.9) - 1):.1e}.\n\nOne server, on fits without a clock:\n\n"
        + table(
            ["trace", "utilization", "`.error`", "seconds", "simulated / solved"], list(fitted())
        )
        + "\nServers for a 99th-percentile sojourn of 20 s on the Azure trace:\n\n"
        + table(["source", "today's traffic", "twice that", "seconds"], list(sizing()))
    )
