"""The queue without work, in which nobody waits."""

import numpy as np

from kronmap.queues.distributions import GeometricCount, no_time
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.sources.workload import Workload


class IdleSolver(Solver):
    """Answers a utilization of zero."""

    name = "idle"
    methods = (None, "simulated")

    def applies(self) -> bool:
        problem = self.problem
        is_idle = problem.utilization == 0 and problem.schedule is None
        return is_idle and isinstance(problem.source, Workload)

    def cost(self) -> float:
        return 0.0

    def step(self) -> Answer:
        result = QueueResult(
            wait=no_time,
            sojourn=no_time,
            population=lambda: GeometricCount(np.ones(1)),
            utilization=0,
            method="exact",
            error=0,
            mean_wait=0.0,
            servers=self.problem.servers,
        )
        return Answer(result)
