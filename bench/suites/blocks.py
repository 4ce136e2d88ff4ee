"""Many servers beside the simulator and phph; operator blocks; structured chains beside BuTools."""

import itertools
import math

import numpy as np
from cases import butools_queue, random_map
from measuring import alone, table, timed

import kronmap as km

SIMULATED = 20_000_000
ORDER_4 = km.PH.hyper_erlang([0.8, 0.2], [2, 2], [4, 2 / 3])
ORDER_6 = km.PH.hyper_erlang([0.8, 0.2], [3, 3], [6, 1])
POINTS = np.array([0.5, 3.0])
PHPH_SECONDS = 60


def best(call, seconds=0.5):
    """Return the result, and the least time of as many calls as fit."""
    runs = [timed(call)]
    while sum(own for _, own in runs) < seconds:
        runs.append(timed(call))
    return min(runs, key=lambda run: run[1])


def pool(order):
    if order == 4:
        return km.MAP.mmpp([[-1, 1], [1, -1]], [76.5, 103.5]), ORDER_4, 100
    return km.MAP.mmpp([[-1, 1], [1, -1]], [950, 1010]), ORDER_6, 1000


def solved_pool(order, tol):
    arrivals, service, servers = pool(order)

    def figures():
        wait = km.queue(arrivals, service, servers=servers, tol=tol).wait
        return np.array([wait.mean(), wait.ppf(0.99)])

    return best(figures, 2)


def many_servers(order):
    arrivals, service, servers = pool(order)
    found, seconds, peak = alone(solved_pool, order, 1e-4, threads=1)
    error = np.abs(found / alone(solved_pool, order, 3e-6, threads=1)[0] - 1).max()
    options = {"servers": servers, "method": "simulated", "rng": 0}
    timed(lambda: km.queue(arrivals, service, customers=1000, **options))
    drawn, spent = timed(lambda: km.queue(arrivals, service, customers=SIMULATED, **options))
    ratio = f"{drawn.wait.mean() / found[0]:.3f} ± {drawn.error:.3f}"
    needed = spent * (drawn.error / 0.01) ** 2
    return [f"order {order}, {servers:,} servers", seconds, error, peak, needed / seconds, ratio]


def against_phph():
    """Raise the servers for as long as the next case is expected to take under a minute."""
    import phph

    for servers in itertools.count(4):
        arrivals = km.PH.erlang(2, 2 * 0.9 * servers)
        sides = [np.array(x) for law in (arrivals, ORDER_4) for x in (law.alpha, law.A)]
        wanted, theirs = timed(lambda s=sides, c=servers: phph.model(*s, c).meanWaitingTime())
        assert np.isfinite(wanted)
        if theirs * (math.comb(servers + 5, 4) / math.comb(servers + 4, 4)) ** 2.5 > PHPH_SECONDS:
            break
    found, ours = best(lambda: km.queue(arrivals, ORDER_4, servers=servers).wait.mean())
    return (
        f"\nphph solves Erlang arrivals and that order-4 service with {servers} servers in"
        f" {theirs:.0f} s. kronmap is {theirs / ours:,.0f} times as fast, and differs by"
        f" {abs(found / wanted - 1):.0e}.\n"
    )


def on_off(count, by_blocks):
    rates = np.array([1.0, 0.3, 0.1]) * np.random.default_rng(0).uniform(0.4, 2, (count, 3))

    def solve(used):
        arrivals = km.superpose(*(km.MAP.ipp(*row) for row in rates[:used]))
        speed = arrivals.rate() / 0.8
        if not by_blocks:
            result = km.queue(arrivals, km.PH.exponential(speed), tol=1e-4)
            return result.population.mean(), result.error
        down = speed * km.identity(2**used)
        chain = km.QBD(down, arrivals.D0 - down, arrivals.D1, tol=1e-4)
        return chain.distribution.mean(), chain.error

    solve(12)
    found, seconds = timed(lambda: solve(count))
    return *found, seconds


def priority(n, name):
    process = random_map(np.random.default_rng(0), n, 0.8)
    marks = {"low": 0.6 * process.D1, "high": 0.4 * process.D1}
    laws = {"low": km.PH.erlang(2, 2), "high": km.PH.hyper_erlang([0.8, 0.2], [1, 1], [2, 1 / 3])}
    blocks = [np.matrix(D) for D in (process.D0, *marks.values())]
    sides = [[np.matrix(getattr(law, part)) for law in laws.values()] for part in ("alpha", "A")]
    rules = {} if name == "FCFS" else {"priority": ["high"], "preemptive": name == "PRPR"}

    arrivals = km.MarkedMAP(process.D0, marks)

    def ours():
        result = km.queue(arrivals, laws, **rules)
        return [result.sojourn_by_class[label].moment([1, 2]) for label in laws]

    return ours, lambda: butools_queue(name)(blocks, *sides, "stMoms", 2)


def skip_free(n, rises):
    from line_solver.lib.thirdparty.butools import mam

    A = np.random.default_rng(0).random((5, n, n))
    A *= np.array([6 if rises else 3, 2, 1, 0.8, 0.6])[:, None, None]
    A /= A.sum(axis=(0, 2))[:, None]
    blocks = list(map(np.matrix, A))
    edge = blocks if rises else [np.matrix(A[k:].sum(axis=0)) for k in range(1, 5)]

    def ours():
        chain = (km.MG1 if rises else km.GM1)(A, boundary=edge)
        return np.concatenate([chain.level(k) for k in range(20)])

    def theirs():
        if rises:
            return mam.MG1StationaryDistr(blocks, edge, mam.MG1FundamentalMatrix(blocks), 300)[
                :, : 20 * n
            ]
        return mam.GM1StationaryDistr(edge, mam.GM1FundamentalMatrix(blocks), 300)[:, : 20 * n]

    return ours, theirs


def fluid(n):
    from line_solver.lib.thirdparty.butools import mam

    rng = np.random.default_rng(0)
    process = random_map(rng, n)
    Q = process.D0 + process.D1
    rates = rng.standard_normal(n)
    rates -= km.stationary(Q) @ rates + 0.1

    def theirs():
        parts = mam.GeneralFluidSolve(np.matrix(Q), np.matrix(np.diag(rates)))
        return np.sum(mam.FluidStationaryDistr(*parts, POINTS), axis=1)

    return lambda: km.FluidQueue(Q, rates).distribution.cdf(POINTS), theirs


def against_butools(n):
    cases = {
        "Classes in order": priority(n, "FCFS"),
        "Priority": priority(n, "NPPR"),
        "Preemptive priority": priority(n, "PRPR"),
        "M/G/1 type": skip_free(n, True),
        "G/M/1 type": skip_free(n, False),
        "Fluid": fluid(n),
    }
    for name, (ours, theirs) in cases.items():
        found, seconds = best(ours)
        wanted, others = best(theirs)
        yield [
            name,
            n,
            seconds,
            others / seconds,
            np.abs(np.ravel(found) / np.ravel(wanted) - 1).max(),
        ]


def on_its_own(function, *arguments):
    found = function(*arguments)
    return (found if isinstance(found, str) else list(found),)


def run():
    header = [
        "MMPP/PH/c",
        "seconds",
        "change at 3e-6",
        "peak MB",
        "times the simulator",
        "simulated / solved",
    ]
    lazy = [
        [f"2^{count}", "`km.QBD`" if by_blocks else "`km.queue`", *alone(on_off, count, by_blocks)]
        for count, by_blocks in ((20, False), (20, True), (24, True))
    ]
    return (
        table(header, [many_servers(4), many_servers(6)])
        + alone(on_its_own, against_phph, threads=1)[0]
        + "\nOn/off sources at one server, to 1e-4:\n\n"
        + table(["phases", "by", "mean level", "`.error`", "seconds", "peak MB"], lazy)
        + "\nBeside BuTools: two moments of each class's sojourn, 20 levels, or two values of the"
        " distribution.\n\n"
        + table(
            ["model", "order", "seconds", "times BuTools", "largest difference"],
            [row for n in (10, 200) for row in alone(on_its_own, against_butools, n, threads=1)[0]],
        )
    )
