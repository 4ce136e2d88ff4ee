"""The wait of a queue whose population is the level of a chain.

An arrival that finds all servers busy waits for some departures of the pool. For Markovian blocks
that is a phase-type time (Ozawa, 2006). For others, or if that is large, the age of the first
waiting customer has a small matrix-exponential density (Sengupta, 1990). With patience, the
transform is summed over the levels.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.small_chains import is_rates, off_diagonal
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import PH, unchecked
from kronmap.queues.distributions import matrix_tail, no_time, reversed_tail
from kronmap.queues.solvers.qbd.blocks import Stream
from kronmap.queues.solvers.qbd.chain import Levels
from kronmap.queues.solvers.transforms import Transformed

_NEGLIGIBLE = 1e-13  # Of the chance of waiting: the levels that hold less are left out.
_MOST_LEVELS = 10**5
_MOST_ENTRIES = 2**19  # Of the phase-type form.


def arrival_rates(levels: Levels, arrivals: Stream, k: int) -> Array:
    """Return the rate of the arrivals that find k customers, by the servers' phase."""
    return np.asarray(arrivals.D1.sum(axis=1) @ levels.level(k).reshape(len(arrivals.D1), -1))


def _findings(levels: Levels, arrivals: Stream, first: int) -> Array:
    """Return the `arrival_rates` of the levels from `first` on that let an arrival in."""
    end = levels.highest
    if end == np.inf:
        law = levels.distribution
        end = float(law.isf(_NEGLIGIBLE * law.sf(first - 1))) + 1
        require_dense([int(end) - first], "The levels of this wait", _MOST_LEVELS)
    return np.array([arrival_rates(levels, arrivals, k) for k in range(first, int(end))])


def departures_ahead(
    levels: Levels, arrivals: Stream, busy: Stream, rate: float, first: int, is_part: bool
) -> Distribution:
    """Return the time until the k - `first` + 1 departures that an arrival who finds k waits for.

    `rate` is that of the admitted arrivals. All servers are `busy` throughout that time. The
    arrivals are only a part of the moves up if they have batches, or are one class of several.
    """
    S0, S1 = busy
    if levels.highest == first:
        return no_time()
    if is_rates(off_diagonal(S0), S1, off_diagonal(arrivals.D0), arrivals.D1):
        if levels.R is None:
            return _over_levels(_findings(levels, arrivals, first) / rate, busy)
        if np.count_nonzero(levels.R) * np.count_nonzero(S1) <= _MOST_ENTRIES:
            return _over_all_levels(levels, arrivals, busy, rate, first)
    if levels.R is None or is_part:
        return served_wait(levels, arrivals, busy, rate, first, 0.0)
    T = np.kron(np.eye(len(arrivals.D0)), S0) + levels.G @ levels.up
    closing = np.linalg.solve(-T, levels.down.sum(axis=1))
    return matrix_tail(levels.level(first) @ levels.up / rate, T, closing)


def _over_levels(findings: Array, busy: Stream) -> Distribution:
    count, m = findings.shape
    staying = sp.kron(sp.eye_array(count), busy.D0, format="csr")
    A = staying + sp.kron(sp.eye_array(count, k=-1), busy.D1, format="csr")
    exits = np.append(busy.D1.sum(axis=1), np.zeros((count - 1) * m))
    return unchecked(PH, np.maximum(findings.ravel(), 0), A, exits)


def _over_all_levels(
    levels: Levels, arrivals: Stream, busy: Stream, rate: float, first: int
) -> Distribution:
    """Return Z(x) = sum of R^j E P_j(x), from Z' = Z S0 + R Z S1; E picks the arrivals."""
    S0, S1 = busy
    R = levels.R
    E = np.kron(arrivals.D1.sum(axis=1)[:, None], np.eye(len(S0))).ravel()
    summed = levels.distribution.powers.sum_left(levels.level(first))
    K = sp.kron(sp.eye_array(len(R)), S0.T, "csr") + sp.kron(sp.csr_array(R), S1.T, "csr")
    leak = np.kron(levels.level(first), S1.sum(axis=1)) / rate
    return reversed_tail(np.kron(summed, np.ones(len(S0))) / rate, K, E, leak)


def served_wait(
    levels: Levels, arrivals: Stream, busy: Stream, rate: float, first: int, giving_up: float
) -> Transformed:
    """Return the wait of those served, at this `rate`, if each who waits is `giving_up` at a rate.

    With j ahead in the queue, a customer moves up at a departure or when one of them gives up.
    """
    T, U = scipy.linalg.schur(busy.D0, output="complex")
    findings = _findings(levels, arrivals, first) @ U / rate
    ending = U.conj().T @ busy.D1 @ U
    ones = U.conj().sum(axis=0)

    def solved(shifts: Array, right: Array) -> Array:
        x = np.empty_like(right)
        for i in range(len(T) - 1, -1, -1):
            x[i] = (right[i] + T[i, i + 1 :] @ x[i + 1 :]) / (shifts - T[i, i])
        return x

    def expand(points: Array, terms: int) -> Array:
        series = np.zeros((terms, len(T), len(points)), complex)
        series[0] = ones[:, None]
        total = np.zeros((terms, len(points)), complex)
        for j, finding in enumerate(findings):
            series = ending @ series + j * giving_up * series
            for k in range(terms):
                before = series[k - 1] if k else 0
                series[k] = solved(points + (j + 1) * giving_up, series[k] - before)
            total += finding @ series
        return np.asarray(total.T)

    at_once = sum(arrival_rates(levels, arrivals, k).sum() for k in range(first))
    return Transformed(expand, float(at_once / rate))


def served_rate(
    levels: Levels, arrivals: Stream, busy: Stream, first: int, giving_up: float
) -> float:
    """Return the rate of the arrivals that are served, under the patience of `served_wait`."""
    total = sum(arrival_rates(levels, arrivals, k).sum() for k in range(first))
    reaches = np.ones(len(busy.D0))  # The chance of a server, by the phase, with j ahead.
    for j, finding in enumerate(_findings(levels, arrivals, first)):
        leaving = (j + 1) * giving_up * np.eye(len(reaches)) - busy.D0
        reaches = np.linalg.solve(leaving, busy.D1 @ reaches + j * giving_up * reaches)
        total += finding @ reaches
    return float(total)
