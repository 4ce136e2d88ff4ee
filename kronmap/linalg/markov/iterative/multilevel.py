"""The stationary vector by multilevel aggregation (Horton and Leutenegger, 1994).

A *metastable set* of states is one that the chain hardly ever leaves. A residual does not show how
such sets share the probability. So states are merged in pairs along their strongest flows, level
by level, and each set ends up as one state of a small chain, which is solved exactly. That
solution rescales the level below, and a Gauss-Seidel sweep mends the detail.

A cycle through all levels reduces every kind of error, so the change that it makes estimates the
error. Everything is held in logarithms: no probability is too small, and each is relatively
accurate. Cycles are combined by the acceleration of Anderson (1965).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp

from kronmap.linalg.arrays import Array, Matrix
from kronmap_kernels.aggregation import balance, log_sums, merge_moves, pair_up
from kronmap_kernels.elimination import stationary_logs

_SOLVED_STATES = 32
_SHRINK_TO_REPEAT = 3  # A level with so many times fewer moves is visited twice.
_REGROUP = 1.0  # After a larger change of any logarithm, the states are paired afresh.
_MEMORY = 12  # The cycles that are combined.
_SAFETY = 10  # The error over the last change is at most about this, or the number of cycles.


@dataclass(frozen=True)
class _Level:
    """The moves of one chain, by the state that they enter, and how they merge further."""

    indptr: Array
    sources: Array
    groups: Array
    merged: Array
    visits: int

    @property
    def states(self) -> int:
        return len(self.indptr) - 1


class Aggregated(NamedTuple):
    """The logarithms of a stationary vector, the estimated error of each, and the cycles made."""

    logs: Array
    errors: Array
    cycles: int


def _sums(terms: Array, groups: Array, count: int) -> Array:
    out = np.empty(count)
    log_sums(terms, groups, out)
    return out


def _pairs(indptr: Array, sources: Array, flows: Array) -> tuple[Array, int]:
    """Return the group of each state, and the number of groups."""
    n = len(indptr) - 1
    # Rounding lets ties be broken in the states' own order, which makes regular groups.
    positive = np.round(4 * (flows - flows.min())) / 4 + 1
    inflows = sp.csr_array((positive, sources, indptr), shape=(n, n))
    links = sp.csr_array(inflows.maximum(inflows.T))
    strongest = np.maximum.reduceat(links.data, links.indptr[:-1])
    order = np.argsort(-strongest, kind="stable")
    groups = np.empty(n, np.int32)
    return groups, pair_up(links.indptr, links.indices, links.data, strongest, order, groups)


def _levels(indptr: Array, sources: Array, flows: Array) -> list[_Level]:
    levels = []
    moves_at_last_repeat = len(sources)
    while len(indptr) - 1 > _SOLVED_STATES:
        groups, count = _pairs(indptr, sources, flows)
        members = np.argsort(groups, kind="stable")
        merged = np.empty(len(sources), np.int32)
        new_indptr = np.empty(count + 1, np.int32)
        new_sources = np.empty(len(sources), np.int32)
        merge_moves(indptr, sources, groups, members, merged, new_indptr, new_sources)
        moves = int(new_indptr[-1])
        visits = 1
        if count > _SOLVED_STATES and _SHRINK_TO_REPEAT * moves <= moves_at_last_repeat:
            visits = 2
            moves_at_last_repeat = moves
        levels.append(_Level(indptr, sources, groups, merged, visits))
        indptr = new_indptr
        sources = new_sources[:moves].copy()
        flows = _sums(flows, merged, moves)
    none = np.zeros(0, np.int32)
    return [*levels, _Level(indptr, sources, none, none, 0)]


def _cycle(levels: list[_Level], rates: Array, logs: Array, visits: int = 1) -> None:
    """Improve `logs` in place, for the first level's chain with these logarithms of rates."""
    level, *coarser = levels
    n = level.states
    if not coarser:
        A = np.full((n, n), -np.inf)
        A[level.sources, np.repeat(np.arange(n), np.diff(level.indptr))] = rates
        stationary_logs(A, logs)
        return
    leaving = _sums(rates, level.sources, n)
    for _ in range(visits):
        balance(level.indptr, level.sources, rates, leaving, logs, False)
        # With flows as its rates, the coarser chain's stationary vector is the correction.
        flows = _sums(logs[level.sources] + rates, level.merged, len(coarser[0].sources))
        correction = np.zeros(coarser[0].states)
        _cycle(coarser, flows, correction, level.visits)
        logs += correction[level.groups]
        balance(level.indptr, level.sources, rates, leaving, logs, True)


class _Anderson:
    """Extrapolates from the last few changes to where the change would vanish."""

    def __init__(self) -> None:
        self._results: list[Array] = []
        self._changes: list[Array] = []

    def next(self, result: Array, change: Array) -> Array:
        self._results = [*self._results[-_MEMORY:], result]
        self._changes = [*self._changes[-_MEMORY:], change - change.mean()]
        if len(self._results) == 1:
            return result
        steps = np.diff(self._changes, axis=0)
        sizes = np.linalg.norm(steps, axis=1) + 1e-300
        steps /= sizes[:, None]
        weights = np.linalg.lstsq(steps @ steps.T, steps @ self._changes[-1], rcond=1e-12)[0]
        return np.asarray(result - (weights / sizes) @ np.diff(self._results, axis=0))


def aggregate(moves: Matrix, start: Array, tol: float, cycles: int) -> Aggregated:
    """Improve the vector `start` of an irreducible chain, until no entry's error exceeds `tol`."""
    inflows = sp.csc_array(moves)
    indptr = inflows.indptr.astype(np.int32)
    sources = inflows.indices.astype(np.int32)
    rates = np.log(inflows.data)
    logs = np.log(np.maximum(start, 1e-300))
    logs -= logsumexp(logs)
    largest = np.inf
    for done in range(1, cycles + 1):
        if largest > _REGROUP:
            levels = _levels(indptr, sources, logs[sources] + rates)
            anderson = _Anderson()
        result = logs.copy()
        _cycle(levels, rates, result)
        result -= logsumexp(result)
        change = result - logs
        largest = np.abs(change).max()
        rounding = 16 * np.finfo(float).eps * (np.abs(result).max() + np.abs(rates).max())
        errors = max(_SAFETY, done) * np.abs(change) + rounding
        if errors.max() <= tol or largest <= rounding:
            break
        logs = anderson.next(result, change)
        logs = logs - logsumexp(logs)
    return Aggregated(result, errors, done)
