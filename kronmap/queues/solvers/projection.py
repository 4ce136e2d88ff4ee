"""Two large MAPs, each projected on a few vectors: see `theory.bases`.

The bases grow until the moments of the population and of the queue, and the loss, have settled.
"""

from typing import cast

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.processes.process import MAP
from kronmap.queues.checks import with_twin
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.level_queue import LevelQueue, block_order, sides_of
from kronmap.queues.sources.processes import Processes
from kronmap.queues.theory.bases import MOST_VECTORS, SMALL_ORDER, Basis, demands
from kronmap.queues.theory.levels import DENSE_BLOCK, Stream

_RIVAL_BLOCK = 400  # Blocks up to this order are solved whole in a fraction of a second.
_TIGHT = 1e-8  # A projection seldom gets below this error.
_LARGEST_BLOCK = 1100  # Of the projected queue.

_FEWEST_TURNS = 8

_ORDER_PER_TURN = 80

_TURN_WEIGHTS = np.array([0.3, 1, 1])  # Of the changes since three turns ago, two turns, and one.


class ProjectionSolver(Solver):
    """Solves a small queue that stands for the large one, and improves it turn by turn."""

    name = "projection"
    methods = (None, "projected")

    def applies(self) -> bool:
        source = self.problem.source
        if not isinstance(source, Processes) or source.has_instants or not self.problem.is_plain:
            return False
        if self.problem.method == "projected":
            return True
        sides = sides_of(self.problem)
        markovian = all(isinstance(side, MAP) for side in sides)
        return markovian and any(side.order > SMALL_ORDER for side in sides)

    def cost(self) -> float:
        rival = _RIVAL_BLOCK if self.problem.tol > _TIGHT else DENSE_BLOCK
        return rival**3 + 1

    def step(self) -> Answer:
        queue, coarser, error = self._project()
        result = queue.result("projected", max(error, queue.rounding()))
        if coarser is not None:
            result = with_twin(result, coarser.result("projected", 1.0), self.problem.tol)
        return Answer(result)

    def _project(self) -> tuple[LevelQueue, LevelQueue | None, float]:
        """Return the last small queue, the one before it, and the error."""
        sides = sides_of(self.problem)
        large = [k for k, side in enumerate(sides) if side.order > SMALL_ORDER]
        bases = {k: Basis(sides[k]) for k in large or range(len(sides))}
        block = block_order(self.problem)
        largest = _LARGEST_BLOCK
        turns = MOST_VECTORS
        if block <= DENSE_BLOCK:  # It is not worth more than the exact solution costs.
            largest = max(block // 3, _RIVAL_BLOCK)
            if self.problem.method is None:
                turns = _FEWEST_TURNS + block // _ORDER_PER_TURN

        figures: list[Array] = []
        coarser = queue = None
        for turn in range(turns):
            streams = [
                bases[k].stream() if k in bases else Stream.of(side) for k, side in enumerate(sides)
            ]
            coarser = queue
            queue = LevelQueue(self.problem, streams)
            if all(basis.size == basis.order for basis in bases.values()):
                return queue, None, 0.0
            figures.append(queue.figures())
            error = _recent_change(figures)
            growing = [k for k, basis in bases.items() if not basis.full]
            if error <= self.problem.tol or not growing or len(queue.levels.local) > largest:
                break
            # The block is the product of both sizes, so two bases must grow slowly.
            count = 3 if len(growing) > 1 else 6
            wanted = demands(queue.levels, len(streams[0].D0), turn, count)
            for k in growing:
                bases[k].grow(wanted[k])
        return cast(LevelQueue, queue), coarser, error


def _recent_change(figures: list[Array]) -> float:
    if len(figures) < 4 or figures[-1].min() <= 0:
        return np.inf
    changes = np.abs(np.array(figures[-4:-1]) / figures[-1] - 1)
    return float((changes.max(axis=1) * _TURN_WEIGHTS).max()) + 1e-13
