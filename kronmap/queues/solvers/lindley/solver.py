"""One server and a regime model, on a lattice of times: see `recursion`."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, partial
from itertools import pairwise
from typing import cast

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.linalg.arrays import Array
from kronmap.models.distributions.distribution import Distribution
from kronmap.queues.checks import with_twin
from kronmap.queues.distributions import SteppedCount, Tabulated
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.lindley.constants import Alignment, aligned_walk
from kronmap.queues.solvers.lindley.recursion import Lattice, LindleyWalk, solve_on_lattice
from kronmap.queues.sources.workload import Workload
from kronmap_kernels.threads import single_blas_thread

_RIVAL_PHASES = 600  # A lattice takes a second or two, as a fluid of this size does.


class LatticeSolver(Solver):
    """Lengthens the lattice until it holds the waits, and then refines it."""

    name = "lattice"
    methods = (None,)

    def applies(self) -> bool:
        source = self.problem.source
        is_model = isinstance(source, Workload) and source.is_stationary
        return is_model and self.problem.one_server_without_limit

    @cached_property
    def _walk(self) -> LindleyWalk:
        problem = self.problem
        stages = cast(Workload, problem.source).stages
        unit = problem.mean_work
        return stages.walk(1 / problem.arrival_scale / unit, problem.work_scale / unit)

    @cached_property
    def _alignment(self) -> Alignment | None:
        with suppress(TooLargeError):
            return aligned_walk(self._walk, self.problem.tol)
        return None

    def cost(self) -> float:
        # The fluid would blur the atoms of the wait, so there the lattice goes first.
        return 0.5 if self.problem.mean_work and self._alignment else _RIVAL_PHASES**3

    def step(self) -> Answer:
        problem = self.problem
        walk, step, moved = self._alignment or (self._walk, None, 0.0)
        with single_blas_thread():
            lattice, coarser, error = solve_on_lattice(walk, problem.tol, step)
        slack = (100 * moved + 1e-9) * problem.mean_work if step else 0.0
        error += moved / (1 - problem.utilization) * (1 + 1 / max(lattice.mean, 0.1))
        result = _result(lattice, error, problem, slack)
        if coarser is not lattice:
            result = with_twin(result, _result(coarser, error, problem, slack), problem.tol)
        return Answer(result)


def _result(lattice: Lattice, error: float, problem: Problem, slack: float) -> QueueResult:
    shares = lattice.walk.shares
    utilization = problem.utilization

    def of_class(tails: Array, jumps: Array, in_class: Array) -> Distribution:
        step = lattice.fine.step * problem.mean_work
        weights = in_class / (in_class @ shares)
        return Tabulated(step, weights @ tails, weights @ jumps, min(slack, step / 4))

    def wait(in_class: Array) -> Distribution:
        return of_class(lattice.fine.waits, lattice.fine.wait_jumps, in_class)

    def sojourn(in_class: Array) -> Distribution:
        return of_class(lattice.fine.sojourns, lattice.fine.sojourn_jumps, in_class)

    def by_class() -> dict[str, tuple[Distribution, Distribution]]:
        classes = lattice.walk.classes.items()
        return {label: (wait(own), sojourn(own)) for label, own in classes if own @ shares}

    def population_tails() -> Iterator[float]:
        return (utilization * (a - b) for a, b in pairwise(lattice.excess_work()))

    everyone = np.ones(len(shares))
    return QueueResult(
        wait=partial(wait, everyone),
        sojourn=partial(sojourn, everyone),
        population=lambda: SteppedCount(population_tails, utilization * (1 + lattice.mean)),
        classes=by_class,
        utilization=utilization,
        method="projected",
        error=error,
        mean_wait=max(lattice.mean, 0.0) * problem.mean_work,
    )
