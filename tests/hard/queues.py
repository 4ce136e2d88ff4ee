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
    "abandoned": lambda result: result.abandoned,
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


def shaped(rng, mean):
    """A service from nearly constant to very variable, of a few phases."""
    if rng.random() < 0.4:
        order = int(rng.integers(2, 6))
        return km.PH.erlang(order, order / mean)
    rare = decades(rng, -2, -0.4)
    law = km.PH.hyper_erlang([1 - rare, rare], [rng.integers(1, 3), 1], [1, rare])
    return law.scaled(mean / law.mean())


def large_pool(rng):
    """Erlang C, with exponential service in up to five phases, and slow phases of the arrivals."""
    servers = int(decades(rng, 1, 2))
    speed = decades(rng, -9, 9)
    rate = a_load(rng) * servers * speed
    sides = poisson(rng, rate, rng.integers(1, 3), 4), km.PH.harmonic(rng.integers(3, 6), speed)
    return lambda: km.queue(*sides, servers=servers), erlang_c(rate, speed, servers)


def large_loss(rng):
    """Erlang B, which holds for any service."""
    servers = int(decades(rng, 1, 2))
    mean = decades(rng, -9, 9)
    offered = decades(rng, -0.6, 0.3) * servers
    blocked = mpmath.mpf(1)
    for k in range(1, servers + 1):
        blocked = offered * blocked / (k + offered * blocked)
    sides = poisson(rng, offered / mean, rng.integers(1, 3), 4), shaped(rng, mean)
    figures = {"loss": blocked, "population": offered * (1 - blocked)}
    return lambda: km.queue(*sides, servers=servers, capacity=servers), figures


def impatient(rng):
    """Erlang A, up to twice the full load."""
    servers = int(decades(rng, 0, 1.5))
    speed = decades(rng, -9, 9)
    rate = decades(rng, -1, 0.3) * servers * speed
    giving_up = speed * decades(rng, -1, 2)
    weights = [mpmath.mpf(1)]
    for k in range(1, 1500):
        weights.append(
            weights[-1] * rate / (min(k, servers) * speed + max(k - servers, 0) * giving_up)
        )
    shares = np.array(weights) / sum(weights)
    counts = np.arange(len(shares))
    figures = {
        "population": shares @ counts,
        "abandoned": shares @ (counts - servers).clip(0) * giving_up / rate,
    }
    sides = poisson(rng, rate, rng.integers(1, 3), 4), km.PH.exponential(speed)
    return lambda: km.queue(*sides, servers=servers, patience=km.PH.exponential(giving_up)), figures


def classes(rng):
    """The formulas of Cobham, and without a priority that of Pollaczek and Khinchine."""
    laws = {k: shaped(rng, decades(rng, -1.5, 1.5)) for k in "abc"}
    rates = rng.dirichlet(np.ones(3))
    means = np.array([law.mean() for law in laws.values()])
    rates *= a_load(rng) / (rates @ means)
    rests = np.cumsum(rates * [mpmath.mpf(law.moment(2)) / 2 for law in laws.values()])
    free = 1 - np.cumsum([0, *(rates * means.astype(object) * mpmath.mpf(1))])
    rules = [{}, {"priority": ["a", "b"]}, {"priority": ["a", "b"], "preemptive": True}][
        rng.integers(3)
    ]
    waits = rests[-1] / free[1:] / free[:-1] if rules else np.full(3, rests[-1] / free[-1])
    if rules.get("preemptive"):
        waits = (means + rests / free[1:]) / free[:-1] - means
    source = poisson(rng, rates.sum(), rng.integers(1, 3), 5)
    arrivals = km.MarkedMAP(
        source.D0, {k: r * np.eye(source.order) for k, r in zip(laws, rates, strict=True)}
    )
    figures = {"wait": rates @ waits / rates.sum(), "population": rates @ (waits + means)}
    return lambda: km.queue(arrivals, laws, **rules), figures


class Chain:
    """A structured chain, dressed as a queue's result."""

    def __init__(self, chain):
        self.population = chain.distribution
        self.error = chain.error
        self.solver = type(chain).__name__


def jumps(rng):
    """Batches of arrivals, or of service, at an exponential server, with phases that do nothing."""
    chances = rng.dirichlet(np.ones(rng.integers(2, 6)))
    sizes = 1 + np.arange(len(chances))
    load = a_load(rng)
    rises = rng.random() < 0.5
    rate = (load if rises else 1 / load) / (chances @ sizes)
    source = poisson(rng, 1.0, rng.integers(1, 4), 6)
    eye = np.eye(source.order)
    blocks = [eye, source.D0 - rate * eye, *(rate * p * eye for p in chances)]
    if rises:
        mean = load / (1 - load) * (1 + chances @ sizes**2 / (chances @ sizes)) / 2
    else:  # The root of 1 = rate * sum of p (R + ... + R^size).
        low, high = mpmath.mpf(0), mpmath.mpf(1)
        for _ in range(140):
            R = (low + high) / 2
            low, high = (R, high) if rate * (chances @ np.cumsum(R**sizes)) < 1 else (low, R)
        mean = R / (1 - R)
    return lambda: Chain((km.MG1 if rises else km.GM1)(blocks)), {"population": mean}


def on_off_fluid(rng):
    """One source, beside phases that do nothing."""
    stop, start = decades(rng, -6, 6) * decades(rng, -2, 2, 2)
    rise = decades(rng, -6, 6)
    fall = rise * start / stop / a_load(rng)
    idle = poisson(rng, stop, rng.integers(1, 4), 6)
    Q = km.kronsum([[-stop, stop], [start, -start]], idle.D0 + idle.D1).to_dense()
    Q -= np.diag(Q.sum(axis=1))
    busy = mpmath.mpf(start) / (mpmath.mpf(start) + stop) * (mpmath.mpf(rise) + fall) / fall
    mean = busy / (mpmath.mpf(stop) / rise - mpmath.mpf(start) / fall)
    return lambda: Chain(km.FluidQueue(Q, np.repeat([rise, -fall], idle.order))), {
        "population": mean
    }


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
    "large pool": large_pool,
    "large loss system": large_loss,
    "Erlang A": impatient,
    "classes": classes,
    "M/G/1 and G/M/1 type": jumps,
    "on/off fluid": on_off_fluid,
}
