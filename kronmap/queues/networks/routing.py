"""Where the jobs of a network go after each station."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array

#: For a station, the share of its departures that goes to each station.
Routing: TypeAlias = Mapping[str, Mapping[str, float]]
ROUNDING = 1e-9  # Of a sum of shares.


def routing_matrix(routing: Routing, stations: Sequence[str], others: Collection[str]) -> Array:
    """Return the shares as from x to. Refuse unknown names, there or among the `others`."""
    targets = {target for shares in routing.values() for target in shares}
    for name in {*others, *routing, *targets} - set(stations):
        known = ", ".join(map(str, stations))
        raise InvalidModelError(f"No station is named {name!r}; there are {known}.")
    for name, shares in routing.items():
        if min(shares.values(), default=0) < 0 or not sum(shares.values()) <= 1 + ROUNDING:
            raise InvalidModelError(
                f"The shares that leave {name!r} must not be negative, nor sum to more than 1."
            )
    return np.array([[routing.get(a, {}).get(b, 0) for b in stations] for a in stations], float)


def leaving_shares(shares: Array) -> Array:
    """Return the share of each station's departures that leaves the network."""
    leaving = 1 - shares.sum(axis=1)
    return np.where(leaving > ROUNDING, leaving, 0.0)


def downstream(shares: Array) -> Array:
    """Return the mask from x to of the stations that a job can come to, in one move or more."""
    reaches = shares > 0
    for _ in range(len(shares).bit_length()):
        reaches = reaches | reaches @ reaches
    return np.asarray(reaches)
