"""Jobs that advance together on one server. Each knows the progress at which it is `due`.

They are kept in a skew heap (Sleator and Tarjan, 1986), whose two links are those of their lists.
Only one of them is in the simulator's heap of events.
"""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.containers import push, remove
from kronmap_kernels.queues.farm.records import Farm
from kronmap_kernels.queues.records import NOWHERE, Machine


@inner_kernel
def _merged(m: Machine, one: int, other: int) -> int:
    """Return the root of two heaps as one."""
    root = last = NOWHERE
    while one != NOWHERE or other != NOWHERE:
        if one == NOWHERE or (other != NOWHERE and m.jobs[other]["left"] < m.jobs[one]["left"]):
            one, other = other, one
        if last == NOWHERE:
            root = one
        else:
            m.jobs[last]["before"] = one
        if other == NOWHERE:
            break
        last, one = one, m.jobs[one]["after"]
        m.jobs[last]["after"] = m.jobs[last]["before"]
    return root


@inner_kernel
def join(m: Machine, farm: Farm, server: int, index: int, due: float) -> None:
    """Add a job. Its field `left` then holds the progress at which it is due."""
    job = m.jobs[index]
    job["left"] = due
    job["before"] = job["after"] = NOWHERE
    farm.servers[server]["first"] = _merged(m, farm.servers[server]["first"], index)


@inner_kernel
def take_first(m: Machine, farm: Farm, server: int) -> int:
    """Remove the job that is due first, and return it."""
    index: int = farm.servers[server]["first"]
    farm.servers[server]["first"] = _merged(m, m.jobs[index]["before"], m.jobs[index]["after"])
    return index


@inner_kernel
def clear_timer(m: Machine, farm: Farm, server: int) -> None:
    """Forget a server's next event."""
    own = farm.servers[server]
    if own["timer"] != NOWHERE:
        farm.settings[0]["timers"] -= 1
        remove(m.ends, farm.settings[0]["timers"], m.jobs, own["timer"])
        own["timer"] = NOWHERE


@inner_kernel
def set_timer(m: Machine, farm: Farm, server: int, time: float) -> None:
    """Give a server that runs a job its next event."""
    clear_timer(m, farm, server)
    own = farm.servers[server]
    own["timer"] = own["first"]
    push(m.ends, farm.settings[0]["timers"], m.jobs, time, own["timer"])
    farm.settings[0]["timers"] += 1
