"""Replay: the rows of a trace are the customers, and the queue starts empty before the first.

The waits are exact for that trace. The error is that of their mean as an estimate for other traces
like it, from the means of 20 consecutive batches.
"""

from kronmap.queues.simulator.tally import ExactTally
from kronmap.queues.solvers.base import Answer, Solver


class ReplaySolver(Solver):
    """Serves the customers of a trace."""

    name = "replay"
    methods = (None, "simulated")
    samples = True

    def applies(self) -> bool:
        return not self.problem.is_drawn

    def cost(self) -> float:
        return 1.0

    def step(self) -> Answer:
        tally = ExactTally(self.problem)
        tally.count()
        return Answer(tally.result("replayed", tally.error()))
