"""First come, first served: the waits of a given sequence of customers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from kronmap_kernels.compiler import kernel

Array = NDArray[Any]
_REBASE = 4096  # Customers after which the clock goes back to zero, so that it keeps its digits.


@kernel
def _replace_least(heap: Array, value: float) -> None:
    place = 0
    while 2 * place + 1 < len(heap):
        child = 2 * place + 1
        if child + 1 < len(heap) and heap[child + 1] < heap[child]:
            child += 1
        if heap[child] >= value:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = value


@kernel
def serve(gaps: Array, work: Array, servers: Array, places: Array, waits: Array) -> None:
    """Set the wait of each customer, or NaN for one who finds no place.

    `servers` and `places` are heaps of the times at which each becomes free, counted from the
    last arrival; no places means no limit. Both are kept up to date, so a long run can be served
    in pieces. Only customers who are let in use up an entry of `work`.
    """
    if len(servers) == 1 and len(places) == 0:  # Lindley's recursion.
        left = servers[0]
        for t in range(len(gaps)):
            waits[t] = max(left - gaps[t], 0.0)
            left = waits[t] + work[t]
        servers[0] = left
        return
    clock = 0.0
    served = 0
    for t in range(len(gaps)):
        clock += gaps[t]
        waits[t] = np.nan
        if len(places) == 0 or places[0] <= clock:
            start = max(servers[0], clock)
            waits[t] = start - clock
            _replace_least(servers, start + work[served])
            if len(places):
                _replace_least(places, start + work[served])
            served += 1
        if t % _REBASE == 0 or t == len(gaps) - 1:
            for heap in (servers, places):
                for i in range(len(heap)):
                    heap[i] -= clock
            clock = 0.0


@kernel
def count_lost(gaps: Array, work: Array, servers: Array) -> int:
    """Count the customers who find all servers busy and leave, each with its own work."""
    clock = 0.0
    lost = 0
    for t in range(len(gaps)):
        clock += gaps[t]
        if servers[0] <= clock:
            _replace_least(servers, clock + work[t])
        else:
            lost += 1
    return lost
