"""Open networks beside an independent simulation and beside Ciw."""

import os
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import ciw
import numpy as np
import reference_network
from measuring import table, timed

import kronmap as km
from kronmap.queues.networks.result import is_telling

E = km.PH.exponential
NETWORKS = 300
NEAR = 0.05
PHASES = 4
EVENTS = 10**7, 4 * 10**7, 16 * 10**7, 64 * 10**7


def a_service(rng, mean):
    rare = rng.uniform(0.05, 0.3)
    law = [
        E(1),
        km.PH.erlang(int(rng.integers(2, PHASES + 1)), 1),
        km.PH.hyper_erlang([1 - rare, rare], [1, 1], [1 - rare, rare]),
    ][rng.integers(3)]
    return law.scaled(mean / law.mean())


def drawn(seed):
    """Two to six stations in a row, with splits, merges and feedback; a fifth have a capacity."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 7)
    weights = np.eye(count, k=1) + rng.random((count, count)) * (rng.random((count, count)) < 0.25)
    shares = weights / (weights.sum(axis=1) + rng.uniform(0.05, 0.6, count))[:, None]
    shares[-1] /= 2
    entries = [0, *rng.choice(np.arange(1, count), rng.integers(2), replace=False)]
    sources = np.array(
        [
            [k, rng.uniform(0.1, 0.7), rng.uniform(1.3, 3), *10 ** rng.uniform(-2.2, -0.8, 2)]
            for k in entries
        ]
    )
    entering = np.zeros(count)
    entering[entries] = (sources[:, 1:3] * sources[:, :2:-1]).sum(1) / sources[:, 3:].sum(1)
    rates = entering @ np.linalg.inv(np.eye(count) - shares)
    servers = rng.choice([1, 1, 2, 4], count)
    loads = rng.uniform(0.3, 0.85, count)
    services = [a_service(rng, mean) for mean in loads * servers / rates]
    rooms = np.where(rng.random(count) < 0.2, servers + rng.integers(2, 20, count), np.inf)
    return sources, services, servers, rooms, shares


def by_kronmap(sources, services, servers, rooms, shares):
    names = [f"s{k}" for k in range(len(services))]
    return km.network(
        dict(zip(names, services, strict=True)),
        {
            names[int(k)]: km.MAP.mmpp([[-away, away], [back, -back]], rates)
            for k, *rates, away, back in sources
        },
        {name: dict(zip(names, row, strict=True)) for name, row in zip(names, shares, strict=True)},
        servers=dict(zip(names, servers.tolist(), strict=True)),
        capacity={k: int(room) for k, room in zip(names, rooms, strict=True) if room < np.inf},
    )


def judged(seed):
    """The reference runs longer until its own interval decides, or it has run its longest."""
    sources, services, *others = network = drawn(seed)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = by_kronmap(*network)
    figures = "wait", "sojourn", "population"
    found = np.array([[getattr(own, k).mean() for own in results.values()] for k in figures])
    seconds = time.process_time() - start
    stated = [results.error if is_telling(own) else own.error for own in results.values()]
    allowed = np.maximum(np.minimum(stated, [own.error for own in results.values()]), NEAR)
    alphas = np.array([np.pad(own.alpha, (0, PHASES - own.order)) for own in services])
    moves = np.array([np.pad(own.A, (0, PHASES - own.order)) for own in services])
    for events in EVENTS:
        exact, unsure = reference_network.means(events, seed, sources, alphas, moves, *others)
        if (abs(found - exact) + unsure <= allowed * exact).all():
            break
    excess = float((abs(found - exact) / allowed / exact.clip(1e-300)).max())
    print(
        seed, results, f"{results.error:.3f} {excess:.2f} {seconds:.1f} s", events, file=sys.stderr
    )
    largest = max(own.error for own in results.values())
    return results.solver, results.error, largest, excess, seconds, bool(caught)


def accuracy_table():
    before = dict(os.environ)
    os.environ.update(NUMBA_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        solvers, *columns = zip(*pool.map(judged, range(NETWORKS)), strict=True)
    os.environ.clear()
    os.environ.update(before)
    errors, largest, excesses, seconds, warned = map(np.array, columns)
    rows = [
        ["networks", ", ".join(f"{n} by {name}" for name, n in Counter(solvers).items())],
        ["with every mean within 5 %, or within its stated error", int((excesses <= 1).sum())],
        ["largest deviation, over what is allowed", float(excesses.max())],
        ["that state an error under 5 %", int((errors < NEAR).sum())],
        ["... at every station too, for the rarest waits and losses", int((largest < NEAR).sum())],
        ["with a warning", int(warned.sum())],
        ["seconds on one core: median, longest", f"{np.median(seconds):.1f}, {seconds.max():.0f}"],
    ]
    return table(["", "found"], rows)


def five_stations():
    """Return the nanoseconds for a job, of ours and of Ciw. Both must find Jackson's sojourn."""
    shares = np.eye(5, k=1) * 0.7 + np.eye(5, k=2) * 0.15 + np.eye(5, k=-1) * 0.1
    servers = [1, 2, 1, 4, 1]
    speeds = np.linalg.inv(np.eye(5) - shares)[0] / servers / 0.7
    parts = (
        dict(enumerate(map(E, speeds))),
        {0: E(1)},
        dict(enumerate(map(dict, map(enumerate, shares)))),
    )
    pools = {"servers": dict(enumerate(servers))}

    def ours(jobs):
        return km.network(*parts, **pools, method="simulated", customers=jobs).sojourn.mean()

    def by_ciw(jobs):
        simulation = ciw.Simulation(
            ciw.create_network(
                arrival_distributions=[ciw.dists.Exponential(1), *[None] * 4],
                service_distributions=list(map(ciw.dists.Exponential, speeds)),
                number_of_servers=servers,
                routing=shares.tolist(),
            )
        )
        simulation.simulate_until_max_customers(jobs, method="Arrive")
        return sum(r.exit_date - r.arrival_date for r in simulation.get_all_records()) / jobs

    exact = km.network(*parts, **pools).sojourn.mean()
    times = []
    for simulate, jobs in (ours, 2_000_000), (by_ciw, 20_000):
        runs = [timed(lambda: simulate(jobs)) for _ in range(3)]  # noqa: B023
        assert all(abs(sojourn / exact - 1) < 0.15 for sojourn, _ in runs)
        times.append(1e9 * min(seconds for _, seconds in runs) / jobs)
    return times


def run():
    ours, theirs = five_stations()
    return (
        f"{accuracy_table()}\nA job through five stations takes {ours:.0f} ns, and"
        f" {theirs / ours:.0f} times as long in Ciw.\n"
    )
