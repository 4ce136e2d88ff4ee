"""Bands of hours in which a trace is of one kind, such as the nights with their long jobs.

The shares of a few fast regimes are followed through the cycle, as far as alternate cycles agree on
them. The slots are then grouped along the direction in which those shares differ most. The rate
counts too: even time squeezes the bursts of quiet hours, which a peak would squeeze again.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kronmap.fitting.traces.cycle.columns import profile
from kronmap.fitting.traces.cycle.matching import RemovedClock
from kronmap.fitting.traces.slow.counted import LabelledRows
from kronmap.fitting.traces.slow.profile import Profile
from kronmap.linalg.arrays import Array
from kronmap.models.mdmap.clock import TimeChange, days_in_cycle

BANDS = 3
_NOTABLE = 0.08  # The least deviation of the shares over the cycle.
_STEEP = 5.0  # The least ratio of the highest rate to the lowest.
_OF_RATE = 0.15  # The weight of the rate's logarithm, beside the roots of the shares.
_CLOSED = 0.02  # Lower rates count alike.
_FEWEST_ROWS = 60  # Of a band.
_SMOOTHING = 1 / 32  # Of a day. A band should last for hours.
_ROUNDS = 20


class Hours(NamedTuple):
    """The band of each slot of the clock, and of each block of the trace's profile.

    If they are not `clear`, they rest on the rate alone, and a fit tries both with and without.
    """

    of_slots: Array
    of_blocks: Array
    clear: bool


def _grouped(scores: Array, weights: Array) -> Array:
    """Return the group of each score, by Lloyd's method."""
    shares = (np.arange(BANDS) + 0.5) / BANDS
    centres = np.quantile(scores, shares, weights=weights, method="inverted_cdf")
    for _ in range(_ROUNDS):
        groups = np.unique(np.abs(scores[:, None] - centres).argmin(axis=1), return_inverse=True)[1]
        centres = np.bincount(groups, weights * scores) / np.bincount(groups, weights)
    return groups


def find_hours(clocked: RemovedClock, load: Profile, labelled: LabelledRows) -> Hours | None:
    """Return the bands, if the kinds of rows follow the cycle, or its rates differ widely."""
    clock = clocked.clock
    if clock.mixes:  # Rows that change their class take their kind along already.
        return None
    timing = TimeChange(clocked.path(clock).clock)
    first, last = timing.even(np.array(clocked.span))
    even = first + (last - first) * np.cumsum(load.gaps) / load.gaps.sum()
    slots = len(clock.rates)
    numbers = (timing.real(even) // timing.width).astype(np.int64)
    kinds = labelled.regimes.max() + 1
    cells = numbers[load.sampled] % (2 * slots) * kinds + labelled.regimes
    sums = np.bincount(cells, minlength=2 * slots * kinds).reshape(2, slots, kinds) * 1.0
    day = slots // days_in_cycle(clock)
    shares, strength = profile(sums, sums.sum(axis=2, keepdims=True), day)
    rates = gaussian_filter1d(clock.rates, _SMOOTHING * day, mode="wrap")
    if strength < _NOTABLE and rates.max() < _STEEP * rates.min():
        return None
    roots = gaussian_filter1d(np.sqrt(shares), _SMOOTHING * day, axis=0, mode="wrap")
    roots = np.column_stack([roots, _OF_RATE * np.log(rates + _CLOSED)])
    roots -= np.average(roots, axis=0, weights=clock.rates)
    direction = np.linalg.svd(roots * np.sqrt(clock.rates)[:, None], full_matrices=False)[2][0]
    bands = _grouped(roots @ direction, clock.rates)
    of_blocks = bands[numbers % slots]
    is_seen = np.bincount(of_blocks[load.sampled], minlength=bands.max() + 1) >= _FEWEST_ROWS
    return Hours(bands, of_blocks, strength >= _NOTABLE) if bands.any() and is_seen.all() else None
