"""Servers that run each job at their full speed, and may interrupt one for a higher class."""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.containers import link_after, push, remove, unlink
from kronmap_kernels.queues.dispatch import stop_waiting, take_work
from kronmap_kernels.queues.farm.packing import first_fit, fits_on, hold
from kronmap_kernels.queues.farm.queues import first_waiting, heads_of
from kronmap_kernels.queues.farm.records import SHARED, Farm
from kronmap_kernels.queues.records import NOWHERE, Machine


@inner_kernel
def owner_of(m: Machine, farm: Farm, index: int) -> int:
    """Return the server in whose queue a job belongs; `NOWHERE` for the shared one."""
    return NOWHERE if farm.settings[0]["routing"] == SHARED else m.visits[index]["server"]


@inner_kernel
def _start(m: Machine, farm: Farm, server: int, index: int) -> None:
    pool = m.pool[0]
    job = m.jobs[index]
    take_work(m, index)
    m.visits[index]["server"] = server
    length = job["left"] / farm.servers[server]["speed"]
    job["work"] += length - job["left"]  # The work is the time that its servers have taken.
    hold(m, farm, server, index, 1)
    push(m.ends, farm.settings[0]["timers"], m.jobs, pool["now"] + length, index)
    farm.settings[0]["timers"] += 1
    if pool["lists_running"]:
        head = heads_of(m, owner_of(m, farm, index)) + pool["ranks"] + job["rank"]
        link_after(m.jobs, m.jobs[head]["before"], index)


@inner_kernel
def stop(m: Machine, farm: Farm, index: int) -> None:
    """Forget when a running job would end."""
    farm.settings[0]["timers"] -= 1
    remove(m.ends, farm.settings[0]["timers"], m.jobs, index)
    if m.pool[0]["lists_running"]:
        unlink(m.jobs, index)


@inner_kernel
def _preempt_for(m: Machine, farm: Farm, owner: int, index: int) -> int:
    """Interrupt the last started job of the lowest rank below this one's. Return its server."""
    pool = m.pool[0]
    waiting = heads_of(m, owner)
    running = waiting + pool["ranks"]
    for head in range(running + pool["ranks"] - 1, running + m.jobs[index]["rank"], -1):
        other = m.jobs[head]["before"]
        while other != head and owner == NOWHERE and m.visits[other]["server"] >= pool["servers"]:
            other = m.jobs[other]["before"]  # Its server has gone home.
        if other != head:
            job = m.jobs[other]
            server: int = m.visits[other]["server"]
            rest = m.ends[job["place"]]["time"] - pool["now"]
            job["left"] = rest * farm.servers[server]["speed"]
            job["work"] += job["left"] - rest
            job["since"] = pool["now"]
            stop(m, farm, other)
            hold(m, farm, server, other, -1)
            link_after(m.jobs, waiting + job["rank"], other)
            return server
    return NOWHERE


@inner_kernel
def start_waiting(m: Machine, farm: Farm, owner: int) -> None:
    """Start the jobs of a queue in their order, until one does not fit."""
    while True:
        index = first_waiting(m, owner)
        if index == NOWHERE:
            return
        if owner == NOWHERE:
            server = first_fit(m, farm, index)
        else:
            server = owner if fits_on(m, farm, owner, index) else NOWHERE
        if server == NOWHERE and m.pool[0]["preempts"]:
            server = _preempt_for(m, farm, owner, index)
        if server == NOWHERE:
            return
        stop_waiting(m, index)
        _start(m, farm, server, index)
