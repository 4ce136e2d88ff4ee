"""The smallest MAPs with a given lag-1 autocorrelation, in closed form.

The canonical forms of order 2 are those of Bodrog, Heindl, Horvath and Telek (2008). Switching
between a short and a long kind of gap follows Horvath (2013).
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.linalg

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import dense
from kronmap.models.distributions.phase_type import PH
from kronmap.models.processes.process import MAP
from kronmap.models.representations.moment_matching import match_moments

_SLACK = 1e-9  # A probability may lie so far outside [0, 1], by rounding.
_MOST_PHASES = 1000
_LONG_SHARES = np.geomspace(0.5, 1e-4, 60)
_STRENGTHS = np.append(np.linspace(0.05, 0.95, 19), [0.98, 0.995])


def second_order_map(gap: PH, rho: float) -> MAP | None:
    """Return the MAP of order 2 with this marginal of order 2, if there is one.

    Its autocorrelation falls by the factor gamma at each lag. Phase 1 ends in an arrival with the
    chance a, and the arrival from phase 2 leads to a phase with the chance b; |gamma| = a b.
    """
    between = (gap.scv() - 1) / (2 * gap.scv())
    if abs(between) < _SLACK or gap.mass_at_zero:
        return None
    gamma = rho / between
    times = np.sort(-1 / np.linalg.eigvals(dense(gap.A)).real)
    for first, second in (times[::-1], times):
        excess = (gap.mean() - second) * (1 - gamma)
        if gamma >= 0:
            roots = np.roots([second, excess - first - gamma * second, gamma * first])
        else:
            roots = np.roots([excess - gamma * second, gamma * first])
        for root in roots[np.abs(roots.imag) < _SLACK].real:
            if not (abs(gamma) - _SLACK <= root <= 1 + _SLACK and root > 0 and gamma < 1):
                continue
            a = min(root, 1.0)
            b = min(abs(gamma) / a, 1.0)
            onward = [[a, 0], [1 - b, b]] if gamma >= 0 else [[0, a], [b, 1 - b]]
            rates = np.array([[1 / first], [1 / second]])
            return MAP(rates * np.array([[-1, 1 - a], [0, -1]]), rates * np.array(onward))
    return None


class _Switching(NamedTuple):
    """Short gaps and long ones, of mean 1 together.

    Attributes:
        order: The phases of both.
        gamma: The second eigenvalue of the chain between the two kinds.
        share: The probability of a long gap.
        short_order: That of the short gap, which is Erlang.
    """

    order: int
    gamma: float
    share: float
    short_order: int
    short_mean: float
    long_mean: float
    long_scv: float


def _switchings(scv: float, rho: float) -> Iterator[_Switching]:
    for share, strength in product(_LONG_SHARES, _STRENGTHS):
        gamma = strength if rho >= 0 else -strength * share / (1 - share)
        between = rho * scv / gamma  # The variance of a gap's mean, given its kind.
        short = 1 - math.sqrt(between * share / (1 - share))
        long = 1 + math.sqrt(between * (1 - share) / share)
        within = scv - between
        if short <= 0 or within <= 0:
            continue
        fewest = math.floor((1 - share) * short**2 / within) + 1
        for k in {fewest, fewest + 1, 2 * fewest}:
            long_scv = (within - (1 - share) * short**2 / k) / (share * long**2)
            order = k + max(2, math.ceil(1 / long_scv))
            yield _Switching(order, gamma, share, k, short, long, long_scv)


def switching_map(mean: float, scv: float, rho: float) -> MAP:
    """Return a small MAP with this mean, squared coefficient of variation and autocorrelation."""
    best = min(_switchings(scv, rho), key=lambda s: (s.order, abs(s.gamma)), default=None)
    if best is None or best.order > _MOST_PHASES:
        raise InvalidModelError(
            f"No MAP was found with the autocorrelation {rho} at a squared coefficient of variation"
            f" of {scv:.6g}."
        )
    short = PH.erlang(best.short_order, best.short_order / best.short_mean)
    long = match_moments([best.long_mean, best.long_mean**2 * (1 + best.long_scv)])
    P = best.gamma * np.eye(2) + (1 - best.gamma) * np.array([1 - best.share, best.share])
    D0 = scipy.linalg.block_diag(dense(short.A), dense(long.A))
    leave = scipy.linalg.block_diag(short.exit_rates, long.exit_rates).T
    enter = scipy.linalg.block_diag(short.alpha, long.alpha)
    return MAP(D0 / mean, leave @ P @ enter / mean)
