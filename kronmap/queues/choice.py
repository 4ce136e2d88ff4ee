"""The one place that chooses among the solvers of a queue.

The solvers that apply take turns, the cheapest step first, until one has settled. Following
customers one by one is the last resort, as its error falls so slowly.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from kronmap.errors import (
    ConvergenceError,
    InvalidModelError,
    KronmapError,
    TooLargeError,
    UnstableQueueError,
    warn,
)
from kronmap.queues.problem import UNLIMITED, DefaultTolerance, Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Method, Outcome, Posed, Result, Solver
from kronmap.queues.solvers.fluid.priority_solver import PrioritySolver
from kronmap.queues.solvers.fluid.solver import FluidSolver
from kronmap.queues.solvers.idle import IdleSolver
from kronmap.queues.solvers.infinite_servers import InfiniteServerSolver
from kronmap.queues.solvers.lindley.solver import LatticeSolver
from kronmap.queues.solvers.qbd.cyclic_reduction import CyclicReductionSolver
from kronmap.queues.solvers.qbd.joint_projection import JointProjectionSolver
from kronmap.queues.solvers.qbd.projection import ProjectionSolver
from kronmap.queues.solvers.simulation.offered import overload
from kronmap.queues.solvers.simulation.replay import ReplaySolver
from kronmap.queues.solvers.simulation.solver import SimulationSolver
from kronmap.queues.sources.separable import as_classical
from kronmap.queues.sources.workload import Workload

SOLVERS: tuple[type[Solver], ...] = (
    IdleSolver,
    InfiniteServerSolver,
    FluidSolver,
    LatticeSolver,
    ProjectionSolver,
    JointProjectionSolver,
    CyclicReductionSolver,
    PrioritySolver,
    SimulationSolver,
    ReplaySolver,
)


def solve(problem: Problem) -> QueueResult:
    """Return the first result that meets the tolerance, or else the best, with a warning."""
    if not problem.rules.sheds_load and (message := overload(problem)):
        warn(message)
    result = accepted(best_answer(problem))
    if result.servers == UNLIMITED:
        result.servers = math.inf  # type: ignore[assignment]
    return result


def accepted(answer: Outcome[Result]) -> Result:
    """Return the result, and give its doubt as a warning."""
    if answer.doubt:
        warn(answer.doubt)
    return answer.result


def best_answer(problem: Problem) -> Answer:
    """Return the result of the best solver, with its doubt in place of a warning."""
    if classical := as_classical(problem):
        with suppress(ConvergenceError, TooLargeError):
            answer = best_answer(classical)
            if not answer.doubt:
                return answer
    allowed = [kind(problem) for kind in SOLVERS if problem.method in kind.methods]
    solvers = [solver for solver in allowed if solver.applies()]
    if not solvers:
        raise InvalidModelError("This queue can only be simulated. Leave method out.")
    numerical = [solver for solver in solvers if not solver.samples]
    sampling = [solver for solver in solvers if solver.samples]
    try:
        return first_to_settle(numerical or sampling)
    except TooLargeError as reason:
        # `queue` promises six digits, which no simulation gives; `workload_queue` promises three.
        if not numerical:
            raise
        if not isinstance(problem.source, Workload):
            raise TooLargeError(f'{reason} Use method="simulated".') from None
        result, doubt = first_to_settle(sampling)
        return Answer(result, f"{reason} It is simulated instead. {doubt or ''}".rstrip())


def _judged(answer: Outcome[Result], solver: Method[Posed, Result]) -> Outcome[Result]:
    """Name the solver in its result, and doubt an error above the tolerance."""
    result = answer.result
    result.solver = solver.name
    tol = solver.problem.tol
    if (
        answer.doubt
        or result.error <= tol
        or (solver.samples and isinstance(tol, DefaultTolerance))
    ):
        return answer
    what = f"The {solver.name}" if solver.samples else f"The {solver.name} solver"
    return Outcome(
        result, f"{what} stalled at an estimated error of {result.error:.1e}, not {tol:.0e}."
    )


def first_to_settle(solvers: Sequence[Method[Posed, Result]]) -> Outcome[Result]:
    """Let the solvers take turns. If all fail, raise what stopped the first of them."""
    working = list(solvers)
    stalled: list[Outcome[Result]] = []
    failures: dict[Method[Posed, Result], KronmapError] = {}
    while working:
        solver = min(working, key=lambda solver: solver.cost())
        try:
            answer = solver.step()
        except (ConvergenceError, TooLargeError) as failure:
            failures[solver] = failure
            working.remove(solver)
            continue
        except (np.linalg.LinAlgError, UnstableQueueError) as failure:
            if solver.finds_instability and isinstance(failure, UnstableQueueError):
                raise
            failures[solver] = ConvergenceError(
                f"The {solver.name} solver lost all its digits: the rates lie too far apart."
            )
            working.remove(solver)
            continue
        if answer is None:
            continue
        answer = _judged(answer, solver)
        if not answer.doubt:
            return answer
        stalled.append(answer)
        working.remove(solver)
    if stalled:
        return min(stalled, key=lambda answer: answer.result.error)
    raise failures[solvers[0]]
