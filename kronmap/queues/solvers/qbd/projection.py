"""Large MAPs and large pools, each projected on a few vectors: see `bases` and `pool`.

The bases grow until the moments of the population and of the queue, and the loss, have settled.
"""

import math
from contextlib import nullcontext
from typing import cast

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.phase_type import PH
from kronmap.models.processes.process import MAP
from kronmap.queues.checks import with_twin
from kronmap.queues.problem import Problem
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.qbd.bases import (
    MOST_VECTORS,
    SMALL_ORDER,
    Basis,
    demands,
)
from kronmap.queues.solvers.qbd.blocks import DENSE_BLOCK, Stream
from kronmap.queues.solvers.qbd.level_queue import LevelQueue, block_order, has_levels, sides_of
from kronmap.queues.solvers.qbd.pool import PoolBasis
from kronmap.queues.solvers.qbd.settling import Projection
from kronmap.queues.sources.processes import Processes
from kronmap_kernels.threads import single_blas_thread

RIVAL_BLOCK = 400  # Blocks up to this order are solved whole in a fraction of a second.
_SMALL_POOL = 40
TIGHT = 1e-8  # Two bases seldom get below this error.
_LARGEST_BLOCK = 1100  # Of the projected queue.
_MOST_EFFORT = 6e10  # Levels times the cube of their block, over all turns: half a minute.
_FEWEST_TURNS = 8
_POOL_TURNS = 40
_ORDER_PER_TURN = 80
_CUT_MARGIN = 30  # The error of a pool's depth, over the weight of its last shell.


class ProjectionSolver(Solver):
    """Solves a small queue that stands for the large one, and improves it turn by turn."""

    name = "projection"
    methods = (None, "projected")

    def applies(self) -> bool:
        if not has_levels(self.problem):
            return False
        if self._has_large_pool():
            return True
        if cast(Processes, self.problem.source).has_instants:
            return False
        if self.problem.method == "projected":
            return True
        sides = sides_of(self.problem)
        markovian = all(isinstance(side, MAP) for side in sides)
        return markovian and any(side.order > SMALL_ORDER for side in sides)

    def _has_large_pool(self) -> bool:
        service = cast(Processes, self.problem.source).service
        servers = self.problem.servers
        if servers == 1 or not isinstance(service, PH) or service.order == 1:
            return False
        is_beside_basis = sides_of(self.problem)[0].order > SMALL_ORDER
        states = math.comb(servers + service.order - 1, servers)
        return states > (SMALL_ORDER if is_beside_basis else _SMALL_POOL)

    def cost(self) -> float:
        rival = RIVAL_BLOCK if self.problem.tol > TIGHT else DENSE_BLOCK
        return rival**3 + 1

    def step(self) -> Answer:
        has_pool = self._has_large_pool()
        with single_blas_thread() if has_pool else nullcontext():
            queue, coarser, error = _ProjectedQueue(self.problem, has_pool).settle(self.problem.tol)
        result = queue.result("projected", max(error, queue.rounding()))
        if coarser is not None:
            result = with_twin(result, coarser.result("projected", 1.0), self.problem.tol)
        return Answer(result)


class _ProjectedQueue(Projection[LevelQueue]):
    """A basis for each large process, and one for the servers if they are a large pool."""

    def __init__(self, problem: Problem, has_pool: bool) -> None:
        source = cast(Processes, problem.source)
        self._problem = problem
        self._sides = sides = sides_of(problem)
        self._pool = PoolBasis(cast(PH, source.service), problem.servers) if has_pool else None
        large = [k for k, side in enumerate(sides) if side.order > SMALL_ORDER]
        if not has_pool:
            large = large or list(range(len(sides)))
        elif source.has_instants or not isinstance(sides[0], MAP):
            large = []
        self._bases = {k: Basis(sides[k]) for k in large}
        self._effort = 0
        self._largest = _LARGEST_BLOCK
        self._turns = _POOL_TURNS if has_pool else MOST_VECTORS
        block = block_order(problem)
        if block <= DENSE_BLOCK and not has_pool:  # It is not worth more than the exact solution.
            self._largest = max(block // 3, RIVAL_BLOCK)
            if problem.method is None:
                self._turns = _FEWEST_TURNS + block // _ORDER_PER_TURN

    def solved(self) -> LevelQueue:
        streams = [
            self._bases[k].stream() if k in self._bases else Stream.of(side)
            for k, side in enumerate(self._sides)
        ]
        self._arrivals = streams[0]
        return LevelQueue(self._problem, streams, self._pool.servers() if self._pool else None)

    def is_whole(self) -> bool:
        return not self._pool and all(own.size == own.order for own in self._bases.values())

    def figures(self, small: LevelQueue) -> Array:
        return small.figures(with_wait=self._pool is not None)

    def unseen_error(self, small: LevelQueue) -> float:
        return _CUT_MARGIN * self._pool.cut if self._pool else 0.0

    def grow(self, small: LevelQueue, turn: int) -> bool:
        problem, pool, levels = self._problem, self._pool, small.levels
        self._effort += len(levels.stored) * len(levels.local) ** 3
        is_spent = len(levels.local) > self._largest or self._effort > _MOST_EFFORT
        growing = [k for k, basis in self._bases.items() if not basis.full]
        if is_spent or turn + 1 == self._turns or not (growing or pool):
            return False
        # The block is the product of both sizes, so two bases must grow slowly.
        count = 3 if len(growing) + (pool is not None) > 1 else 6
        if growing:
            wanted = demands(levels, len(self._arrivals.D0), turn, count)
            for k in growing:
                self._bases[k].grow(wanted[k])
        if pool is not None:
            pool.grow(levels, self._arrivals, small.timed, problem.tol / _CUT_MARGIN / 4, count)
            if problem.servers < levels.highest < math.inf:
                pool.grow_for_wait(int(levels.highest) - problem.servers, count // 2)
        return True
