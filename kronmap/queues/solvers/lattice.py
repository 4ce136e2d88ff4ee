"""One server and a regime model, on a lattice of times: see `theory.lindley`."""

from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.distributions import SteppedCount, Tabulated
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.sources.workload import Workload
from kronmap.queues.theory.lindley import Lattice, solve_on_lattice
from kronmap_kernels.threads import single_blas_thread

_RIVAL_PHASES = 600  # A lattice takes a second or two, as a fluid of this size does.


class LatticeSolver(Solver):
    """Lengthens the lattice until it holds the waits, and then refines it."""

    name = "lattice"
    methods = (None,)

    def applies(self) -> bool:
        source = self.problem.source
        is_model = isinstance(source, Workload) and source.is_model
        return is_model and self.problem.one_server_without_limit

    def cost(self) -> float:
        return _RIVAL_PHASES**3

    def step(self) -> Answer:
        problem = self.problem
        stages = cast(Workload, problem.source).stages
        unit = problem.mean_work
        walk = stages.walk(1 / problem.arrival_scale / unit, problem.work_scale / unit)
        with single_blas_thread():
            lattice, error = solve_on_lattice(walk, problem.tol)
        return Answer(_result(lattice, error, problem))


def _result(lattice: Lattice, error: float, problem: Problem) -> QueueResult:
    shares = lattice.walk.shares
    utilization = problem.utilization

    def of_class(tails: Array, in_class: Array) -> Distribution:
        step = lattice.fine.step * problem.mean_work
        return Tabulated(step, in_class @ tails / (in_class @ shares))

    def by_class() -> dict[str, tuple[Distribution, Distribution]]:
        return {
            label: (of_class(lattice.fine.waits, own), of_class(lattice.fine.sojourns, own))
            for label, own in lattice.walk.classes.items()
            if own @ shares
        }

    def population_tails() -> Iterator[float]:
        return (utilization * (a - b) for a, b in pairwise(lattice.excess_work()))

    everyone = np.ones(len(shares))
    return QueueResult(
        wait=lambda: of_class(lattice.fine.waits, everyone),
        sojourn=lambda: of_class(lattice.fine.sojourns, everyone),
        population=lambda: SteppedCount(population_tails, utilization * (1 + lattice.mean)),
        classes=by_class,
        utilization=utilization,
        method="projected",
        error=error,
    )
