"""Each mechanism of a pool beside SimPy, and what a fit keeps of a job's needs."""

import random
import warnings

import numpy as np
import simpy
from measuring import DATA, table, timed
from scipy.signal import lfilter

import kronmap as km
from kronmap.queues.sources.customers import Setting, warm_up
from suites.quality import AZURE, WORK
from suites.simulator import nanoseconds

SERVERS = 100
OURS = 2_000_000
PEER = 40_000
CORES, MEMORY = (1, 2, 4, 8), (4, 8, 16, 48)
SERVER = {"cores": 16, "memory": 64}
COSTS = {"step": 0.02, "per_prompt_token": 1e-4, "per_request": 5e-4}
PROMPT, OUTPUT, TOKENS = 1000, 100, 30_000
RETRY = km.Retry(attempts=3, backoff=2.0)


def model(rate, *columns):
    """Poisson arrivals with exponential work, and further independent columns."""
    names, laws = zip(
        ("gap", km.Branches([1 / rate], [1])),
        ("work", km.Branches([1], [1])),
        *columns,
        strict=True,
    )
    mixes = [np.full((1, law.states), 1 / law.states) for law in laws]
    return km.MDMAP(laws, km.Regimes([[1]], mixes), names=names)


def choice(values, **options):
    return km.Branches(values, [np.inf] * len(values), **options)


def in_simpy(rate, make_customer):
    """Return the mean sojourn of Poisson arrivals. Each is a process that says if it was served."""
    world = simpy.Environment()
    serve = make_customer(world)
    sojourns = []

    def customer():
        arrival = world.now
        if (yield from serve()):
            sojourns.append(world.now - arrival)

    def arrivals():
        for _ in range(PEER):
            yield world.timeout(random.expovariate(rate))
            world.process(customer())

    world.process(arrivals())
    world.run()
    return np.mean(sojourns[len(sojourns) // 4 :])


def routed(pick):
    def make(world):
        servers = [simpy.Resource(world) for _ in range(SERVERS)]

        def serve():
            with pick(servers).request() as request:
                yield request
                yield world.timeout(random.expovariate(1))
            return True

        return serve

    return make


def load(server):
    return server.count + len(server.queue)


def packed(world):
    free = [list(SERVER.values()) for _ in range(SERVERS)]
    waiting = []

    def place():
        while waiting:
            cores, memory, placed = waiting[0]
            room = next((own for own in free if own[0] >= cores and own[1] >= memory), None)
            if room is None:
                return
            room[0], room[1] = room[0] - cores, room[1] - memory
            waiting.pop(0)
            placed.succeed(room)

    def serve():
        cores, memory, placed = job = random.choice(CORES), random.choice(MEMORY), world.event()
        waiting.append(job)
        place()
        room = yield placed
        yield world.timeout(random.expovariate(1))
        room[0], room[1] = room[0] + cores, room[1] + memory
        place()
        return True

    return serve


def retried(world):
    pool = simpy.Resource(world, SERVERS)

    def serve():
        for attempt in range(RETRY.attempts):
            with pool.request() as request:
                yield request | world.timeout(0.05)
                if request.triggered:
                    yield world.timeout(random.expovariate(1))
                    return True
            yield world.timeout(RETRY.backoff * RETRY.factor**attempt)
        return False

    return serve


def pushed_out(world):
    pool = simpy.PreemptiveResource(world, SERVERS)

    def serve():
        with pool.request(priority=random.randrange(2)) as request:
            if not request.triggered:
                return False
            try:
                yield request
                yield world.timeout(random.expovariate(1))
            except simpy.Interrupt:
                return False
        return True

    return serve


def batched(world):
    replicas = [([], []) for _ in range(SERVERS // 10)]

    def work(queue, batch):
        while queue or batch:
            read = 0
            while queue and sum(own[1] for own in batch) + queue[0][1] <= TOKENS:
                batch.append(queue.pop(0))
                read += batch[-1][1] - batch[-1][0]
            yield world.timeout(
                COSTS["step"] + COSTS["per_prompt_token"] * read + COSTS["per_request"] * len(batch)
            )
            for request in list(batch):
                request[0] -= 1
                if not request[0]:
                    batch.remove(request)
                    request[2].succeed()

    def serve():
        output = max(round(random.expovariate(1 / OUTPUT)), 1)
        request = [output, min(output + random.expovariate(1 / PROMPT), TOKENS), world.event()]
        queue, batch = min(replicas, key=lambda own: len(own[0]) + len(own[1]))
        if not queue and not batch:
            world.process(work(queue, batch))
        queue.append(request)
        yield request[2]
        return True

    return serve


def cases():
    """Return for each mechanism: the rate, our columns and keywords, and the peer's customers."""
    sizes = ("cores", choice(CORES)), ("memory", choice(MEMORY))
    tokens = ("read", km.Branches([PROMPT], [1])), ("made", km.Branches([OUTPUT], [1]))
    batching = km.Batching(prompt="read", output="made", memory=TOKENS, **COSTS)
    classes = [("class", choice([0, 1], labels=["gold", "bulk"]))]
    two_choices = routed(lambda servers: min(random.sample(servers, 2), key=load))
    full = {"capacity": SERVERS, "priority": ["gold"], "push_out": True}
    replicas = {"batching": batching, "servers": SERVERS // 10, "work": None}
    return {
        "Two resources": (250, sizes, {"resources": SERVER}, packed),
        "Random routing": (70, (), {"dispatch": "random"}, routed(random.choice)),
        "Two choices": (80, (), {"dispatch": "two_choices"}, two_choices),
        "Least loaded": (90, (), {"dispatch": "least"}, routed(lambda s: min(s, key=load))),
        "Retries": (95, (), {"patience": 0.05, "retry": RETRY}, retried),
        "Push-out": (105, classes, full, pushed_out),
        "Batching": (25, tokens, replicas, batched),
    }


def ours(rate, columns, pool, customers=OURS):
    options = {"work": "work", "servers": SERVERS, "customers": customers, "rng": 0} | pool
    return km.workload_queue(model(rate, *columns), **options).sojourn.mean()


def beside_simpy(name, rate, columns, pool, peer):
    own, seconds = min(
        (timed(lambda: ours(rate, columns, pool)) for _ in "123"), key=lambda run: run[1]
    )
    theirs, peer_seconds = min(
        (timed(lambda: in_simpy(rate, peer)) for _ in "12"), key=lambda run: run[1]
    )
    assert abs(theirs / own - 1) < 0.15, (name, own, theirs)
    setting = Setting(has_own_queues="dispatch" in pool or "batching" in pool)
    each = seconds / (OURS + warm_up(OURS, 0, setting))  # The peer's count has its warm-up too.
    return [name, 1e9 * each, peer_seconds / PEER / each]


def least_loaded():
    counts = [10, 100, 1000, 10_000]

    def simulate(servers, _, customers):
        return ours(0.8 * servers, (), {"dispatch": "least", "servers": servers}, customers)

    times = [nanoseconds(simulate, count, None, OURS) for count in counts]
    return table(
        ["least loaded: servers", *(f"{c:,}" for c in counts)], [["ns a customer", *times]]
    )


def sizing_times():
    trace = km.read_trace(DATA / AZURE)
    batching = km.Batching(
        prompt="ContextTokens", output="GeneratedTokens", step=0.03, per_prompt_token=2e-4
    )
    rows = []
    for name, source in (
        ("the trace", trace),
        ("its model", km.fit(trace, work=WORK[AZURE]).model),
    ):
        asked = (
            {"work": WORK[AZURE], "target": "wait:p99=2"},
            {"batching": batching, "target": "first_token:p99=2"},
        )
        found = [
            min(
                (
                    timed(lambda own=own, source=source: km.size_queue(source, **own).servers)
                    for _ in "12"
                ),
                key=lambda run: run[1],
            )
            for own in asked
        ]
        rows.append([name, found[0][0], found[1][0], found[1][1] / found[0][1]])
    return table(["sizing for Azure", "plain servers", "replicas", "times as long"], rows)


def correlated_jobs(seed, rows=30_000):
    """Large jobs come in runs, last longer, and take more of both resources."""
    rng = np.random.default_rng(seed)
    size = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], rng.standard_normal(rows))

    def related(weight):
        return weight * size + np.sqrt(1 - weight**2) * rng.standard_normal(rows)

    cores = 2.0 ** np.clip(np.rint(2 + 1.3 * related(0.85)), 0, 5)
    memory = np.clip(np.ceil(cores * 4 * np.exp(0.6 * related(0.3))), 1, 256)
    columns = [rng.exponential(1, rows), 60 * np.exp(0.9 * related(0.7)), cores, memory]
    return km.Trace(np.column_stack(columns), ["gap", "run", "cores", "memory"])


def needs(seed):
    log = correlated_jobs(seed)
    asked = {"work": "run", "resources": {"cores": 64, "memory": 256}, "target": "wait:p95=30"}
    apart = km.Trace(np.random.default_rng(0).permuted(log.values, axis=0), log.names)
    sources = log, km.fit(log, work="run").model, apart, correlated_jobs(seed + 9, 10**6)
    return [seed, *(km.size_queue(own, **asked, customers=10**6).servers for own in sources)]


def run():
    warnings.simplefilter("ignore")
    speeds = table(
        ["mechanism", "ns a customer", "times SimPy"],
        [beside_simpy(name, *case) for name, case in cases().items()],
    )
    header = [
        "generated jobs: seed",
        "servers by the replay",
        "by the model",
        "with independent columns",
        "by a million other such jobs",
    ]
    return "\n".join(
        [speeds, least_loaded(), sizing_times(), table(header, [needs(seed) for seed in range(3)])]
    )
