"""Two processes, solved whole: the population is the level of a `QBD`, with dense blocks."""

from kronmap.errors import TooLargeError
from kronmap.linalg.memory import count_text
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.qbd.blocks import DENSE_BLOCK, Stream
from kronmap.queues.solvers.qbd.level_queue import LevelQueue, block_order, has_levels, sides_of

_LEVELS_PER_REDUCTION = 8  # So many levels below the queue take as long as the reduction.


class CyclicReductionSolver(Solver):
    """Solves a queue's QBD exactly, at a cost that is cubic in the order of a block."""

    name = "cyclic reduction"
    methods = (None, "exact")

    def applies(self) -> bool:
        return has_levels(self.problem)

    def cost(self) -> float:
        reductions = 1 + self.problem.servers // _LEVELS_PER_REDUCTION
        return reductions * min(block_order(self.problem), 10 * DENSE_BLOCK) ** 3

    def step(self) -> Answer:
        block = block_order(self.problem)
        if block > DENSE_BLOCK:
            raise TooLargeError(
                f"The blocks have order {count_text(block)}, and at most {DENSE_BLOCK:,} are solved"
                " whole. Beyond that, only MAPs can be projected."
            )
        streams = [Stream.of(side) for side in sides_of(self.problem)]
        queue = LevelQueue(self.problem, streams)
        return Answer(queue.result("exact", queue.rounding()))
