"""A process of arrivals, and an independent one of service times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kronmap.linalg.arrays import Array, Seed, dense, whole_number
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.marked import BatchMAP
from kronmap.models.processes.process import MAP, RAP
from kronmap.queues.customers import CHECKED_STATES, Customers


@dataclass(frozen=True)
class Processes:
    """The two sides of a classical queue, and how to draw `count` customers from them."""

    arrivals: BatchMAP | ME | RAP
    service: ME | RAP
    count: int
    rng: Seed

    @property
    def mean_gap(self) -> float:
        """The mean time between arrivals."""
        return _mean(self.arrivals)

    @property
    def mean_work(self) -> float:
        """The mean service time."""
        return _mean(self.service)

    @property
    def has_instants(self) -> bool:
        """Whether a gap or a service can take no time, so that the population jumps."""
        sides = self.arrivals, self.service
        zeros = any(isinstance(side, ME) and side.mass_at_zero for side in sides)
        return zeros or isinstance(self.arrivals, BatchMAP)

    @cached_property
    def customers(self) -> Customers:
        """A sample."""
        rng = np.random.default_rng(self.rng)
        count = whole_number(self.count, "customers", 100)
        return Customers(self.arrivals.sample(count, rng=rng), self.service.sample(count, rng=rng))

    def chains(self) -> list[Array]:
        """Return the chain from one customer's phase to the next's, for each small MAP."""
        maps = [side for side in (self.arrivals, self.service) if isinstance(side, MAP)]
        small = [(dense(m.D0), dense(m.D1)) for m in maps if m.order <= CHECKED_STATES]
        return [Elimination(moves_of(D0), D1.sum(axis=1)).right(D1) for D0, D1 in small]


def _mean(side: BatchMAP | ME | RAP) -> float:
    if isinstance(side, ME):
        return side.mean()
    return 1 / side.rate()
