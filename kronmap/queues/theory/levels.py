"""A queue with small blocks, as a QBD whose level is the population."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.queues.distributions import matrix_tail, no_time
from kronmap.queues.theory.fluid import Stage
from kronmap.queues.theory.qbd import QBD

DENSE_BLOCK = 4096  # Cyclic reduction takes a few minutes at this size.


class Stream(NamedTuple):
    """The two matrices of a process, as arrays."""

    D0: Array
    D1: Array

    def stage(self, before: int, after: int) -> Stage:
        """Return one gap as a stage, while the phases on either side stand still."""
        A, leave = (np.kron(np.kron(np.eye(before), D), np.eye(after)) for D in self)
        return Stage(np.eye(len(A)), A, leave, np.zeros_like(A))


class Servers(NamedTuple):
    """The phases of the servers, for 0 to c busy ones, and then for all busy with a queue.

    `steps[k]` holds the moves with k busy: inside, at a start, and at an end with k + 1 busy.
    """

    steps: list[tuple[Array, Array, Array]]
    busy: Stream

    @classmethod
    def single(cls, service: Stream) -> "Servers":
        """Return one server, whose process stands still while it is idle."""
        return cls([(0 * service.D0, np.eye(len(service.D0)), service.D1)], service)

    @classmethod
    def alike(cls, service: ME, count: int) -> "Servers":
        """Return servers with independent times. A phase counts the servers in each phase."""
        require_dense(
            [math.comb(count + service.order - 1, count)],
            "The phases of these servers",
            DENSE_BLOCK,
        )
        n, A = service.order, dense(service.A)
        steps, below, inside = [], {tuple[int, ...](): 0}, np.zeros((1, 1))
        for busy in range(1, count + 1):
            states = (
                {s: i for i, s in enumerate(combinations_with_replacement(range(n), busy))}
                if n > 1
                else {(): 0}
            )
            start, end, moves = (
                np.zeros((len(below), len(states))),
                np.zeros((len(states), len(below))),
                np.zeros((len(states),) * 2),
            )
            for others, i in below.items():
                joined = [
                    states[tuple(sorted((*others, phase))) if n > 1 else ()]  # type: ignore[index]
                    for phase in range(n)
                ]
                counts = np.array(
                    [others.count(phase) + 1 for phase in range(n)] if n > 1 else [busy]
                )
                start[i, joined], end[joined, i] = service.alpha, counts * service._exits
                moves[np.ix_(joined, joined)] += counts[:, None] * A
            steps.append((inside, start, end))
            below, inside = states, moves  # type: ignore[assignment]
        return cls(steps, Stream(inside, end @ start))


def level_process(arrivals: Stream, servers: Servers, capacity: int | None) -> QBD:
    """Solve the population. The arrivals' phase is the slower index."""
    eye, m = np.eye(len(arrivals.D0)), len(servers.busy.D0)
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
    (S0, S1), m = servers.busy, len(servers.busy.D0)
    if capacity is not None:
        if capacity == first:
            return no_time()
        alpha = (
            np.concatenate([arrival_rates(levels, arrivals, k) for k in range(first, capacity)])
            / rate
        )
        count = capacity - first
        A = sp.kron(sp.eye_array(count), S0, format="csr") + sp.kron(
            sp.eye_array(count, k=-1), S1, format="csr"
        )
        markov = alpha.min() > -1e-14 and S1.min() >= 0 and (S0 - np.diag(np.diag(S0))).min() >= 0
        exits = np.append(S1.sum(axis=1), np.zeros(len(alpha) - m))
        return (  # type: ignore[no-any-return]
            PH._trusted(np.maximum(alpha, 0), A, exits)
            if markov
            else ME._trusted(alpha, dense(A), exits)
        )
    # Z(x), the sum over j of R^j E P_j(x), solves Z' = Z S0 + R Z S1; E picks the arrivals.
    R, E = levels.R, np.kron(arrivals.D1.sum(axis=1)[:, None], np.eye(m))
    if len(R) * m > DENSE_BLOCK:
        raise InvalidModelError(
            f"The wait of these servers has order {len(R) * m:,}. Use method='simulated' for it."
        )
    left = np.kron(np.linalg.solve(np.eye(len(R)) - R.T, levels.level(first)), np.ones(m))
    return matrix_tail(left / rate, np.kron(np.eye(len(R)), S0.T) + np.kron(R, S1.T), E.ravel())
