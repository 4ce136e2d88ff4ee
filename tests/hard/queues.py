"""Queues with closed forms, disguised by phases that change nothing, at loads up to 0.9999.

Each function returns a call that solves the queue, and the exact figures.
"""

import mpmath
import numpy as np

import kronmap as km
from hard.chains import decades

FIGURES = {
    "wait": lambda result: result.wait.mean(),
    "p99": lambda result: result.wait.ppf(0.99),
    "population": lambda result: result.population.mean(),
    "loss": lambda result: result.loss,
}


def a_load(rng):
    if rng.random() < 0.25:
        return decades(rng, -2, -0.3)
    return 1 - decades(rng, -4, -0.3)


def poisson(rng, rate, phases, spread=9):
    """A Poisson process, modulated by a stiff chain that leaves its rate alone."""
    moves = rate * decades(rng, -spread, spread, (phases, phases))
    return km.MAP(moves, rate * np.eye(phases), repair=True)


def exponential(rng, rate):
    law = km.PH.harmonic(int(rng.integers(1, 4)), rate)
    order = rng.permutation(law.order)
    return km.PH(law.alpha[order], law.A[order][:, order])


def erlang_c(rate, speed, servers):
    offered = mpmath.mpf(rate) / speed
    blocked = mpmath.mpf(1)
    for k in range(1, servers + 1):
        blocked = offered * blocked / (k + offered * blocked)
    waiting = blocked / (1 - offered / servers * (1 - blocked))
    decay = servers * mpmath.mpf(speed) - rate
    figures = {"wait": waiting / decay, "population": rate * waiting / decay + offered}
    if waiting > 0.03:
        figures["p99"] = mpmath.log(100 * waiting) / decay
    return figures


def many_servers(rng):
    servers = int(rng.integers(1, 9))
    speed = decades(rng, -9, 9)
    rate = a_load(rng) * servers * speed
    sides = poisson(rng, rate, rng.integers(1, 4)), exponential(rng, speed)
    return lambda: km.queue(*sides, servers=servers), erlang_c(rate, speed, servers)


def finite_room(rng):
    servers = int(rng.integers(1, 5))
    capacity = servers + int(rng.integers(1, 60))
    speed = decades(rng, -9, 9)
    rate = decades(rng, -1.5, 0.5) * servers * speed
    weights = [mpmath.mpf(1)]
    for k in range(1, capacity + 1):
        weights.append(weights[-1] * rate / speed / min(k, servers))
    shares = np.array(weights) / sum(weights)
    counts = np.arange(capacity + 1)
    waiting = shares @ np.maximum(counts - servers, 0)
    figures = {
        "loss": shares[-1],
        "population": shares @ counts,
        "wait": waiting / rate / (1 - shares[-1]),
    }
    sides = poisson(rng, rate, rng.integers(1, 4)), exponential(rng, speed)
    return lambda: km.queue(*sides, servers=servers, capacity=capacity), figures


def modulated(rng):
    """Two arrival rates, switched 1e-9 to 1e12 times as fast; by logarithmic reduction."""
    speed = decades(rng, -9, 9)
    away, back = speed * decades(rng, -9, 12) * decades(rng, -1, 1, 2)
    rates = decades(rng, -2, 0, 2)
    rates *= a_load(rng) * speed * (away + back) / (rates @ [back, away])

    Q = mpmath.matrix([[-away, away], [back, -back]])
    F = mpmath.diag(rates.tolist())
    eye = mpmath.eye(2)
    local = Q - F - speed * eye
    up = climbed = -(local**-1) * F
    down = G = -(local**-1) * speed
    while mpmath.mnorm(climbed) > 1e-45:
        times = (eye - up * down - down * up) ** -1
        up, down = times * up * up, times * down * down
        G += climbed * down
        climbed *= up
    R = -F * (local + F * G) ** -1
    shares = mpmath.matrix([[back, away]]) / (mpmath.mpf(away) + back)
    population = sum(shares * R * (eye - R) ** -1)
    figures = {
        "population": population,
        "wait": population / sum(shares * F) - 1 / mpmath.mpf(speed),
    }
    source = km.MAP([[0, away], [back, 0]], np.diag(rates), repair=True)
    service = exponential(rng, speed)
    return lambda: km.queue(source, service), figures


def branches(rng, highest_order):
    """Return the weights, the means and the orders of a mixture that spans six decades."""
    count = rng.integers(1, 4)
    means = decades(rng, -3, 3, count)
    weights = rng.dirichlet(np.ones(count)) / means ** rng.uniform(0, 1)
    return (
        weights / weights.sum(),
        means * decades(rng, -6, 6),
        np.rint(decades(rng, 0, np.log10(highest_order), count)),
    )


def pollaczek_khinchine(rate, weights, means, orders):
    exact = np.array([mpmath.mpf(mean) for mean in means])
    wait = rate * (weights @ (exact**2 * (1 + 1 / orders))) / 2 / (1 - rate * (weights @ exact))
    return {"wait": wait, "population": rate * (wait + weights @ exact)}


def general_service(rng):
    weights, means, orders = branches(rng, 8)
    rate = a_load(rng) / (weights @ means)
    sides = (
        poisson(rng, rate, rng.integers(1, 4)),
        km.PH.hyper_erlang(weights, orders, orders / means),
    )
    return lambda: km.queue(*sides), pollaczek_khinchine(rate, weights, means, orders)


def general_arrivals(rng):
    """The wait is exponential, and its chance is the root of the arrivals' transform."""
    weights, means, orders = branches(rng, 8)
    speed = 1 / (a_load(rng) * (weights @ means))
    total = sum(map(mpmath.mpf, weights))
    low, high = mpmath.mpf(0), mpmath.mpf(1)
    for _ in range(140):
        chance = (low + high) / 2
        transforms = [
            (1 + speed * (1 - chance) * m / k) ** -k for m, k in zip(means, orders, strict=True)
        ]
        low, high = (chance, high) if weights @ transforms / total > chance else (low, chance)
    figures = {"wait": chance / (speed * (1 - chance))}
    if chance > 0.03:
        figures["p99"] = mpmath.log(100 * chance) / (speed * (1 - chance))
    sides = km.PH.hyper_erlang(weights, orders, orders / means), exponential(rng, speed)
    return lambda: km.queue(*sides), figures


def batches(rng):
    chances = rng.dirichlet(np.ones(rng.integers(2, 6)))
    sizes = 1 + np.arange(len(chances))
    speed = decades(rng, -9, 9)
    load = a_load(rng)
    rate = load * speed / (chances @ sizes)
    source = poisson(rng, rate, rng.integers(1, 3), spread=3)
    process = km.BatchMAP(source.D0, [p * source.D1 for p in chances])
    population = load / (1 - load) * (1 + chances @ sizes**2 / (chances @ sizes)) / 2
    service = exponential(rng, speed)
    return lambda: km.queue(process, service), {
        "population": population,
        "wait": (population / load - 1) / speed,
    }


def superposed(rng):
    """Poisson arrivals from 32 to 256 phases, beside a service of a few."""
    weights, means, orders = branches(rng, 3)
    rate = a_load(rng) / (weights @ means)
    shares = rng.dirichlet(np.ones(rng.integers(5, 9)))
    source = km.superpose(*(exponential_pair(rng, rate * share) for share in shares))
    service = km.PH.hyper_erlang(weights, orders, orders / means)
    return lambda: km.queue(source, service), pollaczek_khinchine(rate, weights, means, orders)


def exponential_pair(rng, rate):
    """A Poisson process as the renewals of two phases, whose rates of arrivals differ."""
    fast = rng.uniform(1.2, 5)
    return km.MAP.renewal(km.PH.canonical([1 - 1 / fast, 1 / fast], [rate, rate * fast]))


def workload(rng):
    """A regime model whose regimes are alike, with narrow branches and constants as its work."""
    weights, means, orders = branches(rng, 400)
    orders[rng.random(len(orders)) < 0.3] = np.inf
    rate = a_load(rng) / (weights @ means)
    regimes = rng.integers(1, 4)
    P = rng.dirichlet(np.ones(regimes), regimes) * decades(rng, -6, 0)
    P += np.diag(1 - P.sum(axis=1))
    coupling = km.Regimes(P, [np.ones((regimes, 1)), np.tile(weights, (regimes, 1))])
    model = km.MDMAP([km.Branches([1 / rate], [1]), km.Branches(means, orders)], coupling)
    return lambda: km.workload_queue(model, work=1), pollaczek_khinchine(
        rate, weights, means, orders
    )


def simulated(rng):
    servers = int(rng.integers(1, 5))
    speed = decades(rng, -9, 9)
    rate = a_load(rng) * servers * speed
    sides = km.MAP.poisson(rate), exponential(rng, speed)
    options = {"method": "simulated", "customers": 200_000, "rng": int(rng.integers(2**32))}
    return lambda: km.queue(*sides, servers=servers, **options), erlang_c(rate, speed, servers)


QUEUES = {
    "M/M/c in disguise": many_servers,
    "M/M/c/K in disguise": finite_room,
    "stiff modulation": modulated,
    "M/G/1": general_service,
    "G/M/1": general_arrivals,
    "batches": batches,
    "superposed sources": superposed,
    "regime workload": workload,
    "simulated M/M/c": simulated,
}
