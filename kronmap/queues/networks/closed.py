"""Closed networks: a fixed number of jobs goes round between stations, solved on its chain."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, whole_number
from kronmap.linalg.markov.small_chains import closed_classes
from kronmap.linalg.memory import count_text, require_memory
from kronmap.models.distributions.phase_type import PH
from kronmap.queues.networks.chain import NetworkChain, StationMoves
from kronmap.queues.networks.routing import ROUNDING, routing_matrix
from kronmap.queues.result import QueueResult

MOST_JOBS = 10**5
_BYTES_PER_STATE = 200


def _require_closed(shares: Array, names: list[str]) -> None:
    for name, total in zip(names, shares.sum(axis=1), strict=True):
        if abs(total - 1) > ROUNDING:
            raise InvalidModelError(
                f"The shares that leave {name!r} sum to {total:g}. No job leaves a closed network,"
                " so they must sum to 1."
            )
    if (labels := closed_classes(shares)).any():
        cut_off = names[np.flatnonzero(labels)[0]]
        raise InvalidModelError(f"Jobs cannot come to {cut_off!r} from every other station.")


def closed_network(
    services: Mapping[str, Any],
    routing: Mapping[str, Mapping[str, float]],
    jobs: int,
    *,
    servers: Mapping[str, float] | None = None,
) -> dict[str, QueueResult]:
    """Solve a network that no job enters or leaves, exactly. Each station serves in arrival order.

    Args:
        services: The service time of each station, as a PH.
        routing: For each station, the share of its departures that goes to each station.
        jobs: How many there are.
        servers: For the stations that have more than one. `math.inf` gives each job its own, as
            for a user's time to think.

    Returns:
        The result of each station, with its `throughput`. Times are those of one visit.

    Raises:
        InvalidModelError: A station's shares do not sum to 1, or some station is cut off.
        TooLargeError: The states do not fit in memory.

    Examples:
        >>> services = {"users": km.PH.exponential(0.2), "cpu": km.PH.erlang(2, 2)}
        >>> routing = {"users": {"cpu": 1}, "cpu": {"users": 1}}
        >>> cpu = km.closed_network(services, routing, 4, servers={"users": 4})["cpu"]
        >>> round(cpu.throughput, 4), round(cpu.sojourn.mean(), 4)
        (0.6119, 1.5368)
    """
    jobs = whole_number(jobs, "jobs", 1)
    if not services or jobs > MOST_JOBS:
        raise InvalidModelError(
            f"A closed network needs a station, and at most {MOST_JOBS:,} jobs."
        )
    shares = routing_matrix(routing, list(services), servers or {})
    _require_closed(shares, list(services))
    splits = math.comb(jobs + len(services) - 1, jobs)
    require_memory(_BYTES_PER_STATE * splits, f"A network with {count_text(splits)} states or more")

    counts = []
    stations = []
    for name, service in services.items():
        if not isinstance(service, PH) or service.mass_at_zero:
            raise InvalidModelError(f"The service of {name!r} must be a PH without mass at zero.")
        count = (servers or {}).get(name, 1)
        counts.append(jobs if count == math.inf else whole_number(count, f"servers[{name!r}]", 1))
        stations.append(StationMoves(service, min(counts[-1], jobs), jobs))
    network = NetworkChain(stations, shares, {}, jobs)
    return {name: network.result(k, counts[k]) for k, name in enumerate(services)}
