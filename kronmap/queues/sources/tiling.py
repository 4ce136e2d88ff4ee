"""A busy cycle, laid out from copies of one stream of customers: its *tiles*.

A clock changes the time of a stationary model, so each hour is a stretch of one kind of stream. A
tile is drawn from that stream, and scaled to the model's mean load. What that takes away is the
chance deviation of a whole tile's load. Each copy gets one of its own, drawn from a normal law: a
Brownian bridge and an independent drift make a Brownian motion.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import Clock, TimeChange, reclassed
from kronmap.queues.sources.condensing import CycleLayout, DrawnCycle, Maker, bundled, first_heaps
from kronmap.queues.sources.customers import Customers, joined
from kronmap_kernels.threads import stop_if_abandoned

FEWEST_ROWS = 2**20
_MOST_ROWS = 2**24
_BATCH = 2**9  # Rows.
_REMEMBERS = 0.25  # A higher correlation of the loads of 1/256 of a tile is no chance.
_CHECKED, _ESTIMATED = 256, 32  # The parts of a tile for that check, and for its deviation.
_BY_CHANCE = 4  # Deviations.


class _Tile(NamedTuple):
    """Bundles with their times in place of gaps; and the relative `deviation` of such a load."""

    customers: Customers
    own_work: Array
    length: float
    deviation: float


@dataclass(frozen=True)
class Tiling:
    """How to make the cycles of one model.

    Attributes:
        stream: Yields the model's customers without their clock.
        mean_gap: That of those customers; and their `mean_work`.
        rows: The fewest that stand for that stream.
        scales: For some fields of the customers, the factor in each slot.
        mix: The share of each class in each slot, if that changes.
        whole: Makes a cycle if no tile will do.
    """

    stream: Callable[[np.random.Generator], Iterator[Customers]]
    mean_gap: float
    mean_work: float
    rows: float
    clock: Clock
    scales: dict[str, Array]
    mix: Array | None
    whole: Maker

    def cycle(
        self, layout: CycleLayout, first: int, rng: np.random.Generator, is_kept: Array
    ) -> DrawnCycle:
        """Make a cycle from its `first` step on, and keep the steps of a mask."""
        tile = self._tile(layout, rng)
        if tile is None:
            return self.whole(layout, first, rng, is_kept)
        timing = TimeChange(self.clock)
        edges = (first + np.arange(len(is_kept) + 1)) * layout.step
        places = self._places(tile, timing.even(edges), rng)
        times, count = tile.customers.gaps, len(tile.own_work)
        tiles, rests = np.divmod(places, tile.length)
        within = np.searchsorted(times, rests)
        before = np.append(0, np.cumsum(np.asarray(tile.customers.work)))
        work = np.diff(tiles * before[-1] + before[within]) * layout.bundle

        firsts = tiles.astype(np.int64) * count + within
        sizes = np.diff(firsts) * is_kept
        steps = np.repeat(np.arange(len(sizes)), sizes)
        numbers = np.arange(len(steps)) + (firsts[1:] - np.cumsum(sizes))[steps]
        tiles, chosen = np.divmod(numbers, count)
        passed = (tiles * tile.length + times[chosen] - places[steps]) / np.diff(places)[steps]

        slots = timing.slots(edges[:-1] + layout.step / 2)
        if self.mix is not None:
            codes = np.asarray(tile.customers.codes)
            usual = next(iter(timing.usual_mixes.values()))
            chosen = chosen[reclassed(codes[chosen], slots[steps], usual, self.mix, rng)]
            work *= self._work_of_mix(tile.customers, self.mix, usual)[slots]
        kept = tile.customers.rows(chosen)._replace(gaps=steps + passed.clip(0, 1 - 1e-9))
        for name, factors in self.scales.items():
            kept = kept._replace(**{name: getattr(kept, name) * factors[slots[steps]]})
        longer = self.scales.get("work", np.ones(len(self.clock.rates)))[slots]
        return DrawnCycle(work * longer, kept, tile.own_work[chosen] * longer[steps])

    @staticmethod
    def _places(tile: _Tile, even: Array, rng: np.random.Generator) -> Array:
        """Return where some even times lie on the row of tiles."""
        count = 2 * int((even[-1] - even[0]) / tile.length) + 3
        lengths = tile.length * (1 + tile.deviation * rng.standard_normal(count)).clip(0.5)
        ends = even[0] + np.append(0, np.cumsum(lengths))
        return np.asarray(np.interp(even, ends, tile.length * np.arange(count + 1)))

    @staticmethod
    def _work_of_mix(customers: Customers, mix: Array, usual: Array) -> Array:
        """Return the factor by which each slot's classes change the mean work."""
        codes, classes = np.asarray(customers.codes), mix.shape[1]
        counts = np.bincount(codes, minlength=classes)
        means = np.bincount(codes, customers.work, classes) / counts.clip(1)
        return np.asarray(mix @ means / (usual @ means))

    def _tile(self, layout: CycleLayout, rng: np.random.Generator) -> _Tile | None:
        """Draw until the rows stand for their stream, or are too many."""
        heaps = first_heaps(layout, rng)
        bundles, excess = [], []
        now, rows, wanted = 0.0, 0, self.rows
        for piece in self.stream(rng):
            stop_if_abandoned()
            times = now + np.cumsum(piece.gaps)
            bundles.append(bundled(piece._replace(gaps=times), layout, heaps))
            ahead = np.asarray(piece.work) / self.mean_work - piece.gaps / self.mean_gap
            excess.append(np.add.reduceat(ahead, np.arange(0, len(ahead), _BATCH)))
            now, rows = times[-1], rows + len(times)
            if rows >= wanted:
                deviation = _deviation_if_mixed(np.concatenate(excess))
                if deviation is not None:
                    break
                wanted *= 4
            if wanted > _MOST_ROWS:
                return None
        customers = joined([own for own, _ in bundles])
        work = np.asarray(customers.work)
        length = rows * self.mean_gap
        customers = customers._replace(
            gaps=customers.gaps * (length / now),
            work=work * (rows * self.mean_work / layout.bundle / work.sum()),
        )
        own_work = np.concatenate([own for _, own in bundles])
        return _Tile(customers, own_work, length, (deviation or 0.0) / rows)


def _deviation_if_mixed(excess: Array) -> float | None:
    """Return the deviation of a sum with the mean 0, if its terms soon forget each other."""
    short, long = (
        np.add.reduceat(excess, np.arange(parts) * len(excess) // parts)
        for parts in (_CHECKED, _ESTIMATED)
    )
    short -= short.mean()
    deviation = float(long.std(ddof=1) * _ESTIMATED**0.5)
    remembers = short[1:] @ short[:-1] > _REMEMBERS * (short @ short) + 1e-6
    return None if remembers or abs(long.sum()) > _BY_CHANCE * deviation + 1e-3 else deviation
