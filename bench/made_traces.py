"""Generated traces of gaps and sizes."""

import numpy as np
from scipy.signal import lfilter

import kronmap as km

ROWS = 20_000
DEVELOPED_ON = (
    "ramp",
    "cycle",
    "step",
    "wandering",
    "coarse clock",
    "regular",
    "pauses",
    "flashes",
)


def wander(rng, rho):
    """Return standard normal values whose neighbours have the correlation `rho`."""
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_normal(2 * ROWS))[ROWS:]


def modulated(kind):
    """Return one of the traces that the fit was developed on."""
    rng = np.random.default_rng(5)
    t = np.arange(ROWS) / ROWS
    base = rng.exponential(size=ROWS)
    gaps = {
        "ramp": base / (0.5 + 1.5 * t),
        "cycle": base / (1 + 0.6 * np.sin(6 * np.pi * t)),
        "step": base * np.where(t < 0.5, 1, 3),
        "wandering": base * np.exp(0.5 * wander(rng, 0.999) + 0.5 * wander(rng, 0.9)),
        "coarse clock": np.diff(
            np.floor(np.cumsum(0.1 * base * np.exp(0.6 * wander(rng, 0.99)))), prepend=0
        ),
        "regular": rng.gamma(20, size=ROWS) * np.exp(0.1 * wander(rng, 0.99)),
        "pauses": base * np.where(np.arange(ROWS) % 400, 1, 600),
        "flashes": base * np.where(wander(rng, 0.998) > 1.3, 0.1, 1),
    }[kind]
    return km.Trace(np.column_stack([gaps, np.exp(0.9 * wander(rng, 0.3))]), ["gap", "size"])


def from_times(times, sizes):
    order = np.argsort(times)[: ROWS + 1]
    return km.Trace(np.column_stack([np.diff(times[order]), sizes[order][1:]]), ["gap", "size"])


def groups(rng, lengths, pace):
    """Return the times, and the group, of rows that come in groups with Poisson starts."""
    group = np.repeat(np.arange(len(lengths)), lengths)
    elapsed = np.cumsum(pace * rng.exponential(size=len(group)))
    before = np.append(0, elapsed)[np.cumsum(lengths) - lengths]
    starts = rng.uniform(0, len(group), len(lengths))
    return (starts[group] + elapsed - before[group]) % len(group), group


def self_exciting(rng):
    generations = [rng.uniform(0, ROWS, ROWS // 5)]
    while len(parents := generations[-1]):
        children = np.repeat(parents, rng.poisson(0.82, len(parents)))
        generations.append(children + rng.exponential(3, len(children)))
    times = np.concatenate(generations)
    return from_times(times, rng.lognormal(0, 0.8, len(times)))


def heavy_transfers(rng):
    times, _ = groups(rng, np.ceil(4 * rng.pareto(1.4, ROWS // 8)).astype(int), pace=1)
    return from_times(times, rng.choice([60.0, 570, 1500], len(times), p=[0.5, 0.2, 0.3]))


def batches(rng):
    times, group = groups(rng, rng.geometric(1 / 8, ROWS // 7), pace=0.001)
    return from_times(times, rng.lognormal(0, 0.7, ROWS)[group] * rng.gamma(5, size=len(times)))


def visits(rng):
    times, group = groups(rng, rng.geometric(1 / 60, ROWS // 50), pace=6)
    return from_times(times, rng.lognormal(0, 0.8, ROWS)[group] * rng.gamma(2, size=len(times)))


def timed_jobs(rng):
    jobs = np.repeat(np.arange(0, ROWS, 500), 60) + rng.exponential(8, 60 * ROWS // 500)
    times = np.append(jobs, rng.uniform(0, ROWS, ROWS))
    return from_times(times, np.append(rng.gamma(9, 0.3, len(jobs)), rng.exponential(size=ROWS)))


def outages(rng):
    """What comes during an outage is tried again soon after it."""
    times = rng.uniform(0, ROWS, ROWS + 1)
    for start in rng.uniform(0, ROWS, 25):
        end = start + rng.lognormal(4, 0.6)
        is_held = (start < times) & (times < end)
        times[is_held] = end + rng.exponential(15, is_held.sum())
    return from_times(times, rng.weibull(0.8, len(times)))


def slow_when_busy(rng):
    busy = 0.3 * wander(rng, 0.995)
    times = np.cumsum(rng.exponential(np.exp(-busy)))
    return from_times(times, rng.lognormal(busy, 0.6))


def drifting_sizes(rng):
    sizes = rng.lognormal(0.4 * wander(rng, 0.998), 1.1)
    return from_times(np.cumsum(rng.exponential(size=ROWS)), sizes)


HELD_OUT = (
    self_exciting,
    heavy_transfers,
    batches,
    visits,
    timed_jobs,
    outages,
    slow_when_busy,
    drifting_sizes,
)
