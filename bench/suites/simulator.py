"""The event simulator beside SimPy and Ciw."""

import random

import ciw
import simpy
from measuring import table, timed

import kronmap as km

LOAD = 0.9
OURS = 4_000_000


def poisson(rate):
    columns = [km.Branches([1 / rate], [1]), km.Branches([1], [1])]
    return km.MDMAP(columns, km.Regimes([[1]], [[[1]], [[1]]]), names=["gap", "work"])


def ours(servers, patience=None, customers=OURS):
    model = poisson(LOAD * servers)
    options = {"servers": servers, "patience": patience, "customers": customers, "rng": 0}
    return km.workload_queue(model, work="work", method="simulated", **options).sojourn.mean()


def by_simpy(servers, patience, customers):
    world = simpy.Environment()
    pool = simpy.Resource(world, servers)
    sojourns = []

    def customer():
        arrival = world.now
        with pool.request() as request:
            yield request if patience is None else request | world.timeout(patience)
            if request.triggered:
                yield world.timeout(random.expovariate(1))
                sojourns.append(world.now - arrival)

    def arrivals():
        for _ in range(customers):
            yield world.timeout(random.expovariate(LOAD * servers))
            world.process(customer())

    world.process(arrivals())
    world.run()
    return sum(sojourns) / len(sojourns)


def by_ciw(servers, patience, customers):
    limits = {"reneging_time_distributions": [patience and ciw.dists.Deterministic(patience)]}
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD * servers)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[servers],
        **limits,
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(customers, method="Arrive")
    records = simulation.get_all_records(only=["service"])
    return sum(r.exit_date - r.arrival_date for r in records) / len(records)


def nanoseconds(simulate, servers, patience, customers):
    """Return the best time for a customer of two runs. The mean sojourn must be about 1."""
    runs = [timed(lambda: simulate(servers, patience, customers)) for _ in range(2)]
    assert all(0.9 < sojourn < 2 for sojourn, _ in runs)
    return 1e9 * min(seconds for _, seconds in runs) / customers


def run():
    rows = []
    for name, patience in (("M/M/100", None), ("M/M/100, with a timeout", 0.1)):
        own = nanoseconds(ours, 100, patience, OURS)
        peers = (
            nanoseconds(by_simpy, 100, patience, 10**5),
            nanoseconds(by_ciw, 100, patience, 20_000),
        )
        rows.append([name, own, *(peer / own for peer in peers)])
    counts = [10, 100, 1000, 10_000, 100_000]
    growth = [["ns a customer", *(nanoseconds(ours, c, None, OURS) for c in counts)]]
    return (
        table(["utilization 0.9", "ns a customer", "times SimPy", "times Ciw"], rows)
        + "\n"
        + table(["servers", *(f"{c:,}" for c in counts)], growth)
    )
