"""The statistics of a model with a clock, over whole cycles.

A scaled column is a mixture over the slots, and a gap's distribution is an integral over the phase
at which it starts. How columns and rows depend on each other is read off a seeded sample of about a
million rows, so a correlation is good to about 0.01.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp

from kronmap.linalg.arrays import Array
from kronmap.linalg.equations.margins import Joint
from kronmap.linalg.memory import require_memory
from kronmap.models.mdmap.bands import BandedRows, band_chains, drawn_rows
from kronmap.models.mdmap.clock import Clock, TimeChange, timed_rows
from kronmap.models.mdmap.columns import Branches, Column, renamed, with_branches
from kronmap.models.mdmap.couplings.base import StateChain, Statistics, bind
from kronmap.models.mdmap.couplings.regimes import Regimes
from kronmap.traces.trace import GAP

_POINTS = 2**16  # Of the integral for the gap.
_BIN_RATIO = 1.4  # Of the ends of one branch of the gap.
_COARSE_BIN_RATIO = 2.2
_MOST_BINS = 64
_HIGHEST_ORDER = 200
_SCALE_LEVELS = 6
_ROWS = 2**20
_STRETCH = 4096  # Rows from each start. The starts are spread evenly over the cycle.
_BANDED_STARTS = 32  # Of the sample that stands for that integral, where a clock has bands.
_GOLDEN = 0.6180339887498949
_STAND_IN_LEVELS = 4  # Of the clock's rate, and of the gap's length.


def real_gap_points(chain: StateChain, clock: Clock, column: Column) -> tuple[Array, Array]:
    """Return gaps and their probabilities, if a chain has this `column` of gaps."""
    gap = [own.name for own in chain.columns].index(GAP)
    if clock.bands is None:
        return _integrated_gaps(clock, column, chain.joint([gap]))
    rows = BandedRows(bind(chain.project([gap]), [renamed(column, GAP)]), clock)
    timing = TimeChange(clock)
    rng = np.random.default_rng(0)
    starts = clock.period * (np.arange(_BANDED_STARTS) * _GOLDEN % 1)
    stretches = [(start, rows.stretch(start, _STRETCH, rng)[0]) for start in starts]
    gaps = np.concatenate([timing.real_gaps(*own)[0][1:] for own in stretches])
    return gaps, np.full(len(gaps), 1 / len(gaps))


def _integrated_gaps(clock: Clock, column: Column, weights: Array) -> tuple[Array, Array]:
    """Return gaps and their probabilities, given the weights of the stationary gap's states.

    The long gaps of a night are rare, but make the variance. So half the points are drawn as the
    gaps that cover a random real time, and weighed accordingly.
    """
    change = TimeChange(clock)
    rng = np.random.default_rng(0)
    sizes = weights * (
        1 + column.port_moments(1).sum(axis=1) / (weights @ column.port_moments(1)).sum()
    )
    counts = np.ceil(_POINTS * (sizes / sizes.sum() + (weights > 0) / len(weights)) / 2).astype(
        np.int64
    )
    states = np.repeat(np.arange(len(weights)), counts)
    even = column.draw(states, None, rng)
    phases = clock.period * (np.arange(len(even)) * _GOLDEN % 1)
    covering = change.even(phases) - rng.random(len(even)) * even
    starts = np.where(np.arange(len(even)) % 2, covering, phases)
    firsts = change.real(starts)
    gaps = change.real(starts + even) - firsts
    stretch = 1 / clock.rates[change.slots(firsts)]
    is_long = gaps > 1e-9 * clock.period
    np.divide(gaps, even, out=stretch, where=is_long)
    chances = 1 / (1 + stretch)
    return even * stretch, chances * (weights[states] / np.bincount(states, chances)[states])


def slot_weights(chain: StateChain, clock: Clock, k: int) -> Array:
    """Return the share of the rows in each slot and each branch of a column beside the gap."""
    given_slot = chain.joint([k])
    if clock.bands is not None:
        by_band = np.array([own.joint([k]) for own in band_chains(chain, clock.bands)])
        given_slot = by_band[clock.bands.slots]
    names = [column.name for column in chain.columns]
    for name, shares in clock.mixes.items():
        category = names.index(name)
        codes = cast(Branches, chain.columns[category]).means
        by_class = (np.arange(shares.shape[1])[:, None] == codes) @ chain.joint([category, k])
        given_slot = shares @ (by_class / (by_class.sum(axis=1, keepdims=True) + 1e-300))
    weights = clock.rates[:, None] * given_slot
    return np.asarray(weights / weights.sum())


def slot_groups(values: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Group the slots by a value. Returns each slot's group, and each group's share."""
    order = np.argsort(values, kind="stable")
    middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    groups = np.empty(len(values), np.int64)
    groups[order] = np.unique((middles * count).astype(np.int64), return_inverse=True)[1]
    return groups, np.bincount(groups, weights) / weights.sum()


class WholeCycles(Statistics):
    """The columns as they are over whole cycles, and how their branches depend on each other."""

    def __init__(self, chain: StateChain, clock: Clock, bin_ratio: float = _BIN_RATIO) -> None:
        self._bin_ratio = bin_ratio
        self._chain = chain
        self._clock = clock
        self._timing = TimeChange(clock)
        self._banded = None if clock.bands is None else BandedRows(chain, clock)
        self._names = [column.name for column in chain.columns]
        self._gap = self._names.index(GAP)
        self._groups: dict[int, Array] = {}  # Of the slots, for each scaled column.
        pairs = [self._column(k) for k in range(len(self._names))]
        self.columns = [renamed(c, name) for (c, _), name in zip(pairs, self._names, strict=True)]
        self._weights = [weights for _, weights in pairs]
        self._sampled: Array | None = None

    def _column(self, k: int) -> tuple[Column, Array]:
        weights = self._chain.joint([k])
        if k == self._gap:
            return self._gap_column(self._chain.columns[k], weights)
        column = cast(Branches, self._chain.columns[k])
        if column.name not in self._clock.scales:
            if self._clock.bands is not None:
                weights = slot_weights(self._chain, self._clock, k).sum(axis=0)
            return column, weights
        rates = self._clock.rates
        scales = self._clock.scales[column.name]
        self._groups[k], _ = slot_groups(scales, rates, _SCALE_LEVELS)
        member = np.arange(self._groups[k].max() + 1)[:, None] == self._groups[k]
        by_slot = slot_weights(self._chain, self._clock, k) + 1e-300
        by_level = member @ by_slot
        means = member @ (by_slot * scales[:, None]) / by_level * column.means
        orders = np.tile(column.orders, len(member))
        return with_branches(column, means.ravel(), orders), by_level.ravel()

    def _gap_column(self, column: Column, weights: Array) -> tuple[Column, Array]:
        gaps, chances = real_gap_points(self._chain, self._clock, column)
        gaps *= column.distribution(weights).mean() / (chances @ gaps)
        positive = gaps > 0
        low = np.quantile(gaps[positive], 0.001, weights=chances[positive], method="inverted_cdf")
        count = int(np.clip(np.log(gaps.max() / low) / np.log(self._bin_ratio), 2, _MOST_BINS))
        edges = np.append(0, np.geomspace(low, gaps.max(), count, endpoint=False))
        used, bins = np.unique(np.searchsorted(edges, gaps), return_inverse=True)
        self._edges = edges[used[:-1]]
        shares = np.bincount(bins, chances)
        means = np.bincount(bins, chances * gaps) / shares
        variances = np.bincount(bins, chances * (gaps - means[bins]) ** 2) / shares
        orders = np.clip(
            np.rint(means**2 / (variances + 1e-300 + 1e-9 * means**2)), 1, _HIGHEST_ORDER
        )
        orders[means == 0] = np.inf
        branches = Branches(means, orders, resolution=column.resolution, whole=column.whole)
        return branches, shares / shares.sum()

    def _stretch(self, length: int, phase: float, rng: np.random.Generator) -> Array:
        """Return the branches of some rows, their slots, and their branches without the clock."""
        columns = self._chain.columns
        start = phase * self._clock.period
        if self._banded is None:
            rows = drawn_rows(self._chain, rng)(length)
        else:
            rows = self._banded.stretch(start, length, rng)
        timed = timed_rows(self._timing, self._names, rows[: len(columns)].T, start, rng)
        even = rows[len(columns) :].astype(np.int32)
        states = np.vstack([even[:, timed.sources], timed.slots, even], dtype=np.int32)
        states[self._gap] = np.searchsorted(self._edges, timed.values[:, self._gap])
        for k, groups in self._groups.items():
            states[k] += groups[timed.slots] * columns[k].states
        return states

    def _states(self, lag: int) -> Array:
        """Return columns x stretches x rows, with stretches that are long beside the lag."""
        length = max(_STRETCH, 1 << (4 * lag).bit_length())
        if self._sampled is None or self._sampled.shape[2] != length:
            count = max(4, _ROWS // length)
            require_memory(48 * count * length * len(self.columns), "A sample for this lag")
            rng = np.random.default_rng(0)
            stretches = [self._stretch(length, (i + 0.5) * _GOLDEN % 1, rng) for i in range(count)]
            self._sampled = np.stack(stretches, axis=1)
        return self._sampled

    def _pairs(self, k: int, l: int, lag: int) -> Array:
        """Return the joint distribution of two branches, with its exact margins."""
        states = self._states(lag)
        first = self._weights[k] + 1e-30
        second = self._weights[l] + 1e-30
        cells = states[k, :, : states.shape[2] - lag] * len(second) + states[l, :, lag:]
        counts = np.bincount(cells.ravel(), minlength=len(first) * len(second))
        seen = counts.reshape(len(first), -1) + np.outer(first, second)
        return np.asarray(Joint(seen, first, second).matrix)

    def joint(self, ks: Sequence[int]) -> Array:
        if len(ks) == 1:
            return self._weights[ks[0]]
        first, second = ks
        return self._pairs(first, second, 0)

    def lagged(self, k: int, l: int, left: Array, right: Array, lag: int) -> Array:
        return np.asarray((left.sum(axis=2) @ self._pairs(k, l, lag) * right).sum(axis=1))

    @cached_property
    def coarse(self) -> "WholeCycles":
        """The same with wider branches of the gap, which take fewer phases."""
        return WholeCycles(self._chain, self._clock, _COARSE_BIN_RATIO)

    @cached_property
    def stand_in(self) -> Regimes:
        """Regimes with the same marginals, from the level of the rate and the length of the gap."""
        *states, slots = (own.ravel() for own in self._states(0)[: len(self.columns) + 1])
        rates = self._clock.rates
        busy, _ = slot_groups(rates, rates, _STAND_IN_LEVELS)
        gap = self._weights[self._gap]
        long, _ = slot_groups(np.arange(len(gap)), np.sqrt(gap), _STAND_IN_LEVELS)
        _, regimes = np.unique(
            busy[slots] * _STAND_IN_LEVELS + long[states[self._gap]], return_inverse=True
        )
        shares = np.bincount(regimes) / len(regimes)

        def given_regime(others: Array, weights: Array) -> Array:
            shape = len(shares), len(weights)
            counts = sp.coo_array((np.ones(len(others)), (regimes, others)), shape).toarray()
            positive = weights + 1e-30
            rows = Joint(counts + np.outer(shares, positive), shares, positive).conditional()
            rows[(rows < 1e-4 * positive)] = 0  # So a MAP needs only the phases in use.
            return np.asarray(rows / rows.sum(axis=1, keepdims=True))

        mixes = list(map(given_regime, states, self._weights))
        return Regimes(given_regime(np.roll(regimes, -1), shares), mixes)

    def cross(self, ports: Sequence[Array], lag: int) -> Array:
        """Take all pairs at once, less the error that the same sample has without the clock.

        Slow regimes make that error large, and the stationary model gives it exactly. Bands have no
        such model.
        """
        count = len(ports)
        states = self._states(lag)
        pairs = list(zip(self._weights, (matrix.sum(axis=1) for matrix in ports), strict=True))
        means = np.array([shares @ values for shares, values in pairs])
        variances = np.array([shares @ (values - shares @ values) ** 2 for shares, values in pairs])
        real, seen = _covariances(ports, states[:count], lag)
        scales = np.sqrt(variances / np.where(seen > 0, seen, 1))
        covariances = np.outer(scales, scales) * real
        if self._banded is None:
            even_ports = [self._even_ports(k, matrix, states) for k, matrix in enumerate(ports)]
            centres = [self._chain.joint([k]) @ own.sum(axis=1) for k, own in enumerate(even_ports)]
            covariances += self._chain.cross(even_ports, lag) - np.outer(centres, centres)
            even, _ = _covariances(even_ports, states[count + 1 :], lag)
            covariances -= np.outer(scales, scales) * even
        if lag == 0:
            np.fill_diagonal(covariances, variances)
        return np.asarray(covariances + np.outer(means, means))

    def _even_ports(self, k: int, matrix: Array, states: Array) -> Array:
        """Return the like of `matrix` for the stationary column; for the gap, its sampled mean."""
        exits = self._chain.columns[k].port_moments(0)
        if k != self._gap:
            return np.asarray(matrix.reshape(-1, *exits.shape).mean(axis=0))
        even = states[len(self.columns) + 1 + k].ravel()
        sums = np.bincount(even, matrix.sum(axis=1)[states[k].ravel()], len(exits))
        counts = np.bincount(even, minlength=len(exits))
        return np.asarray((sums / np.maximum(counts, 1))[:, None] * exits)


def _covariances(ports: Sequence[Array], states: Array, lag: int) -> tuple[Array, Array]:
    """Return a sample's covariances at a lag, and its variances."""
    length = states.shape[2]
    z = np.stack([matrix.sum(axis=1)[own] for matrix, own in zip(ports, states, strict=True)], 1)
    z -= z.mean(axis=(0, 2), keepdims=True)
    products = z[:, :, : length - lag] @ z[:, :, lag:].mT
    return products.mean(axis=0) / (length - lag), np.einsum("skr,skr->k", z, z) / z[:, 0].size
