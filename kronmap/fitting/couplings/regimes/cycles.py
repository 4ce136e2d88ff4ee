"""Regimes that stand on cycles, and the means M (columns x regimes) that they can have.

A row of M that is an average of rearrangements of a marginal's slices keeps that marginal exact.
Heavy tails get further cycles of rarer regimes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from kronmap.fitting.couplings.ports import Ports
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import round_to_margins
from kronmap_kernels.terms.transport import share_by_means

MOST_REGIMES = 2048  # On the main cycle, for the sake of later lags. Many columns take twice that.
_RARER = 12  # Each further cycle has this many times less weight for each regime.
_SLICED = 0.03  # The share of a column's variance that its slices may lose.


class Cycles(NamedTuple):
    """Each regime's share, and the regimes of each cycle."""

    shares: Array
    members: list[slice]


def usual_regimes(K: int) -> int:
    """Return the regimes that K columns need for R0 and R1."""
    return int(np.clip(6 * K, 256, 2 * MOST_REGIMES))


def _slices(ports: Ports, shares: Array) -> Array:
    """Return the means of consecutive slices, of the given sizes, of the sorted scores."""
    order = np.argsort(ports.scores)
    mass = np.append(0, np.cumsum(ports.weights[order]))
    total = np.append(0, np.cumsum((ports.weights * ports.scores)[order]))
    edges = np.append(0, np.cumsum(shares))
    return np.asarray(np.diff(np.interp(edges, mass, total)) / shares)


def projected(M: Array, ports: Sequence[Ports], cycles: Cycles) -> Array:
    """Return the nearest means that the marginals allow, by one isotonic regression a column."""
    out = np.empty_like(M)
    known = dict[int, Array]()
    for k, (own, order) in enumerate(zip(ports, np.argsort(M, axis=1), strict=True)):
        weights = cycles.shares[order]
        if id(own) not in known or len(cycles.members) > 1:  # Equal shares give equal slices.
            known[id(own)] = _slices(own, weights)
        rising = M[k, order]
        out[k, order] = rising - isotonic_regression(rising - known[id(own)], weights=weights).x
    return out


def lay_out(ports: Sequence[Ports], size: int, most: int | None) -> Cycles:
    """Add up to two cycles of rarer regimes, until slices keep each column's variance.

    With a bound `most` on all regimes, the cycles share them.
    """
    varying = {id(own): own for own in ports if own.scores.any()}.values()
    for rare in range(3 if size >= 8 else 1):
        main = size if most is None else 2 * most // (2 + rare)
        lengths = [main, *[main // 2] * rare]
        cycle = np.repeat(np.arange(len(lengths)), lengths)
        weights = float(_RARER) ** -cycle
        shares = weights / weights.sum()
        kept = [
            shares @ _slices(own, shares) ** 2 / (own.weights @ own.scores**2) for own in varying
        ]
        if min(kept, default=1) > 1 - _SLICED:
            break
    ends = np.cumsum(lengths)
    return Cycles(shares, list(map(slice, ends - lengths, ends)))


def quantiles(ports: Ports, levels: Array) -> Array:
    """Return a column's scores at some probabilities."""
    order = np.argsort(ports.scores)
    middles = np.cumsum(ports.weights[order]) - ports.weights[order] / 2
    return np.asarray(np.interp(levels, middles, ports.scores[order]))


def mixes_of(ports: Ports, means: Array, shares: Array) -> Array:
    """Share a column's ports among the regimes, so that each has its mean."""
    by_score = np.argsort(ports.scores)
    by_size = np.argsort(-np.abs(means))
    weights = ports.weights[by_score]
    joint = np.empty((len(shares), len(weights)))
    share_by_means(ports.scores[by_score], weights, means[by_size], shares[by_size], joint)
    joint = round_to_margins(joint[np.argsort(by_size)], [shares, weights])
    entered = joint @ ports.mixes[by_score]
    return np.asarray(entered / entered.sum(axis=1, keepdims=True))
