"""Merging independent arrival processes, without forming their joint space.

The phases of independent sources run side by side, so D0 and D1 of the merged process are the
Kronecker sums of theirs.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array, Numbers, Seed, dense, numbers
from kronmap.linalg.choices import draw_from
from kronmap.linalg.memory import count_text, require_memory
from kronmap.linalg.operators.operator import kronsum
from kronmap.models.distributions.mixtures import sample_size
from kronmap.models.distributions.phase_type import passage_table
from kronmap.models.processes.marked import BatchMAP, as_batches, merged_batches
from kronmap.models.processes.process import MAP, RAP, as_process, next_gaps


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

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` consecutive gaps."""
        return RAP(dense(self.D0), dense(self.D1)).sample(n, rng=rng)


class Superposition(RationalSuperposition, MAP):
    """A superposition of MAPs, which is a MAP."""

    def sample(self, n: int, *, rng: Seed = None) -> Array:
        """Draw `n` consecutive gaps, by merging samples of the sources."""
        n = sample_size(n, 3)
        generator = np.random.default_rng(rng)
        sources: Any = self.processes
        shares = np.array([p.rate() for p in sources]) / self.rate()
        last = draw_from(shares, 1, generator)[0]  # This source has just had an arrival.
        states = [
            draw_from(p.alpha if k == last else p.time_stationary, 1, generator)
            for k, p in enumerate(sources)
        ]
        tables = [passage_table(source.D0, source.D1) for source in sources]
        pending = [np.zeros(0)] * len(sources)
        gaps = [np.zeros(0)]
        while n > 0:  # Short stretches keep the clock small, and so the gaps precise.
            for k in range(len(sources)):
                wanted = int(shares[k] * min(n, 2**16)) + 16
                if len(pending[k]) < wanted:
                    times = np.cumsum(next_gaps(tables[k], states[k], wanted, generator))
                    pending[k] = np.append(pending[k], times + pending[k][-1:].sum())
            horizon = min(times[-1] for times in pending)
            merged = np.sort(np.concatenate([times[times <= horizon] for times in pending]))
            pending = [times[times > horizon] - horizon for times in pending]
            gaps.append(np.diff(merged, prepend=0.0)[:n])
            n -= len(gaps[-1])
        return np.concatenate(gaps)


def sources_of(process: RAP) -> Sequence[RAP]:
    """Return the sources of a superposition; any other process is its own only source."""
    if isinstance(process, RationalSuperposition):
        return process.processes
    return [process]


def superpose(*processes: Any) -> RAP | BatchMAP:
    """Merge independent arrival processes. The result is lazy: `D0` and `D1` are operators.

    A distribution stands for its renewal process. If any source is a `BatchMAP`, the result is
    one too, with sparse matrices.

    Args:
        *processes: PH, ME, MAP, RAP or `BatchMAP` sources.

    Returns:
        A MAP if all sources are Markovian, and else a RAP; or a `BatchMAP`.

    Raises:
        InvalidModelError: There is no source, or one is no process.

    Examples:
        >>> km.superpose(*[km.MAP.ipp(2, 1, 1)] * 30)
        <Superposition of 30 sources, order 1,073,741,824: rate 30>
    """
    if not processes:
        raise InvalidModelError("superpose needs at least one process.")
    if any(isinstance(p, BatchMAP) for p in processes):
        return reduce(merged_batches, map(as_batches, processes))
    given = [as_process(p, f"Source {k}") for k, p in enumerate(processes)]
    sources = [source for p in given for source in sources_of(p)]
    markov = all(isinstance(p, MAP) for p in sources)
    return (Superposition if markov else RationalSuperposition)(sources)
