"""Which server's queue a job joins.

Two choices: Mitzenmacher (2001). The least loaded server is the root of a tournament.
"""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.chance import uniform
from kronmap_kernels.queues.farm.records import LEAST, RANDOM, ROUND_ROBIN, Farm
from kronmap_kernels.queues.records import Machine

CLOSED = 2**62  # The load of a server that takes no job.
NUMBER_BITS = 24


@inner_kernel
def post_load(farm: Farm, server: int) -> None:
    """Tell the tournament that a server's jobs have changed, or whether it is open."""
    if farm.settings[0]["routing"] != LEAST:
        return
    key = np.int64(farm.servers[server]["present"]) << NUMBER_BITS | server
    node = len(farm.loads) // 2 + server
    if server >= farm.settings[0]["open"]:
        key = np.int64(CLOSED)
    while node and farm.loads[node] != key:
        farm.loads[node] = key
        key = min(key, farm.loads[node ^ 1])
        node >>= 1


@inner_kernel
def choose_server(m: Machine, farm: Farm, index: int) -> int:
    """Return one of the open servers. Among equals, the least loaded one is the first."""
    settings = farm.settings[0]
    count: int = settings["open"]
    if settings["routing"] == LEAST:
        return farm.loads[1] & (2**NUMBER_BITS - 1)  # type: ignore[no-any-return]
    if settings["routing"] == ROUND_ROBIN:
        server: int = settings["turn"] if settings["turn"] < count else 0
        settings["turn"] = server + 1
        return server
    server = int(uniform(m, index, 0) * count)
    if settings["routing"] == RANDOM or count == 1:
        return server
    other = int(uniform(m, index, 1) * (count - 1))
    other += other >= server
    return other if farm.servers[other]["present"] < farm.servers[server]["present"] else server
