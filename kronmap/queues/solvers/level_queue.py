"""What cyclic reduction and projection share: a small queue's levels, and its result."""

import math
from functools import cached_property
from typing import cast

import numpy as np

from kronmap.linalg.markov.chains import null_vector
from kronmap.models.distributions.closure import convolve
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.process import RAP, as_process
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.sources.processes import Processes
from kronmap.queues.theory.fluid import Fluid
from kronmap.queues.theory.fluid_queue import time_of
from kronmap.queues.theory.levels import (
    Servers,
    Stream,
    arrival_rates,
    departures_ahead,
    level_process,
)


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
    return source.arrivals.order * math.comb(servers + source.service.order - 1, servers)


class LevelQueue:
    """A problem whose `sides_of` are given as small streams, solved."""

    def __init__(self, problem: Problem, streams: list[Stream]) -> None:
        self._problem = problem
        self._service = cast(Processes, problem.source).service
        self._arrivals = streams[0]
        if problem.servers == 1:
            self._servers = Servers.single(streams[1])
        else:
            self._servers = Servers.alike(cast(ME, self._service), problem.servers)
        self.levels = level_process(self._arrivals, self._servers, problem.capacity)

    def result(self, method: str, error: float) -> QueueResult:
        """Return the result, whose times are computed when they are first used."""
        problem = self._problem
        loss = 0.0
        if problem.capacity is not None:
            loss = max(self._rate_finding(problem.capacity) / problem.rate, 0)
        return QueueResult(
            wait=lambda: self._wait,
            sojourn=self._sojourn,
            population=lambda: self.levels.distribution,
            utilization=problem.utilization,
            method=method,
            error=error,
            servers=problem.servers,
            loss=loss,
        )

    def _rate_finding(self, population: int) -> float:
        return float(arrival_rates(self.levels, self._arrivals, population).sum())

    @cached_property
    def _fluid(self) -> Fluid:
        """One server's times come from its fluid, which is smaller than the sum over levels."""
        arrivals = self._arrivals
        service = self._servers.busy
        flows = [null_vector(D0 + D1) @ D1 for D0, D1 in (arrivals, service)]
        flow = np.kron(flows[0] / flows[0].sum(), flows[1] / flows[1].sum())
        gap = arrivals.stage(1, len(service.D0))
        work = service.stage(len(arrivals.D0), 1)
        return Fluid(gap, work, np.eye(len(flow)), flow)

    @cached_property
    def _wait(self) -> Distribution:
        if self._problem.one_server_without_limit:
            return time_of(self._fluid, self._fluid.arrivals.sum(axis=1))
        return self._until_fewer_than(self._problem.servers)

    def _sojourn(self) -> Distribution:
        if self._problem.one_server_without_limit:
            return time_of(self._fluid, self._fluid.departures.sum(axis=1))
        if self._problem.servers == 1:
            return self._until_fewer_than(0)
        service = cast(ME, self._service)
        if isinstance(self._wait, ME):
            return convolve(self._wait, service)
        return service

    def _until_fewer_than(self, ahead: int) -> Distribution:
        capacity = self._problem.capacity
        admitted = self._problem.rate
        if capacity is not None:
            admitted = sum(map(self._rate_finding, range(capacity)))
        return departures_ahead(
            self.levels, self._arrivals, self._servers, capacity, admitted, ahead
        )
