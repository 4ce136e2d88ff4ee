"""The queues of a farm: one that is shared, or one for each server."""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.departures import leave
from kronmap_kernels.queues.farm.packing import fits_on, hold
from kronmap_kernels.queues.farm.records import Farm
from kronmap_kernels.queues.farm.routing import post_load
from kronmap_kernels.queues.records import NOWHERE, SERVED, Machine


@inner_kernel
def heads_of(m: Machine, owner: int) -> int:
    """Return the first head of a server's lists; for `NOWHERE`, of the shared ones."""
    return 2 * m.pool[0]["ranks"] * (owner + 1)  # type: ignore[no-any-return]


@inner_kernel
def first_waiting(m: Machine, owner: int) -> int:
    """Return the job whose turn it is in a queue, if any waits there."""
    first = heads_of(m, owner)
    for head in range(first, first + m.pool[0]["ranks"]):
        if m.jobs[head]["after"] != head:
            return m.jobs[head]["after"]  # type: ignore[no-any-return]
    return NOWHERE


@inner_kernel
def next_to_start(m: Machine, farm: Farm, server: int) -> int:
    """Return the job whose turn it is in a server's own queue, if it fits."""
    index = first_waiting(m, server)
    return index if index != NOWHERE and fits_on(m, farm, server, index) else NOWHERE


@inner_kernel
def count_at(farm: Farm, server: int, change: int) -> None:
    """Change the number of a server's own jobs."""
    farm.servers[server]["present"] += change
    post_load(farm, server)


@inner_kernel
def finish(m: Machine, farm: Farm, server: int, index: int) -> None:
    """Let a job that has been served leave its server."""
    hold(m, farm, server, index, -1)
    count_at(farm, server, -1)
    leave(m, index, SERVED)
