"""Simulation: customers are drawn from the model, and served one by one.

Each takes the server that is free first (Kiefer and Wolfowitz, 1955). The error is half a 95 %
interval of the mean wait, by the method of batch means.
"""

from kronmap.queues.customers import observe
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.sources.processes import Processes

_WARM_UP = 0.05  # The share of the customers that is not counted, as the queue starts empty.


class SimulationSolver(Solver):
    """Applies to every model."""

    name = "simulation"
    methods = (None, "simulated")
    samples = True

    def applies(self) -> bool:
        source = self.problem.source
        return isinstance(source, Processes) or source.is_model

    def cost(self) -> float:
        return self.problem.source.count

    def step(self) -> Answer:
        problem = self.problem
        customers = problem.source.customers.scaled(problem.arrival_scale, problem.work_scale)
        result = observe(
            customers,
            utilization=problem.utilization,
            servers=problem.servers,
            capacity=problem.capacity,
            method="simulated",
            skipped=int(_WARM_UP * len(customers.gaps)),
        )
        return Answer(result)
