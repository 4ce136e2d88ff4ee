"""An open network as a question: its stations, its routes, and what enters it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kronmap.errors import InvalidModelError, UnstableQueueError
from kronmap.linalg.arrays import Array
from kronmap.models.processes.process import RAP
from kronmap.queues.networks.routing import Routing, downstream, leaving_shares, routing_matrix
from kronmap.queues.networks.sources import Inflow, make_sources
from kronmap.queues.problem import checked_servers
from kronmap.queues.result import require_stable
from kronmap.queues.rules import Rules
from kronmap.queues.sources.customers import Frozen, Sampled, as_distribution
from kronmap.queues.sources.processes import mean_time
from kronmap.traces.trace import Trace


class Station(NamedTuple):
    """One queue. Without a `service`, each job brings its own work."""

    name: str
    service: RAP | Sampled | Frozen | None
    servers: int
    capacity: int | None


@dataclass(frozen=True)
class NetworkProblem:
    """The arguments of `network`, checked.

    Attributes:
        shares: Those of the routes, as from x to.
        customers: The length of a simulation, if the user has fixed it.
    """

    stations: Sequence[Station]
    shares: Array
    sources: Sequence[Inflow]
    tol: float
    method: str | None
    customers: int | None
    seed: int

    @property
    def is_replay(self) -> bool:
        """Whether a trace enters, so that the jobs come to an end."""
        return any(isinstance(source.given, Trace) for source in self.sources)

    @property
    def rate(self) -> float:
        """That of all jobs that enter."""
        return sum(source.rate for source in self.sources)

    @cached_property
    def _flows(self) -> Array:
        """The rate of each source's visits to each station, if no job is lost."""
        visits = np.linalg.inv(np.eye(len(self.shares)) - self.shares)
        return np.array([source.rate * visits[source.entry] for source in self.sources])

    @cached_property
    def rates(self) -> Array:
        """That of all visits to each station, if no job is lost."""
        return np.asarray(self._flows.sum(axis=0))

    @cached_property
    def mean_works(self) -> Array:
        """That of a visit to each station."""
        own = iter(np.array([source.means[1:] for source in self.sources]).T)
        return np.array(
            [
                np.average(next(own), weights=flows) if service is None else mean_time(service)
                for (_, service, _, _), flows in zip(self.stations, self._flows.T, strict=True)
            ]
        )

    @cached_property
    def utilizations(self) -> Array:
        """The load on each server of each station, if no job is lost."""
        return np.asarray(self.rates * self.mean_works / [own.servers for own in self.stations])

    @cached_property
    def is_thinned(self) -> Array:
        """For each station, whether jobs can be lost on their way there."""
        is_finite = [own.capacity is not None for own in self.stations]
        return np.asarray(downstream(self.shares)[is_finite].any(axis=0))

    def require_stable(self, k: int, utilization: float) -> None:
        """Refuse a load of 1 or more at a station that loses nobody."""
        station = self.stations[k]
        if station.capacity is None and not self.is_replay:
            try:
                require_stable(utilization, station.servers)
            except UnstableQueueError as error:
                raise UnstableQueueError(
                    f"Station {station.name!r}: {error}", utilization
                ) from None


def _station(name: str, given: Any, servers: Any, capacity: int | None) -> Station:
    try:
        count, schedule = checked_servers(servers, Rules(capacity))
        if isinstance(given, RAP) and given.order == 1:
            given = given.marginal()
        service = given if isinstance(given, RAP) else as_distribution(given)
        if schedule is not None:
            raise InvalidModelError("a station has a fixed number of servers, and no schedule.")
        if isinstance(service, RAP) and count > 1:
            raise InvalidModelError("several servers need independent service times.")
    except InvalidModelError as error:
        raise InvalidModelError(f"Station {name!r}: {error}") from None
    return Station(name, service, count, capacity)


def network_parts(
    services: Mapping[str, Any],
    arrivals: Mapping[str, Any],
    routing: Routing,
    servers: Mapping[str, Any],
    capacity: Mapping[str, int],
) -> tuple[list[Station], Array, list[Inflow]]:
    """Check the stations, the routes and the sources, each and against each other."""
    if not all(
        isinstance(own, Mapping) for own in (services, arrivals, routing, servers, capacity)
    ):
        raise InvalidModelError("A network's parts are each a mapping from its stations' names.")
    if not services:
        raise InvalidModelError("A network needs a station.")
    names = list(services)
    shares = routing_matrix(routing, names, [*arrivals, *servers, *capacity])
    reaches = downstream(shares) | np.eye(len(names), dtype=bool)
    entries = {names.index(name): source for name, source in arrivals.items()}
    for k in np.flatnonzero(~reaches[list(entries)].any(axis=0)):
        raise InvalidModelError(f"Nothing arrives at station {names[k]!r}.")
    for k in np.flatnonzero(~reaches[:, leaving_shares(shares) > 0].any(axis=1)):
        raise InvalidModelError(
            f"A job at {names[k]!r} never leaves. For a fixed number of jobs, use closed_network."
        )
    stations = [
        _station(name, services[name], servers.get(name, 1), capacity.get(name)) for name in names
    ]
    own_work = {k: services[own.name] for k, own in enumerate(stations) if own.service is None}
    return stations, shares, make_sources(entries, own_work, reaches, names)
