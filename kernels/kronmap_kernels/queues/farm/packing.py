"""What each server has free, and the first one on which a job fits."""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.farm.records import EVER, HELD, SHARED, WHILE_WAITING, Farm
from kronmap_kernels.queues.records import NOWHERE, Machine

_ROUNDING = 1e-9  # Of a server: three thirds must fit.


@inner_kernel
def _fits_below(m: Machine, farm: Farm, node: int, index: int) -> bool:
    fits: bool = farm.free[node, 0] >= 1
    for resource in range(farm.settings[0]["resources"]):
        fits &= m.amounts[index, resource] <= farm.free[node, 1 + resource] + _ROUNDING
    return fits


@inner_kernel
def fits_on(m: Machine, farm: Farm, server: int, index: int) -> bool:
    """Tell whether a server has room for a job."""
    return _fits_below(m, farm, len(farm.free) // 2 + server, index)


@inner_kernel
def first_fit(m: Machine, farm: Farm, index: int) -> int:
    """Return the first open server with room for a job. Branches without any are skipped."""
    leaves = len(farm.free) // 2
    node = 1
    while node:
        if not _fits_below(m, farm, node, index):
            while node & 1:
                node >>= 1
            node += node > 0
        elif node < leaves:
            node *= 2
        else:
            return node - leaves if node - leaves < farm.settings[0]["open"] else NOWHERE
    return NOWHERE


@inner_kernel
def _post_room(farm: Farm, node: int) -> None:
    has_changed = True
    while node > 1 and has_changed:
        has_changed = False
        for kind in range(farm.free.shape[1]):
            most = max(farm.free[node, kind], farm.free[node ^ 1, kind])
            has_changed |= most != farm.free[node >> 1, kind]
            farm.free[node >> 1, kind] = most
        node >>= 1


@inner_kernel
def hold(m: Machine, farm: Farm, server: int, index: int, sign: int) -> None:
    """Give a job its slot and its resources; or, with the sign -1, take them back."""
    own = farm.servers[server]
    node = len(farm.free) // 2 + server
    own["running"] += sign
    m.pool[0]["running"] += sign
    farm.free[node, 0] -= sign
    for resource in range(farm.settings[0]["resources"]):
        amount = sign * m.amounts[index, resource]
        farm.usage[HELD, 1 + resource] += amount
        # An empty server forgets what rounding has left.
        farm.free[node, 1 + resource] = (
            farm.free[node, 1 + resource] - amount if own["running"] else 1
        )
    if farm.settings[0]["routing"] == SHARED:
        _post_room(farm, node)


@inner_kernel
def add_usage(m: Machine, farm: Farm, length: float) -> None:
    """Count a time in which nothing changes."""
    is_waiting = m.pool[0]["present"] > m.pool[0]["running"]
    for kind in range(farm.usage.shape[1]):
        farm.usage[EVER, kind] += length * farm.usage[HELD, kind]
        farm.usage[WHILE_WAITING, kind] += is_waiting * length * farm.usage[HELD, kind]
