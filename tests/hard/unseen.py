"""Networks, clocks, rare targets, heavy tails and chains with a far well, as in `hard.queues`."""

import mpmath
import numpy as np
from scipy import stats

import kronmap as km
from hard.chains import decades
from hard.queues import Chain, erlang_c, exponential, poisson


def short_run(rng):
    return {"customers": 200_000, "rng": int(rng.integers(2**32))}


def network(rng):
    """A Jackson network, which phases disguise. One station's figures are asked for."""
    names = "abcd"[: rng.integers(2, 5)]
    shares = rng.dirichlet(np.full(len(names) + 1, 0.7), len(names))[:, :-1] * 0.9
    rate = decades(rng, -9, 9)
    rates = rate * np.linalg.inv(np.eye(len(names)) - shares)[0]
    servers = rng.integers(1, 4, len(names))
    speeds = rates / servers / rng.uniform(0.2, 0.95, len(names))
    parts = (
        {name: exponential(rng, speed) for name, speed in zip(names, speeds, strict=True)},
        {"a": poisson(rng, rate, rng.integers(1, 3), 2)},
        {name: dict(zip(names, row, strict=True)) for name, row in zip(names, shares, strict=True)},
    )
    options = {"servers": dict(zip(names, servers.tolist(), strict=True)), **short_run(rng)}
    k = rng.integers(len(names))
    exact = erlang_c(rates[k], speeds[k], int(servers[k]))
    return lambda: km.network(*parts, **options)[names[k]], exact


def clocked(rate, period, profile):
    return km.MDMAP([[[-rate]]], np.ones((1, 1)), names=["gap"], clock=km.Clock(period, profile))


def sharp_peak(rng):
    """One slot overloads the servers so far that its backlog flows like a fluid."""
    slots, servers = int(decades(rng, 1.3, 2.4)), int(decades(rng, 0, 1.5))
    usual, peak = rng.uniform(0.1, 0.6), rng.uniform(1.5, 4)
    done = decades(rng, -3, 3)  # Jobs that all servers finish in a unit of time.
    width = decades(rng, 4.5, 5.5) / done
    profile = np.roll([peak, *[usual] * (slots - 1)], rng.integers(slots))
    longest = (peak - 1) * width
    waits = longest / 2 * (peak * width + usual * longest / (1 - usual))
    model = clocked(done * profile.mean(), slots * width, profile)
    options = {"work": km.PH.exponential(done / servers), "servers": servers, **short_run(rng)}
    return lambda: km.workload_queue(model, **options), {"wait": waits / width / profile.sum()}


def high_volume(rng):
    """Up to 10^9 arrivals a cycle, so that each slot is a stationary queue of its own."""
    servers, speed = int(decades(rng, 0, 1.5)), decades(rng, -3, 6)
    rates = servers * speed * rng.uniform(0.2, 0.9, rng.integers(2, 25))
    model = clocked(rates.mean(), decades(rng, 7.5, 9) / rates.mean(), rates)
    waits = [erlang_c(rate, speed, servers)["wait"] for rate in rates]
    options = {"work": km.PH.exponential(speed), "servers": servers, **short_run(rng)}
    return lambda: km.workload_queue(model, **options), {"wait": rates @ waits / rates.sum()}


def rare_loss(rng):
    """The loss at the size that is found is that of Erlang B at the right size."""
    load, mean, target = decades(rng, -1, 2), decades(rng, -6, 6), decades(rng, -12, -5)
    blocked, servers = mpmath.mpf(1), 0
    while blocked > target:
        servers += 1
        blocked = load * blocked / (servers + load * blocked)
    options = {"work": stats.gamma(2, scale=mean / 2), "metric": "loss", "patience": 0}
    source = km.MAP.poisson(load / mean)
    return lambda: km.size_queue(source, target=target, **options).queue, {"loss": blocked}


def heavy_tail(rng):
    """Pollaczek and Khinchine, with a second moment that a run hardly sees."""
    scale, load = decades(rng, -6, 6), rng.uniform(0.1, 0.9)
    work = stats.pareto(rng.uniform(2.05, 3.5), scale=scale)
    if rng.random() < 0.5:
        work = stats.lognorm(rng.uniform(1, 2.5), scale=scale)
    source = km.MAP.poisson(load / work.mean())
    wait = load * (work.var() + work.mean() ** 2) / work.mean() / 2 / (1 - load)
    options = {"work": work, "method": "simulated", **short_run(rng)}
    return lambda: km.workload_queue(source, **options), {"wait": wait}


def far_well(rng):
    """A finite source, and a server that slows down as its queue grows."""
    users, knee = int(decades(rng, 2, 3.3)), decades(rng, 1, 2)
    think = decades(rng, -1.5, 0) / users

    def up(k):
        return think * max(users - k, 0)

    def down(k):
        return 1 / (1 + (k / knee) ** 2) * (k > 0)

    weights = [mpmath.mpf(1)]
    for k in range(users):
        weights.append(weights[-1] * up(k) / down(k + 1))
    blocks = (lambda k: [[down(k)]], lambda k: [[-up(k) - down(k)]], lambda k: [[up(k)]])
    mean = np.arange(users + 1) @ weights / sum(weights)
    return lambda: Chain(km.QBD(*blocks)), {"population": mean}


BEYOND_A_RUN = {
    "network": network,
    "sharp peak": sharp_peak,
    "high volume": high_volume,
    "rare loss": rare_loss,
    "heavy tail": heavy_tail,
    "level-dependent chain": far_well,
}
