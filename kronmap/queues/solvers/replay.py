"""Replay: the rows of a trace are the customers, and the queue starts empty.

The waits are exact for that trace. The error is that of their mean as an estimate for other traces
like it, from the means of 20 consecutive batches.
"""

from kronmap.queues.customers import observe
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.sources.workload import Workload


class ReplaySolver(Solver):
    """Serves the customers of a trace."""

    name = "replay"
    methods = (None, "simulated")
    samples = True

    def applies(self) -> bool:
        source = self.problem.source
        return isinstance(source, Workload) and not source.is_model

    def cost(self) -> float:
        return len(self.problem.source.customers.gaps)

    def step(self) -> Answer:
        problem = self.problem
        result, _ = observe(
            problem.source.customers.scaled(problem.arrival_scale, problem.work_scale),
            utilization=problem.utilization,
            servers=problem.servers,
            capacity=problem.capacity,
            method="replayed",
        )
        return Answer(result)
