"""A process of arrivals, and an independent one of service times."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from kronmap.linalg.arrays import Array, dense
from kronmap.linalg.markov.elimination import Elimination, moves_of
from kronmap.models.distributions.phase_type import ME
from kronmap.models.processes.marked import BatchMAP, MarkedMAP, marked_sampler
from kronmap.models.processes.process import MAP, RAP, Sampler, sampler_of
from kronmap.queues.sources.customers import (
    CHECKED_STATES,
    MEMORY,
    PIECE,
    Customers,
    Frozen,
    Run,
    Sampled,
    Setting,
    draw_times,
    retried_rows,
    warm_up,
)


@dataclass(frozen=True)
class Processes:
    """The two sides of a classical queue, and how to draw `count` customers from them.

    Attributes:
        arrivals: All arrivals, whatever their class.
        service: For classes with their own `services`, the mixture of those.
        marked: The arrivals with their classes, if they have any.
        patience: The wait after which a customer leaves.
    """

    arrivals: BatchMAP | ME | RAP
    service: ME | RAP
    count: int
    seed: int
    marked: MarkedMAP | None = None
    services: Mapping[str, ME] | None = None
    patience: Sampled | Frozen | float | None = None

    @property
    def mean_gap(self) -> float:
        """The mean time between arrivals."""
        return mean_time(self.arrivals)

    @property
    def mean_work(self) -> float:
        """The mean service time."""
        return mean_time(self.service)

    @property
    def labels(self) -> tuple[str, ...]:
        """The classes."""
        return () if self.marked is None else tuple(self.marked.marks)

    @property
    def has_instants(self) -> bool:
        """Whether a gap or a service can take no time, so that the population jumps."""
        sides = self.arrivals, self.service
        zeros = any(isinstance(side, ME) and side.mass_at_zero for side in sides)
        return zeros or isinstance(self.arrivals, BatchMAP)

    @property
    def mean_square_work(self) -> float:
        """The second moment of a service time."""
        law = self.service if isinstance(self.service, ME) else self.service.marginal()
        return float(law.moment(2))

    def run(self, setting: Setting) -> Run:
        """Draw the customers; each time the same. A process of service moves only as it serves."""
        arrivals, service, patience = np.random.default_rng(self.seed).spawn(3)
        supply = sampler_of(self.service, service) if isinstance(self.service, RAP) else None
        residual = self.mean_square_work / 2 / (self.mean_work or 1.0)
        skipped = warm_up(self.count, MEMORY * residual / self.mean_gap, setting)
        after = retried_rows(self.count, setting.pauses / self.mean_gap)
        skipped = max(skipped, after)
        total = skipped + self.count + after

        def pieces() -> Iterator[Customers]:
            draw = self._arrival_sampler(arrivals)
            for first in range(0, total, PIECE):
                numbers = np.arange(first, min(first + PIECE, total))
                gaps, codes = draw(len(numbers))
                work = None if supply else self._work(len(gaps), codes, service)
                piece = Customers(
                    gaps, work, (numbers >= skipped) & (numbers < total - after), codes
                )
                if self.patience is not None:
                    piece = piece._replace(patience=draw_times(self.patience, len(gaps), patience))
                yield piece

        return Run(pieces(), self.count, supply=supply)

    def _arrival_sampler(
        self, rng: np.random.Generator
    ) -> Callable[[int], tuple[Array, Array | None]]:
        if self.marked is not None:
            return marked_sampler(self.marked, rng)
        draw = time_sampler(self.arrivals, rng)
        return lambda count: (draw(count), None)

    def _work(self, count: int, codes: Array | None, rng: np.random.Generator) -> Array:
        if self.services is None:
            return self.service.sample(count, rng=rng)
        work = np.empty(count)
        for code, label in enumerate(self.labels):
            own = np.flatnonzero(codes == code)
            work[own] = self.services[label].sample(len(own), rng=rng)
        return work

    def chains(self) -> list[Array]:
        """Return the chains of the phases, which a run must sample well."""
        return phase_chains([self.arrivals, self.service])


def phase_chains(sides: Sequence[object]) -> list[Array]:
    """Return the chain from one customer's phase to the next's, for each small MAP among these."""
    maps = [side for side in sides if isinstance(side, MAP)]
    small = [(dense(m.D0), dense(m.D1)) for m in maps if m.order <= CHECKED_STATES]
    return [Elimination(moves_of(D0), D1.sum(axis=1)).right(D1) for D0, D1 in small]


def time_sampler(side: BatchMAP | RAP | Sampled | Frozen, rng: np.random.Generator) -> Sampler:
    """Return what draws the next so many times of a process or of a distribution."""
    if isinstance(side, BatchMAP | RAP):
        return sampler_of(side, rng)
    return partial(draw_times, side, rng=rng)


def mean_time(side: BatchMAP | RAP | Sampled | Frozen) -> float:
    """Return the mean of those times."""
    return 1 / side.rate() if isinstance(side, BatchMAP | RAP) else float(side.mean())
