"""Made-up logs that several tests share, and a replay that owes nothing to the package."""

import heapq

import numpy as np
import polars as pl

START = np.datetime64("2026-03-02T08:00:00", "us")


def dates(seconds, unit="us"):
    """Return the dates so many seconds after a Monday's 8:00, cut to whole `unit`s."""
    exact = START + np.rint(np.asarray(seconds) * 1e6).astype("m8[us]")
    return pl.Series(exact.astype(f"M8[{unit}]").astype("M8[us]"))


def poisson(rng, count, gap):
    return np.cumsum(rng.exponential(gap, count))


def notes(trace):
    return " ".join(trace.notes)


def seconds(trace, name):
    unit = trace.units[name]
    return trace[name] * {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}[unit]


def access_line(time, tail="", size=512):
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000")
    return f'203.0.113.9 - - [{stamp}] "GET /a HTTP/1.1" 200 {size} "-" "agent/1.0"{tail}\n'


def waits(arrivals, work, servers):
    free = [-np.inf] * servers
    found = []
    for arrival, length in zip(arrivals, work, strict=True):
        start = max(arrival, free[0])
        heapq.heapreplace(free, start + length)
        found.append(start - arrival)
    return np.array(found)


def fewest_servers(arrivals, work, target, quantile=0.95):
    """Return the fewest servers at which that share of the requests waits at most `target`."""
    order = np.argsort(arrivals, kind="stable")
    arrivals, work = (np.asarray(own, float)[order].tolist() for own in (arrivals, work))
    low, high = 0, len(work)
    while high - low > 1:
        middle = (low + high) // 2
        is_met = np.mean(waits(arrivals, work, middle) <= target) >= quantile
        low, high = (low, middle) if is_met else (middle, high)
    return high
