"""The one place that chooses among the solvers of a queue.

The solvers that apply take turns, the cheapest step first, until one has settled. Following
customers one by one is the last resort, as its error falls so slowly.
"""

from kronmap.errors import ConvergenceError, InvalidModelError, KronmapError, TooLargeError, warn
from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.cyclic_reduction import CyclicReductionSolver
from kronmap.queues.solvers.fluid import FluidSolver
from kronmap.queues.solvers.idle import IdleSolver
from kronmap.queues.solvers.lattice import LatticeSolver
from kronmap.queues.solvers.projection import ProjectionSolver
from kronmap.queues.solvers.replay import ReplaySolver
from kronmap.queues.solvers.simulation import SimulationSolver
from kronmap.queues.sources.workload import Workload

SOLVERS: tuple[type[Solver], ...] = (
    IdleSolver,
    FluidSolver,
    LatticeSolver,
    ProjectionSolver,
    CyclicReductionSolver,
    SimulationSolver,
    ReplaySolver,
)


def solve(problem: Problem) -> QueueResult:
    """Return the result of the first solver to settle, or else the best one, with a warning."""
    allowed = [kind(problem) for kind in SOLVERS if problem.method in kind.methods]
    solvers = [solver for solver in allowed if solver.applies()]
    if not solvers:
        raise InvalidModelError(
            "Batches with several servers or a capacity can only be simulated. Leave method out."
        )
    numerical = [solver for solver in solvers if not solver.samples]
    sampling = [solver for solver in solvers if solver.samples]
    try:
        answer = _first_to_settle(numerical or sampling)
    except TooLargeError as reason:
        # `queue` promises six digits, which no simulation gives; `workload_queue` promises three.
        if not (numerical and isinstance(problem.source, Workload)):
            raise
        warn(f"{reason} It is simulated instead.")
        answer = _first_to_settle(sampling)
    if not answer.settled:
        warn(
            f"The {answer.result.solver} solver stalled at an estimated error of"
            f" {answer.result.error:.1e}, not {problem.tol:.0e}."
        )
    return answer.result


def _first_to_settle(solvers: list[Solver]) -> Answer:
    """Let the solvers take turns. If all fail, raise what stopped the first of them."""
    working = list(solvers)
    stalled: list[Answer] = []
    failures: dict[Solver, KronmapError] = {}
    while working:
        solver = min(working, key=lambda solver: solver.cost())
        try:
            answer = solver.step()
        except (ConvergenceError, TooLargeError) as failure:
            failures[solver] = failure
            working.remove(solver)
            continue
        if answer is None:
            continue
        answer.result.solver = solver.name
        if answer.settled:
            return answer
        stalled.append(answer)
        working.remove(solver)
    if stalled:
        return min(stalled, key=lambda answer: answer.result.error)
    raise failures[solvers[0]]
