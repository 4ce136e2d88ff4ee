"""The loops that condense a busy cycle: bundles of like customers, and the backlog of a pool."""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.records import Array

SIZES = 48  # Of work: two to an octave, half of them below the scale.
_DROPPED_BITS = 51
_FIRST_KEY = 2 * 1023 - SIZES // 2

#: The customers of one class and size that are not yet in a bundle, and their work.
HEAP = np.dtype([("count", "i8"), ("work", "f8")])


@inner_kernel
def _size_of(work: float) -> int:
    key = (np.float64(work).view(np.int64) >> _DROPPED_BITS) - _FIRST_KEY
    return min(max(int(key), 0), SIZES - 1)


@inner_kernel
def fill_bundles(
    heaps: Array, size: int, work: Array, scale: float, codes: Array, last: Array, means: Array
) -> int:
    """Put each customer on its heap, of which `size` make a bundle. Return the number of bundles.

    Each has the number of its `last` customer, and their mean work. `codes` may be empty.
    """
    bundles = 0
    for t in range(len(work)):
        heap = heaps[codes[t] if len(codes) else 0, _size_of(work[t] / scale)]
        if heap["work"] < 0:  # It has started at a random count, with customers like its first.
            heap["work"] = heap["count"] * work[t]
        heap["count"] += 1
        heap["work"] += work[t]
        if heap["count"] == size:
            last[bundles] = t
            means[bundles] = heap["work"] / size
            bundles += 1
            heap["count"] = 0
            heap["work"] = 0.0
    return bundles


@inner_kernel
def fill_backlogs(excess: Array, most: Array, rounds: int, backlogs: Array) -> None:
    """Add up each step's excess work, between 0 and its `most`; so many times round."""
    backlog = 0.0
    for _ in range(rounds):
        for t in range(len(excess)):
            backlog = min(max(backlog + excess[t], 0.0), most[t])
            backlogs[t] = backlog
