"""A queue with small blocks, as a QBD whose level is the population.

Several alike servers are described by how many are in each phase (Ramaswami and Lucantoni, 1985).
The wait of the infinite queue follows Ozawa (2006).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.markov.chains import is_rates, off_diagonal
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import ME, PH, unchecked
from kronmap.models.processes.process import RAP
from kronmap.queues.distributions import matrix_tail, no_time, reversed_tail
from kronmap.queues.theory.fluid import Stage
from kronmap.queues.theory.qbd import QBD, summed_levels

MOST_SERVERS = 10**5  # Each is one level, and one step in Python.
DENSE_BLOCK = 4096  # Cyclic reduction takes a few minutes at this size.


class Stream(NamedTuple):
    """The two matrices of a process, as arrays."""

    D0: Array
    D1: Array

    def stage(self, before: int, after: int) -> Stage:
        """Return one gap as a stage, while the phases on either side stand still."""
        A, leave = (np.kron(np.kron(np.eye(before), D), np.eye(after)) for D in self)
        return Stage(np.eye(len(A)), A, leave, np.zeros_like(A))

    @classmethod
    def of(cls, process: RAP) -> "Stream":
        """Write a process out."""
        return cls(dense(process.D0), dense(process.D1))


class BusyMoves(NamedTuple):
    """The moves of the servers' phases with k busy: inside, at a start, and at an end of k + 1."""

    inside: Array
    start: Array
    end: Array


class Servers(NamedTuple):
    """The phases of the servers: `steps[k]` with k busy, and `busy` once there is a queue."""

    steps: list[BusyMoves]
    busy: Stream

    @classmethod
    def single(cls, service: Stream) -> "Servers":
        """Return one server, whose process stands still while it is idle."""
        return cls([BusyMoves(0 * service.D0, np.eye(len(service.D0)), service.D1)], service)

    @classmethod
    def alike(cls, service: ME, count: int) -> "Servers":
        """Return servers with independent times. A state counts the servers in each phase."""
        n = service.order
        require_dense([math.comb(count + n - 1, count)], "The phases of these servers", DENSE_BLOCK)

        require_dense(
            [count, *[math.comb(count + n - 1, count)] * 2], "These servers' matrices", 2**30
        )
        A = dense(service.A)
        steps = []
        states = np.zeros((1, n), np.int64)
        inside = np.zeros((1, 1))
        for _ in range(count):
            # One more server starts, in each phase. The signs sort the states in falling order.
            added = (states[:, None] + np.eye(n, dtype=np.int64)).reshape(-1, n)
            negated, places = np.unique(-added, axis=0, return_inverse=True)
            start = np.zeros((len(states), len(negated)))
            end = np.zeros((len(negated), len(states)))
            moves = np.zeros((len(negated), len(negated)))
            for i, joined in enumerate(places.reshape(-1, n)):
                in_phase = states[i] + 1
                start[i, joined] = service.alpha
                end[joined, i] = in_phase * service.exit_rates
                moves[np.ix_(joined, joined)] += in_phase[:, None] * A
            steps.append(BusyMoves(inside, start, end))
            states = -negated
            inside = moves
        return cls(steps, Stream(inside, end @ start))


def level_process(arrivals: Stream, servers: Servers, capacity: int | None) -> QBD:
    """Solve the population. The arrivals' phase is the slower index."""
    eye = np.eye(len(arrivals.D0))
    m = len(servers.busy.D0)
    require_dense([len(eye), m], "A block of this queue", DENSE_BLOCK)

    def blocks(inside: Array, start: Array, end: Array) -> tuple[Array, Array, Array]:
        local = np.kron(arrivals.D0, np.eye(len(inside))) + np.kron(eye, inside)
        return local, np.kron(arrivals.D1, start), np.kron(eye, end)

    local, up, down = blocks(servers.busy.D0, np.eye(m), servers.busy.D1)
    return QBD(down, local, up, boundary=[blocks(*step) for step in servers.steps], levels=capacity)


def arrival_rates(levels: QBD, arrivals: Stream, k: int) -> Array:
    """Return the rate of the arrivals that find k customers, by the servers' phase."""
    return np.asarray(arrivals.D1.sum(axis=1) @ levels.level(k).reshape(len(arrivals.D1), -1))


def departures_ahead(
    levels: QBD, arrivals: Stream, servers: Servers, capacity: int | None, rate: float, first: int
) -> Distribution:
    """Return the time until the k - `first` + 1 departures that an arrival who finds k waits for.

    `rate` is that of the admitted arrivals. All servers are busy throughout that time.
    """
    S0, S1 = servers.busy
    m = len(servers.busy.D0)
    if capacity is not None:
        if capacity == first:
            return no_time()
        finding = [arrival_rates(levels, arrivals, k) for k in range(first, capacity)]
        alpha = np.concatenate(finding) / rate
        count = capacity - first
        staying = sp.kron(sp.eye_array(count), S0, format="csr")
        A = staying + sp.kron(sp.eye_array(count, k=-1), S1, format="csr")
        markov = alpha.min() > -1e-14 and S1.min() >= 0 and (S0 - np.diag(np.diag(S0))).min() >= 0
        exits = np.append(S1.sum(axis=1), np.zeros(len(alpha) - m))
        if markov:
            return unchecked(PH, np.maximum(alpha, 0), A, exits)
        return unchecked(ME, alpha, dense(A), exits)
    # Z(x), the sum over j of R^j E P_j(x), solves Z' = Z S0 + R Z S1; E picks the arrivals.
    R = levels.R
    E = np.kron(arrivals.D1.sum(axis=1)[:, None], np.eye(m)).ravel()
    left = np.kron(summed_levels(levels, first), np.ones(m)) / rate
    if is_rates(off_diagonal(S0), S1, off_diagonal(arrivals.D0), arrivals.D1):
        entries = [int(np.count_nonzero(M)) for M in (R, S1)]
        require_dense(entries, "The matrix of this wait")
        K = sp.kron(sp.eye_array(len(R)), S0.T, "csr") + sp.kron(sp.csr_array(R), S1.T, "csr")
        return reversed_tail(left, K, E, np.kron(levels.level(first), S1.sum(axis=1)) / rate)
    if len(R) * m > DENSE_BLOCK:
        raise InvalidModelError(
            f"The wait of these servers has order {len(R) * m:,}. Use method='simulated' for it."
        )
    return matrix_tail(left, np.kron(np.eye(len(R)), S0.T) + np.kron(R, S1.T), E)
