"""The simulator's arrays for servers that are told apart."""

import numpy as np

from kronmap.errors import TooLargeError
from kronmap.queues.problem import AMPLE, Problem
from kronmap_kernels.queues.farm import records
from kronmap_kernels.queues.farm.routing import CLOSED
from kronmap_kernels.queues.records import NOWHERE

MOST_SERVERS = 2**17
_NO_LIMIT = 2.0**31
_ROUTINGS = {
    None: records.SHARED,
    "random": records.RANDOM,
    "round_robin": records.ROUND_ROBIN,
    "least": records.LEAST,
    "two_choices": records.TWO_CHOICES,
}


def farm_size(problem: Problem) -> int:
    """Return the servers to lay out. The most stand for ample ones."""
    if MOST_SERVERS < problem.servers < AMPLE:
        raise TooLargeError(
            f"Servers that are told apart can number {MOST_SERVERS:,}, not {problem.servers:,}."
        )
    return min(problem.servers, MOST_SERVERS)


def make_farm(problem: Problem) -> records.Farm:
    """Return empty servers, none of which is open yet."""
    rules, batching = problem.rules, problem.rules.batching
    count = farm_size(problem)
    settings = np.zeros(1, records.SETTINGS)
    settings["routing"] = _ROUTINGS[rules.routing]
    settings["service"] = records.SHARING if rules.shares else records.FULL_SPEED
    settings["resources"] = resources = len(rules.resources or ())
    if batching is not None:
        settings["service"] = records.BATCHING
        settings["resources"] = resources = 1
        settings["step"] = batching.step * problem.work_scale
        settings["per_request"] = batching.per_request * problem.work_scale

    servers = np.zeros(count, records.SERVER)
    speeds = np.resize(np.array(rules.speeds or [1.0]), count)
    # The first of equal choices is taken, so the fastest must come first.
    servers["speed"] = speeds if rules.dispatch == "round_robin" else np.sort(speeds)[::-1]
    servers["first"] = servers["timer"] = NOWHERE
    leaves = max(1 << (count - 1).bit_length(), records.BLOCK)
    free = np.zeros((1 + resources, leaves))
    free[:, :count] = 1
    free[0, :count] = rules.slots or (_NO_LIMIT if rules.shares or resources else 1)
    bounds = np.tile(free[:, 0], (2 * leaves // records.BLOCK, 1))
    loads = np.full(2 * leaves, CLOSED)
    return records.Farm(settings, servers, free, bounds, loads, np.zeros((3, 1 + resources)))
