"""A queue with small blocks, as a QBD whose level is the population.

Several alike servers are described by how many are in each phase (Ramaswami and Lucantoni, 1985).
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.process import RAP
from kronmap.queues.solvers.fluid.riccati import Stage
from kronmap.queues.solvers.qbd.chain import Blocks, BlocksOnDemand, Levels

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


def _kron(A: Array, B: Array) -> Array:
    """Do as `numpy.kron`, whose checks take longer than small products do."""
    return (A[:, None, :, None] * B[None, :, None, :]).reshape(len(A) * len(B), -1)


def level_process(
    arrivals: Stream,
    servers: Servers,
    capacity: int | None,
    timed: Array | None = None,
    giving_up: float = 0.0,
) -> Levels:
    """Solve the population. The arrivals' phase is the slower index.

    The servers stand still in the phases of the arrivals that are not `timed`. Each waiting
    customer is `giving_up` at that rate, which needs a capacity.
    """
    running = np.diag(np.ones(len(arrivals.D0)) if timed is None else timed)
    S0, S1 = servers.busy
    eye = np.eye(len(S0))
    require_dense([len(running), len(eye)], "A block of this queue", DENSE_BLOCK)
    hidden = cache(lambda size: _kron(arrivals.D0, np.eye(size)))

    def blocks(inside: Array, start: Array, end: Array) -> Blocks:
        local = hidden(len(inside)) + _kron(running, inside)
        return Blocks(local, _kron(arrivals.D1, start), _kron(running, end))

    regular = blocks(S0, eye, S1)
    count = len(servers.steps)
    irregular = capacity if giving_up and capacity else count
    require_dense([irregular, *regular.local.shape], "The levels' matrices", 2**29)

    def step(k: int) -> Blocks:
        if k < count:
            return blocks(*servers.steps[k])
        waiting = k - count
        return blocks(S0 - waiting * giving_up * eye, eye, S1 + (waiting + 1) * giving_up * eye)

    return Levels(BlocksOnDemand(step, irregular), regular, capacity, timed)
