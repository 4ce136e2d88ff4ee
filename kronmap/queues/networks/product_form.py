"""Poisson sources and exponential service: each station is an M/M/c queue (Jackson, 1957).

Where no job can overtake another, its sojourns are independent too (Walrand and Varaiya, 1980).
"""

import numpy as np

from kronmap.models.distributions.distribution import Distribution
from kronmap.models.distributions.phase_type import PH
from kronmap.models.processes.process import MAP
from kronmap.queues.choice import best_answer
from kronmap.queues.networks.problem import NetworkProblem
from kronmap.queues.networks.result import Stations
from kronmap.queues.networks.routing import downstream
from kronmap.queues.problem import QUEUE_TOL, Problem
from kronmap.queues.solvers.base import Method, Outcome
from kronmap.queues.sources.customers import CUSTOMERS
from kronmap.queues.sources.processes import Processes


def _is_memoryless(side: object) -> bool:
    return isinstance(side, MAP | PH) and side.order == 1 and not getattr(side, "mass_at_zero", 0)


class ProductFormSolver(Method[NetworkProblem, Stations]):
    """Solves a Jackson network exactly, with any routing and any number of servers."""

    name = "product form"
    methods = (None, "exact")

    def applies(self) -> bool:
        problem = self.problem
        sides = [own.given for own in problem.sources], [own.service for own in problem.stations]
        has_room = all(own.capacity is None for own in problem.stations)
        return has_room and all(_is_memoryless(side) for own in sides for side in own)

    def cost(self) -> float:
        return 0.0

    def step(self) -> Outcome[Stations]:
        problem = self.problem
        results = []
        for k, station in enumerate(problem.stations):
            sides = MAP.poisson(problem.rates[k]), PH.exponential(1 / problem.mean_works[k])
            source = Processes(*sides, CUSTOMERS, problem.seed)
            alone = Problem(source, problem.utilizations[k], QUEUE_TOL, station.servers)
            result = best_answer(alone).result
            result.solver, result.throughput = self.name, float(problem.rates[k])
            results.append(result)
        error = max(own.error for own in results)
        sojourns = np.array([own.sojourn.mean() for own in results])
        return Outcome(Stations(results, error, 0.0, self._sojourn(sojourns)))

    def _sojourn(self, means: np.ndarray) -> Distribution | float:
        """Return the whole sojourn if one path leads from each station to each; else its mean."""
        problem = self.problem
        eye = np.eye(len(means))
        is_single = all(own.servers == 1 for own in problem.stations)
        if is_single and not downstream(problem.shares).diagonal().any():
            paths = np.linalg.inv(eye - (problem.shares > 0))
            if paths.max() < 1.5:
                entering = sum(own.rate * eye[own.entry] for own in problem.sources) / problem.rate
                return PH(entering, (problem.shares - eye) / means[:, None])
        return float(problem.rates @ means / problem.rate)
