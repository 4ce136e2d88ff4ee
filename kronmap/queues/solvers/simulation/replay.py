"""Replay: the rows of a trace are the customers, and the queue starts empty before the first.

The waits are exact for that trace. The error is that of their mean as an estimate for other traces
like it, from the means of 20 consecutive batches.
"""

from typing import cast

import numpy as np

from kronmap.queues.problem import Problem
from kronmap.queues.result import QueueResult
from kronmap.queues.solvers.base import Answer, Solver
from kronmap.queues.solvers.simulation.condensed import engine_for
from kronmap.queues.solvers.simulation.extras import Extras
from kronmap.queues.solvers.simulation.tally import ExactTally
from kronmap.queues.sources.workload import Workload
from kronmap.traces.trace import Trace

# A row is named if it has this share of all the work, and so many times the mean.
_MUCH = 0.1
_OUTLYING = 10


class ReplaySolver(Solver):
    """Serves the customers of a trace."""

    name = "replay"
    methods = (None, "simulated")
    samples = True

    def applies(self) -> bool:
        return not self.problem.is_drawn

    def cost(self) -> float:
        return 1.0

    def step(self) -> Answer:
        problem = self.problem
        engine = engine_for(problem)
        extras = Extras(problem, engine)
        tally = ExactTally(engine.run, problem.source.labels).count(extras)
        occupancy = engine.occupancy.copy
        result = tally.result("replayed", problem.servers, problem.utilization, occupancy)
        return Answer(extras.added_to(result), _overload(problem, result))


def overload_of_a_log(result: QueueResult) -> str:
    """Say what a utilization of 1 or more means for a replay."""
    return (
        f"The utilization is {result.utilization:.3g} on {result.servers:,} server(s). The figures"
        " hold for this log, which ends; at that load for ever, waits would grow without bound."
    )


def _overload(problem: Problem, result: QueueResult) -> str | None:
    """Describe a load of 1 or more, with the row that brings much of it."""
    if problem.rules.sheds_load or problem.utilization < 1:
        return None
    doubt = overload_of_a_log(result)
    roles = cast(Workload, problem.source).roles
    values = cast(Trace, roles.rows).values
    work = sum(
        (weight * values[:, k] for k, weight in roles.weights.items()), np.zeros(len(values))
    )
    row = int(np.argmax(work))
    if work[row] > max(_MUCH * work.sum(), _OUTLYING * work.mean()):
        doubt += f" Row {row + 1:,} alone has {work[row] / work.sum():.0%} of the work."
    return doubt
