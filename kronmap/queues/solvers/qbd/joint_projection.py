"""Two MAPs at one server, to many digits: one basis for their joint phases.

That basis needs far fewer vectors than the product of two. It gives the population, and by Little's
law the mean times. Their distributions need the fluid, which is solved when they are first used.
"""

from functools import cache
from typing import cast

from kronmap.linalg.operators.operator import identity, kron, kronsum
from kronmap.models.processes.process import MAP
from kronmap.queues.deferred import Deferred
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.fluid.solver import FluidSolver
from kronmap.queues.solvers.qbd.blocks import DENSE_BLOCK, Stream
from kronmap.queues.solvers.qbd.level_queue import block_order, has_levels, sides_of
from kronmap.queues.solvers.qbd.projection import RIVAL_BLOCK, TIGHT
from kronmap.queues.structured.projected import LazyBlocks, ProjectedLevels
from kronmap_kernels.threads import single_blas_thread

_TIGHTEST = 1e-11
_SMALLEST_BLOCK = 800


class JointProjectionSolver(Solver):
    """Projects the joint phases, for a tolerance that separate bases do not reach."""

    name = "projection"
    methods = (None,)

    def applies(self) -> bool:
        problem = self.problem
        if not (has_levels(problem) and problem.one_server_without_limit):
            return False
        is_wanted = _TIGHTEST <= problem.tol <= TIGHT
        has_size = _SMALLEST_BLOCK <= block_order(problem) <= DENSE_BLOCK
        return is_wanted and has_size and all(isinstance(side, MAP) for side in sides_of(problem))

    def cost(self) -> float:
        return RIVAL_BLOCK**3

    def step(self) -> Answer:
        problem = self.problem
        (D0, D1), (S0, S1) = map(Stream.of, sides_of(problem))
        idle = identity(len(S0))
        busy = LazyBlocks(kronsum(D0, S0), kron(D1, idle), kron(identity(len(D0)), S1))
        with single_blas_thread():
            levels = ProjectedLevels([busy._replace(local=kron(D0, idle))], busy, None, problem.tol)
        population = levels.small.distribution
        mean_wait = population.moment_beyond(1, 1) / problem.rate
        exact = cache(lambda: cast(Answer, FluidSolver(problem).step()).result)
        result = QueueResult(
            wait=lambda: Deferred(mean_wait, lambda: exact().wait),
            sojourn=lambda: Deferred(mean_wait + problem.mean_work, lambda: exact().sojourn),
            population=lambda: population,
            utilization=problem.utilization,
            method="projected",
            error=levels.error,
            mean_wait=mean_wait,
        )
        return Answer(result)
