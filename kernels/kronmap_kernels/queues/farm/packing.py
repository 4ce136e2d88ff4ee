"""What each server has free, and the first one on which a job fits."""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.farm.records import BLOCK, CLEAR, HELD, SHARED, WAITING, Farm
from kronmap_kernels.queues.records import NOWHERE, Machine

_ROUNDING = 1e-9  # Of a server: three thirds must fit.


@inner_kernel
def _may_fit(m: Machine, farm: Farm, node: int, index: int) -> bool:
    fits: bool = farm.bounds[node, 0] >= 1
    for resource in range(farm.settings[0]["resources"]):
        fits &= farm.bounds[node, 1 + resource] >= m.amounts[index, resource] - _ROUNDING
    return fits


@inner_kernel
def fits_on(m: Machine, farm: Farm, server: int, index: int) -> bool:
    """Tell whether a server has room for a job."""
    fits: bool = farm.free[0, server] >= 1
    for resource in range(farm.settings[0]["resources"]):
        fits &= farm.free[1 + resource, server] >= m.amounts[index, resource] - _ROUNDING
    return fits


@inner_kernel
def _first_in_block(m: Machine, farm: Farm, block: int, index: int) -> int:
    """Test a block's servers side by side, without a jump that depends on the data."""
    first = block * BLOCK
    fitting = np.int64(0)
    for lane in range(BLOCK):
        fitting |= np.int64(farm.free[0, first + lane] >= 1) << lane
    for resource in range(farm.settings[0]["resources"]):
        amount = m.amounts[index, resource] - _ROUNDING
        enough = np.int64(0)
        for lane in range(BLOCK):
            enough |= np.int64(farm.free[1 + resource, first + lane] >= amount) << lane
        fitting &= enough
    if not fitting:
        return NOWHERE
    lowest = (np.float64(fitting & -fitting).view(np.int64) >> 52) - 1023  # Its exponent.
    return first + int(lowest)


@inner_kernel
def first_fit(m: Machine, farm: Farm, index: int) -> int:
    """Return the first open server with room for a job.

    Blocks are skipped by a tree of upper bounds on what they have free. Only a search that fails
    below a node lowers its bounds.
    """
    leaves = len(farm.bounds) // 2
    node = 1
    while node:
        if _may_fit(m, farm, node, index):
            if node < leaves:
                node *= 2
                continue
            server = _first_in_block(m, farm, node - leaves, index)
            if server != NOWHERE:
                return server if server < farm.settings[0]["open"] else NOWHERE
            for kind in range(len(farm.free)):
                most = 0.0
                for lane in range(BLOCK):
                    most = max(most, farm.free[kind, (node - leaves) * BLOCK + lane])
                farm.bounds[node, kind] = most
        while node & 1:
            node >>= 1
            for kind in range(len(farm.free) * (node > 0)):
                farm.bounds[node, kind] = max(
                    farm.bounds[2 * node, kind], farm.bounds[2 * node + 1, kind]
                )
        node += node > 0
    return NOWHERE


@inner_kernel
def _raise_bounds(farm: Farm, server: int) -> None:
    node = len(farm.bounds) // 2 + server // BLOCK
    while node:
        for kind in range(len(farm.free)):
            farm.bounds[node, kind] = max(farm.bounds[node, kind], farm.free[kind, server])
        node >>= 1


@inner_kernel
def hold(m: Machine, farm: Farm, server: int, index: int, sign: int) -> None:
    """Give a job its slot and its resources; or, with the sign -1, take them back."""
    own = farm.servers[server]
    own["running"] += sign
    m.pool[0]["running"] += sign
    farm.free[0, server] -= sign
    for resource in range(farm.settings[0]["resources"]):
        amount = sign * m.amounts[index, resource]
        farm.usage[HELD, 1 + resource] += amount
        left = farm.free[1 + resource, server] - amount
        farm.free[1 + resource, server] = left if own["running"] else 1  # Rounding ends there.
    if sign < 0 and farm.settings[0]["routing"] == SHARED:
        _raise_bounds(farm, server)


@inner_kernel
def add_usage(m: Machine, farm: Farm, length: float) -> None:
    """Count a time in which nothing changes."""
    if not farm.settings[0]["resources"]:
        return
    is_waiting = m.pool[0]["present"] > m.pool[0]["running"]
    for kind in range(farm.usage.shape[1]):
        farm.usage[WAITING if is_waiting else CLEAR, kind] += length * farm.usage[HELD, kind]
