"""The event simulator. It takes the customers piece by piece, and holds only those present.

The events are arrivals, ends of service, ends of patience and changes of shift. Each costs a time
that grows with the logarithm of the jobs present. At one instant, shifts and ends of patience come
first, then all ends of service, and then the arrivals.
"""

import numpy as np

from kronmap_kernels.compiler import inner_kernel
from kronmap_kernels.queues.containers import link_after, push
from kronmap_kernels.queues.dispatch import (
    dispatch,
    free_places,
    start,
    stop_running,
    stop_waiting,
)
from kronmap_kernels.queues.records import (
    ABANDONED,
    LOST,
    NOWHERE,
    SERVED,
    UNCOUNTED,
    Array,
    Machine,
)

_SAME_INSTANT = 1 + 2e-15  # Times whose ratio is below this differ only by rounding.


@inner_kernel
def _leave(m: Machine, index: int, fate: int) -> None:
    pool = m.pool[0]
    job = m.jobs[index]
    if job["number"] != UNCOUNTED:
        outcome = m.outcomes[pool["finished"]]
        outcome["number"] = job["number"]
        outcome["gap"] = job["gap"]
        outcome["work"] = job["work"]
        outcome["part"] = job["part"]
        outcome["wait"] = job["wait"]
        outcome["code"] = job["code"]
        outcome["period"] = job["period"]
        outcome["fate"] = fate
        pool["finished"] += 1
    job["after"] = pool["vacant"]
    pool["vacant"] = index
    pool["present"] -= 1


@inner_kernel
def _pace(m: Machine) -> float:
    """Return the share of a server that each running job gets."""
    pool = m.pool[0]
    if pool["shares"] and pool["running"] > pool["servers"]:
        return pool["servers"] / pool["running"]  # type: ignore[no-any-return]
    return 1.0


@inner_kernel
def _next_end(m: Machine) -> float:
    pool = m.pool[0]
    if pool["running"] == 0:
        return np.inf
    end: float = m.ends[0]["time"]
    if not pool["shares"]:
        return end
    if end <= pool["progress"]:
        return pool["now"]  # type: ignore[no-any-return]
    return pool["now"] + (end - pool["progress"]) / _pace(m)  # type: ignore[no-any-return]


@inner_kernel
def _pass_time(m: Machine, time: float, counting: bool) -> None:
    pool = m.pool[0]
    if counting:
        m.occupancy[pool["present"]] += time - pool["now"]
    if pool["shares"]:
        pool["progress"] += (time - pool["now"]) * _pace(m)
    else:
        pool["progress"] = time
    pool["now"] = time


@inner_kernel
def _end_service(m: Machine) -> None:
    pool = m.pool[0]
    index = m.ends[0]["job"]
    job = m.jobs[index]
    stop_running(m, index)
    if pool["shares"]:
        slowed = pool["now"] - job["since"] - job["work"]
        if slowed > 1e-13 * pool["now"]:
            job["wait"] += slowed
    _leave(m, index, SERVED)


@inner_kernel
def _run_until(m: Machine, limit: float, counting: bool) -> None:
    """Handle the events up to `limit`; if that is infinite, until nobody is left."""
    pool = m.pool[0]
    while pool["present"] or limit < np.inf:
        cycle = pool["shift"] * len(m.levels)
        if pool["present"] == 0 and pool["next_shift"] + cycle < limit:
            pool["next_shift"] += (limit - pool["next_shift"]) // cycle * cycle
        end = _next_end(m)
        deadline = m.deadlines[0]["time"] if pool["impatient"] else np.inf
        time = min(end, deadline, pool["next_shift"])
        if time > limit * _SAME_INSTANT:
            _pass_time(m, limit, counting)
            return
        _pass_time(m, min(time, limit), counting)
        while pool["impatient"] and m.deadlines[0]["time"] <= time:
            index = m.deadlines[0]["job"]
            stop_waiting(m, index)
            _leave(m, index, ABANDONED)
        if pool["next_shift"] <= time:
            pool["period"] = (pool["period"] + 1) % len(m.levels)
            pool["servers"] = m.levels[pool["period"]]
            pool["next_shift"] += pool["shift"]
        while end <= time:
            _end_service(m)
            end = _next_end(m)
        if pool["present"] > pool["running"]:
            dispatch(m)


@inner_kernel
def _new_job(m: Machine) -> int:
    pool = m.pool[0]
    pool["present"] += 1
    index: int = pool["vacant"]
    if index == NOWHERE:
        index = pool["used"]
        pool["used"] += 1
    else:
        pool["vacant"] = m.jobs[index]["after"]
    return index


@inner_kernel
def _admit(m: Machine, index: int, patience: float) -> None:
    pool = m.pool[0]
    job = m.jobs[index]
    nobody_waits = pool["present"] == pool["running"] + 1
    if pool["present"] > pool["capacity"]:
        _leave(m, index, LOST)
    elif nobody_waits and job["needs"] <= free_places(m):
        start(m, index)
    else:
        job["since"] = pool["now"]
        job["place"] = NOWHERE
        link_after(m.jobs, m.jobs[job["rank"]]["before"], index)
        if patience < np.inf:
            push(m.deadlines, pool["impatient"], m.jobs, pool["now"] + patience, index)
            pool["impatient"] += 1
        dispatch(m)


@inner_kernel
def _restart_clock(m: Machine) -> None:
    """Count time from now, so that it keeps its digits."""
    pool = m.pool[0]
    for index in range(pool["used"]):
        m.jobs[index]["since"] -= pool["now"]
    for place in range(pool["running"]):
        m.ends[place]["time"] -= pool["progress"]
    for place in range(pool["impatient"]):
        m.deadlines[place]["time"] -= pool["now"]
    pool["next_shift"] -= pool["now"]
    pool["now"] = pool["progress"] = 0.0


@inner_kernel
def simulate(
    m: Machine,
    gaps: Array,
    work: Array,
    counted: Array,
    codes: Array,
    parts: Array,
    needs: Array,
    patience: Array,
    is_last: bool,
) -> None:
    """Let a piece of the customers arrive. Each array after `counted` may be empty.

    Without `work`, jobs take theirs from the supply. After the last piece, everybody is served.
    """
    pool = m.pool[0]
    dispatch(m)  # The caller may have moved on to another period.
    for t in range(len(gaps) + is_last):
        is_arrival = t < len(gaps)
        is_counted = is_arrival and counted[t]
        limit = pool["now"] + gaps[t] * pool["gap_scale"] if is_arrival else np.inf
        _run_until(m, limit, pool["counting"] and is_counted)
        if not is_arrival:
            return
        index = _new_job(m)
        job = m.jobs[index]
        job["number"] = pool["counted"] if is_counted else UNCOUNTED
        pool["counted"] += is_counted
        pool["counting"] = is_counted
        job["gap"] = gaps[t] * pool["gap_scale"]
        job["work"] = job["left"] = work[t] * pool["work_scale"] if len(work) else -1.0
        job["part"] = parts[t] * pool["work_scale"] if len(parts) else 0.0
        job["wait"] = 0.0
        job["code"] = codes[t] if len(codes) else 0
        job["rank"] = m.ranks[job["code"]]
        job["period"] = pool["period"]
        job["needs"] = needs[t] if len(needs) else 1
        _admit(m, index, patience[t] if len(patience) else np.inf)
    _restart_clock(m)
