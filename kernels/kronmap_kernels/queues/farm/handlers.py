"""What a farm does at each event of the simulator."""

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.containers import link_after, unlink
from kronmap_kernels.queues.farm.batching import batch_anew, end_step
from kronmap_kernels.queues.farm.full_speed import owner_of, start_waiting, stop
from kronmap_kernels.queues.farm.packing import hold
from kronmap_kernels.queues.farm.queues import count_at, finish, first_waiting, heads_of
from kronmap_kernels.queues.farm.records import BATCHING, FULL_SPEED, HELD, SHARED, SHARING, Farm
from kronmap_kernels.queues.farm.routing import choose_server, post_load
from kronmap_kernels.queues.farm.sharing import end_share, share_anew
from kronmap_kernels.queues.records import NOWHERE, Machine


@inner_kernel
def serve(m: Machine, farm: Farm, owner: int) -> None:
    """Start what can start in a queue. Jobs that have come while no server was open get one."""
    settings = farm.settings[0]
    is_routing = owner == NOWHERE and settings["routing"] != SHARED
    while True:
        if is_routing:
            index = first_waiting(m, NOWHERE)
            if index == NOWHERE or not settings["open"]:
                return
            owner = m.visits[index]["server"] = choose_server(m, farm, index)
            count_at(farm, owner, 1)
            unlink(m.jobs, index)
            link_after(m.jobs, m.jobs[heads_of(m, owner) + m.jobs[index]["rank"]]["before"], index)
        if settings["service"] == FULL_SPEED:
            start_waiting(m, farm, owner)
        elif settings["service"] == SHARING:
            share_anew(m, farm, owner)
        else:
            batch_anew(m, farm, owner)
        if not is_routing:
            return


@inner_kernel
def end_service(m: Machine, farm: Farm) -> int:
    """Handle the earliest end, and return the owner of the queue that may now move on."""
    index = m.ends[0]["job"]
    server = m.visits[index]["server"]
    owner = owner_of(m, farm, index)
    if farm.settings[0]["service"] == SHARING:
        end_share(m, farm, server)
    elif farm.settings[0]["service"] == BATCHING:
        end_step(m, farm, server)
    else:
        stop(m, farm, index)
        finish(m, farm, server, index)
    return owner


@inner_kernel
def leave_queue(m: Machine, farm: Farm, index: int) -> int:
    """Forget a job that has stopped waiting, and return the owner of its queue."""
    owner = owner_of(m, farm, index)
    if owner != NOWHERE:
        count_at(farm, owner, -1)
    return owner


@inner_kernel
def evict(m: Machine, farm: Farm, index: int) -> None:
    """Take a running job off its server."""
    stop(m, farm, index)
    hold(m, farm, m.visits[index]["server"], index, -1)


@inner_kernel
def change_shift(m: Machine, farm: Farm) -> None:
    """Open the first so many servers. One that closes finishes its own jobs."""
    settings = farm.settings[0]
    before = settings["open"]
    settings["open"] = farm.usage[HELD, 0] = m.pool[0]["servers"]
    for server in range(min(before, settings["open"]), max(before, settings["open"])):
        post_load(farm, server)


@inner_kernel
def restart_servers(m: Machine, farm: Farm) -> None:
    """Let the servers' clocks count from now."""
    if farm.settings[0]["service"] != FULL_SPEED:
        for place in range(farm.settings[0]["timers"]):
            farm.servers[m.visits[m.ends[place]["job"]]["server"]]["since"] -= m.pool[0]["now"]
