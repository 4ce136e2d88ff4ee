"""Targets that so few customers may miss that the usual run would see none of them."""

import math
from contextlib import suppress
from dataclasses import replace

from kronmap.errors import ConvergenceError, InvalidModelError, TooLargeError
from kronmap.models.distributions.phase_type import PH
from kronmap.planning.service_levels import SHARES, ServiceLevel
from kronmap.queues.choice import best_answer
from kronmap.queues.problem import Problem
from kronmap.queues.solvers.base import Answer
from kronmap.queues.sources.separable import with_processes
from kronmap.queues.sources.workload import Workload

_FEWEST_MISSES = 100  # That a run must expect at the target. They come in clusters.
_LONGEST_RUN = 2 * 10**8  # A search of so many customers takes minutes.


def customers_to_resolve(workload: Workload, goal: ServiceLevel) -> int:
    """Return the length of a run that tells whether a goal is met; the workload's at least."""
    if not workload.is_endless:
        return workload.count
    share = goal.limit
    if goal.metric not in SHARES and goal.quantile is None:
        # A wait in a large pool lasts about the work over the root of the load.
        load = max(workload.mean_load / workload.mean_gap, 1.0)
        share = goal.target * load**0.5 / (workload.mean_work or 1.0)
    return max(workload.count, math.ceil(_FEWEST_MISSES / min(share, 1.0)))


def resolving(workload: Workload, goal: ServiceLevel) -> Workload:
    """Return the workload with a run that is long enough for a goal, or refuse."""
    count = customers_to_resolve(workload, goal)
    if count > max(_LONGEST_RUN, workload.count):
        raise TooLargeError(
            f"This target is so rare that a simulation needs {count:.0e} customers to see it, and"
            " no solver applies to this queue. Ask for that many with customers=, or choose a"
            " target that more customers may miss."
        )
    return replace(workload, draw=workload.draw._replace(customers=count))


def _is_poisson(workload: Workload) -> bool:
    """Tell whether the gaps are exponential in one phase, and the work is drawn apart from them."""
    if not workload.is_stationary or workload.roles.service is None:
        return False
    gaps = workload.parts[0].marginal(workload.rows.names[workload.roles.gap])
    return isinstance(gaps, PH) and gaps.order == 1 and not gaps.mass_at_zero


def exact_answer(problem: Problem, goal: ServiceLevel) -> Answer | None:
    """Return the answer of a solver that keeps the digits of tiny chances, if one applies."""
    source = problem.source
    if not isinstance(source, Workload) or source.roles.plus or source.roles.deadline:
        return None
    patience = source.roles.patience
    if patience == 0:  # Whoever finds no server leaves.
        rules = replace(problem.rules, patience=None, capacity=problem.servers)
        problem, patience = replace(problem, rules=rules), None
    if goal.metric in SHARES and problem.capacity == problem.servers and _is_poisson(source):
        # Erlang's loss depends only on the mean of the work.
        roles = replace(source.roles, service=PH.exponential(1 / source.mean_work))
        problem = replace(problem, source=replace(source, roles=roles))
    classical = with_processes(problem, patience)
    if classical is None:
        return None
    with suppress(ConvergenceError, InvalidModelError, TooLargeError):
        return best_answer(replace(classical, method="exact"))
    return None
