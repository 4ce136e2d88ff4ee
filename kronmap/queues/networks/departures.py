"""Departure processes, and open feed-forward networks by decomposition.

The truncation is ETAQA (Zhang, Heindl and Smirni, 2005). The joint moments of the departures, and
their use for decomposition, are from Horvath, Horvath and Telek (2010).
"""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from kronmap.errors import InvalidModelError, UnstableQueueError
from kronmap.linalg.arrays import whole_number
from kronmap.linalg.memory import require_dense
from kronmap.models.processes.process import RAP, as_process
from kronmap.models.processes.superposition import merged_processes
from kronmap.models.representations.approximation import approximate
from kronmap.models.representations.forms import MomentForm
from kronmap.queues.classical import queue
from kronmap.queues.result import QueueResult
from kronmap.queues.theory.levels.blocks import Servers, Stream, level_process

METHODS = ("map", "etaqa", "moments")
_MOST_STATES = 1500  # Of the truncation that the default is fitted to.
# More of either gains little, and takes far longer.
_GAPS = 6
_BRANCHES = 3
_MERGED_ORDER = 64  # A larger flow into a station is approximated before its departures are.


def _etaqa(arrivals: RAP, service: RAP, level: int) -> RAP:
    """Cut the levels at `level`; the last one stands for all above, and G closes it."""
    require_dense([(level + 1) * arrivals.order * service.order] * 2, "This truncation")
    idle = np.kron(Stream.of(arrivals).D0, np.eye(service.order))
    levels = level_process(Stream.of(arrivals), Servers.single(Stream.of(service)), None)
    B = levels.down
    L = levels.local
    F = levels.up
    n = len(idle)
    D0 = np.kron(np.eye(level + 1), L) + np.kron(np.eye(level + 1, k=1), F)
    D1 = np.kron(np.eye(level + 1, k=-1), B)
    D0[:n, :n] = idle
    D0[-n:, -n:] = L + F
    D1[-n:, -2 * n : -n] = B - F @ levels.G
    D1[-n:, -n:] = F @ levels.G
    return RAP(D0, D1, repair=True)


def departures(
    arrivals: Any,
    service: Any,
    *,
    method: str = "map",
    level: int | None = None,
    order: int | None = None,
) -> RAP:
    """Return a model of the departures from a queue with one server.

    Args:
        arrivals: A PH, ME, MAP or RAP.
        service: The same.
        method: `"map"` gives a small, valid MAP. `"etaqa"` gives the truncation at `level`, a RAP
            that keeps the joint density of `level` gaps. `"moments"` gives the RAP of this `order`
            with the right moments and lag-1 joint moments. Neither RAP need be a valid process.
        level: Of the truncation; by default 2 for `"etaqa"`.
        order: The order for `"moments"`, and the number of branches for `"map"`. The gaps have
            order n_A + n_S, which bounds both.

    Returns:
        A MAP, or a RAP.

    Raises:
        InvalidModelError: The method is unknown, or the order too high.
        UnstableQueueError: The utilization is 1 or more.

    Examples:
        >>> round(km.departures(km.MAP.poisson(1), km.PH.erlang(2, 4)).rate(), 6)
        1.0
    """
    if method not in METHODS:
        raise InvalidModelError(f"method must be one of {', '.join(METHODS)}, not {method!r}.")
    source = as_process(arrivals, "arrivals")
    server = as_process(service, "service")
    most = source.order + server.order
    if order is not None and whole_number(order, "order", 1) > most:
        raise InvalidModelError(
            f"The gaps between departures have order {most}, so order cannot be {order}."
        )
    deep = int(np.clip(_MOST_STATES // (source.order * server.order) - 1, 2, _GAPS))
    truncated = _etaqa(
        source, server, whole_number(level or (deep if method == "map" else 2), "level", 2)
    )
    if method == "etaqa":
        return truncated
    if method == "moments":
        n = order or min(most, 3)
        joint = [[truncated.joint_moment((i, j)) for j in range(1, n)] for i in range(1, n)]
        moments = np.asarray(truncated.marginal().moment(np.arange(1, 2 * n)))
        return MomentForm(moments, np.array(joint)).to_process()
    return approximate(truncated, order or min(most, _BRANCHES), level or deep, marginal="moments")


def check_routing(
    routing: Mapping[str, Mapping[str, float]], stations: Collection[str], others: Collection[str]
) -> None:
    """Refuse shares that are no probabilities, and unknown names there or among the `others`."""
    targets = {target for shares in routing.values() for target in shares}
    for name in {*others, *routing, *targets} - set(stations):
        known = ", ".join(map(str, stations))
        raise InvalidModelError(f"No station is named {name!r}; there are {known}.")
    for name, shares in routing.items():
        if min(shares.values(), default=0) < 0 or not sum(shares.values()) <= 1 + 1e-9:
            raise InvalidModelError(
                f"The shares that leave {name!r} must not be negative, nor sum to more than 1."
            )


def network(
    services: Mapping[str, Any],
    arrivals: Mapping[str, Any],
    routing: Mapping[str, Mapping[str, float]],
) -> dict[str, QueueResult]:
    """Solve an open network of single servers without cycles, one station after the other.

    Each flow between stations is replaced by a small MAP, and flows that merge are taken as
    independent. So only stations fed from outside are exact; `error` leaves that part out.

    Args:
        services: The service of each station.
        arrivals: The process that enters a station from outside.
        routing: For a station, the share of its departures that goes to each other station.

    Returns:
        The result of each station.

    Raises:
        InvalidModelError: The routing has a cycle, names an unknown station, or its shares are no
            probabilities.
        UnstableQueueError: A station's utilization is 1 or more.

    Examples:
        >>> services = {"web": km.PH.exponential(2), "disk": km.PH.exponential(1)}
        >>> results = km.network(services, {"web": km.MAP.poisson(1)}, {"web": {"disk": 0.5}})
        >>> round(results["disk"].sojourn.mean(), 3)
        2.0
    """
    check_routing(routing, services, arrivals)
    feeders = {name: [a for a, shares in routing.items() if shares.get(name)] for name in services}
    try:
        ordered = list(TopologicalSorter(feeders).static_order())
    except CycleError as cycle:
        raise InvalidModelError(f"The routing has a cycle: {' -> '.join(cycle.args[1])}.") from None
    leaving: dict[str, Any] = {}
    results = {}
    for name in ordered:
        flows = [leaving[feeder].thin(min(routing[feeder][name], 1)) for feeder in feeders[name]]
        if name in arrivals:
            flows.append(arrivals[name])
        if not flows:
            raise InvalidModelError(f"Nothing arrives at station {name!r}.")
        if len(flows) > 1:
            merged = merged_processes(*flows)
        else:
            merged = as_process(flows[0])
        try:
            results[name] = queue(merged, services[name])
        except UnstableQueueError as error:
            raise UnstableQueueError(f"Station {name!r}: {error}", error.utilization) from None
        if feeders[name]:
            results[name].method = "projected"
            results[name].solver = "decomposition"
        if any(routing.get(name, {}).values()):
            if merged.order > _MERGED_ORDER:
                merged = approximate(merged, _BRANCHES, _GAPS, marginal="moments")
            leaving[name] = departures(merged, services[name])
    return {name: results[name] for name in services}
