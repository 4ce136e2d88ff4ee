"""What cyclic reduction and projection share: a small queue's levels, and its result."""

import math
from functools import cached_property
from typing import cast

import numpy as np

from kronmap.errors import warn
from kronmap.linalg.arrays import Array
from kronmap.linalg.markov.chains import is_rates, off_diagonal
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.closure import convolve
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.process import RAP, as_process
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.sources.processes import Processes
from kronmap.queues.theory.fluid import Fluid
from kronmap.queues.theory.levels import (
    MOST_SERVERS,
    Servers,
    Stream,
    arrival_rates,
    departures_ahead,
    level_process,
)
from kronmap.queues.theory.markov_fluid import node_shares, solve_fluid

_RARE = 1e-4  # With negative rates, a smaller figure loses digits in proportion.

_WAIT_FACTOR = 4  # The times take further steps after the levels, each with its rounding.

_LEAST_ERROR = 1e-12

_COVERED = 2  # The fluid's own estimate may be so many times that of the levels.


def sides_of(problem: Problem) -> list[RAP]:
    """Return the arrivals and, for one server, the service. Several servers are a pool instead."""
    source = cast(Processes, problem.source)
    if problem.servers == 1:
        sides = [source.arrivals, source.service]
    else:
        sides = [source.arrivals]
    return [as_process(side) for side in sides]


def block_order(problem: Problem) -> int:
    """Return the phases of a level in which all servers are busy."""
    source = cast(Processes, problem.source)
    servers = problem.servers
    require_dense([servers], "The list of levels up to all servers busy", MOST_SERVERS)
    return source.arrivals.order * math.comb(servers + source.service.order - 1, servers)


class LevelQueue:
    """A problem whose `sides_of` are given as small streams, solved."""

    def __init__(self, problem: Problem, streams: list[Stream]) -> None:
        self._problem = problem
        self._service = cast(Processes, problem.source).service
        self._arrivals = streams[0]
        self._is_markovian = all(is_rates(off_diagonal(D0), D1) for D0, D1 in streams) and (
            problem.servers == 1 or isinstance(self._service, PH)
        )
        if problem.servers == 1:
            self._servers = Servers.single(streams[1])
        else:
            self._servers = Servers.alike(cast(ME, self._service), problem.servers)
        self.levels = level_process(self._arrivals, self._servers, problem.capacity)
        self._error = 0.0  # What `result` has stated.

    @cached_property
    def _loss(self) -> float:
        capacity = self._problem.capacity
        return 0.0 if capacity is None else self._rate_finding(capacity) / self._problem.rate

    @cached_property
    def _admitted(self) -> float:
        """The rate of the arrivals that find a place."""
        capacity = self._problem.capacity
        if capacity is None:
            return self._problem.rate
        return sum(map(self._rate_finding, range(capacity)))

    def figures(self) -> Array:
        """Return what an error must cover. Higher moments stand for the quantiles."""
        problem = self._problem
        population = self.levels.distribution
        figures = [population.mean(), abs(population.moment_beyond(0, 2)) ** 0.5]
        if problem.capacity != problem.servers:
            figures.append(population.moment_beyond(problem.servers, 1))
            figures.append(abs(population.moment_beyond(problem.servers, 4)) ** 0.25)
        if problem.capacity is not None:
            figures.append(self._loss)
        return np.array(figures)

    def rounding(self) -> float:
        """Return the relative error that rounding leaves. Negative rates hide rare events."""
        error = max(_WAIT_FACTOR * self.levels.error, _LEAST_ERROR)
        if self._is_markovian:
            return error
        if self.figures().min() <= 0:
            return 1.0
        return float(error * (1 + _RARE / self.figures().min()))

    def result(self, method: str, error: float) -> QueueResult:
        """Return the result, whose times are computed when they are first used."""
        problem = self._problem
        self._error = error
        waiting = self.levels.distribution.moment_beyond(problem.servers, 1)
        return QueueResult(
            wait=lambda: self._wait,
            sojourn=self._sojourn,
            population=lambda: self.levels.distribution,
            utilization=problem.utilization,
            method=method,
            error=error,
            servers=problem.servers,
            loss=max(self._loss, 0),
            mean_wait=max(waiting, 0) / self._admitted,  # Little's law.
        )

    def _rate_finding(self, population: int) -> float:
        return float(arrival_rates(self.levels, self._arrivals, population).sum())

    @cached_property
    def _fluid(self) -> Fluid:
        """One server's times come from its fluid, which is smaller than the sum over levels."""
        arrivals = self._arrivals
        service = self._servers.busy
        flow = np.kron(node_shares(arrivals.stage(1, 1)), node_shares(service.stage(1, 1)))
        gap = arrivals.stage(1, len(service.D0))
        work = service.stage(len(arrivals.D0), 1)
        allowed = _COVERED * self._error
        fluid = solve_fluid(gap, work, np.eye(len(flow)), flow, allowed)
        if fluid.error > max(allowed, self._problem.tol):
            warn(f"Rounding may leave the wait and the sojourn off by {fluid.error:.0e}.")
        return fluid

    @cached_property
    def _wait(self) -> Distribution:
        if self._problem.one_server_without_limit:
            return self._fluid.time_at(self._fluid.arrivals.sum(axis=1))
        return self._until_fewer_than(self._problem.servers)

    def _sojourn(self) -> Distribution:
        if self._problem.one_server_without_limit:
            return self._fluid.time_at(self._fluid.departures.sum(axis=1))
        if self._problem.servers == 1:
            return self._until_fewer_than(0)
        service = cast(ME, self._service)
        if isinstance(self._wait, ME):
            return convolve(self._wait, service)
        return service

    def _until_fewer_than(self, ahead: int) -> Distribution:
        capacity = self._problem.capacity
        return departures_ahead(
            self.levels, self._arrivals, self._servers, capacity, self._admitted, ahead
        )
