"""One server, as a fluid: see `riccati`.

Two processes with batches are solved exactly, in one step. A workload's long Erlang branches and
constants are replaced by stand-ins of a few phases. That order rises step by step, until it needs
no stand-in or the mean wait has settled.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kronmap.errors import ConvergenceError, TooLargeError
from kronmap.linalg.arrays import dense
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.marked import BatchMAP, MarkedMAP, batch_moves
from kronmap.models.processes.process import RAP
from kronmap.queues.checks import with_twin
from kronmap.queues.problem import MANY_REGIMES, Problem
from kronmap.queues.result import QueueResult, settling_error
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.fluid.markovian import node_shares
from kronmap.queues.solvers.fluid.riccati import Fluid, Stage
from kronmap.queues.solvers.fluid.times import fluid_result
from kronmap.queues.solvers.fluid.workload_stages import (
    FluidStages,
    WorkloadStages,
    renewal_stage,
    require_phases,
)
from kronmap.queues.solvers.qbd.blocks import Stream
from kronmap.queues.sources.processes import Processes
from kronmap.queues.sources.workload import Workload
from kronmap_kernels.threads import single_blas_thread

_FIRST_ORDERS = (2, 3)  # For many regimes, where each step is costly.

_ORDERS = (4, 6, 9, 12, 16, 21, 28, 38, 52, 72, 100)
_CHEAP_PHASES = 120  # Up to this many phases...
_CHEAP_ORDER = 28  # ...and this order, the order rises whatever the tolerance.
_TAIL_MOMENT = 4  # It weighs most where about one wait in a hundred lies beyond.
_NO_WAIT = 1e-7  # Of the mean work: a wait below this needs no relative accuracy.


class _FluidSolution(NamedTuple):
    staged: FluidStages
    fluid: Fluid


class FluidSolver(Solver):
    """Solves one server as a fluid. Each step takes stand-ins of the next order."""

    name = "fluid"
    methods = (None, "exact", "projected")

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        source = problem.source
        is_large = isinstance(source, Workload) and source.regimes > MANY_REGIMES
        self._orders = iter((*_FIRST_ORDERS, *_ORDERS) if is_large else _ORDERS)
        self._ready: FluidStages | None = None
        self._best: _FluidSolution | None = None
        self._coarser: _FluidSolution | None = None
        self._waits: list[float] = []  # The mean at each order so far.
        self._tails: list[float] = []  # A higher moment, which stands for the quantiles.

    def applies(self) -> bool:
        source = self.problem.source
        if not self.problem.one_server_without_limit:
            return False
        # Without batches, cyclic reduction gives the population too, and for less.
        if isinstance(source, Processes):
            return source.has_instants or source.services is not None
        return source.is_stationary

    def cost(self) -> float:
        if self._ready is None:
            return 1.0
        return float(max(self._ready.sizes)) ** 3

    def step(self) -> Answer | None:
        source = self.problem.source
        if isinstance(source, Processes):
            staged = process_stages(source)
            return self._exact(_FluidSolution(staged, staged.solve()))
        with single_blas_thread():  # More gain little here, and crawl on a busy machine.
            if self._ready is not None:
                self._solve(self._ready)
            return self._prepare(source.stages)

    def _solve(self, staged: FluidStages) -> None:
        # A low order can be too coarse to give a queue at all.
        with suppress(ConvergenceError, np.linalg.LinAlgError):
            solved = _FluidSolution(staged, staged.solve())
            self._waits.append(solved.fluid.mean_wait())
            self._tails.append(solved.fluid.wait_norm(_TAIL_MOMENT))
            self._coarser = self._best
            self._best = solved

    def _prepare(self, stages: WorkloadStages) -> Answer | None:
        """Build the next order, or return the answer if that order is of no use."""
        problem = self.problem
        order = next(self._orders, None)
        if order is None:
            return self._approximate()
        try:
            gap_scale = 1 / problem.arrival_scale
            self._ready = stages.at(order, gap_scale, problem.work_scale, problem.mean_work)
        except TooLargeError:
            if len(self._waits) < 2:
                raise
            return self._approximate()

        if self._best and self._best.staged.sizes == self._ready.sizes and stages.exact_at(order):
            return self._exact(self._best)
        cheap = max(self._ready.sizes) <= _CHEAP_PHASES and order <= _CHEAP_ORDER
        if self._has_settled() and not cheap:
            return self._approximate()
        return None

    def _error(self) -> float:
        changes = max(settling_error(self._waits), settling_error(self._tails))
        return changes + 1e-13 / (1 - self.problem.utilization)

    def _has_settled(self) -> bool:
        if len(self._waits) < 3:
            return False
        nobody_waits = np.abs(self._waits[-3:]).max() < _NO_WAIT * self.problem.mean_work
        return bool(nobody_waits or self._error() <= self.problem.tol)

    def _exact(self, solved: _FluidSolution) -> Answer:
        return Answer(self._result(solved, "exact", solved.fluid.error))

    def _approximate(self) -> Answer:
        if self._best is None:
            raise ConvergenceError(
                "No order of approximation gave a solvable queue. Use method='simulated'."
            )
        if self._waits[-1] > 0:
            error = self._error()
        else:
            error = max(self._error(), 1.0)
        result = self._result(self._best, "projected", max(error, self._best.fluid.error))
        if self._coarser is not None:
            result = with_twin(
                result, self._result(self._coarser, "projected", 1.0), self.problem.tol
            )
        return Answer(result)

    def _result(self, solved: _FluidSolution, method: str, error: float) -> QueueResult:
        problem = self.problem
        classes = solved.staged.classes
        is_constant = isinstance(problem.source, Workload) and problem.source.has_constant_work
        return fluid_result(
            solved.fluid, problem.rate, problem.utilization, method, error, classes, is_constant
        )


def process_stages(source: Processes) -> FluidStages:
    """Return the stages of two processes. The states inside a batch take no time."""
    require_phases(source.arrivals.order * source.service.order)
    if source.marked is not None and source.services is not None:
        return _class_stages(source.marked, source.services)
    gap = _stage_of(source.arrivals)
    work = _stage_of(source.service)
    gap_nodes = len(gap.enter)
    work_nodes = len(work.enter)
    require_phases(gap_nodes * source.service.order)

    flows = [node_shares(gap), node_shares(work)]
    gap = Stage(*(np.kron(M, np.eye(work_nodes)) for M in gap))
    work = Stage(*(np.kron(np.eye(gap_nodes), M) for M in work))
    return FluidStages(gap, work, np.eye(gap_nodes * work_nodes), np.kron(*flows), {})


def _class_stages(arrivals: MarkedMAP, services: Mapping[str, ME]) -> FluidStages:
    """Return the stages with classes. A gap ends in a node (class, phase), which the work keeps."""
    eye = np.eye(arrivals.order)
    leave = np.hstack([dense(D) for D in arrivals.marks.values()])
    gap = Stage(eye, dense(arrivals.D0), leave, np.zeros_like(leave))
    stages = [renewal_stage(service, 1) for service in services.values()]
    work = Stage(*(np.kron(block_diag(*parts), eye) for parts in zip(*stages, strict=True)))
    flow = arrivals.total.time_stationary @ leave / arrivals.rate()
    masks = np.kron(np.eye(len(services)), np.ones(len(eye)))
    classes = {label: (mask, mask) for label, mask in zip(services, masks, strict=True)}
    return FluidStages(gap, work, np.tile(eye, (len(services), 1)), flow, classes)


def _stage_of(side: BatchMAP | ME | RAP) -> Stage:
    if isinstance(side, ME):
        return renewal_stage(side, 1)
    if isinstance(side, RAP):
        return Stream.of(side).stage(1, 1)
    first, onward = map(dense, batch_moves(side))
    phases, nodes = first.shape
    instant = np.vstack([np.zeros((phases, nodes)), onward])
    return Stage(np.eye(nodes, phases), dense(side.D0), first, instant)
