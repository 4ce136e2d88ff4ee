"""Which jobs run: by rank and then by arrival, with preemption or with EASY backfilling.

Source of EASY: Lifka (1995); Mu'alem and Feitelson (2001).
"""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.containers import link_after, push, remove, unlink
from kronmap_kernels.queues.records import NOWHERE, Machine


@inner_kernel
def free_places(m: Machine) -> int:
    """Return the places that nobody holds; fewer than none, just after a shift has ended."""
    pool = m.pool[0]
    return pool["servers"] * pool["slots"] - pool["busy"]  # type: ignore[no-any-return]


@inner_kernel
def stop_waiting(m: Machine, index: int) -> None:
    """Take a job out of the queue."""
    pool = m.pool[0]
    job = m.jobs[index]
    unlink(m.jobs, index)
    job["wait"] += pool["now"] - job["since"]
    if job["place"] != NOWHERE:
        pool["impatient"] -= 1
        remove(m.deadlines, pool["impatient"], m.jobs, index)


@inner_kernel
def take_work(m: Machine, index: int) -> None:
    """Give a job the next work of the supply, if it has brought none."""
    pool = m.pool[0]
    job = m.jobs[index]
    if job["work"] < 0:
        job["work"] = job["left"] = m.supply[pool["taken"]] * pool["work_scale"]
        pool["taken"] += 1


@inner_kernel
def start(m: Machine, index: int) -> None:
    """Give a job its places."""
    pool = m.pool[0]
    job = m.jobs[index]
    take_work(m, index)
    job["since"] = pool["now"]
    pool["busy"] += job["needs"]
    push(m.ends, pool["running"], m.jobs, pool["progress"] + job["left"], index)
    pool["running"] += 1
    if pool["lists_running"]:
        link_after(m.jobs, m.jobs[pool["ranks"] + job["rank"]]["before"], index)


@inner_kernel
def stop_running(m: Machine, index: int) -> None:
    """Take a job's places from it."""
    pool = m.pool[0]
    pool["busy"] -= m.jobs[index]["needs"]
    pool["running"] -= 1
    remove(m.ends, pool["running"], m.jobs, index)
    if pool["lists_running"]:
        unlink(m.jobs, index)


@inner_kernel
def _preempt_for(m: Machine, index: int) -> bool:
    """Interrupt jobs of lower rank, the last started first, if that makes enough room."""
    pool = m.pool[0]
    needs = m.jobs[index]["needs"]
    heads = range(2 * pool["ranks"] - 1, pool["ranks"] + m.jobs[index]["rank"], -1)
    room = free_places(m)
    for head in heads:
        other = m.jobs[head]["before"]
        while other != head and room < needs:
            room += m.jobs[other]["needs"]
            other = m.jobs[other]["before"]
    if room < needs:
        return False
    for head in heads:
        while m.jobs[head]["before"] != head and free_places(m) < needs:
            other = m.jobs[head]["before"]
            job = m.jobs[other]
            job["left"] = m.ends[job["place"]]["time"] - pool["progress"]
            job["since"] = pool["now"]
            stop_running(m, other)
            link_after(m.jobs, job["rank"], other)
    return True


@inner_kernel
def _reservation(m: Machine, needs: int) -> tuple[float, int]:
    """Return when so many places will be free, and how many more are free then."""
    pool = m.pool[0]
    size = pool["running"]
    room = free_places(m)
    time = np.inf
    taken = NOWHERE
    while size and (room < needs or m.ends[0]["time"] == time):
        time = m.ends[0]["time"]
        index = m.ends[0]["job"]
        size -= 1
        remove(m.ends, size, m.jobs, index)
        room += m.jobs[index]["needs"]
        m.jobs[index]["left"] = time  # Without preemption, a running job needs neither field.
        m.jobs[index]["after"] = taken
        taken = index
    while taken != NOWHERE:
        push(m.ends, size, m.jobs, m.jobs[taken]["left"], taken)
        size += 1
        taken = m.jobs[taken]["after"]
    if room < needs:
        return np.inf, 0
    return time, room - needs


@inner_kernel
def _backfill(m: Machine, blocked: int) -> None:
    """Start each later job that fits now, and does not delay the blocked one."""
    pool = m.pool[0]
    time, spare = _reservation(m, m.jobs[blocked]["needs"])
    room = free_places(m)
    for head in range(m.jobs[blocked]["rank"], pool["ranks"]):
        index = m.jobs[head]["after"]
        while index != head and room > 0:
            job = m.jobs[index]
            following = job["after"]
            ends_in_time = pool["progress"] + job["left"] <= time
            if job["needs"] <= room and (ends_in_time or job["needs"] <= spare):
                if not ends_in_time:
                    spare -= job["needs"]
                room -= job["needs"]
                stop_waiting(m, index)
                start(m, index)
            index = following


@inner_kernel
def dispatch(m: Machine) -> None:
    """Start the waiting jobs in their order, until one does not fit."""
    pool = m.pool[0]
    for head in range(pool["ranks"]):
        while m.jobs[head]["after"] != head:
            index = m.jobs[head]["after"]
            fits = m.jobs[index]["needs"] <= free_places(m)
            if not (fits or (pool["preempts"] and _preempt_for(m, index))):
                if pool["backfills"] and free_places(m) > 0:
                    _backfill(m, index)
                return
            stop_waiting(m, index)
            start(m, index)
