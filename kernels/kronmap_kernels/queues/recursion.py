"""The recursion of Kiefer and Wolfowitz (1955), by which a fit measures a trace's backlogs."""

from typing import Any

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
def serve(gaps: Array, work: Array, servers: Array, waits: Array) -> None:
    """Set the wait of each customer. `servers` is a heap of the work that each has left."""
    if len(servers) == 1:  # Lindley's recursion.
        left = servers[0]
        for t in range(len(gaps)):
            waits[t] = max(left - gaps[t], 0.0)
            left = waits[t] + work[t]
        return
    clock = 0.0
    for t in range(len(gaps)):
        clock += gaps[t]
        start = max(servers[0], clock)
        waits[t] = start - clock
        _replace_least(servers, start + work[t])
        if t % _REBASE == 0:
            for i in range(len(servers)):
                servers[i] -= clock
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
