"""What cyclic reduction and projection share: a small queue's levels, and its result."""

import math
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.linalg import block_diag

from kronmap.errors import warn
from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.markov.small_chains import is_rates, off_diagonal
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.closure import convolve
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import ME, PH
from kronmap.models.processes.marked import BatchMAP, as_batches, batch_moves
from kronmap.models.processes.process import MAP, RAP, as_process
from kronmap.queues.problem import UNLIMITED, Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.fluid.markovian import node_shares, solve_fluid
from kronmap.queues.solvers.fluid.riccati import Fluid
from kronmap.queues.solvers.qbd.blocks import (
    DENSE_BLOCK,
    MOST_SERVERS,
    Servers,
    Stream,
    level_process,
)
from kronmap.queues.solvers.qbd.chain import MOST_LEVELS, Levels
from kronmap.queues.solvers.qbd.waits import (
    arrival_rates,
    departures_ahead,
    served_rate,
    served_wait,
)
from kronmap.queues.solvers.simulation.solver import SimulationSolver
from kronmap.queues.solvers.transforms import INVERSION_ERROR, Transformed
from kronmap.queues.sources.customers import HasSupport, Sampled
from kronmap.queues.sources.processes import Processes

_RARE = 1e-4  # With negative rates, a smaller figure loses digits in proportion.

_WAIT_FACTOR = 4  # The times take further steps after the levels, each with its rounding.

_LEAST_ERROR = 1e-12
_TAIL_MOMENT = 8
_FIRST_ROOM = 32
_NEVER = 1e-12

_COVERED = 2  # The fluid's own estimate may be so many times that of the levels.


def giving_up_rate(problem: Problem) -> float | None:
    """Return the rate of an exponential patience, 0 for none, and None for any other."""
    patience = cast(Processes, problem.source).patience
    if patience is None:
        return 0.0
    if isinstance(patience, PH):
        is_exponential = patience.order == 1 and not patience.mass_at_zero
    else:
        law = getattr(getattr(patience, "dist", None), "name", None)
        is_exponential = law == "expon" and cast(HasSupport, patience).support()[0] == 0
    return 1 / cast(Sampled, patience).mean() if is_exponential else None


def has_levels(problem: Problem) -> bool:
    """Tell whether the population moves by one at a time, apart from batches of arrivals."""
    source = problem.source
    if not isinstance(source, Processes) or source.services is not None or problem.schedule:
        return False
    if problem.servers == UNLIMITED or getattr(source.service, "mass_at_zero", 0) > 0:
        return False
    if source.has_instants and problem.one_server_without_limit:  # The fluid is quicker.
        return False
    if not problem.rules.keeps_order or giving_up_rate(problem) is None:
        return False
    return source.patience is None or isinstance(source.service, ME)


def _paused(batches: BatchMAP) -> RAP:
    """Let each arrival within a batch take some time, during which the servers will stand still."""
    first, onward = map(dense, batch_moves(batches))
    rate = np.abs(batches.D0.diagonal()).mean()
    D0 = block_diag(dense(batches.D0), -rate * np.eye(len(onward)))
    return MAP(D0, np.vstack([first, rate * onward]), repair=True)


def sides_of(problem: Problem) -> list[RAP]:
    """Return the arrivals and, for one server, the service. Several servers are a pool instead."""
    source = cast(Processes, problem.source)
    if source.has_instants:
        batches = as_batches(source.arrivals)
        require_dense(batch_moves(batches).first.shape[1:], "A block of this queue", DENSE_BLOCK)
        arrivals = _paused(batches)
    else:
        arrivals = as_process(source.arrivals)
    return [arrivals, as_process(source.service)] if problem.servers == 1 else [arrivals]


def block_order(problem: Problem) -> int:
    """Return the phases of a level in which all servers are busy."""
    source = cast(Processes, problem.source)
    servers = problem.servers
    require_dense([servers], "The list of levels up to all servers busy", MOST_SERVERS)
    return source.arrivals.order * math.comb(servers + source.service.order - 1, servers)


class LevelQueue:
    """A problem whose `sides_of` are given as small streams, solved. A `pool` may be given too.

    Attributes:
        timed: For each phase of the arrivals, whether it takes time.
    """

    def __init__(
        self, problem: Problem, streams: list[Stream], pool: Servers | None = None
    ) -> None:
        self._problem = problem
        source = cast(Processes, problem.source)
        self._service = source.service
        self._has_batches = source.has_instants
        self._arrivals = streams[0]
        self.timed = np.ones(len(streams[0].D0))
        if self._has_batches:
            self.timed[source.arrivals.order :] = 0
        self._is_markovian = all(is_rates(off_diagonal(D0), D1) for D0, D1 in streams) and (
            problem.servers == 1 or isinstance(self._service, PH)
        )
        if problem.servers == 1:
            self._servers = Servers.single(streams[1])
        else:
            self._servers = pool or Servers.alike(cast(ME, self._service), problem.servers)
        self._giving_up = giving_up_rate(problem) or 0.0
        self.levels = self._solved()
        self._error = 0.0  # What `result` has stated.

    def _solved(self) -> Levels:
        """Solve the levels. With patience, they are cut where the queue hardly ever comes."""
        problem = self._problem
        solve = partial(level_process, self._arrivals, self._servers, timed=self.timed)
        if not self._giving_up:
            return solve(problem.capacity)
        excess = max(problem.rate * (1 - 1 / problem.utilization), 0)
        room = _FIRST_ROOM + round(1.5 * excess / self._giving_up)
        while True:
            highest = min(problem.servers + room, problem.capacity or math.inf)
            require_dense([int(highest)], "The list of levels", MOST_LEVELS)
            levels = solve(int(highest), giving_up=self._giving_up)
            masses = np.abs([vector.sum() for vector in levels.stored[problem.servers :]])
            if highest == problem.capacity or masses[-1] * room**4 <= _NEVER * masses.sum():
                return levels
            room *= 2

    @cached_property
    def _loss(self) -> float:
        capacity = self._problem.capacity
        return 0.0 if capacity is None else self._rate_finding(capacity) / self._problem.rate

    @cached_property
    def _waiting(self) -> float:
        return max(self.levels.distribution.moment_beyond(self._problem.servers, 1), 0.0)

    @cached_property
    def _served(self) -> float:
        """The rate of the arrivals that are served."""
        problem = self._problem
        if self._giving_up:
            masses = self.levels.distribution.pmf(np.arange(len(self.levels.stored)))
            busy = np.minimum(np.arange(len(self.levels.stored)), problem.servers)
            return float(busy @ masses / problem.mean_work)
        if problem.capacity is None:
            return problem.rate
        return sum(map(self._rate_finding, range(problem.capacity)))

    def figures(self, with_wait: bool = False) -> Array:
        """Return what an error must cover. Higher moments stand for the quantiles."""
        problem = self._problem
        population = self.levels.distribution
        figures = [population.mean(), abs(population.moment_beyond(0, 2)) ** 0.5]
        if problem.capacity != problem.servers:
            figures.append(population.moment_beyond(problem.servers, 1))
            figures.append(abs(population.moment_beyond(problem.servers, 4)) ** 0.25)
        if problem.capacity == self.levels.highest:
            figures.append(self._loss)
        if with_wait and problem.servers < self.levels.highest and not self._has_batches:
            # Its tail feels more of the pool than the population's does.
            figures.append(abs(float(self._wait.moment(_TAIL_MOMENT))) ** (1 / _TAIL_MOMENT))
        return np.array(figures)

    def rounding(self) -> float:
        """Return the relative error that rounding leaves. Negative rates hide rare events."""
        error = max(_WAIT_FACTOR * self.levels.error, _LEAST_ERROR)
        if self._giving_up:
            error = max(error, INVERSION_ERROR)
        if self._is_markovian:
            return error
        if self.figures().min() <= 0:
            return 1.0
        return float(error * (1 + _RARE / self.figures().min()))

    def result(self, method: str, error: float) -> QueueResult:
        """Return the result, whose times are computed when they are first used."""
        problem = self._problem
        self._error = error
        marks = self._marks if method == "exact" else {}
        return QueueResult(
            wait=lambda: self._wait,
            sojourn=self._sojourn,
            population=lambda: self.levels.distribution,
            classes=self._by_class if method == "exact" else self._by_class_solved_whole,
            utilization=problem.utilization,
            method=method,
            error=error,
            servers=problem.servers,
            loss=max(self._loss, 0),
            abandoned=self._giving_up * self._waiting / problem.rate,
            unserved={label: self._unserved(*own) for label, own in marks.items()},
            mean_wait=None if self._giving_up else self._waiting / self._served,  # Little's law.
        )

    @cached_property
    def _marks(self) -> dict[str, tuple[Stream, float]]:
        """The arrivals of each class among all, and their rate."""
        marked = cast(Processes, self._problem.source).marked
        if marked is None:
            return {}
        rates = {label: marked.rate(label) for label in marked.marks}
        return {
            label: (Stream(self._arrivals.D0, dense(marked.marks[label])), rate)
            for label, rate in rates.items()
            if rate > 0
        }

    def _unserved(self, arrivals: Stream, rate: float) -> tuple[float, float]:
        """Return the shares of a class that are lost, and that give up."""
        problem = self._problem
        lost = 0.0
        if problem.capacity == self.levels.highest:
            lost = (
                float(arrival_rates(self.levels, arrivals, int(self.levels.highest)).sum()) / rate
            )
        if not self._giving_up or self.levels.highest == problem.servers:
            return lost, 0.0
        pool = self._servers.busy, problem.servers, self._giving_up
        return lost, max(1 - lost - served_rate(self.levels, arrivals, *pool) / rate, 0.0)

    def _by_class(self) -> dict[str, tuple[Distribution, Distribution]]:
        times = {}
        for label, (arrivals, rate) in self._marks.items():
            served = rate * (1 - sum(self._unserved(arrivals, rate)))
            wait = self._wait_of(arrivals, served)
            times[label] = wait, self._sojourn_of(arrivals, served, wait)
        return times

    def _by_class_solved_whole(self) -> dict[str, tuple[Distribution, Distribution]]:
        """Solve each class's times without the projection, which has lost their matrices."""
        problem = self._problem
        if not problem.source.labels:
            return {}
        if block_order(problem) <= DENSE_BLOCK:
            whole = LevelQueue(problem, [Stream.of(side) for side in sides_of(problem)])
            return whole._by_class()
        warn("The times of each class of so large a queue are simulated.")
        found = SimulationSolver(problem).step().result
        return {k: (wait, found.sojourn_by_class[k]) for k, wait in found.wait_by_class.items()}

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
        return self._wait_of(self._arrivals, self._served)

    def _wait_of(self, arrivals: Stream, served: float) -> Distribution:
        """Return the wait of some of the arrivals, which are `served` at this rate."""
        servers = self._problem.servers
        busy = self._servers.busy
        if self._giving_up and self.levels.highest > servers:
            return served_wait(self.levels, arrivals, busy, served, servers, self._giving_up)
        return self._until_fewer_than(servers, arrivals, served)

    def _sojourn(self) -> Distribution:
        if self._problem.one_server_without_limit:
            return self._fluid.time_at(self._fluid.departures.sum(axis=1))
        return self._sojourn_of(self._arrivals, self._served, self._wait)

    def _sojourn_of(self, arrivals: Stream, served: float, wait: Distribution) -> Distribution:
        if self._problem.servers == 1 and not self._giving_up:
            return self._until_fewer_than(0, arrivals, served)
        service = cast(ME, self._service)
        if isinstance(wait, ME):
            return cast(ME, convolve(wait, service))
        if isinstance(wait, Transformed):
            return wait.plus(service)
        return service

    def _until_fewer_than(self, ahead: int, arrivals: Stream, served: float) -> Distribution:
        is_part = self._has_batches or arrivals is not self._arrivals
        return departures_ahead(self.levels, arrivals, self._servers.busy, served, ahead, is_part)
