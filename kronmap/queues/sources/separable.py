"""A workload whose work is drawn apart from its gaps, as a classical queue.

The solvers of many servers count the waiting customers, and do not remember what each brings. So
they cannot take work that depends on the regime in which it arrived.
"""

from dataclasses import replace
from typing import cast

from kronmap.errors import InvalidModelError, TooLargeError
from kronmap.models.distributions.phase_type import PH
from kronmap.models.mdmap.model import MDMAP
from kronmap.models.processes.process import MAP
from kronmap.queues.problem import DefaultTolerance, Problem
from kronmap.queues.sources.customers import Frozen, Sampled
from kronmap.queues.sources.processes import Processes
from kronmap.queues.sources.workload import Workload

_MOST_SERVICE_PHASES = 6
_MOST_GAP_PHASES = 20_000  # Beyond these the solver takes far longer than a default simulation.
_MOST_SERVERS = 1000
_TOL = DefaultTolerance(1e-2)


def as_classical(problem: Problem) -> Problem | None:
    """Return the same queue with two processes, if a solver for several servers should try it."""
    source = problem.source
    is_pool = problem.is_plain and not problem.one_server_without_limit
    if not is_pool or problem.method is not None or problem.servers > _MOST_SERVERS:
        return None
    if not isinstance(source, Workload) or source.roles.service is None:
        return None
    return with_processes(problem, None)


def with_processes(problem: Problem, patience: Sampled | Frozen | float | None) -> Problem | None:
    """Return the queue of a workload with two processes and this `patience`, if there is one."""
    source = cast(Workload, problem.source)
    rules = problem.rules
    if not source.is_stationary or source.labels or not problem.utilization:
        return None
    service = _service(source)
    if not isinstance(service, PH) or service.order > _MOST_SERVICE_PHASES or service.mass_at_zero:
        return None
    if problem.schedule or not rules.keeps_order or rules.copies != 1 or rules.places != 1:
        return None
    try:
        arrivals = source.parts[0].to_map()
    except (InvalidModelError, TooLargeError):  # The gaps have constants, or very many phases.
        return None
    if not isinstance(arrivals, MAP) or arrivals.order > _MOST_GAP_PHASES:
        return None
    sides = arrivals.scaled(1 / problem.arrival_scale), service.scaled(problem.work_scale)
    return replace(
        problem,
        source=Processes(*sides, source.count, source.draw.seed, patience=patience),
        arrival_scale=1.0,
        work_scale=1.0,
        tol=_TOL if isinstance(problem.tol, DefaultTolerance) else problem.tol,
    )


def _service(source: Workload) -> object:
    """Return the law of the work, if it is independent: given apart, or with only one state."""
    roles = source.roles
    model = cast(MDMAP, roles.rows)
    if len(roles.weights) != 1 or roles.gap in roles.weights:
        return roles.service
    ((column, weight),) = roles.weights.items()
    law = model.marginal(column)
    is_alone = source.regimes == 1 or model.columns[column].states == 1
    return law.scaled(weight) if is_alone and isinstance(law, PH) else None
