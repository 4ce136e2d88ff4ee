"""Processor sharing within each server. Its `progress` is the work that each job has got."""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.dispatch import stop_waiting, take_work
from kronmap_kernels.queues.farm.packing import hold
from kronmap_kernels.queues.farm.queues import finish, next_to_start
from kronmap_kernels.queues.farm.records import Farm
from kronmap_kernels.queues.farm.together import clear_timer, join, set_timer, take_first
from kronmap_kernels.queues.records import NOWHERE, Machine

_ROUNDING = 1e-13  # Of the time.


@inner_kernel
def share_anew(m: Machine, farm: Farm, server: int) -> None:
    """Bring a server's progress up to now, start what fits, and find its next end."""
    now = m.pool[0]["now"]
    own = farm.servers[server]
    if own["running"]:
        own["progress"] += (now - own["since"]) * own["speed"] / own["running"]
    else:
        own["progress"] = 0.0
    own["since"] = now
    while True:
        index = next_to_start(m, farm, server)
        if index == NOWHERE:
            break
        stop_waiting(m, index)
        take_work(m, index)
        job = m.jobs[index]
        job["since"] = now
        job["work"] /= own["speed"]
        hold(m, farm, server, index, 1)
        join(m, farm, server, index, own["progress"] + job["left"])
    if own["running"]:
        rest = max(m.jobs[own["first"]]["left"] - own["progress"], 0.0)
        set_timer(m, farm, server, now + rest * own["running"] / own["speed"])


@inner_kernel
def end_share(m: Machine, farm: Farm, server: int) -> None:
    """Let the job leave that is due."""
    now = m.pool[0]["now"]
    own = farm.servers[server]
    clear_timer(m, farm, server)
    index = take_first(m, farm, server)
    job = m.jobs[index]
    own["progress"] = job["left"]
    own["since"] = now
    slowed = now - job["since"] - job["work"]
    if slowed > _ROUNDING * now:
        job["wait"] += slowed
    finish(m, farm, server, index)
