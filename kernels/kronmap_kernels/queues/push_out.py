"""Who must leave a full pool, so that a customer of a higher class can stay."""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.records import NOWHERE, Machine


@inner_kernel
def lowest_below(m: Machine, rank: int) -> tuple[int, bool]:
    """Return a job of the lowest class below a rank, and whether it runs.

    That is the last one in the queue; or, if none of its class waits, the last that has started.
    """
    ranks = m.pool[0]["ranks"]
    for lower in range(ranks - 1, rank, -1):
        for head in (lower, ranks + lower):
            if m.jobs[head]["before"] != head:
                return m.jobs[head]["before"], head >= ranks
    return NOWHERE, False
