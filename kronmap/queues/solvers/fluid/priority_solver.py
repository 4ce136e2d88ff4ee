"""One server with priority classes: see `priority_waits`."""

from dataclasses import replace
from functools import cache
from typing import cast

from kronmap.errors import warn
from kronmap.linalg.arrays import dense
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import PH
from kronmap.models.processes.marked import MarkedMAP
from kronmap.queues.deferred import DeferredCount
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.fluid.priority_waits import CustomerClass, PriorityQueue
from kronmap.queues.solvers.fluid.workload_stages import require_phases
from kronmap.queues.solvers.simulation.solver import SimulationSolver
from kronmap.queues.solvers.transforms import INVERSION_ERROR, Transformed, mixed
from kronmap.queues.sources.processes import Processes


class PrioritySolver(Solver):
    """Solves a priority queue exactly, for a `MarkedMAP` with phase-type service."""

    name = "priority"
    methods = (None, "exact")

    def applies(self) -> bool:
        problem = self.problem
        if not isinstance(problem.source, Processes) or problem.rules.priority is None:
            return False
        rules = replace(problem.rules, priority=None, preemptive=False, push_out=False)
        is_simple = replace(problem, rules=rules).one_server_without_limit
        laws = self._services().values()
        return is_simple and all(isinstance(law, PH) and not law.mass_at_zero for law in laws)

    def _services(self) -> dict[str, PH]:
        source = cast(Processes, self.problem.source)
        return cast(dict[str, PH], source.services or dict.fromkeys(source.labels, source.service))

    def cost(self) -> float:
        return 1.0

    def step(self) -> Answer:
        problem = self.problem
        arrivals = cast(MarkedMAP, cast(Processes, problem.source).marked)
        services = self._services()
        require_phases(arrivals.order * sum(law.order for law in services.values()))
        ranks = problem.rules.ranks(list(services))
        classes = {
            label: CustomerClass(dense(arrivals.marks[label]), law, arrivals.rate(label), rank)
            for (label, law), rank in zip(services.items(), ranks.tolist(), strict=True)
            if arrivals.rate(label) > 0
        }
        Q = dense(arrivals.D0) + dense(arrivals.total.D1)
        queue = PriorityQueue(Q, list(classes.values()), problem.rules.preemptive)
        shares = [own.rate / problem.rate for own in classes.values()]

        @cache
        def by_class() -> dict[str, tuple[Transformed, Transformed]]:
            return {label: (queue.wait(k), queue.sojourn(k)) for k, label in enumerate(classes)}

        def overall(which: int) -> Transformed:
            return mixed(shares, [pair[which] for pair in by_class().values()])

        def simulated() -> Distribution:
            warn("Only the mean of this population is solved. Its distribution is simulated.")
            return SimulationSolver(problem).step().result.population

        result = QueueResult(
            wait=lambda: overall(0),
            sojourn=lambda: overall(1),
            population=lambda: DeferredCount(problem.rate * overall(1).mean(), simulated),
            classes=lambda: dict(by_class()),
            utilization=problem.utilization,
            method="exact",
            error=max(queue.error, INVERSION_ERROR),
        )
        return Answer(result)
