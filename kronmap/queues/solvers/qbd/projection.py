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
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.qbd.bases import (
    MOST_VECTORS,
    SMALL_ORDER,
    Basis,
    demands,
    recent_change,
)
from kronmap.queues.solvers.qbd.blocks import DENSE_BLOCK, Stream
from kronmap.queues.solvers.qbd.level_queue import LevelQueue, block_order, has_levels, sides_of
from kronmap.queues.solvers.qbd.pool import PoolBasis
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
        with single_blas_thread() if self._has_large_pool() else nullcontext():
            queue, coarser, error = self._project()
        result = queue.result("projected", max(error, queue.rounding()))
        if coarser is not None:
            result = with_twin(result, coarser.result("projected", 1.0), self.problem.tol)
        return Answer(result)

    def _project(self) -> tuple[LevelQueue, LevelQueue | None, float]:
        """Return the last small queue, the one before it, and the error."""
        problem = self.problem
        source = cast(Processes, problem.source)
        sides = sides_of(problem)
        block = block_order(problem)
        pool = (
            PoolBasis(cast(PH, source.service), problem.servers) if self._has_large_pool() else None
        )
        large = [k for k, side in enumerate(sides) if side.order > SMALL_ORDER]
        if pool is None:
            large = large or list(range(len(sides)))
        elif source.has_instants or not isinstance(sides[0], MAP):
            large = []
        bases = {k: Basis(sides[k]) for k in large}
        largest = _LARGEST_BLOCK
        turns = MOST_VECTORS if pool is None else _POOL_TURNS
        if block <= DENSE_BLOCK and pool is None:  # It is not worth more than the exact solution.
            largest = max(block // 3, RIVAL_BLOCK)
            if problem.method is None:
                turns = _FEWEST_TURNS + block // _ORDER_PER_TURN

        figures: list[Array] = []
        coarser = queue = None
        effort = 0
        for turn in range(turns):
            streams = [
                bases[k].stream() if k in bases else Stream.of(side) for k, side in enumerate(sides)
            ]
            coarser = queue
            queue = LevelQueue(problem, streams, None if pool is None else pool.servers())
            if pool is None and all(basis.size == basis.order for basis in bases.values()):
                return queue, None, 0.0
            figures.append(queue.figures(with_wait=pool is not None))
            effort += len(queue.levels.stored) * len(queue.levels.local) ** 3
            error = recent_change(figures) + (0 if pool is None else _CUT_MARGIN * pool.cut)
            growing = [k for k, basis in bases.items() if not basis.full]
            is_spent = len(queue.levels.local) > largest or effort > _MOST_EFFORT
            if error <= problem.tol or not (growing or pool) or is_spent:
                break
            # The block is the product of both sizes, so two bases must grow slowly.
            count = 3 if len(growing) + (pool is not None) > 1 else 6
            if growing:
                wanted = demands(queue.levels, len(streams[0].D0), turn, count)
                for k in growing:
                    bases[k].grow(wanted[k])
            if pool is not None:
                pool.grow(
                    queue.levels, streams[0], queue.timed, problem.tol / _CUT_MARGIN / 4, count
                )
                if problem.servers < queue.levels.highest < math.inf:
                    pool.grow_for_wait(int(queue.levels.highest) - problem.servers, count // 2)
        return cast(LevelQueue, queue), coarser, error
