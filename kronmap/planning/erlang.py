"""Erlang C, period by period: what call centres staff with, for comparison.

It takes each period for a settled M/M/c queue. With the load a, the mean work s and the chance C
of waiting, P(wait > t) = C exp(-(c - a) t / s), and the mean wait is C s / (c - a).
"""

import math

import numpy as np
from scipy.special import gammaincc, gammaln

from kronmap.linalg.arrays import Array
from kronmap.planning.search import least


def chance_of_waiting(servers: int, load: float) -> float:
    """Return Erlang's C, for more servers than load."""
    poisson = math.exp(servers * math.log(load) - load - gammaln(servers + 1))
    blocked = poisson / gammaincc(servers + 1, load)
    return float(servers * blocked / (servers - load * (1 - blocked)))


def erlang_servers(rates: Array, loads: Array, target: float, quantile: float | None) -> Array:
    """Return the fewest servers for each period at which a quantile, or the mean, is on target."""

    def fewest(rate: float, load: float) -> int:
        def meets(servers: int) -> bool:
            drain = (servers - load) * rate / load
            waits = chance_of_waiting(servers, load)
            if quantile is None:
                return waits / drain <= target
            return waits * math.exp(-drain * target) <= 1 - quantile

        stable = int(load) + 1
        return (least(meets, stable, 1, stable, 2**31) or 0) if load > 0 else 0

    return np.array([fewest(rate, load) for rate, load in zip(rates, loads, strict=True)])
