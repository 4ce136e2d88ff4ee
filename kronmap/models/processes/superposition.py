"""Merging independent arrival processes, without forming their joint space.

The phases of independent sources run side by side, so D0 and D1 of the merged process are the
Kronecker sums of theirs.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kronmap.linalg.arrays import Array, Numbers, dense, numbers
from kronmap.linalg.choices import draw_from
from kronmap.linalg.memory import count_text, require_memory
from kronmap.linalg.operators.operator import kronsum
from kronmap.models.distributions.phase_type import passage_table
from kronmap.models.processes.marked import BatchMAP, as_batches, merged_batches
from kronmap.models.processes.process import MAP, RAP, Sampler, as_process, next_gaps, sampler_of
from kronmap.traces.streams import RowStream, merged_blocks

_BLOCK = 2**14  # Gaps that all sources together draw at once.


class RationalSuperposition(RAP):
    """The merged arrivals of independent processes. `D0` and `D1` are Kronecker sums.

    Attributes:
        processes: The sources.
    """

    def __init__(self, processes: Sequence[RAP]) -> None:
        self.processes = tuple(processes)
        self._set(kronsum(*(p.D0 for p in processes)), kronsum(*(p.D1 for p in processes)))

    def __repr__(self) -> str:
        order = count_text(self.order)
        return (
            f"<Superposition of {len(self.processes)} sources, order {order}: rate"
            f" {self.rate():.6g}>"
        )

    @cached_property
    def _theta(self) -> Array:
        require_memory(64 * self.order, "Vectors over the phases of this superposition")
        return reduce(np.kron, (p.time_stationary for p in self.processes))

    def rate(self) -> float:
        """Return the mean number of arrivals in a unit of time."""
        return sum(p.rate() for p in self.processes)

    def dispersion(self, t: ArrayLike = np.inf) -> Numbers:
        """Return the index of dispersion of the counts in a window; by default, its limit."""
        variance_rate = sum(p.rate() * p.dispersion(t) for p in self.processes)
        return numbers(variance_rate / self.rate(), np.shape(t))

    def scaled(self, factor: float) -> Self:
        """Return the process with every gap multiplied by `factor`."""
        return type(self)([p.scaled(factor) for p in self.processes])

    def _sampler(self, rng: np.random.Generator) -> Sampler:
        return sampler_of(RAP(dense(self.D0), dense(self.D1)), rng)


class Superposition(RationalSuperposition, MAP):
    """A superposition of MAPs, which is a MAP."""

    def _sampler(self, rng: np.random.Generator) -> Sampler:
        """Merge samples of the sources."""
        sources: Any = self.processes
        shares = np.array([p.rate() for p in sources]) / self.rate()
        last = draw_from(shares, 1, rng)[0]  # This source has just had an arrival.

        def blocks(k: int) -> Iterator[Array]:
            source = sources[k]
            state = draw_from(source.alpha if k == last else source.time_stationary, 1, rng)
            table = passage_table(source.D0, source.D1)
            while True:
                yield next_gaps(table, state, rng, int(shares[k] * _BLOCK) + 16)[:, None]

        merged = RowStream(merged_blocks([blocks(k) for k in range(len(sources))]))
        return lambda n: merged.take(n)[:, 0]


def sources_of(process: RAP) -> Sequence[RAP]:
    """Return the sources of a superposition; any other process is its own only source."""
    if isinstance(process, RationalSuperposition):
        return process.processes
    return [process]


def merged_processes(*processes: Any) -> RAP | BatchMAP:
    """Do what `superpose` does for sources with one column."""
    if any(isinstance(p, BatchMAP) for p in processes):
        return reduce(merged_batches, map(as_batches, processes))
    given = [as_process(p, f"Source {k}") for k, p in enumerate(processes)]
    sources = [source for p in given for source in sources_of(p)]
    markov = all(isinstance(p, MAP) for p in sources)
    return (Superposition if markov else RationalSuperposition)(sources)
