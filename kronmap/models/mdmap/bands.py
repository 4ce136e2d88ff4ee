"""Regimes that keep to their hours, so that the bursts and long jobs of the night stay at night.

Each *band* of a clock has some slots and some regimes. Its regimes run as a chain of their own,
whose time stands still outside its slots. The rows of all bands are merged in even time.
"""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np

from kronmap.errors import InvalidModelError
from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.linalg.markov.small_chains import small_stationary
from kronmap.models.mdmap.clock import Bands, Clock, TimeChange
from kronmap.models.mdmap.couplings.base import StateChain, bind
from kronmap.models.mdmap.couplings.regime_form import RegimeForm
from kronmap.models.mdmap.couplings.regimes import regimes_from
from kronmap.traces.trace import GAP

_LEAST_DRAWN = 64


def _censored(P: Array, own: Array) -> Array:
    """Return a chain as seen in some regimes alone. Those may meet only by way of the others."""
    other = ~own
    away = np.eye(other.sum()) - (1 - 1e-9) * P[np.ix_(other, other)]
    returns = np.linalg.solve(away, P[np.ix_(other, own)]).clip(0)
    return np.asarray(P[np.ix_(own, own)] + P[np.ix_(own, other)] @ returns)


def band_chains(chain: StateChain, bands: Bands) -> list[StateChain]:
    """Return the chain of each band. Its regimes keep their shares among each other."""
    regimes = chain.as_regimes()
    if regimes is None or len(regimes[0]) != len(bands.regimes):
        raise InvalidModelError(f"The clock's bands need a model of {len(bands.regimes)} regimes.")
    P, mixes, points = regimes
    overall = small_stationary(P, "The regime chain") + 1e-12
    chains = []
    for band in range(bands.count):
        own = bands.regimes == band
        shares = overall[own] / overall[own].sum()
        flows = shares[:, None] * _censored(P, own) + 1e-9 * np.outer(shares, shares)
        kept = [mix[np.repeat(own, len(points))] for mix in mixes]
        within = RegimeForm(Joint(flows, shares, shares).conditional(), kept, points)
        chains.append(bind(regimes_from(within), chain.columns))
    return chains


def drawn_rows(chain: StateChain, rng: np.random.Generator) -> Callable[[int], Array]:
    """Return what draws a chain's next rows: their values, and then the state of each column."""
    walk = chain.walker(rng)

    def next_rows(count: int) -> Array:
        ports = walk(count)
        values = [c.draw(*own, rng) for c, own in zip(chain.columns, ports, strict=True)]
        return np.array([*values, *(entries for entries, _ in ports)])

    return next_rows


def _mean_gap(chain: StateChain, gap: int) -> float:
    return float(chain.joint([gap]) @ chain.columns[gap].port_moments(1).sum(axis=1))


class BandedRows:
    """The rows of a chain under a clock with bands, in even time."""

    def __init__(self, chain: StateChain, clock: Clock) -> None:
        bands = cast(Bands, clock.bands)
        self.chains = band_chains(chain, bands)
        self._gap = [column.name for column in chain.columns].index(GAP)
        self._mean_gap = _mean_gap(chain, self._gap)
        # The clock alone says how many come, so every band gets the same mean gap.
        self._stretches = [self._mean_gap / _mean_gap(own, self._gap) for own in self.chains]
        widths = TimeChange(clock).width * clock.rates
        self._even = np.append(0, np.cumsum(widths))
        self._own = [
            np.append(0, np.cumsum(widths * (bands.slots == k))) for k in range(bands.count)
        ]

    def _band(
        self, band: int, start: float, step: float, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Yield the rows of each step of even time, with their times in place of gaps."""
        even, own = self._even, self._own[band]
        draw = drawn_rows(self.chains[band], rng)
        now = last = float(_mapped(np.array(start), even, own))
        pending = draw(1)[:, :0]
        while True:
            start += step
            now = float(_mapped(np.array(start), even, own))
            while last < now:
                rows = draw(max(_LEAST_DRAWN, int(1.1 * (now - last) / self._mean_gap)))
                rows[self._gap] = last + np.cumsum(rows[self._gap]) * self._stretches[band]
                last = rows[self._gap, -1]
                pending = np.hstack([pending, rows])
            count = np.searchsorted(pending[self._gap], now)
            rows, pending = pending[:, :count].copy(), pending[:, count:]
            rows[self._gap] = _mapped(rows[self._gap], own, even)
            yield rows

    def blocks(self, start: float, size: int, rng: np.random.Generator) -> Iterator[Array]:
        """Yield about `size` rows at a time from an even time on, as `drawn_rows` has them."""
        step = size * self._mean_gap
        streams = [
            self._band(band, start, step, own)
            for band, own in enumerate(rng.spawn(len(self.chains)))
            if self._own[band][-1] > 0
        ]
        for parts in zip(*streams, strict=True):
            rows = np.hstack(parts)
            if rows.size:
                rows = rows.take(np.argsort(rows[self._gap], kind="stable"), axis=1)
                times = np.maximum(rows[self._gap], start)
                rows[self._gap] = np.diff(times, prepend=start)
                start = times[-1]
                yield rows

    def stretch(self, start: float, count: int, rng: np.random.Generator) -> Array:
        """Return exactly so many such rows."""
        blocks = self.blocks(start, count + count // 8, rng)
        rows = next(blocks)
        while rows.shape[1] < count:
            rows = np.hstack([rows, next(blocks)])
        return rows[:, :count]


def _mapped(times: Array, edges: Array, others: Array) -> Array:
    """Map times from one scale to another. Both repeat after their last edge."""
    cycles, rests = np.divmod(times, edges[-1])
    return np.asarray(cycles * others[-1] + np.interp(rests, edges, others))
