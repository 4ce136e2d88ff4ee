"""Counting outcomes in histograms and in batches, whose size does not depend on their number.

A bin is the exponent and the first bits of a value over its `scale`; bin 0 holds the zeros. Each
bin also elects one of its values by a running majority vote (Boyer and Moore, 1991). A value with
a probability of its own wins, and so stays exact.
"""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.records import SERVED, Array

BINS_PER_OCTAVE = 256
OCTAVES = 64  # Half of them lie below the scale.
BINS = BINS_PER_OCTAVE * OCTAVES + 1
COARSE = 16  # Bins that a batch's histogram joins into one.
_DROPPED_BITS = 44
_FIRST_KEY = (1023 - OCTAVES // 2) * BINS_PER_OCTAVE

BIN = np.dtype([("count", "i8"), ("votes", "i8"), ("elected", "f8")])
SUMS = np.dtype([("first", "f8"), ("second", "f8")])  # Of the values, and of their squares.
BATCH = np.dtype(
    [
        ("fates", "f8", 3),
        ("gap", "f8"),
        ("wait", "f8"),
        ("work", "f8"),
        ("square", "f8"),  # Of the work.
        ("largest", "f8"),  # Not a sum.
    ]
)


@inner_kernel
def _add(bins: Array, sums: Array, which: int, value: float, scale: float) -> int:
    key = (np.float64(value / scale).view(np.int64) >> _DROPPED_BITS) - _FIRST_KEY
    place = (value > 0) * min(max(int(key) + 1, 1), BINS - 1)
    own = bins[which, place]
    own["count"] += 1
    own["elected"] = value if own["votes"] == 0 else own["elected"]
    own["votes"] += 2 * (abs(value - own["elected"]) <= 1e-10 * value) - 1
    sums[which]["first"] += value
    sums[which]["second"] += value * value
    return place


@inner_kernel
def add_values(bins: Array, sums: Array, values: Array, scale: float) -> None:
    """Count values in the first histogram."""
    for value in values:
        _add(bins, sums, 0, value, scale)


@inner_kernel
def add_times(
    bins: Array, sums: Array, coarse: Array, outcomes: Array, scale: float, per_batch: float
) -> None:
    """Count waits in histogram 0 and sojourns in 1, and each class's in the next pair.

    `coarse` has the waits of each batch, of `per_batch` consecutive customers.
    """
    for t in range(len(outcomes)):
        outcome = outcomes[t]
        if outcome["fate"] != SERVED:
            continue
        wait = outcome["wait"]
        place = _add(bins, sums, 0, wait, scale)
        coarse[min(int(outcome["number"] / per_batch), len(coarse) - 1), place // COARSE] += 1
        _add(bins, sums, 1, wait + outcome["work"], scale)
        if len(bins) > 2:
            _add(bins, sums, 2 * outcome["code"] + 2, wait, scale)
            _add(bins, sums, 2 * outcome["code"] + 3, wait + outcome["work"], scale)


@inner_kernel
def add_batches(batches: Array, fates: Array, outcomes: Array, per_batch: float) -> None:
    """Add to the sums of each batch, and to the classes x fates."""
    for t in range(len(outcomes)):
        outcome = outcomes[t]
        batch = batches[min(int(outcome["number"] / per_batch), len(batches) - 1)]
        batch["fates"][outcome["fate"]] += 1
        batch["gap"] += outcome["gap"]
        fates[outcome["code"], outcome["fate"]] += 1
        if outcome["fate"] == SERVED:
            batch["work"] += outcome["work"]
            batch["square"] += outcome["work"] ** 2
            batch["largest"] = max(batch["largest"], outcome["work"])
            batch["wait"] += outcome["wait"]
