"""Two processes and a server for everybody: nobody waits, and the sojourn is the service."""

from typing import cast

import numpy as np
from scipy.special import gammaln

from kronmap.errors import warn
from kronmap.linalg.memory import require_dense
from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import ME
from kronmap.queues.deferred import DeferredCount
from kronmap.queues.distributions import GeometricCount, no_time
from kronmap.queues.problem import UNLIMITED
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.simulation.solver import SimulationSolver
from kronmap.queues.sources.processes import Processes

_ROUNDING = 1e-12


class InfiniteServerSolver(Solver):
    """Solves infinitely many servers exactly. Poisson arrivals give a Poisson population."""

    name = "infinite servers"
    methods = (None, "exact")

    def applies(self) -> bool:
        return isinstance(self.problem.source, Processes) and self.problem.servers == UNLIMITED

    def cost(self) -> float:
        return 0.0

    def step(self) -> Answer:
        problem = self.problem
        source = cast(Processes, problem.source)
        load = problem.rate * problem.mean_work
        services = source.services or dict.fromkeys(source.labels, cast(ME, source.service))

        def population() -> Distribution:
            if source.arrivals.order > 1 or source.has_instants:
                warn("Only the mean of this population is solved. Its distribution is simulated.")
                return SimulationSolver(problem).step().result.population
            most = int(load + 40 * load**0.5 + 200)  # Beyond it, all chances underflow.
            require_dense([most], "The distribution of this population")
            counts = np.arange(most)
            return GeometricCount(np.exp(counts * np.log(load) - load - gammaln(counts + 1)))

        result = QueueResult(
            wait=no_time,
            sojourn=lambda: source.service,  # type: ignore[arg-type, return-value]
            population=lambda: DeferredCount(load, population),
            classes=lambda: {label: (no_time(), law) for label, law in services.items()},
            utilization=0,
            method="exact",
            error=_ROUNDING,
            servers=UNLIMITED,
            mean_wait=0.0,
        )
        return Answer(result)
