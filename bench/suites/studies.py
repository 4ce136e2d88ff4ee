"""Design studies: sensitivities, sweeps, an optimiser, order statistics and the disk system."""

import numpy as np
from cases import disk_sizes, tandem
from measuring import alone, table, timed
from scipy.optimize import minimize

import kronmap as km

SLIDES = {(8, 6, 1): [326_115, 853, 1501, 738, 752], (8, 8, 4): [444_496, 530, 528, 482, 482]}


def many_rates():
    """Six queues in a row. Customers renege, at a rate for each length from 3: 50 rates in all."""
    queues, rates = [], {"t0": 0.8}
    for k in range(6):
        plain = km.Component.queue(9, f"t{k}", f"t{k + 1}")
        leaving = {f"q{k}_{n}": np.outer(*np.eye(10)[[n, n - 1]]) for n in range(3, 10)}
        leaving |= {"flush": np.outer(*np.eye(10)[[9, 0]])} if k == 0 else {}
        queues.append(km.Component(np.eye(10)[0], dict(plain.events) | leaving))
        rates |= {f"t{k + 1}": 1.0} | dict.fromkeys(leaving, 0.01)
    return km.compose(queues, [f"t{k}" for k in range(1, 6)], rates)


def fresh(model, **rates):
    return km.compose(model.components, model.sync, model.rates | rates)


def derivatives(make, step, options):
    """Return the rates, the seconds of a solve, their ratio, and the worst of seven derivatives."""
    model = make()
    last = f"t{len(model.components)}"
    fresh(model).sensitivity(last, **options)
    turns = []
    for _ in range(3):
        _, solve = timed(lambda: fresh(model).throughput(last, **options))
        found, seconds = timed(lambda: fresh(model).sensitivity(last, **options))
        turns.append((solve, seconds / solve))
    errors = []
    for name in list(model.rates)[:: max(1, len(model.rates) // 7)][:7]:
        rate = model.rates[name]
        figures = []
        for k in -2, -1, 1, 2:
            other = fresh(model, **{name: rate + k * step})
            other.stationary(**options)  # To all digits, which one figure does not need.
            figures.append(other.throughput(last, **options))
        difference = np.dot([1, -8, 8, -1], figures) / (12 * step)
        errors.append(abs(found[name] / difference - 1))
    return len(found), *np.median(turns, axis=0), f"{max(errors):.0e}"


def six():
    return tandem(6)


def twelve():
    return tandem(12)


def sweep():
    model, loads = six(), np.linspace(0.7, 0.89, 20)
    fresh(model).throughput("t6")

    def in_turn():
        moved = model
        return [(moved := moved.with_rates({"t0": load})).throughput("t6") for load in loads]

    ours, seconds = timed(in_turn)
    theirs, spent = timed(lambda: [fresh(model, t0=load).throughput("t6") for load in loads])
    return seconds, spent, f"{np.abs(np.divide(ours, theirs) - 1).max():.0e}"


def budget():
    """Share a total rate of 6 among six stations, for the most throughput."""
    names = [f"t{k}" for k in range(1, 7)]
    latest = [six()]

    def rates_of(shares):
        return dict(zip(names, shares, strict=True))

    def at(shares):
        if any(latest[0].rates[name] != own for name, own in rates_of(shares).items()):
            latest[0] = latest[0].with_rates(rates_of(shares))
        return latest[0]

    def slopes(shares):
        found = at(shares).sensitivity("t6")
        return [-found[name] for name in names]

    def best(loss, **options):
        total = {"type": "eq", "fun": lambda shares: shares.sum() - 6}
        return minimize(loss, np.ones(6), method="SLSQP", constraints=total, **options).fun

    six().sensitivity("t6")
    ours, seconds = timed(lambda: best(lambda x: -at(x).throughput("t6"), jac=slopes))
    theirs, spent = timed(
        lambda: best(lambda x: -fresh(six(), **rates_of(x)).throughput("t6"), options={"eps": 1e-5})
    )
    return seconds, spent, f"{abs(ours / theirs - 1):.0e}"


def largest_of_twenty():
    rng = np.random.default_rng(0)
    columns = [km.Branches([rng.uniform(0.5, 1), rng.uniform(2, 4)], [1, 1]) for _ in range(20)]
    model = km.MDMAP(columns, km.Regimes([[0.7, 0.3], [0.4, 0.6]], [[[0.9, 0.1], [0.2, 0.8]]] * 20))
    mean, seconds = timed(lambda: km.maximum(model).mean())
    batches = np.array([np.max(model.sample(10**5, rng=rng), axis=1).mean() for _ in range(30)])
    return mean, batches.mean(), 2.76 * batches.std(ddof=1) / 30**0.5, seconds


def disks(case):
    sizes, seconds = timed(lambda: disk_sizes(*case))
    return str(case), str(sizes), str(SLIDES[case]), seconds


def run():
    cases = {
        "10^6 states": (six, 0.005, {}),
        "10^6 states, with reneging": (many_rates, 0.004, {}),
        "10^12 states, as a train": (twelve, 0.04, {"format": "tt"}),
    }
    slopes = [[label, *alone(derivatives, *case, threads=1)[:-1]] for label, case in cases.items()]
    studies = {"20 loads in turn": sweep, "the best split of a budget": budget}
    found = {label: alone(study, threads=1) for label, study in studies.items()}
    savings = [[label, a, b, b / a, apart] for label, (a, b, apart, _) in found.items()]
    mean, drawn, width, seconds, peak = alone(largest_of_twenty, threads=1)
    header = ["tandem queues", "rates", "seconds of a solve", "all derivatives, in solves", "error"]
    parts = [
        table(header, slopes),
        table(["10^6 states", "seconds", "by fresh solves", "times as fast", "apart by"], savings),
        f"The largest of 20 correlated columns has the mean {mean:.4f}, in {seconds:.2g} s and"
        f" {peak:,.0f} MB. Samples give {drawn:.4f} ± {width:.4f}, at 99 %.\n",
        table(
            ["requests, disks, channels", "sizes", "in the slides", "seconds", "peak MB"],
            [alone(disks, case, threads=1) for case in SLIDES],
        ),
    ]
    return "\n".join(parts)
